"""A holder's request for sums: its work shows no cell, and its columns are those of the fit."""

import sys
import tracemalloc

import numpy as np
import pytest

from pride_lab.study import Study
from pride_party.analysis.outcome import outcome_for
from pride_party.analysis.own_columns import own_columns
from pride_party.config import Dataset
from pride_party.data.table import Column, DataError, Table
from pride_party.methods.sums import request as sums_request
from pride_party.methods.sums.fingerprints import fingerprints_of
from pride_party.methods.sums.refit import check_served
from pride_party.methods.sums.request import Request, make_request
from pride_party.model.cox import Cox, PaddedCox
from pride_party.model.outcome import Outcome
from pride_protocol.analysis_plan import planned_options, spec_for
from tests.harness import confounded, make_spec

ROWS = 4000
DATASET = Dataset(
    file="unread.csv", id="id", responses=["y", "time", "relapse", "w", "ward", "start"]
)
COLUMNS = (Column("district"), Column("a"), Column("b"), Column("town", ("x", "y", "z")))
TERMS = "a + factor(district):a:b + spline(b) + town + log(a)"


def table_of(seed=0, rows=ROWS, **changed):
    random = np.random.default_rng(seed)
    values = {
        "district": random.integers(8, size=rows),
        "a": random.normal(1, size=rows),
        "b": random.normal(size=rows),
        "town": random.integers(3, size=rows),
        "y": random.integers(2, size=rows),
        "time": random.integers(1, 50, rows),
        "relapse": random.integers(2, size=rows),
        "w": random.lognormal(size=rows),
        "ward": random.integers(40, size=rows),
        "start": random.random(rows),
    }
    values = {name: np.broadcast_to(v, rows) * 1.0 for name, v in (values | changed).items()}
    cells = np.array([values.pop(column.name) for column in COLUMNS]).T
    return Table([*map(str, range(rows))], COLUMNS, cells, values)


def spec_of(loss, **options):
    time = {"cox": {"time": "time"}, "poisson": {"exposure": "time"}}.get(loss, {})
    return make_spec("study", effect="a", epsilon=1, loss=loss, **time, **options)


def work_of(table, spec):
    """The peak of its memory, and the bytes of all arrays that it makes on the way."""
    traffic = held = highest = 0

    def note(*_):
        nonlocal traffic, held, highest
        before, (held, peak) = held, tracemalloc.get_traced_memory()
        traffic += (peak - before) * (peak - before >= ROWS)
        highest = max(highest, peak)
        tracemalloc.reset_peak()

    sys.setprofile(lambda *_: None)  # The first call loads code, and prepares it for profiling.
    make_request(table, {}, spec, "clinic", DATASET)
    tracemalloc.start()
    sys.setprofile(note)
    try:
        request = make_request(table, {}, spec, "clinic", DATASET)
    finally:
        sys.setprofile(None)
        tracemalloc.stop()
    assert not request.fault
    return highest, traffic


@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
def test_any_cells_take_the_same_work(loss):
    row = np.arange(ROWS)
    tables = [
        table_of(district=row % 200),
        table_of(district=row % 201),
        table_of(district=3, b=row % 2, town=2),
        table_of(y=0),
        table_of(y=1),
        table_of(y=row == 7, time=row),
        table_of(y=np.nan),
        table_of(a=np.nan, time=0),
    ]
    spec = spec_of(
        loss, terms={"clinic": TERMS}, where="clinic=y <= 0.5" if loss == "logistic" else None
    )
    expected = work_of(table_of(), spec)
    for table in tables:
        assert work_of(table, spec) == pytest.approx(expected, rel=0.01)


def test_any_cells_take_the_same_work_for_a_whole_plan():
    row = np.arange(ROWS)
    plan = {"dataset": "s", "response": "y", "effect": "a", "epsilon": 1, "loss": "cox"}
    plan |= {"time": "time", "entry": "start", "strata": "ward", "cluster": "ward", "weights": "w"}
    plan["by"] = ["district", "town", "lab:grade"]
    plan["also"] = [
        {"name": "relapse", "response": "relapse", "loss": "logistic", "by": []},
        {"name": "town", "where": {"clinic": "town == x"}, "by": "b"},
    ]
    spec = spec_for(planned_options(plan))
    expected = work_of(table_of(), spec)
    for table in (
        table_of(town=1, district=row % 3),
        table_of(w=np.where(row, 1, 1e308), ward=7),
        table_of(w=-1, ward=row),
        table_of(start=99, relapse=np.nan, district=np.nan),
    ):
        assert work_of(table, spec) == pytest.approx(expected, rel=0.01)


def test_repeating_a_term_in_a_further_analysis_adds_no_work():
    def work(terms):
        plan = {"dataset": "s", "response": "y", "effect": "a", "epsilon": 1}
        plan["also"] = [{"name": "many", "terms": {"clinic": terms}}]
        return work_of(table_of(), spec_for(planned_options(plan)))[0]

    assert work("a" + " + b" * 300) < 1.2 * work("a + b")


def test_large_cluster_codes_do_not_hide_a_changed_response():
    spec = spec_of("logistic", cluster="ward")
    table, changed = (table_of(ward=1e12 + np.arange(ROWS) % 9) for _ in range(2))
    changed.responses["y"][0] = 1 - changed.responses["y"][0]
    before, after = (
        make_request(t, {}, spec, "clinic", DATASET).fingerprints[0] for t in (table, changed)
    )
    with pytest.raises(DataError, match='"y" have changed'):
        check_served(before, after, "y")


def test_an_unknown_level_takes_the_work_of_a_known_one():
    known, unknown = (spec_of("logistic", where=f"clinic=town == {level}") for level in "xq")
    assert work_of(table_of(), unknown) == pytest.approx(work_of(table_of(), known), rel=0.01)


@pytest.mark.parametrize("seed", range(60))
def test_the_request_has_each_feature_of_the_fit(seed):
    random = np.random.default_rng(seed)
    table = table_of(seed, 120, b=random.integers(random.choice([2, 3, 4, 90]), size=120) ** 3)
    table.cells[random.random((120, 4)) < random.choice([0, 0.05])] = np.nan
    table.cells[table.cells[:, 3] == random.integers(5), 3] = 1
    table.responses["y"][: random.choice([0, 9])] = np.nan
    terms = [None, TERMS, "town:factor(district) + a", "a + town + town:spline(b) + a"][seed % 4]
    spec = spec_of(
        random.choice(["squared", "logistic", "poisson", "cox"]),
        terms=terms and {"clinic": terms},
        where=random.choice([None, "clinic=town != x", "clinic=district > 1"]),
        missing=random.choice(["drop", "mean"]),
    )
    request = make_request(table, {}, spec, "clinic", DATASET)
    outcome = outcome_for(table, spec, DATASET)
    own = own_columns(table, spec.question, "clinic", DATASET, outcome.is_known, outcome.is_known)
    assert np.array_equal(np.flatnonzero(request.fitted), np.arange(120)[own.rows])
    assert request.fingerprints[0].keys() == {"", *own.names}
    check_served(request.fingerprints[0], fingerprints_of(own, outcome[own.rows]), "y")
    assert not request.rounded[~request.fitted].any()


def test_padding_leaves_the_derivatives_of_cox_loss_as_they_are():
    y, time, _, weights, ward, start = table_of(rows=200).responses.values()
    outcome = Outcome(y, time, start * time, weights=weights, strata=ward % 3)
    predictors = np.random.default_rng(0).normal(size=200)
    with np.errstate(all="ignore"):
        plain, padded = (loss.of(outcome).evaluate(predictors) for loss in (Cox, PaddedCox))
    assert padded.derivatives == pytest.approx(plain.derivatives, abs=1e-12)


def test_a_lack_of_memory_gives_a_request_of_the_same_shape_and_only_the_owner_hears(
    monkeypatch, tmp_path
):
    def run_out(*_):
        raise MemoryError

    spec = spec_of("logistic")
    ordinary = make_request(table_of(), {}, spec, "clinic", DATASET)
    monkeypatch.setattr(sums_request, "rounded_columns", run_out)
    stored = make_request(table_of(), {}, spec, "clinic", DATASET).to_bytes()
    (tmp_path / sums_request.REQUEST_FILE).write_bytes(stored)
    blank = Request.load(tmp_path)
    assert (blank.rounded.shape, blank.weights) == (ordinary.rounded.shape, ordinary.weights)
    assert blank.fault == "MemoryError"
    with pytest.raises(DataError, match=r"MemoryError.*Free some memory"):
        Study.of(*confounded(50, (2, 2))).result(make_spec("study", effect="x0", epsilon=1))
