"""The tables of benchmarks/README.md on hidden members: a hidden cohort, and a hidden registry."""

from dataclasses import replace
from itertools import product

import numpy as np
import statsmodels.formula.api as smf
from scipy.special import expit

from benchmarks.effects import distance, judged, width
from benchmarks.studies import Answer, load_studies, show
from benchmarks.study_recipes import RECIPES
from pride_lab.study import Study
from pride_party.analysis.membership import Membership
from pride_party.config import Dataset
from pride_party.data.alignment import ABSENT, Alignment
from pride_party.data.table import Column, Table
from pride_protocol.spec import RunSpec
from tests import hiding


def other_people(cells, column, count, shift, random):
    """A column for people outside the cohort, which lies `shift` standard deviations from its own.

    A skewed amount is multiplied. A category gets other shares, and a larger one two more levels.
    """
    drawn = random.choice(cells, count)
    known = cells[~np.isnan(cells)]
    if column.levels or len(np.unique(known)) <= 2:
        values = np.arange(len(column.levels)) if column.levels else np.unique(known)
        if column.levels and len(column.levels) > 2:
            column = replace(column, levels=(*column.levels, "other", "another"))
            values = np.arange(len(column.levels))
        return column, random.choice(values, count, p=random.dirichlet(np.full(len(values), 2)))
    mean, sd = known.mean(), known.std()
    if known.min() >= 0 and np.mean(((known - mean) / sd) ** 3) > 1:
        moved = drawn * (1 + abs(shift)) ** np.sign(shift) * random.lognormal(0, 0.3, count)
    else:
        moved = drawn + sd * (shift + random.normal(size=count) * abs(shift) / 2)
    return column, moved.round() if (known % 1 == 0).all() else moved


def in_registry(real, shift, times=10, seed=0):
    """The two-site study, with its people hidden in a registry so many `times` as large."""
    random = np.random.default_rng(seed)
    clinic, registry = real.study.parties
    rows = len(clinic)
    others = [
        other_people(cells, column, rows * (times - 1), shift, random)
        for cells, column in zip(registry.cells.T, registry.columns, strict=True)
    ]
    cells = np.vstack([registry.cells, np.column_stack([values for _, values in others])])
    order = random.permutation(rows * times)
    whole = Table([], tuple(column for column, _ in others), cells[order], {})
    cohort = clinic.aligned(Alignment.of(np.where(order < rows, order, ABSENT)))
    return replace(real, study=Study([cohort, whole]))


SHIFTS = {"Alike": 0, "Higher": 1.5, "Lower": -1.5, "Far higher": 3}


def hidden_cohorts(runs=12, recipes=RECIPES, epsilon=5, shifts=SHIFTS):
    """Each study's open run, and then hidden among people who lie so many deviations away."""
    two_sites = {name: recipe for name, recipe in recipes.items() if not recipe.lab}
    show("Study", "Rows", "Open", *shifts)
    found = []
    for name, real in load_studies(two_sites).items():
        found.append([[real.answer(epsilon=epsilon) for _ in range(runs)]])
        for shift in shifts.values():
            hidden = (in_registry(real, shift, seed=seed) for seed in range(runs))
            found[-1].append([each.answer(epsilon=epsilon, hide_members="0") for each in hidden])
        show(name, f"{real.facts['rows']:,}", *map(judged, found[-1]))
    columns = [*zip(*found, strict=True)]
    medians = [np.median([[distance(some), width(some)] for some in each], 0) for each in columns]
    show("Median", "", *("{:.2f} ({:.2f})".format(*each) for each in medians))
    show("Over the open run", "", *("{:.2f} ({:.2f})".format(*m / medians[0]) for m in medians))


def register(columns, seed, loss):
    """Everyone at a clinic, and a register with these `columns` of the frailest 5% of them."""
    people = hiding.with_disease(hiding.population(20_000, seed), 0.05, seed)
    terms = {"stage": "I(stage == 'II') + I(stage == 'III')", "admissions": "admissions"}
    formula = "y ~ present + treated + bmi" + "".join(f" + {terms[name]}" for name in columns)
    if loss == "logistic":
        chances = expit((people.y - people.y.quantile(0.7)) / 3)
        people["y"] = (np.random.default_rng(seed).random(len(people)) < chances) * 1.0
    fit = (
        smf.logit(formula, people).fit(disp=0)
        if loss == "logistic"
        else smf.ols(formula, people).fit(cov_type="HC0")
    )
    own = Table(
        [],
        (Column("treated"), Column("bmi")),
        people[["treated", "bmi"]].to_numpy(float),
        {"y": people.y.to_numpy()},
    )
    people["stage"] = people.stage.map({"I": 0, "II": 1, "III": 2})
    kinds = {"stage": Column("stage", ("I", "II", "III")), "admissions": Column("admissions")}
    theirs = Table([], tuple(map(kinds.get, columns)), people[columns].to_numpy(float), {})
    rows = Alignment.of(np.where(people.present, range(len(people)), ABSENT))
    dataset = Dataset(file="", id="", absent={name: hiding.ABSENT[name] for name in columns})
    filled = Membership(theirs.columns, None, dataset).table(theirs.aligned(rows))
    return Study([own, filled]), fit.params["present"], fit.bse["present"]


def hidden_registers(runs=20):
    """The effect of being in a register that has 5% of 20,000 people, under `record`."""
    show("The register's columns", "Loss", "ε = 5", "ε = 2", "ε = 1")
    for columns, loss in product(
        ([], ["stage"], ["admissions"], ["stage", "admissions"]), ("squared", "logistic")
    ):
        cells = {epsilon: [] for epsilon in (5, 2, 1)}
        for seed in range(runs):
            study, pooled, error = register(columns, seed, loss)
            for epsilon, answers in cells.items():
                asked = {"effect": "present", "unit": "record", "hide_members": "1", "loss": loss}
                fit = study.result(RunSpec.from_options("study", "y", epsilon=epsilon, **asked))
                answers.append(Answer.of(fit, pooled, error))
        show(" and ".join(columns) or "none", loss, *map(judged, cells.values()))


TABLES = (hidden_cohorts, hidden_registers)
