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

_HADAMARD_BLOCK_COLUMNS = 4096
"""Columns in one Hadamard block, unless the table is narrower or the sketch is wider.

This many for each of the `_LANES` still fit in the processor's cache.
"""

_LANES = 32
"""Rows that are transformed side by side, to fill the processor's vector registers."""


@dataclass(frozen=True)
class Srht:
    """An SRHT: the matrix with entries signs[i] · H[slots[i], kept[j]], for Sylvester's H.

    Every entry is ±1, so every row has the squared norm `gain`. Dividing a product by √gain
    gives the paper's projection, whose rows have norm 1.
    """

    signs: Integers
    slots: Integers
    kept: Integers

    @property
    def gain(self) -> int:
        """The squared norm of every row of the matrix, which is its number of columns."""
        return len(self.kept)

    def apply(self, blocks: Iterable[Integers], rows: int) -> Integers:
        """The exact product of the scores, which come as `blocks` of columns, with the matrix.

        No partial sum exceeds the number of columns times the largest score.
        """
        size = _next_power_of_two(max(self.slots.max(), self.kept.max()) + 1)
        folded = np.zeros((self.slots.max() + 1, rows), np.int64)
        start = 0
        for block in blocks:
            part = slice(start, start + block.shape[1])
            start = part.stop
            _add_to_slots(np.ascontiguousarray(block.T), self.signs[part], self.slots[part], folded)
        product = np.empty((rows, len(self.kept)), np.int64)
        _transform(folded, self.kept, np.empty((size, _LANES), np.int64), product)
        return product

    def rows(self, indices: range) -> Integers:
        """The rows of the matrix at these `indices`."""
        parity = np.bitwise_count(self.slots[indices, None] & self.kept).astype(np.int64) & 1
        return np.asarray(self.signs[indices, None] * (1 - 2 * parity))


@dataclass(frozen=True)
class NoProjection:
    """The identity matrix, which replaces the SRHT when the sketch is as wide as the table."""

    columns: int
    gain: int = 1
    storage: DTypeLike = np.int64
    """The integer type of the product. A type narrower than 64 bits must hold every score."""

    def apply(self, blocks: Iterable[Integers], rows: int) -> Integers:
        """The scores unchanged, joined from their `blocks` of columns into one array."""
        product = np.empty((rows, self.columns), self.storage)
        start = 0
        for block in blocks:
            end = start + block.shape[1]
            product[:, start:end] = block
            start = end
        return product

    def rows(self, indices: range) -> Integers:
        """The identity's rows at these `indices`, without the columns in which all are 0."""
        return np.eye(len(indices), dtype=np.int64)


Projection = Srht | NoProjection


def draw_projection(columns: int, width: int) -> Projection:
    """A random projection to `width` columns. It does not depend on any cell."""
    if width >= columns:
        return NoProjection(columns)
    size = min(_next_power_of_two(columns), max(_next_power_of_two(width), _HADAMARD_BLOCK_COLUMNS))
    blocks, places = np.divmod(np.arange(columns), size)
    rotations = np.r_[0, random_words(blocks[-1]) % size]
    signs = 1 - 2 * (random_words(columns) & 1)
    return Srht(signs, (places + rotations[blocks]) % size, np.argsort(random_words(size))[:width])


def _next_power_of_two(columns: int) -> int:
    return 1 << (int(columns) - 1).bit_length()


@njit(cache=True, nogil=True)
def _add_to_slots(columns: Integers, signs: Integers, slots: Integers, folded: Integers) -> None:
    """Add each of the `columns`, times its sign, to the row of `folded` that is its slot."""
    for j in range(len(columns)):
        column = columns[j]
        total = folded[slots[j]]
        sign = signs[j]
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
        flat = buffer.reshape(-1)
        span = _LANES
        while span < len(flat):
            for start in range(0, len(flat), 2 * span):
                left, right = flat[start : start + span], flat[start + span : start + 2 * span]
                for i in range(span):
                    left[i], right[i] = left[i] + right[i], left[i] - right[i]
            span *= 2
        for lane in range(count):
            for j in range(len(kept)):
                product[first + lane, j] = buffer[kept[j], lane]
