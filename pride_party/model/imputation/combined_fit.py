"""A fit on several imputations of the peers' columns, combined as in multiple imputation.

The estimate is the mean over the draws. Its variance has three parts: the sampling, by the sandwich
formula on the imputations; the variance between the draws, by Rubin's rule; and the noise in the
sums, by `noise_draws` on the first draw.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pride_party.model import intervals
from pride_party.model.arrays import Floats, Mask
from pride_party.model.fit import Model
from pride_party.model.gap import Cancelled, Solution
from pride_party.model.imputation.logit import PRIOR_VARIANCE
from pride_party.model.noise_draws import Evidence, Frame, draw_coefficients
from pride_party.model.objective import Objective
from pride_party.model.received import PeerColumns

_LEAST_ROUNDED_VARIANCE = 2e-3
"""Least variance at which a combination of the holder's rounded columns is used. One with less is
mostly their rounding error."""


@dataclass(frozen=True, repr=False)
class SumsNoise:
    """The noise in the sums of products of the holder's columns with the peers' features.

    The features are standardized. The sums have a row for each of the `rounded` columns.
    """

    rounded: NDArray[np.float32]
    """A column of ones, and then the holder's rounded columns, in the fitted rows."""
    missed: Floats
    """The released sums, less those that the imputations aimed at."""
    row_errors: Floats
    """The standard error of each row of the sums, relative to that of the first row."""
    feature_covariance: Floats
    """The covariance matrix of the noise in the first row of the sums. That of row r is
    row_errors[r]² times it."""
    covariance_errors: Floats
    """The standard errors of the features' correlations with each other."""
    fidelities: Floats
    """The correlation of each clipped feature with the whole one."""

    def of(self, features: NDArray[np.intp]) -> "SumsNoise":
        """The noise in the sums of these `features` alone."""
        pairs = np.ix_(features, features)
        return SumsNoise(
            self.rounded,
            self.missed[:, features],
            self.row_errors,
            self.feature_covariance[pairs],
            self.covariance_errors[pairs],
            self.fidelities[features],
        )

    @cached_property
    def correlation_errors(self) -> Floats:
        """The standard error of each feature's correlation with the holder's main columns.

        The main columns are the rounded ones with the largest weight.
        """
        least = self.row_errors[1:].min()
        main = self.rounded[:, self.row_errors == least]
        sd = max(float(np.sqrt(main.var(axis=0, dtype=float).mean())), 1e-9)
        return np.asarray(np.sqrt(np.diag(self.feature_covariance)) * least / len(main) / sd)


class ImputedModel(Model):
    """A model that is fitted to each of several imputations, and combines the fits.

    All rows have a response. Cross-validation uses the first draw alone.
    """

    def __init__(
        self,
        features: Floats,
        draws: Sequence[Sequence[PeerColumns]],
        noise: SumsNoise,
        objective: Objective,
        cancelled: Cancelled,
    ) -> None:
        """Build a model for each of the `draws`: the same exact sketches, then its imputations."""
        super().__init__(features, draws[0], objective, cancelled=cancelled, overwrite=True)
        # The features are standardized by now, so the other draws' models share them.
        self._others = [
            Model(features, draw, objective, cancelled=cancelled, overwrite=True)
            for draw in draws[1:]
        ]
        self._noise = noise

    @property
    def _models(self) -> list[Model]:
        return [self, *self._others]

    def fit(self, penalty: float, solver: str = "auto") -> Solution:
        found = [Model.fit(model, penalty, solver) for model in self._models]
        weights = np.array([solution.weights for solution in found])
        return Solution(
            float(np.mean([solution.intercept for solution in found])),
            weights.mean(axis=0) if penalty else np.average(weights, 0, self._usable()),
            max(solution.duality_gap for solution in found),
            all(solution.converged for solution in found),
        )

    def without_estimate(self) -> tuple[Mask, Mask]:
        """Masks of the features that are collinear, and of those with separation, in every draw.

        Chance can separate a rare level in one draw, so a feature must lack an estimate in all.
        """
        found = np.array([Model.without_estimate(model) for model in self._models])
        collinear, separated = found[:, 0], found[:, 1]
        always = np.asarray(collinear.all(axis=0))
        return always, (collinear | separated).all(axis=0) & ~always

    def infer(self, penalty: float) -> intervals.Inference | str:
        found = [Model.infer(model, penalty) for model in self._models]
        inferences = [one for one in found if not isinstance(one, str)]
        if not inferences:
            return found[0]
        centres = np.ma.masked_invalid([one.centres for one in inferences])
        sampling = np.ma.masked_invalid([one.sampling_errors for one in inferences])
        count = centres.count(axis=0)
        sampling = np.sqrt((sampling**2).mean(axis=0)).filled(np.nan)
        between = centres.var(axis=0, ddof=1).filled(0) * (1 + 1 / np.maximum(count, 1))
        first_fit = self._unpenalized.solution
        imputed = slice(-len(self._noise.fidelities), None)
        between[imputed] += (
            intervals.peers_shape_errors(first_fit.weights[imputed], self.objective) ** 2
        )
        draws = draw_coefficients(*self._evidence(first_fit), self.objective, self._cancelled)
        errors = intervals.widened(np.sqrt(sampling**2 + between), draws - first_fit.weights)
        return intervals.Inference(centres.mean(axis=0).filled(np.nan), errors, sampling)

    def _usable(self) -> Floats:
        """A weight for each draw and feature: 1, or next to none where it has no estimate."""
        lacking = np.array([np.logical_or(*Model.without_estimate(m)) for m in self._models])
        return np.where(lacking, 1e-12, 1.0)

    def _evidence(self, solution: Solution) -> tuple[Frame, Evidence]:
        """A frame, and what the noisy sums show of the features in it, around this `solution`."""
        noise = self._noise
        matrix = self._matrix
        rows = len(self.objective)
        predictors = solution.intercept + matrix @ solution.weights
        unit = np.eye(matrix.width)
        split = matrix.width - len(noise.fidelities)
        frame = Frame(
            matrix.mixed(unit[:, :split]),
            matrix.mixed(unit[:, split:]),
            noise.rounded[:, 1:].astype(float),
            predictors,
        )
        frame.add(frame.extra, _LEAST_ROUNDED_VARIANCE)
        # Centring brings in the noise of the first row. Rotate to where the errors are independent.
        means = noise.rounded[:, 1:].mean(axis=0, dtype=float)
        centring = np.c_[-means, np.eye(len(noise.missed) - 1)] / rows
        to_frame = frame.directions[frame.extra].T @ centring
        variances, axes = np.linalg.eigh(to_frame * noise.row_errors**2 @ to_frame.T)
        frame.directions = frame.directions @ axes
        observed = frame.covariances + axes.T @ to_frame @ noise.missed

        values, vectors = np.linalg.eigh(noise.feature_covariance)
        units = vectors / np.sqrt(values)
        covariance = frame.gram[frame.peers, frame.peers]
        in_units = np.linalg.eigvalsh(units.T @ covariance @ units)
        # What clipping took off the holder's own columns has no sum at all.
        unasked = frame.add(frame.known) * PRIOR_VARIANCE * np.median(in_units)
        gram = frame.gram
        known = frame.known
        slopes = np.linalg.lstsq(gram[known, known], gram[known, frame.peers], rcond=1e-9)[0]
        beyond = frame.directions.T @ gram[:, known] @ slopes
        beyond[: len(observed)] = 0
        evidence = Evidence(
            np.vstack([observed, frame.covariances[len(observed) :]]),
            units,
            np.r_[np.maximum(variances, 0), unasked],
            covariance,
            noise.covariance_errors,
            noise.fidelities,
            max(in_units[0] / 2, 1e-9 * in_units[-1], 1e-30),
            beyond,
        )
        return frame, evidence
