"""The compiled loops that compute the rank scores which `scores.Ranks` defines."""

import numpy as np
from numba import njit
from numpy.typing import NDArray


@njit(cache=True, nogil=True)
def fill_ranks(
    cells: NDArray[np.float64],
    order: NDArray[np.intp],
    sums: NDArray[np.int64],
    scores: NDArray[np.int64],
) -> None:
    """Write each observed cell's rank score into `scores`. Tied cells get their mean score.

    `order` sorts the observed `cells`, and `sums` are the running sums of the scores of the ranks.
    """
    start = 0
    while start < len(order):
        end = start + 1
        value = cells[order[start]]
        while end < len(order) and cells[order[end]] == value:
            end += 1
        mean = sums[end] - sums[start]
        size = end - start
        if size > 1:
            mean = (mean + size // 2) // size
        for place in range(start, end):
            scores[order[place]] = mean
        start = end


PLACE_BITS = 13
"""Low bits of a sort key that hold a cell's row, so `rank_together` takes up to 8,192 rows."""

_PLACE_MASK = 2**PLACE_BITS - 1
"""The bits of a sort key that hold the cell's row."""

_MAGNITUDE_MASK = 2**63 - 1
"""All bits of a float but its sign."""


def rank_together(
    columns: NDArray[np.float64], sums: NDArray[np.int64], scores: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """Score many short `columns`, each a row of that array, and say for which that worked.

    Sorting integers is several times faster than finding the order of floats. That fails for a
    column with a missing value, or with two cells out of order that differ only in their lowest
    `PLACE_BITS` bits.
    """
    _fill_keys(columns.view(np.int64), scores)
    scores.sort()
    return _keys_to_scores(columns, sums, scores)


@njit(cache=True, nogil=True)
def _fill_keys(bits: NDArray[np.int64], keys: NDArray[np.int64]) -> None:
    """Write `keys` that sort like the floats with these `bits`, with the row in the low bits."""
    for j in range(len(bits)):
        for i in range(bits.shape[1]):
            keys[j, i] = ((bits[j, i] ^ ((bits[j, i] >> 63) & _MAGNITUDE_MASK)) & ~_PLACE_MASK) | i


@njit(cache=True, nogil=True, error_model="numpy")
def _keys_to_scores(
    columns: NDArray[np.float64], sums: NDArray[np.int64], keys: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """Replace the sorted `keys` by rank scores, and say for which `columns` the order was right.

    The scores are those of `fill_ranks`, without the branches that ties make hard to predict. The
    floating-point division is exact here.
    """
    rows = np.uint64(columns.shape[1])
    order = np.empty(rows, np.uint64)
    starts = np.empty(rows, np.uint64)
    is_sorted = np.ones(len(columns), np.bool_)
    for j in range(len(columns)):
        previous = -np.inf
        start = np.uint64(0)
        is_ascending = True
        for i in range(rows):
            order[i] = keys[j, i] & _PLACE_MASK
            value = columns[j, order[i]]
            is_ascending &= value >= previous
            starts[i] = start = start if value == previous else np.uint64(i)
            previous = value
        is_sorted[j] = is_ascending
        end = rows
        for back in range(rows):
            at = rows - np.uint64(back) - np.uint64(1)
            size = np.int64(end - starts[at])
            keys[j, order[at]] = np.floor((sums[end] - sums[starts[at]] + (size >> 1)) / size)
            end = at if starts[at] == at else end
    return is_sorted
