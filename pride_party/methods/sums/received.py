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
"""Evenly spaced values that are added to a numeric column's histogram, on its scale from −1 to 1.
They get a few rows, because a noisy histogram misses thin stretches of its range."""

_EVEN_ERRORS = 30
"""Number of rows that the even points get together, in standard errors of a count."""

_LEAST_EVEN_SHARE = 1e-3
"""Least share of the rows that the even points get together."""

_MOST_EVEN_SHARE = 0.05
"""Largest share of the rows that the even points get together."""

_COUNT_ERRORS = 2
"""Absolute error that is assumed for a histogram's count, in standard errors of a plain sum."""

_COUNT_SHARE = 0.05
"""Relative error that is assumed for a histogram's count, beside its absolute error."""


@dataclass(frozen=True, repr=False)
class PeerSums:
    """One contributor's release to this holder."""

    header: SketchHeader
    sketch: NDArray[np.float32]
    release: SumsRelease
    """The noisy sums and products, with the transfer's masks taken off."""

    @cached_property
    def scorer(self) -> sums.RowScorer:
        return scorer_of(self.header)

    @cached_property
    def sums(self) -> Floats:
        """The sums of products, with a row for each weight and a column for each score.

        Their unit is that of a rounded column, from −1 to 1, times that of a score.
        """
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
    """The run's parameters, which a refit can change only in part."""
    request: Request
    peers: Mapping[str, PeerSums]
    """Each contributor's release by its name, in the order of the plan."""


def peer_columns(held: HeldSums) -> tuple[list[ColumnSums], Floats]:
    """All peers' columns in order, and the standard error of the sum of products of each two."""
    first = len(held.request.weights)
    fitted = held.request.fitted
    columns = list[ColumnSums]()
    earlier = list[PeerSums]()
    errors = np.zeros((sum(len(peer.header.marginals) for peer in held.peers.values()),) * 2)
    for peer in held.peers.values():
        scorer = peer.scorer
        linear = peer.scorer.linear
        found = [peer.sums[:first]]
        variances = [np.outer(peer.errors[:first] ** 2, np.ones(len(scorer.column_of)))]
        start = first
        to_earlier = list[float]()
        for other in earlier:
            part = slice(start, start + other.sketch.shape[1])
            start = part.stop
            products, variance, error = _products_across(other, peer, part, held.request)
            found.append(products)
            variances.append(variance)
            to_earlier += [error] * len(other.header.marginals)

        products = np.zeros((len(scorer.column_of),) * 2)
        variance = np.full(products.shape, np.inf)
        products[scorer.pairs] = np.array(peer.release.products) / sums.SCORE_STEPS**2
        product_error = peer.release.products_sigma / sums.SCORE_STEPS**2
        variance[scorer.pairs] = product_error**2
        for place, marginal in enumerate(peer.header.marginals):
            mine = scorer.column_of == place
            before = linear[scorer.column_of[linear] < place]
            its_sums = np.vstack([*found, products[before]])[:, mine]
            its_variances = np.vstack([*variances, variance[before]])[:, mine]
            row = [*to_earlier, *[np.hypot(product_error, peer.errors[0])] * place]
            errors[len(row), : len(row) + 1] = [*row, 0 if marginal.levels else peer.errors[0]]
            make = _categorical_column_sums if marginal.levels else _numeric_column_sums
            columns.append(make(marginal, its_sums, its_variances, fitted))
        earlier.append(peer)
    return columns, np.maximum(errors, errors.T)


def feature_slopes(marginal: Marginal) -> Floats:
    """The matrix that turns errors in the sums of a column's scores into those of its features."""
    count = marginal.levels
    if not count:
        return np.diag([1, 1 / sums.SQUARE_WEIGHT])[:, : 1 + marginal.is_spline]
    if count == 2:
        return np.array([[0.5], [0]])
    return np.asarray((np.eye(count) - 1 / count)[:, 1:] / np.sqrt(2))


def _products_across(
    earlier: PeerSums, later: PeerSums, part: slice, request: Request
) -> tuple[Floats, Floats, float]:
    """The products of two contributors' scores, from the sums of the `earlier` one's sketch.

    The result also has the products' variances, and a typical standard error.
    """
    linear = earlier.scorer.linear
    rows = int(request.fitted.sum())
    variances = np.full((len(linear), later.sums.shape[1]), np.inf)
    if not earlier.sketch.shape[1]:
        return np.zeros(variances.shape), variances, float(rows)
    reach = sketch_range(earlier.header.sigma)
    means = later.sums[0] / rows
    sketched = request.with_sketches([(earlier.sketch, earlier.header.sigma)]).rounded[
        :, -len(linear) :
    ]
    totals = sketched.sum(axis=0, dtype=float) * reach / sums.ROUNDED_LIMIT
    slopes = np.array(earlier.header.slopes)[:, None]
    covariances = (later.sums[part] * reach - np.outer(totals, means)) / slopes
    products = covariances + np.outer(earlier.sums[0, linear], means)
    # A linear score's variance sets what the sketch's noise adds to a product with it.
    marginals = enumerate(later.header.marginals)
    score_variances = np.concatenate(
        [_linear_score_variances(m, means[later.scorer.column_of == p]) for p, m in marginals]
    )
    from_sums = (later.errors[part.start] * reach) ** 2
    from_sketch = earlier.header.sigma**2 * rows * score_variances
    found = (from_sums + from_sketch) / slopes**2
    variances[:, later.scorer.linear] = found
    return products, variances, float(np.sqrt(found.mean()))


def _linear_score_variances(marginal: Marginal, means: Floats) -> Floats:
    """The variances of a column's linear scores, given the `means` of all its scores."""
    squares = np.sqrt(2) * means if marginal.levels > 2 else means[1:] / sums.SQUARE_WEIGHT
    return np.asarray(np.clip(squares - means[: len(squares)] ** 2, 0.01, 1))


def _categorical_column_sums(
    marginal: Marginal, found: Floats, variances: Floats, fitted: NDArray[np.bool_]
) -> ColumnSums:
    """What is known of a categorical column, from its `found` sums with all covariates.

    The first covariate is 1, so its sums give the levels' counts.
    """
    levels = sums.CategoricalScoring(marginal.levels)
    error = float(np.sqrt(variances[0, 0]))
    scores = levels.score(np.r_[: levels.count, np.nan]) / sums.SCORE_STEPS
    seen = np.linalg.solve(scores[:-1].T, found[0])
    counts = np.maximum(seen, max(error / 2, 1e-3))
    features = np.vstack([np.eye(levels.count), counts / counts.sum()])[:, 1:]
    missing = fitted.sum() - seen.sum() - 3 * error * np.sqrt(levels.count)
    if missing > 0:
        counts = np.r_[counts, missing]
    scores = scores[: len(counts)]
    features = features[: len(counts)]
    ridges = np.full(len(counts), np.inf)
    return ColumnSums(counts, ridges, scores, features, levels.linear_width, found, variances)


def _numeric_column_sums(
    marginal: Marginal, found: Floats, variances: Floats, fitted: NDArray[np.bool_]
) -> ColumnSums:
    """What is known of a numeric column, from its histogram and `found` sums with all covariates.

    The first covariate is 1.
    """
    rows = int(fitted.sum())
    error = float(np.sqrt(variances[0, 0]))
    even = min(max(_EVEN_ERRORS * error / rows, _LEAST_EVEN_SHARE), _MOST_EVEN_SHARE)
    # A missing value lies at the mean.
    unseen = np.r_[_EVEN_POINTS, np.clip(found[0, 0] / rows, -1, 1)]
    shares = np.r_[marginal.shares, np.full(len(unseen), even / len(_EVEN_POINTS))]
    points = np.r_[marginal.points, unseen]
    order = np.argsort(points)
    points = points[order]
    scores = sums.NumericScoring().score(points) / sums.SCORE_STEPS
    counts = rows * _tilted(shares[order], scores, found[0] / rows, error / rows)
    counts = np.maximum(counts, 1e-3)
    ridges = ((_COUNT_ERRORS * error) ** 2 / counts + _COUNT_SHARE**2 * counts) / PRIOR_VARIANCE
    ridges += counts * (1 / fitted.mean() - 1) ** 2  # The histogram is of all shared rows.
    ridges[(order >= len(marginal.points))] = np.inf
    features = np.column_stack([points, points**2])[:, : 1 + marginal.is_spline]
    return ColumnSums(counts, ridges, scores, features, 1, found, variances)


def _tilted(shares: Floats, scores: Floats, means: Floats, error: float) -> Floats:
    """The nearest shares to these `shares` under which the `scores` have about these `means`.

    This is exponential tilting. The means have the standard error `error`.
    """
    logits = np.log(shares)
    ridge = error**2 / PRIOR_VARIANCE + 1e-6

    def objective(weights: Floats) -> tuple[float, Floats]:
        tilted = logits + scores @ weights
        value = logsumexp(tilted) - weights @ (means - ridge * weights / 2)
        return float(value), softmax(tilted) @ scores - means + ridge * weights

    from scipy.optimize import minimize  # Slow to load.

    return np.asarray(softmax(logits + scores @ minimize(objective, np.zeros(2), jac=True).x))
