"""The paper's simulation (Appendix D.1): a random field whose halves are confounded."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pride_party.model.standardize import standardize

_SIDE = 20
_LENGTH_SCALE = 8  # The paper gives none. This one comes near the spectrum in its Table 1.
_CONFOUNDED_PAIRS = 20
_COMPONENTS = 20
_SIGNAL_TO_NOISE = 0.75


@dataclass(frozen=True)
class Simulation:
    """The first half of the columns is the paper's block X, and the second its confounders C."""

    features: NDArray[np.float64]
    response: NDArray[np.float64]
    coefficients: NDArray[np.float64]


def simulate(rows: int, seed: int) -> Simulation:
    """One draw of the paper's simulation, with so many `rows`."""
    random = np.random.default_rng(seed)
    grid = np.indices((_SIDE, _SIDE)).reshape(2, -1).T
    squared_distances = ((grid[:, None] - grid) ** 2).sum(axis=2)
    variances, axes = np.linalg.eigh(np.exp(-squared_distances / (2 * _LENGTH_SCALE**2)))
    root = (axes * np.sqrt(variances.clip(0))) @ axes.T
    field = random.standard_normal((rows, len(grid))) @ root

    half = len(grid) // 2
    confounded, confounders = (random.permutation(half)[:_CONFOUNDED_PAIRS] for _ in range(2))
    field[:, confounded] += field[:, half + confounders]
    features = standardize(field).values

    components = np.linalg.eigh(features.T @ features)[1][:, -_COMPONENTS:]
    coefficients = components @ (components.T @ random.standard_normal(len(grid)))
    signal = features @ coefficients
    noise = random.standard_normal(rows) * signal.std() / np.sqrt(_SIGNAL_TO_NOISE)
    scale = (signal + noise).std()
    return Simulation(features, (signal + noise) / scale, coefficients / scale)
