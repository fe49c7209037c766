"""From a holder's shared rows, and an adjustment for its peers' columns, to its result."""

from dataclasses import replace

import numpy as np

from pride_party.analysis import fit_warnings
from pride_party.analysis.adjustment import Adjustment, FitJob
from pride_party.analysis.baseline import baseline_table
from pride_party.analysis.outcome import loss_of, outcome_for
from pride_party.analysis.own_columns import own_columns
from pride_party.analysis.results import describe_fit
from pride_party.analysis.subgroups import FittedAnalysis, subgroups_by
from pride_party.analysis.suspects import on_copies
from pride_party.data.table import DataError
from pride_party.model.arrays import Rows
from pride_party.model.fit import Model
from pride_party.model.gap import Solution
from pride_party.model.objective import Objective, ResponseType
from pride_party.model.outcome import Outcome
from pride_party.model.threads import threads_for
from pride_party.model.validation import Curve
from pride_protocol.errors import RoundError
from pride_protocol.spec import RunSpec
from pride_protocol.v1 import owner_pb2 as wire

Fitted = tuple[wire.Fit, wire.Predictions | None]
"""A holder's result, and its predictions if it has asked for them."""

_PENALTY_WITHOUT_FOLDS = 1.0
"""The λ for rows that are too few to cross-validate. It about halves each coefficient, which is the
safe side."""


def chosen_penalty(curve: Curve | None) -> float:
    """The λ that cross-validation picks, given its `curve` if there is one."""
    return float(curve.penalties[curve.best]) if curve else _PENALTY_WITHOUT_FOLDS


@np.errstate(all="ignore")  # A warning in the log would depend on the cells.
def solve(job: FitJob, adjustment: Adjustment) -> Fitted:
    """Fit each of the `job`'s analyses, with this `adjustment` for the peers' columns.

    A further analysis that cannot be fitted has its error in the result, and stops no other.
    """
    main, *further = job.spec.analyses
    fit, predictions = _fit_analysis(replace(job, spec=main), adjustment, bool(further))
    for spec in further:
        found = fit.analyses.add(name=spec.name)
        try:
            analysis = replace(job, spec=spec, predict=False)
            found.fit.CopyFrom(_fit_analysis(analysis, adjustment, True)[0])
        except (DataError, RoundError) as error:
            found.error = str(error)
        except OverflowError:
            found.error = "The fit left the range of floating-point numbers. Rescale the response."
        except (ValueError, LookupError) as error:
            found.error = f"PrIDE has a fault ({type(error).__name__}). Report it with the plan."
    return fit, predictions


def _fit_analysis(job: FitJob, adjustment: Adjustment, keeps_cells: bool) -> Fitted:
    """Fit the one analysis of the `job`. Unless it `keeps_cells`, it may overwrite the table."""
    spec = job.spec
    everyone = outcome_for(job.shared, spec, job.dataset)
    is_known = everyone.is_known
    within = None if adjustment.rows is None else adjustment.rows & is_known
    own = own_columns(job.shared, spec.question, job.party, job.dataset, is_known, within)
    if (keeps_cells or spec.question.by) and np.may_share_memory(own.values, job.shared.cells):
        own = replace(own, values=own.values.copy("K"))
    outcome = everyone[own.rows]
    with threads_for(min(len(own.values), len(own.names) + adjustment.sketch_columns)):
        objective = loss_of(spec).of(outcome)
        _check_varies(objective[objective.known], spec)
        peers = adjustment.draws(own, outcome, job)
        received = peers.first
        has_baseline = spec.question.effect and not spec.name
        baseline = baseline_table(job, own, objective, peers) if has_baseline else []
        model = peers.model(own.values, objective)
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
        fit.baseline.extend(baseline)
        analysis = FittedAnalysis(job, own, objective, peers, model, fit)
        fit.subgroups.extend([subgroups_by(by, analysis) for by in spec.question.by_columns])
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
                *fit_warnings.on_exposure(spec, outcome.exposure is not None, own.names),
                *own.warnings,
                *fit_warnings.on_design(everyone, model.objective),
                *fit_warnings.on_solver(solution, curve, spec, penalty),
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
