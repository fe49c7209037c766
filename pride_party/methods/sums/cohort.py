"""A contributor's release as it applies to a hidden holder's own people.

The release describes the contributor's whole list, most of which may be unlike the cohort. So the
cohort's own histograms take the place of the list's, and levels that the cohort lacks are left
out. All that follows is then as in an open run on the cohort.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.linalg import block_diag

from pride_party.methods.envelope import printable
from pride_party.methods.sums.messages import feature_count, scorer_of
from pride_party.methods.sums.received import PeerSums, WholeList
from pride_party.model.arrays import Floats, Mask
from pride_party.privacy.cohort_counts import COUNT_STEPS
from pride_party.privacy.marginals import COHORT_BIN_WIDTH
from pride_party.privacy.sums import SCORE_STEPS, CategoricalScoring
from pride_protocol.v1.peer_pb2 import Marginal, SketchHeader, SumsRelease

_SURE_SDS = 3.0
"""Count above which a bin or a level surely has people, in standard deviations of its noise."""

_STANDS_OUT_SDS = 2.0
"""Sum with one of the holder's main columns at which a level is kept, in standard deviations of its
noise. Keeping an empty level only widens the interval, and dropping a confounder biases it."""

_MOST_WITHIN_BINS = 1 / 4
"""The largest share of a variance that Sheppard's correction takes off. A bin is then about two
standard deviations wide, beyond which that correction fails."""

_LEAST_SD = 0.15
"""The least standard deviation for the verdict "adjusted", in half-widths of a column's range, if
the cohort has under half that of the list for which the bins were made. Those then overstate its
variance: beside a simulated strong confounder, intervals covered at 0.16 and missed at 0.11."""

_LIKELY_SDS = 0.5
"""Count above which a bin likely has people, if the bin beside it has."""


def in_cohort(peer: PeerSums, rows: int) -> PeerSums:
    """The `peer`'s release for a cohort of so many `rows`."""
    header = SketchHeader()
    header.CopyFrom(peer.header)
    header.rows = rows
    counts = np.array(peer.release.counts) / COUNT_STEPS
    sigma = peer.release.counts_sigma / COUNT_STEPS
    is_narrow = []
    for marginal in header.marginals:
        own, counts = np.split(counts, [len(marginal.points)])
        in_list = _clipped_sd(marginal)
        if len(own):
            _use_counts(marginal, own, sigma)
        is_narrow.append(_clipped_sd(marginal) < min(_LEAST_SD, in_list / 2))
    whole = replace(peer, header=header)
    kept = [_levels_seen(whole, place) for place in range(len(header.marginals))]
    narrowed, lacking = _header_with(header, kept)
    release = _release_with(peer, narrowed, kept)
    return PeerSums(narrowed, peer.sketch, release, WholeList(peer.outside, lacking, is_narrow))


def _clipped_sd(marginal: Marginal) -> float:
    """The standard deviation of a histogram's scores, or 0 for a column without one."""
    if not marginal.points:
        return 0.0
    scores = np.clip(marginal.points, -1, 1)
    return float(np.sqrt(np.cov(scores, aweights=marginal.shares, ddof=0)))


def _use_counts(marginal: Marginal, counts: Floats, sigma: float) -> None:
    """Make a numeric column's `marginal` that of the cohort, which has these noisy `counts`."""
    is_kept = counts > _SURE_SDS * sigma
    is_kept[counts.argmax()] = True
    for _ in counts:
        is_beside = np.convolve(is_kept, np.ones(3))[1:-1] > 0
        is_kept |= is_beside & (counts > _LIKELY_SDS * sigma)
    widths = _bin_widths(np.array(marginal.points))[is_kept]
    points = np.array(marginal.points)[is_kept]
    # A count that was kept for being above a threshold is too high by about that.
    shares = np.maximum(counts - _LIKELY_SDS * sigma * (counts < _SURE_SDS * sigma), 1e-9)[is_kept]
    mean = np.average(points, weights=shares)
    between = np.average((points - mean) ** 2, weights=shares) + 1e-12
    within = np.average(widths**2, weights=shares) / 12
    # Sheppard's correction: grouping a smooth distribution adds `within` to its variance.
    shrinking = np.sqrt(1 - min(within / between, _MOST_WITHIN_BINS))
    marginal.points[:] = (mean + shrinking * (points - mean)).tolist()
    marginal.shares[:] = (shares / shares.sum()).tolist()
    # An outlier is counted at the first or the last point, and only at one beyond the range.
    marginal.has_outliers &= bool(is_kept[0] or is_kept[-1])
    moments = np.cov(points, np.clip(points, -1, 1), aweights=shares, ddof=0) + 1e-12
    moments[0, 0] += within  # The interval allows for that as for a clipped tail.
    marginal.fidelity = np.clip(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]), 0.1, 1)


def _bin_widths(points: Floats) -> Floats:
    """The width of the bin at each of a histogram's `points`. A lone point is one exact value."""
    steps = np.diff(points, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(steps[1:], steps[:-1])
    return np.where(nearest < 2 * COHORT_BIN_WIDTH, nearest, 0)


def _levels_seen(peer: PeerSums, place: int) -> Mask:
    """Which levels of the column at this `place` the cohort has. A category keeps two at least.

    A level of a few people may show in no count, but in its sum with the effect or the response.
    Just such a level is a confounder.
    """
    levels = peer.header.marginals[place].levels
    if levels <= 2:
        return np.ones(levels, bool)
    counts, largest_sums = peer.level_evidence(place)
    stands_out = largest_sums > _STANDS_OUT_SDS
    return np.asarray(
        (counts > _SURE_SDS) | stands_out | (counts.argsort().argsort() >= levels - 2)
    )


def _header_with(header: SketchHeader, kept: list[Mask]) -> tuple[SketchHeader, list[str]]:
    """The `header` with the `kept` levels of each column, and a name for each other level."""
    narrowed = SketchHeader()
    narrowed.CopyFrom(header)
    is_feature_kept = list[bool]()
    lacking = []
    for place, (marginal, is_kept) in enumerate(zip(narrowed.marginals, kept, strict=True)):
        if not marginal.levels:
            is_feature_kept += [True] * feature_count(marginal)
            continue
        is_feature_kept += (is_kept & (np.cumsum(is_kept) > 1))[1:].tolist()
        name, levels = f"column {place + 1}", [f"level {n + 1}" for n in range(marginal.levels)]
        marginal.levels = int(is_kept.sum())
        if narrowed.shared_columns:
            column = narrowed.shared_columns[place]
            name, levels = column.name, list(column.levels)
            column.levels[:] = compress(levels, is_kept)
            del column.origins[marginal.levels - 1 :]
        lacking += [printable(f"{name}={level}") for level in compress(levels, ~is_kept)]
    narrowed.features = sum(is_feature_kept)
    narrowed.names[:] = list(compress(header.names, is_feature_kept))
    narrowed.scales[:] = list(compress(header.scales, is_feature_kept))
    return narrowed, lacking


def _release_with(peer: PeerSums, narrowed: SketchHeader, kept: list[Mask]) -> SumsRelease:
    """The sums that the `peer` would have released, if it had only the `kept` levels."""
    before = peer.scorer
    after = scorer_of(narrowed, peer.release.scores_missing)
    blocks = [
        np.eye(scoring.width) if is_kept.all() else _recoding(is_kept)
        for scoring, is_kept in zip(before.scorings, kept, strict=True)
    ]
    recoding = block_diag(*blocks)
    products = np.zeros((len(recoding),) * 2)
    products[before.pairs] = peer.release.products
    sums = np.reshape(peer.release.sums, (-1, len(recoding))) @ recoding
    release = SumsRelease()
    release.CopyFrom(peer.release)
    release.sums[:] = _integers(sums.ravel())
    release.products[:] = _integers((recoding.T @ products @ recoding)[after.pairs])
    return release


def _recoding(is_kept: Mask) -> Floats:
    """The matrix from a category's scores to those of a category of only its kept levels."""
    before, after = (CategoricalScoring(int(n)) for n in (len(is_kept), is_kept.sum()))
    places = np.where(is_kept, np.cumsum(is_kept) - 1, np.nan)
    scores = before.score(np.arange(before.count, dtype=float)) / SCORE_STEPS
    return np.asarray(np.linalg.solve(scores, after.score(places) / SCORE_STEPS), float)


def _integers(values: Floats) -> list[int]:
    """The `values` as a release holds them. Only a dishonest contributor's are ever clipped."""
    integers: list[int] = np.rint(np.clip(values, -(2.0**62), 2.0**62)).astype(np.int64).tolist()
    return integers
