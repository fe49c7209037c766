"""A holder's request for sums: its columns, rounded to a few bits, and the rows that it fits.

A contributor sees the columns' shape, their weights and how long they took to make. So the shape
and the weights follow from the schema and the parameters alone, and so do the steps of the work and
the sizes of its arrays. No cells make it fail: only the solve says if they cannot be fitted.
"""

import io
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pride_party.analysis.outcome import loss_of, unchecked_outcome
from pride_party.analysis.own_columns import OwnColumns
from pride_party.analysis.selection import Selection, has_effect, planned_features, select
from pride_party.config import Dataset
from pride_party.data.table import DataError, Table
from pride_party.methods.sums.messages import MOST_WEIGHT
from pride_party.methods.sums.planned_columns import fitted_rows, planned_columns
from pride_party.model.arrays import Floats, Mask
from pride_party.model.cox import PaddedCox
from pride_party.model.objective import Objective, ResponseType
from pride_party.model.outcome import Outcome
from pride_party.model.received import Received
from pride_party.privacy.calibration import noise_multiplier
from pride_party.privacy.sums import ROUNDED_LIMIT
from pride_protocol.forecast import MODERATE_CORRELATION
from pride_protocol.spec import RunSpec

Rounded = NDArray[np.int8]
"""Columns of integers from −32 to 31, which stand for values from −1 to just under 1."""

REQUEST_FILE = "request.npz"
"""The name under which a holder stores its request among the run's files."""

# A column's weight multiplies it in the transfer, so the noise in its sums is in proportion to the
# norm of all weights over its own. An effect's adjustment rests on the sums of that effect and of
# the residual, and the sums of the bit centre both.
_BIT_WEIGHT = 3
"""Weight in the transfer of the bit that marks a fitted row, whose sums centre all others."""

_RESIDUAL_WEIGHT = 4
"""Weight in the transfer of the residual, on whose sums an effect's adjustment rests."""

_RESPONSE_WEIGHT = 2
"""Weight in the transfer of the response, and under Cox loss of the cumulative hazard."""

_TERM_WEIGHT = 2
"""Weight in the transfer of a public peer's column, and of each own feature if none is the effect.
It is also the least weight of an effect's feature."""

_WEIGHT_BESIDE_EFFECT = 1
"""Weight in the transfer of an own feature when another one is the effect."""

_SKETCH_WEIGHT = 2
"""Weight in the transfer of a column of an earlier contributor's sketch."""

_ROUGH_FIT_STEPS = 10
"""The number of Newton's steps in the fit that gives the residual. It is the same for any cells."""

_ROUGH_FIT_LONGEST_STEP = 2.0
"""The most that one step of the residual's rough fit may move any row's linear predictor."""

_ROUGH_FIT_PENALTY = 1e-3
"""The ridge penalty of the residual's rough fit, as a share of the loss's total curvature."""

_CLIPPING_LIMITS = (1.5, 2, 2.5, 3, 4, 6, 9, 14, 20, math.inf)
"""The distances from the mean, in standard deviations, at one of which each column is clipped."""

_COLUMN_NOISE_FACTOR = 6
"""The error that noise gives a correlation with a rounded column is about this factor times
s · (norm of the weights / the column's weight) / (rows · the column's standard deviation), where s
is the noise multiplier."""


@dataclass(frozen=True, repr=False)
class Request:
    """All that a holder puts into a transfer. A contributor learns only its shape and weights."""

    fitted: Mask
    """The bit w of each shared row, which says whether the holder fits that row."""
    rounded: Rounded
    """The holder's features, its residual, its response and, under Cox loss, its hazard."""
    weights: list[int]
    """The weight of the bit, and then of each rounded column."""
    fingerprints: dict[str, float]
    """The fingerprint of each feature, by its name. The empty name stands for the outcome."""
    fault: str = ""
    """The type of the error that left all bits and columns at 0, if one did."""

    def to_bytes(self) -> bytes:
        """The request in the form in which it is stored."""
        stream = io.BytesIO()
        np.savez(
            stream,
            fitted=self.fitted,
            numbers=self.rounded,
            weights=self.weights,
            names=np.array([*self.fingerprints], str),
            marks=np.array([*self.fingerprints.values()]),
            fault=self.fault,
        )
        return stream.getvalue()

    @classmethod
    def load(cls, folder: Path) -> Self:
        """The request that is stored in a run's `folder`."""
        path = folder / REQUEST_FILE
        if not path.exists():
            raise DataError(f"The files of run {folder.name} were pruned. Start a new run.")
        with np.load(path) as stored:
            return cls(
                stored["fitted"],
                stored["numbers"],
                stored["weights"].tolist(),
                dict(zip(stored["names"].tolist(), stored["marks"].tolist(), strict=True)),
                str(stored.get("fault", "")),
            )

    def with_sketches(self, sketches: Iterable[tuple[NDArray[np.float32], float]]) -> Self:
        """The request with the columns of these `sketches` added. Each comes with its σ."""
        extra = [
            _round(values / sketch_range(sigma)) * self.fitted[:, None]
            for values, sigma in sketches
        ]
        weights = self.weights + [_SKETCH_WEIGHT] * sum(each.shape[1] for each in extra)
        return replace(self, rounded=np.hstack([self.rounded, *extra]), weights=weights)


def seconds_for_request(rows: int, columns: int) -> float:
    """A time well above what making a request of this shape takes on a slow machine."""
    return 0.1 + rows * columns * (1 + columns / 50) * 1e-6


def sketch_range(sigma: float) -> float:
    """The value of a sketch that maps to the top of a rounded column. Hardly any lie beyond it."""
    return 1.5 + 2.5 * sigma


def fingerprints_of(own: OwnColumns, outcome: Outcome) -> dict[str, float]:
    """A checksum of each feature and of the `outcome`, which any change of a cell would move."""
    probe = _probe(np.ones(len(own.values), bool))
    columns = zip([*own.names, ""], [*own.values.T, _as_one_column(outcome)], strict=True)
    return {name: _column_fingerprint(column, probe) for name, column in columns}


def make_request(
    shared: Table, exact: Mapping[str, Received], spec: RunSpec, party: str, dataset: Dataset
) -> Request:
    """The request of the `party`'s terms, public peers' `exact` sketches, response and residual.

    If memory runs out, a cell may have tipped it. So that gives a request of zeros, and no error.
    """
    terms, weights = _weighted_terms(shared, spec, party, dataset)
    weights += [_TERM_WEIGHT] * sum(each.values.shape[1] for each in exact.values())
    is_survival = loss_of(spec).response_type is ResponseType.EVENT
    weights += [_RESIDUAL_WEIGHT, _RESPONSE_WEIGHT] + [_RESPONSE_WEIGHT] * is_survival
    rows = len(shared)
    blank = Request(
        np.zeros(rows, bool), np.zeros((rows, len(weights)), np.int8), [_BIT_WEIGHT, *weights], {}
    )
    try:
        return _filled_request(blank, shared, terms, exact, spec, party, dataset)
    except Exception as error:
        return replace(blank, fault=type(error).__name__)


@np.errstate(all="ignore")  # A warning in the log would depend on the cells.
def _filled_request(
    blank: Request,
    shared: Table,
    terms: Selection,
    exact: Mapping[str, Received],
    spec: RunSpec,
    party: str,
    dataset: Dataset,
) -> Request:
    """A request with the shape and the weights of the `blank` one."""
    outcome = unchecked_outcome(shared, spec, dataset)
    loss = loss_of(spec)
    is_survival = loss.response_type is ResponseType.EVENT
    fitted = outcome.is_known & fitted_rows(shared, terms, spec.question, party, dataset)
    probe = _probe(fitted)
    fingerprints = {"": _column_fingerprint(_as_one_column(outcome), probe)}

    table = np.empty((len(fitted), blank.rounded.shape[1] - 2 - is_survival), order="F")
    columns = iter(table.T)
    has_all_levels = spec.question.terms_of(party) is None and bool(fitted.all())
    for name, feature in planned_columns(shared, terms, fitted, has_all_levels):
        fingerprint = _column_fingerprint(feature, probe)
        fingerprints |= {name: fingerprint} if name else {}
        next(columns)[:] = _standardized(feature, fitted) * bool(name)
    for sketched in (column for each in exact.values() for column in each.values.T):
        next(columns)[:] = _standardized(sketched, fitted)  # A peer chose these, and their size.

    objective = (PaddedCox if is_survival else loss).of(_padded_outcome(outcome, ~fitted))
    outcomes = [_residual(table, objective, fitted), objective.y]
    if is_survival:  # The cumulative hazard at each row's time (White and Royston, 2009).
        outcomes.append(objective.evaluate(np.where(fitted, 0, -np.inf)).curvatures)

    multiplier = noise_multiplier(spec.epsilon or 1, spec.delta)
    noise = _COLUMN_NOISE_FACTOR * multiplier * math.hypot(*blank.weights)
    rounded = np.empty_like(blank.rounded)
    for place, column in enumerate([*table.T, *outcomes]):
        weight = blank.weights[1 + place]
        rounded[:, place] = _clipped_and_rounded(
            _standardized(column, fitted), fitted, noise / weight
        )
    response_varies = np.fmax.reduce(outcome.response) > np.fmin.reduce(outcome.response)
    can_be_fitted = response_varies | is_survival
    rounded *= can_be_fitted
    return Request(fitted & can_be_fitted, rounded, blank.weights, fingerprints)


def _weighted_terms(
    shared: Table, spec: RunSpec, party: str, dataset: Dataset
) -> tuple[Selection, list[int]]:
    """The `party`'s terms, the effect's first, and a weight for each of their planned features."""
    effect = spec.question.effect_among([party])[1]
    terms = select(shared.columns, spec.question.terms_of(party), dataset)
    is_wanted = {term: bool(effect) and has_effect(effect, [term]) for term in terms}
    terms.sort(key=is_wanted.__getitem__, reverse=True)
    counts = planned_features(terms)
    wanted = sum(count for term, count in zip(terms, counts, strict=True) if is_wanted[term])
    if not wanted:
        return terms, [_TERM_WEIGHT] * sum(counts)
    heavy = max(_TERM_WEIGHT, round(MOST_WEIGHT / wanted**0.25))
    return terms, [heavy] * wanted + [_WEIGHT_BESIDE_EFFECT] * (sum(counts) - wanted)


def _probe(fitted: Mask) -> Floats:
    """Each row's weight in a fingerprint: by its place among the `fitted` rows, or else 0."""
    return np.asarray((2 + np.cos(np.cumsum(fitted) - 1)) * fitted)


def _as_one_column(outcome: Outcome) -> Floats:
    """The sum of the `outcome`'s columns, each times its own power of π so that none cancel."""
    columns = enumerate(outcome.columns.values())
    return np.asarray(sum(math.pi**power * column for power, column in columns))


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


def _column_fingerprint(column: Floats, probe: Floats) -> float:
    return float(probe @ np.arcsinh(np.nan_to_num(column, nan=math.e)))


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


def _standardized(column: NDArray[np.floating], fitted: Mask) -> Floats:
    """The `column` with mean 0 and variance 1 in the `fitted` rows.

    Other rows and missing values are 0.
    """
    known = fitted & np.isfinite(column)
    values = np.where(known, column, 0).astype(float)
    values /= np.abs(values).max() or 1
    values = (values - values.sum() / max(int(known.sum()), 1)) * known
    return np.asarray(values / (math.sqrt(values @ values / max(int(fitted.sum()), 1)) or 1))


def _clipped_and_rounded(column: Floats, fitted: Mask, noise: float) -> Rounded:
    """Round a standardized `column`, clipped where a wider range is not worth its `noise`."""
    count = max(int(fitted.sum()), 1)
    lowest = column.min()
    highest = column.max()

    def clipped(reach: float) -> Rounded:
        low, high = max(lowest, -reach), min(highest, reach)
        return _round(((column - low) / ((high - low) or 1) * (2 - 1 / ROUNDED_LIMIT) - 1) * fitted)

    def squared_error(reach: float) -> float:
        values = clipped(reach) / ROUNDED_LIMIT
        variance = max(values @ values / count - (values.sum() / count) ** 2, 1e-12)
        lost = 1 - (values @ column / count) ** 2 / variance
        return float(
            (noise / count) ** 2 / variance + (MODERATE_CORRELATION * lost) ** 2 + lost / count
        )

    return clipped(min(_CLIPPING_LIMITS, key=squared_error))


def _round(values: NDArray[np.floating]) -> Rounded:
    """Round `values` from −1 to just under 1 to the integers that the holder's bits can hold."""
    return np.asarray(
        np.clip(np.rint(values * ROUNDED_LIMIT), -ROUNDED_LIMIT, ROUNDED_LIMIT - 1), np.int8
    )
