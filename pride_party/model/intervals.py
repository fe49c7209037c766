"""Standard errors and 95% intervals, for the true coefficients and not for shrunk ones.

Sampling is measured by the sandwich formula, on the fit without a penalty. Noise in sketches is
measured by `noise_draws`. An interval is centred on that fit, and is wide enough for 95% of the
draws with their sampling error. Its standard error is the one that a normal interval of that width
would have, so the interval, the standard error and the p-value agree.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from pride_party.model.arrays import Floats, Mask
from pride_party.model.objective import Objective
from pride_party.model.received import PeerColumns, Received

CONFIDENCE = 0.95
"""Nominal coverage of every interval."""

QUANTILE = float(ndtri((1 + CONFIDENCE) / 2))
"""Half-width, in standard errors, of a normal interval with the coverage `CONFIDENCE`."""

_ROWS_PER_COLUMN_IF_PENALIZED = 10
"""Fewest rows for each column at which a penalized fit gets intervals. They need a fit without a
penalty, which with fewer rows is mostly chance, and is made only on request."""

_MOST_COLUMNS_IF_PENALIZED = 1000
"""Most columns at which a penalized fit gets intervals. They need a fit without a penalty, which
with more columns is slow, and is made only on request."""

_LEAST_ROWS_PER_COLUMN = 2
"""Fewest rows for each column, counting those of all parties, at which any fit gets intervals."""

_SHAPE_ERROR = 0.03
"""Error of a standardized coefficient, as a share of the variance that a peer's features add to the
linear predictor. It arises under any loss but the squared one, because reconstructed columns
have the features' moments but not the shape of their distribution. The value is the largest
share seen in the studies of benchmarks/README.md."""


@dataclass(frozen=True, repr=False)
class Inference:
    """Unpenalized estimates and standard errors of the own columns, and then of each sketch's.

    All are for standardized columns. NaN marks a column with no estimate.
    """

    centres: Floats
    covariance: Floats
    sampling_covariance: Floats
    """The covariance that pooling would give."""
    is_mostly_noise: Mask | None = None
    """Whether the noise adds more to each than all else that the releases leave open, if known."""
    shape_covariance: Floats | None = None
    """The part of the `covariance` that allows for the shape of imputed columns, if it has one."""

    @cached_property
    def standard_errors(self) -> Floats:
        return errors_in(self.covariance) + 0 * self.centres

    @cached_property
    def sampling_errors(self) -> Floats:
        """The standard errors that pooling would give."""
        return errors_in(self.sampling_covariance) + 0 * self.centres

    def interval(self, place: int, estimate: float) -> Floats:
        """The ends of the interval at this `place`, stretched to hold a shrunk `estimate`."""
        reach = QUANTILE * self.standard_errors[place]
        centre = self.centres[place]
        return np.array([min(centre - reach, estimate), max(centre + reach, estimate)])

    def p_value(self, place: int) -> float:
        """The two-sided Wald p-value of the coefficient at this `place`, against 0."""
        return float(2 * ndtr(-abs(self.centres[place] / self.standard_errors[place])))

    def joint_p_value(self, places: Sequence[int]) -> float | None:
        """The Wald p-value against 0 for all at these `places` that have an estimate, if any do."""
        if not (known := [place for place in places if self.standard_errors[place] > 0]):
            return None
        errors = self.standard_errors[known]
        correlations = self.covariance[np.ix_(known, known)] / np.outer(errors, errors)
        scores = self.centres[known] / errors
        statistic = scores @ np.linalg.pinv(correlations, hermitian=True) @ scores
        return float(chdtrc(np.linalg.matrix_rank(correlations, hermitian=True), statistic))

    def combined(self, contrasts: Floats) -> "Inference":
        """The same for the linear combinations in the rows of the `contrasts`."""
        is_used = contrasts != 0
        lacking = np.where(is_used @ np.isnan(self.centres), np.nan, 0)
        return Inference(
            contrasts @ np.nan_to_num(self.centres) + lacking,
            contrasts @ self.covariance @ contrasts.T,
            contrasts @ self.sampling_covariance @ contrasts.T,
            None if self.is_mostly_noise is None else is_used @ self.is_mostly_noise,
        )


def errors_in(covariance: Floats) -> Floats:
    """The standard errors on the diagonal of a `covariance` matrix."""
    return np.asarray(np.sqrt(np.maximum(np.diag(covariance), 0)))


def with_errors(covariance: Floats, errors: Floats) -> Floats:
    """A matrix with the correlations of the `covariance` and these standard `errors`.

    It has 0 in place of NaN.
    """
    before = errors_in(covariance)
    factors = np.nan_to_num(errors / np.where(before > 0, before, np.inf))
    scaled = np.nan_to_num(covariance) * np.outer(factors, factors)
    np.fill_diagonal(scaled, np.nan_to_num(errors) ** 2)
    return np.asarray(scaled)


def why_no_intervals(
    own_columns: int,
    received: Sequence[PeerColumns],
    objective: Objective,
    penalty: float,
    is_corrected: bool,
) -> str | None:
    """Why a fit at this `penalty` can have no intervals, in the owner's words, or else None."""
    columns = own_columns + sum(each.features for each in received)
    if objective.why_never_intervals:
        return objective.why_never_intervals
    if objective.clusters is not None and not objective.cluster_numbers.any():
        return "all fitted rows are in one cluster"
    if any(each.is_compressed for each in received):
        return "a sketch is compressed, so the adjustment is partial. Use --tau-subs 100%"
    if not is_corrected and any(each.has_noise for each in received):
        return "the method does not correct for its noise"
    if len(objective) < _LEAST_ROWS_PER_COLUMN * columns:
        return f"they need {_LEAST_ROWS_PER_COLUMN} rows for each of the {columns:,} features"
    if penalty and not received:
        return "the fit is not adjusted for the other parties' features"
    most_columns = min(_MOST_COLUMNS_IF_PENALIZED, len(objective) / _ROWS_PER_COLUMN_IF_PENALIZED)
    if penalty and columns > most_columns:
        return f"with {columns:,} features in {len(objective):,} rows, they need --lambda 0"
    return None


def shape_error(draws: Floats, sketches: Sequence[Received], objective: Objective) -> float:
    """The standard error that the shape of reconstructed columns adds to every coefficient.

    `draws` are draws of the `sketches`' weights.
    """
    if objective.is_least_squares:
        return 0.0
    noise = np.concatenate([each.sigma / each.attenuation for each in sketches]) ** 2
    return _SHAPE_ERROR * float(np.median(draws, axis=0) ** 2 @ (noise / (1 + noise)))


def widened(errors: Floats, offsets: Floats) -> Floats:
    """Standard errors whose intervals hold 95% of normal `errors` added to the `offsets`.

    `offsets` has a row for each draw. Each interval's half-width is found by bisection.
    """
    low, high = np.zeros(len(errors)), np.abs(offsets).max(axis=0) + QUANTILE * errors
    for _ in range(24):
        half_width = (low + high) / 2
        coverage = (
            ndtr((half_width - offsets) / errors) - ndtr((-half_width - offsets) / errors)
        ).mean(axis=0)
        low, high = (
            np.where(coverage < CONFIDENCE, half_width, low),
            np.where(coverage < CONFIDENCE, high, half_width),
        )
    return np.asarray(high / QUANTILE)
