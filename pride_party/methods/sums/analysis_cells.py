"""One analysis's rows, features and residual at a holder, by the same work for any cells."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pride_party.analysis.features import SortedValues
from pride_party.analysis.outcome import loss_of, unchecked_outcome
from pride_party.analysis.own_columns import has_references
from pride_party.analysis.selection import MOST_NUMERIC_LEVELS, Part, Selection
from pride_party.config import Dataset
from pride_party.data.table import Table
from pride_party.methods.sums.fingerprints import Fingerprints
from pride_party.methods.sums.planned_columns import fitted_rows, planned_table
from pride_party.methods.sums.rounding import standardized
from pride_party.model.arrays import Floats, Mask
from pride_party.model.cox import PaddedCox
from pride_party.model.objective import Objective, ResponseType
from pride_protocol.spec import RunSpec

_ROUGH_FIT_STEPS = 10
"""The number of Newton's steps in the fit that gives the residual. It is the same for any cells."""

_ROUGH_FIT_LONGEST_STEP = 2.0
"""The most that one step of the residual's rough fit may move any row's linear predictor."""

_ROUGH_FIT_PENALTY = 1e-3
"""The ridge penalty of the residual's rough fit, as a share of the loss's total curvature."""


class AnalysisCells:
    """What a request's columns are made from. Each array has all shared rows."""

    def __init__(
        self,
        shared: Table,
        spec: RunSpec,
        terms: Selection,
        exact: Sequence[Floats],
        party: str,
        dataset: Dataset,
    ) -> None:
        """Standardize the `terms`, with the effect's first, and the `exact` columns of peers."""
        self._shared = shared
        outcome = unchecked_outcome(shared, spec, dataset)
        self.fitted = outcome.is_known & fitted_rows(shared, terms, spec.question, party, dataset)
        self.fingerprints = Fingerprints(outcome, self.fitted)
        has_all_levels = spec.question.terms_of(party) is None and bool(self.fitted.all())
        has_all_levels &= has_references(shared, self.fitted)
        self.table = planned_table(
            shared, terms, exact, self.fitted, has_all_levels, self.fingerprints.add
        )
        is_survival = loss_of(spec).response_type is ResponseType.EVENT
        response = outcome.response
        self.can_be_fitted = (np.fmax.reduce(response) > np.fmin.reduce(response)) | is_survival
        # A row that is not fitted gets finite values, and leaves before any event.
        padding = {"time": -1, "entry": -2, "exposure": 1}
        padded = {
            name: np.where(self.fitted, column, padding.get(name, 0))
            for name, column in outcome.columns.items()
        }
        self.outcome = replace(outcome, **padded)  # type: ignore[arg-type]
        self.objective = (PaddedCox if is_survival else loss_of(spec)).of(self.outcome)

    @cached_property
    def residual(self) -> Floats:
        """The residual −f′ of a rough fit on the `table`. It includes each row's weight."""
        return _residual(self.table, self.objective, self.fitted)

    @property
    def cumulative_hazard(self) -> Floats:
        """The cumulative hazard of each row, by Nelson and Aalen (White and Royston, 2009)."""
        return self.objective.evaluate(np.where(self.fitted, 0, -np.inf)).curvatures

    def weighted(self, place: int) -> Floats:
        """The feature at this `place` in the `table`, times each row's weight."""
        return np.asarray(self.table[:, place] * self.objective.weights)

    def group_means(self, groups: Floats | None, column: Floats) -> Floats:
        """For each row, the mean of the `column` over the fitted rows of the same group."""
        keys = np.where(self.fitted, 0 if groups is None else groups, np.inf)
        numbers = np.sort(keys).searchsorted(keys)
        sums, counts = (
            np.bincount(numbers, each * self.fitted, len(keys)) for each in (column, 1.0)
        )
        return np.asarray((sums / np.maximum(counts, 1))[numbers])

    def lacks(self, part: Part) -> Mask:
        """The rows in which the column of a `part` is missing."""
        return np.asarray(np.isnan(self._shared.cells[:, part.place]))

    def modifier(self, part: Part, number: int) -> Floats:
        """One of the standardized columns that span the subgroups by the column of a `part`.

        For a category they are its indicators. For a number they are itself, and then indicators of
        its third and further values, which are 0 if it has too many values to count as levels.
        """
        cells = self._shared.cells[:, part.place]
        if not (part.column.levels or number):
            return standardized(cells, self.fitted)
        level: float = number + 1
        if not part.column.levels:
            values = SortedValues(cells, self.fitted)
            is_few = values.distinct_count <= MOST_NUMERIC_LEVELS
            level = values.distinct(np.array([number + 1]))[0] + (0 if is_few else np.nan)
        return standardized(np.where(np.isnan(cells), np.nan, cells == level), self.fitted)


def _residual(table: Floats, objective: Objective, fitted: Mask) -> Floats:
    """The residual −f′ of a rough fit on the `table` in the `fitted` rows."""
    x = np.column_stack([fitted, table])
    predictors = np.where(fitted, 0, -50.0)
    weights = np.zeros(x.shape[1])
    for _ in range(1 if objective.is_quadratic else _ROUGH_FIT_STEPS):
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
        longest = 0 if objective.is_quadratic else np.abs(change).max()
        size = _ROUGH_FIT_LONGEST_STEP / max(_ROUGH_FIT_LONGEST_STEP, longest)
        weights = weights + size * step
        predictors = predictors + size * change
    return -objective.evaluate(predictors).derivatives
