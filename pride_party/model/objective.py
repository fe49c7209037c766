"""What a fit minimizes, as the solvers, cross-validation and the intervals see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from functools import cache, cached_property
from typing import ClassVar, Self

import numpy as np
from numba import cfunc, njit
from numpy.typing import NDArray

from pride_party.model.arrays import Floats, Rows, sums_by
from pride_party.model.matrix import Matrix
from pride_party.model.outcome import Outcome

RowLoss = Callable[[float, float], tuple[float, float, float]]
"""A function from a row's response y and its linear predictor u to f(y, u), f′ and f″."""

_MOST_INTERCEPT_STEPS = 500
"""Most steps in the search for an intercept: enough for bisection alone to reach the precision of a
float."""

_LEAST_WEIGHT = 1e-12
"""Floor of a row's weight, as a share of the largest. Far smaller ones give subnormal floats, which
are so slow that the time of a request would show them."""

_MOST_WEIGHTED_COLUMNS = 50
"""Most own features whose products with the rows' weights are among the design's columns."""


class ResponseType(Enum):
    NUMBER = auto()
    TWO_CLASSES = auto()
    COUNT = auto()
    EVENT = auto()


@dataclass(frozen=True, repr=False)
class Evaluation:
    """An objective at one vector of linear predictors."""

    total: float
    derivatives: Floats
    """The derivative of the total by each row's linear predictor."""
    curvatures: Floats
    """The diagonal of the total's Hessian. Newton's method needs no more to make progress."""


@dataclass(frozen=True, repr=False)
class Objective(ABC):
    """A loss with its data: a convex function of all rows' linear predictors together.

    It need not be a sum over rows. A subclass must state all that has no value here.
    """

    y: Floats
    offset: Floats
    """What is added to each row's linear predictor: a log exposure, or 0."""
    row_weights: Floats | None = field(default=None, kw_only=True)
    """What each row's loss is multiplied by. Their mean is 1, so that λ keeps its scale."""
    clusters: Floats | None = field(default=None, kw_only=True)
    """A number that is equal for rows whose errors may be correlated."""

    response_type: ClassVar[ResponseType]
    takes: ClassVar[tuple[str, ...]] = ()
    """The parts of an `Outcome` that the loss uses beside the response, weights and clusters."""
    metric: ClassVar[str]
    """The name of what `held_out_error` gives."""
    why_never_intervals: ClassVar[str | None]
    """The reason, for the owner, why the coefficients estimate nothing. It is None if they do."""
    fits_expected_values: ClassVar[bool]
    """Whether a fit on noisy features' expected values is consistent. It is under a log link.

    Otherwise the fit uses columns that have the features' moments, from `reconstruct`.
    """
    is_quadratic: ClassVar[bool] = False
    """Whether a row's loss is ½(y − u)²."""

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        """The loss of this `outcome`. A part of it that the loss would ignore is an error."""
        if ignored := outcome.columns.keys() - {"response", "weights", "clusters", *cls.takes}:
            raise ValueError(f"{cls.__name__} loss takes no {' and no '.join(sorted(ignored))}.")
        is_known = outcome.is_known
        weights = outcome.weights
        if weights is not None:
            weights = np.where(is_known, weights, 0)
            weights = np.maximum(weights / (weights.max() or 1), _LEAST_WEIGHT) * is_known
            weights *= is_known.sum() / (weights.sum() or 1)
        return cls(
            np.where(is_known, outcome.response, np.nan),
            np.zeros(len(outcome)) if outcome.exposure is None else np.log(outcome.exposure),
            row_weights=weights,
            clusters=outcome.clusters,
            **{name: getattr(outcome, name) for name in cls.takes if name != "exposure"},
        )

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Rows) -> Self:
        columns = {each.name: getattr(self, each.name) for each in fields(self)}
        return replace(self, **{n: c[rows] for n, c in columns.items() if c is not None})

    @property
    def known(self) -> Rows:
        """The rows without a missing value. If that is all rows, choosing them copies nothing."""
        missing = np.isnan(self.y + self.offset)
        return ~missing if missing.any() else slice(None)

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss is Σ ½(y − u)², for which alone the solvers' shortcuts are exact."""
        return self.is_quadratic and self.row_weights is None

    @cached_property
    def weights(self) -> Floats:
        """Each row's weight, which is 1 unless there are `row_weights`."""
        return np.ones(len(self)) if self.row_weights is None else self.row_weights

    @cached_property
    def cluster_numbers(self) -> NDArray[np.intp]:
        """Each row's cluster, numbered from 0. Without `clusters`, each row is one."""
        if self.clusters is None:
            return np.arange(len(self))
        return np.unique(self.clusters, return_inverse=True)[1]

    @property
    def stratum_count(self) -> int:
        """How many groups of rows have a baseline of their own."""
        return 1

    def design_columns(self, own: Matrix) -> list[Floats]:
        """Columns beside the `own` features, on whose sums with a peer's the fit depends."""
        if self.row_weights is None:
            return []
        is_narrow = own.width <= _MOST_WEIGHTED_COLUMNS
        return [self.row_weights, *(own.dense().T * self.row_weights if is_narrow else ())]

    @property
    @abstractmethod
    def typical_curvature(self) -> float:
        """A typical second derivative for one row, which sets the scale of λ."""

    @property
    @abstractmethod
    def fold_groups(self) -> NDArray[np.intp]:
        """Each row's stratum for cross-validation, which gives each fold its share of each."""

    @property
    @abstractmethod
    def events(self) -> float:
        """How many rows have the rarer outcome. It is infinite if no outcome is special."""

    @abstractmethod
    def evaluate(self, predictors: Floats) -> Evaluation:
        """The loss and its derivatives at linear `predictors` that do not include the offset."""

    @abstractmethod
    def best_intercept(self, predictors: Floats, start: float = 0.0) -> tuple[float, Floats]:
        """The best constant to add to the `predictors`, and the derivatives there.

        The derivatives sum to zero. The search begins at `start`.
        """

    @cached_property
    def null_intercept(self) -> float:
        """The intercept of the model without any column, where each fit starts."""
        return self.best_intercept(np.zeros(len(self)))[0]

    def information(self, x: Matrix, predictors: Floats) -> Floats:
        """The information matrix: the Hessian by `x`'s weights, with the intercept refitted."""
        curvatures = self.evaluate(predictors).curvatures
        return x.centred(curvatures).gram(curvatures)

    def score_variance(self, x: Matrix, predictors: Floats) -> Floats:
        """The variance of the score (the gradient), the middle of a robust (HC0) sandwich.

        With G clusters, it is that of their scores times G / (G − 1), as in Stata and statsmodels.
        """
        if self.clusters is None:
            found = self.evaluate(predictors)
            return x.centred(found.curvatures).gram(found.derivatives**2)
        scores = self.cluster_scores(x, predictors)
        return np.asarray(scores.T @ scores * len(scores) / max(len(scores) - 1, 1))

    def cluster_scores(self, x: Matrix, predictors: Floats) -> Floats:
        """Each cluster's part of the gradient by `x`'s weights, with the intercept refitted."""
        found = self.evaluate(predictors)
        scores = x.centred(found.curvatures).dense()
        scores *= found.derivatives[:, None]
        return sums_by(self.cluster_numbers, scores)

    @abstractmethod
    def predict(self, predictors: Floats) -> Floats:
        """What the owner is shown for each row, given its linear predictor."""

    @abstractmethod
    def held_out_error(self, predictors: Floats) -> float:
        """The `metric` of `predictors` that were each made without their own row."""


class RowSum(Objective):
    """An objective of the form Σ f(yᵢ, uᵢ). SDCA can solve only these."""

    @staticmethod
    @abstractmethod
    def row_loss(y: float, u: float) -> tuple[float, float, float]:
        """f, f′ and f″ of one row. Numba compiles it, so it may use only floats and `math`."""

    @property
    def compiled(self) -> RowLoss:
        """`row_loss` in a form that compiled loops take as an argument."""
        return _compile(self.row_loss)

    def evaluate(self, predictors: Floats) -> Evaluation:
        """Sum the rows' losses at these linear `predictors`."""
        found = np.empty((3, len(self)))
        _evaluate_rows(self.compiled, self.y, predictors + self.offset, found)
        if self.row_weights is not None:
            found *= self.row_weights
        return Evaluation(found[0].sum(), found[1], found[2])

    def best_intercept(self, predictors: Floats, start: float = 0.0) -> tuple[float, Floats]:
        """Find the constant by a search in one dimension from `start`."""
        derivatives = np.empty(len(self))
        shifted = predictors + self.offset
        intercept = _find_intercept(
            self.compiled, self.is_quadratic, self.y, self.weights, shifted, start, derivatives
        )
        return intercept, derivatives


@cache
def _compile(row_loss: RowLoss) -> RowLoss:
    """Compile `row_loss` as a C function, so that one cached copy of a loop serves every loss."""
    signature = "UniTuple(float64, 3)(float64, float64)"
    compiled: RowLoss = cfunc(signature, cache=True)(row_loss)
    return compiled


@njit(cache=True, nogil=True)
def _evaluate_rows(row_loss: RowLoss, y: Floats, predictors: Floats, found: Floats) -> None:
    for i in range(len(y)):
        found[0, i], found[1, i], found[2, i] = row_loss(y[i], predictors[i])


@njit(cache=True, nogil=True)
def _find_intercept(
    row_loss: RowLoss,
    is_quadratic: bool,
    y: Floats,
    weights: Floats,
    predictors: Floats,
    intercept: float,
    derivatives: Floats,
) -> float:
    """Find the best intercept from the given one, and fill in the `derivatives` there.

    The steps are Newton's, limited in size, with bisection wherever one would leave the bracket.
    """
    low, high = -np.inf, np.inf
    curvatures = np.empty(len(y))
    for _ in range(_MOST_INTERCEPT_STEPS):
        total = curvature = 0.0
        for i in range(len(y)):
            _, first, second = row_loss(y[i], intercept + predictors[i])
            derivatives[i] = weights[i] * first
            total += derivatives[i]
            curvatures[i] = weights[i] * second
            curvature += curvatures[i]
        step = -total / max(curvature, 1e-300)
        if not is_quadratic:
            step = min(max(step, -1 - abs(intercept)), 1 + abs(intercept))
        if abs(step) <= 1e-14 * (1 + abs(intercept)) or high - low <= 1e-15 * abs(intercept):
            break
        if abs(step) <= 1e-7:  # So short a step moves the derivatives in a line, up to 10⁻¹⁴.
            derivatives += step * curvatures
            return intercept + step
        low, high = (low, intercept) if total > 0 else (intercept, high)
        intercept = intercept + step if abs(step) < high - low else (low + high) / 2
    return intercept
