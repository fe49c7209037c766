"""The columns that stand for a holder's outcome in its request, by the same work for any cells."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pride_party.model.arrays import Floats, Mask
from pride_party.model.cox import PaddedCox
from pride_party.model.objective import Objective, ResponseType
from pride_party.model.outcome import Outcome

_ROUGH_FIT_STEPS = 10
"""The number of Newton's steps in the fit that gives the residual. It is the same for any cells."""

_ROUGH_FIT_LONGEST_STEP = 2.0
"""The most that one step of the residual's rough fit may move any row's linear predictor."""

_ROUGH_FIT_PENALTY = 1e-3
"""The ridge penalty of the residual's rough fit, as a share of the loss's total curvature."""


def outcome_column_count(loss: type[Objective]) -> int:
    """How many columns `outcome_columns` gives under this `loss`."""
    has_time_scale = loss.response_type in (ResponseType.EVENT, ResponseType.COUNT)
    return 3 + has_time_scale + (not loss.is_least_squares)


def outcome_columns(
    loss: type[Objective], outcome: Outcome, table: Floats, fitted: Mask
) -> list[Floats]:
    """The residual of a rough fit on the `table`, the response, and what the `loss` needs further.

    Imputations are drawn given these, so they must have all that the loss takes of the outcome.
    The first column of the `table` is the effect's, if the question has one.
    """
    is_survival = loss.response_type is ResponseType.EVENT
    objective = (PaddedCox if is_survival else loss).of(_padded_outcome(outcome, ~fitted))
    residual = _residual(table, objective, fitted)
    # Rounding turns a repeated column into what its first copy has lost, such as its far values.
    columns = [residual, objective.y, table[:, 0]]
    if is_survival:  # The cumulative hazard at each row's time (White and Royston, 2009).
        columns.append(objective.evaluate(np.where(fitted, 0, -np.inf)).curvatures)
    if loss.response_type is ResponseType.COUNT:  # A feature is linear in the log of the rate.
        columns.append(np.log1p(objective.y) - objective.offset)
    if not loss.is_least_squares:  # Such a loss weighs each row by a function of its response.
        columns.append(residual * table[:, 0])
    return columns


def _padded_outcome(outcome: Outcome, rows: Mask) -> Outcome:
    """The `outcome`, in which these `rows` have finite values and leave before any event."""
    time = outcome.time
    exposure = outcome.exposure
    return replace(
        outcome,
        response=np.where(rows, 0, outcome.response),
        time=None if time is None else np.where(rows, -1, time),
        exposure=None if exposure is None else np.where(rows, 1, exposure),
    )


def _residual(table: Floats, objective: Objective, fitted: Mask) -> Floats:
    """The residual −f′ of a rough fit on the `table` in the `fitted` rows."""
    x = np.column_stack([fitted, table])
    predictors = np.where(fitted, 0, -50.0)
    weights = np.zeros(x.shape[1])
    for _ in range(_ROUGH_FIT_STEPS):
        found = objective.evaluate(predictors)
        curvatures = np.nan_to_num(found.curvatures, posinf=0) * fitted
        ridge = np.diag(
            np.r_[1e-9, np.full(table.shape[1], _ROUGH_FIT_PENALTY)] * (curvatures.sum() + 1)
        )
        gradient = (found.derivatives * fitted) @ x + ridge @ weights
        step = np.zeros(len(weights))
        with suppress(np.linalg.LinAlgError):
            step = np.nan_to_num(np.linalg.solve((x.T * curvatures) @ x + ridge, -gradient))
        change = x @ step
        longest = 0 if objective.is_least_squares else np.abs(change).max()
        size = _ROUGH_FIT_LONGEST_STEP / max(_ROUGH_FIT_LONGEST_STEP, longest)
        weights = weights + size * step
        predictors = predictors + size * change
    return -objective.evaluate(predictors).derivatives
