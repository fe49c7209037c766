"""Subgroups, designs, further analyses and the baseline table by sums, against the pooled fit."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import designs, messy
from benchmarks.papers import ROTTERDAM_PLAN
from pride_lab.in_memory import exchanged, plan_for
from pride_lab.study import Study
from pride_party.analysis.adjustment import FitJob
from pride_party.analysis.selection import select
from pride_party.config import Dataset
from pride_party.data.table import Column
from pride_party.methods.mechanisms import mechanism_of
from pride_party.methods.sums.layout import BIT_WEIGHT, Layout
from pride_party.owner.result_data import verdict_of
from pride_party.privacy import noise
from pride_protocol.analysis_plan import planned_options, spec_for
from pride_protocol.spec import RunSpec
from pride_protocol.terms import parse_terms
from pride_protocol.v1.owner_pb2 import Coefficient
from tests.harness import EXACT

ROWS = 4000
DATASET = Dataset(file="unread.csv", id="id")


@pytest.fixture(autouse=True)
def _repeatable(monkeypatch):
    random = np.random.default_rng(0)
    monkeypatch.setattr(noise, "random_words", lambda count: random.integers(0, 2**63, count))


def both_fits(study, options, epsilon=10):
    return [study.result(designs.spec_of(options, **how)) for how in ({"epsilon": epsilon}, EXACT)]


def assert_near(found, pooled, widest=1.6):
    assert abs(found.value - pooled.value) < pooled.standard_error
    assert 0.85 < found.standard_error / pooled.standard_error < widest


@pytest.mark.parametrize(
    "make",
    [designs.sampled_by_outcome, designs.clustered, designs.stratified, designs.entering_late],
)
def test_each_design_gives_the_pooled_effect_and_its_standard_error(make):
    private, pooled = both_fits(*make(np.random.default_rng(0), ROWS))
    assert verdict_of(private) == "adjusted"
    assert_near(private.coefficients[0], pooled.coefficients[0])


def test_a_confounder_that_is_constant_within_clusters_does_not_narrow_the_interval():
    private, pooled = both_fits(*designs.clustered(np.random.default_rng(1), ROWS, likeness=1))
    assert private.coefficients[0].standard_error > 0.9 * pooled.coefficients[0].standard_error


def test_many_strata_and_a_weighted_sketch_lower_the_verdict():
    study, options = designs.stratified(np.random.default_rng(0), 2000, centres=25)
    assert "25 strata" in study.result(designs.spec_of(options, epsilon=10)).verdict_reason
    study, options = designs.sampled_by_outcome(np.random.default_rng(0), 2000)
    fit = study.result(designs.spec_of(options, epsilon=50, method="pride"))
    assert "allows for the weights only in part" in fit.verdict_reason


def test_interactions_with_an_own_and_a_peers_column_come_through():
    made = designs.modified(np.random.default_rng(0), ROWS, "squared", by_own=0.6, by_peer=0.4)
    private, pooled = both_fits(*made)
    for found, expected in zip(private.subgroups, pooled.subgroups, strict=True):
        assert found.p_interaction < 0.001
        for level, exact in zip(found.levels, expected.levels, strict=True):
            assert (level.level, verdict_of(level)) == (exact.level, "adjusted")
            assert level.rows == pytest.approx(exact.rows, rel=0.05)
            assert_near(level.effect[0], exact.effect[0])


@pytest.mark.parametrize("values", [(2, 3), (1.5, 2.5), (5, 20)])
def test_a_peers_number_with_two_values_has_them_as_its_levels(values):
    study, options = designs.modified(np.random.default_rng(0), ROWS, "squared", by_peer=0.4)
    holder, peer = study.parties
    peer.cells[:, 2] = np.where(peer.cells[:, 2] > 0, *values[::-1])
    peer = replace(peer, columns=(*peer.columns[:2], Column("stage")))
    private, pooled = both_fits(Study([holder, peer]), options | {"by": "1:stage"})
    assert [level.level for level in private.subgroups[0].levels] == [*map(str, values)]
    assert_near(*(fit.subgroups[0].levels[0].effect[0] for fit in (private, pooled)))


def test_a_peers_level_without_events_does_not_spoil_an_interaction():
    study, options = designs.modified(np.random.default_rng(0), ROWS, "logistic", by_peer=0.5)
    holder, peer = study.parties
    ward = np.where(np.arange(ROWS) < 200, 0, 1 + np.arange(ROWS) % 2)
    holder.responses["y"][ward == 0] = 0
    columns = (*peer.columns, Column("ward", ("a", "b", "c")))
    peer = replace(peer, columns=columns, cells=np.column_stack([peer.cells, ward]))
    private, pooled = both_fits(Study([holder, peer]), options | {"by": "1:stage"}, epsilon=50)
    for found, exact in zip(private.subgroups[0].levels, pooled.subgroups[0].levels, strict=True):
        assert_near(found.effect[0], exact.effect[0])


def test_the_effect_is_adjusted_for_weighted_sums_of_the_other_terms_too():
    random = np.random.default_rng(0)
    z, *errors = random.normal(size=(4, ROWS))
    is_man = random.random(ROWS) < 0.5
    age = np.where(is_man, 0.7, -0.7) * z + 0.7 * errors[0]
    outcome = {"y": z + errors[1], "w": 1 + 4.0 * is_man}
    own = messy.table_of({"x": age + errors[2] > 0, "age": age}, outcome)
    study = Study([own, messy.table_of({"z": z})])
    private, pooled = both_fits(study, {"loss": "squared", "weights": "w"})
    assert_near(private.coefficients[0], pooled.coefficients[0])


def test_subgroups_leave_out_the_rows_that_lack_their_column_without_bias():
    random = np.random.default_rng(0)
    z, *errors = random.normal(size=(3, ROWS))
    is_known = random.random(ROWS) < 0.7
    sex = np.where(is_known, random.integers(2, size=ROWS), np.nan)
    own = messy.table_of({"x": z * is_known + errors[0] > 0, "sex": sex}, {"y": z + errors[1]})
    options = {"loss": "squared", "by": "sex", "terms": {"0": "x"}}
    study = Study([own, messy.table_of({"z": z})])
    fits = [both_fits(study, options) for _ in range(5)]  # One run's noise is 0.8 standard errors.
    for place, exact in enumerate(fits[0][1].subgroups[0].levels):
        found = [private.subgroups[0].levels[place].effect[0] for private, _ in fits]
        value, error = np.mean([(each.value, each.standard_error) for each in found], axis=0)
        assert_near(Coefficient(value=value, standard_error=error), exact.effect[0])


def test_a_peers_effect_by_a_peers_column_is_an_error_and_no_false_null():
    study, _ = designs.modified(np.random.default_rng(0), 1000, "squared")
    tables = {
        "a": study.parties[0],
        "b": replace(study.parties[1], responses=study.parties[0].responses),
    }
    spec = RunSpec.from_options("s", "y", effect="a:x", by="a:sex", epsilon=10)
    dataset = DATASET.model_copy(update={"responses": ("y",), "share_schema": True})
    with exchanged(
        plan_for(spec, [*tables], [*tables]), tables, dict.fromkeys(tables, dataset)
    ) as got:
        fit, _ = mechanism_of(spec).fit(got["b"], FitJob(tables["b"], spec, "b", dataset))
    assert "both a peer's" in fit.subgroups[0].error


def test_each_further_analysis_gets_its_pooled_effect_and_a_failed_one_stops_no_other():
    study, _ = designs.modified(random := np.random.default_rng(0), ROWS, "squared", by_own=0.6)
    holder, peer = study.parties
    other = peer.cells[:, 1] - peer.cells[:, 0] + random.logistic(size=ROWS) > 0
    holder.responses["other"] = np.where(random.random(ROWS) < 0.2, np.nan, other)
    plan = {"dataset": "s", "response": "y", "effect": "x", "epsilon": 10}
    plan["also"] = [
        {"name": "nobody", "where": {"0": "own > 99"}},
        {"name": "other", "response": "other", "loss": "logistic"},
        {"name": "women", "where": {"0": "sex == 1"}, "terms": {"0": "x + own"}},
        {"name": "without z", "terms": {"1": "other + stage"}},
    ]
    private, pooled = (study.result(spec_for(planned_options(plan, **how))) for how in ({}, EXACT))
    assert "No shared row has own > 99" in private.analyses[0].error
    assert_near(private.coefficients[0], pooled.coefficients[0])
    for found, expected in zip(private.analyses[1:], pooled.analyses[1:], strict=True):
        assert (found.fit.fitted_rows, verdict_of(found.fit)) == (
            expected.fit.fitted_rows,
            "adjusted",
        )
        assert_near(found.fit.coefficients[0], expected.fit.coefficients[0])
    without_z = pooled.analyses[-1].fit.coefficients[0]
    assert without_z.value - pooled.coefficients[0].value > 10 * without_z.standard_error


def test_a_peers_baseline_is_that_of_its_observed_values_within_the_stated_error():
    made = messy.missing_by_exposure(np.random.default_rng(0), "squared", 12_000)
    fits = [made.study.result(designs.spec_of({"loss": "squared"}, epsilon=3)) for _ in range(5)]
    x, z = (party.cells[:, 0] for party in made.study.parties)
    for group, rows in (("", x >= 0), ("0", x == 0), ("1", x == 1)):
        found = [v for fit in fits for v in fit.baseline if (v.feature, v.group) == ("z", group)]
        mean, error, sd, missing = np.mean(
            [(v.mean, v.mean_error, v.sd, v.missing) for v in found], axis=0
        )
        assert abs(mean - np.nanmean(z[rows])) < 3 * error < 0.06
        assert sd == pytest.approx(np.nanstd(z[rows]), rel=0.05)
        assert missing == pytest.approx(np.isnan(z[rows]).mean(), abs=0.01)


def test_a_whole_plan_raises_the_noise_in_the_main_effects_sums_by_at_most_half():
    columns = [*map(Column, ("hormon", "chemo", "age", "meno"))]
    alone = {key: value for key, value in ROTTERDAM_PLAN.items() if key not in ("by", "also")}
    noises = []
    for plan in (alone, ROTTERDAM_PLAN):
        weights = Layout(spec_for(planned_options(plan)), columns, "0", DATASET).weights()
        noises.append(np.linalg.norm([BIT_WEIGHT, *weights]) / weights[0])
    assert 1 < noises[1] / noises[0] <= 1.5


@pytest.mark.parametrize(
    ("names", "shares_schema", "expected"),
    [
        ("a b", False, ["a", "b", "a:b"]),
        ("a b", True, ["a", "b", "a:b"]),
        ("a b a_b", False, ["a", "b", "a:b"]),
        ("a b a_b", True, ["a_b"]),
        ("a1b a2b", True, ["a1b", "a2b"]),
    ],
)
def test_a_star_between_names_stays_a_pattern_where_a_run_could_use_it_as_one(
    names, shares_schema, expected
):
    dataset = DATASET.model_copy(update={"share_schema": shares_schema})
    selection = select([*map(Column, names.split())], parse_terms("a*b"), dataset)
    assert [":".join(part.label for part in term) for term in selection] == expected
