"""A clinic, a registry of everyone, and a register of one disease, for runs with hidden members."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from tests.harness import ALL_METHODS

OPEN = {"methods": ALL_METHODS, "budget": {"epsilon": float("inf")}, "share_schema": True}
SERVING = OPEN | {"serve_hidden_peers": True}
ABSENT = {"stage": "none", "admissions": 0}


def population(rows, seed=0):
    """People of whom the old and poor are the likelier to be ill, and to be treated."""
    random = np.random.default_rng(seed)
    age, income = random.normal(50, 15, rows), random.lognormal(3, 0.5, rows)
    people = pd.DataFrame({"id": [f"p{n:07d}" for n in range(rows)], "age": age, "income": income})
    people["region"] = random.choice(["east", "north", "south", "west"], rows)
    people["frailty"] = (age - 50) / 15 - np.log(income) + 3 + random.normal(size=rows)
    people["treated"] = (people.frailty + random.normal(size=rows) > 1.5) * 1
    people["bmi"] = random.normal(26, 4, rows)
    people["y"] = people.treated + age / 10 - income / 20 + random.normal(size=rows)
    people["y"] += people.region == "west"
    people["second"] = people.y + random.normal(size=rows)
    return people.round(3)


def frailest(people, count):
    """A clinic's cohort. Nobody in it is from the east, which is the registry's reference."""
    return people[people.region != "east"].nlargest(count, "frailty")


def with_disease(people, share, seed=0):
    """The people with `present`, and the `stage` and `admissions` of those who are."""
    random = np.random.default_rng(seed)
    present = people.frailty.rank(method="first", ascending=False) <= share * len(people)
    stage = np.where(present, random.choice(["I", "II", "III"], len(people)), "none")
    found = people.assign(present=present * 1, stage=stage)
    found["admissions"] = present * random.poisson(2, len(people))
    return found.assign(y=found.y + found.present + (stage == "III") + found.admissions / 4)


def clinic_file(path, people):
    people[["id", "y", "second", "treated", "bmi"]].to_csv(path, index=False)
    return {"file": path, "responses": ["y", "second"]}


def registry_file(path, people):
    people[["id", "age", "income", "region"]].to_csv(path, index=False)
    return {"file": path}


def register_file(path, people, columns=("stage", "admissions"), pad_to=1024):
    people.loc[people.present == 1, ["id", *columns]].to_csv(path, index=False)
    return {"file": path, "pad_to": pad_to, "absent": {name: ABSENT[name] for name in columns}}


def pooled(people, formula, feature):
    """A coefficient and its standard error, by statsmodels."""
    fit = smf.ols(formula, people).fit(cov_type="HC0")
    return fit.params[feature], fit.bse[feature]


def effect_of(fit):
    [found] = [c for each in (fit, *fit.peers) for c in each.coefficients if c.is_effect]
    return found
