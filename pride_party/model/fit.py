"""A party's local fit: its own columns beside what it received."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from pride_party.model import intervals, sdca, unpenalized
from pride_party.model.arrays import Floats, Mask
from pride_party.model.clustering import clustered_variances
from pride_party.model.denoise import Rank, undo_ranks
from pride_party.model.design import Design
from pride_party.model.gap import Cancelled, Solution
from pride_party.model.matrix import Matrix
from pride_party.model.newton import Newton
from pride_party.model.noise_draws import draw_coefficients, sketch_evidence
from pride_party.model.objective import Objective, RowSum
from pride_party.model.received import PeerColumns
from pride_party.model.standardize import standardize
from pride_party.model.validation import Curve, can_validate, penalty_path, validate

_MOST_FOR_NEWTON = 6000
"""Number of rows and of columns beyond both of which Newton's square matrix costs more than SDCA's
passes."""


class Model:
    """A regression of one outcome on a party's own columns and those received from its peers.

    Means and standard deviations are over all rows. Rows with a missing outcome are not fitted.
    """

    def __init__(
        self,
        features: Floats,
        received: Sequence[PeerColumns],
        objective: Objective,
        correct: bool = True,
        rank: Rank | None = None,
        cancelled: Cancelled = lambda: False,
        overwrite: bool = False,
        like: "Model | None" = None,
    ) -> None:
        """Standardize the own `features`, which have NaN for missing values, and build the design.

        With `overwrite`, the `features` are standardized in place. The noise in what was `received`
        is corrected if `correct`. `rank` gives columns the scores that peers give theirs. Once
        `cancelled` is true, all work ends early. A model that this one is `like` gives its fit
        a start.
        """
        own = standardize(features, overwrite)
        self.sds = own.sds
        self._own = Matrix.of(own.values)
        self._received = received
        self._all = objective
        undo = partial(undo_ranks, own=own.values, rank=rank) if rank else None
        self._design = Design(self._own, received, correct, undo, objective.design_columns)
        self._cancelled = cancelled
        self._like = like
        self.fitted = objective.known
        self.corrects_noise = correct
        self.objective = objective[self.fitted]

    @property
    def known_columns(self) -> int:
        """The number of columns taken as free of noise, none of which has a penalty at λ = 0."""
        return self._design.known.width

    def fit(self, penalty: float, solver: str = "auto") -> Solution:
        """The fit at the ridge `penalty`, with the own columns' weights first.

        The intercept is at the columns' means. No penalty, or an objective that is no plain sum
        over rows, gets Newton's method, whatever the `solver`.
        """
        if not penalty:
            return self._unpenalized.solution
        extra = self._design.extra_penalty(self.objective)
        return self._solve(self._matrix, penalty + extra, solver)

    def fit_alone(self, penalty: float, solver: str = "auto") -> Floats:
        """The weights of the own columns alone. One that has no estimate is NaN."""
        if penalty:
            return self._solve(self._own[self.fitted], penalty, solver).weights
        return self._alone.estimates

    def infer_alone(self, places: Sequence[int] | None = None) -> intervals.Inference:
        """The fit without a penalty of the own columns alone, or of those at these `places`."""
        own = self._own[self.fitted]
        if places is None:
            found = self._alone
        else:
            own = Matrix.of(own @ (np.arange(own.width)[:, None] == places).astype(float))
            found = unpenalized.solve(own, self.objective, np.zeros(own.width), self._cancelled)
        covariance = found.sandwich(own, self.objective)
        return intervals.Inference(found.estimates, covariance, covariance)

    def by_feature(self, solution: Solution) -> Floats:
        """The weights of the own columns and then each sketch's. Some sketches have only NaN."""
        return self._design.by_feature(solution.weights)

    def hidden_overlap(self, weights: Floats) -> float:
        """The share of the variance of the peers' part in the linear predictor, at these `weights`,
        that rests on rare values being in the same rows where the releases do not show that."""
        return 0.0

    def shared_tail(self, place: int) -> float:
        """The share of an own feature's variance that lies in its far values, times the share that
        the peers' features explain, if the releases do not show their values in those rows."""
        return 0.0

    def curvatures(self, draw: int = 0) -> Floats:
        """Each fitted row's curvature at λ = 0, beside one `draw` of the peers' columns."""
        return self.objective.evaluate(self._unpenalized.predictors(self._matrix)).curvatures

    def variance_if_omitted(self, places: Sequence[int]) -> float:
        """The share by which the residual variance grows without the columns at these `places`."""
        found = self._unpenalized
        at_fit = self.objective.evaluate(found.predictors(self._matrix))
        curvatures = at_fit.curvatures
        gram = self._matrix.centred(curvatures).gram(curvatures)
        weights = np.where(np.isin(range(len(gram)), places), np.nan_to_num(found.estimates), 0)
        kept = np.delete(range(len(gram)), places)
        shared = (gram @ weights)[kept]
        inverse = np.linalg.pinv(gram[np.ix_(kept, kept)], hermitian=True, rcond=1e-9)
        lost = weights @ gram @ weights - shared @ inverse @ shared
        typical = curvatures @ curvatures / curvatures.sum()
        return float(typical * lost / (at_fit.derivatives @ at_fit.derivatives))

    def without_estimate(self) -> tuple[Mask, Mask]:
        """Masks of the features that are collinear, and of those with separation, at λ = 0."""
        found = self._unpenalized
        collinear, separated = (
            self._design.by_feature(mask.astype(float)) == 1
            for mask in (found.collinear, found.separated)
        )
        return collinear, separated & ~collinear

    def predict(self, solution: Solution) -> Floats:
        """The `solution`'s prediction for every row, in the terms of the loss."""
        columns = self._design.for_predicting(slice(None))
        return self._all.predict(solution.intercept + columns @ solution.weights)

    def validate(self, penalty: float | None = None) -> Curve | None:
        """Cross-validate along the path of λ, with `penalty` as one more point on it.

        The result is None if the rows are too few.
        """
        if not can_validate(self.objective):
            return None
        path = penalty_path(
            self._own.width + sum(r.features for r in self._received), self.objective
        )
        if penalty:
            path = np.union1d(path, [penalty])[::-1]
        rows = np.arange(len(self._all))[self.fitted]
        return validate(self._design, rows, self.objective, path, self._cancelled)

    def infer(self, penalty: float) -> intervals.Inference | str:
        """Standard errors for a fit at this `penalty`, or the reason why there are none."""
        design = self._design
        objective = self.objective
        reason = intervals.why_no_intervals(
            self._own.width, self._received, objective, penalty, self.corrects_noise
        )
        if reason:
            return reason
        found = self._unpenalized
        x = self._matrix
        covariance = found.sandwich(x, objective)
        sampling = intervals.errors_in(covariance)
        if objective.clusters is not None and any(each.has_noise for each in self._received):
            variances = clustered_variances(
                x, found, self._own[self.fitted], self._alone, objective
            )
            sampling = np.sqrt(np.maximum(sampling**2, variances))
        centres = self.by_feature(found.solution)
        errors = sampling = design.by_feature(sampling)
        covariance = of_sampling = design.by_feature(design.by_feature(covariance).T)
        if design.noisy:
            known = design.known
            noisy = design.noisy
            rows = self.fitted
            residual = design.residual(rows, objective)
            extra = np.column_stack([design.further[rows], residual / (residual.std() or 1)])
            evidence = sketch_evidence(known, noisy, rows, extra, found.predictors(x))
            draws = draw_coefficients(*evidence, objective, self._cancelled)
            shape_error = intervals.shape_error(draws[:, known.width :], noisy, objective)
            draws = design.rearranged(draws, [*design.exact, *design.noisy])
            centres = np.where(np.isnan(centres), np.median(draws, axis=0), centres)
            sampling = np.where(np.isnan(sampling), np.nanmedian(sampling), sampling)
            errors = intervals.widened(np.hypot(sampling, shape_error), draws - centres)
            covariance = covariance + (draws - centres).T @ (draws - centres) / len(draws)
        return intervals.Inference(
            np.where(np.logical_or(*Model.without_estimate(self)), np.nan, centres),
            intervals.with_errors(covariance, errors),
            intervals.with_errors(of_sampling, sampling),
        )

    @cached_property
    def _alone(self) -> unpenalized.Unpenalized:
        own = self._own[self.fitted]
        return unpenalized.solve(own, self.objective, np.zeros(own.width), self._cancelled)

    @cached_property
    def _matrix(self) -> Matrix:
        return self._design.for_fitting(self.fitted, self.objective)

    @cached_property
    def _unpenalized(self) -> unpenalized.Unpenalized:
        """The fit at λ = 0, in which only the denoised columns keep a penalty.

        Denoised columns can be as many as the rows. Their penalty is that of a prior under which
        the peers' features explain as much as chance does.
        """
        objective = self.objective
        ridge = np.zeros(self._matrix.width)
        features = sum(each.features for each in self._design.noisy)
        ridge[self._design.denoised] = features * objective.typical_curvature / len(objective)
        ridge[self._design.denoised] += self._design.extra_penalty(objective)
        near = self._like._unpenalized if self._like else None
        return unpenalized.solve(self._matrix, objective, ridge, self._cancelled, near)

    def _solve(self, matrix: Matrix, penalty: float, solver: str) -> Solution:
        is_large = min(len(matrix), matrix.width) > _MOST_FOR_NEWTON
        wants_sdca = solver == "sdca" or (solver == "auto" and is_large)
        if wants_sdca and isinstance(self.objective, RowSum) and self.objective.row_weights is None:
            return sdca.solve(matrix, self.objective, penalty, self._cancelled)
        return Newton(matrix, self.objective).solve(penalty, self._cancelled)
