"""Vectors of words with any number of bits, which lie end to end in a row of whole bytes.

Words are little-endian, and each is added modulo its own size. No step depends on a word's value.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint64]
"""Unsigned integers, whose arithmetic wraps around."""

MOST_PACKED_BITS = 56
"""The most bits in a word that may start within a byte. One of 64 must start with a byte."""

SPARE_BYTES = 8
"""The bytes that must follow the last row, because words are read and written 8 bytes at a time."""


def packed_bytes(word_bits: NDArray[np.int64]) -> int:
    """The bytes in a row of words with so many bits each."""
    return -(-int(word_bits.sum()) // 8)


def reduced(values: Words, word_bits: NDArray[np.int64]) -> Words:
    """The `values` modulo the size of their words."""
    return np.asarray(values & _ones(word_bits))


def add_chosen(rows: Bytes, stride: int, word_bits: NDArray[np.int64], chosen: Bytes) -> Words:
    """The sum of each word over the `rows` that are `chosen` by a 1. It is not yet `reduced`."""
    return _add_chosen(_at_each_byte(rows), stride, _starts(word_bits), chosen)


def write_differences(
    pads: tuple[Bytes, Bytes],
    stride: int,
    word_bits: NDArray[np.int64],
    place_values: Words,
    vectors: Words,
    out: Bytes,
) -> Words:
    """Write p − p′ + v to `out`, and give the sum of all p, which is not yet `reduced`.

    The two `pads` have p and p′, with a row for each pair of a place value and a vector.
    """
    zero, one = map(_at_each_byte, pads)
    words = _starts(word_bits), word_bits.astype(np.uint64), _ones(word_bits)
    return _write_differences(zero, one, stride, *words, place_values, vectors, _at_each_byte(out))


def _ones(word_bits: NDArray[np.int64]) -> Words:
    return np.asarray(np.uint64(2**64 - 1) >> (64 - word_bits).astype(np.uint64))


def _starts(word_bits: NDArray[np.int64]) -> Words:
    return np.asarray(np.cumsum(word_bits) - word_bits, np.uint64)


def _at_each_byte(data: Bytes) -> Words:
    """A view of the `data` with the 64-bit integer that starts at each byte."""
    return np.ndarray(len(data) - 7, "<u8", data.data, strides=(1,))


@njit(cache=True, nogil=True)
def _add_chosen(rows: Words, stride: int, starts: Words, chosen: Bytes) -> Words:
    sums = np.zeros(len(starts), np.uint64)
    for first in range(0, len(chosen), 256):  # These rows stay in the cache for all their words.
        for word in range(len(starts)):
            place = np.uint64(first * stride) + (starts[word] >> np.uint64(3))
            shift = starts[word] & np.uint64(7)
            total = np.uint64(0)
            for bit in chosen[first : first + 256]:
                total += (rows[place] >> shift) * np.uint64(bit)
                place += np.uint64(stride)
            sums[word] += total
    return sums


@njit(cache=True, nogil=True)
def _write_differences(
    zero: Words,
    one: Words,
    stride: int,
    starts: Words,
    word_bits: Words,
    ones: Words,
    place_values: Words,
    vectors: Words,
    out: Words,
) -> Words:
    masks = np.zeros(len(starts), np.uint64)
    row = written = np.uint64(0)
    for place_value in place_values:
        for i in range(len(vectors)):
            pending = filled = np.uint64(0)  # The bits that do not yet fill a byte, and how many.
            for word in range(len(starts)):
                place = row + (starts[word] >> np.uint64(3))
                pad = zero[place] >> filled
                masks[word] += pad
                difference = pad - (one[place] >> filled) + place_value * vectors[i, word]
                pending |= (difference & ones[word]) << filled
                out[written] = pending
                filled += word_bits[word]
                half = (filled >> np.uint64(3)) << np.uint64(2)  # One shift cannot be by 64.
                pending = pending >> half >> half
                written += filled >> np.uint64(3)
                filled &= np.uint64(7)
            written += np.uint64(filled > 0)
            row += np.uint64(stride)
    return masks
