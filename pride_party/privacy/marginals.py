"""What a contributor releases by itself before any sums: each number's range and histogram."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pride_party.privacy import moments, ranges, release, sums
from pride_party.privacy.charge import Allowance
from pride_party.privacy.release import Noisy, Unit
from pride_party.privacy.scores import Category, Columns, Declared, Floats, Scoring

FARTHEST_POINT = 1e3
"""The largest point of a histogram, in half-widths of the range from its middle."""

_MEDIANS = Fraction(3, 10)
"""Of the share for the histograms, if a column has no declared range."""

_WINDOW_DEVIATIONS = 1.25

_EVEN_EDGES, _QUANTILE_EDGES = np.linspace(-1, 1, 7), np.arange(1, 7) / 7
"""Both cut a histogram into groups. All that is clipped at one end is one group, because no sum
tells its rows apart."""


@dataclass(frozen=True)
class NoisyMarginal:
    """One column, as far as the noisy counts show it. A category has only its scoring."""

    scoring: sums.RowScoring
    points: Sequence[float] = ()
    """Typical values of z before clipping. There are none if the counts showed no spread."""
    shares: Sequence[float] = ()
    fidelity: float = 1.0
    """The correlation of the clipped column with the whole one."""

    def window(self) -> tuple[float, float, float]:
        """The centre and half-width of a number's bulk, and the slope on z of z stretched to it.

        A sketch has so much noise that it gains more from a narrow range than the tails are worth.
        """
        if len(self.points) < 2:
            return 0.0, 1.0, 1.0
        points, shares = np.clip(self.points, -1, 1), np.array(self.shares)
        centred = points - (mean := shares @ points)
        variance = max(shares @ centred**2, 1 / sums.SCORE_STEPS**2)
        low, high = np.clip(
            mean + _WINDOW_DEVIATIONS * math.sqrt(variance) * np.array([-1, 1]), -1, 1
        )
        half = (high - low) / 2
        slope = shares @ (centred * np.clip(points, low, high)) / variance / half
        return low + half, half, max(slope, 1.0)


def release_marginals(
    cells: Columns,
    scorings: Sequence[Scoring],
    unit: Unit,
    allowance: Allowance,
    share: Fraction,
    noise: float,
) -> tuple[list[NoisyMarginal], Noisy | None]:
    """Each column's marginal, and the noisy counts from which all of them were made.

    It spends this `share` of the `allowance`. If all columns are categories, it has no counts.

    A range is chosen for the `noise` that a correlation will have, for each deviation in its width.
    """
    found = {
        p: NoisyMarginal(sums.CategoricalScoring(s.levels))
        for p, s in enumerate(scorings)
        if isinstance(s, Category)
    }
    counts = None
    if numeric := [place for place in range(len(scorings)) if place not in found]:
        columns, is_record = moments.sorted_columns(cells, numeric), unit is Unit.RECORD
        declared = [s if isinstance(s := scorings[place], Declared) else None for place in numeric]
        medians = np.array([each.centre if each else math.nan for each in declared])
        if len(unknown := np.flatnonzero(np.isnan(medians))):
            some, changed = [columns[place] for place in unknown], len(unknown) if is_record else 1
            medians[unknown] = moments.noisy_medians(some, allowance, share * _MEDIANS, changed)
            share *= 1 - _MEDIANS
        product = moments.histograms(columns, medians).for_cells(len(columns) if is_record else 1)
        counts = release.add_noise(product, allowance, share, "histograms")
        for place, given, median, row in zip(
            numeric, declared, medians, counts.values, strict=True
        ):
            chosen = given or ranges.choose(median, row, counts.sigma, noise)[0]
            number = sums.NumericScoring(chosen.low, chosen.high, chosen.centre)
            found[place] = _grouped(number, *ranges.distribution(median, row, counts.sigma))
    return [found[place] for place in range(len(scorings))], counts


def _grouped(number: sums.NumericScoring, values: Floats, shares: Floats) -> NoisyMarginal:
    """Merge a noisy histogram's bins into at most 20 points."""
    positions = np.clip(number.position(values), -FARTHEST_POINT, FARTHEST_POINT)
    if len(values) < 2 or not np.ptp(clipped := np.clip(positions, -1, 1)):
        return NoisyMarginal(number)
    edges = np.union1d(_EVEN_EDGES, np.interp(_QUANTILE_EDGES, np.cumsum(shares), positions))
    _, groups = np.unique(np.searchsorted(edges, positions), return_inverse=True)
    totals, spread = (
        np.bincount(groups, shares),
        np.cov(positions, clipped, aweights=shares, ddof=0),
    )
    fidelity = spread[0, 1] / math.sqrt(spread[0, 0] * spread[1, 1])
    means = np.bincount(groups, shares * positions) / totals
    points = np.clip(means, -FARTHEST_POINT, FARTHEST_POINT)  # Rounding can take a mean past it.
    return NoisyMarginal(number, points.tolist(), totals.tolist(), float(np.clip(fidelity, 0.1, 1)))
