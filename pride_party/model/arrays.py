"""The types of the arrays that the model passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Rows = NDArray[np.intp] | NDArray[np.bool_] | slice
"""A choice of rows: their indices, a mask or a slice."""

Mask = NDArray[np.bool_]
