"""The subsampled randomized Hadamard transform (SRHT), computed exactly in integers.

A table of more than 4,096 columns, or more than the sketch if that is wider, is cut into blocks of
that size. Each block has its own signs and its own rotation of the rows of one Hadamard matrix, and
their products add up. So the blocks can be added up first, one at a time, and transformed once.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import DTypeLike

from pride_party.privacy.randomness import random_words
from pride_party.privacy.scores import Integers

_LEAST_BLOCK = 4096
"""Columns in one Hadamard block. So many for each of the lanes still fit in the cache."""

_LANES = 32
"""People who are transformed side by side, to fill the processor's vectors."""


@dataclass(frozen=True)
class Srht:
    """The matrix whose entry (i, j) is signs[i] · H[slots[i], kept[j]], for Sylvester's H.

    Every entry is ±1, so every row has the squared norm `gain`. Dividing a product by √gain
    gives the paper's projection, whose rows have norm 1.
    """

    signs: Integers
    slots: Integers
    kept: Integers

    @property
    def gain(self) -> int:
        return len(self.kept)

    def apply(self, blocks: Iterable[Integers], rows: int) -> Integers:
        """Blocks of columns times the matrix. No sum passes the columns times the largest value."""
        size = _padded(max(self.slots.max(), self.kept.max()) + 1)
        folded, start = np.zeros((self.slots.max() + 1, rows), np.int64), 0
        for block in blocks:
            part = slice(start, start := start + block.shape[1])
            _fold(np.ascontiguousarray(block.T), self.signs[part], self.slots[part], folded)
        product = np.empty((rows, len(self.kept)), np.int64)
        _transform(folded, self.kept, np.empty((size, _LANES), np.int64), product)
        return product

    def rows(self, numbers: range) -> Integers:
        """The rows of the matrix that have these `numbers`."""
        parity = np.bitwise_count(self.slots[numbers, None] & self.kept).astype(np.int64) & 1
        return np.asarray(self.signs[numbers, None] * (1 - 2 * parity))


@dataclass(frozen=True)
class NoProjection:
    """Stands in for the SRHT when the sketch is as wide as the table."""

    columns: int
    gain: int = 1
    storage: DTypeLike = np.int64
    """A narrower type must hold every score."""

    def apply(self, blocks: Iterable[Integers], rows: int) -> Integers:
        """The exact product of scores with so many `rows`, which come as `blocks` of columns."""
        product, start = np.empty((rows, self.columns), self.storage), 0
        for block in blocks:
            product[:, start : (start := start + block.shape[1])] = block
        return product

    def rows(self, numbers: range) -> Integers:
        """Without the columns in which all of these rows are 0."""
        return np.eye(len(numbers), dtype=np.int64)


Projection = Srht | NoProjection


def draw_projection(columns: int, width: int) -> Projection:
    """A random projection to `width` columns. It does not depend on any cell."""
    if width >= columns:
        return NoProjection(columns)
    size = min(_padded(columns), max(_padded(width), _LEAST_BLOCK))
    blocks, places = np.divmod(np.arange(columns), size)
    rotations = np.r_[0, random_words(blocks[-1]) % size]
    signs = 1 - 2 * (random_words(columns) & 1)
    return Srht(signs, (places + rotations[blocks]) % size, np.argsort(random_words(size))[:width])


def _padded(columns: int) -> int:
    return 1 << (int(columns) - 1).bit_length()


@njit(cache=True, nogil=True)
def _fold(columns: Integers, signs: Integers, slots: Integers, folded: Integers) -> None:
    for j in range(len(columns)):
        column, total, sign = columns[j], folded[slots[j]], signs[j]
        for i in range(len(column)):
            total[i] += sign * column[i]


@njit(cache=True, nogil=True)
def _transform(folded: Integers, kept: Integers, buffer: Integers, product: Integers) -> None:
    """The fast Hadamard transform, for `_LANES` people at once so that it runs on vectors."""
    for first in range(0, len(product), _LANES):
        count = min(_LANES, len(product) - first)
        buffer[len(folded) :] = 0
        for slot in range(len(folded)):
            for lane in range(count):
                buffer[slot, lane] = folded[slot, first + lane]
        flat, span = buffer.reshape(-1), _LANES
        while span < len(flat):
            for start in range(0, len(flat), 2 * span):
                left, right = flat[start : start + span], flat[start + span : start + 2 * span]
                for i in range(span):
                    left[i], right[i] = left[i] + right[i], left[i] - right[i]
            span *= 2
        for lane in range(count):
            for j in range(len(kept)):
                product[first + lane, j] = buffer[kept[j], lane]
