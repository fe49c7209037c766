"""One coefficient under each method against ε, beside the pooled estimate and its interval."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track

from pride_lab.study import Study
from pride_lab.sweeps import STYLES
from pride_party.analysis.selection import is_effect
from pride_party.data.source import listing
from pride_party.owner.result_data import verdict_of
from pride_protocol.choices import Method
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.spec import RunSpec
from pride_protocol.terminal import format_table
from pride_protocol.v1.owner_pb2 import Coefficient, Fit

_METHODS = (Method.LOCAL, Method.PAPER, Method.PRIDE, Method.KERNEL, Method.SUMS)


@dataclass(frozen=True)
class Point:
    """The runs of one method at one ε."""

    values: list[float]
    distance: float
    """Their root mean square distance from the pooled estimate, in its standard errors."""
    verdict: str
    """The most frequent one."""

    @classmethod
    def of(cls, fits: Sequence[Fit], pooled: Coefficient) -> Self:
        values = [c.value for f in fits for c in f.coefficients if c.feature == pooled.feature]
        distance = np.sqrt(np.mean((np.array(values) - pooled.value) ** 2)) / pooled.standard_error
        [(verdict, _)] = Counter(map(verdict_of, fits)).most_common(1)
        return cls(values, float(distance), str(verdict))

    @property
    def median(self) -> float:
        return float(np.median(self.values))


@dataclass(frozen=True)
class EffectSweep:
    epsilons: Sequence[float]
    penalty: float
    pooled: Coefficient
    points: dict[str, list[Point]]
    """For each method, one for each ε."""

    def to_json(self) -> dict[str, object]:
        """The object that `sweep --effect --json` prints."""

        def by_method(field: str) -> dict[str, list[object]]:
            """NaN, which stands for no estimate, becomes None."""
            found = {name: [getattr(p, field) for p in row] for name, row in self.points.items()}
            return {name: [v if v == v else None for v in row] for name, row in found.items()}

        keys = ("feature", "value", "standard_error", "lower", "upper")
        return {
            "lambda": self.penalty,
            "epsilon": list(self.epsilons),
            "pooled": {key: getattr(self.pooled, key) for key in keys},
            "estimates": by_method("median"),
            "errors": by_method("distance"),
            "verdicts": by_method("verdict"),
        }

    def __str__(self) -> str:
        pooled, rows = self.pooled, []
        for name, points in self.points.items():
            for epsilon, p in zip(self.epsilons, points, strict=True):
                rows.append(
                    [name, epsilon, float(f"{p.median:.3g}"), round(p.distance, 1), p.verdict]
                )
        rows[: len(self.epsilons)] = [[Method.LOCAL, None, *rows[0][2:]]]
        header = ["method", "ε", "median estimate", "standard errors from pooled", "verdict"]
        return (
            f"Pooled, {pooled.feature} has the coefficient {pooled.value:.3g} (95% interval "
            f"{pooled.lower:.3g} to {pooled.upper:.3g}), at λ = {self.penalty:g}.\n\n"
            f"{format_table(header, rows)}"
        )

    def draw(self, title: str, out: Path) -> None:
        """A line through each method's medians, and a dot for each run."""
        figure, pooled = Figure(figsize=(7, 4.5), layout="constrained"), self.pooled
        axes = figure.subplots()
        axes.axhspan(pooled.lower, pooled.upper, color="#dde3ea", label="pooled 95% interval")
        axes.axhline(pooled.value, color=STYLES["pooled"][0], linestyle=":", label="pooled")
        for name, points in self.points.items():
            colour, style = STYLES[name]
            axes.plot(self.epsilons, [p.median for p in points], style, color=colour, label=name)
            for epsilon, point in zip(self.epsilons, points, strict=True):
                axes.plot([epsilon] * len(point.values), point.values, ".", color=colour, alpha=0.3)
        label = f"Coefficient of {pooled.feature}"
        axes.set(xscale="log", xlabel="ε", ylabel=label.replace("$", r"\$"))
        axes.set_xticks(self.epsilons, [f"{epsilon:g}" for epsilon in self.epsilons])
        axes.tick_params("x", which="minor", bottom=False, labelbottom=False)
        figure.suptitle(title.replace("$", r"\$"))
        figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
        figure.savefig(out, dpi=110, metadata={"Software": None} if out.suffix == ".png" else None)


def sweep_effect(
    study: Study, spec: RunSpec, epsilons: Sequence[float], repeat: int, title: str, out: Path
) -> EffectSweep:
    """Estimate the effect of the `spec` at the party that has its column, and plot it to `out`."""
    effect, spec = spec.question.effect, replace(spec, penalty=study.penalty_for(spec))
    holders = [
        number
        for number, table in enumerate(study.parties)
        if any(is_effect(effect, feature) for feature in table.features)
    ]
    if not holders:
        features = listing(study.pooled.parties[0].features)
        raise UsageError(f'The file has no feature "{effect}". Give --effect one of: {features}.')
    whole = study.pooled.result(replace(spec, penalty=0))
    pooled = next((c for c in whole.coefficients if c.is_effect and c.HasField("lower")), None)
    if pooled is None:
        reasons = " ".join(whole.warnings) or f"There are no intervals: {whole.no_intervals}."
        raise PrideError(f'The pooled fit has no interval for "{effect}". {reasons}')
    points: dict[str, list[Point]] = {}
    widest = max(len(table.features) for table in study.parties)
    methods = [method for method in _METHODS if widest <= method.rules.most_features]
    cases = [(method, epsilon) for method in methods for epsilon in epsilons]
    for method, epsilon in track(cases, "Fitting", console=Console(stderr=True)):
        tau_subs = spec.tau_subs if method.rules.has_width else None
        run = replace(spec, method=method, epsilon=epsilon, tau_subs=tau_subs)
        count = repeat if method.rules.releases else 1
        fits = [study.result(run, holders[0]) for _ in range(count)]
        points.setdefault(str(method), []).append(Point.of(fits, pooled))
    found = EffectSweep(epsilons, spec.penalty or 0, pooled, points)
    found.draw(f"{title}, λ = {found.penalty:g}, δ = {spec.delta:g}", out)
    return found
