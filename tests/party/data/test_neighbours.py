"""Two files that differ in one feature cell, followed through reading and scoring."""

import csv
import gzip
import io
import json
import math
import random
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pyreadstat
import pytest

from pride_party.analysis.scoring import scorings_for
from pride_party.config import Dataset
from pride_party.data.columns.schema import Schema
from pride_party.data.reader import read_table
from pride_party.data.table import DataError
from pride_party.privacy.scores import LEVEL_SCORE, score_table

FORMATS = ["csv", "gzip", "unquoted", "row names", "parquet", "typed parquet", "xlsx"]
IN_A_PROCESS = ["sav", "dta", "xport"]
BAD_BYTE = "\udce9"
"""It is written as one byte that is not UTF-8."""
PIECES = [
    *("1,5", "1.5", "1,234", "1.234", "1.234,5", "1,234.5", "-99.9", "-99,9", "inf", "1e999", "7"),
    *("", "NA", "-", "id", "dose", "Aarau", "bern", "Zürich", "שם", "\ufeff", "\0", BAD_BYTE),
    *("5%", "$1,234", "1,5 kg", "(2)", "<0.5", "T", "Yes", "Asthma", "007", "Mean", "3e3", "999"),
    *(
        '{"ImportId":"id"}',
        '"',
        "'",
        ",",
        ";",
        "\t",
        "|",
        " ",
        "\n",
        "\r",
        "id|dose|count|town|note|a|b",
    ),
]
TEXTS = {
    "dose": lambda draw: f"{draw.uniform(1, 9):.3f}" if draw.random() < 0.9 else "-99",
    "count": lambda draw: str(draw.choice([draw.randint(0, 50), 9999])),
    "town": lambda draw: draw.choice(["Basel", "Bern", "Zürich"]),
    "note": lambda draw: f"call {draw.getrandbits(30)}" + draw.choice(["", "", '"']),
    "share": lambda draw: f"{draw.randint(0, 100)}%",
    "pay": lambda draw: f"${draw.randint(1, 99)},{draw.randint(100, 999)}",
    "change": lambda draw: draw.choice(["({})", "{}"]).format(draw.randint(1, 99)),
    "flag": lambda draw: draw.choice(["T", "TRUE", "F", "FALSE"]),
    "ticked": lambda draw: draw.choice(["Asthma", ""]),
    "zip": lambda draw: draw.choice(["007", "010", "100"]),
    "crp": lambda draw: draw.choice(["<0.5", "1", "2", "3"]),
}


def draw_case(draw):
    """Columns of text, and the owner's settings."""
    rows = draw.randint(12, 30)
    table = {"id": [f"p{row}" for row in range(rows)]}
    for name in ["count", *draw.sample(["dose", "town", "note"], draw.randint(1, 3))]:
        table[name] = [TEXTS[name](draw) for _ in range(rows)]
    for name in draw.sample(list(TEXTS)[4:], 2):
        table[name] = [TEXTS[name](draw) for _ in range(rows)]
    if draw.random() < 0.3:
        table["id"] = [*map(str, range(rows - 2)), "3e3", "Mean"]
    if "dose" in table and draw.random() < 0.5:
        table["dose"] = [text + "1" if "." in text else "-99.9" for text in table["dose"]]
    settings = {"missing": draw.choice([{}, [-99.9], ["9.999", "inf"], ["1,5", "-99"]])}
    if "crp" in table:
        settings["substitute"] = {"crp": {"<0.5": 0.25}}
    if draw.random() < 0.3:
        settings["ranges"] = {"count": {"min": 0, "max": 50}}
    if "town" in table and draw.random() < 0.3:
        settings["levels"] = {"town": ["Bern", "Aarau", "Basel", "Zürich"]}
    return table, settings


def write(table, form, seed):
    """The same `seed` gives the same dialect, whatever the cells are."""
    draw, data = random.Random(seed), io.BytesIO()
    if "parquet" in form or form in IN_A_PROCESS:
        numeric = {"dose", "count"} & set(table) if form != "parquet" else ()
        frame = pl.DataFrame(table).with_columns(pl.col(numeric).cast(pl.Float32, strict=False))
        if form in IN_A_PROCESS:
            return statistical(frame, form, draw)
        dictionaries = {"town", "zip"} & set(table) if numeric and draw.random() < 0.5 else ()
        frame.with_columns(pl.col(dictionaries).cast(pl.Categorical)).write_parquet(data)
        return data.getvalue()
    rows = [list(table), *map(list, zip(*table.values(), strict=True))]
    if form == "row names":
        rows[1:] = [[str(number), *row] for number, row in enumerate(rows[1:])]
    elif draw.random() < 0.4:
        rows = [[str(number or ""), *row] for number, row in enumerate(rows)]
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(data)
        return data.getvalue()
    text = io.StringIO()
    if form == "unquoted":
        text.writelines("\t".join(row) + "\n" for row in rows)
    else:
        if is_from_r := draw.random() < 0.3:  # It quotes all but numbers.
            place = rows[0].index("count") + (form == "row names")
            for row in rows[1:]:
                row[place] = int(row[place]) if row[place].isdigit() else row[place]
        separator = draw.choice(";\t|" + "," * (form != "row names" or is_from_r))
        quoting = csv.QUOTE_NONNUMERIC if is_from_r else csv.QUOTE_MINIMAL
        csv.writer(text, delimiter=separator, quoting=quoting).writerows(rows)
    encoding = draw.choice(["utf-8", "utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le"])
    encoded = text.getvalue().encode(encoding, "surrogateescape")
    return gzip.compress(encoded, mtime=0) if form == "gzip" else encoded


def statistical(frame, form, draw):
    # A label may be another number's spelling, as when Stata has encoded years.
    form_of_label = draw.choice([None, "{} visits", "{}"])
    labels = (
        {"count": {n: form_of_label.format(n + 1) for n in range(51)} | {9999: "999"}}
        if form_of_label
        else {}
    )
    options = {} if form == "xport" else {"variable_value_labels": labels}
    with tempfile.TemporaryDirectory() as folder:
        getattr(pyreadstat, f"write_{form}")(frame, path := Path(folder, "data"), **options)
        return path.read_bytes()


def neighbours(form, seed):
    """The owner's settings, a file, and files that each differ from it in one cell."""
    draw = random.Random(f"{form} {seed}")
    table, settings = draw_case(draw)
    files = []
    if form in IN_A_PROCESS:  # Labels can make a category of the column that has the range.
        settings.pop("ranges", None)
    while len(files) < 8:
        name, row = draw.choice(list(table)[1:]), draw.choice([0, draw.randrange(12)])
        text = "".join(draw.choices(PIECES, k=draw.choice([1, 1, 1, 2, 4])))
        if form == "unquoted" and set(text) & set("\t\r\n"):
            continue  # Without quotes, that would be further cells or rows.
        changed = table | {name: [*table[name][:row], text, *table[name][row + 1 :]]}
        try:
            files.append(write(changed, form, seed))
        except (UnicodeError, openpyxl.utils.exceptions.IllegalCharacterError):
            continue  # The format cannot hold this text.
    return settings, write(table, form, seed), files


def read(dataset, content, stored):
    dataset.file.write_bytes(content)
    return read_table(dataset.source, stored and Schema.from_json(stored.to_json()))


def assert_within_sensitivity(first, second, dataset, case):
    assert (first.ids, first.columns) == (second.ids, second.columns), case
    same = (first.cells == second.cells) | (np.isnan(first.cells) & np.isnan(second.cells))
    assert (~same).sum() <= 1, case
    kinds = scorings_for(first.columns, dataset)
    before, after = score_table(first.cells, kinds), score_table(second.cells, kinds)
    bound = max(before.max_change, math.sqrt(2) * LEVEL_SCORE if before.categories else 0)
    assert np.linalg.norm((before.values - after.values).astype(float)) <= bound, case


@pytest.mark.parametrize(
    ("form", "seeds"),
    [
        *((form, range(30, 40)) for form in FORMATS[:-1]),
        pytest.param("xlsx", range(30, 40), marks=pytest.mark.slow),
        *(pytest.param(form, range(30), marks=pytest.mark.slow) for form in FORMATS),
        *(pytest.param(form, range(5), marks=pytest.mark.slow) for form in IN_A_PROCESS),
    ],
)
def test_one_cell_leaves_a_data_set_not_ready_or_within_the_sensitivity(tmp_path, form, seeds):
    """On a first read, one cell may also change the kinds and levels, as the docs say."""
    outcomes = Counter()
    for seed in seeds:
        settings, file, others = neighbours(form, seed)
        dataset = Dataset(file=tmp_path / "data", id="id", **settings)
        try:
            scan, schema, table = read(dataset, file, None)
        except DataError:
            continue
        for number, other in enumerate(others):
            for stored in (schema, None):
                try:
                    other_scan, other_schema, other_table = read(dataset, other, stored)
                except DataError:
                    outcomes["not ready"] += 1
                    continue
                if stored or not (
                    scan.questions or other_scan.questions or other_schema.kinds != schema.kinds
                ):
                    assert_within_sensitivity(table, other_table, dataset, (seed, number, stored))
                    outcomes["stored" if stored else "first read"] += 1
    assert min(outcomes[key] for key in ("not ready", "stored", "first read")) >= 10, outcomes


def tsv(*cells, note=()):
    notes = [*note, *(f"note {row}" for row in range(len(note), len(cells)))]
    rows = (f"p{row}\t{cell}\t{notes[row]}\n" for row, cell in enumerate(cells))
    return ("id\tx\tnote\n" + "".join(rows)).encode(errors="surrogateescape")


def parquet(**columns):
    data = io.BytesIO()
    pl.DataFrame({"id": range(len(columns["x"])), **columns}).write_parquet(data)
    return data.getvalue()


DOSES = [f"{1 + row / 7:.3f}" for row in range(20)]
NOTES = [f"note {row}" for row in range(20)]
GAPPY = [-99.9 if row % 2 else float(row) for row in range(20)]
TOWNS = ["Zürich", "Genève"] * 10
SPACED = b'id x note\np0 1 "a"\np1 2 "b"\np2 3 '
TABLE = b'"\nid,x,note\np0,70,a\np1,80,b\np2,90,c"\n'
UNDER_A_STORED_SCHEMA = {
    "a note is a number with a comma": (
        parquet(x=GAPPY, note=NOTES),
        parquet(x=GAPPY, note=["1,5", *NOTES[1:]]),
        {"missing": [-99.9]},
    ),
    "a note is one beside three decimals": (tsv(*DOSES), tsv(*DOSES, note=["1,5"]), {}),
    "a note is the ID's name": (
        b",id,x,note\n" + b"".join(b"%d,p%d,%d,n%d\n" % (i, i, i, i) for i in range(9)),
        b",id,x,note\n"
        + b"".join(b"%d,p%d,%d,%s\n" % (i, i, i, b"n%d" % i if i else b"id") for i in range(9)),
        {},
    ),
    "a note is a whole table, in a file with spaces": (SPACED + b'"n"\n', SPACED + TABLE, {}),
    "a note is quoted, beside an ID with padding": (
        tsv(*DOSES).replace(b"p5", " \u200bp5".encode()),
        tsv(*DOSES, note=['"a"']).replace(b"p5", " \u200bp5".encode()),
        {},
    ),
    "a cell is infinite, under a decimal comma": (
        parquet(x=[1.234, 2.345, 3.0]),
        parquet(x=[1.234, 2.345, math.inf]),
        {"missing": ["inf"], "decimal": ","},
    ),
}


@pytest.mark.parametrize("case", UNDER_A_STORED_SCHEMA)
def test_other_cells_are_read_as_before(tmp_path, case):
    file, other, settings = UNDER_A_STORED_SCHEMA[case]
    dataset = Dataset(file=tmp_path / "data", id="id", **settings)
    _, schema, table = read(dataset, file, None)
    assert_within_sensitivity(table, read(dataset, other, schema)[2], dataset, case)


@pytest.mark.parametrize(
    ("file", "other", "words"),
    [
        (tsv(*TOWNS), tsv(*TOWNS, note=[BAD_BYTE]), "not valid utf-8, its stored encoding"),
        (tsv(*TOWNS).decode().encode("cp1252"), tsv(*TOWNS), "looks like UTF-8"),
        (tsv(*range(20)), tsv("1,5", *range(19)), 'decimal mark to ","'),
        (
            tsv(*DOSES, note=["a", "b", "c", '5"']),
            tsv(*DOSES, note=['"a', "b\n\t", "c", '5"']),
            "line 2 has a quoted field that runs over lines which look like rows",
        ),
    ],
    ids=["encoding", "encoding back", "decimal mark", "quote"],
)
def test_a_cell_that_would_change_a_guess_is_refused(tmp_path, file, other, words):
    dataset = Dataset(file=tmp_path / "data", id="id")
    with pytest.raises(DataError, match=words):
        read(dataset, other, read(dataset, file, None)[1])


@pytest.mark.parametrize(
    ("file", "words", "settings"),
    [
        (tsv("1,5", *DOSES), "line 2, decide whether", {"decimal": "."}),
        (tsv(*DOSES, note=["1,5"]), "marks the decimals", {"decimal": "."}),
        (tsv(*["ב", "ג"] * 9, note=["caf" + BAD_BYTE]), "Windows-1252", {"encoding": "cp1252"}),
        (b",id,x\n0,p0,id\n1,p1,5\n", "Lines 1 and 2", {"header_line": 2}),
        (b"id;x;z\n1;7;1;5\n2;8;2;\n3;9;3;\n", "row name", None),
        (SPACED + TABLE, "Lines 1 and 5", {"separator": " "}),
        (tsv(*["1．100", "2．200"] * 5, note=["1,5"]), "marks the decimals", {"decimal": "."}),
    ],
    ids=[
        "decimal mark",
        "decimal mark in a note",
        "encoding",
        "header",
        "row names",
        "spaces",
        "wide digits",
    ],
)
def test_a_first_guess_that_a_few_cells_decide_is_a_question(tmp_path, file, words, settings):
    common = {"file": tmp_path / "data", "id": "id", "missing": ["1,5"]}
    [question] = read(Dataset(**common), file, None)[0].questions
    assert words in question
    if settings:
        assert read(Dataset(**common, **settings), file, None)[0].questions == []


def test_many_rows_settle_the_decimal_mark_but_many_cells_of_one_row_do_not(tmp_path):
    dataset = Dataset(file=tmp_path / "data", id="id")
    assert read(dataset, tsv(*["1,5"] * 5, "1.234"), None)[0].questions == []
    wide = "id|a|b|c|d|e|f\np0" + "|1,5" * 6 + "\np1" + "|1.234" * 6
    assert read(dataset, wide.encode(), None)[0].questions


def test_a_stored_decimal_mark_settles_numbers_that_could_be_either(tmp_path):
    dataset = Dataset(file=tmp_path / "data", id="id")
    schema = read(dataset, tsv(*["1,5"] * 5), None)[1]
    assert read(dataset, tsv("1,100", "2,200"), schema)[2].cells.tolist() == [[1.1], [2.2]]
    with pytest.raises(DataError, match="decimals or thousands"):
        read(dataset, tsv("1.100", "2.200"), schema)


def test_a_file_may_be_saved_in_another_way_under_a_schema_of_format_1(tmp_path):
    dataset = Dataset(file=tmp_path / "data", id="id")
    stored = {"header": ["id", "x"], "kinds": {"x": {}}, "decimal": None}
    schema = Schema.from_json(json.dumps(stored))
    for content in ("id,x\né,1.5\n".encode("cp1252"), "Title\nx;id\n1.5;é\n".encode("utf-16")):
        _, schema, table = read(dataset, content, schema)
        assert (table.ids, table.cells.tolist(), schema.encoding) == (["é"], [[1.5]], "cp1252")


def test_declared_levels_keep_a_rare_one_from_shifting_every_column(tmp_path):
    towns, rare = ["Bern", "Chur"] * 10, ["Aarau", "Chur", *["bern", "Chur"] * 9]
    guessing = Dataset(file=tmp_path / "data", id="id")
    assert read(guessing, tsv(*rare), None)[2].features == ["x=bern", "x=Chur"]

    dataset = Dataset(file=tmp_path / "data", id="id", levels={"X": ["Chur", "Bern", "Aarau"]})
    first, second = (read(dataset, tsv(*cells), None)[2] for cells in (towns, rare))
    assert first.features == ["x=Bern", "x=Aarau"]
    assert_within_sensitivity(first, second, dataset, "levels")
    with pytest.raises(DataError, match=r'"Sion" on line 2.*declared levels.*`levels`'):
        read(dataset, tsv("Sion", *towns), None)
