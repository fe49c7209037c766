"""The kernel SSᵀ of the scores, as an exact integer product with its sensitivity.

Let one cell change a column from a to b, and write u = a − b and v = a + b. The kernel changes by
D = (uvᵀ + vuᵀ)/2, and ‖D‖² = (‖u‖²‖v‖² + (u·v)²)/2. The upper triangle, with the diagonal's
squares counted half, has half of that. If every column has norm at most B and scores at most c, and
u has the L2 and L1 norms L₂ and L₁, then the triangle moves by at most √((L₂B)² + (cL₁)²).

With ℓ = `LEVEL_SCORE`, a category's columns add ℓ² where two people have the same level. A change
of level alters one row of that, by at most ℓ² in each entry, so the triangle moves by at most ℓ²√n.
"""

import math

import numpy as np
from scipy.linalg.blas import dsyrk

from pride_party.privacy.release import Product, ceil_sqrt, coarsen
from pride_party.privacy.scores import GRID, LEVEL_SCORE, Scores

_OFF_DIAGONAL_WEIGHT = 10
"""Integer weight of an entry off the kernel's diagonal, in place of the proof's weight 1."""

_DIAGONAL_WEIGHT = 7
"""Integer weight of an entry on the kernel's diagonal, in place of the proof's weight 1/√2.

7/10 is just below 1/√2, so the diagonal gets a little more noise than it needs.
"""


def kernel_product(scores: Scores) -> Product:
    """The weighted upper triangle of SSᵀ for the `scores` S, row after row, before noise."""
    rows, columns = scores.shape
    shift = coarsen(scores.max_value, columns)
    kernel = np.zeros((rows, rows), order="F")
    for block in scores.blocks():
        coarse = (block >> shift).astype(np.float64)
        kernel = dsyrk(1.0, coarse, 1.0, kernel, overwrite_c=True)  # Adds to the upper triangle.
    upper = np.triu_indices(rows)
    weights = np.where(np.eye(rows, dtype=bool), _DIAGONAL_WEIGHT, _OFF_DIAGONAL_WEIGHT)[upper]

    # The shift moves each score by less than one coarse step, and a difference of two likewise.
    root_rows = math.isqrt(rows) + 1
    step = 2**shift
    squared = [LEVEL_SCORE**4 * rows] if scores.categories else []
    for bounds in scores.bounds:
        touched, spread = (rows, root_rows) if bounds.moves_others else (1, 1)
        l2 = bounds.change + spread * step
        l1 = bounds.total_change + touched * step
        squared.append(
            (l2 * (bounds.norm + root_rows * step)) ** 2 + ((bounds.value + step) * l1) ** 2
        )
    sensitivity = ceil_sqrt(-(-max(squared) * _OFF_DIAGONAL_WEIGHT**2 // step**4))
    values = kernel[upper].astype(np.int64) * weights
    product_step = (step / GRID) ** 2 / _OFF_DIAGONAL_WEIGHT
    return Product(values, sensitivity, product_step, _OFF_DIAGONAL_WEIGHT / weights)
