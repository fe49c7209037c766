"""How much Gaussian noise an (ε, δ) guarantee needs, and how releases add up."""

import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import lru_cache

import mpmath

_exact = mpmath.mp.clone()
"""80-digit arithmetic. The terms of `_delta` can agree in 20 digits, which a float lacks."""

_exact.dps = 80


def _delta(epsilon: float, multiplier: float) -> Fraction:
    """The least δ for which noise of `multiplier` times the sensitivity gives (ε, δ).

    With s the multiplier, δ = Φ(1/(2s) − εs) − e^ε Φ(−1/(2s) − εs) (Balle and Wang, 2018).
    δ falls as s or ε grows.
    """
    half = 1 / (2 * _exact.mpf(multiplier))
    shift = _exact.mpf(epsilon) * multiplier
    delta = _exact.ncdf(half - shift) - _exact.exp(epsilon) * _exact.ncdf(-half - shift)
    return Fraction(int(_exact.ceil(_exact.ldexp(delta, 1200))), 2**1200)


def _smallest(suffices: Callable[[float], bool]) -> float:
    """The smallest float between 2⁻⁶⁰ and 2⁶⁰ that suffices, if every larger one does too."""
    low, high = 2.0**-60, 2.0**60
    while True:
        middle = math.sqrt(low * high) if high > 2 * low else (low + high) / 2
        if not low < middle < high:
            return high
        low, high = (low, middle) if suffices(middle) else (middle, high)


@lru_cache(maxsize=256)
def noise_multiplier(epsilon: float, delta: float) -> float:
    """The smallest σ/Δ that gives (ε, δ), rounded toward more noise."""
    if not (1e-12 <= epsilon <= 1e12 and 0 < delta < 1):
        raise ValueError("ε must lie between 1e-12 and 1e12, and δ between 0 and 1.")
    return _smallest(lambda multiplier: _delta(epsilon, multiplier) <= delta)


def total_cost(multipliers: Iterable[float]) -> Fraction:
    """The cost μ² = Σ 1/s² of releases with these noise `multipliers` s, without rounding.

    Gaussian releases with multipliers s are together exactly as private as one with
    multiplier 1/μ, even if each was chosen after seeing the others (Smith and Thakurta, 2022).
    """
    return sum((1 / Fraction(multiplier) ** 2 for multiplier in multipliers), Fraction(0))


@lru_cache(maxsize=256)
def epsilon_of(cost: Fraction, delta: float) -> float:
    """The ε at which a cost μ² gives δ. For display: decisions compare costs."""
    if cost <= 0 or _delta(0, multiplier := 1 / math.sqrt(cost)) <= delta:
        return 0.0
    return _smallest(lambda epsilon: _delta(epsilon, multiplier) <= delta)


def guess_rate(cost: Fraction) -> float:
    """How often at most releases of this `cost` let a peer tell two equally likely tables apart.

    That is Φ(μ/2) for the cost μ², rounded up to a whole percent.
    """
    return math.ceil(50 * math.erfc(-math.sqrt(cost / 8))) / 100
