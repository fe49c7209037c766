"""Simulated studies that are meant to earn the verdict `adjusted` with an interval that misses.

Each fixes its own loss. The first party has the exposure x and the response. The true effect of x
need not be 0, and the model need not be right: the reference is the pooled fit.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from benchmarks.messy import Messy, case_of
from pride_lab.study import Study


def _with_response(y, random, loss, own, *peers):
    """A case whose response does not follow the model of its `loss`."""
    case = case_of(random, loss, np.zeros(len(y)), own, *peers)
    holder, *others = case.study.parties
    study = Study([replace(holder, responses={"y": y * 1.0}), *others])
    return Messy(study, study, case.options)


def uneven_hospitals(random, rows):
    """Of 25 hospitals, the small ones treat nearly everyone and have the worst outcomes."""
    shares = 1 / np.arange(1, 26) ** 1.3
    hospital = random.choice(25, rows, p=shares / shares.sum())
    smallness = np.linspace(0, 1, 25)
    habit = 5 * smallness - 2 + random.normal(0, 0.5, 25)
    risk = 2.5 * smallness - 1 + random.normal(0, 0.3, 25)
    own = random.normal(size=rows)
    x = random.random(rows) < expit(habit[hospital])
    peer = {f"hospital{number}": hospital == number for number in range(1, 25)}
    return case_of(random, "logistic", risk[hospital] + 0.3 * own, {"x": x, "own": own}, peer)


def treated_by_guideline(random, rows):
    """Nearly all above a marker's threshold are treated, and the hazard is J-shaped in it."""
    z, other, own = random.normal(size=(3, rows))
    x = random.random(rows) < np.where(z > 1, 0.95, 0.01)
    signal = 0.8 * z + 0.3 * z**2 + 0.3 * other + 0.3 * own - 0.7 * x
    return case_of(random, "cox", signal, {"x": x, "own": own}, {"z": z, "other": other})


def costs_follow_costs(random, rows):
    """This year's costs multiply last year's, which are 0 for 60% and log-normal for the rest."""
    need, age, own = random.normal(size=(3, rows))
    before = (random.random(rows) < 0.4) * np.exp(7 + 1.3 * need)
    x = random.random(rows) < expit(0.8 * np.log1p(before / 500) + 0.3 * age - 2)
    y = (500 * np.exp(0.3 * age + 0.2 * own) + 0.8 * before) * random.gamma(4, 0.25, rows)
    return _with_response(y, random, "squared", {"x": x, "own": own}, {"z": before, "age": age})


def decisive_marker(random, rows):
    """A randomized exposure has a large effect, and the peer's marker all but decides the event."""
    z, other, own = random.normal(size=(3, rows))
    x = random.random(rows) < 0.5
    signal = 5 * z + 2 * x + 0.3 * own - 6
    return case_of(random, "logistic", signal, {"x": x, "own": own}, {"z": z, "other": other})


def rare_diagnoses(random, rows):
    """Eight diagnoses, each in 0.3% to 2% of people, lead to exposure and multiply the visits."""
    has = random.random((8, rows)) < np.geomspace(0.003, 0.02, 8)[:, None]
    age, own = random.normal(size=(2, rows))
    x = random.random(rows) < expit(3 * has.sum(axis=0) + 0.3 * age - 2.5)
    rate = np.exp(np.linspace(2.5, 1, 8) @ has + 0.3 * age + 0.2 * own - 0.5)
    y = random.poisson(rate * random.gamma(2, 0.5, rows))
    peer = {f"diagnosis{number}": flags for number, flags in enumerate(has)} | {"age": age}
    return _with_response(y, random, "poisson", {"x": x, "own": own}, peer)


CASES = (
    uneven_hospitals,
    treated_by_guideline,
    costs_follow_costs,
    decisive_marker,
    rare_diagnoses,
)
