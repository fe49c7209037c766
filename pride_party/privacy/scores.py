"""Scores: a table's columns as bounded integers, which one cell can change only so much.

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
"""Grid steps in one unit of a score. Scores are whole steps, so that their sums are exact."""

LEVEL_SCORE = 2 * GRID
"""A level's score, in grid steps. Two balanced levels then have the standard deviation 1."""

MAX_SPAN = 1000
"""The largest factor by which a declared range's width and its scale may differ."""

_RANK_CLIP = 2.0
"""Bound on a rank score, in standard deviations of the normal distribution.

Clipping there changes under 5% of the ranks, and keeps the sensitivity near 4.
"""

_SCORE_BLOCK_CELLS = 2**21
"""Cells that are scored at a time, which take 16 MB."""

RANK_ATTENUATION = math.erf(_RANK_CLIP / math.sqrt(2))
"""The slope of a normal column's rank score on the standardized column: P(|Z| ≤ 2)."""

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Bounds:
    """Bounds that hold for every possible column of one kind of score, in grid steps."""

    value: int
    """The largest absolute value of a score."""
    norm: int
    """The largest L2 norm of the column."""
    change: int
    """The most that one cell can change the column, in L2 norm."""
    total_change: int
    """The most that one cell can change the column, in L1 norm."""
    moves_others: bool
    """Whether one cell can change the scores of other rows."""


@dataclass(frozen=True)
class Ranks:
    """Scoring by normal scores: the i-th of k observed values gets Φ⁻¹((i − ½)/k), clipped to ±2.

    Tied values get their mean score.
    """

    width = 1

    def score(self, cells: Floats) -> Integers:
        """The scores of one column's `cells`, in grid steps."""
        from pride_party.privacy.ranking import fill_ranks  # Loads Numba, which a command need not.

        cells = np.ascontiguousarray(cells)
        is_missing = np.isnan(cells)
        if is_missing.any():
            observed = np.flatnonzero(~is_missing)
            order = observed[np.argsort(cells[observed])]
        else:
            order = np.argsort(cells)
        scores = np.zeros(len(cells), np.int64)
        fill_ranks(cells, order, _running_sums(len(order)), scores)
        return scores

    def score_all(self, columns: Floats) -> Integers:
        """The scores of many `columns`, each a row of that contiguous array, in grid steps."""
        from pride_party.privacy.ranking import PLACE_BITS, rank_together

        rows = columns.shape[1]
        scores = np.empty(columns.shape, np.int64)
        done = np.zeros(len(columns), bool)
        if rows <= 2**PLACE_BITS:
            done = rank_together(columns, _running_sums(rows), scores)
        for j in np.flatnonzero(~done):
            scores[j] = self.score(columns[j])
        return scores

    def bounds(self, rows: int) -> Bounds:
        """The bounds of any column of rank scores with so many `rows`.

        In L1 norm, a cell's own score moves by up to 4, and the steps of the others add up to as
        much. Ties only lower a column's L2 norm, and so do missing values, as the tables for k − 1
        and k interlace.
        """
        norm = math.ceil(float(np.linalg.norm(_rank_table(rows))) * GRID + 2 * math.sqrt(rows))
        return Bounds(2 * GRID, norm, _max_rank_change(rows), 8 * GRID + 3 * rows, True)


@dataclass(frozen=True)
class Declared:
    """Scoring by a public range: (clip(x, low, high) − centre) / scale."""

    low: float
    high: float
    centre: float
    scale: float
    is_outer_bound: bool = False
    """Whether only the ends were declared. A release that has a histogram then finds the centre,
    and a narrower range within them."""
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
        """The scores of one column's `cells`, in grid steps.

        Every operation is monotone, so no score lies beyond those of the range's two ends.
        """
        clipped: Floats = np.clip(
            np.where(np.isnan(cells), self.centre, cells), self.low, self.high
        )
        return np.rint((clipped - self.centre) / self.scale * GRID).astype(np.int64)

    def bounds(self, rows: int) -> Bounds:
        """The bounds of any column in this range with so many `rows`."""
        lowest, highest = self.score(np.array([self.low, self.high])).tolist()
        value = max(highest, -lowest)
        change = highest - lowest
        return Bounds(value, math.ceil(value * math.sqrt(rows)) + 1, change, change, False)


@dataclass(frozen=True)
class Category:
    """Scoring by indicators: each level from 1 on has a column of 0 or `LEVEL_SCORE`.

    A cell holds its level's index. Level 0, the reference, is all zeros like a missing cell. No row
    has two columns set.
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
    """A table's scores in grid steps: a row for each shared ID and a column for each feature.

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
        """All scores as one array."""
        values = np.empty(self.shape, np.int64, order="F")
        start = 0
        for block in self.blocks():
            end = start + block.shape[1]
            values[:, start:end] = block
            start = end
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
    rows = len(cells)
    ends = list(accumulate((scoring.width for scoring in scorings), initial=0))
    step = max(1, _SCORE_BLOCK_CELLS // rows)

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
    tables = (_rank_table(k) for k in range(1, min(rows, 128) + 1))
    exact = max(math.hypot(table[-1] - table[0], *np.diff(table)) for table in tables)
    return math.ceil(exact * GRID + 3 * math.sqrt(rows))


def _rank_table(count: int) -> NDArray[np.float64]:
    """The exact scores of the ranks i = 1, …, k for k = `count`: Φ⁻¹((i − ½)/k), clipped to ±2."""
    from scipy.special import ndtri  # Slow to load, and every command imports this module.

    return np.clip(
        ndtri((np.arange(count, dtype=np.float64) + 0.5) / count), -_RANK_CLIP, _RANK_CLIP
    )


@lru_cache(maxsize=8)
def _running_sums(count: int) -> Integers:
    """Sums of the first 0, 1, … rounded scores of `count` ranks. The sums fit up to 2³⁷ rows."""
    return np.concatenate([[0], np.cumsum(np.rint(_rank_table(count) * GRID).astype(np.int64))])
