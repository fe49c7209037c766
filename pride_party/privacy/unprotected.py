"""The sketches that lack PrIDE's guarantee. A site sends one only if it allows the method.

Both take columns that were standardized by their own means and deviations, which depend on
every cell.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pride_party.privacy.charge import Allowance
from pride_party.privacy.projection import draw_projection
from pride_party.privacy.release import Sketch, Unit, project, release_sketch
from pride_party.privacy.scores import GRID, Bounds, Scores


def paper_multiplier(epsilon: float, delta: float) -> float:
    """σ/θ in the paper's Theorem 1."""
    return math.sqrt(2 * (math.log(1 / (2 * delta)) + epsilon)) / epsilon


def paper_sketch(
    standardized: NDArray[np.float64], width: int, epsilon: float, delta: float
) -> Sketch:
    """Algorithm 1 as printed. Its σ shows the peers θ, the widest range of a column."""
    allowance = Allowance(paper_multiplier(epsilon, delta))  # No budget pays for it.
    return release_sketch(_on_grid(standardized), width, allowance, Unit.CELL)


def noiseless_sketch(standardized: NDArray[np.float64], width: int) -> Sketch:
    """Dual-Loco: the projection alone. At full width, these are the columns themselves."""
    projection = draw_projection(standardized.shape[1], width)
    product = project(_on_grid(standardized), projection, Unit.CELL)
    return Sketch((product.values * product.step).astype(np.float32), 0.0, math.inf)


def _on_grid(standardized: NDArray[np.float64]) -> Scores:
    """Here the change is the observed θ, which bounds nothing unless it is public."""
    values = np.rint(standardized * GRID).astype(np.int64)
    theta = int(np.ptp(values, axis=0).max())
    return Scores(
        lambda: iter([values]),
        (len(values), values.shape[1]),
        (Bounds(theta, 0, theta, theta, moves_others=True),),
    )
