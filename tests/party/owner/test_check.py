"""The stored schema, and the command that shows it."""

import asyncio
from contextlib import closing

import numpy as np
import polars as pl
import pytest

from pride_party.data import streamed
from pride_party.data.alignment import Alignment
from pride_party.data.columns.schema import Schema
from pride_party.data.formats import parquet
from pride_party.data.source import Source
from pride_party.data.table import DataError
from pride_party.owner.enrolment import create_site
from pride_party.owner.inspection import inspect_dataset
from pride_party.site.loading import Loader
from pride_party.site.store import Store
from tests.harness import Network, assert_one_error, command, output_json

ROWS = [f"p{i};{i},5;{'Bern' if i % 2 else 'Basel'};2020-01-0{i % 3 + 1}" for i in range(12)]


@pytest.fixture
def site(tmp_path):
    network, path = Network(tmp_path), tmp_path / "data.csv"
    network.add("lab", {"study": {"file": path}})

    def load(last_row, header="id;bmi;town;seen", **settings):
        padding = ";1" * (header.count(";") - 3)
        path.write_text("\n".join([header, *(row + padding for row in [*ROWS, last_row])]))
        network.configure("lab", {"study": {"file": path, **settings}})
        with network.store("lab") as store:
            source = network.config("lab").datasets["study"].source
            loaded = asyncio.run(Loader(store).load("study", source))
        return loaded.table, loaded.notes

    return network, load


def test_no_single_cell_changes_the_shape(site):
    _, load = site
    first, notes = load("q;1;Chur;2020-01-01")
    assert first.features == ["bmi", "town=Bern", "town=Chur"]
    assert notes == ['The column "seen" is left out, as it holds dates or times.']
    for row in ("q;1;Bern;2020-01-01", "q;;;", "q;1e300;Chur;soon"):
        assert load(row)[0].columns == first.columns
    with pytest.raises(DataError, match=r'"Sion" on line 14.*--accept'):
        load("q;1;Sion;")


def test_a_large_parquet_file_is_sketched_from_disk_with_the_same_cells(tmp_path, monkeypatch):
    monkeypatch.setattr(streamed, "LEAST_CELLS", 1)
    for module in (parquet, streamed):
        monkeypatch.setattr(module, "READ_BLOCK_CELLS", 60)
    values = np.random.default_rng(0).normal(size=(11, 20))
    values[3], values[5, ::2] = np.nan, np.nan
    columns = {f"x{j}": column for j, column in enumerate(values)}
    pl.DataFrame({"id": range(20), "y": ["a"] * 20, **columns}).write_parquet(tmp_path / "data")
    with closing(Store(tmp_path)) as store:
        source = Source(tmp_path / "data", "id", ["y"], exclude=["x7"])
        lazy, whole = (asyncio.run(Loader(store).load("s", source, flag)) for flag in (True, False))
    assert (lazy.table.cells.size, lazy.schema, lazy.notes) == (0, whole.schema, whole.notes)
    blocks = lazy.table.aligned(Alignment.of([4, 0, 9])).blocks
    found = np.hstack([blocks[:, start : start + 2] for start in range(0, 9, 2)])
    np.testing.assert_array_equal(found, whole.table.cells[[4, 0, 9]])


def test_the_owners_own_settings_need_no_acceptance(site):
    _, load = site
    assert load("q;1;Bern;", exclude=["town"])[0].features == ["bmi"]
    table, _ = load("q;1;Bern;", exclude=["bmi"], categories=["seen"], reference={"town": "Bern"})
    assert table.features == ["town=Basel", "seen=2020-01-02", "seen=2020-01-03"]


def test_check_shows_the_file_and_accepts_a_new_column(site):
    network, load = site
    load("q;;Chur;")
    shown = output_json(network.command("lab", "check", "--json"))["datasets"]["study"]
    assert (shown["ready"], shown["rows"]) == (True, 13)
    assert shown["guesses"] == {
        "separator": ";",
        "header_line": 1,
        "encoding": "utf-8",
        "decimal": ",",
    }
    kinds = [(column["kind"], column["missing"]) for column in shown["columns"]]
    assert kinds == [("ID", 0), ("numeric", 1), ("category", 0), ("left out", None)]
    assert 'fewer than 5 people: "Chur"' in shown["warnings"][0]

    wider = ("q;;Chur;", "id;bmi;town;seen;secret")
    with pytest.raises(DataError, match='new columns: "secret"'):
        load(*wider)
    done = network.command("lab", "check")
    assert_one_error(done, 1, "--accept")
    assert '"secret" is numeric. It was not a feature.' in done.stdout
    assert network.command("lab", "check", "--accept").returncode == 0
    assert load(*wider)[0].features[-1] == "secret"


def test_a_first_guess_that_one_cell_decides_waits_for_the_owner(tmp_path):
    network, path = Network(tmp_path), tmp_path / "data.tsv"
    path.write_text("id\tx\nq\t1,5\n" + "".join(f"p{i}\t{i + 1}.234\n" for i in range(9)))
    network.add("lab", {"study": {"file": path}})
    with network.store("lab") as store:

        def load():
            return asyncio.run(Loader(store).load("study", Source(path, "id"))).table

        with pytest.raises(DataError, match=r"line 2.*`decimal = .*--accept"):
            load()
        assert store.schema("study") is None
        assert "A few cells" in network.command("lab", "check", "--accept").stdout
        assert load().cells[:2, 0].tolist() == [1.5, 1234]


def test_a_strict_site_is_ready_only_with_a_schema_that_its_owner_accepted(site):
    network, load = site
    load("q;1;Aarau;", exclude=["bmi"], require_accepted_schema=True)
    strict = network.config("lab").datasets["study"]
    network.configure(
        "lab", {"study": strict.model_dump(exclude_defaults=True), "copy": {"file": strict.file}}
    )

    def error(dataset):
        with network.store("lab") as store:
            return inspect_dataset(dataset, Schema.from_json(store.schema("study")))[0].error

    assert "--accept" in error(strict)
    shown = network.command("lab", "check", "--accept", "--dataset", "study").stdout
    assert 'fewer than 5 people: "Aarau"' in shown
    assert 'The data set "copy" has the same file' in shown
    assert error(strict) is None
    assert error(strict.model_copy(update={"levels": {"town": ("Bern", "Basel", "Aarau")}})) is None
    assert "--accept" in error(strict.model_copy(update={"exclude": ()}))


@pytest.mark.slow
def test_strict_check_passes_before_join_and_fails_for_a_section_that_is_looser_by_default(
    tmp_path,
):
    for name, rows in (("a", ROWS), ("b 2", ROWS[1:])):
        lines = (line.rpartition(";")[0] for line in ["id;bmi;town;seen", *rows])
        (tmp_path / f"{name}.csv").write_text("\n".join(lines))
    create_site(tmp_path / "party.toml", None, file=tmp_path / "a.csv")
    assert command("party", "add", "b 2.csv", cwd=tmp_path).returncode == 0
    done = command("party", "check", "--strict", cwd=tmp_path)
    assert (done.returncode, "PROBLEM" in done.stdout) == (0, False), done.stderr
    assert "next  Not joined yet" in done.stdout
    with (tmp_path / "party.toml").open("a") as file:
        print('approval = "manual"', file=file)
    done = command("party", "check", "--strict", cwd=tmp_path)
    assert_one_error(done, 1, '"study" is looser than "b-2" in `approval`', "[policy]")
