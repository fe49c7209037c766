"""The tables of docs/accuracy.md on hidden members: a hidden cohort, and a hidden registry."""

from dataclasses import replace

import numpy as np

from benchmarks.effects import distance, judged, width
from benchmarks.studies import load_studies, show
from benchmarks.study_recipes import RECIPES
from pride_lab.study import Study
from pride_party.data.alignment import ABSENT, Alignment
from pride_party.data.table import Table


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


TABLES = (hidden_cohorts,)
