"""From one column's histogram and sums to the values that an imputation may give it."""

import numpy as np
from scipy.special import logsumexp, softmax

from pride_party.model.arrays import Floats, Mask
from pride_party.model.imputation.column_sums import ColumnSums
from pride_party.model.imputation.logit import COUNT_PRIOR_VARIANCE
from pride_party.privacy import sums
from pride_protocol.v1.peer_pb2 import Marginal

_LINEAR_PRIOR_VARIANCE = 0.2
"""Prior variance of a column's partial correlation with a covariate. It is wide, so it hardly
shrinks one that the noise leaves visible."""

CURVED_PRIOR_SHARE = 0.1
"""Prior variance of a relation that is not linear, as a share of that of a linear one. With more,
the imputations follow the noise in such sums, and so adjust too little."""

_MISSING_PRIOR_VARIANCE = 0.05
"""Prior variance of the partial correlation of a value's absence with a covariate."""

_MISSING_ERRORS = 3
"""Standard errors by which a category's levels must fall short of the rows for the rest to be
taken as missing."""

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


def categorical_column(
    marginal: Marginal, found: Floats, variances: Floats, fitted: Mask
) -> ColumnSums:
    """What is known of a category, from the sums that were `found` with all covariates.

    The first covariate is 1, so its sums give the levels' counts. A row in no level is missing.
    """
    levels = marginal.levels
    scoring = sums.CategoricalScoring(levels)
    error = float(np.sqrt(variances[0, 0]))
    scores = scoring.score(np.arange(levels, dtype=float)) / sums.SCORE_STEPS
    counts = np.maximum(np.linalg.solve(scores.T, found[0]), max(error / 2, 1e-3))
    to_observed = np.linalg.solve(scores, np.ones(levels))
    observed = found @ to_observed
    is_in_sum = np.abs(to_observed) > 1e-9
    observed_variances = variances[:, is_in_sum] @ to_observed[is_in_sum] ** 2
    missing = None
    if fitted.sum() - observed[0] > _MISSING_ERRORS * np.sqrt(observed_variances[0]):
        missing = _missing_column(observed, observed_variances, fitted, counts_observed=True)
    shares = counts / counts.sum()
    priors = _prior_variances(shares)
    if levels == 2:
        to_coding = np.eye(1)
        to_features = np.array([[0.5]])
        to_squares = np.zeros((2, 1))
        priors[1] = _MISSING_PRIOR_VARIANCE
    else:
        to_coding = np.eye(levels) - shares
        to_features = np.eye(levels)[:, 1:] / scores[0, 0]
        to_squares = scores[0, 0] * np.eye(levels)
    return ColumnSums(
        counts=counts,
        count_variances=np.full(levels, np.inf),
        scores=scores,
        excess=np.zeros(scores.shape),
        features=np.eye(levels)[:, 1:],
        linear=scoring.linear_width,
        to_coding=to_coding,
        to_features=to_features,
        to_squares=to_squares,
        sums=found,
        variances=variances,
        prior_variances=priors,
        missing=missing,
    )


def numeric_column(
    marginal: Marginal, found: Floats, variances: Floats, fitted: Mask, is_cohort: bool = False
) -> ColumnSums:
    """What is known of a numeric column, from its histogram and the sums that were `found`.

    The first covariate is 1. With three scores, the middle one marks a missing value. A histogram
    that `is_cohort` is a hidden holder's own, and may fill only a part of the range.
    """
    rows = float(fitted.sum())
    error = float(np.sqrt(variances[0, 0]))
    missing = None
    if found.shape[1] == 3:
        missing = _missing_column(found[:, 1], variances[:, 1], fitted, counts_observed=False)
        rows = missing.counts[0]
        found = found @ [[1, 0], [0, -sums.MISSING_SQUARE], [0, 1]]
        variances = variances[:, ::2]
    even = min(max(_EVEN_ERRORS * error / rows, _LEAST_EVEN_SHARE), _MOST_EVEN_SHARE)
    if is_cohort and marginal.points:  # Its counts miss nothing, and more would inflate a variance.
        even = _LEAST_EVEN_SHARE
    # A missing value without a score of its own lies at the mean.
    ends = (
        np.clip([marginal.points[0], marginal.points[-1]], -1, 1)
        if is_cohort and marginal.points
        else (-1, 1)
    )
    unseen = np.r_[np.interp(_EVEN_POINTS, (-1, 1), ends), np.clip(found[0, 0] / rows, -1, 1)]
    points = np.r_[marginal.points, unseen]
    shares = np.r_[marginal.shares, np.full(len(unseen), even / len(_EVEN_POINTS))]
    order = np.argsort(points)  # A draw then changes by a small step as its weights do.
    points = points[order]
    scores = sums.NumericScoring().score(points) / sums.SCORE_STEPS
    shares = shares[order] / shares.sum()
    if not is_cohort:  # The histogram is of all shared rows, and says less of a smaller subgroup.
        shares = _tilted(shares, scores, found[0] / rows, error / np.sqrt(rows * len(fitted)))
    counts = np.maximum(rows * shares, 1e-3)
    count_variances = (_COUNT_ERRORS * error) ** 2 + (_COUNT_SHARE * counts) ** 2
    count_variances += COUNT_PRIOR_VARIANCE * (counts * (1 / fitted.mean() - 1)) ** 2
    count_variances[order >= len(marginal.points)] = np.inf
    # Beyond the range, the scores go on along their tangent, by the logarithm of the distance.
    beyond = np.log(np.maximum(np.abs(points), 1))
    excess = np.column_stack([beyond * scores[:, 0], beyond * 2 * sums.SQUARE_WEIGHT])
    feature_count = 1 + marginal.is_spline
    return ColumnSums(
        counts=counts,
        count_variances=count_variances,
        scores=scores,
        excess=excess,
        features=np.column_stack([points, points**2])[:, :feature_count],
        linear=1,
        to_coding=np.eye(1),
        to_features=np.eye(1, feature_count),
        to_squares=np.array([[0], [1 / sums.SQUARE_WEIGHT]]),
        sums=found,
        variances=variances,
        prior_variances=_prior_variances(np.maximum(counts.max() / counts.sum(), 0.5))
        * np.array([1, CURVED_PRIOR_SHARE]),
        is_numeric=True,
        missing=missing,
    )


def _prior_variances(shares: Floats) -> Floats:
    """The prior variance of a correlation with an indicator, for each of these `shares` of rows.

    A rare value's log odds vary as much as a common one's, so its correlations are smaller.
    """
    return np.asarray(np.minimum(shares * (1 - shares), _LINEAR_PRIOR_VARIANCE))


def _missing_column(
    found: Floats, variances: Floats, fitted: Mask, counts_observed: bool
) -> ColumnSums:
    """The indicator of a column's missing values, from the sums that were `found` of a score.

    That score is 1 for a missing value, or with `counts_observed` for an observed one.
    """
    share = np.clip(found[0] / fitted.sum(), 1e-3, 1 - 1e-3)
    order = slice(None, None, -1 if counts_observed else 1)
    return ColumnSums(
        counts=fitted.sum() * np.array([1 - share, share])[order],
        count_variances=np.full(2, np.inf),
        scores=np.array([[0.0], [1.0]])[order],
        excess=np.zeros((2, 1)),
        features=np.array([[0.0], [1.0]]),
        linear=0 if counts_observed else 1,
        to_coding=np.eye(1),
        to_features=np.eye(1),
        to_squares=np.eye(1),
        sums=found[:, None],
        variances=variances[:, None],
        prior_variances=np.array([min(share * (1 - share), _MISSING_PRIOR_VARIANCE)]),
    )


def _tilted(shares: Floats, scores: Floats, means: Floats, error: float) -> Floats:
    """The nearest shares to these `shares` under which the `scores` have about these `means`.

    This is exponential tilting. The larger the means' `error`, the less the shares move.
    """
    logits = np.log(shares)
    ridge = error**2 / _LINEAR_PRIOR_VARIANCE + 1e-6

    def objective(weights: Floats) -> tuple[float, Floats]:
        tilted = logits + scores @ weights
        value = logsumexp(tilted) - weights @ (means - ridge * weights / 2)
        return float(value), softmax(tilted) @ scores - means + ridge * weights

    from scipy.optimize import minimize  # Slow to load.

    start = np.zeros(len(means))
    return np.asarray(softmax(logits + scores @ minimize(objective, start, jac=True).x))
