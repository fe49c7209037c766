"""A holder's request for sums: its columns, rounded to a few bits, and the rows that it fits.

A contributor sees the columns' shape, their weights and how long they took to make. So the shape
and the weights follow from the schema and the parameters alone, and so do the steps of the work and
the sizes of its arrays. No cells make it fail: only the solve says if they cannot be fitted.
"""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from pride_party.analysis.outcome import loss_of
from pride_party.config import Dataset
from pride_party.data.alignment import Alignment
from pride_party.data.table import DataError, Table
from pride_party.methods.sums.analysis_cells import AnalysisCells
from pride_party.methods.sums.layout import BIT_WEIGHT, BITS_BY_WEIGHT, RESIDUAL_WEIGHT, Layout
from pride_party.methods.sums.planned_columns import planned_table
from pride_party.methods.sums.rounding import Excess, Rounded, rounded_columns, to_bits
from pride_party.model.arrays import Floats, Mask, Rows
from pride_party.model.received import Received
from pride_party.privacy.calibration import noise_multiplier
from pride_protocol.spec import RunSpec

_Cell = TypeVar("_Cell", bound=np.generic)

REQUEST_FILE = "request.npz"
"""The name under which a holder stores its request among the run's files."""

_SKETCH_WEIGHT = 2
"""Weight in the transfer of a column of an earlier contributor's sketch."""


@dataclass(frozen=True, repr=False)
class Request:
    """All that a holder puts into a transfer. A contributor learns only its shape and weights."""

    fitted: Mask
    """The bit w of each shared row, which says whether any analysis fits that row."""
    rounded: Rounded
    """The columns of the holder's `Layout`."""
    weights: list[int]
    """The weight of the bit, and then of each rounded column."""
    fingerprints: list[dict[str, float]]
    """For each analysis, its `Fingerprints` by name."""
    fault: str = ""
    """The type of the error that left all bits and columns at 0, if one did."""
    excess: Excess | None = None
    """What the `rounded` columns have lost. A request that an earlier version stored has none."""
    is_curved: Sequence[bool] = ()
    """Whether each rounded column is a function of earlier ones."""
    bits: Sequence[int] = ()
    """The bits to spend on each rounded column. An earlier version's request has none."""

    def to_bytes(self) -> bytes:
        """The request in the form in which it is stored."""
        stream = io.BytesIO()
        marks = [(n, *each) for n, some in enumerate(self.fingerprints) for each in some.items()]
        np.savez(
            stream,
            fitted=self.fitted,
            numbers=self.rounded,
            weights=self.weights,
            is_curved=self.is_curved,
            bits=np.array(self.bits, int),
            analyses=np.array([number for number, _, _ in marks], int),
            names=np.array([name for _, name, _ in marks], str),
            marks=np.array([mark for _, _, mark in marks]),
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
            weights = stored["weights"].tolist()
            # An earlier version has one analysis, in which all after the residual is curved.
            after_residual = np.arange(1, len(weights))[::-1] <= weights[::-1].index(
                RESIDUAL_WEIGHT
            )
            names = stored["names"].tolist()
            analyses = stored.get("analyses", np.zeros(len(names), int)).tolist()
            fingerprints: list[dict[str, float]] = [{} for _ in set(analyses)]
            for number, name, mark in zip(analyses, names, stored["marks"].tolist(), strict=True):
                fingerprints[number][name] = mark
            return cls(
                stored["fitted"],
                stored["numbers"],
                weights,
                fingerprints,
                str(stored.get("fault", "")),
                stored.get("excess"),
                stored.get("is_curved", after_residual).tolist(),
                stored.get("bits", np.array([])).tolist(),
            )

    def __getitem__(self, rows: Rows) -> Self:
        """The request in these `rows` alone."""
        excess = None if self.excess is None else self.excess[rows]
        return replace(self, fitted=self.fitted[rows], rounded=self.rounded[rows], excess=excess)

    def with_sketches(self, sketches: Iterable[tuple[NDArray[np.float32], float]]) -> Self:
        """The request with the columns of these `sketches` added. Each comes with its σ."""
        extra = [
            to_bits(values / sketch_range(sigma)) * self.fitted[:, None]
            for values, sigma in sketches
        ]
        count = sum(each.shape[1] for each in extra)
        return replace(
            self,
            rounded=np.hstack([self.rounded, *extra]),
            weights=self.weights + [_SKETCH_WEIGHT] * count,
            bits=self.bits and [*self.bits, *[BITS_BY_WEIGHT[_SKETCH_WEIGHT]] * count],
        )


def seconds_for_request(rows: int, columns: int, spec: RunSpec) -> float:
    """A time well above what making a request of this shape takes on a slow machine.

    About half of the work is the rough fits, which under least squares take a single step.
    """
    is_quick = all(loss_of(analysis).is_quadratic for analysis in spec.analyses)
    return 0.1 + rows * columns * (1 + columns / 50) * (5e-7 if is_quick else 1e-6)


def sketch_range(sigma: float) -> float:
    """The value of a sketch that maps to the top of a rounded column. Hardly any lie beyond it."""
    return 1.5 + 2.5 * sigma


def make_request(
    shared: Table, exact: Mapping[str, Received], spec: RunSpec, party: str, dataset: Dataset
) -> Request:
    """The request for all of the `spec`'s analyses, with the `exact` sketches of public peers.

    If memory runs out, a cell may have tipped it. So that gives a request of zeros, and no error.
    """
    layout = Layout(spec, shared.columns, party, dataset)
    sketched = [column for each in exact.values() for column in each.values.T]
    weights = layout.weights(len(sketched))
    is_curved = [column.is_curved for _, column in layout.further]
    blank = Request(
        np.zeros(len(shared), bool),
        np.zeros((len(shared), len(weights)), np.int8),
        [BIT_WEIGHT, *weights],
        fingerprints=[],
        is_curved=[False] * (len(weights) - len(is_curved)) + is_curved,
        bits=layout.bits(len(sketched)),
    )
    try:
        return _filled_request(blank, shared, layout, sketched, party, dataset)
    except Exception as error:
        return replace(blank, fault=type(error).__name__)


def make_hidden_request(
    shared: Table, rows: int, spec: RunSpec, party: str, dataset: Dataset
) -> Request:
    """The request of a hidden holder, which has at most so many of the `shared` table's `rows`.

    It is made on that many rows: the holder's own people, and then absent ones. All others are 0.
    """
    is_absent = np.zeros(len(shared), bool) if shared.is_absent is None else shared.is_absent
    chosen = np.argsort(is_absent, kind="stable")[:rows]
    made = make_request(
        replace(shared, ids=[]).aligned(Alignment.of(chosen)), {}, spec, party, dataset
    )

    def spread(values: NDArray[_Cell]) -> NDArray[_Cell]:
        whole = np.zeros((len(shared), *values.shape[1:]), values.dtype)
        whole[chosen] = values
        return whole

    excess = np.zeros(made.rounded.shape, np.float16) if made.excess is None else made.excess
    return replace(
        made, fitted=spread(made.fitted), rounded=spread(made.rounded), excess=spread(excess)
    )


@np.errstate(all="ignore")  # A warning in the log would depend on the cells.
def _filled_request(
    blank: Request,
    shared: Table,
    layout: Layout,
    sketched: Sequence[Floats],
    party: str,
    dataset: Dataset,
) -> Request:
    """A request with the shape and the weights of the `blank` one."""
    analyses = [
        AnalysisCells(shared, each.spec, each.terms, sketched, party, dataset)
        for each in layout.analyses
    ]
    main, *others = analyses
    fitted = np.any([analysis.fitted for analysis in analyses], axis=0)
    table = planned_table(shared, layout.terms, sketched, fitted) if others else main.table
    further = [
        np.where(analyses[number].fitted, column.make(analyses[number]), 0)
        for number, column in layout.further
    ]
    spec = layout.analyses[0].spec
    rounded, excess = rounded_columns(
        [*table.T, *further],
        blank.weights[1:],
        fitted,
        noise_multiplier(spec.epsilon or 1, spec.delta) * math.hypot(*blank.weights),
    )
    rounded *= main.can_be_fitted
    return replace(
        blank,
        fitted=fitted & main.can_be_fitted,
        rounded=rounded,
        fingerprints=[analysis.fingerprints.by_name for analysis in analyses],
        excess=excess,
    )
