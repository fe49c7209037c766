"""Strata as a few indicators, on which a peer's columns can be made to depend."""

import numpy as np
from numpy.typing import NDArray

from pride_party.model.arrays import Floats, Mask

MOST_SEPARATE_STRATA = 10
"""The most strata that each get an indicator. More are merged into so many groups."""


def stratum_groups(strata: Floats, fitted: Mask) -> NDArray[np.intp]:
    """The group of each `fitted` row's stratum, from 0, by the same work for any `strata`."""
    keys = np.where(fitted, strata, np.inf)
    in_order = np.sort(keys)
    ranks = np.cumsum(np.r_[True, in_order[1:] != in_order[:-1]] & np.isfinite(in_order))
    count = max(int(ranks[-1]), MOST_SEPARATE_STRATA)
    return np.asarray((ranks[in_order.searchsorted(keys)] - 1) * MOST_SEPARATE_STRATA // count)
