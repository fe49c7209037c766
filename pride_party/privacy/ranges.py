"""Choosing ranges and estimating correlations from noisy counts. Nothing here sees a cell."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pride_party.privacy.release import Noisy
from pride_party.privacy.scores import Declared, Floats

_DISTANCES = 2.0 ** (np.arange(-512, 513) / 4 + 1 / 64)
EDGES = np.concatenate([-_DISTANCES[::-1], _DISTANCES])
"""Of the bins around a median: four to each doubling of the distance, from 10⁻³⁸ to 10³⁸."""

WIDEST = Declared(0, 4 + 2**-20, 0, 1)
"""No chosen range has larger bounds than this one."""

_MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2

_SURE, _LIKELY = 5.7, 1.5
"""In deviations of the noise. Noise alone passes the first once in 10⁸ times. The second is enough
for a bin beside an occupied one."""

_WINDOW = 8
"""Bins in two doublings of the distance. Together they hold over a quarter of a normal column, and
stand out from the noise where no one of them does."""

_MOST_LIKELY_BINS = 16
"""Those may extend a column's reach by four doublings."""

_RATE_BINS, _CONTINUED_BINS, _SLOWEST_FALL = 4, 12, 1 / 4
"""A tail's rate is taken over its last two doublings, and it is continued for three more. In each
it falls by at least as much as the squared distance grows."""

_MOST_CLIPPED_BINS = 48
"""At each end. Twelve doublings of the distance cover any tail that is worth clipping."""

_UNKNOWN = Declared(-2, 2, 0, 1)
"""For a column whose histogram shows nothing. Any range keeps the guarantee."""


@dataclass(frozen=True)
class Clipping:
    """How a clipped column relates to the whole one."""

    fidelity: float = 1.0
    """Their correlation."""
    slope: float = 1.0
    """How far the clipped one moves as the whole one moves by 1."""


def floats_of(codes: NDArray[np.uint64]) -> Floats:
    """The finite float at each place in the order of all floats."""
    top = np.uint64(1 << 63)
    values = np.where(codes >= top, codes ^ top, ~codes).view(np.float64)
    return np.where(np.isfinite(values), values, np.where(codes >= top, 1e308, -1e308))


def choose(
    median: float, counts: NDArray[np.float32], sigma: float, noise: float
) -> tuple[Declared, Clipping]:
    """A range, and what it does to the column.

    A narrow range loses variance, and a wide one drowns in noise. The choice minimizes the squared
    share that is lost plus the square of three standard errors of a correlation. One of those is
    `noise` for each deviation in the range's width.
    """
    bins, shares = _distribution(counts, sigma)
    if len(bins) < 2:  # Codes such as 1 and 2, of which one is rare, lie near the median.
        centre = float(median + _MIDDLES[bins].sum())
        is_known = len(bins) and abs(centre) < 2**30
        return (Declared(centre - 2, centre + 2, centre, 1) if is_known else _UNKNOWN), Clipping()
    size = np.abs(_MIDDLES[bins]).max()
    values = _MIDDLES[bins] / size
    centred = values - shares @ values
    lows, highs = (
        EDGES[bins[:_MOST_CLIPPED_BINS], None] / size,
        EDGES[bins[-_MOST_CLIPPED_BINS:] + 1] / size,
    )
    clipped = np.clip(values, lows[..., None], highs[:, None])
    means, covariances = clipped @ shares, clipped @ (shares * centred)
    variances = np.square(clipped - means[..., None]) @ shares
    fit = np.clip(
        covariances**2 / (variances * (shares @ centred**2) + 1e-28 * (shares @ centred**2) ** 2),
        1e-9,
        1,
    )
    loss = (1 - fit) ** 2 + (3 * noise * (highs - lows)) ** 2 / (fit * variances + 1e-100)
    i, j = np.unravel_index(np.argmin(np.where(highs > lows, loss, np.inf)), loss.shape)
    low, high, centre = (float(median + size * v) for v in (lows[i, 0], highs[j], means[i, j]))
    fidelity, slope = np.sqrt(max(fit[i, j], 0.1)), covariances[i, j] / (shares @ centred**2)
    try:
        return Declared(low, high, centre, (high - low) / 4), Clipping(fidelity, max(slope, 0.01))
    except ValueError:
        return _UNKNOWN, Clipping()


def tail(counts: NDArray[np.float32], sigma: float) -> float:
    """How many deviations from the mean a column is seen to reach."""
    bins = np.flatnonzero(_occupied(counts, sigma))
    if len(bins) < 2:
        return 0.0
    centred = _MIDDLES[bins] - np.average(_MIDDLES[bins], weights=counts[bins])
    reach = np.abs(centred[counts[bins] > _SURE * sigma]).max(initial=0)
    return float(reach / np.sqrt(np.average(centred**2, weights=counts[bins])))


def distribution(median: float, counts: NDArray[np.float32], sigma: float) -> tuple[Floats, Floats]:
    """The values that a histogram around this `median` shows, in their order, and their shares."""
    bins, shares = _distribution(counts, sigma)
    return median + _MIDDLES[bins], shares


def _distribution(counts: NDArray[np.float32], sigma: float) -> tuple[NDArray[np.intp], Floats]:
    """The bins that hold cells, and their shares.

    A long tail fades into the noise while it still has most of the variance. So a tail that fades
    is continued at the rate at which it was falling.
    """
    seen = np.where(_occupied(counts, sigma), counts, 0).astype(float)
    for side in (slice(len(seen) // 2 + 1, None), slice(len(seen) // 2 - 1, None, -1)):
        outward, end = seen[side], len(np.trim_zeros(seen[side], "b"))
        if end < 2 * _RATE_BINS:
            continue
        around = counts[side][end - 2 * _RATE_BINS : end + _RATE_BINS]
        inner, outer, beyond = np.resize(around, (3, _RATE_BINS)).mean(axis=1)
        if 0 < outer < min(inner, _SURE * sigma):
            fall = min(outer / inner, _SLOWEST_FALL)
            level = min(outer * fall, beyond + sigma)  # It must not contradict the next counts.
            steps = np.arange(len(outward[end : end + _CONTINUED_BINS])) - (_RATE_BINS - 1) / 2
            continued = level * fall ** (steps / _RATE_BINS)
            outward[end : end + _CONTINUED_BINS] = np.where(continued >= 0.5, continued, 0)
    bins = np.flatnonzero(seen)
    return bins, seen[bins] / (seen.sum() or 1)


def _occupied(counts: NDArray[np.float32], sigma: float) -> NDArray[np.bool_]:
    """The bins that surely hold cells, and likely ones in a sure window or next to those."""
    found = counts > _SURE * sigma
    rest = np.convolve(np.where(found, 0, counts), np.ones(_WINDOW), "valid")
    in_window = np.convolve(rest > _SURE * sigma * np.sqrt(_WINDOW), np.ones(_WINDOW)) > 0
    found |= in_window & (counts > _LIKELY * sigma)
    for _ in range(_MOST_LIKELY_BINS):
        beside = np.convolve(found, np.ones(3), "same") > 0
        found |= beside & (counts > _LIKELY * sigma)
    return np.asarray(found)


def correlations(products: Noisy, rows: int, fidelities: Floats) -> tuple[Floats, Floats, float]:
    """Each score's attenuation, the features' correlations, and the standard error of those."""
    moments = np.zeros((len(fidelities) + 1,) * 2)
    moments[np.triu_indices(len(moments))] = products.values / rows
    moments += np.triu(moments, 1).T
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    error = products.sigma / rows
    deviations = np.sqrt(np.maximum(np.diag(covariance), 2 * error))
    seen = np.clip(covariance / np.outer(deviations, deviations), -1, 1)
    np.fill_diagonal(seen, 1)
    # Clipping weakens a small correlation by both fidelities, and leaves a perfect one as it is.
    weakening = np.outer(fidelities, fidelities)
    restored = seen / (weakening + (1 - weakening) * seen**2)
    return deviations * fidelities, restored, error / float(np.median(deviations)) ** 2
