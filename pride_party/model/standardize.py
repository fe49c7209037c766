"""Columns with mean 0 and standard deviation 1."""

from dataclasses import dataclass

import numpy as np

from pride_party.model.arrays import Floats


@dataclass(frozen=True)
class Standardized:
    """Standardized columns, and the standard deviations and means that they had.

    A constant or empty column is all zeros here, and has the standard deviation 1.
    """

    values: Floats
    sds: Floats
    means: Floats


def standardize(features: Floats, overwrite: bool = False) -> Standardized:
    """Fill missing values (NaN) with the column's mean, then centre and scale each column.

    The scale is the population standard deviation, whose divisor is n.
    """
    missing = np.isnan(features)
    lowest, highest = np.fmin.reduce(features), np.fmax.reduce(features)
    varies = highest > lowest
    # Scaling by a power of two is exact, and keeps the squares of 1e300 and 1e-300 in range.
    _, exponents = np.frexp(np.where(varies, np.maximum(highest, -lowest), 1.0))
    exponents = np.maximum(exponents, -1000)
    values = np.multiply(
        features, np.ldexp(varies * 1.0, -exponents), out=features if overwrite else None
    )
    values[missing] = 0.0
    means = values.sum(axis=0) / np.maximum(len(values) - np.count_nonzero(missing, axis=0), 1)
    values -= means
    values[missing] = 0.0
    scaled_sds = np.where(varies, np.sqrt(np.einsum("ij,ij->j", values, values) / len(values)), 0.5)
    values /= scaled_sds
    means = np.where(varies, np.ldexp(means, exponents), highest)
    return Standardized(values, np.ldexp(scaled_sds, exponents), means)
