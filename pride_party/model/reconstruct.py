"""The noise correction for many rows: give the sketch the moments of the features behind it.

With many rows, the noise averages out of a sketch's covariances with our columns and with the
response. It stays only in the sketch's own covariance, and that the sender releases, or it follows
from σ. So the sketch is split into its fit on our columns, its fit on what those leave of the
response, and a residual, and the residual is scaled to the covariance that it would have without
noise. A ridge fit with squared loss sees nothing but these moments, so it tends to the pooled one
at every λ. For two classes that holds as far as the residual is normal.

Such columns contain the response, so they are only for fitting. Predictions use the features'
expected values given our columns and the sketch (regression calibration).
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from pride_party.model.arrays import Floats, Rows
from pride_party.model.basis import Basis
from pride_party.model.matrix import Matrix
from pride_party.model.received import Received

_RECONSTRUCTION_ROWS_PER_COLUMN = 30
"""Fewest rows for each column, own or sketched, at which a sketch is reconstructed. With fewer, a
regression on all columns fits mostly chance."""

_LEAST_ROWS_WITHOUT_CORRELATIONS = 2000
"""Fewest rows at which a sketch without released correlations is reconstructed. The sketch's own
covariance must then take their place."""

_COVARIANCE_MARGIN = 100
"""Least squared ratio of signal to error in the covariance of a sketch without released
correlations. With m columns, its entries have the error σ²/√n, and its eigenvalues √m times that.
The margin keeps that error within a tenth of the signal."""

LEAST_FEATURE_VARIANCE = 0.02
"""Floor of the variance of any combination of a peer's standardized features. Noise can make an
estimate zero or negative."""

_REAL_SIGNAL_EXCESS = 12
"""Multiple of its noise's variance that a squared covariance must pass to be taken as real. That is
about 3.5 standard errors."""

_MOST_RELATIVE_NOISE = 0.2
"""Largest standard error of a correlation at which a sketch is reconstructed. Beyond it, chance
passes for a strong correlation too often, and `denoise` does better."""


def can_reconstruct(sketch: Received, rows: int, own_columns: int) -> bool:
    """Whether so many `rows` show the moments of the features behind the `sketch`."""
    columns = sketch.values.shape[1]
    if rows < _RECONSTRUCTION_ROWS_PER_COLUMN * (own_columns + columns):
        return False
    if sketch.relative_noise > _MOST_RELATIVE_NOISE:
        return False
    needed = _COVARIANCE_MARGIN * sketch.sigma**4 * columns**3 / sketch.features**2
    return sketch.correlations is not None or rows >= max(_LEAST_ROWS_WITHOUT_CORRELATIONS, needed)


class Reconstruction:
    """Reconstructed columns for the features behind some noisy sketches.

    A sketch's column is its attenuation times a standardized feature, plus noise of variance σ².
    The class keeps each such column in units of its σ, and gives results in the features' units.
    """

    def __init__(self, own: Matrix, sketches: Sequence[Received]) -> None:
        """Estimate the moments from the `sketches`, and centred `own` columns of the same rows."""
        self._noise = np.concatenate([sketch.sigma / sketch.attenuation for sketch in sketches])
        self._own = own
        self._sketch = in_noise_units(sketches)
        rows = len(own)
        split = own.width
        self._gram = own.beside(self._sketch).gram()
        self.basis = basis = Basis(own, gram=self._gram[:split, :split])
        """The principal directions of the own columns."""
        covariance, self._errors = covariance_of(self._gram[split:, split:], rows, sketches)
        variances, self._axes = np.linalg.eigh(covariance)
        self._variances = np.maximum(variances, LEAST_FEATURE_VARIANCE / np.max(self._noise) ** 2)

        # Strong and weak own directions relate differently to a peer, so each band has its prior.
        observed = basis.weights.T @ self._gram[:split, split:] / np.sqrt(rows)
        bands = [self._shrink(observed[a:b], rows) for a, b in pairwise(basis.band_edges())]
        shrunk = np.vstack([observed[:0], *(band for band, _ in bands)])
        self._shrunk_fit, self._observed_fit = (
            basis.weights @ part * np.sqrt(rows) for part in (shrunk, observed)
        )
        posterior = sum((variance for _, variance in bands), np.zeros_like(covariance))
        self._residual_covariance = self._remainder(covariance, shrunk, posterior, rows)

    def expected(self) -> Matrix:
        """The features' expected values, given the own columns and the sketches."""
        residual = self._residual_covariance
        reliability = np.linalg.solve(residual + np.eye(len(residual)), residual)
        mix = np.vstack([self._shrunk_fit - self._observed_fit @ reliability, reliability])
        return self._own.beside(self._sketch).mixed(mix * self._noise)

    def for_fitting(self, rows: Rows, residual: Floats) -> Matrix:
        """Columns with the features' moments in the `rows`.

        `residual` is what the fit on the own columns leaves of the response in those rows.
        """
        count = len(residual)
        split = self._own.width + 2
        extra = np.column_stack([np.ones(count), residual / (residual.std() or 1)])
        columns = self._own[rows].beside(extra, self._sketch[rows])
        moments = self._gram_with(extra, columns) if count == len(self._own) else columns.gram()
        gram, products = np.hsplit(moments[:split], [split])
        inverse = np.linalg.pinv(gram, hermitian=True, rcond=1e-11)
        regression = inverse @ products
        # The unit direction of the residual, at right angles to all the others.
        direction = inverse[-1] * np.sqrt(count / max(inverse[-1, -1], 1e-300))
        effect, posterior = self._shrink(direction[None] @ products / count, count)
        wanted = self._remainder(self._residual_covariance, effect, posterior, count)
        found = (moments[split:, split:] - products.T @ regression) / count
        scaling = map_spectrum(
            found, lambda values: np.maximum(values, 1e-9) ** -0.5
        ) @ map_spectrum(wanted, np.sqrt)
        weights = np.outer(direction, effect) - regression @ scaling
        weights[:-2] += self._shrunk_fit
        return columns.mixed(np.vstack([weights, scaling]) * self._noise)

    def _gram_with(self, extra: Floats, columns: Matrix) -> Floats:
        """The Gram matrix of all rows of `columns`, of which only the two `extra` ones are new."""
        places = [self._own.width] * 2
        gram = np.insert(np.insert(self._gram, places, 0, axis=0), places, 0, axis=1)
        new = slice(self._own.width, self._own.width + 2)
        products = extra.T @ columns
        gram[new], gram[:, new] = products, products.T
        return gram

    def _shrink(self, observed: Floats, rows: int) -> tuple[Floats, Floats]:
        """Shrink some directions' covariances with the features, by empirical Bayes.

        The result is each direction's posterior mean, and the sum of their posterior covariances.

        Each is `observed` with the variance 1/n. The prior gives each principal axis of the
        features the same share of its variance, unless an entry clearly has more.
        """
        rotated = observed @ self._axes
        variances = self._variances
        share = ((rotated**2 - 1 / rows) @ variances).mean() / (variances @ variances)
        prior = np.maximum(
            max(share, 1 / rows) * variances, rotated**2 - _REAL_SIGNAL_EXCESS / rows
        )
        shrinkage = prior / (prior + 1 / rows)
        posterior = self._axes * shrinkage.sum(axis=0) / rows @ self._axes.T
        return (rotated * shrinkage) @ self._axes.T, posterior

    def _remainder(
        self, covariance: Floats, loadings: Floats, posterior: Floats, rows: int
    ) -> Floats:
        """The residual covariance C − LᵀL, where C is the `covariance` and L the `loadings`.

        The loadings have the `posterior` covariance. Each eigenvalue is at least its standard error
        plus the posterior variance along its axis.
        """
        values, axes = np.linalg.eigh(covariance - loadings.T @ loadings)
        error = np.sqrt(
            4 * np.square(loadings @ axes).sum(axis=0) / rows + axes.T**2 @ self._errors**2
        )
        floor = error + np.einsum("ij,ik,kj->j", axes, posterior, axes)
        return np.asarray((axes * np.maximum(values, floor)) @ axes.T)


def in_noise_units(sketches: Sequence[Received]) -> Matrix:
    """The `sketches` side by side, centred, and each divided by its σ."""
    first, *others = (
        Matrix.of(s.values).centred().mixed(np.eye(len(s.attenuation)) / s.sigma) for s in sketches
    )
    return first.beside(*others)


def covariance_of(
    products: Floats, rows: int, sketches: Sequence[Received]
) -> tuple[Floats, Floats]:
    """The features' covariance, and the standard error that noise gives each one's variance.

    The sketches' own covariance, less the noise's, is averaged with any released correlations by
    their precision. Without those, it is shrunk toward the covariance of independent features.
    `products` is the Gram matrix of the `sketches`. It and both results are in units of the noise.
    """
    observed = products / rows - np.eye(len(products))
    totals = 1 + np.maximum(np.diag(observed), 0)
    variances = (np.outer(totals, totals) - np.outer(totals - 1, totals - 1)) / rows
    covariance = np.zeros_like(observed)
    errors = np.sqrt(2 * np.diag(variances))
    ends = np.cumsum([0, *(len(sketch.attenuation) for sketch in sketches)])
    parts = [slice(*pair) for pair in pairwise(ends)]
    for sketch, part in zip(sketches, parts, strict=True):
        units = sketch.attenuation / sketch.sigma
        for other in parts:
            block = (part, other)
            prior = np.zeros(observed[part, other].shape)
            if other == part:
                prior = np.diag(units**2 * sketch.features / len(units))
            if other == part and sketch.correlations is not None:
                prior = sketch.correlations * np.outer(units, units)
                prior_variances = (sketch.correlation_error * np.outer(units, units)) ** 2
                weight = prior_variances / (prior_variances + variances[block])
                errors[part] *= np.sqrt(np.diag(weight))
            else:
                weight = max(
                    0, 1 - variances[block].sum() / np.square(observed[block] - prior).sum()
                )
            covariance[block] = prior + weight * (observed[block] - prior)
    return covariance, errors


def map_spectrum(matrix: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """A symmetric `matrix`, or a stack of them, with the `function` applied to the eigenvalues.

    A negative eigenvalue counts as 0.
    """
    values, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * function(np.maximum(values, 0))[..., None, :]) @ axes.mT)
