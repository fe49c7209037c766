"""A holder's request for sums: its columns, rounded to a few bits, and the rows that it fits.

A contributor sees the columns' shape, their weights and how long they took to make. So the shape
and the weights follow from the schema and the parameters alone, and so do the steps of the work and
the sizes of its arrays. No cells make it fail: only the solve says if they cannot be fitted.
"""

import io
import math
from collections.abc import Iterable, Mapping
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
from pride_party.methods.sums.outcome_columns import outcome_column_count, outcome_columns
from pride_party.methods.sums.planned_columns import fitted_rows, planned_columns
from pride_party.methods.sums.rounding import (
    Excess,
    Rounded,
    rounded_columns,
    standardized,
    to_bits,
)
from pride_party.model.arrays import Floats, Mask
from pride_party.model.objective import ResponseType
from pride_party.model.outcome import Outcome
from pride_party.model.received import Received
from pride_party.privacy.calibration import noise_multiplier
from pride_protocol.spec import RunSpec

REQUEST_FILE = "request.npz"
"""The name under which a holder stores its request among the run's files."""

# A column's weight multiplies it in the transfer, so the noise in its sums is in proportion to the
# norm of all weights over its own. An effect's adjustment rests on the sums of that effect and of
# the residual, and the sums of the bit centre both.
_BIT_WEIGHT = 3
"""Weight in the transfer of the bit that marks a fitted row, whose sums centre all others."""

_RESIDUAL_WEIGHT = 4
"""Weight in the transfer of the residual, on whose sums an effect's adjustment rests."""

_FURTHER_WEIGHT = 1
"""Weight in the transfer of each column of the outcome after the residual."""

_TERM_WEIGHT = 2
"""Weight in the transfer of a public peer's column, and of each own feature if none is the effect.
It is also the least weight of an effect's feature."""

_WEIGHT_BESIDE_EFFECT = 1
"""Weight in the transfer of an own feature when another one is the effect."""

_SKETCH_WEIGHT = 2
"""Weight in the transfer of a column of an earlier contributor's sketch."""


@dataclass(frozen=True, repr=False)
class Request:
    """All that a holder puts into a transfer. A contributor learns only its shape and weights."""

    fitted: Mask
    """The bit w of each shared row, which says whether the holder fits that row."""
    rounded: Rounded
    """The holder's features, its residual, and the other columns of its outcome."""
    weights: list[int]
    """The weight of the bit, and then of each rounded column."""
    fingerprints: dict[str, float]
    """The fingerprint of each feature, by its name. The empty name stands for the outcome."""
    fault: str = ""
    """The type of the error that left all bits and columns at 0, if one did."""
    excess: Excess | None = None
    """What the `rounded` columns have lost. A request that an earlier version stored has none."""

    @property
    def further(self) -> int:
        """The number of columns after the residual, which are functions of those up to it."""
        return self.weights[::-1].index(_RESIDUAL_WEIGHT)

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
            excess=np.zeros(self.rounded.shape, np.float16) if self.excess is None else self.excess,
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
                stored.get("excess"),
            )

    def with_sketches(self, sketches: Iterable[tuple[NDArray[np.float32], float]]) -> Self:
        """The request with the columns of these `sketches` added. Each comes with its σ."""
        extra = [
            to_bits(values / sketch_range(sigma)) * self.fitted[:, None]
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
    weights += [_RESIDUAL_WEIGHT] + [_FURTHER_WEIGHT] * (outcome_column_count(loss_of(spec)) - 1)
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

    table = np.empty((len(fitted), blank.rounded.shape[1] - outcome_column_count(loss)), order="F")
    columns = iter(table.T)
    has_all_levels = spec.question.terms_of(party) is None and bool(fitted.all())
    for name, feature in planned_columns(shared, terms, fitted, has_all_levels):
        fingerprint = _column_fingerprint(feature, probe)
        fingerprints |= {name: fingerprint} if name else {}
        next(columns)[:] = standardized(feature, fitted) * bool(name)
    for sketched in (column for each in exact.values() for column in each.values.T):
        next(columns)[:] = standardized(sketched, fitted)  # A peer chose these, and their size.

    rounded, excess = rounded_columns(
        [*table.T, *outcome_columns(loss, outcome, table, fitted)],
        blank.weights[1:],
        fitted,
        noise_multiplier(spec.epsilon or 1, spec.delta) * math.hypot(*blank.weights),
    )
    response_varies = np.fmax.reduce(outcome.response) > np.fmin.reduce(outcome.response)
    can_be_fitted = response_varies | is_survival
    rounded *= can_be_fitted
    return Request(fitted & can_be_fitted, rounded, blank.weights, fingerprints, excess=excess)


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


def _column_fingerprint(column: Floats, probe: Floats) -> float:
    return float(probe @ np.arcsinh(np.nan_to_num(column, nan=math.e)))
