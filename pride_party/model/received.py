"""What a party has from a peer, in the terms that its fit needs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Self, TypeGuard

import numpy as np
from numpy.typing import NDArray

from pride_party.model.arrays import Floats, Mask, Rows

UNKNOWN_FIDELITY = 0.9
"""The fidelity that is assumed for ranks, or for a sender that states none. It is about the
correlation of a skewed column with its ranks."""

_UNKNOWN_CORRELATION_ERROR = 0.5
"""Standard error of a correlation between two features that was not released, and is taken as 0."""

_SUBGROUP_CORRELATION_ERROR = 0.25
"""Standard error of a correlation in a small subgroup, if it is taken to be that of all rows."""

_LONGEST_TAIL = 5
"""How far a feature's tail may reach before it counts as long, in standard deviations."""

MOST_DESCRIBED_FEATURES = 200
"""The most features of one party that are described column by column, as in a baseline table."""


@dataclass(frozen=True, eq=False)
class PeerColumn:
    """What a holder knows of one of a peer's columns."""

    name: str
    places: range
    """Where its features are among that peer's."""
    levels: tuple[str, ...]
    """A category's levels, with the reference first. A number has none."""
    origins: Floats | None
    """Each feature's value where the column that stands for it is 0, if its units are known."""
    two_values: tuple[float, ...] = ()
    """The values of a number that seems to have just two, if the column does not show them."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PeerColumns(ABC):
    """The columns that stand for one peer's features in a fit, with a row for each person."""

    values: NDArray[np.float32]
    features: int
    """How many features the peer has."""
    attenuation: Floats
    """How much each column moves with one standard deviation of what it stands for."""
    names: tuple[str, ...] | None = None
    """The names of the peer's features, if it shares its schema."""
    scales: Floats | None = None
    """How far each named feature moves, in its own units, as its column moves by 1."""
    columns: tuple[PeerColumn, ...] = ()
    """The peer's columns, if the `values` have each feature without noise of its own."""
    missing_shares: tuple[tuple[str, float], ...] | None = None
    """Each of the peer's columns with its share of missing values, if the release shows those."""
    with_outliers: tuple[str, ...] = ()
    """The peer's columns that have values far beyond all that the release shows of them."""
    long_tailed: tuple[str, ...] = ()
    """The peer's columns with a long tail, as far as the release tells which they are."""
    too_narrow: tuple[str, ...] = ()
    """The columns of whose range a hidden cohort fills too little for the release to serve it."""
    at_edge: tuple[str, ...] = ()
    """The peer's columns whose range clips far more of the fitted rows than of all rows."""
    lacking_levels: tuple[str, ...] = ()
    """The peer's levels that are left out, as the fitted people seem not to have them."""
    empty_references: tuple[str, ...] = ()
    """The peer's reference levels that are kept, though the fitted people seem not to have them."""

    def __getitem__(self, rows: Rows) -> Self:
        return replace(self, values=self.values[rows])

    def cells_of(self, column: PeerColumn) -> Floats:
        """A number's values as a table of one column, or a category's indicator of each level."""
        places = list(column.places if column.levels else column.places[:1])
        units = self.attenuation[places] * (1 if self.scales is None else self.scales[places])
        origins = 0 if column.origins is None else column.origins[: len(places)]
        cells = np.asarray(self.values[:, places] * units + origins, float)
        return np.column_stack([1 - cells.sum(axis=1), cells]) if column.levels else cells

    def observed(self, column: PeerColumn) -> Mask | None:
        """The rows in which the peer has a value of the `column`, if the release shows that."""
        return None

    def clipping_error(self, column: PeerColumn) -> Floats | float:
        """How far clipping may have put each row's value of a `column` off, in its own units."""
        return 0.0

    @property
    def is_compressed(self) -> bool:
        """Whether there are fewer columns than the peer has features."""
        return bool(self.values.shape[1] < self.features)

    @property
    @abstractmethod
    def has_noise(self) -> bool:
        """Whether the release behind the columns had noise."""

    @property
    @abstractmethod
    def is_rough(self) -> bool:
        """Whether the noise hid ranges or correlations that a full adjustment needs."""

    @property
    @abstractmethod
    def correlation_errors(self) -> Floats:
        """For each column, the standard error that the noise gives a correlation with it."""

    @property
    @abstractmethod
    def has_long_tail(self) -> bool:
        """Whether, under a log link, a few rows with a clipped feature can outweigh all others."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Received(PeerColumns):
    """A peer's sketch."""

    sigma: float
    """The standard deviation of the noise in each value."""
    fidelities: Floats
    """The correlation of each column, before its noise, with the whole of what it stands for."""
    correlations: Floats | None = None
    """The correlation matrix of the sender's features, if it released one."""
    correlation_error: float = 0.0
    """The standard error that the noise gives each entry of `correlations`."""
    tail: float = 0.0
    """How many standard deviations the longest tail of a feature is seen to reach."""

    def __getitem__(self, rows: Rows) -> Self:
        """The sketch of a subgroup, whose correlations are less certain the smaller it is."""
        values = self.values[rows]
        if self.correlations is None or len(values) == len(self.values):
            return replace(self, values=values)
        share = len(values) / len(self.values)
        shift = (values.mean(axis=0, dtype=float) - self.values.mean(axis=0, dtype=float)) / (
            self.attenuation
        )
        between = share / (1 - share) * np.outer(shift, shift)
        error = float(np.hypot(self.correlation_error, (1 - share) * _SUBGROUP_CORRELATION_ERROR))
        return replace(
            self, values=values, correlations=self.correlations - between, correlation_error=error
        )

    def with_columns(self, kept: Sequence[PeerColumn]) -> Self:
        """This sketch, which has no noise, with only these of its `columns`."""
        places = [place for column in kept for place in column.places]
        return replace(
            self,
            values=self.values[:, places],
            features=len(places),
            attenuation=self.attenuation[places],
            fidelities=self.fidelities[places],
            names=self.names and tuple(self.names[place] for place in places),
            scales=None if self.scales is None else self.scales[places],
            columns=renumbered(kept),
        )

    def with_present_references(self, fitted: Mask) -> Self:
        """This sketch, in which each category's reference is a level that a `fitted` row has."""
        kept = []
        lacking = list[str]()
        for column in self.columns:
            count = 0
            if len(column.levels) > 2 and self.scales is not None:
                is_present = np.isclose(self.cells_of(column)[fitted], 1, atol=1e-3).any(axis=0)
                count = int(is_present.argmax()) if is_present.sum() > 1 else 0
            lacking += [f"{column.name}={level}" for level in column.levels[:count]]
            origins = None if column.origins is None else column.origins[count:]
            places, levels = column.places[count:], column.levels[count:]
            kept.append(replace(column, places=places, levels=levels, origins=origins))
        return replace(self.with_columns(kept), lacking_levels=(*lacking,)) if lacking else self

    def with_correlations(self) -> Self:
        """This sketch, with the correlations of independent features if it has none released.

        Such assumed correlations have a wide standard error.
        """
        if self.correlations is not None:
            return self
        return replace(
            self, correlations=np.eye(self.features), correlation_error=_UNKNOWN_CORRELATION_ERROR
        )

    @property
    def has_noise(self) -> bool:
        return self.sigma > 0

    @property
    def is_rough(self) -> bool:
        return self.has_noise and self.correlations is None

    @property
    def correlation_errors(self) -> Floats:
        """The `relative_noises`, without the gain from clipping to a narrow range.

        A range is narrow if it spans fewer than four standard deviations.
        """
        return self.relative_noises * np.maximum(self.attenuation, 1)

    @property
    def has_long_tail(self) -> bool:
        return self.tail > _LONGEST_TAIL

    @property
    def relative_noises(self) -> Floats:
        """For each column, how far the noise moves a correlation with one of the features."""
        rows, columns = self.values.shape
        return np.asarray(self.sigma / self.attenuation * np.sqrt(columns / self.features / rows))

    @property
    def relative_noise(self) -> float:
        """The median of the columns' `relative_noises`."""
        return float(np.median(self.relative_noises))


class ReceivedKernel(Received):
    """A peer's kernel. Its `values` are symmetric, and one `attenuation` serves all features."""

    def __getitem__(self, rows: Rows) -> Self:
        return replace(self, values=self.values[rows][:, rows])

    @property
    def is_compressed(self) -> bool:
        return True

    @property
    def relative_noises(self) -> Floats:
        return np.sqrt([self.sigma / (len(self.values) * self.features)])


def is_noisy_sketch(columns: PeerColumns) -> TypeGuard[Received]:
    """Whether each of the `columns`' values has noise of its own, which a fit can correct for."""
    return isinstance(columns, Received) and columns.has_noise


def renumbered(columns: Sequence[PeerColumn]) -> tuple[PeerColumn, ...]:
    """The `columns` with the places that their features have when no others are left."""
    ends = accumulate((len(column.places) for column in columns), initial=0)
    spans = zip(columns, pairwise(ends), strict=True)
    return tuple(replace(column, places=range(*span)) for column, span in spans)
