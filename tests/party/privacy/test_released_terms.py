"""The neighbour search on a release of chosen terms, from the table to its exact product."""

import numpy as np
import polars as pl
import pytest

from pride_party.analysis import selection
from pride_party.config import Dataset
from pride_party.data import streamed
from pride_party.data.reader import read_table
from pride_party.data.source import Source
from pride_party.data.table import Column, Table
from pride_party.privacy import release
from pride_protocol.errors import RoundError
from pride_protocol.question import Question
from tests.harness import make_spec, sketch_of
from tests.party.privacy.test_sensitivity import draw_column, reach_of, with_cells

COLUMNS = (Column("a"), Column("b1"), Column("b2"), Column("kind", ("p", "q", "r")))
CELLS = [np.nan, 1e300, -1e300, 5e-324, 0.0, -1.0, 1.0, 2.0]
RANGES = {
    "none": {},
    "positive": {"*": {"min": 0.1, "max": 9}},
    "both signs": {"*": {"min": -1, "max": 9}},
}


@pytest.fixture
def product(monkeypatch):
    """It stands in for the noise, and keeps the last exact product."""
    kept = []

    def keep(exact, allowance, part="sketch"):
        kept.append(exact)
        return release.Noisy(
            exact.values, float(allowance.spend(1, "sketch")) + allowance.multiplier, 1
        )

    def of(table, terms, ranges="none", **options):
        dataset = Dataset(file="unread.csv", id="id", ranges=RANGES[ranges])
        if not isinstance(table, Table):
            table = Table([*map(str, range(len(table)))], COLUMNS, table, {})
        sketch_of(table, make_spec("study", epsilon=1, terms={"lab": terms}, **options), dataset)
        return kept.pop()

    monkeypatch.setattr(release, "add_noise", keep)
    monkeypatch.setattr(Question, "check_releasable", lambda *_: None)  # The plan's own check.
    return of


def search(product, *question, **options):
    random, furthest = np.random.default_rng(0), []
    for trial in range(6):
        table = np.column_stack([draw_column(random, 23) for _ in COLUMNS])
        table = table if trial else random.lognormal(size=table.shape)
        neighbours = (with_cells(table, (random.integers(23), j), CELLS) for j in range(4))
        furthest.append(
            [reach_of([product(t, *question, **options) for t in n]) for n in neighbours]
        )
    return np.max(furthest, axis=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("ranges", RANGES)
@pytest.mark.parametrize("terms", ["log(a)", "kind + log(b*)", "b2 + log(a)"])
def test_one_cell_never_passes_the_sensitivity_and_comes_within_a_tenth(product, terms, ranges):
    assert search(product, terms, ranges).max() > 0.9


@pytest.mark.parametrize("options", [{"unit": "record"}, {"method": "kernel"}])
def test_a_column_outside_the_terms_moves_nothing(product, options):
    moved = search(product, "log(a) + kind", "positive", **options) > 0
    assert moved.tolist() == [True, False, False, True]


@pytest.mark.parametrize("terms", ["b* + log(B1)", "b* + *2", "a + A"])
def test_a_column_that_enters_twice_is_refused_because_it_would_pass_it(
    product, monkeypatch, terms
):
    with pytest.raises(RoundError, match="twice"):
        search(product, terms)
    monkeypatch.setattr(selection, "Counter", lambda names: {})
    with pytest.raises(AssertionError):
        search(product, terms)


@pytest.mark.parametrize("terms", ["spline(a)", "factor(a)", "a:b1"])
def test_the_release_itself_refuses_any_other_term(product, terms):
    with pytest.raises(RoundError, match="can only have"):
        search(product, terms)


def test_a_table_on_disk_releases_the_same_terms(product, tmp_path, monkeypatch):
    cells = np.random.default_rng(0).normal(size=(50, 3))
    frame = pl.DataFrame({"id": range(50), **dict(zip(("a", "b1", "b2"), cells.T, strict=True))})
    frame.write_parquet(tmp_path / "data")
    source = Source(tmp_path / "data", "id")
    whole = read_table(source, None)[2]
    monkeypatch.setattr(streamed, "LEAST_CELLS", 1)
    on_disk = read_table(source, None, only_to_sketch=True)[2]
    assert isinstance(on_disk, streamed.StreamedTable)
    first, second = (product(table, "log(b2) + a").values for table in (whole, on_disk))
    assert np.array_equal(first, second)
    assert not first[cells[:, 2] <= 0, 0].any()
