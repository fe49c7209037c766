"""Each kind of file that a person might save, and each kind of fault in one."""

import gzip
import time
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import polars as pl
import pytest

from pride_party.analysis.response import encode_response
from pride_party.data import limits
from pride_party.data.formats import delimited
from pride_party.data.table import DataError
from tests.party.data.tables import column, read

NAN = np.nan


@pytest.mark.parametrize(
    "content",
    [
        "sep=;\nid;x\na;1,5\nb;2\n",
        "ID:,study 7\n\nid,x,y\na,1.5,\nb,2,\n",
        '"id" "x"\n"1" "a" 1.5\n"2" "b" 2\n',
        "Unnamed: 0,id,x\n0,a,1.5\n1,b,2\n",
        "id,,x,,\na,,1.5,,\n,,,,\nb,,2,,\n\x1a",
        "id,x\na,1.5,\n  \nb,2,",
        'id, x\n"a", "1,5"\nb, +2\n',
        "id|x\ra|15e-1\rb|２\r",
        "id,x\na,1.5\nb,2\n".encode("utf-16-be"),
    ],
)
def test_layouts(table, content):
    found = table(content)
    assert (found.ids, found.features, found.cells.tolist()) == (["a", "b"], ["x"], [[1.5], [2]])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "1,234", "−2", "0"], [1234.5, 1234, -2, 0]),
        (["1.234,5", "1.234", "0,25", "1 000"], [1234.5, 1234, 0.25, 1000]),
        (["1", "NA", " n/a", ".", "-", "?", ".A", "NULL", "#N/A", ""], [1, *[NAN] * 9]),
    ],
)
def test_spellings_of_numbers_and_gaps(table, cells, expected):
    np.testing.assert_array_equal(table(column(*cells)).cells[:, 0], expected)


def test_none_and_a_dash_are_levels_and_spellings_of_one_level_merge(table):
    found = table(column(*["None", "-", "Several", "NA"] * 3, "several", "SEVERAL."))
    assert found.features == ["x=None", "x=Several", "n"]
    np.testing.assert_array_equal(found.encode()[:4, :2], [[1, 0], [0, 0], [0, 1], [NAN, NAN]])
    assert found.encode()[-2:, 1].tolist() == [1, 1]


@pytest.mark.parametrize(
    "cells",
    [
        *(
            [date] * 6 + [other] * 6
            for date, other in [
                ("2020-01-31", "2021-02-01 10:00"),
                ("1/2/20", "31.12.2019"),
                ("01JAN2020", "Feb 5, 2020"),
            ]
        ),
        [f"MRN-{number}" for number in range(12)],
        ["called twice", "moved away", *[""] * 10],
        ["same"] * 12,
        [""] * 12,
    ],
)
def test_dates_ids_and_free_text_are_not_taken_for_categories(table, cells):
    assert table(column(*cells)).features == ["n"]


def test_the_owner_can_settle_a_column(table):
    codes = column("10", "2", "2.0", "-99", "02", "AA", "Aa")
    found = table(
        codes, categories=["X"], missing={"*": ["-99"]}, reference={"x": "10"}, exclude=["n"]
    )
    assert found.features == ["x=02", "x=2", "x=AA", "x=Aa"]
    found = table(column("1", "-99.0", "Refused"), missing={"x": ["-99", "refused", "2"]})
    np.testing.assert_array_equal(found.cells, [[1, 0], [NAN, 1], [NAN, 2]])


def test_each_guess_can_be_overridden(table):
    content = "id:x:id:z\nid:x\n'а:б':1,234\n".encode("cp1251")
    found = table(content, encoding="cp1251", separator=":", quote="'", decimal=",", header_line=2)
    assert (found.ids, found.cells.tolist()) == (["а:б"], [[1.234]])


@pytest.mark.parametrize(
    ("cells", "settings", "positive"),
    [
        (["0", "1", "1"], {}, "1"),
        (["-1", "1", "1.0"], {}, "1"),
        (["1", "2", "2"], {}, "2"),
        (["no", "Yes", "Yes"], {}, "Yes"),
        (["FALSE", "TRUE", "1"], {}, "1"),
        (["control", "case", "case"], {}, "case"),
        (["benign", "malignant", "malignant"], {}, "malignant"),
        (["2", "1", "1"], {"reference": {"y": "2"}}, "1"),
    ],
)
def test_every_coding_of_two_classes_gives_one_response(table, cells, settings, positive):
    found = table(column(*cells, "NA", name="Y"), responses=["y"], **settings)
    outcome = encode_response(found, "y", two_classes=True)
    np.testing.assert_array_equal(outcome.response, [0, 1, 1, NAN])
    assert outcome.positive_class == positive


@pytest.mark.parametrize(
    ("cells", "words"), [("yyy", "a single class"), ("012", "it has 3"), ("abc", '"a", "b", "c"')]
)
def test_a_response_needs_two_classes(table, cells, words):
    with pytest.raises(DataError, match=words):
        encode_response(table(column(*cells), responses=["x"]), "x", two_classes=True)


def test_ids_are_text(table):
    content = "id,x\n 17.0 ,1\n123456789012345678901,2\n007,3\nZu\u0308rich,4\n1E5,5\n"
    assert table(content).ids == ["17", "123456789012345678901", "007", "Zürich", "1E5"]
    loose = table(content, ignore_id_case=True, ignore_id_zeros=True)
    assert loose.ids[2:4] == ["7", "zürich"]


FAULTS = [
    ("", {}, "is empty"),
    ("id,x\n", {}, "no rows"),
    ("key,x\na,1\n", {}, 'no column "id".*"key", "x"'),
    ("id,x,x\na,1,2\n", {}, '2 columns named "x"'),
    ("id,x\na,1\nb,2\n\na,3\n", {}, "ID on line 5 repeats line 2"),
    ("id,x\n01,1\n1,2\n", {"ignore_id_zeros": True}, "leading zeros ignored"),
    ("id,x\na,1\nNA,2\n", {}, "ID on line 3 is empty"),
    ("id,x\n1.23457E+15,1\n", {}, "lost digits"),
    ("id,x\na,1\nTotal,1\n", {}, "line 3 .* summary"),
    ('id,x,y\na,1,"two\nlines"\nb,2\n', {}, "line 4 has 2 fields where the header has 3"),
    ("id,x\na,1,5\nb,2,5\n", {}, "line 2 has 3 fields where the header has 2"),
    ("id,x,y\na,1,2\nb,1,5,\n", {}, "line 3 has 4 fields"),
    ("id,,x\na,1,2\n", {}, "column 2, which has no name"),
    ('id,x,note\na,1,"open\nb,2,\n', {"exclude": ["note"]}, "line 2 has a quoted field"),
    (column("1", "2", "see note"), {}, '"x" is numeric but line 4 .*missing = .*categories = '),
    (column("1", "2", "None"), {}, "line 4 holds text"),
    (column(*(f"{number} pc" for number in range(20))), {}, "line 2 holds text"),
    (column("1", "-inf"), {}, '"x" on line 3 is not finite'),
    (column("1", "1e999"), {}, "not finite"),
    (column("1,234", "5"), {}, "line 2 .*`decimal = "),
    ("id;x\na;1.234\n", {}, "decimals or thousands"),
    (column("1,5", "2,5", "3.5"), {}, "line 4 .*set `decimal`"),
    (column(*["AA", "Aa"] * 3), {}, "`categories`"),
    (column("1"), {"exclude": ["secrit*"]}, '`exclude` has "secrit'),
    (column("1"), {"exclude": ["*"]}, "no feature"),
    (column(*"abab"), {"reference": {"x": "c"}}, 'no level "c"'),
    ("id,x\nü,1\n".encode() + b"\xe9,2\n", {}, "line 2 looks like UTF-8"),
    ("id,x\nИванов,1\n".encode("cp1251"), {}, "line 2 .*`encoding = "),
    (b"\xd0\xcf\x11\xe0" + bytes(range(200)), {}, "not CSV, TSV, Parquet or xlsx"),
    (gzip.compress(column(*"123").encode())[:-9], {}, "cut short"),
    (column(*range(1001)), {"categories": ["x"]}, "more than 1000 levels"),
]


@pytest.mark.parametrize(("content", "settings", "words"), FAULTS, ids=[f[2] for f in FAULTS])
def test_a_fault_is_named_with_its_place(table, content, settings, words):
    with pytest.raises(DataError, match=words) as error:
        table(content, **settings)
    assert "data.csv" in str(error.value)


def test_line_numbers_hold_across_blocks(table, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 50)
    rows = [f'p{i},{i},"a\nb"\n' if i % 40 < 20 else f"p{i},{i},c\n" for i in range(200)]
    assert table("id,x,y\n" + "".join(rows), as_is=["x"]).cells[:, 0].tolist() == list(range(200))
    with pytest.raises(DataError, match="line 302 holds text"):
        table("id,x,y\n" + "".join(rows) + "last,oops,c\n", as_is=["x"])


@pytest.mark.parametrize(
    "limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS", "MAX_LINE", "MAX_UNPACKED"]
)
def test_a_file_past_a_limit_is_refused(table, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(DataError, match="the limit"):
        table(gzip.compress(column("1", "2", "3").encode()))


@pytest.mark.parametrize("filler", [b"0", b"1,1\n", b"\n", b","])
def test_a_gzip_bomb_is_refused_quickly_and_in_little_memory(table, filler):
    bomb = gzip.compress(b"id,x\n") + gzip.compress(filler * (2**24 // len(filler))) * 600
    tracemalloc.start()
    started = time.process_time()
    with pytest.raises(DataError, match="the limit"):
        table(bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**28
    assert time.process_time() - started < 10


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbooks_table_is_found_unless_there_are_two(tmp_path):
    first, second = [["id", "x"], [7, 1.5]], [["Title"], ["id", "x"], [8, True], [9, None, "?"]]
    assert read(workbook(tmp_path / "a.xlsx", Notes=[["Read me"]], One=first)).ids == ["7"]
    both = workbook(tmp_path / "b.xlsx", One=first, Two=second)
    with pytest.raises(DataError, match='`sheet` to one of "One", "Two"'):
        read(both)
    assert read(both, sheet="one").cells.tolist() == [[1.5]]
    with pytest.raises(DataError, match="line 4 has a value in a column without a name"):
        read(both, sheet="Two")


def test_a_workbook_bomb_is_refused(tmp_path):
    with zipfile.ZipFile(workbook(tmp_path / "a.xlsx"), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(2**26))
    with pytest.raises(DataError, match="the limit"):
        read(tmp_path / "a.xlsx")


def test_ids_that_a_format_has_rounded_are_refused(tmp_path):
    pl.DataFrame({"id": [2.0**60], "x": [1]}).write_parquet(tmp_path / "a.parquet")
    for path in (
        tmp_path / "a.parquet",
        workbook(tmp_path / "a.xlsx", S=[["id", "x"], [10**16, 1]]),
    ):
        with pytest.raises(DataError, match="lost digits"):
            read(path)
