"""From a party's shared rows and the sketches that it received to its result."""

from collections.abc import Mapping

import numpy as np

from pride_party.analysis import verdict
from pride_party.analysis.methods import mechanism_of
from pride_party.analysis.outcome import loss_of, outcome_for
from pride_party.analysis.own_columns import own_columns
from pride_party.analysis.results import describe_fit
from pride_party.analysis.sums_columns import HeldSums
from pride_party.analysis.sums_fit import model_from_sums
from pride_party.analysis.sums_refit import check_asked, check_same_rows
from pride_party.analysis.suspects import on_copies
from pride_party.config import Dataset
from pride_party.data.table import DataError, Table
from pride_party.model.arrays import Floats, Rows
from pride_party.model.fit import Model
from pride_party.model.gap import Cancelled, Solution
from pride_party.model.objective import Objective, ResponseType
from pride_party.model.outcome import Outcome
from pride_party.model.received import Received
from pride_party.model.threads import threads_for
from pride_party.model.validation import Curve
from pride_party.privacy.scores import GRID, RANK_ATTENUATION, Ranks, score_table
from pride_protocol.spec import RunSpec
from pride_protocol.v1 import owner_pb2 as wire

_PENALTY_WITHOUT_FOLDS = 1.0
"""For rows too few to cross-validate. It about halves each coefficient, which is the safe side."""


def chosen_penalty(curve: Curve | None) -> float:
    """The λ that cross-validation picks, given its `curve` if there is one."""
    return float(curve.penalties[curve.best]) if curve else _PENALTY_WITHOUT_FOLDS


def build_model(
    features: Floats,
    outcome: Outcome,
    received: Mapping[str, Received],
    spec: RunSpec,
    cancelled: Cancelled = lambda: False,
    overwrite: bool = False,
) -> Model:
    """The model of the own `features`. With `overwrite`, it takes over their memory."""
    objective = loss_of(spec).of(outcome)
    correct = mechanism_of(spec).corrects_noise
    return Model(features, list(received.values()), objective, correct, _rank, cancelled, overwrite)


def _rank(columns: Floats) -> Floats:
    return score_table(columns, [Ranks()] * columns.shape[1]).values / (GRID * RANK_ATTENUATION)


@np.errstate(all="ignore")  # A warning in the log would depend on the cells.
def solve(
    shared: Table,
    received: Mapping[str, Received],
    spec: RunSpec,
    party: str,
    dataset: Dataset,
    cancelled: Cancelled = lambda: False,
    predict: bool = False,
    sums: HeldSums | None = None,
) -> tuple[wire.Fit, wire.Predictions | None]:
    """Answer the run's question at this `party`, beside the sketches `received` from each peer.

    The other peers have sent `sums`. It also predicts, if asked. It overwrites the cells of the
    `shared` rows. Once `cancelled` is true it ends early, with a useless fit.
    """
    everyone = outcome_for(shared, spec, dataset)
    if sums:
        check_asked(sums.request)
        check_same_rows(sums.spec, spec)
    asked = sums.request.fitted if sums and sums.request.fitted.any() else None
    own = own_columns(shared, spec.question, party, dataset, everyone.is_known, asked)
    outcome = everyone[own.rows]
    received = {name: each[own.rows] for name, each in received.items()}
    width = len(own.names) + sum(each.values.shape[1] for each in received.values())
    with threads_for(min(len(own.values), width)):
        objective = loss_of(spec).of(outcome)
        _check_varies(objective[objective.known], spec)
        model: Model
        if sums:
            model, received = model_from_sums(
                sums, own, outcome, received, objective, spec, cancelled
            )
        else:
            model = build_model(own.values, outcome, received, spec, cancelled, overwrite=True)
        if spec.penalty == 0 and model.known_columns >= len(model.objective) - 1:
            raise DataError(
                f"Without a penalty, {len(model.objective):,} rows are too few for "
                f"{model.known_columns:,} columns. Refit with fewer --terms, or with --lambda cv."
            )
        # The model has standardized the own values where they lie.
        copies = on_copies(own.values, own.names, outcome.response, spec, received, dataset)
        curve = model.validate(spec.penalty) if predict or spec.penalty is None else None
        penalty = chosen_penalty(curve) if spec.penalty is None else spec.penalty
        solution = model.fit(penalty, spec.solver)
        fit = describe_fit(model, solution, penalty, own.names, received, spec, party)
        predictions = None
        if predict:
            fitted = model, solution, curve
            if sums:  # Stand-ins say nothing of one person, and contain the response.
                alone = build_model(own.values, outcome, {}, spec, cancelled, overwrite=True)
                fitted = alone, alone.fit(penalty, spec.solver), alone.validate(penalty)
            predictions = _predictions(*fitted, penalty, own.rows, everyone)
            predictions.ids[:], predictions.is_from_own_columns = shared.ids, bool(sums)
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


def _predictions(
    model: Model,
    solution: Solution,
    curve: Curve | None,
    penalty: float,
    rows: Rows,
    everyone: Outcome,
) -> wire.Predictions:
    """The `model` has these `rows` of `everyone`. The end of the path stands in for no penalty."""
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
    """The subgroup, or the rows without gaps, may lack what the shared rows have."""
    can_be_constant = objective.response_type is ResponseType.EVENT
    if not objective.events or not (can_be_constant or np.ptp(objective.y)):
        raise DataError(
            f'"{spec.response}" does not vary, or has no event, in the {len(objective):,} rows to '
            "fit. Try a wider --where, or --missing mean."
        )
