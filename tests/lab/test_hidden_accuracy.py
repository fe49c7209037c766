"""Hidden runs that are built to mislead. The true effect is 0, and a confounder is strong."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.special import expit

from pride_lab.study import Study
from pride_party.data.alignment import ABSENT, Alignment
from pride_party.data.table import Column, Table
from pride_party.privacy import noise
from pride_party.privacy.charge import Allowance
from pride_party.privacy.marginals import release_marginals
from pride_party.privacy.release import Unit
from pride_party.privacy.scores import Ranks
from pride_protocol.spec import RunSpec
from pride_protocol.v1.owner_pb2 import VERDICT_ADJUSTED
from tests.hiding import effect_of

COHORT, REGISTRY = 4000, 20_000


@pytest.fixture(autouse=True)
def _repeatable(monkeypatch):
    random = np.random.default_rng(0)
    monkeypatch.setattr(noise, "random_words", lambda count: random.integers(0, 2**63, count))


def hidden_fit(column, cells, treated, response):
    """The fit of a cohort that is the registry's first people."""
    own = Table([], (Column("treated"),), treated[:, None] * 1.0, {"y": response})
    rows = np.where(np.arange(REGISTRY) < COHORT, np.arange(REGISTRY), ABSENT)
    tables = [own.aligned(Alignment.of(rows)), Table([], (column,), cells[:, None] * 1.0, {})]
    spec = RunSpec.from_options("study", "y", epsilon=5, effect="treated", hide_members="0")
    return Study(tables).result(spec)


def cohort_of_ages(sd):
    random = np.random.default_rng(0)
    score, ages = random.normal(size=COHORT), random.uniform(0, 90, REGISTRY)
    ages[:COHORT] = 65 + sd * score
    treated = random.random(COHORT) < expit(score)
    return hidden_fit(Column("age"), ages, treated, score + random.normal(size=COHORT))


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.5, 5])
def test_a_narrow_cohort_is_not_called_adjusted(sd):
    fit = cohort_of_ages(sd)
    assert fit.verdict != VERDICT_ADJUSTED
    assert "small part of the range" in fit.verdict_reason


@pytest.mark.slow
def test_a_wider_cohort_is_adjusted_and_has_an_interval_that_covers():
    effect = effect_of(fit := cohort_of_ages(sd=10))
    assert fit.verdict == VERDICT_ADJUSTED
    assert effect.lower < 0 < effect.upper


def test_a_members_missing_value_is_filled_among_the_members():
    ages = np.r_[np.random.default_rng(0).normal(60, 10, 1000), np.zeros(19_000)]
    centres = [
        release_marginals(
            ages[:, None],
            [Ranks()],
            Unit.RECORD,
            Allowance(1.0),
            Fraction(1),
            0.01,
            None,
            has_absent,
        )[0][0].scoring.centre
        for has_absent in (False, True)
    ]
    assert centres[0] < 10 < 40 < centres[1]
