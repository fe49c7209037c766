"""What a contributor releases before any sums: each numeric column's range and histogram."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from pride_party.privacy import moments, ranges, release, sums
from pride_party.privacy.charge import Allowance
from pride_party.privacy.release import Noisy, Unit
from pride_party.privacy.scores import Category, Columns, Declared, Floats, Scoring

FARTHEST_POINT = 1e3
"""Bound on a histogram's points, in half-widths of the column's range from its middle."""

_HISTOGRAMS_SHARE_OF_MARGINALS = Fraction(6, 10)
"""Fraction of the marginals' cost that pays for the histograms. The medians get what they need of
the rest, and the counts of outliers get what is then left."""

_MOST_MEDIANS_SHARE = Fraction(3, 10)
"""Largest fraction of the marginals' cost that pays for the medians."""

_VOTE_ERROR = 1 / 40
"""σ of a vote, as a share of the rows, that is enough for a median. The search then ends within a
few percentiles of it, also in a column that is mostly missing."""

_MISSING_SIGMAS = 4
"""Multiple of its σ that a count of missing values must pass for them to get a score. Noise alone
passes it once in 30,000 times."""

_MISSING_PER_ROOT_ROWS = 0.2
"""Multiple of √n that a count of missing values must also pass. Filling fewer with the mean moves
an effect by under a tenth of its standard error, even beside a strong confounder."""

_OUTLIER_SIGMAS = 2.75
"""Multiple of its σ that a count of outliers must pass. Noise alone passes it for one column in
300, and then only lowers a verdict."""

_WINDOW_HALF_WIDTH_SDS = 1.25
"""Half-width of the window to which a sketch clips a numeric column, in standard deviations.

A sketch has so much noise that it gains more from a narrow range than the tails are worth.
"""

_EVEN_EDGES = np.linspace(-1, 1, 7)
"""Evenly spaced values of z at which a histogram is cut into groups."""

COHORT_BIN_WIDTH = 1 / 9
"""The distance between the `_COHORT_EDGES`."""

_COHORT_EDGES = np.linspace(-1, 1, round(2 / COHORT_BIN_WIDTH) + 1)
"""The `_EVEN_EDGES` for a hidden holder, whose cohort may fill only a small part of the range."""

_TAIL_EDGES = np.array([-4, -1.75, 1.75, 4])
"""Values of z at which the clipped tails are cut too. No sum tells their rows apart, but their
variance depends on how far they spread."""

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
    missing_share: float | None = None
    """The share of the cells that are missing."""
    has_outliers: bool = False
    """Whether some cells lie far beyond all `points`, though too few for the histogram to show."""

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
    cohort_rows: int | None = None,
    has_absent: bool = False,
) -> tuple[list[NoisyMarginal], list[Noisy]]:
    """Each column's marginal, and the noisy counts from which all of them were made.

    The release spends this `share` of the `allowance`. If all columns are categories, there are no
    counts.

    A range is chosen for the `noise`: the standard error that a correlation will have, for each
    standard deviation in the range's width. `cohort_rows` is the most rows of a hidden holder,
    which may lie anywhere among all rows. A hidden contributor's table `has_absent` people, who
    share one value in each column.
    """
    marginals = {
        place: NoisyMarginal(sums.CategoricalScoring(scoring.levels))
        for place, scoring in enumerate(scorings)
        if isinstance(scoring, Category)
    }
    pieces: list[Noisy] = []
    if numeric := [place for place in range(len(scorings)) if place not in marginals]:
        found, pieces = _numeric_marginals(
            moments.sorted_columns(cells, numeric),
            [s if isinstance(s := scorings[place], Declared) else None for place in numeric],
            len(cells),
            unit,
            allowance,
            share,
            noise,
            cohort_rows,
            has_absent,
        )
        marginals |= dict(zip(numeric, found, strict=True))
    return [marginals[place] for place in range(len(scorings))], pieces


def _numeric_marginals(
    columns: Sequence[Floats],
    declared: Sequence[Declared | None],
    rows: int,
    unit: Unit,
    allowance: Allowance,
    share: Fraction,
    noise: float,
    cohort_rows: int | None,
    has_absent: bool,
) -> tuple[list[NoisyMarginal], list[Noisy]]:
    """Release medians, histograms around them, and counts of what lies far beyond those."""
    changed = len(columns) if unit is Unit.RECORD else 1
    medians, spent = _centres(columns, declared, rows, changed, allowance, share)
    histograms = moments.with_missing(moments.histograms(columns, medians), columns, rows)
    histograms_share = share * _HISTOGRAMS_SHARE_OF_MARGINALS
    counts = release.add_noise(
        histograms.for_cells(changed), allowance, histograms_share, "histograms"
    )
    bins = counts.values[:, :-1]
    seen = [ranges.distribution(*each, counts.sigma) for each in zip(medians, bins, strict=True)]
    beyond = moments.outliers(columns, [ranges.OutlierLimits.of(*each) for each in seen])
    outliers = release.add_noise(
        beyond.for_cells(changed), allowance, share - spent - histograms_share, "outliers"
    )
    fitted = cohort_rows or rows
    least_missing = max(_MISSING_SIGMAS * counts.sigma, _MISSING_PER_ROOT_ROWS * math.sqrt(fitted))
    marginals = []
    for place, within in enumerate(declared):
        values, shares = seen[place]
        if cohort_rows:
            values, shares = ranges.subdivided(medians[place], values, shares)
        chosen = within
        if chosen is None or chosen.is_outer_bound:
            chosen, _ = ranges.choose_range(
                medians[place], bins[place], counts.sigma, noise, within, fitted / rows
            )
        missing = float(counts.values[place, -1])
        centre = _members_centre(values, shares, chosen) if has_absent else chosen.centre
        scoring = sums.NumericScoring(chosen.low, chosen.high, centre, missing > least_missing)
        marginal = replace(
            _grouped(scoring, values, shares, _COHORT_EDGES if cohort_rows else _EVEN_EDGES),
            missing_share=min(max(missing / rows, 0), 1),
            has_outliers=bool(outliers.values[place] > _OUTLIER_SIGMAS * outliers.sigma),
        )
        marginals.append(marginal)
    return marginals, [counts, outliers]


def _members_centre(values: Floats, shares: Floats, chosen: Declared) -> float:
    """The mean of a noisy histogram without its commonest value, which is that of absent people.

    Only a member can lack a value, and would be an outlier among members at the centre of all rows.
    """
    if len(values) < 2:
        return chosen.centre
    is_other = np.arange(len(values)) != shares.argmax()
    mean = np.average(values[is_other], weights=shares[is_other])
    return float(np.clip(mean, chosen.low, chosen.high))


def _centres(
    columns: Sequence[Floats],
    declared: Sequence[Declared | None],
    rows: int,
    changed: int,
    allowance: Allowance,
    share: Fraction,
) -> tuple[Floats, Fraction]:
    """Each column's declared centre or else its noisy median, and the share that this has spent."""
    centres = np.array([each.centre if each else math.nan for each in declared])
    unknown = [place for place, each in enumerate(declared) if not each or each.is_outer_bound]
    if not unknown:
        return centres, Fraction(0)
    changed = min(changed, len(unknown))
    needed = changed * (moments.vote_sigma(allowance.multiplier) / (_VOTE_ERROR * rows)) ** 2
    spent = min(Fraction(math.ceil(min(needed, 1) * 2**20), 2**20), share * _MOST_MEDIANS_SHARE)
    centres[unknown] = moments.noisy_medians(
        [columns[place] for place in unknown],
        [declared[place] for place in unknown],
        allowance,
        spent,
        changed,
    )
    return centres, spent


def _grouped(
    scoring: sums.NumericScoring, values: Floats, shares: Floats, even_edges: Floats
) -> NoisyMarginal:
    """The marginal of a numeric column, with its noisy histogram merged into a few points."""
    positions = np.clip(scoring.position(values), -FARTHEST_POINT, FARTHEST_POINT)
    clipped = np.clip(positions, -1, 1)
    if len(values) < 2 or not np.ptp(clipped):
        return NoisyMarginal(scoring)
    quantiles = np.interp(_EDGE_PROBABILITIES, np.cumsum(shares), positions)
    edges = np.union1d(np.r_[even_edges, _TAIL_EDGES], quantiles)
    _, groups = np.unique(np.searchsorted(edges, positions), return_inverse=True)
    totals = np.bincount(groups, shares)
    covariance = np.cov(positions, clipped, aweights=shares, ddof=0)
    fidelity = covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1])
    means = np.bincount(groups, shares * positions) / totals
    points = np.clip(means, -FARTHEST_POINT, FARTHEST_POINT)  # Rounding can take a mean past it.
    return NoisyMarginal(
        scoring, points.tolist(), totals.tolist(), float(np.clip(fidelity, 0.1, 1))
    )
