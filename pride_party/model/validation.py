"""Five-fold cross-validation at one site, along a warm-started path of λ.

Each held-out row is predicted from columns that do not contain its response. The paper validates
on noisy columns, whose scale drives λ. Corrected columns have the scale of the true ones.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pride_party.model.arrays import Floats
from pride_party.model.basis import Basis
from pride_party.model.design import Design
from pride_party.model.gap import Cancelled
from pride_party.model.matrix import Matrix
from pride_party.model.newton import Newton
from pride_party.model.objective import Objective

FOLDS = 5
"""Number of folds of the cross-validation."""

_STEPS_PER_DECADE = 3
"""Values of λ on the path for each factor of ten. The held-out loss is flat near its minimum, so a
finer path gains next to nothing."""

_PATH_TOP = 100
"""The path's largest λ, as a multiple of the typical curvature times the number of columns. That
number bounds the largest eigenvalue, so this λ shrinks every coefficient by 99%."""

_PATH_BOTTOM = 1e-4
"""The path's smallest λ, as a multiple of the typical curvature times columns / rows. The best λ
goes with that ratio, and the path ends far below it."""

_LEAST_COLUMNS_PER_ROW = 0.01
"""Floor of the ratio columns / rows, so that the path never goes below 10⁻⁶ times the typical
curvature."""

_PATH_TOLERANCE = 1e-2
"""Relative tolerance of the fits along the path, which only rank the values of λ."""

_HELD_OUT_PIECE_ROWS = 2**15
"""Most held-out rows that are predicted at a time. `Matrix` copies a share of its rows only if it
is small, and this bounds that copy."""

_HELD_OUT_CELLS = 2**22
"""Most held-out linear predictors in memory at a time, over rows and values of λ."""


@dataclass(frozen=True)
class Curve:
    """The cross-validation curve: the held-out loss at each λ, from the largest λ down."""

    penalties: Floats
    losses: Floats
    """The mean loss of the held-out rows."""
    predictions: Callable[[float], Floats]
    """For a λ of the path, the held-out prediction of each row, without its offset."""

    @property
    def best(self) -> int:
        return int(np.argmin(self.losses))


def can_validate(objective: Objective) -> bool:
    """Whether each fold gets two rows, and each training set one of the rarer outcome."""
    return len(objective) >= 2 * FOLDS and objective.events >= 2


def draw_folds(objective: Objective, count: int = FOLDS) -> NDArray[np.intp]:
    """Each row's fold, by strata. The seed is fixed, so that a refit repeats the run's choice."""
    order = np.random.default_rng(0).permutation(len(objective))
    order = order[np.argsort(objective.fold_groups[order], kind="stable")]
    return np.asarray(np.argsort(order) % count)


def penalty_path(columns: int, objective: Objective) -> Floats:
    """Values of λ, from where every coefficient is near 0 to where the penalty hardly matters."""
    columns_per_row = max(columns / len(objective), _LEAST_COLUMNS_PER_ROW)
    ends = objective.typical_curvature * np.array(
        [_PATH_TOP * columns, _PATH_BOTTOM * columns_per_row]
    )
    top, bottom = np.round(_STEPS_PER_DECADE * np.log10(ends))
    steps = np.arange(top, bottom - 1, -1) / _STEPS_PER_DECADE
    return np.array([float(f"{10**step:.2g}") for step in steps])


def validate(
    design: Design, rows: NDArray[np.intp], objective: Objective, path: Floats, cancelled: Cancelled
) -> Curve:
    """The held-out loss at each λ of the `path`. The `objective` has the `rows` of the `design`."""
    folds = draw_folds(objective)
    losses = np.zeros(len(path))
    fits = []
    testing = design.for_predicting(rows)
    extra = design.extra_penalty(objective)
    testing = testing if design.depends_on_response else _narrowed(testing)
    for fold in range(FOLDS):
        kept = folds != fold
        training = objective[kept]
        intercepts, weights = _fit_path(
            design.for_fitting(rows[kept], training)
            if design.depends_on_response
            else testing[kept],
            training,
            path + extra,
            cancelled,
        )
        fits.append((intercepts, weights))
        held = np.flatnonzero(~kept)
        held_out = objective[held]
        step = max(1, _HELD_OUT_CELLS // len(held))
        for first in range(0, len(path), step):
            block = slice(first, first + step)
            found = _in_pieces(testing, held, weights[block].T)
            found += intercepts[block]
            losses[block] += [held_out.evaluate(column).total / len(rows) for column in found.T]
            del found  # Or it would stay in memory beside the next fit.

    def predictions(penalty: float) -> Floats:
        step = list(path).index(penalty)
        return np.choose(
            folds, [intercepts[step] + testing @ weights[step] for intercepts, weights in fits]
        )

    return Curve(path, losses, predictions)


def _in_pieces(matrix: Matrix, rows: NDArray[np.intp], right: Floats) -> Floats:
    """`matrix[rows] @ right`, in pieces. A whole fold's product would run over all stored rows."""
    product = np.empty((len(rows), right.shape[1]))
    for piece in np.array_split(np.arange(len(rows)), 2 + len(rows) // _HELD_OUT_PIECE_ROWS):
        product[piece] = matrix[rows[piece]] @ right
    return product


def _fit_path(
    x: Matrix, objective: Objective, path: Floats, cancelled: Cancelled
) -> tuple[Floats, Floats]:
    """An intercept and a row of weights for each λ."""
    if not objective.is_least_squares or cancelled():
        solver = Newton(x, objective)
        intercepts, weights = zip(
            *(solver.approach(p, cancelled, _PATH_TOLERANCE) for p in path), strict=True
        )
        return np.array(intercepts), np.array(weights)
    centred = x.centred()
    y = objective.y - objective.offset  # One decomposition serves every λ.
    basis = Basis(centred)
    duals = basis.coordinates(y[:, None] - y.mean()) / (
        basis.sums_of_squares[:, None] + len(x) * path
    )
    found = basis.products(duals).T
    return y.mean() - found @ (centred.shift - x.shift), found


def _narrowed(matrix: Matrix) -> Matrix:
    """A matrix with no more columns than rows, and the same ridge fits as this `matrix`."""
    if matrix.width <= len(matrix):
        return matrix
    basis = Basis(matrix.centred())
    if not len(basis):
        return Matrix.of(np.zeros((len(matrix), 1)))
    return Matrix.of(basis.expand(np.diag(np.sqrt(basis.sums_of_squares))))
