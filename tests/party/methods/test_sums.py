"""Estimates from sums against the pooled fit, with a seeded stand-in for the noise's bits."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.confounder import confounded
from pride_lab.study import Study, draft_alone
from pride_party.config import Dataset
from pride_party.data.table import Column, Table
from pride_party.methods.mechanisms import mechanism_of
from pride_party.owner.result_data import verdict_of
from pride_party.privacy import noise
from pride_protocol.choices import Method
from pride_protocol.spec import RunSpec
from tests.party.analysis.test_questions import FRAME, study_of


@pytest.fixture(autouse=True)
def _repeatable(monkeypatch):
    random = np.random.default_rng(0)
    monkeypatch.setattr(noise, "random_words", lambda count: random.integers(0, 2**63, count))


def spec_of(response="y", **options):
    time = {"time": "time"} if options.get("loss") == "cox" else {}
    return RunSpec.from_options("s", response, **{"effect": "x0", "epsilon": 5} | time | options)


def distance(study, spec, complete=None):
    """From the pooled effect, and the unadjusted one's, in pooled standard errors.

    The pooled fit is on the `complete` study, if values are missing from this one.
    """
    found = study.result(spec).coefficients[0]
    pooled = (complete or study).result(replace(spec, method=Method.DUAL_LOCO)).coefficients[0]
    assert found.lower < pooled.value < found.upper
    return np.abs(np.array([found.value, found.unadjusted]) - pooled.value) / pooled.standard_error


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "cox"])
@pytest.mark.parametrize("shape", ["binary", "trending"])
def test_a_few_thousand_people_give_the_pooled_effect(loss, shape):
    studies = (confounded(4000, seed, loss, shape)[0] for seed in range(3))
    adjusted, alone = np.mean([distance(study, spec_of(loss=loss)) for study in studies], axis=0)
    assert adjusted < alone / 8


def test_categories_missing_values_and_a_subgroup_at_either_side():
    clinic = study_of(own=("x", "age", "dose")).parties[0]
    columns = (Column("z"), Column("site", ("a", "b", "c")), Column("income"))
    whole = FRAME[["z", "site", "income"]]
    lacking = whole.assign(
        z=FRAME.z.where(FRAME.grade > 1), site=FRAME.site.where(FRAME.years < 4.5)
    )
    study, complete = (
        Study([clinic, Table(clinic.ids, columns, frame.to_numpy(), {})])
        for frame in (lacking, whole)
    )
    options = {"terms": {"1": "z + site + log(income)"}, "where": {"0": "age > 45"}}
    adjusted, alone = distance(study, spec_of(effect="x", epsilon=50, **options), complete)
    assert adjusted < 0.4 < 1 < alone


def test_a_peers_spline_adjusts_for_a_curve():
    random = np.random.default_rng(0)
    z = random.uniform(-2, 2, 3000)
    x, y = z**2 + random.normal(size=(2, 3000))
    study = Study.of([x[:, None], z[:, None]], y)
    linear, curved = (
        study.result(spec_of(terms={"1": t})).coefficients[0] for t in ("x0", "spline(x0)")
    )
    assert curved.lower < 0 < curved.upper < linear.lower
    assert abs(curved.value) < 0.15 < 0.5 < linear.value


def test_missing_values_in_a_category_of_two_levels_are_not_taken_for_its_levels():
    clinic, lab = confounded(4000, 0, shape="binary")[0].parties
    lab = replace(lab, columns=(Column("c", ("a", "b")),), cells=lab.cells[:, :1])
    lacking = replace(lab, cells=np.where(np.arange(4000)[:, None] % 2, lab.cells, np.nan))
    complete_rows = Study([clinic, lab]).take(range(1, 4000, 2))
    adjusted, alone = distance(Study([clinic, lacking]), spec_of(epsilon=50), complete_rows)
    assert adjusted < 1 < 4 < alone


def test_a_long_tail_under_poisson_loss_is_only_partly_adjusted():
    fits = (
        confounded(4000, 0, "poisson", shape)[0].result(spec_of(loss="poisson"))
        for shape in ("binary", "mostly zero")
    )
    assert [verdict_of(fit) for fit in fits] == ["adjusted", "partly adjusted"]


@pytest.mark.parametrize("rows", [12, 100, 2500])
@pytest.mark.parametrize("epsilon", [0.01, 1e6])
def test_awkward_columns_give_a_finite_fit(rows, epsilon):
    random = np.random.default_rng(0)
    blocks = [
        random.normal(size=(rows, 2)),
        random.normal(size=(rows, 4)),
        np.full((rows, 1), np.nan),
    ]
    blocks[1][:, :3] *= [1e300, 1e-300, 0]
    fit = Study.of(blocks, np.arange(rows) % 2 * 1.0).result(
        spec_of(epsilon=epsilon, penalty=0.1, loss="logistic")
    )
    assert np.isfinite([c.value for c in fit.coefficients]).all()


@pytest.mark.slow
def test_intervals_cover_the_truth_and_would_not_without_the_noise():
    misses = []
    for seed in range(30):
        study, truth = confounded(2000, seed, shape="binary")
        spec = spec_of(epsilon=1)
        found, pooled = (
            study.result(spec).coefficients[0],
            study.pooled.result(spec).coefficients[0],
        )
        misses.append(
            abs(found.value - truth[0]) / np.array([found.standard_error, pooled.standard_error])
        )
    with_noise, without = (np.array(misses) < 1.96).mean(axis=0)
    assert with_noise >= 0.9 > 0.7 > without


@pytest.mark.parametrize("unit", ["cell", "record"])
def test_no_honest_header_is_refused_for_values_far_beyond_their_range(unit):
    """A daemon of an earlier release takes no point beyond ±1,000, by however little."""
    random, spec = np.random.default_rng(0), spec_of(unit=unit)
    dataset = Dataset(file="unread.csv", id="id", ranges={"x0": {"min": -3, "max": 3}})
    for _ in range(50):
        cells = random.normal(size=(8000, 2))
        cells[:480] *= 10 ** random.uniform(4, 4.5, (480, 2))
        table = Study.of([cells], cells[:, 0]).parties[0]
        header = draft_alone(table, spec, dataset, "lab").header
        assert mechanism_of(spec).fault_in(header, spec, 8000) is None
        assert max(abs(point) for each in header.marginals for point in each.points) <= 1000
    header.marginals[0].points[-1] = 1000.0000000000001  # As an earlier release may send it.
    assert mechanism_of(spec).accepts(header, spec)
