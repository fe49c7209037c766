"""Real questions, each with its pooled answer. The first party has the response."""

import json
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.study_files import build_study
from benchmarks.study_recipes import RECIPES, Recipe
from pride_lab.study import Study
from pride_party.data.alignment import Alignment
from pride_party.data.reader import read_table
from pride_party.data.source import Source
from pride_party.owner.result_data import verdict_of
from pride_protocol.forecast import Forecast, forecast
from pride_protocol.spec import RunSpec
from tests.harness import ROOT, Network


@dataclass(frozen=True)
class Answer:
    """One run's. All numbers are in the pooled fit's standard errors."""

    distance: float
    standard_error: float
    covers: bool
    verdict: str
    forecast: Forecast | None = None

    @classmethod
    def of(cls, fit, pooled, error):
        [found] = [c for each in (fit, *fit.peers) for c in each.coefficients if c.is_effect]
        return cls(
            (found.value - pooled) / error,
            found.standard_error / error if found.HasField("standard_error") else np.inf,
            found.HasField("lower") and found.lower <= pooled <= found.upper,
            verdict_of(fit),
        )

    @property
    def is_wrong(self):
        return self.verdict == "adjusted" and not self.covers


@dataclass(frozen=True)
class RealStudy:
    study: Study
    facts: dict
    files: list

    @classmethod
    def read(cls, folder):
        facts, tables = json.loads((folder / "study.json").read_text()), []
        for file in (files := sorted(folder.glob("*.csv"))):
            held = [facts[key] for key in ("response", "time") if facts[key] and not tables]
            table = read_table(Source(file, "id", held), None)[2]
            tables.append(table.aligned(Alignment.of(np.argsort(table.ids))))
        return cls(Study(tables), facts, files)

    def spec(self, **options):
        asked = {key: self.facts[key] for key in ("loss", "time", "effect")}
        return RunSpec.from_options("study", self.facts["response"], **asked, **options)

    def answer(self, **options):
        """In one process. Sums are then taken in the clear, as by a trusted curator."""
        return self.judged(self.study.result(self.spec(**options)), options)

    def answers_of_daemons(self, runs, **options):
        held = [self.facts[key] for key in ("response", "time") if self.facts[key]]
        policy = {"methods": ["sums"], "budget": {"epsilon": np.inf}}
        with tempfile.TemporaryDirectory() as folder, Network(Path(folder)) as network:
            for file in self.files:
                responses = held if file.stem == "clinic" else []
                network.add(file.stem, {"study": policy | {"file": file, "responses": responses}})
            network.start("coordinator", *(file.stem for file in self.files))
            ended = (network.operator("run", self.spec(**options), None) for _ in range(runs))
            return [self.judged(network.result("clinic", status).fit, options) for status in ended]

    def judged(self, fit, options):
        answer = Answer.of(fit, self.facts["pooled"], self.facts["standard_error"])
        if "epsilon" not in options:
            return answer
        features = [sum(len(c.features) for c in peer.columns) for peer in self.study.parties[1:]]
        return replace(
            answer, forecast=forecast(self.spec(**options), self.facts["rows"], features)
        )


def show(*cells):
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |")


def load_studies(
    recipes: dict[str, Recipe] = RECIPES, folder: Path = ROOT / "build" / "studies"
) -> dict[str, RealStudy]:
    """Build each study whose source is at hand into the `folder`, and read it. Smallest first."""
    built = [name for name, recipe in recipes.items() if build_study(recipe, folder / name)]
    return {name: RealStudy.read(folder / name) for name in built}
