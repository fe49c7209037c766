"""One class for each loss, with all that the rest of the party asks of it."""

import math

import numpy as np
from numpy.typing import NDArray

from pride_party.model.arrays import Floats
from pride_party.model.cox import Cox
from pride_party.model.objective import Objective, ResponseType, RowSum

_LARGEST_LOG_MEAN = 300.0
"""Ceiling of a Poisson log mean, so that the mean and its square stay finite when a trial step
overshoots."""


class Squared(RowSum):
    """The least-squares loss ½(y − u)²."""

    response_type = ResponseType.NUMBER
    metric = "rmse"
    why_never_intervals = None
    fits_expected_values = False
    is_quadratic = True

    @staticmethod
    def row_loss(y: float, u: float) -> tuple[float, float, float]:
        return 0.5 * (u - y) ** 2, u - y, 1.0

    @property
    def typical_curvature(self) -> float:
        return 1.0

    @property
    def fold_groups(self) -> NDArray[np.intp]:
        return np.zeros(len(self), np.intp)

    @property
    def events(self) -> float:
        return math.inf

    def predict(self, predictors: Floats) -> Floats:
        """The mean."""
        return predictors

    def held_out_error(self, predictors: Floats) -> float:
        return math.sqrt(2 * self.evaluate(predictors).total / len(self))


class Poisson(RowSum):
    """The Poisson loss eᵘ − yu, less its least value: half the deviance."""

    response_type = ResponseType.COUNT
    takes = ("exposure",)
    metric = "deviance"
    why_never_intervals = None
    fits_expected_values = True

    @staticmethod
    def row_loss(y: float, u: float) -> tuple[float, float, float]:
        mean = math.exp(min(u, _LARGEST_LOG_MEAN))
        return mean - y + (y * (math.log(y) - u) if y > 0 else 0.0), mean - y, mean

    @property
    def typical_curvature(self) -> float:
        return float(self.y.mean())

    @property
    def fold_groups(self) -> NDArray[np.intp]:
        return (self.y > 0).astype(np.intp)

    @property
    def events(self) -> float:
        return float((self.y > 0).sum())

    def predict(self, predictors: Floats) -> Floats:
        """The count that is expected during the row's exposure."""
        return np.asarray(np.exp(predictors + self.offset))

    def held_out_error(self, predictors: Floats) -> float:
        return 2 * self.evaluate(predictors).total / len(self)


class _TwoClasses(RowSum):
    """A loss whose response is 0 or 1."""

    response_type = ResponseType.TWO_CLASSES
    metric = "auc"
    fits_expected_values = False

    @property
    def fold_groups(self) -> NDArray[np.intp]:
        return (self.y > 0).astype(np.intp)

    @property
    def events(self) -> float:
        return float(min((self.y == 0).sum(), (self.y == 1).sum()))

    def held_out_error(self, predictors: Floats) -> float:
        """The area under the ROC curve, without the rows' weights. A tie counts half."""
        negatives = np.sort(predictors[self.y == 0])
        positives = predictors[self.y == 1]
        below = negatives.searchsorted(positives) + negatives.searchsorted(positives, "right")
        return float(below.mean() / (2 * len(negatives)))


class Logistic(_TwoClasses):
    """The logistic loss log(1 + eᵘ) − yu."""

    why_never_intervals = None

    @staticmethod
    def row_loss(y: float, u: float) -> tuple[float, float, float]:
        odds = math.exp(-abs(u))
        smaller = odds / (1 + odds)  # The smaller of the two classes' probabilities.
        derivative = 1 - y - smaller if u > 0 else smaller - y
        # With the rounding error of 1 + odds put back, log is as exact as log1p, and faster.
        rounded = 1 + odds
        softplus = math.log(rounded) + (odds - (rounded - 1)) * (1 - smaller)
        return softplus + max(u, 0.0) - y * u, derivative, smaller * (1 - smaller)

    @property
    def typical_curvature(self) -> float:
        share = float(self.y.mean())
        return share * (1 - share)

    def predict(self, predictors: Floats) -> Floats:
        """The probability of the positive class."""
        return np.asarray(np.exp(-np.logaddexp(0, -predictors)))


class SmoothHinge(_TwoClasses):
    """The smoothed hinge loss of a support vector machine.

    With the margin m = (2y − 1)u, it is 0 from m = 1 up, ½ − m from 0 down, and ½(1 − m)² between.
    """

    why_never_intervals = "the hinge's coefficients are not those of a statistical model"

    @staticmethod
    def row_loss(y: float, u: float) -> tuple[float, float, float]:
        shortfall = max(1 - (2 * y - 1) * u, 0.0)
        slope = min(shortfall, 1.0)
        curvature = 1.0 if 0 < shortfall <= 1 else 0.0
        return slope * (shortfall - slope / 2), (1 - 2 * y) * slope, curvature

    @property
    def typical_curvature(self) -> float:
        return 1.0

    def predict(self, predictors: Floats) -> Floats:
        """The linear predictor itself, whose sign is the class."""
        return predictors


LOSSES: dict[str, type[Objective]] = {
    "squared": Squared,
    "logistic": Logistic,
    "poisson": Poisson,
    "cox": Cox,
    "smooth-hinge": SmoothHinge,
}
"""Each loss's class, by the value of --loss. There is no default: a party refuses a loss that is
not here."""
