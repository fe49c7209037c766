"""Histograms of the rows that a hidden holder fits: their bins, and how far a neighbour moves them.

A cohort often lies at one end of the contributor's people, so their histograms say little of it.
The holder therefore also gets Σ w e, where w is its bit and e marks one bin for each numeric
column. The bins are those of a histogram that has been released, so a row's e depends on that row
alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pride_party.privacy import release
from pride_party.privacy.charge import COUNTS_PART, HolderAllowance
from pride_party.privacy.release import Unit, ceil_sqrt
from pride_party.privacy.scores import Columns, Integers
from pride_party.privacy.sums import NumericScoring, RowScoring

COUNT_STEPS = 256
"""Integer steps in a count of 1, so that rounding Δ and σ up costs next to nothing."""


@dataclass(frozen=True)
class CohortBins:
    """For each of a contributor's columns, the points whose nearest rows are counted."""

    points: Sequence[Sequence[float]] = ()
    """Ascending values of the unclipped score z. A column without a histogram has none."""

    @property
    def length(self) -> int:
        """The number of bins of all columns together."""
        return sum(map(len, self.points))

    def of(self, cells: Columns, scorings: Sequence[RowScoring]) -> NDArray[np.int16]:
        """The number of each cell's bin among all bins, for each column that has some.

        A missing value with a score of its own is in no bin, and gets the number after the last.
        """
        found = []
        start = 0
        for place, (points, scoring) in enumerate(zip(self.points, scorings, strict=False)):
            if points and isinstance(scoring, NumericScoring):
                column = cells[:, place : place + 1][:, 0]
                edges = np.add(points[1:], points[:-1]) / 2
                bins = start + edges.searchsorted(scoring.position(column))
                bins[np.isnan(column) & scoring.scores_missing] = self.length
                found.append(bins.astype(np.int16))
                start += len(points)
        return np.array(found, np.int16).reshape(len(found), len(cells)).T

    def for_bit(self, bins: NDArray[np.int16]) -> Integers:
        """The vectors that the bit w multiplies, in `COUNT_STEPS`, for rows in these `bins`."""
        vectors = np.zeros((len(bins), self.length + 1), np.int64)
        np.put_along_axis(vectors, bins.astype(np.intp), 1, axis=1)
        return vectors[:, :-1]

    def sensitivity(self, unit: Unit) -> int:
        """The most that a neighbour moves the counts: a cell leaves one bin and enters another."""
        changed = sum(map(bool, self.points)) if unit is Unit.RECORD else 1
        return ceil_sqrt(2 * changed * COUNT_STEPS**2)

    def sigma(self, unit: Unit, allowance: HolderAllowance) -> int:
        """The σ that `add_noise` would give the counts, if there are any."""
        return self.length and release.sigma_for(
            self.sensitivity(unit), allowance.price(COUNTS_PART)
        )

    def add_noise(
        self, counts: Integers, unit: Unit, allowance: HolderAllowance
    ) -> tuple[Integers, int]:
        """The `counts`, or their negated masks, plus noise modulo 2⁶⁴. Give that noise's σ too."""
        if not self.length:
            return counts, 0
        return release.add_noise_to_integers(counts, self.sensitivity(unit), allowance, COUNTS_PART)
