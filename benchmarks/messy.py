"""Simulated studies whose confounder is untidy in one way each. The true effect of x is 0.

The first party has the exposure x, mostly one more column, and the response. The others have the
confounder z, and mostly one more column.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from benchmarks.studies import Answer
from pride_lab.study import Study
from pride_party.config import Range
from pride_party.data.table import Column, Table
from pride_protocol.spec import RunSpec

GENEROUS = {"z": Range(min=0, max=1000)}


@dataclass(frozen=True)
class Messy:
    study: Study
    complete: Study
    """The same study before any value went missing."""
    options: dict = field(default_factory=dict)

    def answer(self, **options):
        """A run's distance from the pooled fit on the complete table."""
        asked = {"effect": "x", **self.options}
        exact = RunSpec.from_options("s", "y", method="dual-loco", tau_subs="100%", **asked)
        pooled = self.complete.result(exact).coefficients[0]
        fit = self.study.result(RunSpec.from_options("s", "y", **asked, **options))
        return Answer.of(fit, pooled.value, pooled.standard_error)


def table_of(columns, outcome=None):
    cells = np.column_stack([*columns.values()]) * 1.0
    return Table([""] * len(cells), tuple(map(Column, columns)), cells, outcome or {})


def outcome_of(random, loss, signal):
    """The columns of an outcome whose linear predictor is the `signal`."""
    rows = len(signal)
    if loss == "cox":
        event, censoring = random.exponential(8 * np.exp(-signal)), random.uniform(0, 2, rows)
        return {"y": (event < censoring) * 1.0, "time": np.minimum(event, censoring)}
    draws = {
        "squared": lambda: signal + random.normal(size=rows),
        "logistic": lambda: random.random(rows) < expit(signal - 1),
        "poisson": lambda: random.poisson(np.exp(signal / 2)),
    }
    return {"y": draws[loss]() * 1.0}


def case_of(random, loss, signal, own, *peers, missing=None, ranges=None, **options):
    """`missing` marks the rows in which the first peer lacks z."""
    complete = Study([table_of(own, outcome_of(random, loss, signal)), *map(table_of, peers)])
    study = replace(complete, ranges=ranges or {})
    if missing is not None:
        lacking = peers[0] | {"z": np.where(missing, np.nan, peers[0]["z"])}
        study = replace(study, parties=[study.parties[0], table_of(lacking), *study.parties[2:]])
    return Messy(
        study, complete, {"loss": loss, "time": "time" if loss == "cox" else None} | options
    )


def _confounded(random, loss, rows, missing=lambda x: 0.0, scale=lambda z: z, ranges=None):
    """`missing` gives each row's probability of lacking z. The peer has z on another `scale`."""
    z, other, own = random.normal(size=(3, rows))
    x = random.random(rows) < expit(z + 0.3 * other - 0.5)
    return case_of(
        random,
        loss,
        z + 0.3 * other + 0.3 * own,
        {"x": x, "own": own},
        {"z": scale(z), "other": other},
        missing=random.random(rows) < missing(x),
        ranges=ranges,
    )


def tidy(random, loss, rows):
    return _confounded(random, loss, rows)


def missing_at_random(random, loss, rows):
    return _confounded(random, loss, rows, lambda x: 0.2)


def missing_by_exposure(random, loss, rows):
    return _confounded(random, loss, rows, lambda x: np.where(x, 0.35, 0.1))


def generous_range(random, loss, rows):
    return _confounded(random, loss, rows, scale=lambda z: 80 + 15 * z, ranges=GENEROUS)


def generous_range_and_missing(random, loss, rows):
    return _confounded(random, loss, rows, lambda x: 0.03, lambda z: 80 + 15 * z, GENEROUS)


def only_the_exposure(random, loss, rows):
    """Age is a strong confounder, and the holder has no column but the exposure."""
    age, other = random.normal(size=(2, rows))
    x = random.random(rows) < expit(0.3 * age)
    return case_of(random, loss, 1.4 * age - 1, {"x": x}, {"z": 55 + 14 * age, "other": other})


def difference_across_sites(random, loss, rows):
    first, apart, own = random.normal(size=(3, rows))
    second = 0.8 * first + 0.6 * apart
    z = (first - second) / np.sqrt(0.4)
    x = random.random(rows) < expit(z - 0.5)
    return case_of(random, loss, z + 0.3 * own, {"x": x, "own": own}, {"a": first}, {"b": second})


def far_out(random, loss, rows):
    """One value in 500 lies 20 to 60 standard deviations out, mostly among the exposed."""
    z, other, own = random.normal(size=(3, rows))
    x = random.random(rows) < expit(z - 0.5)
    is_far = random.random(rows) < np.where(x, 0.0045, 0.0004)
    far = np.where(is_far, random.uniform(20, 60, rows), z)
    signal = 0.3 * own + (0.2 * far if loss == "squared" else np.minimum(far, 3))
    return case_of(random, loss, signal, {"x": x, "own": own}, {"z": far, "other": other})


def subgroup_at_the_edge(random, loss, rows):
    """The subgroup is 7% of the rows, and has the largest values of the confounder."""
    z, other, own = random.normal(size=(3, rows))
    is_inside = random.random(rows) < 0.07
    x = random.random(rows) < expit(z - 0.5)
    columns = {"x": x, "own": own, "inside": is_inside}
    peer = {"z": z + 3 * is_inside, "other": other}
    asked = {"where": {"0": "inside == 1"}, "terms": {"0": "x + own"}}
    return case_of(random, loss, z + 0.3 * own, columns, peer, **asked)


CASES = {
    missing_at_random: "logistic",
    missing_by_exposure: "logistic",
    generous_range: "squared",
    generous_range_and_missing: "logistic",
    only_the_exposure: "cox",
    difference_across_sites: "squared",
    far_out: "squared",
    subgroup_at_the_edge: "squared",
}
"""Each case, with the loss under which it is measured."""
