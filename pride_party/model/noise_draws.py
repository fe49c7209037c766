"""Coefficients that the pooled table could have given, to judge by noisy releases of it.

A fit depends on a peer's features mainly through their covariance, and their covariances with our
columns and with what those leave of the response. A release shows each of these with a known error.
Each draw takes values for all of them from their posterior, makes columns that have those moments
as `reconstruct` does, and fits them. The prior is much wider than the one behind the estimate, so
the draws also show what the estimate lost by shrinking.

Every such column is a mix of the same few, and the loss is taken as quadratic around the estimate.
So a draw costs no pass over the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pride_party.model.arrays import Floats, Rows
from pride_party.model.gap import Cancelled
from pride_party.model.matrix import Matrix
from pride_party.model.objective import Objective
from pride_party.model.received import Received
from pride_party.model.reconstruct import (
    LEAST_FEATURE_VARIANCE,
    covariance_of,
    in_noise_units,
    map_spectrum,
)

_DRAWS = 400
"""Number of posterior draws. So many fix an interval's width to within about 5%."""

_DRAW_BATCH_CELLS = 2**16
"""Approximate number of cells in the arrays of a batch of draws that are made together."""

_WIDE_PRIOR_EXCESS = 2
"""Multiple of its noise's variance that a squared correlation must pass to widen its prior."""

_ROUNDING_VARIANCE = 1e-9
"""Variance below which a direction among standardized columns is rounding error. It also serves as
the floor and the ridge that keep such directions from being inverted."""


class Frame:
    """A growing orthonormal basis: uncorrelated mixes of some `columns`, with the variance 1."""

    def __init__(self, known: Matrix, peers: Matrix, extra: Floats, predictors: Floats) -> None:
        """Start without directions.

        `known` are the columns without noise: the own ones, and any exact sketches. `extra` are
        further columns, such as a residual. `predictors` is the estimate's linear predictor η.
        """
        self.predictors = predictors
        self.columns = known.beside(peers, np.column_stack([extra, predictors])).centred()
        self.gram = self.columns.gram() / len(predictors)
        end = known.width + peers.width
        self.known = slice(known.width)
        self.peers = slice(known.width, end)
        self.extra = slice(end, -1)
        self.directions = np.empty((self.columns.width, 0))

    def rest_of(self, part: slice) -> tuple[Floats, Floats]:
        """The residuals of a `part` of the columns on the directions, and their covariance.

        Each residual is given as a mix of the columns.
        """
        unit = np.eye(self.columns.width)[:, part]
        rest = unit - self.directions @ (self.directions.T @ self.gram @ unit)
        return rest, rest.T @ self.gram @ rest

    def add(self, part: slice) -> None:
        """Add the principal axes of a `part`'s residuals, but for those of rounding errors."""
        rest, covariance = self.rest_of(part)
        variances, axes = np.linalg.eigh(covariance)
        kept = variances > _ROUNDING_VARIANCE
        added = rest @ axes[:, kept] / np.sqrt(variances[kept])
        self.directions = np.hstack([self.directions, added])

    @property
    def covariances(self) -> Floats:
        """The covariance of each direction with each of the peers' columns."""
        return self.directions.T @ self.gram[:, self.peers]


@dataclass(frozen=True, repr=False)
class Evidence:
    """What the releases show of the peers' standardized features."""

    observed: Floats
    """The features' covariances with a frame's directions, with a row for each direction."""
    to_noise_units: Floats
    """The matrix that mixes the features so that their noise is independent and of equal size."""
    variances: Floats
    """For each row of `observed @ to_noise_units`, the variance of its independent errors."""
    covariance: Floats
    """The features' estimated covariance matrix."""
    covariance_errors: Floats
    """The approximate standard error that the noise gives each entry of `covariance`."""
    fidelities: Floats
    """The correlation of each feature as it was released, clipped or ranked, with the raw one."""
    least_variance: float
    """Floor of the variance of any combination of the features, in the units of the noise."""


def sketch_evidence(
    known: Matrix,
    sketches: Sequence[Received],
    fitted_rows: Rows,
    extra: Floats,
    predictors: Floats,
) -> tuple[Frame, Evidence]:
    """A frame, and what the `fitted_rows` of noisy `sketches` show of the features in it.

    `extra` has further standardized columns of those rows, such as what the `known` ones leave of
    the response.
    """
    rows = len(extra)
    columns = in_noise_units(sketches)[fitted_rows]
    frame = Frame(known[fitted_rows], columns, extra, predictors)
    frame.add(frame.known)
    frame.add(frame.extra)
    sketches = [each[fitted_rows].with_correlations() for each in sketches]
    noise = np.concatenate([each.sigma / each.attenuation for each in sketches])
    covariance, errors = covariance_of(rows * frame.gram[frame.peers, frame.peers], rows, sketches)
    return frame, Evidence(
        frame.covariances * noise,
        np.diag(1 / noise),
        np.full(frame.directions.shape[1], 1 / rows),
        covariance * np.outer(noise, noise),
        np.sqrt(np.outer(errors, errors)) * np.outer(noise, noise),
        np.concatenate([each.fidelities for each in sketches]),
        LEAST_FEATURE_VARIANCE / noise.max() ** 2,
    )


def draw_coefficients(
    frame: Frame, evidence: Evidence, objective: Objective, cancelled: Cancelled
) -> Floats:
    """Posterior draws of the weights of the known columns and then the peers', a row for each."""
    rest, covariance = frame.rest_of(frame.peers)
    rest = rest @ map_spectrum(
        covariance, lambda values: np.maximum(values, _ROUNDING_VARIANCE) ** -0.5
    )
    directions = np.hstack([frame.directions, rest])
    known = frame.known
    other = slice(frame.known.stop, None)
    information = objective.information(frame.columns, frame.predictors)
    target = information[:, -1] - objective.evaluate(frame.predictors).derivatives @ frame.columns

    # The known columns are the same in each draw, so they are solved for once.
    inverse = np.linalg.pinv(information[known, known], hermitian=True, rcond=_ROUNDING_VARIANCE)
    alone = inverse @ target[known]
    overlap = inverse @ information[known, other]
    target = (target[other] - information[other, known] @ alone) @ directions[other]
    information = information[other, other] - information[other, known] @ overlap
    information = directions[other].T @ information @ directions[other]
    overlap = overlap @ directions[other] + directions[known]

    to_units = evidence.to_noise_units
    lost_share = 1 - evidence.fidelities**2
    from_units = np.linalg.inv(to_units)
    ridge = _ROUNDING_VARIANCE * np.eye(len(to_units))
    random = np.random.default_rng(0)  # Safe to seed: this only post-processes a release.
    batch_size = max(1, _DRAW_BATCH_CELLS // (len(to_units) * directions.shape[1]))
    draws: list[Floats] = []
    for start in range(0, _DRAWS, batch_size):
        if draws and cancelled():
            break
        # Each array below has so many draws on its first axis.
        batch = min(batch_size, _DRAWS - start)
        error = np.triu(random.normal(size=(batch, *to_units.shape))) * evidence.covariance_errors
        covariance = to_units.T @ (evidence.covariance + error + np.triu(error, 1).mT) @ to_units
        # What clipping took off a feature may be more than was seen, and act unlike the rest.
        common = random.normal(size=(batch, 1, len(to_units)))
        clipped = lost_share * (common + random.normal(size=(batch, *evidence.observed.shape)))
        observed = evidence.observed * (1 + clipped) @ to_units
        mix = _draw_moments(covariance, observed, evidence, random) @ from_units
        # Any root has the right covariance. The symmetric one keeps each feature nearest to its own
        # residual, so that a relation of that residual with the response stays with that feature.
        own_residual = mix[:, -len(to_units) :]
        own_residual[:] = map_spectrum(own_residual.mT @ own_residual, np.sqrt)
        peers = np.linalg.solve(mix.mT @ information @ mix + ridge, (target @ mix)[..., None])
        draws.append(np.hstack([alone - (mix @ peers)[..., 0] @ overlap.T, peers[..., 0]]))
    return np.vstack(draws)


def _draw_moments(
    covariance: Floats, observed: Floats, evidence: Evidence, random: np.random.Generator
) -> Floats:
    """Draw the features' loadings, given their `covariance` and their `observed` covariances.

    The result is (draws, directions + features, features). It gives each feature as a mix of the
    frame's directions, and then of the features' standardized residuals on those.
    """
    variances, axes = np.linalg.eigh(covariance)
    sds = np.sqrt(np.maximum(variances, evidence.least_variance))[:, None]
    seen = observed @ axes / sds
    noise = evidence.variances[:, None] / sds**2
    # Among all possible tables of correlations, an entry has about this variance.
    prior = np.clip(seen**2 - _WIDE_PRIOR_EXCESS * noise, 1 / (sum(seen.shape[1:]) + 1), 1)
    shrinkage = prior / (prior + noise)
    drawn = shrinkage * seen + np.sqrt(shrinkage * noise) * random.normal(size=seen.shape)
    # A canonical correlation r above 1 is impossible, and is folded back to 1/r.
    squares, directions = np.linalg.eigh(drawn.mT @ drawn)
    folding = 1 / np.maximum(squares[:, None], 1)
    left = np.sqrt(1 - np.minimum(squares[:, None], folding))
    mix = np.hstack([drawn @ directions * folding, directions * left]) @ directions.mT
    return np.asarray(mix * sds @ axes.mT)
