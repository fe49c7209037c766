"""Rounding a holder's columns to the few bits of a transfer, by the same work for any cells."""

import math
from collections.abc import Sequence

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pride_party.model.arrays import Floats, Mask
from pride_party.privacy.coding import ROUNDED_LIMIT
from pride_protocol.forecast import MODERATE_CORRELATION

Rounded = NDArray[np.int8]
"""Columns of integers from −32 to 31, which stand for values from −1 to just under 1."""

Excess = NDArray[np.float16]
"""What clipping and rounding have taken off rounded columns, on their scale from −1 to 1. Each
amount d is kept as ±log(1 + |d|), so that no far value can dominate an imputation."""

LARGEST_ROUNDED = ROUNDED_LIMIT - 1
"""The magnitude at both ends of a holder's own column, which any coding then holds exactly."""

_LEAST_NEW_VARIANCE = 0.1
"""The share of a column's variance that earlier columns must leave unexplained. A column with less
is replaced by that remainder, whose sums would otherwise drown in the noise of the whole."""

_CLIPPING_LIMITS = (1.5, 2, 2.5, 3, 4, 6, 9, 14, 20, math.inf)
"""The distances from the mean, in standard deviations, at one of which each column is clipped."""

_COLUMN_NOISE_FACTOR = 6
"""The error that noise gives a correlation with a rounded column is about this factor times
s · (norm of the weights / the column's weight) / (rows · the column's standard deviation), where s
is the noise multiplier."""


def rounded_columns(
    columns: Sequence[Floats], weights: Sequence[int], fitted: Mask, noise: float
) -> tuple[Rounded, Excess]:
    """Round the `columns` in the `fitted` rows. Together they keep their span.

    `noise` is the noise multiplier times the norm of all weights, the bit's included.
    """
    count = max(int(fitted.sum()), 1)
    rounded = np.empty((len(fitted), len(columns)), np.int8, "F")
    excess = np.empty(rounded.shape, np.float16, "F")
    done = np.empty(rounded.shape, np.float32, "F")
    gram = 1e-4 * count * np.eye(len(columns))
    for place, (column, weight) in enumerate(zip(columns, weights, strict=True)):
        whole = standardized(column, fitted)
        earlier = done[:, :place]
        slopes = np.linalg.solve(gram[:place, :place], whole.astype(np.float32) @ earlier)
        remainder = whole - earlier @ slopes.astype(np.float32)
        is_explained = remainder @ remainder < _LEAST_NEW_VARIANCE * count
        chosen = np.where(is_explained, standardized(remainder, fitted), whole)
        scaled = _scaled(chosen, fitted, _COLUMN_NOISE_FACTOR * noise / weight)
        rounded[:, place] = _to_own_bits(scaled)
        lost = scaled - rounded[:, place] / ROUNDED_LIMIT
        excess[:, place] = np.copysign(np.log1p(np.abs(lost)), lost)
        done[:, place] = standardized(rounded[:, place], fitted)
        products = done[:, place] @ done[:, : place + 1]
        gram[place, : place + 1] += products
        gram[:place, place] += products[:-1]
    return rounded, excess


def standardized(column: NDArray[np.number], fitted: Mask) -> Floats:
    """The `column` with mean 0 and variance 1 in the `fitted` rows.

    Other rows and missing values are 0.
    """
    known = fitted & np.isfinite(column)
    values = np.where(known, column, 0).astype(float)
    values /= np.abs(values).max() or 1
    values = (values - values.sum() / max(int(known.sum()), 1)) * known
    return np.asarray(values / (math.sqrt(values @ values / max(int(fitted.sum()), 1)) or 1))


def _scaled(column: Floats, fitted: Mask, noise: float) -> Floats:
    """A standardized `column`, scaled so that ±1 cuts off what is not worth its `noise`."""
    count = max(int(fitted.sum()), 1)
    lowest = column.min()
    highest = column.max()

    def line(reach: float) -> tuple[float, float]:
        """The slope and the constant that take the clipped range to the largest rounded values."""
        low, high = max(lowest, -reach), min(highest, reach)
        slope = 2 * LARGEST_ROUNDED / ((high - low) or 1)
        return slope, -LARGEST_ROUNDED - slope * low

    def squared_error(reach: float) -> float:
        total, squares, products = _rounded_sums(column, fitted, *line(reach))
        variance = max((squares / count - (total / count) ** 2) / ROUNDED_LIMIT**2, 1e-12)
        lost = 1 - (products / ROUNDED_LIMIT / count) ** 2 / variance
        return float(
            (noise / count) ** 2 / variance + (MODERATE_CORRELATION * lost) ** 2 + lost / count
        )

    slope, constant = line(min(_CLIPPING_LIMITS, key=squared_error))
    return np.asarray((column * (slope / ROUNDED_LIMIT) + constant / ROUNDED_LIMIT) * fitted)


@njit(cache=True, nogil=True, fastmath={"reassoc", "nsz", "contract"})
def _rounded_sums(
    column: Floats, fitted: Mask, slope: float, constant: float
) -> tuple[float, float, float]:
    """The sums of a `column`'s rounded values, of their squares, and of their products with it."""
    total = squares = products = 0.0
    for i in range(len(column)):
        clipped = min(max(slope * column[i] + constant, -LARGEST_ROUNDED), LARGEST_ROUNDED)
        value = np.rint(clipped) * fitted[i]
        total += value
        squares += value * value
        products += value * column[i]
    return total, squares, products


def to_bits(values: NDArray[np.floating]) -> Rounded:
    """Round `values` from −1 to just under 1 to the integers that the holder's bits can hold."""
    return np.asarray(
        np.clip(np.rint(values * ROUNDED_LIMIT), -ROUNDED_LIMIT, ROUNDED_LIMIT - 1), np.int8
    )


def _to_own_bits(values: Floats) -> Rounded:
    return to_bits(values).clip(min=-LARGEST_ROUNDED)
