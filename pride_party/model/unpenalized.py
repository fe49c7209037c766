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

_MOST_UNPENALIZED_STEPS = 100
"""Most Newton steps. Under separation, each divides the curvature by about e, so some thirty
suffice."""

_MOST_UNPENALIZED_HALVINGS = 40
"""Most halvings of a step in the line search, which leave about 10⁻¹² of it."""

_COLLINEAR_VARIANCE = 1e-10
"""Variance of a combination of standardized columns up to which they count as collinear. The
rounding of a sketch's float32 values leaves about 10⁻¹⁴."""

_LEAST_INFORMATION = 1e-9
"""Information in a direction, as a share of what typical rows would give, up to which that
direction counts as separating the outcomes."""

_LEAST_RELATIVE_GAIN = 1e-14
"""Gain of a step, as a share of the loss at the start, below which the fit has converged."""

_LEAST_PART = 1e-3
"""Share of a direction's largest weight that a column's must pass to have a part in it."""


@dataclass(frozen=True, repr=False)
class Unpenalized:
    """A fit at λ = 0, with masks of the columns that have no estimate."""

    solution: Solution
    """The fit, whose `duality_gap` holds what one more step would gain."""
    inverse_information: Floats
    """The inverse of the information matrix, within the directions that have an estimate."""
    collinear: Mask
    separated: Mask

    @property
    def estimates(self) -> Floats:
        """The weights, with NaN for a column that has no estimate."""
        return np.where(self.collinear | self.separated, np.nan, self.solution.weights)

    def predictors(self, x: Matrix) -> Floats:
        """The linear predictor of each row of the fitted columns `x`."""
        return self.solution.intercept + x @ self.solution.weights

    def sandwich(self, x: Matrix, objective: Objective) -> Floats:
        """The sampling covariance of the weights of the fitted columns `x`."""
        inverse = self.inverse_information
        return np.asarray(inverse @ objective.score_variance(x, self.predictors(x)) @ inverse)


def solve(
    x: Matrix,
    objective: Objective,
    ridge: Floats,
    cancelled: Cancelled = lambda: False,
    near: Unpenalized | None = None,
) -> Unpenalized:
    """Fit the standardized columns `x`. `ridge` has a λ for each, which is mostly 0.

    A fit on much the same columns is a `near` start, unless some of its weights have run away.
    """
    rows = len(x)
    curvature = objective.typical_curvature
    penalty = np.diag(rows * ridge)
    gram = x.centred().gram()
    variances, axes = np.linalg.eigh((gram + penalty / curvature) / rows)
    varies = variances > _COLLINEAR_VARIANCE
    whitening = axes[:, varies] / np.sqrt(variances[varies] * rows * curvature)

    weights = np.zeros(x.width)
    predictors = np.zeros(rows)
    intercept, derivatives = objective.best_intercept(predictors, objective.null_intercept)
    null_loss = total = objective.evaluate(intercept + predictors).total
    if near and not (near.collinear | near.separated).any():
        start = near.solution.weights
        moved = x @ start
        shift, at_start = objective.best_intercept(moved, near.solution.intercept)
        found = float(objective.evaluate(shift + moved).total + start @ penalty @ start / 2)
        if found < total:
            weights, predictors, intercept, derivatives, total = (
                start,
                moved,
                shift,
                at_start,
                found,
            )
    for steps in range(_MOST_UNPENALIZED_STEPS):
        is_quadratic = objective.is_least_squares
        information = gram if is_quadratic else objective.information(x, intercept + predictors)
        values, vectors = np.linalg.eigh(whitening.T @ (information + penalty) @ whitening)
        directions = whitening @ vectors
        is_curved = values > _LEAST_INFORMATION
        inverse = directions[:, is_curved] / values[is_curved] @ directions[:, is_curved].T
        gradient = derivatives @ x + penalty @ weights
        step = -inverse @ gradient
        gain = -float(gradient @ step) / 2
        # Near separation a step gains next to nothing, and still moves some predictors by 1.
        change = x @ step
        is_settled = is_quadratic or np.abs(change).max() < 0.1
        converged = is_settled and gain <= _LEAST_RELATIVE_GAIN * null_loss
        if converged or cancelled() or steps == _MOST_UNPENALIZED_STEPS - 1:
            break
        for size in 0.5 ** np.arange(_MOST_UNPENALIZED_HALVINGS):
            trial = weights + size * step
            moved = predictors + size * change
            shift, derivatives = objective.best_intercept(moved, intercept)
            found = float(objective.evaluate(shift + moved).total + trial @ penalty @ trial / 2)
            if found <= total + _LEAST_RELATIVE_GAIN * null_loss:
                break
        weights = trial
        predictors = moved
        intercept = shift
        total = found
    return Unpenalized(
        Solution(intercept, weights, gain / rows, bool(converged)),
        inverse,
        collinear=_having_a_part(axes[:, ~varies]),
        separated=_having_a_part(directions[:, ~is_curved]),
    )


def _having_a_part(directions: Floats) -> Mask:
    """Which columns have a part in any of these `directions`."""
    sizes = np.abs(directions)
    return np.asarray((sizes > _LEAST_PART * sizes.max(axis=0, initial=0)).any(axis=1))
