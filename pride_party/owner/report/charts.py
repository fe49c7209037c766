"""Where the marks of the report's charts go. The template draws them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pride_party.owner.result_data import Row
from pride_party.owner.result_text import feature_text
from pride_protocol.v1.owner_pb2 import Fit

MOST_BARS = 30
"""The most features that one chart shows."""


@dataclass(frozen=True)
class Axis:
    """A linear scale, which draws values from `low` to `high` at places from `start` to `end`."""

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
    """One feature, before and after the adjustment."""

    name: str
    before: float | None
    after: float
    interval: tuple[float, float] | None


@dataclass(frozen=True)
class Plot:
    """A row for each feature, along one axis."""

    bars: list[Bar]
    axis: Axis
    ticks: list[tuple[float, float]]
    """Each tick's value along the axis, and the number that it shows."""


@dataclass(frozen=True)
class Line:
    """One line of the forest plot of a study: an analysis, a column in `by`, or a level."""

    label: str
    depth: int
    people: str = ""
    value: float | None = None
    interval: tuple[float, float] | None = None
    note: str = ""
    is_adjusted: bool = True


def study_axis(lines: Sequence[Line], is_ratio: bool) -> tuple[Axis, list[tuple[float, float]]]:
    """The axis for these `lines`, and its ticks. A lower verdict's interval may run off it."""
    trusted = [line for line in lines if line.is_adjusted and line.interval] or lines
    values = [0.0, *(line.value or 0 for line in lines)]
    axis = Axis.around(values + [end for line in trusted for end in line.interval or ()], 290, 610)
    return axis, _ticks(axis, is_ratio)


def bars(rows: Sequence[Row]) -> Plot | None:
    """The plot of the coefficients per standard deviation, with the largest first."""
    found = [_bar(row, per_sd=True) for row in rows if row["value"] is not None]
    return _plot(sorted(found, key=lambda bar: -abs(bar.after)), is_ratio=False)


def forest(rows: Sequence[Row], is_ratio: bool) -> Plot | None:
    """The forest plot of the coefficients per unit. Ratios lie along a logarithmic axis."""
    return _plot([_bar(row, False) for row in rows if row["value"] is not None], is_ratio)


def _bar(row: Row, per_sd: bool) -> Bar:
    numbers = {key: value for key, value in row.items() if isinstance(value, float)}
    after = numbers["standardized" if per_sd else "value"]
    scale = after / numbers["value"] if numbers["value"] else 1
    interval = (scale * numbers["lower"], scale * numbers["upper"]) if "lower" in numbers else None
    before = numbers.get("unadjusted_standardized" if per_sd else "unadjusted")
    return Bar(feature_text(row), before, after, interval)


def _plot(found: list[Bar], is_ratio: bool) -> Plot | None:
    if not (found := found[:MOST_BARS]):
        return None
    values = [
        value for bar in found for value in (bar.before or 0, bar.after, *(bar.interval or ()))
    ]
    axis = Axis.around([0, *values], 230, 790)
    return Plot(found, axis, _ticks(axis, is_ratio))


def _ticks(axis: Axis, is_ratio: bool) -> list[tuple[float, float]]:
    ticks = {tick: tick for tick in axis.ticks()}
    if is_ratio:  # Round ratios, to as few digits as keep them apart.
        digits = max(1, 1 - math.floor(math.log10(axis.high - axis.low)))
        ratios = {float(f"{math.exp(tick):.{digits}g}") for tick in ticks if abs(tick) < 700}
        ticks = {math.log(r): r for r in ratios if axis.low <= math.log(r) <= axis.high}
    return sorted(ticks.items())


def curve(fit: Fit) -> tuple[list[tuple[float, float]], Axis, Axis]:
    """The points of held-out loss against log λ, and their horizontal and vertical axes.

    Losses far above that of a constant are cut off.
    """
    ceiling = (
        fit.path_losses[0]
        + max(fit.path_losses[0] - min(fit.path_losses), 0.1 * fit.path_losses[0]) / 2
    )
    points = [(math.log10(p), loss) for p, loss in zip(fit.path, fit.path_losses, strict=True)]
    points = [(x, y) for x, y in points if y <= ceiling]
    across = Axis.around([math.log10(fit.penalty), *(x for x, _ in points)], 70, 790)
    return points, across, Axis.around([y for _, y in points], 215, 15)
