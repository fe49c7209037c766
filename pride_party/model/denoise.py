"""The noise correction for few rows: estimate the peers' kernel K = ZZᵀ, and factor it.

A ridge fit depends on the peers' features through K alone. A noisy kernel estimates K directly, and
a sketch W with m columns does so through WWᵀ − mσ²I. Both estimates are unbiased, and mostly noise.

What confounds is what the peers share with our own columns, so K is looked at in our own principal
directions, where the signal gathers in a few entries and the noise stays spread out. The
directions are grouped in bands. Each block of two bands keeps the share of its sum of squares
that exceeds the known noise (James–Stein shrinkage).
"""

from collections.abc import Callable, Sequence

import numpy as np

from pride_party.model.arrays import Floats
from pride_party.model.basis import Basis
from pride_party.model.matrix import Matrix
from pride_party.model.received import Received
from pride_party.model.threads import eigh

Rank = Callable[[Floats], Floats]
"""A function from columns to their rank scores."""

_MOST_NOISE_FOR_SPIKES = 0.03
"""Relative noise of a kernel below which its strong directions (spikes) outside the own columns'
span are kept too. In a noisier kernel they can cost more than they bring. The value was chosen on
the accuracy panel."""

_NOISE_EDGE = 2.05
"""Eigenvalue, in units of σ√n, above which a direction of a kernel counts as signal. Pure noise has
eigenvalues up to about 2σ√n (the semicircle law), and the rest is a margin for finite n."""

_TRACE_MARGIN = 1.02
"""Factor by which an estimated kernel's trace may pass the known one before it is scaled down."""

_SAMPLED_COLUMNS_PER_ROW = 8
"""Own columns that `undo_ranks` samples for each row. It learns a small correction, so a few do."""

_LEAST_SAMPLED_COLUMNS = 4096
"""Fewest own columns to which `undo_ranks` thins a table, however few its rows."""


class _Bands:
    """The directions over the rows, in groups that are each shrunk as one.

    The own principal directions form the first bands, and all other directions the last one. Only
    the first `shown` directions have coordinates. In the others, the kernel is a multiple of I.
    """

    def __init__(
        self, basis: Basis, rows: int, shown: int, features: int, own_features: int
    ) -> None:
        edges = basis.band_edges() + ([rows - 1] if len(basis) < rows - 1 else [])
        self.sizes = np.diff(edges)
        self._band_of = np.repeat(np.arange(len(self.sizes)), self.sizes)[:shown]
        self._hidden = rows - 1 - shown
        ours = self.mean(np.r_[basis.sums_of_squares, np.zeros(shown - len(basis))])
        # Without evidence, expect no more in a direction than the average, or than we have there.
        self.prior = np.minimum(features, ours * features / own_features)

    def mean(self, diagonal: Floats, hidden: float = 0.0) -> Floats:
        """Each band's mean of a `diagonal`, which is `hidden` in the directions not shown."""
        sums = np.bincount(self._band_of, diagonal, len(self.sizes))
        sums[-1] += self._hidden * hidden
        return np.asarray(sums / self.sizes)

    def shrink(
        self, kernel: Floats, variances: Floats, hidden: float = 0.0
    ) -> tuple[Floats, float]:
        """The shrunk `kernel`, and what becomes of `hidden`, its value where it is not shown.

        `variances` has the noise's variance for each pair of bands.
        """
        means = self.mean(np.diag(kernel), hidden)
        rest = kernel - np.diag(means[self._band_of])
        member = (self._band_of[:, None] == np.arange(len(self.sizes))).astype(float)
        squares = member.T @ np.square(rest) @ member
        squares[-1, -1] += self._hidden * (hidden - means[-1]) ** 2
        counts = np.outer(self.sizes, self.sizes)
        # A block must pass its noise by one standard error, and a band's mean by √2 of them.
        kept = _signal_share(squares, variances * (counts + np.sqrt(2 * counts)))
        residual = means - self.prior
        shrunk = self.prior + residual * _signal_share(
            residual**2, 4 * np.diag(variances) / self.sizes
        )
        outside = shrunk[-1] + kept[-1, -1] * (hidden - means[-1]) if self._hidden else 0.0
        blocks = kept[np.ix_(self._band_of, self._band_of)]
        return rest * blocks + np.diag(shrunk[self._band_of]), max(outside, 0.0)


def _signal_share(squares: Floats, noise: Floats) -> Floats:
    """The James–Stein factor max(0, 1 − noise / squares).

    `squares` is a sum of squares, and `noise` is what the noise alone would give of it.
    """
    return np.asarray(1 - noise / np.maximum(squares, noise))


def denoise_sketches(
    basis: Basis, own_features: int, sketches: Sequence[Received]
) -> tuple[Floats, float]:
    """Columns C and a scalar r, such that CCᵀ + rI estimates the peers' kernel from `sketches`."""
    columns = np.hstack([sketch.values / sketch.attenuation for sketch in sketches])
    columns -= columns.mean(axis=0)
    ours = basis.coordinates(columns)
    columns -= basis.expand(ours)
    rows = len(columns)
    features = sum(sketch.features for sketch in sketches)
    rest = Basis(Matrix.of(columns), most=rows - 1 - len(basis))
    coordinates = np.vstack([ours, rest.coordinates(columns)])
    bands = _Bands(basis, rows, len(coordinates), features, own_features)

    floor = 0.0
    variances = np.zeros((len(bands.sizes),) * 2)
    ends = np.cumsum([sketch.values.shape[1] for sketch in sketches])
    for sketch, part in zip(sketches, np.hsplit(coordinates, ends[:-1]), strict=True):
        width = part.shape[1]
        noise = float(np.sum((sketch.sigma / sketch.attenuation) ** 2))
        total = np.maximum(bands.mean(np.square(part).sum(axis=1)), noise)
        # A projection to few columns is a noise of its own, and the identity is none.
        exact = np.outer(total - noise, total - noise) * min(1, width / sketch.features)
        floor = floor + noise
        variances = variances + (np.outer(total, total) - exact) / width
    kernel = coordinates @ coordinates.T - floor * np.eye(len(coordinates))
    kernel, ridge = bands.shrink(kernel, variances + 1e-300, -floor)
    ridge = min(ridge, features)
    factor = _factor(kernel - ridge * np.eye(len(kernel)), rows * (features - ridge))
    return basis.expand(factor[: len(basis)]) + rest.expand(factor[len(basis) :]), ridge


def denoise_kernels(basis: Basis, own_features: int, kernels: Sequence[Received]) -> Floats:
    """Columns C, such that CCᵀ estimates the peers' kernel from their noisy `kernels`."""
    rows = len(kernels[0].values)
    features = sum(kernel.features for kernel in kernels)
    known = np.column_stack([np.ones(rows), basis.expand(np.eye(len(basis)))])
    frame = np.linalg.qr(known, mode="complete")[0][:, 1:]
    kernel = frame.T @ sum(each.values / each.attenuation**2 for each in kernels) @ frame
    variance = sum((each.sigma / each.attenuation[0] ** 2) ** 2 for each in kernels)
    bands = _Bands(basis, rows, rows - 1, features, own_features)
    variances = np.full((len(bands.sizes),) * 2, variance)

    estimate, _ = bands.shrink(kernel, variances)
    if max(each.relative_noise for each in kernels) < _MOST_NOISE_FOR_SPIKES:
        values, vectors = eigh(kernel - np.diag(np.diag(estimate)))
        edge = _NOISE_EDGE * np.sqrt(variance * rows)
        vectors = vectors[:, values > edge]
        values = np.sqrt(values[values > edge] ** 2 - edge**2)
        spikes = (vectors * values) @ vectors.T
        bands.prior *= max(0.0, 1 - values.sum() / (rows * features))
        estimate = spikes + bands.shrink(kernel - spikes, variances)[0]
    return np.asarray(frame @ _factor(estimate, rows * features))


def _factor(kernel: Floats, most_trace: float) -> Floats:
    """Columns C with CCᵀ as the positive part of the `kernel`, scaled down to `most_trace`.

    Standardized features have a known trace, so anything well beyond it is noise.
    """
    values, vectors = eigh(kernel)
    kept = values > 1e-9 * max(values[-1], 0)
    share = min(1.0, _TRACE_MARGIN * most_trace / max(values[kept].sum(), 1e-300))
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept] * share))


def undo_ranks(columns: Floats, own: Floats, rank: Rank) -> Floats:
    """Map `columns` that were made from rank scores back towards the values behind those.

    The map is a ridge regression of the `own` wide table's values on its ranks. In a wide table,
    ranks mostly distort a few unusual people, and in all blocks of it alike. Directions weaker than
    the average carry too little of that to learn from.
    """
    rows = len(own)
    own = own[
        :, :: max(1, own.shape[1] // max(_SAMPLED_COLUMNS_PER_ROW * rows, _LEAST_SAMPLED_COLUMNS))
    ]
    kernel, cross = np.zeros((2, rows, rows))
    for block in np.array_split(own, 1 + own.size // 2**23, axis=1):
        ranks = rank(block).astype(np.float32)  # Twice as fast, and far finer than this estimate.
        kernel += ranks @ ranks.T
        cross += block.astype(np.float32) @ ranks.T
    weights = np.linalg.solve(kernel + np.diag(kernel).mean() * np.eye(rows), columns)
    return np.asarray(columns + (cross - kernel) @ weights)
