"""From a holder's shared rows, and an adjustment for its peers' columns, to its result."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pride_party.analysis import verdict
from pride_party.analysis.outcome import loss_of, outcome_for
from pride_party.analysis.own_columns import OwnColumns, own_columns
from pride_party.analysis.results import describe_fit
from pride_party.analysis.suspects import on_copies
from pride_party.config import Dataset
from pride_party.data.table import DataError, Table
from pride_party.model.arrays import Mask, Rows
from pride_party.model.fit import Model
from pride_party.model.gap import Cancelled, Solution, never_cancelled
from pride_party.model.objective import Objective, ResponseType
from pride_party.model.outcome import Outcome
from pride_party.model.received import PeerColumns
from pride_party.model.threads import threads_for
from pride_party.model.validation import Curve
from pride_protocol.spec import RunSpec
from pride_protocol.v1 import owner_pb2 as wire

Fitted = tuple[wire.Fit, wire.Predictions | None]
"""A holder's result, and its predictions if it has asked for them."""

_PENALTY_WITHOUT_FOLDS = 1.0
"""The λ for rows that are too few to cross-validate. It about halves each coefficient, which is the
safe side."""


@dataclass(frozen=True, repr=False)
class FitJob:
    """One question for one holder: that of a run, or of a refit."""

    shared: Table
    """The run's rows. The fit overwrites their cells."""
    spec: RunSpec
    party: str
    dataset: Dataset
    cancelled: Cancelled = never_cancelled
    """Whether to end the work early, with a useless fit."""
    predict: bool = False


class Adjustment(ABC):
    """What a method has made of the peers' releases, for a fit to be adjusted by."""

    @property
    @abstractmethod
    def rows(self) -> Mask | None:
        """The shared rows that the releases cover. None stands for all."""

    @property
    @abstractmethod
    def sketch_columns(self) -> int:
        """How many columns the peers' sketches have together."""

    @property
    @abstractmethod
    def describes_people(self) -> bool:
        """Whether a row of the peers' columns tells of that person, so that it can predict."""

    @abstractmethod
    def model(
        self, own: OwnColumns, outcome: Outcome, objective: Objective, job: FitJob
    ) -> tuple[Model, Mapping[str, PeerColumns]]:
        """The model of the `own` columns beside the peers', and what stands for each peer in it.

        The `outcome` and its `objective` have the rows of the `own` columns, whose values the
        model standardizes in place.
        """


def chosen_penalty(curve: Curve | None) -> float:
    """The λ that cross-validation picks, given its `curve` if there is one."""
    return float(curve.penalties[curve.best]) if curve else _PENALTY_WITHOUT_FOLDS


@np.errstate(all="ignore")  # A warning in the log would depend on the cells.
def solve(job: FitJob, adjustment: Adjustment) -> Fitted:
    """Fit the `job`'s question, with this `adjustment` for the peers' columns."""
    spec = job.spec
    everyone = outcome_for(job.shared, spec, job.dataset)
    own = own_columns(
        job.shared, spec.question, job.party, job.dataset, everyone.is_known, adjustment.rows
    )
    outcome = everyone[own.rows]
    with threads_for(min(len(own.values), len(own.names) + adjustment.sketch_columns)):
        objective = loss_of(spec).of(outcome)
        _check_varies(objective[objective.known], spec)
        model, received = adjustment.model(own, outcome, objective, job)
        if spec.penalty == 0 and model.known_columns >= len(model.objective) - 1:
            raise DataError(
                f"Without a penalty, {len(model.objective):,} rows are too few for "
                f"{model.known_columns:,} columns. Refit with fewer --terms, or with --lambda cv."
            )
        # The model has standardized the own values where they lie.
        copies = on_copies(own.values, own.names, outcome.response, spec, received, job.dataset)
        curve = model.validate(spec.penalty) if job.predict or spec.penalty is None else None
        penalty = chosen_penalty(curve) if spec.penalty is None else spec.penalty
        solution = model.fit(penalty, spec.solver)
        fit = describe_fit(model, solution, penalty, own.names, received, spec, job.party)
        predictions = None
        if job.predict:
            fitted = model, solution, curve
            if not adjustment.describes_people:
                alone = Model(own.values, [], objective, cancelled=job.cancelled, overwrite=True)
                fitted = alone, alone.fit(penalty, spec.solver), alone.validate(penalty)
            predictions = _predictions_message(*fitted, penalty, own.rows, everyone)
            predictions.ids[:] = job.shared.ids
            predictions.is_from_own_columns = not adjustment.describes_people
    has_events = model.objective.response_type is not ResponseType.NUMBER
    fit.MergeFrom(
        wire.Fit(
            penalty_was_chosen=spec.penalty is None,
            fitted_rows=len(model.objective),
            events=model.objective.y.sum() if has_events else None,
            rows_outside=own.outside,
            dropped_rows=own.dropped,
            filled_cells=own.filled,
            positive_class=outcome.positive_class,
            duality_gap=solution.duality_gap,
            converged=solution.converged,
            path=curve.penalties.tolist() if curve else [],
            path_losses=np.nan_to_num(curve.losses).tolist() if curve else [],
            warnings=[
                *copies,
                *verdict.on_exposure(spec, outcome.exposure is not None, own.names),
                *own.warnings,
                *verdict.on_solver(solution, curve, spec, penalty),
            ],
        )
    )
    return fit, predictions


def _predictions_message(
    model: Model,
    solution: Solution,
    curve: Curve | None,
    penalty: float,
    rows: Rows,
    everyone: Outcome,
) -> wire.Predictions:
    """The predictions for `everyone`, of whom the `model` has these `rows`. The others get NaN.

    Without a penalty, the held-out error is that at the smallest λ of the path.
    """
    values = np.full(len(everyone), np.nan)
    values[rows] = model.predict(solution)
    held_out = curve.predictions(penalty or curve.penalties[-1]) if curve else None
    return wire.Predictions(
        values=values.tolist(),
        responses=everyone.response.tolist(),
        metric=model.objective.metric,
        error=None if held_out is None else model.objective.held_out_error(held_out),
    )


def _check_varies(objective: Objective, spec: RunSpec) -> None:
    """Refuse a response that does not vary, or has no event, in the rows to fit.

    The subgroup, or the rows without missing values, may lack what the shared rows have.
    """
    can_be_constant = objective.response_type is ResponseType.EVENT
    if not objective.events or not (can_be_constant or np.ptp(objective.y)):
        raise DataError(
            f'"{spec.response}" does not vary, or has no event, in the {len(objective):,} rows to '
            "fit. Try a wider --where, or --missing mean."
        )
