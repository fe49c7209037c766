"""Choosing ranges and estimating correlations from noisy counts. Nothing here sees a cell."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pride_party.privacy.release import Noisy
from pride_party.privacy.scores import Declared, Floats

_DISTANCES = 2.0 ** (np.arange(-512, 513) / 4 + 1 / 64)
"""Distances of the bins' edges from a median: four to each doubling, from 10⁻³⁸ to 10³⁸."""

EDGES = np.concatenate([-_DISTANCES[::-1], _DISTANCES])
"""Edges of a histogram's bins on both sides of a median, as offsets in the column's units."""

WIDEST = Declared(0, 4 + 2**-20, 0, 1)
"""A range whose bounds are at least those of every range that `choose_range` can give."""

_MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
"""Midpoints of a histogram's bins, as offsets from the median in the column's units."""

_BIN_WIDTH = 2 ** (1 / 8) - 2 ** (-1 / 8)
"""The width of a bin, as a share of its distance from the median."""

_SUBDIVISIONS = np.array([-3, -1, 1, 3]) / 8
"""The middles of a bin's quarters, in widths from its own middle."""

_SURE_SDS = 5.7
"""Count above which a bin surely holds cells, in standard deviations of the noise.

Noise alone passes it once in 10⁸ times.
"""

_LIKELY_SDS = 1.5
"""Count above which a bin likely holds cells, in standard deviations of the noise.

That is enough for a bin beside an occupied one.
"""

_WINDOW_BINS = 8
"""Adjacent bins whose counts are also tested as one sum: two doublings of the distance.

Together they hold over a quarter of a normal column, and stand out from the noise where no one of
them does.
"""

_MOST_LIKELY_BINS = 16
"""The most bins by which likely counts may extend a column's reach: four doublings."""

_RATE_BINS = 4
"""Bins in one doubling of the distance. A tail's rate of fall is taken from its last two."""

_CONTINUED_BINS = 12
"""Bins for which a tail that fades into the noise is continued: three more doublings."""

_SLOWEST_FALL = 1 / 4
"""The largest ratio of a continued tail's counts from one doubling to the next.

The tail then falls by at least as much as the squared distance grows.
"""

_MOST_CLIPPED_BINS = 48
"""The most bins that a range may clip at each end.

Twelve doublings of the distance cover any tail that is worth clipping.
"""

_COHORT_SHIFT = 1.5
"""How far a hidden cohort is taken to lie from the other rows, in normal scores."""

_CLIPPED_COHORT_SHARE = 0.01
"""The share of a hidden cohort that a range may clip at one end, if all who lie there are in it."""

_MOST_WIDENING = 0.15
"""The most by which each end of a range moves out for a hidden cohort, as a share of its width."""

_FALLBACK_RANGE = Declared(-2, 2, 0, 1)
"""The range of a column whose histogram shows nothing. Any range keeps the guarantee."""

_OUTLIER_SDS = 5
"""Least distance of an outlier from the mean, in standard deviations. A normal column has under one
such cell in a million."""

_OUTLIER_MARGIN = 2 ** (1 / 4)
"""The width of a bin, as a factor. A cell in the last bin that shows is no outlier."""

_FAR_OUT = 5
"""The multiple of an outlier limit at which a cell counts as a whole outlier. Cells just beyond the
limit are only the part of an ordinary tail that the noise hides, and count for little."""


@dataclass(frozen=True)
class Clipping:
    """How a clipped column relates to the unclipped one."""

    fidelity: float = 1.0
    """The correlation of the clipped column with the unclipped one."""
    slope: float = 1.0
    """The slope of the regression of the clipped column on the unclipped one."""


def floats_of(codes: NDArray[np.uint64]) -> Floats:
    """The finite float at each of the `codes`, which number all floats in ascending order."""
    top = np.uint64(1 << 63)
    values = np.where(codes >= top, codes ^ top, ~codes).view(np.float64)
    return np.where(np.isfinite(values), values, np.where(codes >= top, 1e308, -1e308))


def choose_range(
    median: float,
    counts: NDArray[np.float32],
    sigma: float,
    noise: float,
    within: Declared | None = None,
    cohort_share: float = 1.0,
) -> tuple[Declared, Clipping]:
    """A range for a column with these noisy `counts`, and what clipping to it does to the column.

    A narrow range loses variance, and a wide one drowns in noise. The choice minimizes the squared
    share of the variance that is lost plus the square of three standard errors of a correlation.
    One standard error is `noise` for each standard deviation in the range's width.

    The range lies `within` the declared one, and is all of that if the counts show no spread.

    A hidden holder has only a `cohort_share` of the rows, which may lie at either end. The choice
    then minimizes the sum of that loss for a low, a typical and a high cohort.
    """
    bins, shares = _bin_shares(counts, sigma)
    fallback = _FALLBACK_RANGE
    if within:
        centre = median if len(bins) else within.centre
        fallback = Declared(within.low, within.high, centre, (within.high - within.low) / 4)
        if len(bins) < 2:
            return fallback, Clipping()
    if len(bins) < 2:  # Codes such as 1 and 2, of which one is rare, lie near the median.
        centre = float(median + _MIDDLES[bins].sum())
        is_known = len(bins) and abs(centre) < 2**30
        return (
            Declared(centre - 2, centre + 2, centre, 1) if is_known else _FALLBACK_RANGE
        ), Clipping()
    size = np.abs(_MIDDLES[bins]).max()
    values = _MIDDLES[bins] / size
    lows = EDGES[bins[:_MOST_CLIPPED_BINS], None] / size
    highs = EDGES[bins[-_MOST_CLIPPED_BINS:] + 1] / size
    if within:
        ends = (np.array([within.low, within.high]) - median) / size
        lows, highs = np.clip(lows, *ends), np.clip(highs, *ends)
    tables = [_clipping(values, each, lows, highs) for each in _cohorts(shares, cohort_share)]
    loss = sum(
        (1 - r_squared) ** 2 + (3 * noise * (highs - lows)) ** 2 / (r_squared * variances + 1e-100)
        for _, variances, r_squared, _ in tables
    )
    means, _, r_squared, slopes = tables[0]
    i, j = np.unravel_index(np.argmin(np.where(highs > lows, loss, np.inf)), means.shape)
    low, high, centre = (float(median + size * v) for v in (lows[i, 0], highs[j], means[i, j]))
    if cohort_share < 1:
        low, high = _widened(
            low, high, *subdivided(median, median + size * values, shares), cohort_share
        )
        low, high = (max(low, within.low), min(high, within.high)) if within else (low, high)
    fidelity = np.sqrt(max(r_squared[i, j], 0.1))
    slope = slopes[i, j]
    try:
        return Declared(low, high, centre, (high - low) / 4), Clipping(fidelity, max(slope, 0.01))
    except ValueError:
        return fallback, Clipping()


def _clipping(values: Floats, shares: Floats, lows: Floats, highs: Floats) -> tuple[Floats, ...]:
    """What each range from `lows` to `highs` does to a distribution.

    The tables are the clipped values' mean, their variance, their squared correlation with the
    unclipped ones, and their slope on those.
    """
    centred = values - shares @ values
    variance = shares @ centred**2
    clipped = np.clip(values, lows[..., None], highs[:, None])
    means = clipped @ shares
    covariances = clipped @ (shares * centred)
    variances = np.square(clipped - means[..., None]) @ shares
    r_squared = np.clip(covariances**2 / (variances * variance + 1e-28 * variance**2), 1e-9, 1)
    return means, variances, r_squared, covariances / variance


def _widened(
    low: float, high: float, values: Floats, shares: Floats, cohort_share: float
) -> tuple[float, float]:
    """A range's ends, moved a little further out unless they clip hardly any of a cohort.

    An end that costs next to no variance of all rows can still cut through such a cohort.
    """
    clipped = _CLIPPED_COHORT_SHARE * cohort_share
    ends = values[np.searchsorted(np.cumsum(shares)[:-1], [clipped, 1 - clipped])]
    most = _MOST_WIDENING * (high - low)
    return float(np.clip(ends[0], low - most, low)), float(np.clip(ends[1], high, high + most))


def _cohorts(shares: Floats, cohort_share: float) -> list[Floats]:
    """The `shares` of all rows, and those of a cohort that leans to either end of them.

    A cohort that is this `cohort_share` of all rows has at most all rows of any bin.
    """
    if cohort_share >= 1:
        return [shares]
    from scipy.special import ndtri  # Slow to load.

    quantiles = ndtri(np.clip(np.cumsum(shares) - shares / 2, 1e-9, 1 - 1e-9))
    cohorts = [shares]
    for shift in (-_COHORT_SHIFT, _COHORT_SHIFT):
        odds = cohort_share / (1 - cohort_share) * np.exp(shift * quantiles - shift**2 / 2)
        members = shares * odds / (1 + odds)
        cohorts.append(members / members.sum())
    return cohorts


def tail(counts: NDArray[np.float32], sigma: float) -> float:
    """How many standard deviations from its mean a column reaches, by its noisy `counts`."""
    bins = np.flatnonzero(_occupied(counts, sigma))
    if len(bins) < 2:
        return 0.0
    centred = _MIDDLES[bins] - np.average(_MIDDLES[bins], weights=counts[bins])
    reach = np.abs(centred[counts[bins] > _SURE_SDS * sigma]).max(initial=0)
    return float(reach / np.sqrt(np.average(centred**2, weights=counts[bins])))


@dataclass(frozen=True)
class OutlierLimits:
    """The distances `below` and `above` a column's `mean`, beyond which its histogram is empty."""

    mean: float = 0.0
    below: float = np.inf
    above: float = np.inf

    @classmethod
    def of(cls, values: Floats, shares: Floats) -> "OutlierLimits":
        """The limits for a histogram with these `values` and `shares`. A blank one has none."""
        if len(values) < 2:
            return cls()
        mean = float(shares @ values)
        size = np.abs(values - mean).max() or 1
        least = _OUTLIER_SDS * size * np.sqrt(shares @ ((values - mean) / size) ** 2)
        reaches = np.abs(values[[0, -1]] - mean) * _OUTLIER_MARGIN
        return cls(mean, *np.maximum(reaches, least).tolist())

    def score(self, cells: Floats) -> Floats:
        """From 0 within the limits to 1 far beyond them, whatever the `cells` hold."""
        with np.errstate(all="ignore"):
            distances = np.maximum(
                (self.mean - cells) / self.below, (cells - self.mean) / self.above
            )
            return np.asarray(np.clip(np.nan_to_num((distances - 1) / (_FAR_OUT - 1)), 0, 1))


def distribution(median: float, counts: NDArray[np.float32], sigma: float) -> tuple[Floats, Floats]:
    """The values that a histogram around this `median` shows, in their order, and their shares."""
    bins, shares = _bin_shares(counts, sigma)
    return median + _MIDDLES[bins], shares


def subdivided(median: float, values: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """A `distribution` around this `median`, with each bin spread evenly over its width."""
    if len(values) < 2:
        return values, shares
    offsets = np.outer(values - median, 1 + _BIN_WIDTH * _SUBDIVISIONS).ravel()
    order = np.argsort(offsets)
    return median + offsets[order], np.repeat(shares / len(_SUBDIVISIONS), len(_SUBDIVISIONS))[
        order
    ]


def _bin_shares(counts: NDArray[np.float32], sigma: float) -> tuple[NDArray[np.intp], Floats]:
    """The bins that hold cells, and their shares.

    A long tail fades into the noise while it still has most of the variance. So a tail that fades
    is continued at the rate at which it was falling.
    """
    seen = np.where(_occupied(counts, sigma), counts, 0).astype(float)
    for side in (slice(len(seen) // 2 + 1, None), slice(len(seen) // 2 - 1, None, -1)):
        outward = seen[side]
        end = len(np.trim_zeros(seen[side], "b"))
        if end < 2 * _RATE_BINS:
            continue
        around = counts[side][end - 2 * _RATE_BINS : end + _RATE_BINS]
        inner, outer, beyond = np.resize(around, (3, _RATE_BINS)).mean(axis=1)
        if 0 < outer < min(inner, _SURE_SDS * sigma):
            fall = min(outer / inner, _SLOWEST_FALL)
            level = min(outer * fall, beyond + sigma)  # It must not contradict the next counts.
            steps = np.arange(len(outward[end : end + _CONTINUED_BINS])) - (_RATE_BINS - 1) / 2
            continued = level * fall ** (steps / _RATE_BINS)
            outward[end : end + _CONTINUED_BINS] = np.where(continued >= 0.5, continued, 0)
    bins = np.flatnonzero(seen)
    return bins, seen[bins] / (seen.sum() or 1)


def _occupied(counts: NDArray[np.float32], sigma: float) -> NDArray[np.bool_]:
    """Whether each bin is taken to hold cells, and not noise alone.

    A sure bin is. So is a likely bin that lies in a window with a sure sum, or next to a bin that
    is taken.
    """
    found = counts > _SURE_SDS * sigma
    rest = np.convolve(np.where(found, 0, counts), np.ones(_WINDOW_BINS), "valid")
    in_window = (
        np.convolve(rest > _SURE_SDS * sigma * np.sqrt(_WINDOW_BINS), np.ones(_WINDOW_BINS)) > 0
    )
    found |= in_window & (counts > _LIKELY_SDS * sigma)
    for _ in range(_MOST_LIKELY_BINS):
        beside = np.convolve(found, np.ones(3), "same") > 0
        found |= beside & (counts > _LIKELY_SDS * sigma)
    return np.asarray(found)


def correlations(products: Noisy, rows: int, fidelities: Floats) -> tuple[Floats, Floats, float]:
    """Each score's attenuation, the features' correlations, and a correlation's standard error."""
    moments = np.zeros((len(fidelities) + 1,) * 2)
    moments[np.triu_indices(len(moments))] = products.values / rows
    moments += np.triu(moments, 1).T
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    error = products.sigma / rows
    sds = np.sqrt(np.maximum(np.diag(covariance), 2 * error))
    seen = np.clip(covariance / np.outer(sds, sds), -1, 1)
    np.fill_diagonal(seen, 1)
    # Clipping weakens a small correlation by both fidelities, and leaves a perfect one as it is.
    weakening = np.outer(fidelities, fidelities)
    restored = seen / (weakening + (1 - weakening) * seen**2)
    return sds * fidelities, restored, error / float(np.median(sds)) ** 2
