"""A sketch of many rows, with a private range for each column in place of ranks.

Ranks bend a skewed column, and no number of rows undoes that. With many rows, small shares of the
run's cost buy each column's median, a histogram around it, and the scores' correlations. Each of
those goes through `add_noise`, and a cell belongs to one column, so all columns share each cost.
What `ranges` does with the noisy results is post-processing.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from pride_party.privacy import ranges, release
from pride_party.privacy.charge import Allowance
from pride_party.privacy.projection import NoProjection
from pride_party.privacy.release import Product, Sketch, Unit, ceil_sqrt, coarsen
from pride_party.privacy.scores import (
    GRID,
    LEVEL_SCORE,
    Columns,
    Declared,
    Floats,
    Ranks,
    Scores,
    Scoring,
    scales_of,
    score_table,
)

_MEDIANS_SHARE = Fraction(2, 15)
"""Fraction that pays for the medians, of the cost that the sketch itself does not get."""

_HISTOGRAMS_SHARE = Fraction(4, 15)
"""Fraction that pays for the histograms, of the cost that the sketch itself does not get."""

_CROSS_PRODUCTS_SHARE = Fraction(9, 15)
"""Fraction that pays for the cross products, of the cost that the sketch itself does not get."""

_SEARCH_STEPS = 64
"""Steps of the binary search for a median: one for each bit of a float."""

_STEPS_PER_COUNT = 2**10
"""Integer steps in a count of 1, so that rounding Δ and σ up costs next to nothing."""


def release_with_moments(
    cells: Columns, scorings: Sequence[Scoring], allowance: Allowance, share: Fraction
) -> Sketch:
    """An uncompressed sketch of the `cells`, with their correlations, for the whole `allowance`.

    The ranges and the correlations get this `share` of it, which must not depend on a cell.
    """
    scorings = list(scorings)
    clippings = [ranges.Clipping()] * len(scorings)
    tail = 1.0
    widths = [scoring.width for scoring in scorings]
    if rangeless := [place for place, scoring in enumerate(scorings) if needs_range(scoring)]:
        columns = sorted_columns(cells, rangeless)
        bounds = [s if isinstance(s := scorings[place], Declared) else None for place in rangeless]
        medians = noisy_medians(columns, bounds, allowance, share * _MEDIANS_SHARE)
        counts = release.add_noise(
            histograms(columns, medians), allowance, share * _HISTOGRAMS_SHARE, "histograms"
        )
        del columns
        for place, within, median, row in zip(
            rangeless, bounds, medians, counts.values, strict=True
        ):
            noise = allowance.multiplier / math.sqrt((1 - share) * len(cells))
            scorings[place], clippings[place] = ranges.choose_range(
                median, row, counts.sigma, noise, within
            )
            tail = max(tail, ranges.tail(row, counts.sigma))
    scores = score_table(cells, scorings)
    if rangeless:  # The bounds of chosen ranges differ in their rounding. The noise level must not.
        scores = replace(scores, bounds=(*scores.bounds, ranges.WIDEST.bounds(len(cells))))
    storage = np.int32 if scores.max_value < 2**31 else np.int64  # Mostly half the memory.
    product = release.project(scores, NoProjection(scores.shape[1], storage=storage), Unit.CELL)
    products = release.add_noise(
        cross_products(scores, product.values), allowance, share * _CROSS_PRODUCTS_SHARE, "products"
    )
    sketch = release.add_noise(product, allowance, 1 - share)
    fidelities = np.repeat([clipping.fidelity for clipping in clippings], widths)
    attenuation, correlations, error = ranges.correlations(products, len(cells), fidelities)
    return Sketch(
        **vars(sketch),
        attenuation=attenuation,
        correlations=correlations,
        correlation_error=error,
        tail=tail,
        fidelities=fidelities,
        scales=scales_of(scorings) / np.repeat([clipping.slope for clipping in clippings], widths),
    )


def needs_range(scoring: Scoring) -> bool:
    """Whether a column with this `scoring` is to get its centre and its range from a histogram."""
    return scoring == Ranks() or (isinstance(scoring, Declared) and scoring.is_outer_bound)


def sorted_columns(cells: Columns, places: Sequence[int]) -> list[Floats]:
    """The columns at these `places`, each sorted and without its missing values.

    The columns share one array, whose memory the system gets back whole.
    """
    columns = np.empty((len(places), len(cells)))
    for column, place in zip(columns, places, strict=True):
        column[:] = cells[:, place : place + 1][:, 0]
    columns.sort()  # NaN comes last.
    return [column[: np.searchsorted(column, np.nan)] for column in columns]


def noisy_medians(
    columns: Sequence[Floats],
    bounds: Sequence[Declared | None],
    allowance: Allowance,
    share: Fraction,
    changed: int = 1,
) -> NDArray[np.float64]:
    """A private median of each of the sorted `columns`, for this `share` of the `allowance`.

    Each step of a binary search through all floats asks, with noise, on which side more cells lie.
    Beyond a column's declared `bounds` the answer is known, so noise cannot lead the search there.
    A neighbour differs in one cell of each of `changed` columns.
    """
    lows = np.array([each.low if each else -np.inf for each in bounds])
    highs = np.array([each.high if each else np.inf for each in bounds])
    codes = np.zeros(len(columns), np.uint64)
    for bit in reversed(range(_SEARCH_STEPS)):
        trial = codes | np.uint64(1 << bit)
        thresholds = ranges.floats_of(trial)
        answer = release.add_noise(
            votes(columns, thresholds).for_cells(changed),
            allowance,
            share / _SEARCH_STEPS,
            "medians",
        )
        is_higher = ((answer.values > 0) | (thresholds <= lows)) & (thresholds <= highs)
        codes = np.where(is_higher, trial, codes)
    return np.clip(ranges.floats_of(codes), lows, highs)


def votes(columns: Sequence[Floats], thresholds: NDArray[np.float64]) -> Product:
    """For each sorted column, the count of cells from its threshold up, less the count below.

    One cell moves that difference by at most 2.
    """
    counts = [len(c) - 2 * np.searchsorted(c, t) for c, t in zip(columns, thresholds, strict=True)]
    return Product(
        np.array(counts, np.int64) * _STEPS_PER_COUNT, 2 * _STEPS_PER_COUNT, 1 / _STEPS_PER_COUNT
    )


def histograms(columns: Sequence[Floats], medians: NDArray[np.float64]) -> Product:
    """Each sorted column's counts in the bins around its median, before noise.

    One cell leaves one bin and enters another, so it moves the counts by at most √2.
    """
    below = [np.searchsorted(c, m + ranges.EDGES) for c, m in zip(columns, medians, strict=True)]
    return Product(
        np.diff(below).astype(np.int64) * _STEPS_PER_COUNT,
        ceil_sqrt(2 * _STEPS_PER_COUNT**2),
        1 / _STEPS_PER_COUNT,
    )


def with_missing(counts: Product, columns: Sequence[Floats], rows: int) -> Product:
    """The `counts` of `histograms`, with one more bin for each column's missing values.

    A cell is still in at most one bin, so the sensitivity stays.
    """
    missing = np.array([rows - len(column) for column in columns], np.int64) * _STEPS_PER_COUNT
    return replace(counts, values=np.column_stack([counts.values, missing]))


def outliers(columns: Sequence[Floats], limits: Sequence[ranges.OutlierLimits]) -> Product:
    """Each column's sum of its cells' outlier scores. One cell moves that by at most 1."""
    steps = [
        np.rint(each.score(column) * _STEPS_PER_COUNT).astype(np.int64).sum()
        for column, each in zip(columns, limits, strict=True)
    ]
    return Product(np.array(steps, np.int64), _STEPS_PER_COUNT, 1 / _STEPS_PER_COUNT)


def vote_sigma(multiplier: float) -> float:
    """σ of each vote in the search for a median, if the search had all of a charge."""
    return 2 * multiplier * math.sqrt(_SEARCH_STEPS)


def cross_products(scores: Scores, values: NDArray[np.int64]) -> Product:
    """The upper triangle of AᵀA, where A is a constant column and the scores' `values`.

    A cell changes one row of A: one entry by at most `max_change`, or two by `LEVEL_SCORE`. So it
    changes one or two columns of AᵀA, each entry by at most that change times the largest score.
    """
    if not scores.rows_are_separate:
        raise ValueError("Under ranks, one cell moves every row.")
    rows, columns = scores.shape
    shift = coarsen(scores.max_value, rows)
    products = np.zeros((columns + 1, columns + 1))
    for start in range(0, rows, 2**14):
        part = values[start : start + 2**14]
        block = (np.column_stack([np.full(len(part), GRID), part]) >> shift).astype(np.float64)
        products += block.T @ block
    change = max((scores.max_change >> shift) + 1, ceil_sqrt(2 * (LEVEL_SCORE >> shift) ** 2))
    sensitivity = ceil_sqrt((change * ((scores.max_value >> shift) + 1)) ** 2 * (columns + 1))
    upper = products[np.triu_indices(columns + 1)].astype(np.int64)
    return Product(upper, sensitivity, (2**shift / GRID) ** 2)
