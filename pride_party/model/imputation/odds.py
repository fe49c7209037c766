"""The probabilities of a multinomial logit in all rows: draws from them, and their moments."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pride_party.model.arrays import Floats
from pride_party.model.imputation.column_sums import ColumnSums, Covariates
from pride_party.model.threads import Made, in_threads

_PIECE_CELLS = 2**16
"""Odds that are processed at a time, so that they stay in the processor's cache."""

_PIECE_ROWS = 512, 8192
"""The fewest and the most rows in a piece."""

_LEAST_LOG_ODDS = np.float32(-30)
"""Floor of a value's log odds, measured from the row's largest. Subnormal products are slow."""

_TAYLOR = tuple(np.float32(1 / math.factorial(power)) for power in range(10, -1, -1))
"""The coefficients of the exponential's series, from the highest power down."""

_MOST_SHARES = 16
"""The most shares of the rows that threads take in turn. Each has sums of its own."""

Floats32 = NDArray[np.float32]
Piece = tuple[slice, Floats32, Floats32]
"""Some rows, their odds with a row for each value, and the logarithm of each row's unit."""


@dataclass(frozen=True, repr=False)
class Odds:
    """The log odds of each value in each row: its `scores`, times `slopes`, times `covariates`."""

    scores: Floats32
    slopes: Floats32
    covariates: Covariates

    def _by_shares(self, work: Callable[[Iterator[Piece]], Made]) -> list[Made]:
        """What the `work` makes of the pieces of each share of the rows, on several threads."""
        size = int(np.clip(_PIECE_CELLS // len(self.scores), *_PIECE_ROWS))
        pieces = [slice(start, start + size) for start in range(0, len(self.covariates), size)]
        shares = [pieces[first::_MOST_SHARES] for first in range(min(_MOST_SHARES, len(pieces)))]
        return in_threads(lambda some: work(map(self._piece, some)), shares)

    def _piece(self, rows: slice) -> Piece:
        odds = self.scores @ (self.slopes @ self.covariates[rows].T)
        return rows, odds, _exponentiate(odds)

    def draw(
        self, uniforms: Floats32, column: ColumnSums, covariates: Covariates
    ) -> tuple[NDArray[np.intp], Floats]:
        """The index of each row's value, and the `column`'s counts and sums with the `covariates`.

        It takes as many `uniforms` as there are rows and values. With the same numbers, a small
        change of the odds changes few rows, or moves them little.
        """
        values = np.empty(len(self.covariates), np.intp)
        pick = _pick_in_order if column.is_numeric else _pick_level
        scores = column.scores.astype(np.float32)

        def totals(pieces: Iterator[Piece]) -> Floats:
            counts = np.zeros(len(scores))
            sums = np.zeros(column.sums.shape)
            for rows, odds, _ in pieces:
                pick(odds, uniforms[rows.start :], values[rows])
                counts += np.bincount(values[rows], minlength=len(scores))
                sums += covariates[rows].T @ scores.take(values[rows], axis=0)
            return np.concatenate([counts, sums.ravel()])

        return values, np.sum(self._by_shares(totals), axis=0)

    def log_partition(self, column: ColumnSums) -> tuple[float, Floats]:
        """The sum of the logarithms of the rows' total odds, and its gradient.

        The gradient is the mean of the `column`'s counts and of its sums with the covariates.
        """
        scores = column.scores.T.astype(np.float32)

        def total(pieces: Iterator[Piece]) -> Floats:
            found = np.zeros(1 + len(column.counts) + column.sums.size)
            for rows, odds, unit in pieces:
                totals = odds.sum(axis=0)
                sums = self.covariates[rows].T @ (scores @ odds / totals).T
                found[0] += (np.log(totals) + unit).sum(dtype=float)
                found[1:] += np.concatenate([odds @ (1 / totals), sums.ravel()])
            return found

        found = np.sum(self._by_shares(total), axis=0)
        return float(found[0]), found[1:]

    def covariance(self, covariates: Covariates, column: ColumnSums) -> Floats:
        """The covariance of a `column`'s counts and its sums with the `covariates`."""
        # A shift leaves the covariance as it is, and keeps float32 from losing a rare value's.
        scores = column.scores - column.is_numeric * column.scores[column.counts.argmax()]
        values, width = scores.shape
        count = covariates.shape[1]
        first, second = np.nonzero(np.triu(np.abs(scores).T @ np.abs(scores)))
        products = (scores[:, first] * scores[:, second]).T.astype(np.float32)
        size = values + count * width

        def sums(pieces: Iterator[Piece]) -> tuple[Floats, Floats, Floats]:
            by_value = np.zeros((values, count))
            by_pair = np.zeros((len(first) * count, count))
            squares = np.zeros((size, size))
            for rows, odds, _ in pieces:
                piece = covariates[rows]
                expected = np.empty((size, len(piece)), np.float32)
                shares = np.divide(odds, odds.sum(axis=0), out=expected[:values])
                means = scores.T.astype(np.float32) @ shares
                np.multiply(
                    piece.T[:, None], means, out=expected[values:].reshape(count, width, -1)
                )
                squares += expected @ expected.T
                by_value += shares @ piece
                by_pair += ((products @ shares)[:, None] * piece.T).reshape(-1, len(piece)) @ piece
            return by_value, by_pair, squares

        by_value, by_pair, squares = (
            np.asarray(sum(part)) for part in zip(*self._by_shares(sums), strict=True)
        )
        within = np.zeros((count, width, count, width))
        within[:, first, :, second] = within[:, second, :, first] = by_pair.reshape(
            -1, count, count
        )
        mixed = (by_value[..., None] * scores[:, None]).reshape(values, -1)
        second_moments = np.block(
            [[np.diag(by_value[:, 0]), mixed], [mixed.T, within.reshape(count * width, -1)]]
        )
        return np.asarray(second_moments - squares)


@njit(cache=True, nogil=True, fastmath=True)
def _exponentiate(logs: Floats32) -> Floats32:
    """Turn `logs` into odds in place, as shares of each column's largest. Give those largest logs.

    The exponential is the 32nd power of a Taylor series, which the compiler can vectorize. Its
    relative error is below 10⁻⁵.
    """
    values, rows = logs.shape
    largest = logs[0].copy()
    for g in range(1, values):
        for i in range(rows):
            largest[i] = max(largest[i], logs[g, i])
    for g in range(values):
        for i in range(rows):
            x = max(logs[g, i] - largest[i], _LEAST_LOG_ODDS) * np.float32(1 / 32)
            power = np.float32(0)
            for coefficient in _TAYLOR:
                power = power * x + coefficient
            for _ in range(5):
                power *= power
            logs[g, i] = power
    return np.asarray(largest)


@njit(cache=True, nogil=True, fastmath=True)
def _pick_in_order(
    odds: NDArray[np.float32], uniforms: NDArray[np.float32], out: NDArray[np.intp]
) -> None:
    """Invert each row's distribution function at its uniform. `odds` has a row for each value."""
    values, rows = odds.shape
    left = np.zeros(rows, np.float32)
    picked = np.zeros(rows, np.int32)
    for g in range(values):
        for i in range(rows):
            left[i] += odds[g, i]
    left *= uniforms[:rows]
    for g in range(values - 1):
        for i in range(rows):
            left[i] -= odds[g, i]
            picked[i] += left[i] > 0
    out[:] = picked


@njit(cache=True, nogil=True, fastmath=True)
def _pick_level(
    odds: NDArray[np.float32], uniforms: NDArray[np.float32], out: NDArray[np.intp]
) -> None:
    """Let each level in turn take a row, by its share of the odds so far and a uniform of its own.

    With one uniform for all levels, a change in one level's odds would swap the rows of the others.
    """
    values, rows = odds.shape
    total = np.zeros(rows, np.float32)
    picked = np.zeros(rows, np.int32)
    for g in range(values):
        for i in range(rows):
            total[i] += odds[g, i]
            if uniforms[i + g] * total[i] < odds[g, i]:
                picked[i] = g
    out[:] = picked
