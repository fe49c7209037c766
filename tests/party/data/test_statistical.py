"""What Stata, SPSS and SAS files store in ways of their own."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from pride_party.config import Dataset
from pride_party.data.reader import read_table
from pride_party.data.table import DataError

pytestmark = pytest.mark.slow


def read(file, **settings):
    return read_table(Dataset(file=file, id="id", **settings).source, None)[2]


def transport_file(path, values=(1.0, 2.0, 3.0)):
    frame = pd.DataFrame({"id": ["a", "b", "c"], "x": values})
    pyreadstat.write_xport(frame, path, file_format_version=5)
    return path.read_bytes()


def test_ids_that_statas_float_may_have_rounded_are_refused(tmp_path):
    frame = pd.DataFrame({"id": 2.0**24 + np.arange(0, 30, 10), "x": [1.5, 2.5, 4]})
    frame.to_stata(file := tmp_path / "a.dta", write_index=False)
    assert read(file).ids == ["16777216", "16777226", "16777236"]
    frame.astype({"id": np.float32}).to_stata(file, write_index=False)
    with pytest.raises(DataError, match="may have lost digits"):
        read(file)


def test_a_bad_cell_in_an_unused_column_does_no_harm(tmp_path):
    frame = pd.DataFrame({"id": [1, 2, 3], "x": [1.5, 2.5, 4], "seen": [1, 2, 99_999_999.0]})
    pyreadstat.write_dta(frame, file := tmp_path / "a.dta", variable_format={"seen": "%td"})
    assert read(file, include=["x"]).cells[:, 0].tolist() == [1.5, 2.5, 4]
    assert read(file).cells[:, 0].tolist() == [1.5, 2.5, 4]


def test_sass_tiny_zero_is_zero(tmp_path):
    data = transport_file(file := tmp_path / "a.xpt")
    file.write_bytes(data.replace(b"a\x41\x10\0", b"a\x00\x10\0"))
    assert read(file).cells[:, 0].tolist() == [0, 2, 3]


@pytest.mark.parametrize(("encoding", "word"), [("macintosh", "é"), ("euc-kr", "한")])
def test_an_encoding_has_pythons_name(tmp_path, encoding, word):
    encoded = word.encode(encoding)
    frame = pd.DataFrame({"id": ["a", "b", "c"], "x": ["q" + "Z" * len(encoded), "p", "p"]})
    pyreadstat.write_sav(frame, file := tmp_path / "a.sav")
    file.write_bytes(file.read_bytes().replace(b"q" + b"Z" * len(encoded), b"q" + encoded))
    assert f"q{word}" in read(file, encoding=encoding, categories=["x"]).columns[0].levels


def test_formats_that_are_not_read_are_named(tmp_path):
    data = transport_file(file := tmp_path / "file")
    for content, words in (
        (data + data[240:], "several data sets"),
        (b"0" * 40 + b"ASCII SPSS PORT FILE".ljust(160), "SPSS portable"),
        (b"**COMPRESSED** " * 6, "PROC CIMPORT"),
    ):
        file.write_bytes(content)
        with pytest.raises(DataError, match=words):
            read(file)
