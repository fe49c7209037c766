"""The release primitive: an exact integer product with a proven sensitivity, plus noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from pride_party.privacy.charge import Allowance, HolderAllowance
from pride_party.privacy.noise import STEPS, discrete_gaussian
from pride_party.privacy.projection import Projection, Srht, draw_projection
from pride_party.privacy.scores import GRID, LEVEL_SCORE, Scores

_MAX_PRODUCT = 2**61
"""Bound on an entry of an exact product. With noise below 2⁶⁰, a noisy entry fits in 64 bits."""

_NOISE_BLOCK_ENTRIES = 2**20
"""Entries that get their noise at a time, so that its integers are never all in memory."""

Multiply = Callable[[Srht], NDArray[np.int64]]
"""A function that multiplies the same scores by an SRHT on other machines of the site."""


class Unit(Enum):
    """The neighbouring relation: what differs between two tables with the same IDs and schema."""

    CELL = "cell"
    RECORD = "record"


@dataclass(frozen=True)
class Product:
    """Exact integers before noise, which must not leave the party.

    Between neighbouring tables, `values` moves by at most `sensitivity` in L2 norm.
    One integer step is worth `step` in the sketch as sent, times an entry's public `weight`.
    """

    values: NDArray[np.int64]
    sensitivity: int
    step: float
    weights: NDArray[np.float64] | None = None

    def for_cells(self, count: int) -> "Product":
        """This product, with the sensitivity for a neighbour that differs in `count` cells.

        Each of those cells must move entries of its own, so that their squared changes add up.
        """
        return replace(self, sensitivity=ceil_sqrt(count * self.sensitivity**2))


@dataclass(frozen=True)
class Noisy:
    """Values that peers may receive, with their noise level and sensitivity in the same units."""

    values: NDArray[np.float32]
    sigma: float
    sensitivity: float


@dataclass(frozen=True)
class Sketch(Noisy):
    """A noisy row for each person, or a noisy kernel, with what a fit needs to correct it."""

    attenuation: NDArray[np.float64] | None = None
    """How far each column moves per standard deviation of its feature, or one value for all."""
    correlations: NDArray[np.float64] | None = None
    """The features' correlations.

    `moments` computes them from its noisy results alone, as it does its `attenuation`,
    `correlation_error`, `tail` and `fidelities`.
    """
    correlation_error: float = 0.0
    """The standard error that the noise gives each of the `correlations`."""
    tail: float = 0.0
    """The farthest that a column is seen to reach from its mean, in standard deviations."""
    fidelities: NDArray[np.float64] | None = None
    """The correlation of each clipped column with the unclipped one."""
    scales: NDArray[np.float64] | None = None
    """How far each feature moves, in its own units, as its column moves by 1. Ranks have none.

    The scales leave only a site that shares its schema.
    """
    origins: NDArray[np.float64] | None = None
    """The features' means, which go with the `scales` of a sketch that has no noise."""


def release_sketch(
    scores: Scores,
    width: int,
    allowance: Allowance,
    unit: Unit,
    on_cluster: Multiply | None = None,
    keeps_far_rows: bool = False,
) -> Sketch:
    """Project the `scores` to `width` columns, and add the noise that the `allowance` pays for."""
    projection = draw_projection(scores.shape[1], width)
    product = project(scores, projection, unit, on_cluster, keeps_far_rows)
    return Sketch(**vars(add_noise(product, allowance)))


def project(
    scores: Scores,
    projection: Projection,
    unit: Unit,
    on_cluster: Multiply | None = None,
    keeps_far_rows: bool = False,
) -> Product:
    """Multiply the scores by the projection, and bound what one cell or one record can change."""
    if scores.max_value * scores.shape[1] > _MAX_PRODUCT:
        raise OverflowError("The sums of so many scores of this size might not fit in 64 bits.")
    if on_cluster and isinstance(projection, Srht):
        values = on_cluster(projection)
    else:
        values = projection.apply(scores.blocks(), scores.shape[0])
    step = 1 / (GRID * math.sqrt(projection.gain))
    if unit is Unit.CELL:
        return Product(values, _cell_sensitivity(scores, projection), step)
    if not scores.rows_are_separate:
        raise ValueError("Under ranks, one record moves every row.")
    norm = _clipping_norm(scores, projection, keeps_far_rows)
    return Product(_clip_rows(values, norm), 2 * norm, step)


def _cell_sensitivity(scores: Scores, projection: Projection) -> int:
    """The most that one cell can move the product, in L2 norm.

    A change u in one column moves it by the outer product of u and one row of the projection,
    whose norm is ‖u‖ √gain. A change of level moves one row of it by `LEVEL_SCORE` times the
    difference of two rows of the projection, or times one row if the other level is all zeros.
    """
    squared = scores.max_change**2 * projection.gain
    for columns in scores.categories:
        rows = projection.rows(columns).astype(np.float64)  # Sums of ±1 are exact in floats.
        apart = 2 * (projection.gain - int((rows @ rows.T).min()))
        squared = max(squared, LEVEL_SCORE**2 * max(apart, projection.gain))
    return ceil_sqrt(squared)


def _clipping_norm(scores: Scores, projection: Projection, keeps_far_rows: bool) -> int:
    """The norm to which `record` clips each projected row, in grid steps.

    Its square is one standard deviation above the mean squared norm of a row of standard normal
    scores. One that `keeps_far_rows` is that of the largest scores, as for a hidden contributor,
    whose own people are few and far from the rest. Any norm that does not depend on the cells would
    keep the guarantee.
    """
    cells = scores.shape[1] - sum(len(columns) - 1 for columns in scores.categories)
    if keeps_far_rows:
        return math.ceil(scores.max_value * math.sqrt(cells * projection.gain))
    return math.ceil(GRID * math.sqrt((cells + math.sqrt(2 * cells)) * projection.gain))


def _clip_rows(values: NDArray[np.int64], norm: int) -> NDArray[np.int64]:
    """Shorten each row to at most `norm`, so that any two rows lie within twice that.

    The margin is far above the floating-point error of a norm, and the cast rounds toward 0.
    """
    rows = values.astype(np.float64)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True) * (1 + 2**-20)
    rows *= norm / np.maximum(lengths, norm)
    return rows.astype(np.int64)


def add_noise(
    product: Product, allowance: Allowance, share: Fraction = Fraction(1), part: str = "sketch"
) -> Noisy:
    """Add discrete Gaussian noise with σ² ≥ (multiplier · sensitivity)² / share + 9.

    The multiplier is that of the `allowance`, which notes the `share` as used by this `part`.

    Up to a factor of 1 ± 2⁻²⁵⁰ per entry, that is continuous Gaussian noise of the first
    variance followed by random rounding of variance 9. So the guarantee of the continuous
    mechanism holds, without the leak that floating-point noise has in its low bits. The
    rescaling sees only the noisy integers, and so cannot weaken it.
    """
    sigma = sigma_for(product.sensitivity, allowance.spend(share, part))
    exact = product.values.reshape(-1)
    noisy = np.empty(product.values.size, np.float32)
    for start in range(0, len(exact), _NOISE_BLOCK_ENTRIES):
        block = slice(start, start + _NOISE_BLOCK_ENTRIES)
        noisy[block] = _with_noise(exact[block], sigma) * product.step
    if product.weights is not None:
        noisy *= product.weights
    return Noisy(
        noisy.reshape(product.values.shape),
        sigma * product.step,
        product.sensitivity * product.step,
    )


def add_noise_to_integers(
    exact: NDArray[np.int64], sensitivity: int, allowance: HolderAllowance, part: str
) -> tuple[NDArray[np.int64], int]:
    """The `exact` integers plus noise modulo 2⁶⁴, and its σ, which is as in `add_noise`.

    The draw uses up this `part` of one holder's `allowance`.
    """
    sigma = sigma_for(sensitivity, allowance.spend(part))
    return _with_noise(exact, sigma), sigma


def sigma_for(sensitivity: int, squared_multiplier: Fraction) -> int:
    """The least σ that the sampler takes with σ² ≥ `squared_multiplier` · `sensitivity`² + 9."""
    sigma = ceil_sqrt(math.ceil(squared_multiplier * sensitivity**2) + 9)
    return sigma + -sigma % STEPS


def _with_noise(exact: NDArray[np.int64], sigma: int) -> NDArray[np.int64]:
    """The integers plus fresh noise. This is the one place that draws any."""
    return exact + discrete_gaussian(sigma, exact.size).reshape(exact.shape)


def coarsen(max_value: int, terms: int) -> int:
    """By how many bits to shift scores so that a sum of this many products is exact in floats.

    A grid finer than that for 2²⁰ terms gains nothing, and its noise could overflow.
    """
    shift = 0
    terms = max(terms, 2**20)
    while ((max_value >> shift) + 1) ** 2 * terms >= 2**53:
        shift += 1
    if shift > 24:
        raise OverflowError("The products of so many scores of this size cannot be exact.")
    return shift


def ceil_sqrt(value: int) -> int:
    """The least integer whose square is at least `value`."""
    root = math.isqrt(value)
    return root + (root * root < value)
