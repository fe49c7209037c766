"""Numbers that a file stores with few digits, or with SAS's tiny zero."""

import json
import struct

import numpy as np
import polars as pl
import pytest

from pride_party.config import Dataset
from pride_party.data import streamed
from pride_party.data.columns.schema import Schema
from pride_party.data.parsing.precision import SINGLE, Precision
from pride_party.data.reader import read_table
from pride_party.data.source import Source
from pride_party.data.table import DataError
from pride_party.data.warnings.doubts import doubts_about
from pride_party.owner.inspection import inspect_dataset
from tests.party.data.tables import column, read

TYPED = [5.7, 0.1, -12345.67, 99.9, 3e-7, 250_000.0, 0.0]


def parquet(path, ids=None, **columns):
    ids = ids if ids is not None else pl.Series(range(len(next(iter(columns.values())))))
    pl.DataFrame({"id": ids, **columns}).write_parquet(path)
    return path


def before_numbers_were_read_as_typed(file, **settings):
    fields = json.loads(read_table(Source(file, "id", **settings), None)[1].to_json())
    del fields["as_typed"]
    return Schema.from_json(json.dumps(fields))


def test_a_float32_is_read_as_its_shortest_decimal():
    random = np.random.default_rng(0)
    stored = (random.normal(size=20_000) * 10.0 ** random.integers(-8, 6, 20_000)).astype("f4")
    expected = [float(str(number)) for number in stored]
    found = SINGLE.as_typed(stored.astype(float))
    assert np.array_equal(found.astype("f4"), stored)
    assert np.mean(found == expected) > 0.999  # Two decimals can be as short and as near.
    odd = np.array([np.nan, np.inf, -np.inf, 0, 2**24 - 1])
    assert np.array_equal(SINGLE.as_typed(odd), odd, equal_nan=True)


@pytest.mark.parametrize(("width", "digits"), [(3, 3), (4, 6), (5, 8), (6, 10), (7, 13)])
def test_a_short_sas_number_is_read_as_typed(width, digits):
    random = np.random.default_rng(width)
    typed = [float(f"{number:.{digits}g}") for number in random.lognormal(0, 3, 2000)]
    cut = [struct.unpack(">d", struct.pack(">d", n)[:width].ljust(8, b"\0"))[0] for n in typed]
    assert cut != typed
    assert Precision(8 * width - 11, is_cut=True).as_typed(np.array(cut)).tolist() == typed


def test_parquets_float32_agrees_with_the_csv_file(tmp_path):
    short = pl.Series(TYPED, dtype=pl.Float32)
    file = parquet(tmp_path / "a.parquet", x=short, dose=short, y=short)
    table = read(file, responses=["y"], categories=["dose"], missing={"x": ["99.9"]})
    assert table.responses["y"].tolist() == TYPED
    assert np.array_equal(table.cells[:, 0], [*TYPED[:3], np.nan, *TYPED[4:]], equal_nan=True)
    assert {"0.1", "5.7", "-12345.67"} < set(table.columns[1].levels)


def test_a_stored_schema_keeps_its_numbers_until_the_owner_accepts(tmp_path):
    file = parquet(tmp_path / "a.parquet", x=pl.Series(TYPED, dtype=pl.Float32))
    stored = before_numbers_were_read_as_typed(file)
    assert read(file, stored).cells[:, 0].tolist() == np.float32(TYPED).tolist()
    report, fresh = inspect_dataset(Dataset(file=file, id="id"), stored)
    assert "as they were typed" in str(report.changes)
    assert read(file, fresh).cells[:, 0].tolist() == TYPED
    assert not inspect_dataset(Dataset(file=file, id="id"), fresh)[0].changes


@pytest.mark.parametrize("zero", ["5.397605346934028e-79", "5.397605E-079", "5.4e-79"])
def test_sass_tiny_zero_is_zero_in_a_text_file(tmp_path, zero):
    (file := tmp_path / "a.csv").write_text(column(zero, 1, 2, "1e-80"))
    assert read(file).cells[:, 0].tolist() == [0, 1, 2, 1e-80]
    assert "0" in read(file, categories=["x"]).columns[0].levels
    stored = before_numbers_were_read_as_typed(file)
    assert read(file, stored).cells[0, 0] == float(zero)
    file.write_text(column(zero, 1, 2))
    assert "a zero of SAS" in str(doubts_about(*read_table(Source(file, "id"), stored)))


def test_a_table_on_disk_has_no_tiny_zero_and_no_row_counter(tmp_path, monkeypatch):
    monkeypatch.setattr(streamed, "LEAST_CELLS", 1)
    file = parquet(tmp_path / "a.parquet", row=range(100), x=[16.0**-65, 1.5] * 50)
    table = read_table(Source(file, "id"), None, only_to_sketch=True)[2]
    assert isinstance(table, streamed.StreamedTable)
    assert table.encode().tolist() == [[0], [1.5]] * 50


@pytest.mark.parametrize(
    ("ids", "is_exact"),
    [([1, 2**24 - 1], True), ([1, 2**24], False), ([10.1, 1234.56], True), ([1, 123456.7], False)],
)
def test_float32_ids_are_refused_unless_they_are_exact(tmp_path, ids, is_exact):
    file = parquet(tmp_path / "a.parquet", pl.Series(map(float, ids), dtype=pl.Float32), x=[1, 2])
    if is_exact:
        assert read(file).ids == [*map(str, ids)]
    else:
        with pytest.raises(DataError, match="may have lost digits"):
            read(file)


def test_a_declared_level_may_end_in_a_zero_decimal(table):
    assert table(column("1.0", "2.5", "1"), levels={"x": ["1.0", "2.5"]}).cells[:, 0].tolist() == [
        0,
        1,
        0,
    ]
