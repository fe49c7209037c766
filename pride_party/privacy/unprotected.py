"""The sketches that lack PrIDE's guarantee. A site sends one only if it allows the method.

The paper's sketch and Dual-Loco's take columns that were standardized by their own means and
standard deviations, which depend on every cell.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pride_party.privacy.charge import Allowance
from pride_party.privacy.projection import draw_projection
from pride_party.privacy.release import Sketch, Unit, project, release_sketch
from pride_party.privacy.scores import GRID, Bounds, Scores


def paper_multiplier(epsilon: float, delta: float) -> float:
    """The noise multiplier σ/θ of the paper's Theorem 1, where θ is a column's widest range."""
    return math.sqrt(2 * (math.log(1 / (2 * delta)) + epsilon)) / epsilon


def paper_sketch(
    standardized: NDArray[np.float64], width: int, epsilon: float, delta: float
) -> Sketch:
    """The sketch of the paper's Algorithm 1. Its σ shows the peers θ, a column's widest range."""
    allowance = Allowance(paper_multiplier(epsilon, delta))  # No budget pays for it.
    return release_sketch(_on_grid(standardized), width, allowance, Unit.CELL)


def noiseless_sketch(standardized: NDArray[np.float64], width: int) -> Sketch:
    """Dual-Loco's sketch: a projection without noise, or at full width the columns themselves."""
    projection = draw_projection(standardized.shape[1], width)
    product = project(_on_grid(standardized), projection, Unit.CELL)
    return Sketch((product.values * product.step).astype(np.float32), 0.0, math.inf)


def _on_grid(standardized: NDArray[np.float64]) -> Scores:
    """The `standardized` columns as scores, with the observed θ as the most that a cell changes.

    That θ bounds nothing unless it is public.
    """
    values = np.rint(standardized * GRID).astype(np.int64)
    theta = int(np.ptp(values, axis=0).max())
    return Scores(
        lambda: iter([values]),
        (len(values), values.shape[1]),
        (Bounds(theta, 0, theta, theta, moves_others=True),),
    )
