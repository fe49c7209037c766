"""From a party's shared rows and the sketches that it received to its result."""

from collections.abc import Mapping

import numpy as np

from pride_party.analysis.methods import mechanism_of
from pride_party.config import Dataset
from pride_party.data.response import Response, encode_response
from pride_party.data.table import Table
from pride_party.model.arrays import Floats
from pride_party.model.fit import Model
from pride_party.model.gap import Cancelled, Solution
from pride_party.model.losses import LOSSES
from pride_party.model.objective import Objective, ResponseType
from pride_party.model.received import Received
from pride_party.model.threads import threads_for
from pride_party.model.validation import Curve
from pride_party.privacy.scores import GRID, RANK_ATTENUATION, Ranks, score_table
from pride_protocol.errors import UsageError
from pride_protocol.spec import RunSpec
from pride_protocol.v1 import owner_pb2 as wire

_MOST_RELATIVE_NOISE = 0.25
"""Noise that moves a correlation by more than this hides all but the strongest confounding."""

_PENALTY_WITHOUT_FOLDS = 1.0
"""For rows too few to cross-validate. It about halves each coefficient, which is the safe side."""


def loss_of(spec: RunSpec) -> type[Objective]:
    """The class of the run's loss. Without one, the run is invalid."""
    if spec.loss not in LOSSES:
        raise UsageError(f"This version of PrIDE cannot fit the loss {spec.loss}.")
    return LOSSES[spec.loss]


def response_for(
    table: Table, spec: RunSpec, dataset: Dataset, whole_file: bool = False
) -> Response:
    """The run's response as its loss takes it.

    Others may hear of a `DataError` only if the table is the `whole_file`. A peer chooses the
    shared rows, and would read any person's response from whether those can be fitted.
    """
    name, wanted = spec.response, loss_of(spec).response_type
    response = encode_response(table, name, wanted is ResponseType.TWO_CLASSES, whole_file)
    if wanted is ResponseType.COUNT:
        return response.as_counts(name, table, dataset.exposures.get(name), whole_file)
    return response


def chosen_penalty(curve: Curve | None) -> float:
    """The λ that cross-validation picks, given its `curve` if there is one."""
    return float(curve.penalties[curve.best]) if curve else _PENALTY_WITHOUT_FOLDS


def build_model(
    shared: Table,
    response: Response,
    received: Mapping[str, Received],
    spec: RunSpec,
    cancelled: Cancelled = lambda: False,
    overwrite: bool = False,
) -> Model:
    """The model of the `shared` rows. With `overwrite`, it takes over the table's memory."""
    objective = loss_of(spec).of(response.values, response.exposure)
    correct = mechanism_of(spec).corrects_noise
    return Model(
        shared.encode(), list(received.values()), objective, correct, _rank, cancelled, overwrite
    )


def _rank(columns: Floats) -> Floats:
    return score_table(columns, [Ranks()] * columns.shape[1]).values / (GRID * RANK_ATTENUATION)


@np.errstate(all="ignore")  # A warning in the log would depend on the cells.
def solve(
    shared: Table,
    response: Response,
    received: Mapping[str, Received],
    spec: RunSpec,
    cancelled: Cancelled = lambda: False,
    predict: bool = False,
) -> tuple[wire.Fit, wire.Predictions | None]:
    """Fit the shared rows beside the sketches `received` from each peer, and `predict` if asked.

    It overwrites the table's cells. Once `cancelled` is true it ends early, with a useless fit.
    """
    width = len(shared.features) + sum(each.values.shape[1] for each in received.values())
    with threads_for(min(len(shared.cells), width)):
        return _solve(shared, response, received, spec, cancelled, predict)


def _solve(
    shared: Table,
    response: Response,
    received: Mapping[str, Received],
    spec: RunSpec,
    cancelled: Cancelled,
    predict: bool,
) -> tuple[wire.Fit, wire.Predictions | None]:
    gaps = int(np.isnan(shared.cells).sum())
    model = build_model(shared, response, received, spec, cancelled, overwrite=True)
    curve = model.validate(spec.penalty) if predict or spec.penalty is None else None
    penalty = spec.penalty or chosen_penalty(curve)
    solution = model.fit(penalty, spec.solver)
    alone = model.fit_alone(penalty, spec.solver) if received else solution
    own = slice(len(model.deviations))
    weights = np.array([solution.weights[own], alone.weights[own]])
    columns = np.vstack([weights / model.deviations, weights])
    if not (np.isfinite(columns).all() and np.isfinite(solution.intercept + solution.duality_gap)):
        raise OverflowError
    fit = wire.Fit(
        penalty=penalty,
        penalty_was_chosen=spec.penalty is None,
        intercept=solution.intercept,
        coefficients=[
            wire.Coefficient(
                feature=name, value=a, unadjusted=b, standardized=c, unadjusted_standardized=d
            )
            for name, (a, b, c, d) in zip(shared.features, columns.T.tolist(), strict=True)
        ],
        fitted_rows=len(model.objective),
        filled_cells=gaps,
        positive_class=response.positive_class,
        duality_gap=solution.duality_gap,
        converged=solution.converged,
        path=curve.penalties.tolist() if curve else [],
        path_losses=np.nan_to_num(curve.losses).tolist() if curve else [],
        warnings=_warnings(solution, curve, received, spec),
    )
    if isinstance(ends := model.intervals(penalty), str):
        fit.no_intervals = ends
    else:
        lower, upper = np.minimum(ends[0], weights[0]), np.maximum(ends[1], weights[0])
        for each, low, high, deviation in zip(
            fit.coefficients, lower, upper, model.deviations, strict=True
        ):
            each.lower, each.upper = low / deviation, high / deviation
    if not predict:
        return fit, None
    error = model.objective.held_out_error(curve.predictions(penalty)) if curve else None
    return fit, wire.Predictions(
        ids=shared.ids,
        values=model.predict(solution).tolist(),
        responses=response.values.tolist(),
        metric=model.objective.metric,
        error=error,
    )


def _warnings(
    solution: Solution, curve: Curve | None, received: Mapping[str, Received], spec: RunSpec
) -> list[str]:
    found = []
    if noisy := [n for n, each in received.items() if each.relative_noise > _MOST_RELATIVE_NOISE]:
        found.append(
            f"What {' and '.join(noisy)} sent is mostly noise, so this result is hardly adjusted "
            "for it. More shared rows, a larger ε, or narrow declared ranges there would help."
        )
    if not solution.converged:
        found.append(
            f"The fit did not converge (duality gap {solution.duality_gap:.2g}), so these numbers "
            "are not final. Refit with a larger --lambda, or another --solver."
        )
    if spec.penalty is not None:
        return found
    if curve is None:
        found.append(
            f"There are too few rows, or too few of one outcome, to cross-validate. λ is "
            f"{_PENALTY_WITHOUT_FOLDS:g}. Refit with a --lambda of your own."
        )
    elif curve.best == 0:
        found.append(
            "λ is at the top end of its path: the features predict the response no better than a "
            "constant, so every coefficient is shrunk to about 0."
        )
    elif curve.best == len(curve.penalties) - 1:
        found.append("λ is at the bottom end of its path: the fit is best with almost no penalty.")
    return found
