"""A sampler of the discrete Gaussian in integer arithmetic, within 2⁻¹¹⁵ of exact for each draw.

It follows Karney (2016), with finer steps. Let σ = 32B, write a magnitude as kB + j with
0 ≤ j < B, and let x = j/B. Then

    exp(−(kB + j)²/(2σ²)) = exp(−k²/2048) · exp(−x(2k + x)/2048).

An attempt draws k in proportion to the first factor and j uniformly, and is kept with the
probability of the second, by an exact coin. It then takes a random sign, and drops −0 so that 0
does not count twice.

The only error is in the table for k. It ends at 14σ, beyond which lies less than 2⁻¹⁴⁰, and its 448
entries are rounded to 2⁻¹²⁶.
"""

from functools import cache

import mpmath
import numpy as np
from numba import njit
from numpy.typing import NDArray

from pride_party.privacy.randomness import random_words

STEPS = 32
"""Steps of k in one σ, so that σ = STEPS · B. Every σ must be a multiple of this number."""

MAX_SIGMA = 2**56
"""The largest σ that the sampler takes, in integer steps. A draw then lies below 2⁶⁰."""

REACH = 14
"""Bound on a draw's magnitude, in multiples of σ. Less than 2⁻¹⁴⁰ of the mass lies beyond it."""

_TABLE_ENTRIES = REACH * STEPS
"""Entries in the table of k's distribution: one for each step of k up to `REACH` · σ."""

_LARGEST_WORD = 2**63 - 1
"""The largest random word, since `random_words` gives 63 bits."""

_GUIDE_BITS = 12
"""Leading bits of a random word that say where the search of the table for k starts."""

_BATCH_WORDS = 2**16
"""The most random words that are drawn at a time, besides the reserve."""

_RESERVE_WORDS = 2**9
"""Random words that must remain in a batch for an attempt to start.

That is decided before any of them is seen, so dropping the rest of a batch biases nothing. An
attempt takes about three words. One that ran past the end would raise IndexError, and nothing would
be released.
"""

Int64s = NDArray[np.int64]


@cache
def _table() -> tuple[Int64s, Int64s, Int64s]:
    """The distribution function of k, and a guide to searching it.

    The three arrays are the high and the low 63 bits of P(k ≤ i), and the least possible k for each
    value of a word's leading 12 bits.
    """
    exact = mpmath.mp.clone()
    exact.dps = 80
    weights = [exact.exp(exact.mpf(-k * k) / (2 * STEPS**2)) for k in range(_TABLE_ENTRIES)]
    sums = np.cumsum(np.array(weights, object))
    limits = [min(int(exact.ldexp(part / sums[-1], 126)), 2**126 - 1) for part in sums]
    high, low = np.array([divmod(limit, 2**63) for limit in limits], np.int64).T.copy()
    return high, low, np.searchsorted(high, np.arange(2**_GUIDE_BITS) << (63 - _GUIDE_BITS))


@njit(inline="always")
def _uniform_below(bound: int, words: Int64s, at: int) -> tuple[int, int]:
    """A uniform integer in [0, bound), and the position of the next unused word."""
    while True:
        word = words[at]
        at += 1
        value = word % bound
        if word - value <= _LARGEST_WORD - bound:  # The word lies in a whole block of `bound`.
            return value, at


@njit(cache=True, boundscheck=True)
def _keeps(k: int, j: int, block: int, first: int, words: Int64s, at: int) -> tuple[bool, int]:
    """Whether to keep an attempt: true with probability exp(−γ), for γ = x(2k + x)/2048 < 1.

    Trial t succeeds with probability γ/t. The first failure comes at an odd t with probability
    1 − γ + γ²/2! − … (Canonne, Kamath and Steinke, 2020). `first` is uniform below 2048.
    """
    trial = 1
    draw = first
    while draw <= 2 * k:
        for _ in range(1 + (draw == 2 * k)):  # The last value counts only with probability x.
            coin, at = _uniform_below(block, words, at)
            if coin >= j:
                return trial % 2 == 1, at
        trial += 1
        draw, at = _uniform_below(trial * 2 * STEPS**2, words, at)
    return trial % 2 == 1, at


@njit(cache=True, nogil=True, boundscheck=True)
def _fill(
    draws: Int64s, block: int, words: Int64s, high: Int64s, low: Int64s, guide: Int64s
) -> int:
    """Fill `draws` from its start while the words last, and return how many were drawn."""
    filled = at = 0
    while filled < draws.size and at + _RESERVE_WORDS <= words.size:
        word = words[at]
        bits = words[at + 1]
        at += 2
        k = guide[word >> (63 - _GUIDE_BITS)]
        while word > high[k]:
            k += 1
        if word == high[k]:
            while k < _TABLE_ENTRIES - 1 and word == high[k] and words[at] >= low[k]:
                k += 1
            at += 1
        j, at = _uniform_below(block, words, at)
        keep = True
        negative = bits & 1
        first = (bits >> 1) & (2 * STEPS**2 - 1)
        if first <= 2 * k:
            keep, at = _keeps(k, j, block, first, words, at)
        magnitude = k * block + j
        if keep and not (magnitude == 0 and negative):
            draws[filled] = magnitude * (1 - 2 * negative)
            filled += 1
    return filled


def discrete_gaussian(sigma: int, count: int) -> NDArray[np.int64]:
    """Independent integers z, each with probability in proportion to exp(−z²/(2σ²))."""
    if sigma > MAX_SIGMA:
        raise OverflowError("Noise of this size does not fit in 64 bits.")
    if sigma <= 0 or sigma % STEPS:
        raise ValueError(f"σ must be a positive multiple of {STEPS}.")
    draws = np.empty(count, np.int64)
    filled = 0
    while filled < count:
        words = random_words(min(_BATCH_WORDS, 4 * (count - filled)) + _RESERVE_WORDS)
        filled += _fill(draws[filled:], sigma // STEPS, words, *_table())
    return draws
