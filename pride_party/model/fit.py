"""A party's local fit: its own columns beside what it received."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pride_party.model import sdca
from pride_party.model.arrays import Floats
from pride_party.model.denoise import Rank, undo_ranks
from pride_party.model.design import Design
from pride_party.model.gap import Cancelled, Solution
from pride_party.model.intervals import intervals, why_no_intervals
from pride_party.model.matrix import Matrix
from pride_party.model.newton import Newton
from pride_party.model.objective import Objective, RowSum
from pride_party.model.received import Received
from pride_party.model.standardize import standardize
from pride_party.model.validation import Curve, can_validate, penalty_path, validate

_MOST_FOR_NEWTON = 6000
"""Beyond this many rows and columns, Newton's square matrix costs more than SDCA's passes."""


class Model:
    """Means and deviations are over all rows. Rows whose objective is NaN are not fitted."""

    def __init__(
        self,
        features: Floats,
        received: Sequence[Received],
        objective: Objective,
        correct: bool = True,
        rank: Rank | None = None,
        cancelled: Cancelled = lambda: False,
        overwrite: bool = False,
    ) -> None:
        """`features` are the own columns, with NaN for gaps. With `overwrite` they are used up.

        The noise in what was `received` is corrected if `correct`. `rank` gives columns the scores
        that peers give theirs. Once `cancelled` is true, all work ends early.
        """
        own = standardize(features, overwrite)
        self.deviations = own.deviations
        self._own, self._received, self._all = Matrix.of(own.values), received, objective
        undo = partial(undo_ranks, own=own.values, rank=rank) if rank else None
        self._design, self._cancelled = Design(self._own, received, correct, undo), cancelled
        self._fitted = objective.known
        self.objective = objective[self._fitted]

    def fit(self, penalty: float, solver: str = "auto") -> Solution:
        """The fit at the ridge `penalty`, with the own columns' weights first.

        The intercept is at the columns' means. An objective that is no sum over rows gets Newton's
        method, whatever the `solver`.
        """
        matrix = self._design.for_fitting(self._fitted, self.objective)
        return self._solve(matrix, penalty + self._design.extra_penalty(self.objective), solver)

    def fit_alone(self, penalty: float, solver: str = "auto") -> Solution:
        """As `fit`, on the own columns alone."""
        return self._solve(self._own[self._fitted], penalty, solver)

    def predict(self, solution: Solution) -> Floats:
        """The `solution`'s prediction for every row, in the terms of the loss."""
        columns = self._design.for_predicting(slice(None))
        return self._all.predict(solution.intercept + columns @ solution.weights)

    def validate(self, penalty: float | None = None) -> Curve | None:
        """Along the path, with `penalty` added to it. None if the rows are too few."""
        if not can_validate(self.objective):
            return None
        path = penalty_path(
            self._own.width + sum(r.features for r in self._received), self.objective
        )
        if penalty is not None:
            path = np.union1d(path, [penalty])[::-1]
        rows = np.arange(len(self._all))[self._fitted]
        return validate(self._design, rows, self.objective, path, self._cancelled)

    def intervals(self, penalty: float) -> tuple[Floats, Floats] | str:
        """The ends for each standardized coefficient, or the reason why there are none."""
        columns = self._own.width
        reason = why_no_intervals(self._design, columns, self._received, self.objective, penalty)
        return (
            reason
            or intervals(self._own, self._received, self._all, self._cancelled)
            or "cancelled"
        )

    def _solve(self, matrix: Matrix, penalty: float, solver: str) -> Solution:
        is_large = min(len(matrix), matrix.width) > _MOST_FOR_NEWTON
        wants_sdca = solver == "sdca" or (solver == "auto" and is_large)
        if wants_sdca and isinstance(self.objective, RowSum):
            return sdca.solve(matrix, self.objective, penalty, self._cancelled)
        return Newton(matrix, self.objective).solve(penalty, self._cancelled)
