"""What a holder's stored sums say about each column of its peers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from pride_party.methods.sums.messages import scorer_of
from pride_party.methods.sums.request import Request, sketch_range
from pride_party.model.arrays import Floats
from pride_party.model.imputation.logit import PRIOR_VARIANCE, ColumnSums
from pride_party.privacy import sums
from pride_protocol.spec import RunSpec
from pride_protocol.v1.peer_pb2 import Marginal, SketchHeader, SumsRelease

_EVEN_POINTS = np.linspace(-1, 1, 7)
_EVEN_ERRORS, _LEAST_EVEN_SHARE, _MOST_EVEN_SHARE = 30, 1e-3, 0.05
"""A histogram misses thin stretches of its range. So even points share a few rows: this many times
the standard error of a count."""

_COUNT_ERRORS, _COUNT_SHARE = 2, 0.05
"""A histogram's count is off by so many errors of a plain sum, and by this share of itself."""


@dataclass(frozen=True, repr=False)
class PeerSums:
    """One contributor's release to this holder. Sums are in units of a number and a score."""

    header: SketchHeader
    sketch: NDArray[np.float32]
    release: SumsRelease
    """Without masks."""

    @cached_property
    def scorer(self) -> sums.RowScorer:
        return scorer_of(self.header)

    @cached_property
    def sums(self) -> Floats:
        found: Floats = np.array(self.release.sums, float).reshape(len(self._steps), -1)
        return np.asarray(found / self._steps[:, None], float)

    @cached_property
    def errors(self) -> Floats:
        """The standard error of each row of `sums`."""
        return self.release.sums_sigma / self._steps

    @property
    def _steps(self) -> Floats:
        return np.asarray(
            sums.ROUNDED_LIMIT * sums.SCORE_STEPS * np.array(self.release.weights), float
        )


@dataclass(frozen=True, repr=False)
class HeldSums:
    """All that a holder has from a run by sums."""

    spec: RunSpec
    """The run's, which a refit can change only in part."""
    request: Request
    peers: Mapping[str, PeerSums]
    """In the order of the plan."""


def peer_columns(held: HeldSums) -> tuple[list[ColumnSums], Floats]:
    """All peers' columns in order, and the standard error of the sum of products of each two."""
    first, fitted = len(held.request.weights), held.request.fitted
    columns, earlier = list[ColumnSums](), list[PeerSums]()
    errors = np.zeros((sum(len(peer.header.marginals) for peer in held.peers.values()),) * 2)
    for peer in held.peers.values():
        scores, linear = peer.scorer, peer.scorer.linear
        found = [peer.sums[:first]]
        variances = [np.outer(peer.errors[:first] ** 2, np.ones(len(scores.column_of)))]
        start, to_earlier = first, list[float]()
        for other in earlier:
            part = slice(start, start := start + other.sketch.shape[1])
            products, variance, error = _across(other, peer, part, held.request)
            found.append(products)
            variances.append(variance)
            to_earlier += [error] * len(other.header.marginals)

        products = np.zeros((len(scores.column_of),) * 2)
        variance = np.full(products.shape, np.inf)
        products[scores.pairs] = np.array(peer.release.products) / sums.SCORE_STEPS**2
        variance[scores.pairs] = (within := peer.release.products_sigma / sums.SCORE_STEPS**2) ** 2
        for place, marginal in enumerate(peer.header.marginals):
            mine, before = scores.column_of == place, linear[scores.column_of[linear] < place]
            its_sums = np.vstack([*found, products[before]])[:, mine]
            its_variances = np.vstack([*variances, variance[before]])[:, mine]
            row = [*to_earlier, *[np.hypot(within, peer.errors[0])] * place]
            errors[len(row), : len(row) + 1] = [*row, 0 if marginal.levels else peer.errors[0]]
            make = _category if marginal.levels else _number
            columns.append(make(marginal, its_sums, its_variances, fitted))
        earlier.append(peer)
    return columns, np.maximum(errors, errors.T)


def feature_slopes(marginal: Marginal) -> Floats:
    """How an error in each score's sum moves each feature's."""
    if not (count := marginal.levels):
        return np.diag([1, 1 / sums.SQUARE_WEIGHT])[:, : 1 + marginal.is_spline]
    if count == 2:
        return np.array([[0.5], [0]])
    return np.asarray((np.eye(count) - 1 / count)[:, 1:] / np.sqrt(2))


def _across(
    earlier: PeerSums, later: PeerSums, part: slice, request: Request
) -> tuple[Floats, Floats, float]:
    """The products of two contributors' scores, from the sums of the `earlier` one's sketch.

    It also gives their variances, and a typical standard error.
    """
    linear, rows = earlier.scorer.linear, int(request.fitted.sum())
    variances = np.full((len(linear), later.sums.shape[1]), np.inf)
    if not earlier.sketch.shape[1]:
        return np.zeros(variances.shape), variances, float(rows)
    reach, means = sketch_range(earlier.header.sigma), later.sums[0] / rows
    sketched = request.with_sketches([(earlier.sketch, earlier.header.sigma)]).rounded[
        :, -len(linear) :
    ]
    totals = sketched.sum(axis=0, dtype=float) * reach / sums.ROUNDED_LIMIT
    slopes = np.array(earlier.header.slopes)[:, None]
    covariances = (later.sums[part] * reach - np.outer(totals, means)) / slopes
    products = covariances + np.outer(earlier.sums[0, linear], means)
    # A linear score's variance sets what the sketch's noise adds to a product with it.
    marginals = enumerate(later.header.marginals)
    spreads = np.concatenate(
        [_variances(m, means[later.scorer.column_of == p]) for p, m in marginals]
    )
    found = (later.errors[part.start] * reach) ** 2 + earlier.header.sigma**2 * rows * spreads
    variances[:, later.scorer.linear] = found = found / slopes**2
    return products, variances, float(np.sqrt(found.mean()))


def _variances(marginal: Marginal, means: Floats) -> Floats:
    """Of a column's linear scores, given the `means` of all its scores."""
    squares = np.sqrt(2) * means if marginal.levels > 2 else means[1:] / sums.SQUARE_WEIGHT
    return np.asarray(np.clip(squares - means[: len(squares)] ** 2, 0.01, 1))


def _category(
    marginal: Marginal, found: Floats, variances: Floats, fitted: NDArray[np.bool_]
) -> ColumnSums:
    """`found` are its sums with all covariates. The first is 1, so those give its counts."""
    levels, error = sums.CategoricalScoring(marginal.levels), float(np.sqrt(variances[0, 0]))
    scores = levels.score(np.r_[: levels.count, np.nan]) / sums.SCORE_STEPS
    seen = np.linalg.solve(scores[:-1].T, found[0])
    counts = np.maximum(seen, max(error / 2, 1e-3))
    features = np.vstack([np.eye(levels.count), counts / counts.sum()])[:, 1:]
    if (gaps := fitted.sum() - seen.sum() - 3 * error * np.sqrt(levels.count)) > 0:
        counts = np.r_[counts, gaps]
    scores, features = scores[: len(counts)], features[: len(counts)]
    ridges = np.full(len(counts), np.inf)
    return ColumnSums(counts, ridges, scores, features, levels.linear_width, found, variances)


def _number(
    marginal: Marginal, found: Floats, variances: Floats, fitted: NDArray[np.bool_]
) -> ColumnSums:
    """`found` are its sums with all covariates, the first of which is 1."""
    rows, error = int(fitted.sum()), float(np.sqrt(variances[0, 0]))
    even = min(max(_EVEN_ERRORS * error / rows, _LEAST_EVEN_SHARE), _MOST_EVEN_SHARE)
    unseen = np.r_[_EVEN_POINTS, np.clip(found[0, 0] / rows, -1, 1)]  # A gap lies at the mean.
    shares = np.r_[marginal.shares, np.full(len(unseen), even / len(_EVEN_POINTS))]
    order = np.argsort(points := np.r_[marginal.points, unseen])
    points, scores = points[order], sums.NumericScoring().score(points[order]) / sums.SCORE_STEPS
    counts = rows * _tilted(shares[order], scores, found[0] / rows, error / rows)
    counts = np.maximum(counts, 1e-3)
    ridges = ((_COUNT_ERRORS * error) ** 2 / counts + _COUNT_SHARE**2 * counts) / PRIOR_VARIANCE
    ridges += counts * (1 / fitted.mean() - 1) ** 2  # The histogram is of all shared rows.
    ridges[(order >= len(marginal.points))] = np.inf
    features = np.column_stack([points, points**2])[:, : 1 + marginal.is_spline]
    return ColumnSums(counts, ridges, scores, features, 1, found, variances)


def _tilted(shares: Floats, scores: Floats, means: Floats, error: float) -> Floats:
    """The nearest `shares` under which the `scores` have about these `means`, with this `error`."""
    logits, ridge = np.log(shares), error**2 / PRIOR_VARIANCE + 1e-6

    def objective(weights: Floats) -> tuple[float, Floats]:
        tilted = logits + scores @ weights
        value = logsumexp(tilted) - weights @ (means - ridge * weights / 2)
        return float(value), softmax(tilted) @ scores - means + ridge * weights

    from scipy.optimize import minimize  # Slow to load.

    return np.asarray(softmax(logits + scores @ minimize(objective, np.zeros(2), jac=True).x))
