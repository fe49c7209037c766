"""How far some estimates differ between imputations, which come in pairs."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from pride_party.model.arrays import Floats
from pride_party.model.intervals import CONFIDENCE, QUANTILE

NOISE_STEP = 0.5
"""The share of a draw of the noise by which the two imputations of a pair shift the sums, either
way. The sums have their own noise already, and a whole draw on top would overstate its effect
where columns are close to collinear."""


@dataclass(frozen=True, repr=False)
class Spread:
    """Two parts of the covariance of some estimates' means over all imputations."""

    noise: Floats
    """From the differences within the pairs."""
    between: Floats
    """From the differences between the pairs, by Rubin's rule."""
    pairs: NDArray[np.intp]
    """The number of pairs that have each estimate."""

    @classmethod
    def of(cls, estimates: np.ma.MaskedArray) -> Self:
        """The spread of `estimates` with a row for each imputation. One that is masked lacks."""
        means = (estimates[::2] + estimates[1::2]) / 2
        pairs = np.maximum(means.count(axis=0), 1)
        within = ((estimates[::2] - estimates[1::2]) / (2 * NOISE_STEP)).filled(0) / np.sqrt(pairs)
        apart = (means - means.mean(axis=0)).filled(0)
        apart *= np.sqrt((1 + 1 / pairs) / np.maximum(pairs - 1, 1))
        return cls(within.T @ within, apart.T @ apart, pairs)

    def widened(self, variances: Floats) -> Floats:
        """Standard errors for whole `variances`, of which these two parts are measured ones.

        Satterthwaite's degrees of freedom allow for measuring them on so few pairs.
        """
        measured = np.diag(self.noise) ** 2 / self.pairs
        measured += np.diag(self.between) ** 2 / np.maximum(self.pairs - 1, 1)
        freedom = 1 / (measured / np.where(variances > 0, variances, 1) ** 2 + 1e-9)
        return np.asarray(np.sqrt(variances) * stdtrit(freedom, (1 + CONFIDENCE) / 2) / QUANTILE)
