"""From a party's shared rows and the sketches that it received to its result."""

from collections.abc import Mapping

import numpy as np

from pride_party.config import Dataset
from pride_party.data.response import Response, encode_response
from pride_party.data.table import Table
from pride_party.model.fit import Model
from pride_party.model.gap import Cancelled, Solution
from pride_party.model.losses import Floats, Loss, Target
from pride_party.model.prediction import cross_validated_error, on_response_scale
from pride_party.model.received import Received
from pride_party.model.threads import threads_for
from pride_party.model.validation import Curve
from pride_party.privacy.scores import GRID, RANK_SLOPE, Ranks, score_table
from pride_protocol.spec import Method, RunSpec
from pride_protocol.v1 import owner_pb2 as wire

_MOST_BLUR = 0.25
_PENALTY_WITHOUT_FOLDS = 1.0


def response_for(
    table: Table, spec: RunSpec, dataset: Dataset, whole_file: bool = False
) -> Response:
    """The run's response as its loss takes it.

    Others may hear of a `DataError` only if the table is the `whole_file`. A peer chooses the
    shared rows, and would read any person's response from whether those can be fitted.
    """
    response = encode_response(table, spec.response, spec.loss.has_classes, whole_file)
    if Loss[spec.loss.name] != Loss.POISSON:
        return response
    exposure = dataset.exposures.get(spec.response)
    return response.as_counts(spec.response, table, exposure, whole_file)


def chosen_penalty(curve: Curve | None) -> float:
    return float(curve.penalties[curve.best]) if curve else _PENALTY_WITHOUT_FOLDS


def build_model(
    shared: Table,
    response: Response,
    received: Mapping[str, Received],
    spec: RunSpec,
    cancelled: Cancelled = lambda: False,
    overwrite: bool = False,
) -> Model:
    """With `overwrite`, the model takes over the table's memory."""
    target = Target.of(Loss[spec.loss.name], response.values, response.exposure)
    correct = spec.method != Method.PAPER
    return Model(
        shared.encode(), list(received.values()), target, correct, _rank, cancelled, overwrite
    )


def _rank(columns: Floats) -> Floats:
    return score_table(columns, [Ranks()] * columns.shape[1]).values / (GRID * RANK_SLOPE)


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
        fitted_rows=len(model.target),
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
    held_out = curve.predictions(penalty) if curve else None
    metric, error = cross_validated_error(model.target, held_out)
    values = on_response_scale(model.target.loss, model.predict(solution), response.exposure)
    return fit, wire.Predictions(
        ids=shared.ids,
        values=values.tolist(),
        responses=response.values.tolist(),
        metric=metric,
        error=error,
    )


def _warnings(
    solution: Solution, curve: Curve | None, received: Mapping[str, Received], spec: RunSpec
) -> list[str]:
    found = []
    if blurred := [name for name, each in received.items() if each.blur > _MOST_BLUR]:
        found.append(
            f"What {' and '.join(blurred)} sent is mostly noise, so this result is hardly adjusted "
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
