"""What a contributor releases before any sums: each numeric column's range and histogram."""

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
"""Bound on a histogram's points, in half-widths of the column's range from its middle."""

_MEDIANS_SHARE_OF_MARGINALS = Fraction(3, 10)
"""Fraction of the marginals' cost that pays for medians, if a column has no declared range."""

_WINDOW_HALF_WIDTH_SDS = 1.25
"""Half-width of the window to which a sketch clips a numeric column, in standard deviations.

A sketch has so much noise that it gains more from a narrow range than the tails are worth.
"""

_EVEN_EDGES = np.linspace(-1, 1, 7)
"""Evenly spaced values of z at which a histogram is cut into groups.

All that is clipped at one end is one group, because no sum tells its rows apart.
"""

_EDGE_PROBABILITIES = np.arange(1, 7) / 7
"""Cumulative probabilities at whose quantiles a histogram is also cut into groups."""


@dataclass(frozen=True)
class NoisyMarginal:
    """One column's distribution, as the noisy counts show it. A category has only its scoring."""

    scoring: sums.RowScoring
    points: Sequence[float] = ()
    """Typical values of the score z before clipping. Empty if the counts showed no spread."""
    shares: Sequence[float] = ()
    """The share of the observed cells at each of the `points`."""
    fidelity: float = 1.0
    """The correlation of the clipped column with the unclipped one."""

    def window(self) -> tuple[float, float, float]:
        """The centre and half-width of the bulk of a numeric column's z, and a slope.

        A sketch clips z to this window and stretches the window to ±1. The slope is that of the
        regression of the stretched score on z.
        """
        if len(self.points) < 2:
            return 0.0, 1.0, 1.0
        points = np.clip(self.points, -1, 1)
        shares = np.array(self.shares)
        mean = shares @ points
        centred = points - mean
        variance = max(shares @ centred**2, 1 / sums.SCORE_STEPS**2)
        low, high = np.clip(
            mean + _WINDOW_HALF_WIDTH_SDS * math.sqrt(variance) * np.array([-1, 1]), -1, 1
        )
        half_width = (high - low) / 2
        slope = shares @ (centred * np.clip(points, low, high)) / variance / half_width
        return low + half_width, half_width, max(slope, 1.0)


def release_marginals(
    cells: Columns,
    scorings: Sequence[Scoring],
    unit: Unit,
    allowance: Allowance,
    share: Fraction,
    noise: float,
) -> tuple[list[NoisyMarginal], Noisy | None]:
    """Each column's marginal, and the noisy counts from which all of them were made.

    The release spends this `share` of the `allowance`. If all columns are categories, there are no
    counts.

    A range is chosen for the `noise`: the standard error that a correlation will have, for each
    standard deviation in the range's width.
    """
    marginals = {
        place: NoisyMarginal(sums.CategoricalScoring(scoring.levels))
        for place, scoring in enumerate(scorings)
        if isinstance(scoring, Category)
    }
    counts = None
    if numeric := [place for place in range(len(scorings)) if place not in marginals]:
        columns = moments.sorted_columns(cells, numeric)
        is_record = unit is Unit.RECORD
        numeric_scorings = [scorings[place] for place in numeric]
        declared = [each if isinstance(each, Declared) else None for each in numeric_scorings]
        medians = np.array([each.centre if each else math.nan for each in declared])
        if len(unknown := np.flatnonzero(np.isnan(medians))):
            undeclared = [columns[place] for place in unknown]
            changed = len(unknown) if is_record else 1
            medians[unknown] = moments.noisy_medians(
                undeclared, allowance, share * _MEDIANS_SHARE_OF_MARGINALS, changed
            )
            share *= 1 - _MEDIANS_SHARE_OF_MARGINALS
        product = moments.histograms(columns, medians).for_cells(len(columns) if is_record else 1)
        counts = release.add_noise(product, allowance, share, "histograms")
        for place, given, median, row in zip(
            numeric, declared, medians, counts.values, strict=True
        ):
            chosen = given or ranges.choose_range(median, row, counts.sigma, noise)[0]
            scoring = sums.NumericScoring(chosen.low, chosen.high, chosen.centre)
            marginals[place] = _grouped(scoring, *ranges.distribution(median, row, counts.sigma))
    return [marginals[place] for place in range(len(scorings))], counts


def _grouped(scoring: sums.NumericScoring, values: Floats, shares: Floats) -> NoisyMarginal:
    """The marginal of a numeric column, with its noisy histogram merged into at most 20 points."""
    positions = np.clip(scoring.position(values), -FARTHEST_POINT, FARTHEST_POINT)
    clipped = np.clip(positions, -1, 1)
    if len(values) < 2 or not np.ptp(clipped):
        return NoisyMarginal(scoring)
    edges = np.union1d(_EVEN_EDGES, np.interp(_EDGE_PROBABILITIES, np.cumsum(shares), positions))
    _, groups = np.unique(np.searchsorted(edges, positions), return_inverse=True)
    totals = np.bincount(groups, shares)
    covariance = np.cov(positions, clipped, aweights=shares, ddof=0)
    fidelity = covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1])
    means = np.bincount(groups, shares * positions) / totals
    points = np.clip(means, -FARTHEST_POINT, FARTHEST_POINT)  # Rounding can take a mean past it.
    return NoisyMarginal(
        scoring, points.tolist(), totals.tolist(), float(np.clip(fidelity, 0.1, 1))
    )
