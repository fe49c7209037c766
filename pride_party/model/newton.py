"""Newton's method, in the primal for a tall table and in the dual for a wide one.

Let f′ and f″ be the objective's first and second derivatives by each row's linear predictor. With
W = diag f″, a step in the primal solves

    [ΣW    1ᵀWX       ] [Δb₀]      [Σf′        ]
    [XᵀW1  XᵀWX + nλI ] [Δb ]  = − [Xᵀf′ + nλb ].

In the dual, b = Xᵀa and K = XXᵀ, and the same step solves

    [0    1ᵀ       ] [Δb₀]      [Σa       ]
    [W1   WK + nλI ] [Δa ]  = − [f′ + nλa ].

Any positive W gives a direction of descent. So W is kept for as long as the gradient falls fast,
also from one λ of a path to the next.
"""

import warnings

import numpy as np
from scipy import linalg

from pride_party.model.arrays import Floats
from pride_party.model.gap import TOLERANCE, Cancelled, Solution, assess, is_close
from pride_party.model.matrix import Matrix
from pride_party.model.objective import Evaluation, Objective

MAX_STEPS = 300
"""Most Newton steps in one fit. Separable classes at a tiny λ take some tens of steps, and more
would not help."""

_SAMPLED_ROWS_PER_COLUMN = 30
"""Rows for each column in the sample that gives a tall table's first Hessian. A sample does,
because the first W is a guess that will soon be replaced."""

_LEAST_STRIDE = 8
"""Step between sampled rows above which the first Hessian comes from a sample. `Matrix` copies
chosen rows only if they are at most an eighth of all, so a denser sample saves nothing."""

_LEAST_PROGRESS = 5
"""Factor by which each step must divide the gradient's norm for the Hessian to be kept."""

_LEAST_CURVATURE = 1e-9
"""Floor of a row's curvature, as a share of the mean. A hinge is flat in places, and W must be
positive."""

_MOST_NEWTON_HALVINGS = 50
"""Most halvings of a step in the line search. By then it is below the precision of a float."""

_LEAST_FALL = 1e-3
"""Share of the fall that a step's slope promises which suffices to take the step (Armijo's
rule)."""

_FLAT_SLOPE = 0.01
"""Upward slope at a step's end, as a share of the downward slope at its start, up to which the step
is taken even if it fails Armijo's rule."""

# The duality gap judges each solution.
warnings.filterwarnings("ignore", category=linalg.LinAlgWarning)


class Newton:
    """Newton's method for ridge fits of one objective. Each fit starts from the one before it."""

    def __init__(self, x: Matrix, objective: Objective) -> None:
        self._x = x
        self._objective = objective
        self._wide = x.width > len(x)
        self._matrix = x.kernel() if self._wide else x
        self._coefficients = np.zeros(len(x) if self._wide else x.width)
        self._predictors = np.zeros(len(x))
        self._intercept = objective.null_intercept
        self._hessian: Floats | None = None
        self._keep(objective.evaluate(self._intercept + self._predictors))

    def solve(
        self, penalty: float, cancelled: Cancelled = lambda: False, tolerance: float = TOLERANCE
    ) -> Solution:
        """The fit at the ridge `penalty`, to a relative `tolerance`, unless it is `cancelled`."""
        intercept, weights = self.approach(penalty, cancelled, tolerance)
        return assess(self._x, self._objective, penalty, weights, intercept)

    def approach(
        self, penalty: float, cancelled: Cancelled, tolerance: float
    ) -> tuple[float, Floats]:
        """The intercept and the weights at this `penalty`, without computing their duality gap."""
        rows = len(self._x)
        factors = None
        last_gradient = np.inf
        for _ in range(MAX_STEPS):
            residual, gradient, norm = self._measure(rows * penalty)
            derivatives = self._at.derivatives
            gradient = np.hypot(gradient, derivatives.sum()) / rows
            if is_close(2 * gradient, penalty, norm, derivatives, tolerance) or cancelled():
                break
            stale = (
                gradient > last_gradient / _LEAST_PROGRESS and not self._objective.is_least_squares
            )
            if self._hessian is None or stale:
                self._hessian = self._hessian_for(self._at.curvatures)
                factors = None
            if factors is None:
                ridge = np.diag(np.r_[0, np.full(len(self._coefficients), rows * penalty)])
                factors = linalg.lu_factor(self._hessian + ridge, True, check_finite=False)
            step = linalg.lu_solve(factors, -residual, check_finite=False)
            if not self._advance(step, rows * penalty) and (stale or gradient >= last_gradient):
                break
            last_gradient = gradient
        weights = self._coefficients @ self._x if self._wide else self._coefficients.copy()
        return self._intercept, weights

    def _keep(self, found: Evaluation) -> None:
        """Keep f, f′ and f″ at the present coefficients, and in the primal Xᵀf′."""
        self._at = found
        self._loss_gradient = found.derivatives if self._wide else found.derivatives @ self._x

    def _measure(self, ridge: float) -> tuple[Floats, float, float]:
        """The right side of the step, and the norms of n times the gradient and of b."""
        a = self._coefficients
        derivatives = self._at.derivatives
        residual = self._loss_gradient + ridge * a
        if not self._wide:
            return np.r_[derivatives.sum(), residual], np.hypot.reduce(residual), np.hypot.reduce(a)
        squares = np.array([residual @ self._matrix @ residual, a @ self._predictors])
        gradient, norm = np.sqrt(np.abs(squares))
        return np.r_[a.sum(), residual], gradient, norm

    def _hessian_for(self, curvatures: Floats) -> Floats:
        """The matrix of a step's equations, without the ridge, for the rows' `curvatures`."""
        w = np.maximum(curvatures, _LEAST_CURVATURE * (curvatures.mean() or 1))
        hessian = np.zeros((len(self._coefficients) + 1,) * 2)
        if not isinstance(self._matrix, Matrix):
            hessian[0, 1:] = 1
            hessian[1:, 0] = w
            hessian[1:, 1:] = w[:, None] * self._matrix
            return hessian
        x = self._x
        stride = len(w) // (_SAMPLED_ROWS_PER_COLUMN * self._x.width)
        if (
            self._hessian is None
            and not self._objective.is_least_squares
            and stride > _LEAST_STRIDE
        ):
            x = x[::stride]
            w = w[::stride] * stride
        hessian[0] = hessian[:, 0] = np.r_[w.sum(), w @ x]
        hessian[1:, 1:] = x.gram(w)
        return hessian

    def _advance(self, step: Floats, ridge: float) -> bool:
        """Take the `step`, halved until the objective falls, and say whether that succeeded.

        Near the solution, only the objective's slope can tell that it falls.
        """
        change = self._matrix @ step[1:]
        pair = change if self._wide else step[1:]
        linear = ridge * (self._coefficients @ pair)
        square = ridge * (step[1:] @ pair)
        start = self._at.total
        slope = self._at.derivatives @ (step[0] + change) + linear
        for size in 0.5 ** np.arange(_MOST_NEWTON_HALVINGS) if slope < 0 else ():
            predictors = self._predictors + size * change
            found = self._objective.evaluate(self._intercept + size * step[0] + predictors)
            fall = found.total - start + size * linear + size**2 * square / 2
            end_slope = found.derivatives @ (step[0] + change) + linear + size * square
            if fall <= _LEAST_FALL * size * slope or end_slope <= -_FLAT_SLOPE * slope:
                self._intercept += size * step[0]
                self._coefficients += size * step[1:]
                if self._wide:  # Steps can be so much larger than their sum that adding drifts.
                    predictors = self._matrix @ self._coefficients
                    found = self._objective.evaluate(self._intercept + predictors)
                self._predictors = predictors
                self._keep(found)
                return True
        return False
