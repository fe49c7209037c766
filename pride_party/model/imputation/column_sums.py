"""What a holder knows of one of a peer's columns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pride_party.model.arrays import Floats

Covariates = NDArray[np.float32]
"""A table of covariates with a row for each fitted person, whose first column is all ones."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ColumnSums:
    """A few values that the column may take, and the noisy sums of its scores with covariates.

    The covariates are the holder's rounded columns, and the linear scores of all earlier columns.
    """

    counts: Floats
    """The estimated number of rows with each value."""
    count_variances: Floats
    """The variance of each count's error. It is infinite for a count that is only a first guess."""
    scores: Floats
    """The scores t(g) of each value g, of which the sums were taken."""
    excess: Floats
    """What each value's scores would gain if they went on beyond the clipping."""
    features: Floats
    """The features of each value, which the regression uses. They are not clipped."""
    linear: int
    """How many of the scores, from the first on, are covariates for later columns."""
    to_coding: Floats
    """The projection of a change in the linear scores onto the changes that are possible.
    A category's indicators must keep their sum."""
    to_features: Floats
    """How the features move with the linear scores."""
    to_squares: Floats
    """The matrix that turns the sums of all scores into the sums of squares of the linear ones."""
    sums: Floats
    """The noisy sums of products, with a row for each covariate and a column for each score."""
    variances: Floats
    """The variance of the noise in each of the `sums`. It is infinite where there is no sum."""
    prior_variances: Floats
    """For each score, the prior variance of its partial correlation with a covariate."""
    is_numeric: bool = False
    missing: "ColumnSums | None" = None
    """The indicator of the column's missing values, as a column of its own. All else here is of
    the rows that have a value. Its linear score, if it is one, follows this column's."""
