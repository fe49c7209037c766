"""Scores: integer stand-ins for a table's columns, which one cell can change only so much.

Each kind of score states its bounds from public quantities alone, and keeps to them for any
float at all. A missing cell is NaN, and always scores 0.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

GRID = 2**24
"""Grid steps in one unit of a score."""

LEVEL_SCORE = 2 * GRID
"""The score of a category's level. A balanced pair of levels then has the deviation 1."""

MAX_SPAN = 1000
"""The most scales that a declared range may span."""

_CLIP = 2.0
"""It changes under 5% of the ranks, and keeps the sensitivity near 4."""

_BLOCK_CELLS = 2**21
"""Scores are made 16 MB at a time."""

RANK_ATTENUATION = math.erf(_CLIP / math.sqrt(2))
"""How much the rank score of a normal column moves with one deviation of it."""

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Bounds:
    """What holds for every possible column of one kind, in grid steps."""

    value: int
    """The largest score, in either direction."""
    norm: int
    change: int
    """The L2 norm of what one cell can change."""
    total_change: int
    """The L1 norm of that."""
    moves_others: bool


@dataclass(frozen=True)
class Ranks:
    """The k observed values get Φ⁻¹((i − ½)/k), clipped to ±2. Ties get their mean score."""

    width = 1

    def score(self, cells: Floats) -> Integers:
        """The scores of one column's `cells`, in grid steps."""
        from pride_party.privacy.ranking import fill_ranks  # Loads Numba, which a command need not.

        cells, gaps = np.ascontiguousarray(cells), np.isnan(cells)
        if gaps.any():
            observed = np.flatnonzero(~gaps)
            order = observed[np.argsort(cells[observed])]
        else:
            order = np.argsort(cells)
        scores = np.zeros(len(cells), np.int64)
        fill_ranks(cells, order, _running_sums(len(order)), scores)
        return scores

    def score_all(self, columns: Floats) -> Integers:
        """The same for each row of a contiguous array."""
        from pride_party.privacy.ranking import PLACE_BITS, rank_together

        scores, done = np.empty(columns.shape, np.int64), np.zeros(len(columns), bool)
        if (rows := columns.shape[1]) <= 2**PLACE_BITS:
            done = rank_together(columns, _running_sums(rows), scores)
        for j in np.flatnonzero(~done):
            scores[j] = self.score(columns[j])
        return scores

    def bounds(self, rows: int) -> Bounds:
        """A cell's own score moves by up to 4, and the steps of the others add up to as much.

        Ties only shorten a column, and so do gaps, as the tables for k − 1 and k interlace.
        """
        norm = math.ceil(float(np.linalg.norm(_table(rows))) * GRID + 2 * math.sqrt(rows))
        return Bounds(2 * GRID, norm, _max_rank_change(rows), 8 * GRID + 3 * rows, True)


@dataclass(frozen=True)
class Declared:
    """A value is clipped to a public range, less a public centre, over a public scale."""

    low: float
    high: float
    centre: float
    scale: float
    width = 1

    def __post_init__(self) -> None:
        span = self.high - self.low
        if not (0 < span < math.inf and self.low <= self.centre <= self.high):
            raise ValueError(
                "A range needs finite ends, min below max, and its centre between them"
            )
        if not span / MAX_SPAN <= self.scale <= span * MAX_SPAN or not 0 < self.scale < math.inf:
            raise ValueError(f"A range's scale must be within a factor of {MAX_SPAN} of its width")

    def score(self, cells: Floats) -> Integers:
        """Every step is monotone, so no score lies beyond those of the two ends."""
        clipped: Floats = np.clip(
            np.where(np.isnan(cells), self.centre, cells), self.low, self.high
        )
        return np.rint((clipped - self.centre) / self.scale * GRID).astype(np.int64)

    def bounds(self, rows: int) -> Bounds:
        """What holds for any column of so many `rows`."""
        lowest, highest = self.score(np.array([self.low, self.high])).tolist()
        value, change = max(highest, -lowest), highest - lowest
        return Bounds(value, math.ceil(value * math.sqrt(rows)) + 1, change, change, False)


@dataclass(frozen=True)
class Category:
    """A cell holds its level's number. Each level from 1 on has a column of 0 or `LEVEL_SCORE`.

    Level 0, the reference, is all zeros like a missing cell. No row has two columns set.
    """

    levels: int

    @property
    def width(self) -> int:
        return self.levels - 1

    def score(self, cells: Floats) -> Integers:
        """The scores of one column's `cells`, in grid steps."""
        return np.where(cells[:, None] == np.arange(1, self.levels), np.int64(LEVEL_SCORE), 0)


Scoring = Ranks | Declared | Category


def scales_of(scorings: Sequence[Scoring]) -> Floats:
    """For each feature, how far it moves as its score moves by 1. Ranks give NaN."""
    scales = [
        each.scale
        if isinstance(each, Declared)
        else math.nan
        if each == Ranks()
        else GRID / LEVEL_SCORE
        for each in scorings
    ]
    return np.repeat(scales, [scoring.width for scoring in scorings])


@dataclass(frozen=True)
class Scores:
    """A row for each shared ID and a column for each feature, in grid steps.

    The scores are made as they are read, a block of columns at a time, so they take little memory.
    Changing one cell either changes one column within one of the `bounds`, or gives one row
    another level in the columns of one of the `categories`.
    """

    blocks: Callable[[], Iterator[Integers]]
    shape: tuple[int, int]
    bounds: tuple[Bounds, ...]
    categories: tuple[range, ...] = ()

    @property
    def values(self) -> Integers:
        """All at once."""
        values, start = np.empty(self.shape, np.int64, order="F"), 0
        for block in self.blocks():
            values[:, start : (start := start + block.shape[1])] = block
        return values

    @property
    def max_change(self) -> int:
        return max((bounds.change for bounds in self.bounds), default=0)

    @property
    def max_value(self) -> int:
        return max([LEVEL_SCORE, *(bounds.value for bounds in self.bounds)])

    @property
    def rows_are_separate(self) -> bool:
        """Whether a person's cells affect that person's row alone. Under ranks they do not."""
        return not any(bounds.moves_others for bounds in self.bounds)


class Columns(Protocol):
    """A table that can give some adjacent columns, like an array."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: tuple[slice, slice], /) -> Floats: ...


def score_table(cells: Columns, scorings: Sequence[Scoring]) -> Scores:
    """Score each column. `cells` holds the shared rows only, or the bound for ranks would fail."""
    rows, ends = len(cells), list(accumulate((scoring.width for scoring in scorings), initial=0))
    step = max(1, _BLOCK_CELLS // rows)

    def block(first: int) -> Integers:
        last = min(first + step, len(scorings))
        columns = np.ascontiguousarray(cells[:, first:last].T, np.float64)
        if all(isinstance(scoring, Ranks) for scoring in scorings[first:last]):
            return Ranks().score_all(columns).T
        values = np.empty((ends[last] - ends[first], rows), np.int64)
        for j, column in enumerate(columns, first):
            values[ends[j] - ends[first] : ends[j + 1] - ends[first]] = scorings[j].score(column).T
        return values.T

    def blocks() -> Iterator[Integers]:
        starts = range(0, len(scorings), step)
        if len(starts) == 1:
            yield block(0)
            return
        with ThreadPoolExecutor(2) as pool:
            for pair in range(0, len(starts), 2):
                yield from pool.map(block, starts[pair : pair + 2])

    spans = zip(scorings, pairwise(ends), strict=True)
    categories = [
        range(*span) for scoring, span in spans if isinstance(scoring, Category) and scoring.width
    ]
    bounds = {
        scoring.bounds(rows) for scoring in set(scorings) if not isinstance(scoring, Category)
    }
    return Scores(blocks, (rows, ends[-1]), tuple(bounds), tuple(categories))


@lru_cache(maxsize=64)
def _max_rank_change(rows: int) -> int:
    """Bound the L2 change of a column of rank scores when one of its cells changes.

    Without ties, the cell's own score moves by at most the range of the table of k scores, and
    every other score by at most one step of it, each by a different step. This also holds if
    the cell goes missing or appears, because the tables for k − 1 and k interlace. Tied scores
    are the mean over all ways to break the ties, and a mean of changes is no longer than the
    longest. So the change is at most √(range² + Σ steps²), for the worst k ≤ rows.

    That peaks at 4.128. Beyond k = 128 it stays below 4.08, since a step is at most
    1/(k φ(2)) and the steps add up to 4.

    Rounding twice leaves each score within one grid step of the exact one, in both tables.
    That adds 2√rows, and a third √rows covers the floating-point error here and in Φ⁻¹.
    """
    tables = (_table(k) for k in range(1, min(rows, 128) + 1))
    exact = max(math.hypot(table[-1] - table[0], *np.diff(table)) for table in tables)
    return math.ceil(exact * GRID + 3 * math.sqrt(rows))


def _table(count: int) -> NDArray[np.float64]:
    from scipy.special import ndtri  # Slow to load, and every command imports this module.

    return np.clip(ndtri((np.arange(count, dtype=np.float64) + 0.5) / count), -_CLIP, _CLIP)


@lru_cache(maxsize=8)
def _running_sums(count: int) -> Integers:
    """Sums of the rounded table's first 0, 1, … entries. They fit up to 2³⁷ rows."""
    return np.concatenate([[0], np.cumsum(np.rint(_table(count) * GRID).astype(np.int64))])
