"""The paper's Table E.1: the λ and the test error of global and of local cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median, median_low

import numpy as np
from rich.console import Console
from rich.progress import track

from pride_lab.global_validation import validate_globally
from pride_lab.split import Split
from pride_lab.study import Study, build_model
from pride_party.analysis.solving import chosen_penalty
from pride_party.data.source import Source
from pride_protocol.choices import Method
from pride_protocol.spec import RunSpec
from pride_protocol.terminal import format_table

EPSILONS = (0.25, 0.5, 0.75, 1, 2, 5, 10, 20)
_PARTIES, _PERCENT = 4, 5


@dataclass(frozen=True)
class Comparison:
    """Both kinds of cross-validation on one exchange of sketches."""

    global_penalty: float
    global_error: float
    local_penalties: Sequence[float]
    """One for each party."""
    local_error: float
    path: Sequence[float]
    """The values of λ that were tried, from the largest down."""


@dataclass(frozen=True)
class ValidationTable:
    title: str
    runs: dict[float, list[Comparison]]
    """By ε."""

    def __str__(self) -> str:
        columns = [_medians(runs) for runs in self.runs.values()]
        header = ["ε", *(f"{epsilon:g}" for epsilon in self.runs)]
        rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
        return f"{self.title}\n\n{format_table(header, rows)}"


def measure(file: Path, id_column: str, response: str, repeat: int) -> Iterator[ValidationTable]:
    """The table for the paper's method and then for ours, each cell from `repeat` runs."""
    split = Split(Study.read(Source(file, id_column, [response]), _PARTIES), response, _PERCENT)
    specs = {spec.method: spec for spec in split.specs}
    for spec in (specs[Method.PAPER], specs[Method.PRIDE]):
        runs = {
            epsilon: [compare(split, replace(spec, epsilon=epsilon)) for _ in range(repeat)]
            for epsilon in track(EPSILONS, "Cross-validating", console=Console(stderr=True))
        }
        yield ValidationTable(
            f"Table E.1 on {file.name}, method {spec.method} (δ = {spec.delta:g}). "
            "≥ and ≤ mark the ends of the path of λ.",
            runs,
        )


def compare(split: Split, spec: RunSpec) -> Comparison:
    """Exchange sketches of the training rows once, choose λ in both ways, and test both fits."""
    study = split.study
    exchanged = study.exchange(spec)
    outcome = study.outcome(spec)
    curve = validate_globally(study, spec, exchanged)
    models = [
        build_model(party.encode(), outcome, received, spec)
        for party, received in zip(study.parties, exchanged, strict=True)
    ]

    def test_error(penalties: Sequence[float]) -> float:
        own = [
            model.fit(penalty).weights[: len(model.sds)]
            for model, penalty in zip(models, penalties, strict=True)
        ]
        return split.error(np.concatenate(own), split.testing)

    common, local = chosen_penalty(curve), [chosen_penalty(model.validate()) for model in models]
    return Comparison(
        common, test_error([common] * len(models)), local, test_error(local), list(curve.penalties)
    )


def _medians(runs: Sequence[Comparison]) -> dict[str, str]:
    """One column of the table, by the labels of its rows. A λ is always one that was chosen."""
    marks = {runs[0].path[0]: "≥", runs[0].path[-1]: "≤"}

    def penalty(chosen: Sequence[float]) -> str:
        middle = median_low(chosen)
        return marks.get(middle, "") + np.format_float_positional(middle, trim="-")

    by_party = zip(*(run.local_penalties for run in runs), strict=True)
    return {
        "Global: λ": penalty([run.global_penalty for run in runs]),
        "Global: test error": f"{median(run.global_error for run in runs):.3f}",
        **{f"Local: λ of party {k}": penalty(chosen) for k, chosen in enumerate(by_party, 1)},
        "Local: test error": f"{median(run.local_error for run in runs):.3f}",
    }
