"""A Parquet table that stays on disk."""

import numpy as np
import polars as pl
import pytest

from pride_party.config import Dataset
from pride_party.data import limits, streamed
from pride_party.data.alignment import Alignment
from pride_party.data.formats import parquet
from pride_party.data.reader import read_table
from pride_party.data.source import Source
from pride_party.data.table import DataError
from pride_party.owner.inspection import inspect_dataset

VALUES = np.random.default_rng(0).normal(size=(12, 500))


def write(path, values=VALUES):
    frame = pl.DataFrame({"id": range(500)} | {f"x{j}": v for j, v in enumerate(values)})
    frame.fill_nan(None).write_parquet(path, compression="uncompressed")


@pytest.fixture
def source(tmp_path, monkeypatch):
    """Too large to be read whole."""
    monkeypatch.setattr(streamed, "LEAST_CELLS", 1)
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    write(tmp_path / "data")
    return Source(tmp_path / "data", "id")


def test_few_shared_rows_do_not_widen_what_is_read(source, monkeypatch):
    table, widths, read = read_table(source, None, True)[2], [], parquet.ParquetFile.read
    monkeypatch.setattr(parquet, "READ_BLOCK_CELLS", 2500)
    monkeypatch.setattr(
        parquet.ParquetFile,
        "read",
        lambda file, names: widths.append(len(names)) or read(file, names),
    )
    assert np.array_equal(table.aligned(Alignment.of([7, 3])).encode(), VALUES.T[[7, 3]])
    assert widths == [5, 5, 2]


@pytest.mark.parametrize("is_removed", [False, True])
def test_a_file_that_goes_bad_later_is_a_fault_in_the_file(source, is_removed):
    table = read_table(source, None, True)[2]
    source.file.write_bytes(source.file.read_bytes()[:2000])
    if is_removed:
        source.file.unlink()
    with pytest.raises(DataError, match=str(source.file)):
        table.encode()


def test_an_infinite_cell_is_named(source):
    write(source.file, np.where(VALUES[3, 40] == VALUES, np.inf, VALUES))
    with pytest.raises(DataError, match='"x3" on row 41 is not finite'):
        read_table(source, None, True)


def test_check_describes_it_and_offers_its_new_schema(source):
    stored = read_table(source, None, True)[1]
    write(source.file, np.vstack([VALUES, np.r_[np.nan, 1:500] / 2]))
    report, fresh = inspect_dataset(Dataset(file=source.file, id="id"), stored)
    assert (report.rows, report.columns[-1].missing) == (500, 1)
    assert report.columns[-1].detail.startswith("0.5 to 249.5")
    assert 'new columns: "x12"' in report.error
    assert read_table(source, fresh, True)[2].features[-1] == "x12"
