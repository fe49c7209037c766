"""The duality gap, on which every solver stops.

The problem is to minimize P(b₀, b) = (1/n) Σ f(yᵢ, b₀ + xᵢᵀb) + (λ/2)‖b‖².

Given b, take the best b₀ and αᵢ = −f′(yᵢ, b₀ + xᵢᵀb). These duals sum to zero, as the unpenalized
intercept demands, and the gap at them is exactly ‖λb − Xᵀα/n‖² / (2λ), a form free of
cancellation. As P is λ-strongly convex in b, the distance to the solution is at most √(2 gap / λ).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pride_party.model.arrays import Floats
from pride_party.model.matrix import Matrix
from pride_party.model.objective import Objective

TOLERANCE = 1e-6
"""Relative distance ‖b − b*‖ / ‖b‖ from the exact solution b* within which a converged solution is
proven to lie."""

Cancelled = Callable[[], bool]
"""A function that says whether the work should end early."""


@dataclass(frozen=True)
class Solution:
    intercept: float
    weights: Floats
    duality_gap: float
    converged: bool


def is_close(
    gradient: float, penalty: float, norm: float, derivatives: Floats, tolerance: float
) -> bool:
    """Whether the norm of the `gradient` proves a solution to be within the relative `tolerance`.

    `norm` is ‖b‖. At a tiny λ or b, rounding keeps the gradient above what the proof would need, so
    a gradient at the level of rounding error passes too.
    """
    rounding = 1e-13 * float(np.linalg.norm(derivatives)) / np.sqrt(len(derivatives))
    return bool(gradient <= max(tolerance * penalty * norm, rounding))


def assess(
    x: Matrix, objective: Objective, penalty: float, weights: Floats, start: float
) -> Solution:
    """The solution with these `weights`, and its duality gap.

    The search for its intercept begins at `start`.
    """
    intercept, derivatives = objective.best_intercept(x @ weights, start)
    gradient = float(np.linalg.norm(penalty * weights + derivatives @ x / len(x)))
    converged = is_close(gradient, penalty, float(np.linalg.norm(weights)), derivatives, TOLERANCE)
    return Solution(intercept, weights, gradient * gradient / (2 * penalty), converged)


def never_cancelled() -> bool:
    """The `Cancelled` of work that nobody will stop. Unlike a lambda, it can be pickled."""
    return False
