"""The types of the arrays that the model passes around, and their sums by group."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Rows = NDArray[np.intp] | NDArray[np.bool_] | slice
"""A choice of rows: their indices, a mask or a slice."""

Mask = NDArray[np.bool_]


def sums_by(groups: NDArray[np.intp], values: Floats, count: int = 0) -> Floats:
    """The sums of the `values`' rows in each of the `groups`, of which there are at least `count`.

    The `values` are a column or a table, and so is the result.
    """
    if values.ndim == 1:
        return np.asarray(np.bincount(groups, values, count), float)
    return np.column_stack([sums_by(groups, column, count) for column in values.T])
