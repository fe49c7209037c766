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
_STEPS_PER_DECADE = 3
"""The held-out loss is flat near its minimum, so a finer path gains next to nothing."""

_PATH_TOP = 100
"""Times the number of columns, which bounds the largest eigenvalue. It shrinks all by 99%."""

_PATH_BOTTOM, _LEAST_SHAPE = 1e-4, 0.01
"""The best λ goes with columns over rows. The path ends far below that, and never below 10⁻⁶."""

_PATH_TOLERANCE = 1e-2
"""The fits along the path only rank the values of λ."""

_PIECE_ROWS = 2**15
"""`Matrix` copies a share of its rows only if it is small, and this bounds that copy."""

_BLOCK_CELLS = 2**22
"""Of held-out predictors, for so many values of λ at a time."""


@dataclass(frozen=True)
class Curve:
    """From the largest λ down."""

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
    """From where every coefficient is near 0, to where the penalty hardly matters."""
    shape = max(columns / len(objective), _LEAST_SHAPE)
    ends = objective.typical_curvature * np.array([_PATH_TOP * columns, _PATH_BOTTOM * shape])
    top, bottom = np.round(_STEPS_PER_DECADE * np.log10(ends))
    steps = np.arange(top, bottom - 1, -1) / _STEPS_PER_DECADE
    return np.array([float(f"{10**step:.2g}") for step in steps])


def validate(
    design: Design, rows: NDArray[np.intp], objective: Objective, path: Floats, cancelled: Cancelled
) -> Curve:
    """The held-out loss at each λ of the `path`. The `objective` has the `rows` of the `design`."""
    folds, losses, fits = draw_folds(objective), np.zeros(len(path)), []
    testing, extra = design.for_predicting(rows), design.extra_penalty(objective)
    testing = testing if design.depends_on_response else _narrowed(testing)
    for fold in range(FOLDS):
        kept = folds != fold
        seen = objective[kept]
        intercepts, weights = _fit_path(
            design.for_fitting(rows[kept], seen) if design.depends_on_response else testing[kept],
            seen,
            path + extra,
            cancelled,
        )
        fits.append((intercepts, weights))
        held = np.flatnonzero(~kept)
        unseen, step = objective[held], max(1, _BLOCK_CELLS // len(held))
        for first in range(0, len(path), step):
            some = slice(first, first + step)
            found = _in_pieces(testing, held, weights[some].T)
            found += intercepts[some]
            losses[some] += [unseen.evaluate(column).total / len(rows) for column in found.T]
            del found  # Or it would stay in memory beside the next fit.

    def predictions(penalty: float) -> Floats:
        step = list(path).index(penalty)
        return np.choose(folds, [first[step] + testing @ rest[step] for first, rest in fits])

    return Curve(path, losses, predictions)


def _in_pieces(matrix: Matrix, rows: NDArray[np.intp], right: Floats) -> Floats:
    """`matrix[rows] @ right`. Of a fold at once, the product would run over all stored rows."""
    product = np.empty((len(rows), right.shape[1]))
    for piece in np.array_split(np.arange(len(rows)), 2 + len(rows) // _PIECE_ROWS):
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
    centred, y = x.centred(), objective.y - objective.offset  # One decomposition serves every λ.
    basis = Basis(centred)
    duals = basis.coordinates(y[:, None] - y.mean()) / (
        basis.sums_of_squares[:, None] + len(x) * path
    )
    found = basis.products(duals).T
    return y.mean() - found @ (centred.shift - x.shift), found


def _narrowed(matrix: Matrix) -> Matrix:
    """No more columns than rows, with the same ridge fits."""
    if matrix.width <= len(matrix):
        return matrix
    if not len(basis := Basis(matrix.centred())):
        return Matrix.of(np.zeros((len(matrix), 1)))
    return Matrix.of(basis.expand(np.diag(np.sqrt(basis.sums_of_squares))))
