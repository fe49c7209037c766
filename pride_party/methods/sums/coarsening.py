"""A holder's rounded columns in the fewer bits that a transfer spends on most of them.

Plain rounding would lose a part of each column, and so bias the fit however many rows there are.
Here each row passes its remainder on to the next, in a shuffled order. A value is then right on
average, and a sum gets only a little more noise, whose variance the holder knows.
"""

from collections.abc import Sequence

import numpy as np

from pride_party.methods.sums.rounding import LARGEST_ROUNDED, Rounded
from pride_party.model.arrays import Floats
from pride_party.oblivious.packing import Bytes
from pride_party.privacy.coding import ROUNDED_LIMIT, largest_value


def coarsened(rounded: Rounded, bits: Sequence[int]) -> Rounded:
    """Each column as integers from −L to L, for the L of its `bits`. A 0 stays 0.

    The work is the same for any values, and the result the same in each attempt.
    """
    order = np.random.default_rng(0).permutation(len(rounded))
    shuffled = np.clip(rounded[order], -LARGEST_ROUNDED, LARGEST_ROUNDED)
    for column, largest in zip(shuffled.T, map(largest_value, bits), strict=True):
        totals = largest * np.cumsum(column, dtype=np.int64) + LARGEST_ROUNDED // 2
        column[:] = np.diff(totals // LARGEST_ROUNDED, prepend=0)
    values = np.empty_like(shuffled)
    values[order] = shuffled
    return values


def codes_of(rounded: Rounded, bits: Sequence[int]) -> Bytes:
    """The bits of each value in a `Coding` with these `bits`. The lowest has the value 1."""
    if not bits:
        return rounded.view(np.uint8)
    values = coarsened(rounded, bits)
    # The top bit takes off L, so the others of a negative value must add up to L more.
    codes = values + (values < 0) * np.array([2 * largest_value(b) + 1 for b in bits], np.int8)
    return np.asarray(codes.view(np.uint8))


def coarsening_variances(rounded: Rounded, bits: Sequence[int]) -> Floats:
    """For each column, the variance that coarsening adds to its sum with a score of variance 1."""
    variances = np.zeros(rounded.shape[1])
    for place, largest in enumerate(map(largest_value, bits[: len(variances)])):
        counts = np.bincount(np.abs(rounded[:, place]), minlength=ROUNDED_LIMIT + 1)
        shares = np.arange(len(counts)).clip(max=LARGEST_ROUNDED) * largest / LARGEST_ROUNDED % 1
        step = LARGEST_ROUNDED / ROUNDED_LIMIT / largest
        variances[place] = step**2 * counts @ (shares * (1 - shares))
    return variances
