"""The probabilities of a multinomial logit in all rows: draws from them, and their moments."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pride_party.model.arrays import Floats
from pride_party.model.imputation.column_sums import ColumnSums, Covariates

_LOGIT_PIECE_ROWS = 2**12
"""Rows that are processed at a time, so that their probabilities stay in the processor's cache."""


@dataclass(frozen=True, repr=False)
class Odds:
    """The log odds of each value in each row: the `slopes` times the row's `covariates`."""

    slopes: NDArray[np.float32]
    covariates: Covariates

    def pieces(self) -> Iterator[tuple[slice, NDArray[np.float32], NDArray[np.float32]]]:
        """Some rows, their odds with a row for each value, and the logarithm of each row's unit."""
        for start in range(0, len(self.covariates), _LOGIT_PIECE_ROWS):
            rows = slice(start, start + _LOGIT_PIECE_ROWS)
            odds = self.slopes @ self.covariates[rows].T
            largest = odds.max(axis=0)
            odds -= largest
            np.maximum(odds, -30, out=odds)  # Subnormal products are slow.
            yield rows, np.exp(odds, out=odds), largest

    def draw(self, uniforms: NDArray[np.float32], is_ordered: bool) -> NDArray[np.intp]:
        """The index of each row's value, given as many `uniforms` as there are rows and values.

        With the same numbers, a small change of the odds changes few rows, or moves them little.
        """
        values = np.empty(len(self.covariates), np.intp)
        pick = _pick_in_order if is_ordered else _pick_level
        for rows, odds, _ in self.pieces():
            pick(odds, uniforms[rows.start :], values[rows])
        return values

    def log_partition(self) -> float:
        """The sum, over the rows, of the logarithm of the sum of a row's odds."""
        parts = (np.log(odds.sum(axis=0)) + unit for _, odds, unit in self.pieces())
        return float(sum(part.sum(dtype=float) for part in parts))

    def moments(self, covariates: Covariates, column: ColumnSums) -> tuple[Floats, Floats]:
        """The mean and the covariance of a `column`'s counts and its sums with the `covariates`."""
        # A shift leaves the covariance as it is, and keeps float32 from losing a rare value's.
        scores = column.scores - column.is_numeric * column.scores[column.counts.argmax()]
        values, width = scores.shape
        count = covariates.shape[1]
        first, second = np.nonzero(np.triu(np.abs(scores).T @ np.abs(scores)))
        products = (scores[:, first] * scores[:, second]).T.astype(np.float32)
        by_value = np.zeros((values, count))
        by_pair = np.zeros((len(first) * count, count))
        covariance = np.zeros((values + count * width,) * 2)
        for rows, odds, _ in self.pieces():
            odds /= odds.sum(axis=0)
            piece = covariates[rows]
            means = scores.T.astype(np.float32) @ odds
            expected = np.vstack([odds, (piece.T[:, None] * means).reshape(-1, len(piece))])
            covariance -= expected @ expected.T
            by_value += odds @ piece
            by_pair += ((products @ odds)[:, None] * piece.T).reshape(-1, len(piece)) @ piece
        within = np.zeros((count, width, count, width))
        within[:, first, :, second] = within[:, second, :, first] = by_pair.reshape(
            -1, count, count
        )
        mixed = (by_value[..., None] * scores[:, None]).reshape(values, -1)
        covariance += np.block(
            [[np.diag(by_value[:, 0]), mixed], [mixed.T, within.reshape(count * width, -1)]]
        )
        return np.r_[by_value[:, 0], (by_value.T @ column.scores).ravel()], covariance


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
