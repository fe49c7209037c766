"""Who is at risk at each event, with strata, delayed entry and Efron's handling of ties.

The times of events are numbered from 1, by stratum and then in order. A row is at risk at those of
its stratum that lie after its entry, up to and including its exit. Of d events at one time, each
counts at the l-th of them, from 0, with the share 1 − l/d.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pride_party.model.arrays import Floats, Mask, sums_by

Numbers = NDArray[np.intp]


@dataclass(frozen=True, repr=False)
class RiskSets:
    """The risk sets of all events. Values "for each event" are in the order of its `times`."""

    is_event: Mask
    before: Numbers
    """For each row, the number of its stratum's last time up to its entry, or 0."""
    last: Numbers
    """For each row, the number of its stratum's last time up to its exit, or 0."""
    strata: Numbers
    """For each number from 0 on, its stratum. That of 0 is no row's."""
    times: Numbers
    """For each event, its time's number, in ascending order."""
    ties: Numbers
    """For each event, how many there are at its time."""
    fractions: Floats
    """For each event, Efron's fraction l/d."""

    @classmethod
    def of(
        cls, is_event: Mask, time: Floats, entry: Floats | None, strata: Floats | None, pad: bool
    ) -> Self:
        """The risk sets of rows that leave at these times.

        With `pad`, every array has the same size for any cells. Each row's time then has a number,
        and each censored row stands as an event at one more time, at which nobody is at risk.
        """
        rows = len(time)
        in_order = np.sort(time)
        stratum = (
            np.zeros(rows, np.intp) if strata is None else np.sort(strata).searchsorted(strata)
        )

        def keys(moments: Floats) -> Numbers:
            return stratum * (rows + 1) + in_order.searchsorted(moments, "right")

        exits = keys(time)
        numbered = np.sort(exits) if pad else np.unique(exits[is_event])
        strata_of_numbers = np.r_[-1, numbered // (rows + 1), -2]

        def last_up_to(limits: Numbers) -> Numbers:
            numbers = numbered.searchsorted(limits, "right")
            return np.asarray(numbers * (strata_of_numbers[numbers] == stratum))

        last = last_up_to(exits)
        before = np.zeros(rows, np.intp) if entry is None else last_up_to(keys(entry))
        times = np.sort(np.where(is_event, last, len(numbered) + 1) if pad else last[is_event])
        first = times.searchsorted(times)
        ties = times.searchsorted(times, "right") - first
        fractions = (np.arange(len(times)) - first) / ties
        return cls(is_event, before, last, strata_of_numbers, times, ties, fractions)

    @property
    def is_padding(self) -> Mask:
        """Which events only stand for a censored row."""
        return np.asarray(self.times == len(self.strata) - 1)

    def over_risk_set(self, of_rows: Floats) -> Floats:
        """For each event, the sum of a value `of_rows` over those at risk."""
        count = len(self.strata)
        net = sums_by(self.last, of_rows, count) - sums_by(self.before, of_rows, count)
        at_risk = _running_sums(net[::-1].copy(), self.strata[::-1].copy())[::-1]
        return np.asarray(at_risk[self.times] - self.fractions * self._over_ties(of_rows))

    def mean_of_ties(self, of_rows: Floats) -> Floats:
        """For each event, the mean of a value `of_rows` over the events at its time."""
        return self._over_ties(of_rows) / self.ties

    def while_at_risk(self, of_events: Floats) -> Floats:
        """For each row, the sum of a column or table `of_events` over its time at risk."""
        if of_events.ndim == 2:
            return np.column_stack([*map(self.while_at_risk, of_events.T)])
        count = len(self.strata)
        so_far = _running_sums(sums_by(self.times, of_events, count), self.strata)
        tied = sums_by(self.times, self.fractions * of_events, count)
        return np.asarray(so_far[self.last] - so_far[self.before] - self.is_event * tied[self.last])

    def at_own_event(self, of_events: Floats) -> Floats:
        """For each row with an event, the mean of a table `of_events` at its time. Others get 0."""
        means = sums_by(self.times, of_events / self.ties[:, None], len(self.strata))
        return np.asarray(means[self.last] * self.is_event[:, None])

    def _over_ties(self, of_rows: Floats) -> Floats:
        return sums_by(self.last, of_rows * self.is_event, len(self.strata))[self.times]


@njit(cache=True, nogil=True)
def _running_sums(values: Floats, strata: Numbers) -> Floats:
    """Overwrite the `values` with their cumulative sums, which start anew in each stratum.

    A difference of sums over all strata would lose a stratum whose risks are far below the others'.
    """
    for place in range(1, len(values)):
        values[place] += values[place - 1] * (strata[place] == strata[place - 1])
    return values
