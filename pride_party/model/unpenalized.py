"""The fit at λ = 0, by Newton's method with the whole information matrix.

Without a penalty, some coefficients may have no estimate. Collinear columns leave a direction in
which the linear predictors do not change. Separation leaves one in which the loss falls for ever,
and its curvature vanishes. The fit stops moving in such directions, and names the columns that have
a part in them. All other coefficients are those of the limit, and keep their meaning.
"""

from dataclasses import dataclass

import numpy as np

from pride_party.model.arrays import Floats, Mask
from pride_party.model.gap import Cancelled, Solution
from pride_party.model.matrix import Matrix
from pride_party.model.objective import Objective

_MOST_STEPS, _MOST_HALVINGS = 100, 40
"""Under separation, each step divides the curvature by about e, so some thirty suffice."""

_LEAST_VARIANCE = 1e-10
"""Of a combination of standardized columns. A sketch's float32 values leave about 10⁻¹⁴."""

_LEAST_INFORMATION = 1e-9
"""In a direction, as a share of what typical rows would give."""

_PRECISION = 1e-14
"""The fit has converged once a step would gain less than this share of the first loss."""

_LEAST_PART = 1e-3
"""A column has a part in a direction if its weight passes this share of the largest."""


@dataclass(frozen=True, repr=False)
class Unpenalized:
    solution: Solution
    """Its `duality_gap` is what one more step would gain."""
    inverse_information: Floats
    """In the directions that have an estimate."""
    collinear: Mask
    separated: Mask


def solve(
    x: Matrix, objective: Objective, ridge: Floats, cancelled: Cancelled = lambda: False
) -> Unpenalized:
    """Fit the standardized columns `x`. `ridge` has a λ for each, which is mostly 0."""
    rows, curvature = len(x), objective.typical_curvature
    penalty, gram = np.diag(rows * ridge), x.centred().gram()
    variances, axes = np.linalg.eigh((gram + penalty / curvature) / rows)
    varies = variances > _LEAST_VARIANCE
    whitening = axes[:, varies] / np.sqrt(variances[varies] * rows * curvature)

    weights, predictors = np.zeros(x.width), np.zeros(rows)
    intercept, derivatives = objective.best_intercept(predictors, objective.null_intercept)
    first = total = objective.evaluate(intercept + predictors).total
    for steps in range(_MOST_STEPS):
        is_plain = objective.is_least_squares
        information = gram if is_plain else objective.information(x, intercept + predictors)
        values, vectors = np.linalg.eigh(whitening.T @ (information + penalty) @ whitening)
        directions, is_curved = whitening @ vectors, values > _LEAST_INFORMATION
        inverse = directions[:, is_curved] / values[is_curved] @ directions[:, is_curved].T
        gradient = derivatives @ x + penalty @ weights
        step = -inverse @ gradient
        gain = -float(gradient @ step) / 2
        # Near separation a step gains next to nothing, and still moves some predictors by 1.
        change = x @ step
        is_settled = is_plain or np.abs(change).max() < 0.1
        converged = is_settled and gain <= _PRECISION * first
        if converged or cancelled() or steps == _MOST_STEPS - 1:
            break
        for size in 0.5 ** np.arange(_MOST_HALVINGS):
            trial, moved = weights + size * step, predictors + size * change
            shift, derivatives = objective.best_intercept(moved, intercept)
            found = objective.evaluate(shift + moved).total + trial @ penalty @ trial / 2
            if found <= total + _PRECISION * first:
                break
        weights, predictors, intercept, total = trial, moved, shift, found
    return Unpenalized(
        Solution(intercept, weights, gain / rows, bool(converged)),
        inverse,
        collinear=_having_a_part(axes[:, ~varies]),
        separated=_having_a_part(directions[:, ~is_curved]),
    )


def _having_a_part(directions: Floats) -> Mask:
    sizes = np.abs(directions)
    return np.asarray((sizes > _LEAST_PART * sizes.max(axis=0, initial=0)).any(axis=1))
