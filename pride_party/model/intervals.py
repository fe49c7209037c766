"""Standard errors and 95% intervals, for the true coefficients and not for shrunk ones.

Sampling is measured by the sandwich formula, on the fit without a penalty. Noise in sketches is
measured by `noise_draws`. An interval is centred on that fit, and is wide enough for 95% of the
draws with their sampling error. Its standard error is the one that a normal interval of that width
would have, so the interval, the standard error and the p-value agree.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from pride_party.model.arrays import Floats
from pride_party.model.objective import Objective
from pride_party.model.received import PeerColumns, Received

CONFIDENCE = 0.95
QUANTILE = float(ndtri((1 + CONFIDENCE) / 2))

_ROWS_PER_COLUMN, _MOST_COLUMNS = 10, 1000
"""Beyond these, a fit without a penalty is mostly chance, or slow. It is made only on request."""

_LEAST_ROWS_PER_COLUMN = 2

_SHAPE_ERROR = 0.03
"""Stand-ins have a peer's moments, but not its shape. Under any loss but the squared one, that
moves a standardized coefficient by up to about this share of the variance that the peer's features
add to the linear predictor. It is the largest share seen in the studies of docs/accuracy.md."""


@dataclass(frozen=True, repr=False)
class Inference:
    """For the own standardized columns, and then each sketch's. NaN marks one with no estimate."""

    centres: Floats
    standard_errors: Floats
    sampling_errors: Floats
    """The standard errors that pooling would give."""

    def p_value(self, place: int) -> float:
        """Two-sided, against a coefficient of 0."""
        return float(2 * ndtr(-abs(self.centres[place] / self.standard_errors[place])))


def why_no_intervals(
    own_columns: int,
    received: Sequence[PeerColumns],
    objective: Objective,
    penalty: float,
    is_corrected: bool,
) -> str | None:
    """The reason in the owner's words, or None if the fit at this `penalty` can have intervals."""
    columns = own_columns + sum(each.features for each in received)
    if objective.why_never_intervals:
        return objective.why_never_intervals
    if any(each.is_compressed for each in received):
        return "a sketch is compressed, so the adjustment is partial. Use --tau-subs 100%"
    if not is_corrected and any(each.has_noise for each in received):
        return "the method does not correct for its noise"
    if len(objective) < _LEAST_ROWS_PER_COLUMN * columns:
        return f"they need {_LEAST_ROWS_PER_COLUMN} rows for each of the {columns:,} features"
    if penalty and not received:
        return "the fit is not adjusted for the other parties' features"
    if penalty and columns > min(_MOST_COLUMNS, len(objective) / _ROWS_PER_COLUMN):
        return f"with {columns:,} features in {len(objective):,} rows, they need --lambda 0"
    return None


def shape_error(draws: Floats, sketches: Sequence[Received], objective: Objective) -> float:
    """The standard error from the stand-ins' shape, given `draws` of the `sketches`' weights."""
    if objective.is_least_squares:
        return 0.0
    noise = np.concatenate([each.sigma / each.attenuation for each in sketches]) ** 2
    return _SHAPE_ERROR * float(np.median(draws, axis=0) ** 2 @ (noise / (1 + noise)))


def peers_shape_errors(weights: Floats, objective: Objective) -> Floats:
    """The same for the `weights` of stand-ins that have sums, which it moves more than ours."""
    return _SHAPE_ERROR * weights**2 * (not objective.is_least_squares)


def widened(errors: Floats, offsets: Floats) -> Floats:
    """Standard errors whose intervals hold 95% of normal `errors` added to the `offsets`."""
    low, high = np.zeros(len(errors)), np.abs(offsets).max(axis=0) + QUANTILE * errors
    for _ in range(24):
        half = (low + high) / 2
        held = (ndtr((half - offsets) / errors) - ndtr((-half - offsets) / errors)).mean(axis=0)
        low, high = np.where(held < CONFIDENCE, half, low), np.where(held < CONFIDENCE, high, half)
    return np.asarray(high / QUANTILE)
