"""Stochastic dual coordinate ascent (SDCA) with an unpenalized intercept.

SDCA (Shalev-Shwartz and Zhang, 2013) needs every coefficient penalized, and slows down as λ
shrinks. So each pass over the rows works on the problem plus Σ (κⱼ/2)(bⱼ − zⱼ)², which ties each
coefficient, the intercept too, to an anchor z. For duals α, the coefficients are then

    bⱼ = (κⱼzⱼ + (1/n) Σ αᵢxᵢⱼ) / (λⱼ + κⱼ),    with λ₀ = 0 and xᵢ₀ = 1.

After each pass the anchor moves to b and a little beyond, as in accelerated proximal methods. At
the fixed point z = b the added term has no effect. The duality gap is computed without it.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pride_party.model.arrays import Floats
from pride_party.model.gap import Cancelled, Solution, assess
from pride_party.model.matrix import Matrix
from pride_party.model.objective import RowLoss, RowSum

MAX_PASSES = 50_000
"""Most passes over the rows. After so many, the fit is returned as not converged."""

_PASSES_PER_CHECK = 4
"""Passes between two computations of the duality gap, each of which costs about as much as a
pass."""

_TIE_STRENGTH = 4
"""Factor on the tie κ in a tall table. It keeps a row's leverage near a quarter, so that one pass
gets far."""

_DUAL_PRECISION = 1e-3
"""Tolerance on a row's linear predictor when its dual is solved for. Later passes correct what is
left."""


def solve(
    matrix: Matrix, objective: RowSum, penalty: float, cancelled: Cancelled = lambda: False
) -> Solution:
    """The fit at the ridge `penalty`, unless it is `cancelled`. Centred columns are fastest."""
    x = matrix.dense()
    rows, columns = x.shape
    ridge = np.append(np.full(columns, penalty), 0.0)
    tie = np.maximum(_least_penalties(x, objective, penalty) - ridge, 0.0)
    step_sizes = 1 / (rows * (ridge + tie))
    leverages = np.einsum("ij,ij,j->i", x, x, step_sizes[:-1]) + step_sizes[-1]

    duals = np.zeros(rows)
    weights = np.zeros(columns + 1)
    weights[-1] = objective.best_intercept(np.zeros(rows))[0]
    anchor = weights.copy()
    previous = weights.copy()
    order = np.random.default_rng(0)  # The order of the rows needs no secrecy.
    problem = (objective.compiled, objective.is_least_squares, x, objective.y, objective.offset)
    streak = 0
    for passes in range(1, MAX_PASSES + 1):
        _ascend(*problem, order.permutation(rows), step_sizes, leverages, duals, weights)
        if passes % _PASSES_PER_CHECK == 0:
            solution = assess(Matrix.of(x), objective, penalty, weights[:-1].copy(), weights[-1])
            if solution.converged or cancelled():
                break
        # Momentum grows while the passes agree with it, and restarts when one turns back.
        streak = streak + 1 if (tie * (weights - anchor)) @ (weights - previous) > 0 else 0
        moved = weights + streak / (streak + 3) * (weights - previous)
        previous = weights.copy()
        weights += tie / (ridge + tie) * (moved - anchor)
        anchor = moved
    return solution


def _least_penalties(x: Floats, objective: RowSum, penalty: float) -> Floats:
    """The least λⱼ + κⱼ of each column, and of the intercept, in proportion to its variance.

    In a tall table it makes one pass enough to get near each anchored problem's solution. In a
    wide one the plain dual is well conditioned, and only columns that would dominate it, such
    as those of a noisy sketch, need a tie.
    """
    rows, columns = x.shape
    variances: Floats = np.append(np.einsum("ij,ij->j", x, x) / rows, 1.0)
    if columns < rows:
        share = _TIE_STRENGTH * objective.typical_curvature * (columns + 1) / rows
    else:
        share = penalty * rows / (columns * float(np.median(variances[variances > 0])))
    return np.asarray(variances * share)


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _ascend(
    row_loss: RowLoss,
    is_least_squares: bool,
    x: Floats,
    y: Floats,
    offset: Floats,
    order: NDArray[np.int64],
    step_sizes: Floats,
    leverages: Floats,
    duals: Floats,
    weights: Floats,
) -> None:
    """Maximize over each dual in turn. The last weight is the intercept."""
    for i in order:
        prediction = weights[-1] + offset[i]
        for j in range(x.shape[1]):
            prediction += x[i, j] * weights[j]
        change = (
            _best_dual(row_loss, is_least_squares, y[i], prediction, leverages[i], duals[i])
            - duals[i]
        )
        duals[i] += change
        for j in range(x.shape[1]):
            weights[j] += change * step_sizes[j] * x[i, j]
        weights[-1] += change * step_sizes[-1]


@njit(cache=True)
def _best_dual(
    row_loss: RowLoss,
    is_least_squares: bool,
    y: float,
    prediction: float,
    leverage: float,
    dual: float,
) -> float:
    """Solve α = −f′(u), where u = prediction + leverage · (α − dual), by guarded Newton steps."""
    u = prediction
    low = -np.inf
    high = np.inf
    for _ in range(100):
        _, derivative, curvature = row_loss(y, u)
        excess = u - prediction + leverage * (derivative + dual)
        step = -excess / (1 + leverage * curvature)
        if abs(step) < _DUAL_PRECISION or is_least_squares:
            return -derivative - curvature * step
        low, high = (low, u) if excess > 0 else (u, high)
        step = min(max(step, -2 - abs(u)), 2 + abs(u))
        u = u + step if abs(step) < (high - low) / 2 else (low + high) / 2
    return dual
