"""How much of an adjustment comes through the noise, and what that will be for a given shape.

Confounding is the product of two correlations with a peer's feature: the own column's and the
response's. A correlation ρ that is seen with the standard error e is best shrunk by ρ²/(ρ² + e²).
So the square of that is the share of the adjustment that a fit recovers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pride_protocol import shapes
from pride_protocol.choices import Method, Unit, Verdict
from pride_protocol.spec import RunSpec

MODERATE_CORRELATION = 0.3
"""The correlations of the moderate confounder for which a share is stated. More of the adjustment
for a stronger confounder comes through."""

_ADJUSTED_SHARE = 0.78
"""The least share of the adjustment for the verdict "adjusted". It is the share at which the
standard error of a correlation is about 0.11."""

_PARTLY_ADJUSTED_SHARE = 0.3
"""The least share of the adjustment for the verdict "partly adjusted". It is the share at which the
standard error of a correlation is about 0.27."""

WIDEST_ADJUSTED = 3
"""The most times as wide as pooling's that an interval may be for the verdict "adjusted"."""

_JOINT_CORRELATION = 0.5
"""The multiple correlation of the peers' features with the effect's column, and with the response,
for which a width is forecast."""

_LADDER = (0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0, 5.0, 7.0, 10.0, 15.0, 20.0)
"""The values of ε among which `least_epsilon` looks."""

_FORECAST_EPSILONS = (1.0, 3.0, 5.0, 10.0)
"""The values of ε at which `forecasts` compares the methods."""

_RANGE_OF_SCORES = 4
"""The width of the range of a column's scores, in their standard deviations. It is about the
sensitivity of a sketch to one cell."""

_LARGEST_EPSILON = 500
"""The ε at which a forecast caps a run's own, so that e^ε cannot overflow a float. At that ε the
noise hardly matters."""


def share_through(noise: float) -> float:
    """The share of the adjustment for a moderate confounder that comes through the noise.

    `noise` is the standard error that the noise gives a correlation.
    """
    return float(1 / (1 + min(noise / MODERATE_CORRELATION, 1e9) ** 2) ** 2)


def verdict_on(share: float, is_complete: bool) -> Verdict:
    """The verdict on a fit that recovers this `share` of the adjustment.

    `is_complete` says that nothing but noise stands between the fit and the pooled one.
    """
    if share < _PARTLY_ADJUSTED_SHARE:
        return Verdict.NOT_ADJUSTED
    return Verdict.ADJUSTED if is_complete and share >= _ADJUSTED_SHARE else Verdict.PARTLY_ADJUSTED


@dataclass(frozen=True)
class Forecast:
    """The share of the adjustment, and the verdict, to be expected of a run with this `spec`."""

    spec: RunSpec
    share: float
    verdict: Verdict
    width: float | None
    """How many times as wide as pooling's the effect's interval will be. None if it has none."""

    def __str__(self) -> str:
        width = f", width {self.width:.1f}" if self.width else ""
        return f"{self.verdict} ({self.share:.0%}{width})"


def forecast(spec: RunSpec, rows: int, features: Sequence[int]) -> Forecast:
    """Forecast a run by a protected method, on so many shared `rows`.

    `features` has each sender's number of features, which are taken to be about normal.
    """
    multiplier = _approximate_multiplier(
        min(spec.epsilon or math.inf, _LARGEST_EPSILON), spec.delta
    )
    releases = [
        _release_quality(spec, rows, max(n, 1), multiplier, len(features)) for n in features
    ]
    share = min(share_through(noise) for noise, _ in releases)
    is_whole = all(whole for _, whole in releases)
    # The noise moves the effect by its error in each of two correlations times the other one, and
    # by the product of both errors for each feature. Sampling moves it by 1/√n.
    slope = 2 * (_JOINT_CORRELATION / (1 - _JOINT_CORRELATION**2)) ** 2
    variance = max(slope * noise**2 for noise, _ in releases)
    variance += sum(n * noise**4 for n, (noise, _) in zip(features, releases, strict=True))
    width = math.sqrt(1 + rows * variance)
    verdict = verdict_on(share, is_whole and width <= WIDEST_ADJUSTED)
    return Forecast(spec, share, verdict, width if is_whole else None)


def least_epsilon(spec: RunSpec, rows: int, features: Sequence[int]) -> float | None:
    """The smallest round ε up to 20 whose `forecast` is "adjusted", if there is one."""
    found = (forecast(replace(spec, epsilon=epsilon), rows, features) for epsilon in _LADDER)
    return next((each.spec.epsilon for each in found if each.verdict == Verdict.ADJUSTED), None)


def forecasts(spec: RunSpec, rows: int, features: Sequence[int]) -> list[Forecast]:
    """A forecast for each protected method at a few ε, with the `spec`'s other parameters."""
    return [
        forecast(replace(spec, method=method, epsilon=epsilon, tau_subs=None), rows, features)
        for method in (Method.SUMS, Method.PRIDE, Method.KERNEL)
        if spec.unit in method.rules.units and spec.loss in method.rules.losses
        if max(features) <= method.rules.most_features
        for epsilon in _FORECAST_EPSILONS
    ]


def _release_quality(
    spec: RunSpec, rows: int, features: int, multiplier: float, senders: int
) -> tuple[float, bool]:
    """The standard error of a correlation, and whether the release has all that intervals need."""
    if spec.method == Method.SUMS:
        multiplier *= math.sqrt(features if spec.unit == Unit.RECORD else 1)
        shares = shapes.SumsShares.of(rows, multiplier, 1, True, features, senders > 1)
        return shares.correlation_error, True
    if spec.method == Method.KERNEL and shapes.favours_kernel(rows, features):
        return math.sqrt(_RANGE_OF_SCORES * multiplier / math.sqrt(rows) / features), False
    width = shapes.automatic_width(rows, features, multiplier)
    width = spec.tau_subs.of(features) if spec.tau_subs else width
    sensitivity = float(_RANGE_OF_SCORES)
    spent = 0.0
    if spec.unit == Unit.RECORD:
        sensitivity = 2 * math.sqrt(features + math.sqrt(2 * features))
    elif width == features:
        spent = shapes.moment_share(rows, features, multiplier)
    return sensitivity * multiplier * math.sqrt(width / features / rows / (1 - spent)), spent > 0


def _approximate_multiplier(epsilon: float, delta: float) -> float:
    """The noise multiplier σ/Δ for (ε, δ), by bisection in plain floats.

    That is close enough for a forecast. No noise is drawn with it.
    """
    low, high = 1e-3, 1e9
    while high > low * 1.0001:
        middle = math.sqrt(low * high)
        half = 1 / (2 * middle)
        shift = epsilon * middle
        near, far = (math.erfc((shift + side) / math.sqrt(2)) / 2 for side in (-half, half))
        low, high = (low, middle) if near - math.exp(epsilon) * far <= delta else (middle, high)
    return high
