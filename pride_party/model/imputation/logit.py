"""Imputations of one of a peer's columns, drawn so that they have the sums that it released.

A column takes one of a few values g, each with scores t(g). Given a row's covariates u, the
probabilities of maximum entropy that match its histogram's counts c and its sums T are those of a
multinomial logit:

    P(g | u) ∝ c(g) exp(α(g) + uᵀΘ t(g)),

where α and Θ minimize Σ log Σ c exp(α + uᵀΘt) − ⟨α, c⟩ − ⟨Θ, T⟩, plus a ridge. A sum's ridge is
its noise's variance over n v, which shrinks a correlation as a prior with the variance v would.

A draw can also shift the sums by new noise, and the prior's centre by a draw from that prior. The
weights then move as they would between draws from the posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pride_party.model.arrays import Floats
from pride_party.model.gap import Cancelled
from pride_party.model.imputation.column_sums import ColumnSums, Covariates
from pride_party.model.imputation.odds import Odds
from pride_party.model.reconstruct import map_spectrum

COUNT_PRIOR_VARIANCE = 0.2
"""Prior variance of the logarithm of the factor by which a value's count is off."""

_PRIOR_LOG_ODDS = 1.0
"""The most that a draw from the prior moves the log odds in any one direction of the weights, as a
root mean square over the rows and the values."""

_FIT_RIDGE = 1e-4
"""A ridge, as a share of the information that all rows would have with equally likely values. It
keeps the weights finite where no probabilities of a few values have the sums."""

_DAMPING_ROWS = 3
"""The information, in rows, that damps a draw's corrections. A rare value moves by whole rows, and
an undamped correction would overshoot."""

_MOST_TRIES = 8
"""Most tries at one draw, each corrected for what the best so far has missed."""

_CLOSE_MISS = 2
"""The squared miss at which the tries end, as a multiple of that of an uncorrected draw. A linear
calibration makes up for the rest."""

_CLOSE_MISS_PER_ROW = 0.002
"""A squared miss for each row that also ends the tries. The calibration then shifts the column by
under 5% of its standard deviation."""

_UNCALIBRATED_MISS = 0.3
"""The squared miss at which the tries end without a calibration, as a share of that of an
uncorrected draw."""

_FAILED_MISS = 10
"""The multiple of a close miss beyond which the tries have failed, and the logit is fitted anew."""

_SLOW_PROGRESS = 0.5
"""The share of its squared miss that a try may leave. If it leaves more, the Hessian is renewed."""

_ROUNDING_PER_ROW = 1e-6
"""A ridge for each row, which lies above the rounding of a Hessian that is summed in float32."""

_MOST_LOGIT_STEPS = 50
"""Most Newton steps in the fit of one column's logit."""

_MOST_LOGIT_HALVINGS = 20
"""Most halvings of a step in the line search, which leave about 10⁻⁶ of it."""

_SAMPLE_FACTOR = 500
"""The c in the √(c · rows) rows whose Hessian guides a fit at first. Only speed rests on it."""

_LOGIT_TOLERANCE = 0.5
"""Squared Newton decrement below which a logit's fit ends. Its sums are then missed by under
one sampling error, which each draw corrects."""


@dataclass(frozen=True, repr=False)
class _Try:
    """The `values` that some `weights` have drawn, and what they have `missed` of their sums."""

    values: NDArray[np.intp]
    weights: Floats
    missed: Floats


@dataclass(frozen=True, repr=False)
class _Curvature:
    """The inverse of the objective's second derivative: `exact`, and `damped` for corrections."""

    exact: Floats
    damped: Floats

    def distance(self, tried: _Try) -> float:
        """The squared size of what a try has missed, in sampling errors."""
        return float(tried.missed @ self.damped @ tried.missed)


class Logit:
    """The fitted multinomial logit of one column. Its weights are α, and then Θ row after row."""

    def __init__(
        self,
        column: ColumnSums,
        covariates: Covariates,
        prior_shares: Floats,
        cancelled: Cancelled,
    ) -> None:
        """Fit the logit. `prior_shares` scales the prior variance of each covariate's weights."""
        self._column = column
        self._cancelled = cancelled
        variances = np.r_[column.count_variances, column.variances.ravel()]
        self._known = known = np.isfinite(variances)
        """Which counts and sums were released. The weights of the others stay 0."""
        self._noise_sds = np.sqrt(variances[known])
        self._released = np.r_[column.counts, column.sums.ravel()][known]
        # The prior gives each count or sum this multiple of the variance that sampling gives it.
        of_sums = len(covariates) * np.outer(prior_shares, column.prior_variances).ravel()
        spreads = np.r_[COUNT_PRIOR_VARIANCE * column.counts, of_sums][known]
        self._shrinkage = variances[known] / spreads
        one_row = _information_of_one_row(column.scores, covariates)[np.ix_(known, known)]
        rounding = _ROUNDING_PER_ROW * len(covariates) * np.eye(len(one_row))
        self._ridge = np.diag(self._shrinkage) + _FIT_RIDGE * len(covariates) * one_row + rounding
        self._damping = _DAMPING_ROWS * one_row
        self._weights, hessian = self._fit(covariates, self._released)
        self._curvature = self._inverted(hessian)
        uncorrected = float(np.sum(self._curvature.damped * hessian))
        self._close = max(_CLOSE_MISS * uncorrected, _CLOSE_MISS_PER_ROW * len(covariates))
        self._close_uncalibrated = _UNCALIBRATED_MISS * uncorrected
        self.is_calibrated = True
        """Whether each draw is calibrated afterwards, so that it need not come as close."""
        precision = hessian / np.sqrt(np.outer(spreads, spreads))
        precision += one_row / _PRIOR_LOG_ODDS**2
        self._prior_root = map_spectrum(precision, lambda values: (values + 1e-4) ** -0.5)

    def draw(
        self,
        covariates: Covariates,
        extended: Covariates,
        extension: float,
        noise: float,
        random: np.random.Generator,
    ) -> tuple[NDArray[np.intp], Floats]:
        """Draw the index of each row's value, and give what its sums still lack.

        The sums are those with the `covariates`. The probabilities follow the `extended` ones, and
        scores that go on by the share `extension` of their excess. The sums and the prior's centre
        are shifted by `noise` times a draw of their errors.
        """
        column = self._column
        size = len(self._released)
        centre = self._prior_root @ random.normal(size=size)
        shift = noise * (self._noise_sds * random.normal(size=size) + self._shrinkage * centre)
        # Only noise is a reason to miss the sums. So the rest of the ridge pulls towards the fit.
        steadying = self._ridge - np.diag(self._shrinkage)
        aim = self._released + shift + steadying @ self._weights
        uniforms = random.random(len(covariates) + len(column.counts), np.float32)

        def attempt(odds_of: Callable[[Floats], Odds], weights: Floats) -> _Try:
            values, totals = odds_of(weights).draw(uniforms, column, covariates)
            return _Try(values, weights, aim - totals[self._known] - self._ridge @ weights)

        def curvature_at(weights: Floats) -> _Curvature:
            hessian = extended_odds(weights).covariance(covariates, column)
            return self._inverted(self._known_part(hessian))

        extended_odds = partial(self._odds, extended, column.scores + extension * column.excess)
        start = self._weights + self._curvature.damped @ shift
        best, curvature = self._corrected(start, partial(attempt, extended_odds), curvature_at)
        if curvature.distance(best) > _FAILED_MISS * self._close:
            weights, hessian = self._fit(covariates, aim)
            best = attempt(partial(self._odds, covariates, column.scores), weights)
            curvature = self._inverted(hessian)
        missed = best.missed + steadying @ (best.weights - self._weights)
        lacking = missed - self._shrinkage * (curvature.exact @ missed)
        # A calibration is linear, so it must not make up for a large miss.
        lacking /= max(curvature.distance(best) / (_FAILED_MISS * self._close), 1)
        return best.values, self._all(lacking)[len(column.counts) :].reshape(column.sums.shape)

    def _corrected(
        self,
        weights: Floats,
        attempt: Callable[[Floats], _Try],
        curvature_at: Callable[[Floats], _Curvature],
    ) -> tuple[_Try, _Curvature]:
        """The best of a few tries from these `weights` on, by Newton's steps for what each missed.

        The curvature is that of the fit, until the steps make slow progress with it.
        """
        best = attempt(weights)
        curvature = self._curvature
        step_size = 1.0
        is_fresh = False
        enough = self._close if self.is_calibrated else self._close_uncalibrated
        for _ in range(_MOST_TRIES - 1):
            if (distance := curvature.distance(best)) < enough:
                break
            tried = attempt(best.weights + step_size * (curvature.damped @ best.missed))
            left = curvature.distance(tried) / distance
            if left < 1:
                best = tried
                is_fresh = False
                step_size = min(2 * step_size, 1)
            if left > _SLOW_PROGRESS and distance > self._close and not is_fresh:
                curvature = curvature_at(best.weights)
                is_fresh = True
            elif left >= 1:
                step_size /= 3
        return best, curvature

    def _fit(self, covariates: Covariates, released: Floats) -> tuple[Floats, Floats]:
        """The weights for these `released` counts and sums, and the Hessian there.

        The Hessian of a sample of the rows guides the steps, for as long as they go well with it.
        """
        column = self._column

        def objective(weights: Floats) -> tuple[float, Floats]:
            """Its value, and what the means miss of the counts and sums."""
            value, means = self._odds(covariates, column.scores, weights).log_partition(column)
            pull = self._ridge @ weights
            return value - weights @ (released - pull / 2), released - means[self._known] - pull

        def hessian_of(rows: Covariates, weights: Floats) -> Floats:
            found = self._odds(rows, column.scores, weights).covariance(rows, column)
            return self._known_part(found * (len(covariates) / len(rows)))

        rows = covariates
        if (count := int(np.sqrt(_SAMPLE_FACTOR * len(rows)))) < len(rows) / 3:
            rows = rows[np.sort(np.random.default_rng(0).choice(len(rows), count, replace=False))]
            rows = np.asfortranarray(rows)
        weights = np.zeros(len(self._released))
        value, missed = objective(weights)
        decrement = np.inf
        for _ in range(_MOST_LOGIT_STEPS):
            step = np.linalg.solve((hessian := hessian_of(rows, weights)) + self._ridge, missed)
            is_slow = step @ missed > max(_SLOW_PROGRESS * decrement, _LOGIT_TOLERANCE)
            if rows is not covariates and (is_slow or step @ missed < _LOGIT_TOLERANCE):
                rows = covariates
                continue
            if (decrement := float(step @ missed)) < _LOGIT_TOLERANCE or self._cancelled():
                break
            before = value
            for size in 0.5 ** np.arange(_MOST_LOGIT_HALVINGS):
                value, missed = objective(weights + size * step)
                if value <= before:
                    break
                rows = covariates
            weights = weights + size * step
        return weights, hessian

    def _known_part(self, hessian: Floats) -> Floats:
        """The `hessian` of the known counts and sums, without the negative curvature of rounding.

        For a rare value, it is the small difference of two large sums in float32.
        """
        return map_spectrum(hessian[np.ix_(self._known, self._known)], lambda values: values)

    def _inverted(self, hessian: Floats) -> _Curvature:
        curvature = hessian + self._ridge
        return _Curvature(np.linalg.inv(curvature), np.linalg.inv(curvature + self._damping))

    def _odds(self, covariates: Covariates, scores: Floats, weights: Floats) -> Odds:
        counts = self._column.counts
        constants, thetas = np.split(self._all(weights), [len(counts)])
        # The first covariate is 1, so a further score with the slope 1 there holds the constants.
        scores = np.column_stack([scores, np.log(counts / counts.sum()) + constants])
        slopes = np.vstack(
            [thetas.reshape(self._column.sums.shape).T, np.eye(1, covariates.shape[1])]
        )
        return Odds(scores.astype(np.float32), slopes.astype(np.float32), covariates)

    def _all(self, known: Floats) -> Floats:
        """A value for each count and sum, from those for the `known` ones. The others get 0."""
        values = np.zeros(len(self._known))
        values[self._known] = known
        return values


def _information_of_one_row(scores: Floats, covariates: Covariates) -> Floats:
    """The Hessian of an average row, if all values were equally likely.

    It measures a change of the weights by how far that moves the log odds.
    """
    second = (covariates.T @ covariates).astype(float) / len(covariates)
    centring = (np.eye(len(scores)) - 1 / len(scores)) / len(scores)
    cross = np.kron(second[:1], centring @ scores)
    return np.block([[centring, cross], [cross.T, np.kron(second, scores.T @ centring @ scores)]])
