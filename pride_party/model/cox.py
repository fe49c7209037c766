"""Cox's proportional hazards, with Efron's handling of tied times.

With r = eᵘ, let S be the sum of r over all who are still at risk at a time with d events, and D its
sum over those d. The loss is the negative log partial likelihood,

    Σ over such times of [Σ over l = 0 … d − 1 of log(S − (l/d) D)]  −  Σ over events of u.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pride_party.model.arrays import Floats, Rows
from pride_party.model.matrix import Matrix
from pride_party.model.objective import Evaluation, Objective, ResponseType
from pride_party.model.outcome import Outcome

_LEAST_LOG_RISK = -300.0
"""Floor of a log relative risk, measured from the largest one, so that its square does not
underflow when a trial step overshoots."""


@dataclass(frozen=True, repr=False)
class _RiskSets:
    """Who is at risk at each event time. The distinct event times are numbered from 1, in order."""

    last: NDArray[np.intp]
    """For each row, the number of the last event time at which it is at risk, or 0."""
    count: int
    """How many time numbers there are, 0 included."""
    times: NDArray[np.intp]
    """For each event, its time's number, in ascending order."""
    fractions: Floats
    """For each event, Efron's fraction l/d: it is number l, from 0, of the d events at its time."""

    def per_time(self, of_events: Floats) -> Floats:
        """The sum at each time of a value for each event."""
        return np.asarray(np.bincount(self.times, of_events, self.count), float)


@dataclass(frozen=True, repr=False)
class Cox(Objective):
    """The negative log partial likelihood of Cox's model.

    The response is 1 for an event at the row's `time`, and 0 for censoring at that time.
    """

    time: Floats

    response_type = ResponseType.EVENT
    takes = ("time",)
    metric = "c-index"
    why_never_intervals = None
    fits_expected_values = False

    @classmethod
    def _from(cls, outcome: Outcome) -> Self:
        if outcome.time is None:
            raise ValueError("Cox regression needs each row's time.")
        events = np.where(outcome.is_known, outcome.response, np.nan)
        return cls(events, np.zeros(len(outcome)), outcome.time)

    def __getitem__(self, rows: Rows) -> Self:
        return replace(self, y=self.y[rows], offset=self.offset[rows], time=self.time[rows])

    @property
    def typical_curvature(self) -> float:
        return float(self.y.mean())

    @property
    def fold_groups(self) -> NDArray[np.intp]:
        return (self.y > 0).astype(np.intp)

    @property
    def events(self) -> float:
        return float(self.y.sum())

    def evaluate(self, predictors: Floats) -> Evaluation:
        """The loss and its derivatives at these linear `predictors`.

        The curvatures are the rows' expected numbers of events, which bound the second derivative.
        """
        sets = self._risk_sets
        log_risks, denominators = self._denominators(predictors)
        hazards = np.cumsum(sets.per_time(1 / denominators))[sets.last]
        hazards -= self.y * sets.per_time(sets.fractions / denominators)[sets.last]
        expected = np.exp(log_risks) * hazards
        total = np.log(denominators).sum() - self.y @ log_risks
        return Evaluation(total, expected - self.y, expected)

    def best_intercept(self, predictors: Floats, start: float = 0.0) -> tuple[float, Floats]:
        """The intercept 0, since the baseline hazard takes its place, and the derivatives."""
        return 0.0, self.evaluate(predictors).derivatives

    def information(self, x: Matrix, predictors: Floats) -> Floats:
        """The sum, over the events, of the columns' covariance among those at risk."""
        from scipy import sparse  # It takes memory, which other losses need not.

        sets = self._risk_sets
        log_risks, denominators = self._denominators(predictors)
        columns = x.dense()
        shape = (sets.count, len(self))
        leaving, tied = (
            np.asarray(
                sparse.csr_array((risks, (sets.last, np.arange(len(self)))), shape) @ columns
            )
            for risks in (np.exp(log_risks), np.exp(log_risks) * self.y)
        )
        at_risk = np.cumsum(leaving[::-1], axis=0)[::-1]
        means = at_risk[sets.times] - sets.fractions[:, None] * tied[sets.times]
        means /= denominators[:, None]
        return np.asarray(x.gram(self.evaluate(predictors).curvatures) - means.T @ means)

    def score_variance(self, x: Matrix, predictors: Floats) -> Floats:
        """The information matrix, so that standard errors are the usual model-based ones."""
        return self.information(x, predictors)

    def predict(self, predictors: Floats) -> Floats:
        """The hazard ratio against a person with every feature at its mean."""
        return np.asarray(np.exp(predictors))

    def held_out_error(self, predictors: Floats) -> float:
        """Harrell's C: how often, of two people, the one with the first event has the higher risk.

        A tie in risk counts half. Someone censored at the time of an event has outlived it.
        """
        latest_first = np.lexsort((self.y, -self.time))
        ranks = np.unique(predictors, return_inverse=True)[1] + 1
        return _concordance(self.time[latest_first], self.y[latest_first], ranks[latest_first])

    @cached_property
    def _risk_sets(self) -> _RiskSets:
        event_times, ties = np.unique(self.time[self.y > 0], return_counts=True)
        times = np.repeat(np.arange(1, len(event_times) + 1), ties)
        earlier = np.arange(len(times)) - np.searchsorted(times, times)
        last = np.searchsorted(event_times, self.time, "right")
        return _RiskSets(last, len(event_times) + 1, times, earlier / ties[times - 1])

    def _denominators(self, predictors: Floats) -> tuple[Floats, Floats]:
        """Each row's log r, with the largest at 0, and each event's S − (l/d) D."""
        sets = self._risk_sets
        log_risks = np.maximum(predictors - predictors.max(), _LEAST_LOG_RISK)
        risks = np.exp(log_risks)
        at_risk = np.cumsum(np.bincount(sets.last, risks, sets.count)[::-1])[::-1]
        tied = np.bincount(sets.last, risks * self.y, sets.count)
        return log_risks, at_risk[sets.times] - sets.fractions * tied[sets.times]


class PaddedCox(Cox):
    """Cox's derivatives and curvatures, by the same work for any events. Its total means nothing.

    Each row has a time number of its own, and a censored row stands as an event after all others.
    """

    @cached_property
    def _risk_sets(self) -> _RiskSets:
        last = np.searchsorted(np.sort(self.time), self.time, "right")
        beyond = len(self) + 1
        times = np.sort(np.where(self.y > 0, last, beyond))
        first, end = np.searchsorted(times, times), np.searchsorted(times, times, "right")
        return _RiskSets(last, beyond + 1, times, (np.arange(len(self)) - first) / (end - first))

    def _denominators(self, predictors: Floats) -> tuple[Floats, Floats]:
        """Cox's log risks and denominators, with the denominator 2 for each padding event.

        Nobody is at risk at the padding's time, and a logarithm of 0 or 1 takes a different time to
        compute than others.
        """
        log_risks, denominators = super()._denominators(predictors)
        return log_risks, denominators + 2.0 * (self._risk_sets.times > len(self))


@njit(cache=True, nogil=True)
def _concordance(times: Floats, events: Floats, ranks: NDArray[np.intp]) -> float:
    """Harrell's C of rows that are sorted latest first, given the `ranks` of their risks.

    A Fenwick tree counts, by rank, those who outlive an event.
    """
    tree = np.zeros(len(ranks) + 1)
    entered = 0
    concordant = pairs = 0.0
    for row in range(len(ranks)):
        if not events[row]:
            continue
        while times[entered] > times[row] or not events[entered]:
            place = ranks[entered]
            while place < len(tree):
                tree[place] += 1
                place += place & -place
            entered += 1
        for place in (ranks[row] - 1, ranks[row]):
            while place:
                concordant += tree[place] / 2
                place -= place & -place
        pairs += entered
    return concordant / pairs if pairs else 0.5
