"""Sums on untidy tables: the effect is right, or else the verdict says why it may not be."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import messy
from benchmarks.confounder import confounded
from pride_lab.study import Study
from pride_party.data.alignment import Alignment
from pride_party.data.reader import read_table
from pride_party.data.source import Source
from pride_party.data.table import Column
from pride_party.owner.result_data import verdict_of
from pride_party.privacy import noise
from pride_protocol.spec import RunSpec
from tests.harness import EXACT, shared_file

pytestmark = pytest.mark.slow

ROWS = 12_000


@pytest.fixture(autouse=True)
def _repeatable(monkeypatch):
    random = np.random.default_rng(0)
    monkeypatch.setattr(noise, "random_words", lambda count: random.integers(0, 2**63, count))


def fit_of(case, loss="squared", **options):
    made = case(np.random.default_rng(0), loss, ROWS)
    asked = {"effect": "x", "epsilon": 3} | made.options | options
    return made.study.result(RunSpec.from_options("s", "y", **asked))


@pytest.mark.parametrize(
    ("case", "loss"),
    [
        (messy.missing_at_random, "logistic"),
        (messy.missing_by_exposure, "logistic"),
        (messy.generous_range, "squared"),
        (messy.generous_range_and_missing, "logistic"),
        (messy.only_the_exposure, "cox"),
    ],
)
def test_the_effect_is_that_of_the_complete_table(case, loss):
    made = case(np.random.default_rng(0), loss, ROWS)
    answer = made.answer(epsilon=3)
    assert (answer.verdict, answer.covers) == ("adjusted", True)
    assert abs(answer.distance) < 1 < 2 < abs(made.answer(method="local").distance)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (messy.difference_across_sites, "times as wide as pooling's, because of the noise"),
        (messy.far_out, 'a few values of "z" lie far beyond the rest'),
        (messy.subgroup_at_the_edge, 'many of the fitted rows lie beyond the range of "z"'),
    ],
)
def test_a_lower_verdict_names_its_cause(case, cause):
    fit = fit_of(case, epsilon=2 if case is messy.subgroup_at_the_edge else 5)
    assert verdict_of(fit) == "partly adjusted"
    assert cause in fit.verdict_reason


def test_a_result_has_a_peers_shares_of_missing_values_or_warns_that_it_cannot_see_them():
    by_sums, by_sketch = (fit_of(messy.missing_at_random, method=m) for m in ("sums", "pride"))
    shares = {each.column: each.share for each in by_sums.peers[0].missing}
    assert shares == {"z": pytest.approx(0.2, abs=0.015), "other": 0}
    assert not by_sums.warnings
    assert not by_sketch.peers[0].missing
    assert "does not show its missing values" in str(by_sketch.warnings)


def test_a_generous_range_costs_a_sketch_no_accuracy():
    generous, without = (
        fit_of(case, method="pride", epsilon=20).coefficients[0]
        for case in (messy.generous_range, messy.tidy)
    )
    assert generous.lower < 0 < generous.upper
    assert generous.standard_error < 1.2 * without.standard_error


def test_a_peers_strong_coefficient_under_cox_loss_is_not_too_small():
    found, pooled = (
        fit_of(messy.only_the_exposure, "cox", effect="1:z", **options).peers[0].coefficients[0]
        for options in ({"epsilon": 5}, EXACT)
    )
    assert found.lower < pooled.value < found.upper
    assert abs(found.value - pooled.value) < 1.5 * pooled.standard_error


def test_a_peers_level_without_events_does_not_widen_the_interval():
    folder, tables = shared_file("inputs/trials/peer-level-without-events"), []
    for name, responses in (("clinic", ["y"]), ("registry", [])):
        table = read_table(Source(folder / f"{name}.csv", "id", responses), None)[2]
        tables.append(table.aligned(Alignment.of(np.argsort(table.ids))))
    spec = RunSpec.from_options("s", "y", effect="x", loss="logistic", epsilon=50)
    found = Study(tables).result(spec).coefficients[0]
    assert found.standard_error == pytest.approx(0.166, rel=0.15)
    assert abs(found.value - 0.599) < 0.166 / 2


def indicators(rows):
    """Eleven rare indicators that exclude each other, and together confound the effect."""
    random = np.random.default_rng(0)
    group = random.choice(12, rows, p=[0.89, *[0.01] * 11])
    x, y = random.random((2, rows)) < np.where(group, 0.85, 0.2)
    return x[:, None] * 1.0, group, y * 1.0


def test_rare_indicators_lower_the_verdict_and_their_category_does_not():
    x, group, y = indicators(5000)
    spec = RunSpec.from_options("s", "y", effect="x0", loss="logistic", epsilon=5)
    apart = Study.of([x, np.eye(12)[group, 1:]], y)
    fits = [apart.result(spec) for _ in range(3)]  # One in eight is only said to be too wide.
    assert "adjusted" not in map(verdict_of, fits)
    assert any("one category in place of its indicators" in fit.verdict_reason for fit in fits)
    category = (Column("group", tuple("abcdefghijkl")),)
    lab = replace(apart.parties[1], columns=category, cells=group[:, None] * 1.0)
    fit = Study([apart.parties[0], lab]).result(spec)
    pooled = apart.pooled.result(spec).coefficients[0].value
    assert verdict_of(fit) == "adjusted"
    assert fit.coefficients[0].lower < pooled < fit.coefficients[0].upper


def test_with_next_to_no_noise_rare_indicators_are_no_outliers_and_give_the_pooled_effect():
    x, group, y = indicators(5000)
    study = Study.of([x, np.eye(12)[group, 1:]], y)
    spec = RunSpec.from_options("s", "y", effect="x0", epsilon=1e6)
    fit, pooled = study.result(spec), study.pooled.result(spec).coefficients[0]
    assert verdict_of(fit) == "adjusted"
    assert abs(fit.coefficients[0].value - pooled.value) < pooled.standard_error / 2


@pytest.mark.parametrize("shape", ["lognormal", "skewed"])
def test_only_a_long_tail_that_the_effect_shares_with_a_peer_lowers_the_verdict(shape):
    spec = RunSpec.from_options("s", "y", effect="0:x0", epsilon=20)
    reason = confounded(4000, 1, shape=shape)[0].result(spec).verdict_reason
    assert ("A few far values" in reason) == (shape == "lognormal")
