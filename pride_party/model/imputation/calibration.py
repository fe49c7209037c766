"""A linear correction that gives a drawn column exactly the sums that it aimed at."""

import numpy as np
from numpy.typing import NDArray

from pride_party.model.arrays import Floats
from pride_party.model.imputation.column_sums import ColumnSums, Covariates
from pride_party.model.reconstruct import map_spectrum

_MOST_RESCALING = 2.0
"""The largest factor by which the correction stretches or shrinks a residual. More would be needed
only for sums that no column can have."""

_ROUNDING_PER_ROW = 1e-5
"""A ridge for each row in a Gram matrix, which lies above the rounding of its float32 sums."""

_LEAST_OF_EACH_OUTCOME = 20
"""Fewest events, and fewest other rows, in each level of a column that is calibrated."""

_RIDGE_ROWS = 2.0
"""The ridge of the shift's regression, in rows. It keeps the shift from resting on a few rows."""


def calibrating_shift(
    scores: NDArray[np.float32],
    covariates: Covariates,
    gram: Floats,
    lacking_sums: Floats,
    lacking_squares: Floats,
) -> NDArray[np.float32]:
    """What to add to the `scores` to make up for what their sums with the `covariates` lack.

    The shift moves the scores' regression on the covariates, whose Gram matrix is `gram`. It also
    rescales the residuals, so that the scores' sums of squares gain just the `lacking_squares`.
    """
    ridge = _ROUNDING_PER_ROW * len(scores)
    identity = np.eye(len(gram))
    sums = (covariates.T @ scores).astype(float)
    slopes = np.linalg.solve(gram + ridge * identity, sums)
    change = np.linalg.solve(gram + (ridge + _RIDGE_ROWS) * identity, lacking_sums)
    residual = (scores.T @ scores) - sums.T @ slopes + ridge * np.eye(scores.shape[1])
    gained = gram @ change
    wanted = residual + np.diag(lacking_squares)
    wanted -= slopes.T @ gained + gained.T @ slopes + change.T @ gained
    whitening = map_spectrum(residual, lambda values: np.maximum(values, ridge) ** -0.5)
    limits = 1 / _MOST_RESCALING, _MOST_RESCALING
    scaling = map_spectrum(whitening @ wanted @ whitening, lambda v: np.clip(np.sqrt(v), *limits))
    stretch = whitening @ scaling @ np.linalg.inv(whitening) - np.eye(len(scaling))
    regression = (change - slopes @ stretch).astype(np.float32)
    return np.asarray(scores @ stretch.astype(np.float32) + covariates @ regression)


def can_be_calibrated(column: ColumnSums, values: NDArray[np.intp], events: Floats) -> bool:
    """Whether each of a column's levels has both outcomes in enough of its drawn rows.

    A shift puts a trace of the response into every row. Only a level's own rows keep its
    coefficient from growing until that trace predicts the response. A number has one level to
    check: all but its commonest value. The `events` are 1 or 0, or NaN in a row that is not fitted.
    """
    values = values[~np.isnan(events)]
    is_event = events[~np.isnan(events)]
    if column.is_numeric:
        is_event = is_event[values != np.bincount(values, minlength=1).argmax()]
        values = np.zeros(len(is_event), np.intp)
    counts = np.bincount(values, minlength=1)
    with_event = np.bincount(values, is_event, 1)
    return bool(np.minimum(with_event, counts - with_event).min() >= _LEAST_OF_EACH_OUTCOME)
