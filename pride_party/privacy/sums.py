"""Sums of a holder's rounded columns times a contributor's scores: their bounds and their noise.

A row's scores s depend on that row alone. The holder gives each row the values a of its rounded
columns, in the few bits of a `Coding`, and a bit w for whether it fits the row. It gets two noisy
tables:

    the sums       Σ (c·w, weight₁·a₁, weight₂·a₂, …)ᵀ s,    where c is a weight for the bit
    the products   Σ w sⱼsₖ, for the linear scores of each two different columns

The transfer lets it choose those bits and nothing else, so the bounds hold for a dishonest holder.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from pride_party.privacy import release
from pride_party.privacy.charge import PRODUCTS_PART, SUMS_PART, HolderAllowance
from pride_party.privacy.coding import Coding
from pride_party.privacy.release import Product, Unit, ceil_sqrt
from pride_party.privacy.scores import Columns, Floats, Integers

SCORE_STEPS = 256
"""Grid steps in one unit of a score."""

SQUARE_WEIGHT = 1.625
"""Weight of z² in a numeric column's scores (z, weight · z²).

Up to a weight of about 1.66, that pair moves no further than z can alone.
"""

MISSING_SQUARE = 0.25
"""The score of a missing value in the place of the square.

The point (0, 1, 0.25) lies within 2 of every (z, 0, 1.625 z²), so its indicator costs no noise.
"""

_INDICATOR_SCORE = math.isqrt(2 * SCORE_STEPS**2)
"""The score of a level in a category of more than two: √2 units, in grid steps.

A change of level then moves the scores by at most 2 units, as a numeric cell does.
"""


@dataclass(frozen=True)
class NumericScoring:
    """Scoring of a numeric column as z, from −1 to 1 over a range, and `SQUARE_WEIGHT` · z².

    A missing value counts as the centre, unless the scoring `scores_missing`. The scores are then
    z, an indicator of a missing value, and the square.
    """

    low: float = -1.0
    high: float = 1.0
    centre: float = 0.0
    scores_missing: bool = False
    is_signed = True
    """Whether the linear scores of two cells can be each other's negatives."""
    linear_norm = SCORE_STEPS**2
    """The largest squared norm of the linear scores, in squared grid steps."""

    @property
    def width(self) -> int:
        return 2 + self.scores_missing

    @property
    def linear_width(self) -> int:
        """The number of scores that are not squares. They come first."""
        return 1 + self.scores_missing

    def position(self, cells: Floats) -> Floats:
        """The score z of each of the `cells`, before it is clipped to ±1."""
        filled = np.where(np.isnan(cells), self.centre, cells)
        with np.errstate(all="ignore"):
            return np.asarray((filled - self.low) / (self.high - self.low) * 2 - 1)

    def score(self, cells: Floats) -> Integers:
        """The scores of the `cells`. Whatever a cell holds, it gets a row of one table."""
        steps = np.rint(np.clip(np.nan_to_num(self.position(cells)), -1, 1) * SCORE_STEPS)
        places = steps.astype(np.intp) + SCORE_STEPS
        if not self.scores_missing:
            return _numeric_scores()[places]
        return _scores_with_missing()[np.where(np.isnan(cells), -1, places)]

    @property
    def possible(self) -> Integers:
        """A row for each set of scores that a cell can have."""
        return _scores_with_missing() if self.scores_missing else _numeric_scores()

    @property
    def change(self) -> int:
        """The most that one cell can move the scores, as a squared norm."""
        return _largest_numeric_change(self.scores_missing)


@dataclass(frozen=True)
class CategoricalScoring:
    """Scoring of a category with `count` levels. A missing value scores 0.

    Two levels score as a numeric column that is −1 or 1. More levels have an indicator each.
    """

    count: int

    @property
    def width(self) -> int:
        return self.count

    @property
    def linear_width(self) -> int:
        return 1 if self.count == 2 else self.count

    @property
    def is_signed(self) -> bool:
        """Whether the linear scores of two cells can be each other's negatives."""
        return self.count == 2

    @property
    def linear_norm(self) -> int:
        """The largest squared norm of the linear scores."""
        return (SCORE_STEPS if self.count == 2 else _INDICATOR_SCORE) ** 2

    def score(self, cells: Floats) -> Integers:
        """The scores of `cells` that hold the indices of their levels."""
        indicators = (cells[:, None] == np.arange(self.count)).astype(np.int64)
        if self.count == 2:  # Only the square tells a missing value from half a row of each level.
            return np.asarray(
                _numeric_scores()[SCORE_STEPS * np.diff(indicators)[:, 0] + SCORE_STEPS]
            )
        return np.asarray(_INDICATOR_SCORE * indicators)

    @property
    def possible(self) -> Integers:
        """A row for each set of scores that a cell can have."""
        return self.score(np.r_[np.nan, 0 : self.count])

    @property
    def change(self) -> int:
        """The most that one cell can move the scores, as a squared norm."""
        return _largest_numeric_change(False) if self.count == 2 else 2 * self.linear_norm


RowScoring = NumericScoring | CategoricalScoring


@cache
def _numeric_scores() -> Integers:
    """Every possible pair of scores of a numeric cell: a row for each grid point of z."""
    steps = np.arange(-SCORE_STEPS, SCORE_STEPS + 1)
    return np.column_stack(
        [steps, np.rint(SQUARE_WEIGHT * steps**2 / SCORE_STEPS).astype(np.int64)]
    )


@cache
def _scores_with_missing() -> Integers:
    """The `_numeric_scores` with an indicator between them, and a last row for a missing value."""
    missing = [0, SCORE_STEPS, round(MISSING_SQUARE * SCORE_STEPS)]
    return np.vstack([np.insert(_numeric_scores(), 1, 0, axis=1), missing])


@cache
def _largest_numeric_change(scores_missing: bool) -> int:
    """The largest squared distance between the scores of two numeric cells.

    The search covers every pair of rows of the table of scores, so the bound needs no further
    argument.
    """
    table = _scores_with_missing() if scores_missing else _numeric_scores()
    return int(np.square(table[:, None] - table).sum(axis=2).max())


@dataclass(frozen=True)
class RowScorer:
    """The scores of all of a contributor's columns, and how far a neighbour can move them."""

    scorings: Sequence[RowScoring]

    @cached_property
    def column_of(self) -> NDArray[np.intp]:
        """For each score, the index of its column."""
        return np.repeat(np.arange(len(self.scorings)), [each.width for each in self.scorings])

    @cached_property
    def linear(self) -> NDArray[np.intp]:
        """The places of the scores that are not squares."""
        return np.flatnonzero([n < s.linear_width for s in self.scorings for n in range(s.width)])

    @cached_property
    def pairs(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """For each product, the places of its earlier and its later score."""
        columns = self.column_of[self.linear]
        earlier, later = np.nonzero(columns[:, None] < columns)
        return self.linear[earlier], self.linear[later]

    def without_missing(self) -> "RowScorer":
        """The scorer that takes each missing value of a numeric column for its centre."""
        return RowScorer(
            [
                replace(each, scores_missing=False) if isinstance(each, NumericScoring) else each
                for each in self.scorings
            ]
        )

    def of(self, cells: Columns) -> NDArray[np.int16]:
        """The scores of each row of the `cells`, in grid steps."""
        scores = np.empty((len(cells), len(self.column_of)), np.int16)
        for place, scoring in enumerate(self.scorings):
            scores[:, self.column_of == place] = scoring.score(cells[:, place : place + 1][:, 0])
        return scores

    @cached_property
    def largest(self) -> Integers:
        """The largest magnitude of each score."""
        return np.concatenate([np.abs(each.possible).max(axis=0) for each in self.scorings])

    @cached_property
    def divisors(self) -> Integers:
        """For each score, the largest integer that divides all of its values."""
        return np.concatenate([np.gcd.reduce(each.possible) for each in self.scorings])

    def products(self, scores: Integers) -> Integers:
        """The product of each of the `pairs` of a row's `scores`, for one row or for several."""
        return scores[..., self.pairs[0]] * scores[..., self.pairs[1]]

    def change(self, unit: Unit) -> int:
        """The most that a neighbour moves a row's scores, as a squared norm."""
        changes = [scoring.change for scoring in self.scorings]
        return max(changes) if unit is Unit.CELL else sum(changes)

    def sums_sensitivity(self, coding: Coding, unit: Unit) -> int:
        """The most that a neighbour moves the sums, in L2 norm.

        One row changes them by the outer product of the holder's weighted bit and rounded columns
        in that row with the change in its scores.
        """
        return ceil_sqrt(self.change(unit) * sum(reach**2 for reach in coding.reaches))

    def products_sensitivity(self, unit: Unit) -> int:
        """The most that a neighbour moves the products, in L2 norm.

        A cell's change is multiplied by the other columns' linear scores.

        When a record's u becomes v, the products of columns j and k move by at most
        2NⱼNₖ − 2cⱼcₖ in squared norm, where N bounds a column's squared norm and c = u·v in it. The
        change is convex in each column's scores, so it is largest at their extremes. There c is ±N,
        or for several levels N or 0. The sum over pairs is (ΣN)² − ΣN² − (Σc)² + Σc². It is linear
        in each c, so the c = 0 of a missing value's indicator gives no more than one of ±N.
        """
        total = sum(scoring.linear_norm for scoring in self.scorings)
        if unit is Unit.CELL:
            return ceil_sqrt(max(s.change * (total - s.linear_norm) for s in self.scorings))
        signed = sum(scoring.is_signed for scoring in self.scorings)
        several = len(self.scorings) - signed
        signed_norm = SCORE_STEPS**2
        level_norm = _INDICATOR_SCORE**2
        least = min(
            (net * signed_norm + same * level_norm) ** 2 + (several - same) * level_norm**2
            for net in range(-signed, signed + 1, 2)
            for same in range(several + 1)
        )
        return ceil_sqrt(total**2 - least)

    def for_sketch(self, scores: NDArray[np.int16], windows: Floats, unit: Unit) -> Product:
        """The linear `scores` for a sketch, with each numeric column's window stretched to ±1.

        `windows` has a row for each column, with a centre and a half-width that no cell decides.
        """
        linear = scores[:, self.linear].astype(np.int64)
        for place, column in enumerate(self.column_of[self.linear]):
            if isinstance(self.scorings[column], NumericScoring):
                centre = windows[column, 0]
                half_width = windows[column, 1]
                stretched = (linear[:, place] - centre * SCORE_STEPS) / half_width
                linear[:, place] = np.rint(np.clip(stretched, -SCORE_STEPS, SCORE_STEPS))
        return Product(linear, ceil_sqrt(self.change(unit)), 1 / SCORE_STEPS)


@dataclass(frozen=True, repr=False)
class NoisySums:
    """One holder's sums and products with their noise, whose σ are in the same integer steps."""

    sums: Integers
    products: Integers
    sums_sigma: int
    products_sigma: int


@dataclass(frozen=True)
class SumsQuery:
    """What one holder asks of the scores: the `coding` of its bit and of its rounded columns."""

    scorer: RowScorer
    coding: Coding
    unit: Unit

    def sigmas(self, allowance: HolderAllowance) -> tuple[int, int]:
        """The σ that `add_noise` would give the sums, and the products if there are any."""
        of_sums = release.sigma_for(self._sums_sensitivity, allowance.price(SUMS_PART))
        if not len(self.scorer.pairs[0]):
            return of_sums, 0
        sensitivity = self.scorer.products_sensitivity(self.unit)
        return of_sums, release.sigma_for(sensitivity, allowance.price(PRODUCTS_PART))

    def add_noise(
        self, sums: Integers, products: Integers, allowance: HolderAllowance
    ) -> NoisySums:
        """Add the noise that the `allowance` pays for, modulo 2⁶⁴, and use that up.

        A transfer passes its negated masks in place of the exact `sums` and `products`.
        """
        products_sigma = 0
        if products.size:
            products, products_sigma = release.add_noise_to_integers(
                products, self.scorer.products_sensitivity(self.unit), allowance, PRODUCTS_PART
            )
        sums, sums_sigma = release.add_noise_to_integers(
            sums, self._sums_sensitivity, allowance, SUMS_PART
        )
        return NoisySums(sums, products, sums_sigma, products_sigma)

    @property
    def _sums_sensitivity(self) -> int:
        return self.scorer.sums_sensitivity(self.coding, self.unit)
