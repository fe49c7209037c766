"""A run's rows among a file's, also where the file lacks some."""

import numpy as np
import polars as pl
import pytest

from pride_party.data import streamed
from pride_party.data.alignment import ABSENT, Alignment
from pride_party.data.reader import read_table
from pride_party.data.source import Source

ROWS = Alignment.of([2, ABSENT, 0, ABSENT])
FRAME = pl.DataFrame({"id": ["a", "b", "c"], "x": [1.0, 2, 3], "z": [5.0, 6, 8], "y": [0.0, 1, 4]})


@pytest.mark.parametrize("stays_on_disk", [False, True])
def test_a_row_that_the_file_lacks_has_no_id_and_only_missing_cells(
    tmp_path, monkeypatch, stays_on_disk
):
    monkeypatch.setattr(streamed, "LEAST_CELLS", 1)
    FRAME.write_parquet(file := tmp_path / "a.parquet")
    table = read_table(Source(file, "id", ["y"]), None, stays_on_disk)[2]
    assert isinstance(table, streamed.StreamedTable) == stays_on_disk
    shared = table.aligned(ROWS, overwrite=True)
    assert (len(shared), shared.ids) == (4, ["c", "", "a", ""])
    np.testing.assert_array_equal(shared.encode(), [[3, 8], [np.nan] * 2, [1, 5], [np.nan] * 2])
    np.testing.assert_array_equal(
        shared.aligned(Alignment.of([ABSENT, 1, 2])).encode()[:, 0], [np.nan, np.nan, 1]
    )
    if not stays_on_disk:
        np.testing.assert_array_equal(shared.responses["y"], [4, np.nan, 0, np.nan])


def test_the_stored_ids_find_the_same_people_in_a_reordered_file():
    stored = ROWS.ids(["a", "b", "c"])
    assert Alignment.by_ids(["c", "new", "a"], stored).file_rows.tolist() == [0, ABSENT, 2, ABSENT]
    assert Alignment.by_ids(["a", "b"], stored).file_rows.tolist() == [ABSENT, ABSENT, 0, ABSENT]


def test_no_row_of_the_file_is_placed_twice():
    with pytest.raises(ValueError, match="twice"):
        Alignment.of([1, 0, 1])
