"""Stand-ins for a peer's columns, drawn so that they have the sums that it released.

A column takes one of a few values g, each with scores t(g). Given a row's covariates u, which are
the holder's numbers and the columns drawn so far, the flattest chances that match its histogram's
counts c and its sums T are those of a multinomial logit:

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
"""A row for each fitted person. The first column is 1."""

PRIOR_VARIANCE = 0.2
"""Of a partial correlation. It hardly shrinks one that the noise leaves visible."""

_MOST_STEPS, _MOST_HALVINGS, _PRECISION = 50, 20, 1e-2
"""A fit ends once its sums are missed by about a tenth of one sampling error."""

_PIECE_ROWS = 2**12
"""So many rows' chances stay in the processor's cache."""

_TRIES, _DAMPING = 4, 0.8
"""Of one draw. A correction moves some rows by whole steps, and a full one would overshoot."""


@dataclass(frozen=True, repr=False)
class ColumnSums:
    """What is known of one column: a row for each of its values, and its noisy sums."""

    counts: Floats
    count_ridges: Floats
    """How loosely each count is matched. It is infinite for one that is only a first guess."""
    scores: Floats
    features: Floats
    """What the fit uses. Unlike the scores, they are not clipped."""
    linear: int
    """How many of the scores, from the first on, are covariates for later columns."""
    sums: Floats
    variances: Floats
    """Of the noise, with a row for each covariate. It is infinite where there is no sum."""


@dataclass(frozen=True, repr=False)
class _Moments:
    """Of the chances that some weights give."""

    log_partition: float
    totals: Floats
    """The expected counts, and then the expected sums."""
    hessian: Floats


class _Logit:
    """Its weights are α, and then Θ row after row."""

    def __init__(self, column: ColumnSums, covariates: Covariates, cancelled: Cancelled) -> None:
        self._column, self._covariates, rows = column, covariates, len(covariates)
        ridge = np.r_[column.count_ridges, column.variances.ravel() / (rows * PRIOR_VARIANCE)]
        self._known = known = np.isfinite(ridge)
        ridge = np.where(known, ridge, 0)
        released = np.where(known, np.r_[column.counts, column.sums.ravel()], 0)

        def objective(weights: Floats, found: _Moments) -> float:
            return float(found.log_partition - weights @ (released - ridge * weights / 2))

        weights = np.zeros(len(ridge))
        now = self._moments(weights)
        for _ in range(_MOST_STEPS):
            hessian = now.hessian + np.diag(ridge + 1e-9 * (rows + np.diag(now.hessian)))
            self._factors = linalg.cho_factor(hessian[np.ix_(known, known)])
            step = self._step(missed := released - now.totals - ridge * weights)
            if step @ missed < _PRECISION or cancelled():
                break
            before = objective(weights, now)
            for size in 0.5 ** np.arange(_MOST_HALVINGS):
                now = self._moments(trial := weights + size * step)
                if objective(trial, now) <= before:
                    break
            weights = trial
        self._weights, self._expected = weights, now.totals

    @property
    def expected_sums(self) -> Floats:
        """Those that the fitted chances give."""
        return self._expected[len(self._column.counts) :].reshape(self._column.sums.shape)

    def draw(self, random: np.random.Generator) -> NDArray[np.intp]:
        """The number of each row's value, given the covariates as they are now."""
        scores, covariates = self._column.scores.astype(np.float32), self._covariates
        uniforms = random.random(len(covariates))
        weights, tries = self._weights, list[tuple[float, NDArray[np.intp]]]()
        for _ in range(_TRIES):
            drawn = _draw(*self._logits(weights, covariates), uniforms)
            counts = np.bincount(drawn, minlength=len(scores))
            sums = covariates.T @ scores[drawn]
            step = self._step(missed := self._expected - np.r_[counts, sums.ravel()])
            weights = weights + step * (_DAMPING if tries else 1)
            tries.append((step @ missed, drawn))
        return min(tries, key=lambda each: each[0])[1]

    def _logits(self, weights: Floats, rows: NDArray[np.floating]) -> tuple[Floats, Floats, Floats]:
        """Their three parts: each row's uᵀΘ, each value's scores, and each value's constant."""
        column, split = self._column, len(self._column.counts)
        tilts = rows @ weights[split:].reshape(column.sums.shape).astype(rows.dtype)
        constants = np.log(column.counts / column.counts.sum()) + weights[:split]
        return tilts.astype(float, copy=False), column.scores, constants

    def _moments(self, weights: Floats) -> _Moments:
        scores, (count, width) = self._column.scores, self._column.sums.shape
        by_value, among = np.zeros((len(scores), count)), np.zeros((len(scores),) * 2)
        across = np.zeros((len(scores), count, width))
        within, log_partition = np.zeros((count, width, count, width)), 0.0
        for start in range(0, len(self._covariates), _PIECE_ROWS):
            some = self._covariates[start : start + _PIECE_ROWS].astype(float)
            part, chances = _chances(*self._logits(weights, some))
            log_partition, means = log_partition + part, chances @ scores
            by_value += chances.T @ some
            among -= chances.T @ chances
            for a in range(width):
                across[..., a] -= chances.T @ (some * means[:, a, None])
                for b in range(a + 1):
                    spread = chances @ (scores[:, a] * scores[:, b]) - means[:, a] * means[:, b]
                    within[:, a, :, b] += (some.T * spread) @ some
                    within[:, b, :, a] = within[:, a, :, b]
        mixed = (across + by_value[..., None] * scores[:, None]).reshape(len(scores), -1)
        counts, of_sums = by_value[:, 0], within.reshape(count * width, -1)
        return _Moments(
            log_partition,
            np.r_[counts, (by_value.T @ scores).ravel()],
            np.block([[among + np.diag(counts), mixed], [mixed.T, of_sums]]),
        )

    def _step(self, missed: Floats) -> Floats:
        step = np.zeros(len(missed))
        step[self._known] = linalg.cho_solve(self._factors, missed[self._known])
        return step


def draw_imputations(
    numbers: Covariates, columns: Sequence[ColumnSums], count: int, cancelled: Cancelled
) -> Iterator[tuple[list[NDArray[np.intp]], list[Floats]]]:
    """So many independent draws, given the holder's `numbers`.

    Each has, for every column, the numbers of the rows' values and the sums that it aimed at.
    """
    random = np.random.default_rng(0)  # So that a refit repeats the run's result.
    (rows, first), logits = numbers.shape, list[_Logit]()
    covariates = np.empty((rows, first + sum(c.linear for c in columns)), np.float32, order="F")
    covariates[:, :first] = numbers
    for _ in range(count):
        end, drawn = first, list[NDArray[np.intp]]()
        for place, column in enumerate(columns):
            if place == len(logits):
                logits.append(_Logit(column, covariates[:, :end], cancelled))
            drawn.append(values := logits[place].draw(random))
            covariates[:, end : end + column.linear] = column.scores[values, : column.linear]
            end += column.linear
        yield drawn, [logit.expected_sums for logit in logits]


@njit(cache=True, nogil=True, inline="always")
def _odds(tilt: Floats, scores: Floats, constants: Floats, odds: Floats) -> tuple[float, float]:
    """Fill in one row's `odds`. Give the logarithm of their unit, and their sum."""
    top, total = -np.inf, 0.0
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
def _chances(tilts: Floats, scores: Floats, constants: Floats) -> tuple[float, Floats]:
    """The rows' part of the objective's first term, and each row's chance of each value."""
    chances, value = np.empty((len(tilts), len(scores))), 0.0
    for i in range(len(tilts)):
        top, total = _odds(tilts[i], scores, constants, chances[i])
        value += top + np.log(total)
        for g in range(len(scores)):
            chances[i, g] /= total
    return value, chances


@njit(cache=True, nogil=True)
def _draw(tilts: Floats, scores: Floats, constants: Floats, uniforms: Floats) -> NDArray[np.intp]:
    drawn, odds = np.zeros(len(tilts), np.intp), np.empty(len(scores))
    for i in range(len(tilts)):
        left = uniforms[i] * _odds(tilts[i], scores, constants, odds)[1] - odds[0]
        while left > 0 and drawn[i] < len(odds) - 1:
            drawn[i] += 1
            left -= odds[drawn[i]]
    return drawn
