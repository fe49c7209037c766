"""Where the marks of the report's charts go. The template draws them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pride_protocol.v1.owner_pb2 import Coefficient, Fit

MOST_BARS = 30


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    start: float
    end: float

    @classmethod
    def around(cls, values: Sequence[float], start: float, end: float) -> "Axis":
        """An axis that covers the `values`, drawn from `start` to `end`."""
        margin = 0.05 * (max(values) - min(values)) or abs(values[0]) / 10 or 1
        return cls(min(values) - margin, max(values) + margin, start, end)

    def at(self, value: float) -> float:
        """Where the `value` is drawn."""
        share = (min(max(value, self.low), self.high) - self.low) / (self.high - self.low)
        return round(self.start + share * (self.end - self.start), 1)

    def ticks(self, least: float = 0) -> list[float]:
        """Round values along the axis, no closer together than `least`."""
        rough = max((self.high - self.low) / 7, least)
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(unit * size for size in (1, 2, 5, 10) if unit * size >= rough)
        return [
            n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        ]


@dataclass(frozen=True)
class Bar:
    """One feature, per deviation."""

    name: str
    before: float
    after: float
    interval: tuple[float, float] | None


def bars(coefficients: Sequence[Coefficient]) -> tuple[list[Bar], Axis]:
    """The largest effects first."""
    found = []
    for c in sorted(coefficients, key=lambda c: -abs(c.standardized))[:MOST_BARS]:
        interval = None
        if c.HasField("lower") and c.value:
            interval = (c.lower * c.standardized / c.value, c.upper * c.standardized / c.value)
        found.append(Bar(c.feature, c.unadjusted_standardized, c.standardized, interval))
    values = [value for bar in found for value in (bar.before, bar.after, *(bar.interval or ()))]
    return found, Axis.around([0, *values], 230, 790)


def curve(fit: Fit) -> tuple[list[tuple[float, float]], Axis, Axis]:
    """Held-out loss against log λ. Losses far above that of a constant are cut off."""
    ceiling = (
        fit.path_losses[0]
        + max(fit.path_losses[0] - min(fit.path_losses), 0.1 * fit.path_losses[0]) / 2
    )
    points = [(math.log10(p), loss) for p, loss in zip(fit.path, fit.path_losses, strict=True)]
    points = [(x, y) for x, y in points if y <= ceiling]
    across = Axis.around([math.log10(fit.penalty), *(x for x, _ in points)], 70, 790)
    return points, across, Axis.around([y for _, y in points], 215, 15)
