"""Cox's proportional hazards, with Efron's handling of tied times.

With r = w eᵘ for a row of weight w, let S be the sum of r over all who are at risk at a time with d
events, D its sum over those d, and m their mean weight. The loss is the negative log partial
likelihood,

    Σ over such times of [m Σ over l = 0 … d − 1 of log(S − (l/d) D)]  −  Σ over events of w u.

That is how R's package survival weighs ties (Therneau and Grambsch, 2000).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pride_party.model.arrays import Floats, sums_by
from pride_party.model.matrix import Matrix
from pride_party.model.objective import Evaluation, Objective, ResponseType
from pride_party.model.risk_sets import RiskSets
from pride_party.model.strata import stratum_groups

_LEAST_LOG_RISK = -300.0
"""Floor of a log relative risk, measured from the largest one, so that its square does not
underflow when a trial step overshoots."""


@dataclass(frozen=True, repr=False)
class Cox(Objective):
    """The negative log partial likelihood of Cox's model.

    The response is 1 for an event at the row's `time`, and 0 for censoring at that time.
    """

    time: Floats
    entry: Floats | None = field(default=None, kw_only=True)
    """The time after which each row is at risk."""
    strata: Floats | None = field(default=None, kw_only=True)
    """A number that is equal for rows with the same baseline hazard."""

    response_type = ResponseType.EVENT
    takes = ("time", "entry", "strata")
    metric = "c-index"
    why_never_intervals = None
    fits_expected_values = False
    _is_padded: ClassVar[bool] = False

    @property
    def stratum_count(self) -> int:
        return 1 if self.strata is None else len(np.unique(self.strata))

    def design_columns(self, own: Matrix) -> list[Floats]:
        columns = super().design_columns(own)
        if self.entry is not None:
            columns.append(self.entry)
        if self.strata is not None:
            groups = stratum_groups(self.strata, ~np.isnan(self.y))
            columns += [(groups == group) * 1.0 for group in range(1, groups.max() + 1)]
        return columns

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
        log_risks, risks, denominators = self._risks(predictors)
        expected = risks * sets.while_at_risk(self._tie_weights / denominators)
        observed = self.weights * self.y
        total = self._tie_weights @ np.log(denominators) - observed @ log_risks
        return Evaluation(float(total), expected - observed, expected)

    def best_intercept(self, predictors: Floats, start: float = 0.0) -> tuple[float, Floats]:
        """The intercept 0, since the baseline hazard takes its place, and the derivatives."""
        return 0.0, self.evaluate(predictors).derivatives

    def information(self, x: Matrix, predictors: Floats) -> Floats:
        """The sum, over the events, of the columns' covariance among those at risk."""
        means = self._means_at_risk(x.dense(), predictors) * np.sqrt(self._tie_weights)[:, None]
        return np.asarray(x.gram(self.evaluate(predictors).curvatures) - means.T @ means)

    def score_variance(self, x: Matrix, predictors: Floats) -> Floats:
        """The information matrix, so that standard errors are the usual model-based ones.

        With weights or clusters it is the robust variance of Lin and Wei (1989), as in R.
        """
        if self.row_weights is None and self.clusters is None:
            return self.information(x, predictors)
        scores = self.cluster_scores(x, predictors)
        return np.asarray(scores.T @ scores)

    def cluster_scores(self, x: Matrix, predictors: Floats) -> Floats:
        """The sums of each cluster's score residuals, with their sign reversed."""
        sets = self._risk_sets
        columns = x.dense()
        _, risks, denominators = self._risks(predictors)
        means = self._means_at_risk(columns, predictors)
        columns *= self.evaluate(predictors).derivatives[:, None]
        columns += self.weights[:, None] * sets.at_own_event(means)
        hazards = (self._tie_weights / denominators)[:, None]
        columns -= risks[:, None] * sets.while_at_risk(hazards * means)
        return sums_by(self.cluster_numbers, columns)

    def predict(self, predictors: Floats) -> Floats:
        """The hazard ratio against a person with every feature at its mean."""
        return np.asarray(np.exp(predictors))

    def held_out_error(self, predictors: Floats) -> float:
        """Harrell's C: how often, of two people, the one with the first event has the higher risk.

        A tie in risk counts half. Someone censored at the time of an event has outlived it. The
        pairs are taken without regard to weights, strata and entry times.
        """
        latest_first = np.lexsort((self.y, -self.time))
        ranks = np.unique(predictors, return_inverse=True)[1] + 1
        return _concordance(self.time[latest_first], self.y[latest_first], ranks[latest_first])

    @cached_property
    def _risk_sets(self) -> RiskSets:
        return RiskSets.of(self.y > 0, self.time, self.entry, self.strata, self._is_padded)

    @cached_property
    def _tie_weights(self) -> Floats:
        """For each event, the mean weight m of the events at its time."""
        return self._risk_sets.mean_of_ties(self.weights)

    def _risks(self, predictors: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's u less the largest, each row's r, and each event's S − (l/d) D."""
        sets = self._risk_sets
        log_risks = np.maximum(predictors - predictors.max(), _LEAST_LOG_RISK)
        risks = self.weights * np.exp(log_risks)
        # Taking off those who have yet to enter can leave less than the events' own risk.
        own = sets.mean_of_ties(risks)
        # A logarithm of 0 or 1 takes a different time to compute than others.
        return log_risks, risks, np.maximum(sets.over_risk_set(risks), own) + 2.0 * sets.is_padding

    def _means_at_risk(self, columns: Floats, predictors: Floats) -> Floats:
        """For each event, the mean of the `columns` among those at risk, weighted by their risk."""
        _, risks, denominators = self._risks(predictors)
        sums = [self._risk_sets.over_risk_set(risks * column) for column in columns.T]
        return np.asarray(np.column_stack(sums) / denominators[:, None])


class PaddedCox(Cox):
    """Cox's derivatives and curvatures by the same work for any events. Its total means nothing."""

    _is_padded = True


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
