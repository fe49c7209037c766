"""Imputations of a peer's columns, drawn so that they have the sums that it released.

A column takes one of a few values g, each with scores t(g). Given a row's covariates u, which are
the holder's rounded columns and the columns drawn so far, the probabilities of maximum entropy that
match its histogram's counts c and its sums T are those of a multinomial logit:

    P(g | u) ∝ c(g) exp(α(g) + uᵀΘ t(g)),

where α and Θ minimize Σ log Σ c exp(α + uᵀΘt) − ⟨α, c⟩ − ⟨Θ, T⟩, plus a ridge. A sum's ridge is
its noise's variance over n v, which shrinks a correlation as a prior with the variance v would.

A free draw would miss the sums by as much as the sampling error, so the weights are then corrected
a few times for what the draw has missed, with the same random numbers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy import linalg

from pride_party.model.arrays import Floats
from pride_party.model.gap import Cancelled

Covariates = NDArray[np.float32]
"""A table of covariates with a row for each fitted person, whose first column is all ones."""

PRIOR_VARIANCE = 0.2
"""Prior variance of a partial correlation. It is wide, so it hardly shrinks one that the noise
leaves visible."""

_MOST_LOGIT_STEPS = 50
"""Most Newton steps in the fit of one column's logit."""

_MOST_LOGIT_HALVINGS = 20
"""Most halvings of a step in the line search, which leave about 10⁻⁶ of it."""

_LOGIT_TOLERANCE = 1e-2
"""Squared Newton decrement below which a logit's fit ends. Its sums are then missed by about a
tenth of one sampling error."""

_LOGIT_PIECE_ROWS = 2**12
"""Rows that are processed at a time, so that their probabilities stay in the processor's cache."""

_TRIES = 4
"""Number of tries at one draw, each corrected for what the last missed. The closest is kept."""

_DAMPING = 0.8
"""Share of each correction after the first that is applied. A correction moves some rows by whole
steps, and a full one would overshoot."""


@dataclass(frozen=True, repr=False)
class ColumnSums:
    """What is known of one column: a row for each of its values, and its noisy sums."""

    counts: Floats
    """The estimated number of rows with each value."""
    count_ridges: Floats
    """How loosely each count is matched: its ridge, infinite for one that is only a first guess."""
    scores: Floats
    """The scores t(g) of each value g, of which the sums were taken."""
    features: Floats
    """The features of each value, which the regression uses. Unlike scores, they are not
    clipped."""
    linear: int
    """How many of the scores, from the first on, are covariates for later columns."""
    sums: Floats
    """The noisy sums of products, with a row for each covariate and a column for each score."""
    variances: Floats
    """The variance of the noise in each of the `sums`. It is infinite where there is no sum."""


@dataclass(frozen=True, repr=False)
class _Moments:
    """The log partition function of a logit at some weights, with its gradient and Hessian."""

    log_partition: float
    totals: Floats
    """The expected counts, and then the expected sums."""
    hessian: Floats


class _Logit:
    """The fitted multinomial logit of one column. Its weights are α, and then Θ row after row."""

    def __init__(self, column: ColumnSums, covariates: Covariates, cancelled: Cancelled) -> None:
        self._column = column
        self._covariates = covariates
        rows = len(covariates)
        ridge = np.r_[column.count_ridges, column.variances.ravel() / (rows * PRIOR_VARIANCE)]
        known = np.isfinite(ridge)
        self._known = known
        ridge = np.where(known, ridge, 0)
        released = np.where(known, np.r_[column.counts, column.sums.ravel()], 0)

        def objective(weights: Floats, found: _Moments) -> float:
            return float(found.log_partition - weights @ (released - ridge * weights / 2))

        weights = np.zeros(len(ridge))
        now = self._moments(weights)
        for _ in range(_MOST_LOGIT_STEPS):
            hessian = now.hessian + np.diag(ridge + 1e-9 * (rows + np.diag(now.hessian)))
            self._factors = linalg.cho_factor(hessian[np.ix_(known, known)])
            missed = released - now.totals - ridge * weights
            step = self._step(missed)
            if step @ missed < _LOGIT_TOLERANCE or cancelled():
                break
            before = objective(weights, now)
            for size in 0.5 ** np.arange(_MOST_LOGIT_HALVINGS):
                trial = weights + size * step
                now = self._moments(trial)
                if objective(trial, now) <= before:
                    break
            weights = trial
        self._weights = weights
        self._expected = now.totals

    @property
    def expected_sums(self) -> Floats:
        """The sums that are expected under the fitted probabilities."""
        return self._expected[len(self._column.counts) :].reshape(self._column.sums.shape)

    def draw(self, random: np.random.Generator) -> NDArray[np.intp]:
        """Draw the index of each row's value, given the covariates as they are now."""
        scores = self._column.scores.astype(np.float32)
        covariates = self._covariates
        uniforms = random.random(len(covariates))
        weights = self._weights
        tries = list[tuple[float, NDArray[np.intp]]]()
        for _ in range(_TRIES):
            drawn = _draw(*self._logits(weights, covariates), uniforms)
            counts = np.bincount(drawn, minlength=len(scores))
            sums = covariates.T @ scores[drawn]
            missed = self._expected - np.r_[counts, sums.ravel()]
            step = self._step(missed)
            weights = weights + step * (_DAMPING if tries else 1)
            tries.append((step @ missed, drawn))
        return min(tries, key=lambda each: each[0])[1]

    def _logits(self, weights: Floats, rows: NDArray[np.floating]) -> tuple[Floats, Floats, Floats]:
        """The logits' three parts: each row's uᵀΘ, each value's scores and each one's constant."""
        column = self._column
        split = len(self._column.counts)
        tilts = rows @ weights[split:].reshape(column.sums.shape).astype(rows.dtype)
        constants = np.log(column.counts / column.counts.sum()) + weights[:split]
        return tilts.astype(float, copy=False), column.scores, constants

    def _moments(self, weights: Floats) -> _Moments:
        scores = self._column.scores
        count, width = self._column.sums.shape
        by_value = np.zeros((len(scores), count))
        among = np.zeros((len(scores),) * 2)
        across = np.zeros((len(scores), count, width))
        within = np.zeros((count, width, count, width))
        log_partition = 0.0
        for start in range(0, len(self._covariates), _LOGIT_PIECE_ROWS):
            piece = self._covariates[start : start + _LOGIT_PIECE_ROWS].astype(float)
            part, probabilities = _probabilities(*self._logits(weights, piece))
            log_partition = log_partition + part
            means = probabilities @ scores
            by_value += probabilities.T @ piece
            among -= probabilities.T @ probabilities
            for a in range(width):
                across[..., a] -= probabilities.T @ (piece * means[:, a, None])
                for b in range(a + 1):
                    covariances = (
                        probabilities @ (scores[:, a] * scores[:, b]) - means[:, a] * means[:, b]
                    )
                    within[:, a, :, b] += (piece.T * covariances) @ piece
                    within[:, b, :, a] = within[:, a, :, b]
        mixed = (across + by_value[..., None] * scores[:, None]).reshape(len(scores), -1)
        counts = by_value[:, 0]
        of_sums = within.reshape(count * width, -1)
        return _Moments(
            log_partition,
            np.r_[counts, (by_value.T @ scores).ravel()],
            np.block([[among + np.diag(counts), mixed], [mixed.T, of_sums]]),
        )

    def _step(self, missed: Floats) -> Floats:
        """The Newton step in the weights that makes up for the `missed` counts and sums."""
        step = np.zeros(len(missed))
        step[self._known] = linalg.cho_solve(self._factors, missed[self._known])
        return step


def draw_imputations(
    rounded: Covariates, columns: Sequence[ColumnSums], count: int, cancelled: Cancelled
) -> Iterator[tuple[list[NDArray[np.intp]], list[Floats]]]:
    """Yield `count` independent imputations of the `columns`, given the holder's `rounded` ones.

    Each has, for every column, the indices of the rows' values and the sums that it aimed at.
    """
    random = np.random.default_rng(0)  # So that a refit repeats the run's result.
    rows, first = rounded.shape
    logits = list[_Logit]()
    covariates = np.empty((rows, first + sum(c.linear for c in columns)), np.float32, order="F")
    covariates[:, :first] = rounded
    for _ in range(count):
        end = first
        drawn = list[NDArray[np.intp]]()
        for place, column in enumerate(columns):
            if place == len(logits):
                logits.append(_Logit(column, covariates[:, :end], cancelled))
            values = logits[place].draw(random)
            drawn.append(values)
            covariates[:, end : end + column.linear] = column.scores[values, : column.linear]
            end += column.linear
        yield drawn, [logit.expected_sums for logit in logits]


@njit(cache=True, nogil=True, inline="always")
def _odds(tilt: Floats, scores: Floats, constants: Floats, odds: Floats) -> tuple[float, float]:
    """Fill in one row's `odds`, scaled to a largest of 1. Return the log scale and their sum."""
    top = -np.inf
    total = 0.0
    for g in range(len(odds)):
        odds[g] = constants[g]
        for a in range(len(tilt)):
            odds[g] += tilt[a] * scores[g, a]
        top = max(top, odds[g])
    for g in range(len(odds)):
        odds[g] = np.exp(odds[g] - top)
        total += odds[g]
    return top, total


@njit(cache=True, nogil=True)
def _probabilities(tilts: Floats, scores: Floats, constants: Floats) -> tuple[float, Floats]:
    """The rows' part of the log partition function, and each row's probability of each value."""
    probabilities = np.empty((len(tilts), len(scores)))
    value = 0.0
    for i in range(len(tilts)):
        top, total = _odds(tilts[i], scores, constants, probabilities[i])
        value += top + np.log(total)
        for g in range(len(scores)):
            probabilities[i, g] /= total
    return value, probabilities


@njit(cache=True, nogil=True)
def _draw(tilts: Floats, scores: Floats, constants: Floats, uniforms: Floats) -> NDArray[np.intp]:
    """The index of each row's value, by inverting its distribution function at its uniform."""
    drawn = np.zeros(len(tilts), np.intp)
    odds = np.empty(len(scores))
    for i in range(len(tilts)):
        left = uniforms[i] * _odds(tilts[i], scores, constants, odds)[1] - odds[0]
        while left > 0 and drawn[i] < len(odds) - 1:
            drawn[i] += 1
            left -= odds[drawn[i]]
    return drawn
