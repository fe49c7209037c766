"""The design matrix: a party's own columns, and then those that represent its peers' features."""

from collections.abc import Callable, Sequence

import numpy as np

from pride_party.model.arrays import Floats, Rows
from pride_party.model.basis import Basis
from pride_party.model.denoise import denoise_kernels, denoise_sketches
from pride_party.model.matrix import Matrix
from pride_party.model.newton import Newton
from pride_party.model.objective import Objective
from pride_party.model.received import PeerColumns, ReceivedKernel, is_noisy_sketch
from pride_party.model.reconstruct import Reconstruction, can_reconstruct
from pride_party.model.standardize import standardize

_RESIDUAL_PENALTY = 1e-4
"""Ridge penalty, as a share of the loss's typical curvature, of the fit on the known columns whose
residual a reconstruction needs. It only keeps that fit finite."""

_RESIDUAL_TOLERANCE = 0.1
"""Relative tolerance of the fit whose residual a reconstruction needs. A rough fit does, since the
residual is later made orthogonal to the known columns."""


class Design:
    """The columns of a fit, with the noise in received ones corrected."""

    def __init__(
        self,
        own: Matrix,
        received: Sequence[PeerColumns] = (),
        correct: bool = True,
        undo_ranks: Callable[[Floats], Floats] | None = None,
        further: Callable[[Matrix], Sequence[Floats]] = lambda own: (),
    ) -> None:
        """Join the centred `own` columns to the `received` ones, which have the same rows.

        A sketch is used as it is if it has no noise, or if `correct` is false. `undo_ranks` is
        applied to the corrected columns if all parties' tables are wide. A reconstruction also
        keeps the covariances with some `further` columns, which are not fitted.
        """
        self.noisy = noisy = [each for each in received if correct and is_noisy_sketch(each)]
        self.exact = exact = [each for each in received if each not in noisy]
        self._own_width = own.width
        self._received = received
        self._in_order = exact
        self.known = own.beside(*(Matrix.of(each.values).centred() for each in exact))
        """The columns without noise, or that are used as if they had none."""
        self._fixed = self.known
        self.further = np.empty((len(own), 0))
        """The further columns, standardized."""
        self._ridge = 0.0
        self._reconstruction: Reconstruction | None = None
        self._latest: tuple[Objective, Floats] | None = None
        """The latest objective and its residual, kept because a fit and its intervals need it."""
        if not noisy:
            return
        width = self.known.width
        if columns := further(own):
            self.further = standardize(np.column_stack(columns), overwrite=True).values
        kernels = []
        reconstructed = []
        denoised_sketches = []
        for each in noisy:
            if isinstance(each, ReceivedKernel):
                kernels.append(each)
            elif can_reconstruct(each, len(own), width + self.further.shape[1]):
                reconstructed.append(each)
            else:
                denoised_sketches.append(each)
        if reconstructed:
            self._reconstruction = Reconstruction(self.known.beside(self.further), reconstructed)
        shared = None if self.further.size else self._reconstruction
        basis = shared.basis if shared else Basis(self.known)
        denoised = np.empty((len(own), 0))
        if denoised_sketches:
            denoised, self._ridge = denoise_sketches(basis, width, denoised_sketches)
        if kernels:
            denoised = np.hstack([denoised, denoise_kernels(basis, width, kernels)])
        if undo_ranks and min([own.width, *(each.features for each in noisy)]) >= len(own):
            denoised = undo_ranks(denoised)
        self._fixed = self.known.beside(denoised)
        self._in_order = [*exact, *reconstructed]

    @property
    def depends_on_response(self) -> bool:
        """Whether the columns for fitting contain the response, so that each fold needs its own."""
        return self._reconstruction is not None

    @property
    def denoised(self) -> slice:
        """The columns that stand for some peers' features together, and not for any one of them."""
        return slice(self.known.width, self._fixed.width)

    def by_feature(self, values: Floats) -> Floats:
        """Reorder `values`, one for each column of the design, as own columns and then sketches.

        A sketch that is among the `denoised` columns gets NaN.
        """
        return self.rearranged(np.delete(values, self.denoised, axis=-1), self._in_order)

    def rearranged(self, values: Floats, sketches: Sequence[PeerColumns]) -> Floats:
        """Put `values` for the own columns and then these `sketches` in the order of receipt.

        A received sketch that is not among the `sketches` gets NaN.
        """
        ends = np.cumsum([self._own_width, *(each.values.shape[1] for each in sketches)])
        own, *parts = np.split(values, ends[:-1], axis=-1)
        found = dict(zip(sketches, parts, strict=True))
        ordered = (
            found.get(each, np.full((*own.shape[:-1], each.values.shape[1]), np.nan))
            for each in self._received
        )
        return np.concatenate([own, *ordered], axis=-1)

    def extra_penalty(self, objective: Objective) -> float:
        """What to add to λ for the part of the peers' features that has no direction of its own."""
        return self._ridge * objective.typical_curvature / len(objective)

    def for_fitting(self, rows: Rows, objective: Objective) -> Matrix:
        """The columns on which to fit these `rows`. The `objective` has those rows alone."""
        if self._reconstruction is None or objective.fits_expected_values:
            return self.for_predicting(rows)
        reconstructed = self._reconstruction.for_fitting(rows, self.residual(rows, objective))
        return self._fixed[rows].beside(reconstructed)

    def residual(self, rows: Rows, objective: Objective) -> Floats:
        """The residual −f′ of a rough fit of these `rows` on the `known` columns."""
        if self._latest is None or self._latest[0] is not objective:
            self._latest = objective, self._residual(rows, objective)
        return self._latest[1]

    def _residual(self, rows: Rows, objective: Objective) -> Floats:
        known = self.known[rows]
        penalty = _RESIDUAL_PENALTY * objective.typical_curvature
        alone = Newton(known, objective).solve(penalty, tolerance=_RESIDUAL_TOLERANCE)
        return -objective.evaluate(alone.intercept + known @ alone.weights).derivatives

    def for_predicting(self, rows: Rows) -> Matrix:
        """The columns from which to predict these `rows`. They do not contain the response."""
        expected = [self._reconstruction.expected()] if self._reconstruction else []
        return self._fixed.beside(*expected)[rows]
