"""The kernel SSᵀ of the scores, as an exact integer product with its sensitivity.

Let one cell change a column from a to b, and write u = a − b and v = a + b. The kernel changes by
D = (uvᵀ + vuᵀ)/2, and ‖D‖² = (‖u‖²‖v‖² + (u·v)²)/2. The upper triangle, with the diagonal's
squares counted half, has half of that. If every column has norm at most B and scores at most c, and
u has the L2 and L1 norms L₂ and L₁, then the triangle moves by at most √((L₂B)² + (cL₁)²).

A category's columns add LEVEL² where two people have the same level. A change of level alters one
row of that, by at most LEVEL² in each entry, so the triangle moves by at most LEVEL²√n.
"""

import math

import numpy as np
from scipy.linalg.blas import dsyrk

from pride_party.privacy.release import Product, ceil_sqrt, coarsen
from pride_party.privacy.scores import GRID, LEVEL_SCORE, Scores

_OFF_DIAGONAL, _DIAGONAL = 10, 7
"""Weights in place of 1 and 1/√2. The diagonal then gets a little more noise than it needs."""


def kernel_product(scores: Scores) -> Product:
    """The upper triangle, row after row."""
    rows, columns = scores.shape
    shift, kernel = coarsen(scores.max_value, columns), np.zeros((rows, rows), order="F")
    for block in scores.blocks():
        coarse = (block >> shift).astype(np.float64)
        kernel = dsyrk(1.0, coarse, 1.0, kernel, overwrite_c=True)  # Adds to the upper triangle.
    weights = np.where(np.eye(rows, dtype=bool), _DIAGONAL, _OFF_DIAGONAL)[
        upper := np.triu_indices(rows)
    ]

    # The shift moves each score by less than one coarse step, and a difference of two likewise.
    root, step = math.isqrt(rows) + 1, 2**shift
    squared = [LEVEL_SCORE**4 * rows] if scores.categories else []
    for bounds in scores.bounds:
        touched, spread = (rows, root) if bounds.moves_others else (1, 1)
        l2, l1 = bounds.change + spread * step, bounds.total_change + touched * step
        squared.append((l2 * (bounds.norm + root * step)) ** 2 + ((bounds.value + step) * l1) ** 2)
    sensitivity = ceil_sqrt(-(-max(squared) * _OFF_DIAGONAL**2 // step**4))
    values = kernel[upper].astype(np.int64) * weights
    return Product(values, sensitivity, (step / GRID) ** 2 / _OFF_DIAGONAL, _OFF_DIAGONAL / weights)
