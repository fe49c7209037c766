"""What a party has from a peer, in the terms that its fit needs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pride_party.model.arrays import Floats, Rows


@dataclass(frozen=True, repr=False)
class Received:
    """A peer's sketch, with a row for each shared person."""

    values: NDArray[np.float32]
    sigma: float
    """The standard deviation of the noise in each value."""
    features: int
    """How many features the sender has."""
    attenuation: Floats
    """How much each column moves with one standard deviation of what it stands for."""
    correlations: Floats | None = None
    """Of the sender's features, where it released them."""
    correlation_error: float = 0.0
    """The standard error of each of those, from its noise."""
    tail: float = 0.0
    """How many standard deviations the longest tail of a feature reaches."""

    def __getitem__(self, rows: Rows) -> Self:
        return replace(self, values=self.values[rows])

    @property
    def is_compressed(self) -> bool:
        """Whether it lacks a column for each of the sender's features."""
        return bool(self.values.shape[1] < self.features)

    @property
    def relative_noise(self) -> float:
        """About how far the noise moves the correlation of any column with one of its features."""
        rows, columns = self.values.shape
        noise = self.sigma / np.median(self.attenuation)
        return float(noise * np.sqrt(columns / self.features / rows))


class ReceivedKernel(Received):
    """A peer's kernel. Its `values` are symmetric, and one `attenuation` serves all features."""

    @property
    def is_compressed(self) -> bool:
        return True

    @property
    def relative_noise(self) -> float:
        return float(np.sqrt(self.sigma / (len(self.values) * self.features)))
