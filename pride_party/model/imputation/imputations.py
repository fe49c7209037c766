"""One draw of one peer's columns."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pride_party.model.arrays import Floats, Mask, Rows
from pride_party.model.received import PeerColumn, PeerColumns

_EDGE_SHARE = 0.1
"""The share of a subgroup that may lie beyond a column's range, on top of that of all rows. The
sums show nothing of how those rows differ from each other."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Imputations(PeerColumns):
    """Standardized columns that were drawn to have a peer's noisy sums. A fit corrects nothing."""

    sums_errors: Floats
    """For each column, the standard error that the sums' noise gives a correlation with it."""
    has_ranges: bool
    """Whether the histogram of each numeric column showed through its noise."""
    means: Floats
    """Each feature's mean, on the scale on which a number's range runs from −1 to 1."""
    is_missing: Mask
    """For each row and each of the peer's `columns`, whether this draw has the peer lack it."""
    outside: NDArray[np.float16]
    """For each row and each of the `columns`, its probability of lying beyond the range, less the
    share of all shared rows that do."""

    def __getitem__(self, rows: Rows) -> Self:
        """The draw in a subgroup, whose sums have the same noise over fewer rows."""
        outside = self.outside[rows]
        if len(outside) == len(self.outside):
            return self
        return replace(
            self,
            values=self.values[rows],
            sums_errors=self.sums_errors * len(self.outside) / max(len(outside), 1),
            is_missing=self.is_missing[rows],
            outside=outside,
        ).in_subgroup()

    def in_subgroup(self) -> Self:
        """The draw with the columns named whose range clips far more of its rows than of all."""
        is_at_edge = self.outside.sum(axis=0, dtype=float) > _EDGE_SHARE * len(self.outside)
        return replace(self, at_edge=tuple(c.name for c in compress(self.columns, is_at_edge)))

    def observed(self, column: PeerColumn) -> Mask | None:
        if self.missing_shares is None:
            return None
        number = [each.places for each in self.columns].index(column.places)
        return np.asarray(~self.is_missing[:, number])

    def clipping_error(self, column: PeerColumn) -> Floats | float:
        """All that lies beyond the range: the noisy histogram may hide as much as it shows."""
        if column.levels:
            return 0.0
        place = column.places[0]
        scaled = self.values[:, place] * self.attenuation[place] + self.means[place]
        scale = 1 if self.scales is None else self.scales[place]
        return np.asarray(scale * np.maximum(np.abs(scaled) - 1, 0))

    @property
    def has_noise(self) -> bool:
        return True

    @property
    def is_rough(self) -> bool:
        return not self.has_ranges

    @property
    def correlation_errors(self) -> Floats:
        return self.sums_errors

    @property
    def has_long_tail(self) -> bool:
        return bool(self.long_tailed)
