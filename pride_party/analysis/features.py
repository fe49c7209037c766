"""The features of one of a holder's terms: a column, its levels or its spline, or their products.

Only the cells show which levels and knots there are. A fit takes those. A request for sums must
not show them by its time or memory, so it takes a planned number, of which some may be spare.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from pride_party.analysis.selection import Part
from pride_party.data.table import Table, logarithm
from pride_party.model.arrays import Floats, Mask
from pride_protocol.terms import Function

Feature = tuple[str | None, Floats]
"""A feature's name, and its value in each row. A spare feature, which only pads a term to its
planned size, has no name, and its values mean nothing."""

_KNOTS = np.array([0.05, 0.35, 0.65, 0.95])
"""The quantiles at which Harrell (2015) puts four knots."""


class SortedValues:
    """A column's values in the fitted rows. Its arrays have the same size for any cells."""

    def __init__(self, cells: Floats, fitted: Mask) -> None:
        values = np.sort(np.where(fitted, cells, np.nan)) + 0.0  # NaN comes last.
        self._sorted = values
        self._ranks = np.cumsum(np.r_[True, values[1:] != values[:-1]] & ~np.isnan(values))
        self.distinct_count = int(self._ranks[-1])

    def distinct(self, places: NDArray[np.intp]) -> Floats:
        """The distinct values at these `places` in their order, and NaN beyond the last."""
        rows = np.minimum(np.searchsorted(self._ranks, places + 1), len(self._sorted) - 1)
        return np.where(places < self.distinct_count, self._sorted[rows], np.nan)

    def knots(self) -> Floats:
        """The knots of a spline: three or four, or none for fewer than three distinct values.

        If ties leave fewer than three quantiles, the knots are put among the distinct values.
        """
        if self.distinct_count <= 3:
            return self.distinct(np.arange(3 if self.distinct_count == 3 else 0))
        places, shares = _knot_neighbours(int(np.searchsorted(self._sorted, np.nan)))
        knots = np.unique(_interpolated(self._sorted[places], shares))
        if len(knots) >= 3:
            return knots
        places, shares = _knot_neighbours(self.distinct_count)
        return _interpolated(self.distinct(places), shares)


def cells_of(shared: Table, part: Part) -> Floats:
    """The `part`'s column, or its logarithm."""
    cells = shared.cells[:, part.place]
    return logarithm(cells) if part.function == Function.LOG else cells


def is_factor(part: Part) -> bool:
    """Whether the `part` has a feature for each level."""
    return part.function == Function.FACTOR or part.column.levels is not None


def level_features(part: Part, cells: Floats, values: Floats, keeps_first: bool) -> list[Feature]:
    """An indicator feature for each of the `values`. One for NaN is spare.

    A cell with none of the `values` is missing. The first value is the reference level, and has no
    indicator, unless the part `keeps_first`.
    """
    levels = part.column.levels
    known = np.where(np.isin(cells, values), 0, np.nan)

    def name(value: float) -> str:
        return f"{part.label}={levels[int(value)] if levels else f'{value:.15g}'}"

    return [
        (None if np.isnan(value) else name(value), known + (cells == value))
        for value in values[0 if keeps_first else 1 :]
    ]


def numeric_features(part: Part, cells: Floats, fitted: Mask) -> list[Feature]:
    """The features of a numeric column: itself, and for a spline two more.

    The spline is a restricted cubic one, which is linear beyond the outer knots. A feature is spare
    if the spline lacks its inner knot.
    """
    if part.function != Function.SPLINE:
        return [(part.label, cells)]
    found = SortedValues(cells, fitted).knots()
    knots = np.r_[found[0], found][-4:] if len(found) else _KNOTS  # The work takes four.
    span = knots[-1] - knots[0]
    distances = (np.maximum((cells - knot) / span, 0) for knot in knots)
    *inner, before, last = (each * each * each for each in distances)
    weights = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
    bends = (
        span * (cube - w * before + (w - 1) * last) for cube, w in zip(inner, weights, strict=True)
    )
    return [
        (f"{part.label}{number}" if number < max(len(found), 2) else None, column)
        for number, column in enumerate([cells, *bends], 1)
    ]


def products(
    term: Sequence[Part], keeps_first: Sequence[bool], blocks: Sequence[Sequence[Feature]]
) -> Iterator[Feature]:
    """The `term`'s features: each product of one feature from the block of each of its parts."""
    # With all levels of factors alone, the products would add up to the intercept.
    is_first_spare = all(keeps_first) and all(map(is_factor, term))
    for number, combination in enumerate(product(*blocks)):
        names, columns = zip(*combination, strict=True)
        is_spare = None in names or (is_first_spare and not number)
        yield None if is_spare else ":".join(names), np.prod(columns, axis=0)


def _knot_neighbours(count: int) -> tuple[NDArray[np.intp], Floats]:
    """Where each knot's quantile lies among `count` sorted values.

    The result has the places below and above each knot, and the share of the way between them.
    """
    shares, below = np.modf(_KNOTS * (count - 1))
    return np.array([below, np.minimum(below + 1, count - 1)], np.intp), shares


def _interpolated(neighbours: Floats, shares: Floats) -> Floats:
    below, above = neighbours
    return np.asarray(below + (above - below) * shares)
