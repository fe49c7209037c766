"""What Stata, SPSS and SAS files store in ways of their own."""

import struct
import tomllib

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from pride_party.config import Dataset
from pride_party.data.reader import read_table
from pride_party.data.table import DataError
from pride_party.data.warnings.doubts import doubts_about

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


def test_statas_float_is_read_as_typed(tmp_path):
    typed = [5.7, 0.1, 12345.67]
    frame = pd.DataFrame({"id": [1.1, 2, 3], "x": typed, "dose": typed}, dtype=np.float32)
    frame.to_stata(file := tmp_path / "a.dta", write_index=False)
    table = read(file, levels={"dose": [0.1, 5.7, 12345.67]})
    assert table.ids == ["1.1", "2", "3"]
    assert table.cells.T.tolist() == [typed, [1, 0, 2]]


def short_transport_file(path, ids, values):
    """A SAS transport file whose two columns have four bytes each."""
    pyreadstat.write_xport(pd.DataFrame({"id": ids, "x": values}), path, file_format_version=5)
    data = bytearray(path.read_bytes())
    names = data.index(b"NAMESTR") - 20 + 80
    for place in range(2):
        struct.pack_into(">h", data, names + 140 * place + 4, 4)
        struct.pack_into(">i", data, names + 140 * place + 84, 4 * place)
    rows = data.index(b"OBS     HEADER") - 20 + 80
    cells = b"".join(data[rows + 8 * cell :][:4] for cell in range(2 * len(ids)))
    path.write_bytes(data[:rows] + cells.ljust(80))
    return path


def test_short_sas_numbers_are_read_as_typed_and_long_ids_in_them_are_refused(tmp_path):
    typed = [5.7, 0.1, -1234.56]
    table = read(short_transport_file(tmp_path / "a.xpt", [1.0, 2, 2**24 - 1], typed))
    assert (table.ids, table.cells[:, 0].tolist()) == (["1", "2", "16777215"], typed)
    with pytest.raises(DataError, match="may have lost digits"):
        read(short_transport_file(tmp_path / "a.xpt", [1.0, 2, 2**24 + 1], typed))


@pytest.mark.parametrize(
    ("write", "shown_as", "code"),
    [
        (pyreadstat.write_dta, "%td", 99_999_999),
        (pyreadstat.write_dta, "%tc", 1e30),
        (pyreadstat.write_sav, "DATE11", -9e15),
        (pyreadstat.write_xport, "TIME8", 1e30),
    ],
)
def test_a_far_date_harms_only_its_own_column(tmp_path, write, shown_as, code):
    frame = pd.DataFrame({"id": [1, 2, 3], "x": [1.5, 2.5, 4], "seen": [1, 2, float(code)]})
    write(frame, file := tmp_path / "a", variable_format={"seen": shown_as})
    _, schema, table = read_table(Dataset(file=file, id="id").source, None)
    assert table.cells.tolist() == [[1.5], [2.5], [4]]
    assert "dates" in schema.kinds["seen"].left_out
    if code != 99_999_999:
        with pytest.raises(DataError, match=r'"seen" holds dates or times, and one is beyond'):
            read(file, responses=["seen"])


def test_one_bad_text_does_no_harm_but_many_or_a_bad_id_are_refused(tmp_path):
    frame = pd.DataFrame({"id": ["a", "b", "cYY"], "x": [1.5, 2.5, 4], "né": ["ZZ", "uXX", "vXX"]})
    pyreadstat.write_sav(frame, file := tmp_path / "a.sav")
    sound = file.read_bytes()
    file.write_bytes(sound.replace(b"ZZ", b"\xff\xc3"))
    assert read(file).cells.tolist() == [[1.5], [2.5], [4]]
    for spoilt, name in ((b"XX", "né"), (b"YY", "id")):
        file.write_bytes(sound.replace(spoilt, b"\xff\xc3"))
        with pytest.raises(DataError, match=f'"{name}" has text that is not valid'):
            read(file)


def test_a_labelled_missing_code_in_a_response_is_pointed_out_and_the_advice_works(tmp_path):
    frame = pd.DataFrame(
        {"id": range(12), "x": np.arange(12) / 7, "health": [1, 2, 3, 4, 5, 6] * 2}
    )
    labels = {"health": {1: "Poor", 5: "Excellent", 6: "Don't know"}}
    pyreadstat.write_sav(frame, file := tmp_path / "a.sav", variable_value_labels=labels)
    source = Dataset(file=file, id="id", responses=["health"]).source
    [doubt] = doubts_about(*read_table(source, None))
    advice = tomllib.loads(doubt.text.split("`")[1])
    assert np.nanmax(read(file, responses=["health"], **advice).responses["health"]) == 5
    for event in (5, "excellent"):
        table = read(file, responses=["health"], event={"health": event}, **advice)
        assert np.array_equal(
            table.responses["health"][:6], [0, 0, 0, 0, 1, np.nan], equal_nan=True
        )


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
