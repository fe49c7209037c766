"""The design matrix: a party's own columns, and then what stands in for its peers' features."""

from collections.abc import Callable, Sequence

import numpy as np

from pride_party.model.arrays import Floats, Rows
from pride_party.model.basis import Basis
from pride_party.model.denoise import denoise_kernels, denoise_sketches
from pride_party.model.matrix import Matrix
from pride_party.model.newton import Newton
from pride_party.model.objective import Objective
from pride_party.model.received import Received, ReceivedKernel
from pride_party.model.reconstruct import Reconstruction, can_reconstruct

_RESIDUAL_PENALTY, _RESIDUAL_TOLERANCE = 1e-4, 0.1
"""For the fit on the own columns whose residual a reconstruction needs. A rough one does: the
penalty only keeps it finite, and the residual is later made orthogonal to those columns."""


class Design:
    """The columns of a fit, with the noise in received ones corrected."""

    def __init__(
        self,
        own: Matrix,
        received: Sequence[Received] = (),
        correct: bool = True,
        undo_ranks: Callable[[Floats], Floats] | None = None,
        rows: Rows = slice(None),
    ) -> None:
        """`own` is centred, and has the `rows` of the `received` sketches.

        A sketch is used as it is if it has no noise, or if `correct` is false. `undo_ranks` is
        applied to the corrected columns if all parties' tables are wide.
        """
        exact = [each for each in received if not (correct and each.sigma)]
        noisy = [each for each in received if correct and each.sigma]
        self._known = own.beside(*(Matrix.of(each.values)[rows].centred() for each in exact))
        self._fixed, self._ridge = self._known, 0.0
        self._reconstruction: Reconstruction | None = None
        if not noisy:
            return
        width = self._known.width
        kernels, reconstructed, denoised_sketches = [], [], []
        for each in noisy:
            if isinstance(each, ReceivedKernel):
                kernels.append(each[rows])
            elif can_reconstruct(each, len(own), width):
                reconstructed.append(each)
            else:
                denoised_sketches.append(each[rows])
        if reconstructed:
            self._reconstruction = Reconstruction(self._known, reconstructed, rows)
        basis = self._reconstruction.basis if self._reconstruction else Basis(self._known)
        denoised = np.empty((len(own), 0))
        if denoised_sketches:
            denoised, self._ridge = denoise_sketches(basis, width, denoised_sketches)
        if kernels:
            denoised = np.hstack([denoised, denoise_kernels(basis, width, kernels)])
        if undo_ranks and min([own.width, *(each.features for each in noisy)]) >= len(own):
            denoised = undo_ranks(denoised)
        self._fixed = self._known.beside(denoised)

    @property
    def depends_on_response(self) -> bool:
        """Whether the columns for fitting contain the response, so that each fold needs its own."""
        return self._reconstruction is not None

    @property
    def is_consistent(self) -> bool:
        """Whether the fit tends to the pooled one, with an error that is about normal."""
        return self._fixed.width == self._known.width and (
            not self._reconstruction or self._reconstruction.is_identified
        )

    def extra_penalty(self, objective: Objective) -> float:
        """What to add to λ for the part of the peers' features that has no direction of its own."""
        return self._ridge * objective.typical_curvature / len(objective)

    def for_fitting(self, rows: Rows, objective: Objective) -> Matrix:
        """The columns on which to fit these `rows`. The `objective` has those rows alone."""
        if self._reconstruction is None or objective.fits_expected_values:
            return self.for_predicting(rows)
        known, penalty = self._known[rows], _RESIDUAL_PENALTY * objective.typical_curvature
        alone = Newton(known, objective).solve(penalty, tolerance=_RESIDUAL_TOLERANCE)
        residual = -objective.evaluate(alone.intercept + known @ alone.weights).derivatives
        return self._fixed[rows].beside(self._reconstruction.for_fitting(rows, residual))

    def for_predicting(self, rows: Rows) -> Matrix:
        """The columns from which to predict these `rows`. They do not contain the response."""
        expected = [self._reconstruction.expected()] if self._reconstruction else []
        return self._fixed.beside(*expected)[rows]
