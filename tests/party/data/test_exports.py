"""What survey tools, statistics programs and spreadsheets write, and how it is read."""

import bz2
import gzip
import json
import lzma

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from pride_party.analysis.response import encode_response
from pride_party.config import Dataset
from pride_party.data.columns.classes import events_among
from pride_party.data.columns.schema import Schema
from pride_party.data.reader import read_header, read_table
from pride_party.data.source import Source
from pride_party.data.table import DataError
from pride_party.data.warnings.doubts import doubts_about
from pride_party.owner.inspection import inspect_dataset
from tests.party.data.tables import column, read

pytestmark = pytest.mark.slow

NAN = np.nan
STEPS = range(1, 15)


@pytest.mark.parametrize(
    ("other", "event"),
    [
        ("Unchecked", "Checked"),
        ("Healthy", "Case"),
        ("Healthy", "Crohn"),
        ("Control", "Asthma"),
        ("Not detected", "Detected"),
        ("2. No", "1. Yes"),
        ("(2) Alive", "(1) Dead"),
        ("No diabetes", "Diabetes"),
        ("unemployed", "employed"),
        ("Non-smoker", "Current"),
        ("relapse-free", "Relapse"),
        ("healthy", "not healthy"),
        ("Survived", "Died"),
    ],
)
def test_the_event_is_known_by_its_word(table, other, event):
    found = table(column(other, event, event, name="y"), responses=["y"])
    outcome = encode_response(found, "y", two_classes=True)
    assert (outcome.response.tolist(), outcome.positive_class) == ([0, 1, 1], event)


@pytest.mark.parametrize(
    "labels",
    [
        ("A", "B"),
        ("dead", "relapse"),
        ("under", "over"),
        ("1", "2"),
        ("F", "S"),
        ("alive", "dead", "relapse"),
    ],
)
def test_other_words_settle_nothing(labels):
    assert events_among(labels) is None


@pytest.mark.parametrize(
    ("form", "factor"),
    [
        ("{}0%", 10),
        ("${},000", 1000),
        ("CHF {}'000.00", 1000),
        ("{}.000,00 €", 1000),
        ("{}.0 mg/dL", 1),
        ("-${}", -1),
        ("(${},000)", -1000),
    ],
)
def test_a_uniform_unit_is_read(table, form, factor):
    found = table(column(*map(form.format, STEPS), "NA", "0"))
    np.testing.assert_array_equal(found.cells[:, 0], [*(factor * n for n in STEPS), NAN, 0])


def test_brackets_are_negative_in_a_feature_and_in_a_response(table):
    content = column(*(f"({n}.5)" for n in STEPS), "2.5")
    expected = [*(-n - 0.5 for n in STEPS), 2.5]
    assert table(content).cells[:, 0].tolist() == expected
    assert table(content, responses=["x"]).responses["x"].tolist() == expected


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ([*(f"{n} kg" for n in STEPS), "150 lb"], "line 16 holds text"),
        ([*(f"{n}0%" for n in STEPS), "0.8"], "line 16 has a number without that unit"),
        ([f"{n}.250 kg" for n in STEPS], "could mark decimals or thousands"),
        ([*STEPS, "<0.5", ">9"], r'detection limit.*"x" = \{ "<0.5" = 0.25, ">9" = 9 \}'),
        ([*STEPS, *["BLQ"] * 20], "detection limit"),
        ([*(f"{n} mg/L" for n in STEPS), "<1 mg/L"], '"<1 mg/L" = 0.5'),
    ],
)
def test_mixed_units_and_detection_limits_are_refused_by_name(table, cells, words):
    with pytest.raises(DataError, match=words):
        table(column(*cells))


def test_a_detection_limit_takes_the_value_that_is_set(table):
    found = table(column(1, 2, "<0.5", "blq"), substitute={"x": {"<0.5": 0.25, "BLQ": 0}})
    assert found.cells[:, 0].tolist() == [1, 2, 0.25, 0]
    settings = {"substitute": {"x": {"<1": 0.5}}, "missing": {"x": ["999"]}}
    found = table(column("<1", "999 mg/L", *(f"{n} mg/L" for n in STEPS)), **settings)
    np.testing.assert_array_equal(found.cells[:3, 0], [0.5, NAN, 1])


@pytest.mark.parametrize(
    ("cells", "features", "values"),
    [
        (["T", "TRUE", "F", "FALSE"], ["x=TRUE"], [1, 1, 0, 0]),
        (["Y", "yes", "N", "No"], ["x=yes"], [1, 1, 0, 0]),
        (["Asthma", ""], ["x=Asthma"], [1, 0]),
        (["T", "F"], ["x=T"], [1, 0]),
        (["F", "N", "T", "Y"], ["x=N", "x=T", "x=Y"], [0, 1, 2, 3]),
        ([f"{n}L" for n in range(8)], [f"x={n}L" for n in range(1, 8)], [*range(8)]),
    ],
)
def test_spellings_of_yes_are_one_feature_and_other_levels_stay(table, cells, features, values):
    found = table(column(*cells * 5))
    assert (found.features[:-1], found.cells[:, 0].tolist()) == (features, values * 5)


def test_a_declared_level_may_be_spelled_like_a_gap(table):
    content = "id,region,other\n" + "".join(
        f"{i},{r},{r}\n" for i, r in enumerate(["EU", "NA"] * 2)
    )
    found = table(content, levels={"region": ["EU", "NA"], "other": ["EU", "AS"]})
    np.testing.assert_array_equal(found.cells[:2], [[0, 0], [1, NAN]])


def test_quoted_codes_are_a_category_and_quoted_measurements_are_not(table):
    rows = (f'{i},"0090{i % 2}","{i % 3}","{20 + i}","{i % 2}"\n' for i in range(30))
    content = "id,zip,stage,age,smoker\n" + "".join(rows)
    assert table(content).features == ["zip=00901", "stage=1", "stage=2", "age", "smoker"]
    assert table(content.replace('"', "")).features == ["zip", "stage", "age", "smoker"]


def test_parquet_keeps_declared_types_and_their_order_under_any_name(tmp_path):
    path, order = tmp_path / "table [v2].parquet", ["low", "unused", "mid", "high"]
    grades = ["high", "low", "mid"] * 4
    columns = {"grade": pd.Categorical(grades, order, True), "site": pd.Categorical([7, 3, 5] * 4)}
    pd.DataFrame({"id": range(12), "zip": ["01", "02"] * 6, **columns}).to_parquet(path)
    assert read(path).features == ["zip=02", "grade=mid", "grade=high", "site=5", "site=7"]
    assert read_header(Source(path, "id"))[0] == "id"
    pl.DataFrame({"id": range(12), "g": pl.Series(grades, dtype=pl.Enum(order))}).write_parquet(
        path
    )
    assert read(path).features == ["g=mid", "g=high"]


SURVEY = pd.DataFrame(
    {"id": [1.0, 2, 3, 4], "edu": [1.0, 2, 3, 9], "age": [40.0, 50, 999, 60], "y": [1.0, 2, 2, 1]}
)
LABELS = {
    "edu": {1: "Primary", 2: "College", 3: "Doctorate", 9: "Refused"},
    "age": {999: "Refused"},
    "y": {1: "Yes", 2: "No"},
}


def test_spss_has_value_labels_and_declared_gaps(tmp_path):
    gaps = {"edu": [9], "age": [999]}
    pyreadstat.write_sav(SURVEY, tmp_path / "a", variable_value_labels=LABELS, missing_ranges=gaps)
    found = read(tmp_path / "a", responses=["y"])
    assert (found.ids[0], found.features) == ("1", ["edu=College", "edu=Doctorate", "age"])
    np.testing.assert_array_equal(found.cells.T, [[0, 1, 2, NAN], [40, 50, NAN, 60]])
    assert encode_response(found, "y", True).response.tolist() == [1, 0, 0, 1]


def test_settings_name_statas_labels(tmp_path):
    pyreadstat.write_dta(SURVEY, tmp_path / "a", variable_value_labels=LABELS)
    assert (
        len(read(tmp_path / "a", categories=["edu"], missing={"edu": ["9"]}).columns[0].levels) == 3
    )
    levels = {"edu": ["College", "Primary", "Doctorate"]}
    found = read(tmp_path / "a", levels=levels, missing={"*": ["refused"]}, exclude=["y"])
    np.testing.assert_array_equal(found.cells.T, [[1, 0, 2, NAN], [40, 50, NAN, 60]])


def test_a_number_that_is_spelled_like_a_label_changes_no_other_cell(tmp_path):
    def read_years(first, stored):
        frame = pd.DataFrame({"id": range(6), "year": [first, 1.0, 2, 2, 1, 2]})
        labels = {"year": {1: "2019", 2: "2020"}}
        pyreadstat.write_dta(frame, tmp_path / "a", variable_value_labels=labels)
        return read_table(Source(tmp_path / "a", "id"), stored)

    assert read_years(2020, read_years(1, None)[1])[2].cells[:, 0].tolist() == [1, 0, 1, 1, 0, 1]


def test_a_workbooks_text_with_leading_zeros_is_a_category(tmp_path):
    book = openpyxl.Workbook()
    for row in [["id", "site", "score"], *([n, f"0090{n % 2}", str(n % 4)] for n in range(12))]:
        book.active.append(row)
    book.save(tmp_path / "a")
    assert read(tmp_path / "a").features == ["site=00901", "score"]


def test_an_older_schema_keeps_its_positive_class_and_says_so(tmp_path):
    dataset = Dataset(file=tmp_path / "data", id="id", responses=["x"])
    dataset.file.write_text(column("Case", "Healthy"))
    older = Schema.from_json(
        json.dumps({"header": ["id", "x", "n"], "kinds": {"n": {}}, "decimal": None})
    )
    scan, schema, found = read_table(dataset.source, older)
    assert found.labels["x"] == ("Case", "Healthy")
    assert "reverses every sign" in doubts_about(scan, schema, found)[0].text
    [change] = inspect_dataset(dataset, older)[0].changes
    assert change.endswith('The positive class of "x" is "Case".')


def test_a_sas_transport_file_is_read_and_a_damaged_one_is_named(tmp_path):
    pyreadstat.write_xport(SURVEY, path := tmp_path / "a")
    assert read(path).cells.tolist() == SURVEY.to_numpy()[:, 1:].tolist()
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(DataError, match="SAS file that is damaged"):
        read(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize(("start", "call"), [(b"X\n\0\0\0\3", "readRDS"), (b"RDX3\nX\n", "load")])
def test_an_r_file_gets_the_line_that_converts_it(table, pack, start, call):
    with pytest.raises(DataError, match=rf'write.csv\(.*{call}\("data.csv"'):
        table(pack(start + bytes(50)))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('"","x","y"\n"7",1,2\n"8",2,3\n', 'row names.*`id = ""`'),
        ("id\tGSM1\tGSM2\n1_at\t1\t2\n", "as its columns"),
        ("id,p1,p2\nage,50,60\ny,0,1\n", '"y" as a row'),
        ("id,x,y\nNumber,Your age,Score\n1,50,1\n2,60,2\n", "second row of the header"),
    ],
)
def test_a_layout_that_is_not_read_is_named(table, content, words):
    with pytest.raises(DataError, match=words):
        table(content, responses=["y"])


def test_plinks_leading_columns_are_no_features(table):
    content = "FID IID PAT MAT SEX PHENOTYPE rs1_A\n1 a 0 0 1 2 0\n2 b 0 0 2 1 1\n"
    assert table(content, id="IID").features == ["SEX", "rs1_A"]


def merged_workbook(path):
    book = openpyxl.Workbook()
    for row in [["id", "x"], [1, 5], [2], [3000, 6]]:
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.save(path)


MENDED = {
    "Qualtrics": 'id,x\nNumber,\n"{""ImportId"":""id""}",\n1,5\n2,5\n3000,6\n',
    "summaries": "id,x\n1,5\n2,5\n3000,6\nMean,5.3\nStd. Dev.,0.6\n25%,5\nmax,6\n",
    "3e3": "id,x\n1,5\n2,5\n3e3,6\n",
    "merged": None,
}


@pytest.mark.parametrize("case", MENDED)
def test_a_certain_fault_is_mended_unless_an_older_schema_is_stored(tmp_path, case):
    dataset = Dataset(file=tmp_path / "data", id="id")
    dataset.file.write_text(MENDED[case]) if MENDED[case] else merged_workbook(dataset.file)
    older = Schema.from_json(
        json.dumps({"header": ["id", "x"], "kinds": {"x": {}}, "decimal": None})
    )
    report, fresh = inspect_dataset(dataset, older)
    [change] = report.changes
    assert case in change

    def rows(schema):
        found = read_table(dataset.source, Schema.from_json(schema.to_json()))[2]
        return [*zip(found.ids, found.cells[:, 0].tolist(), strict=True)]

    assert rows(fresh) == [("1", 5), ("2", 5), ("3000", 6)] != rows(older)


def test_ids_that_are_words_are_no_summaries_and_r_may_write_row_names_with_commas(table):
    assert table("id,x\nAnn,1\nMax,2\n").ids == ["Ann", "Max"]
    assert table('"id","x"\n"1",7,1.5\n"2",8,2\n').ids == ["7", "8"]


def test_a_stored_category_stays_one_until_the_owner_accepts_its_unit(tmp_path):
    dataset, levels = Dataset(file=tmp_path / "data", id="id"), [f"{n}0%" for n in STEPS]
    dataset.file.write_text(column(*levels))
    kinds = {"x": {"levels": levels, "left_out": None, "declared": False}, "n": {}}
    older = Schema.from_json(
        json.dumps({"header": ["id", "x", "n"], "kinds": kinds, "decimal": None})
    )
    report, fresh = inspect_dataset(dataset, older)
    assert (report.error, report.changes[0][:22]) == (None, '"x" is numeric, in %. ')
    assert [len(read(dataset.file, schema).features) for schema in (older, fresh)] == [14, 2]
