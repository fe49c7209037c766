"""A holder's side of `--method sums`: the numbers for whose products it asks.

A contributor sees their shape, their weights and how long they took to make. So the first two
follow from the schema and the parameters alone, and so do the steps of the work and the sizes of
its arrays. No cells make it fail: only the solve says if they cannot be fitted.
"""

import io
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pride_party.analysis.outcome import loss_of, unchecked_outcome
from pride_party.analysis.own_columns import OwnColumns
from pride_party.analysis.planned_columns import fitted_rows, planned_columns
from pride_party.analysis.selection import Selection, has_effect, planned_features, select
from pride_party.config import Dataset
from pride_party.data.table import Table
from pride_party.model.arrays import Floats, Mask
from pride_party.model.cox import PaddedCox
from pride_party.model.objective import Objective, ResponseType
from pride_party.model.outcome import Outcome
from pride_party.model.received import Received
from pride_party.privacy.calibration import noise_multiplier
from pride_party.privacy.sums import LARGEST
from pride_protocol.spec import RunSpec

Numbers = NDArray[np.int8]

MOST_WEIGHT = 4
_BIT, _RESIDUAL, _RESPONSE, _TERM, _TERM_BESIDE_EFFECT, _SKETCH = 3, 4, 2, 2, 1, 2
"""Weights. A sum's noise is their norm over its own. The adjustment of an effect rests on the sums
of that effect and of the residual, and the bit's centre both."""

_STEPS, _LONGEST_STEP, _RIDGE = 10, 2.0, 1e-3
"""The preliminary fit's number of steps, their limit in any linear predictor, and its penalty."""

_REACHES = (1.5, 2, 2.5, 3, 4, 6, 9, 14, 20, math.inf)
"""In standard deviations. Each column is clipped at one of them."""

_ERROR_OF_SUMS = 6
"""The error of a correlation, in units of s · (norm / weight) / (rows · a number's deviation)."""

_MODERATE_CORRELATION = 0.3


@dataclass(frozen=True, repr=False)
class Request:
    fitted: Mask
    """The bit w of each shared row."""
    numbers: Numbers
    weights: list[int]
    """The bit's, and then each column's."""
    fingerprints: dict[str, float]
    """By the name of each feature that is among the numbers. The empty name is the response."""
    fault: str = ""
    """The kind of error that left all bits and numbers at 0, if one did."""

    def to_bytes(self) -> bytes:
        """The form in which it is stored."""
        stream, marks = io.BytesIO(), self.fingerprints
        np.savez(
            stream,
            fitted=self.fitted,
            numbers=self.numbers,
            weights=self.weights,
            names=np.array([*marks], str),
            marks=np.array([*marks.values()]),
            fault=self.fault,
        )
        return stream.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Read what `to_bytes` gave."""
        stored = np.load(io.BytesIO(data))
        marks = dict(zip(stored["names"].tolist(), stored["marks"].tolist(), strict=True))
        weights, fault = stored["weights"].tolist(), str(stored.get("fault", ""))
        return cls(stored["fitted"], stored["numbers"], weights, marks, fault)

    def with_sketches(
        self, sketches: Iterable[tuple[NDArray[np.float32], float]]
    ) -> tuple[Numbers, list[int]]:
        """The numbers and weights for a contributor, given earlier ones' sketches and their σ."""
        extra = [
            _rounded(values / sketch_range(sigma)) * self.fitted[:, None]
            for values, sigma in sketches
        ]
        numbers = np.hstack([self.numbers, *extra])
        return numbers, self.weights + [_SKETCH] * (numbers.shape[1] - self.numbers.shape[1])


def seconds_for_request(rows: int, columns: int) -> float:
    """Well above what making a request of this shape takes on a slow machine."""
    return 0.1 + rows * columns * (1 + columns / 50) * 1e-6


def sketch_range(sigma: float) -> float:
    """The value of a sketch that becomes the largest number. Hardly any lie beyond it."""
    return 1.5 + 2.5 * sigma


def fingerprints_of(own: OwnColumns, outcome: Outcome) -> dict[str, float]:
    """A number for each feature and for the `outcome`, which any change of a cell would move."""
    probe = _probe(np.ones(len(own.values), bool))
    columns = zip([*own.names, ""], [*own.values.T, _as_one_column(outcome)], strict=True)
    return {name: _fingerprint(column, probe) for name, column in columns}


def make_request(
    shared: Table, exact: Mapping[str, Received], spec: RunSpec, party: str, dataset: Dataset
) -> Request:
    """The `party`'s terms, the `exact` sketches of public peers, its response and its residual.

    If memory runs out, a cell may have tipped it. So that gives a request of zeros, and no error.
    """
    terms, weights = _weighted_terms(shared, spec, party, dataset)
    weights += [_TERM] * sum(each.values.shape[1] for each in exact.values())
    is_survival = loss_of(spec).response_type is ResponseType.EVENT
    weights += [_RESIDUAL, _RESPONSE] + [_RESPONSE] * is_survival
    rows = len(shared)
    blank = Request(
        np.zeros(rows, bool), np.zeros((rows, len(weights)), np.int8), [_BIT, *weights], {}
    )
    try:
        return _filled(blank, shared, terms, exact, spec, party, dataset)
    except Exception as error:
        return replace(blank, fault=type(error).__name__)


@np.errstate(all="ignore")  # A warning in the log would depend on the cells.
def _filled(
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
    fingerprints = {"": _fingerprint(_as_one_column(outcome), probe)}

    table = np.empty((len(fitted), blank.numbers.shape[1] - 2 - is_survival), order="F")
    columns = iter(table.T)
    has_all_levels = spec.question.terms_of(party) is None and bool(fitted.all())
    for name, feature in planned_columns(shared, terms, fitted, has_all_levels):
        fingerprint = _fingerprint(feature, probe)
        fingerprints |= {name: fingerprint} if name else {}
        next(columns)[:] = _standardized(feature, fitted) * bool(name)
    for sketched in (column for each in exact.values() for column in each.values.T):
        next(columns)[:] = _standardized(sketched, fitted)  # A peer chose these, and their size.

    objective = (PaddedCox if is_survival else loss).of(_padded(outcome, ~fitted))
    outcomes = [_residual(table, objective, fitted), objective.y]
    if is_survival:  # The cumulative hazard at each row's time (White and Royston, 2009).
        outcomes.append(objective.evaluate(np.where(fitted, 0, -np.inf)).curvatures)

    multiplier = noise_multiplier(spec.epsilon or 1, spec.delta)
    noise = _ERROR_OF_SUMS * multiplier * math.hypot(*blank.weights)
    numbers = np.empty_like(blank.numbers)
    for place, column in enumerate([*table.T, *outcomes]):
        weight = blank.weights[1 + place]
        numbers[:, place] = _scaled(_standardized(column, fitted), fitted, noise / weight)
    response_varies = np.fmax.reduce(outcome.response) > np.fmin.reduce(outcome.response)
    can_be_fitted = response_varies | is_survival
    numbers *= can_be_fitted
    return Request(fitted & can_be_fitted, numbers, blank.weights, fingerprints)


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
        return terms, [_TERM] * sum(counts)
    heavy = max(_TERM, round(MOST_WEIGHT / wanted**0.25))
    return terms, [heavy] * wanted + [_TERM_BESIDE_EFFECT] * (sum(counts) - wanted)


def _probe(fitted: Mask) -> Floats:
    """A weight for each `fitted` row, by its place among those, and 0 for the others."""
    return np.asarray((2 + np.cos(np.cumsum(fitted) - 1)) * fitted)


def _as_one_column(outcome: Outcome) -> Floats:
    """The sum of the `outcome`'s columns, each times its own power of π so that none cancel."""
    columns = enumerate(outcome.columns.values())
    return np.asarray(sum(math.pi**power * column for power, column in columns))


def _padded(outcome: Outcome, rows: Mask) -> Outcome:
    """The `outcome`, in which these `rows` have finite values and leave before any event."""
    time, exposure = outcome.time, outcome.exposure
    return replace(
        outcome,
        response=np.where(rows, 0, outcome.response),
        time=None if time is None else np.where(rows, -1, time),
        exposure=None if exposure is None else np.where(rows, 1, exposure),
    )


def _fingerprint(column: Floats, probe: Floats) -> float:
    return float(probe @ np.arcsinh(np.nan_to_num(column, nan=math.e)))


def _residual(table: Floats, objective: Objective, fitted: Mask) -> Floats:
    """What a rough fit on the `table` leaves of the response in the `fitted` rows."""
    x, predictors = np.column_stack([fitted, table]), np.where(fitted, 0, -50.0)
    weights = np.zeros(x.shape[1])
    for _ in range(_STEPS):
        found = objective.evaluate(predictors)
        curvatures = np.nan_to_num(found.curvatures, posinf=0) * fitted
        ridge = np.diag(np.r_[1e-9, np.full(table.shape[1], _RIDGE)] * (curvatures.sum() + 1))
        gradient = (found.derivatives * fitted) @ x + ridge @ weights
        step = np.zeros(len(weights))
        with suppress(np.linalg.LinAlgError):
            step = np.nan_to_num(np.linalg.solve((x.T * curvatures) @ x + ridge, -gradient))
        change = x @ step
        longest = 0 if objective.is_least_squares else np.abs(change).max()
        size = _LONGEST_STEP / max(_LONGEST_STEP, longest)
        weights, predictors = weights + size * step, predictors + size * change
    return -objective.evaluate(predictors).derivatives


def _standardized(column: NDArray[np.floating], fitted: Mask) -> Floats:
    """With the mean 0 and the variance 1 in the `fitted` rows, and 0 in the others and in gaps."""
    known = fitted & np.isfinite(column)
    values = np.where(known, column, 0).astype(float)
    values /= np.abs(values).max() or 1
    values = (values - values.sum() / max(int(known.sum()), 1)) * known
    return np.asarray(values / (math.sqrt(values @ values / max(int(fitted.sum()), 1)) or 1))


def _scaled(column: Floats, fitted: Mask, noise: float) -> Numbers:
    """A standardized `column`, clipped where a wider range is not worth its `noise`."""
    count, least, most = max(int(fitted.sum()), 1), column.min(), column.max()

    def clipped(reach: float) -> Numbers:
        low, high = max(least, -reach), min(most, reach)
        return _rounded(((column - low) / ((high - low) or 1) * (2 - 1 / LARGEST) - 1) * fitted)

    def error(reach: float) -> float:
        values = clipped(reach) / LARGEST
        variance = max(values @ values / count - (values.sum() / count) ** 2, 1e-12)
        lost = 1 - (values @ column / count) ** 2 / variance
        return float(
            (noise / count) ** 2 / variance + (_MODERATE_CORRELATION * lost) ** 2 + lost / count
        )

    return clipped(min(_REACHES, key=error))


def _rounded(values: NDArray[np.floating]) -> Numbers:
    """From −1 to just under 1, in the steps of the holder's bits."""
    return np.asarray(np.clip(np.rint(values * LARGEST), -LARGEST, LARGEST - 1), np.int8)
