"""IDs of several columns: the same people match in any format, and no others do."""

from datetime import date, datetime

import openpyxl
import polars as pl
import pytest

from pride_party.data.reader import read_table
from pride_party.data.source import Source
from pride_party.data.table import DataError
from tests.harness import command, output_json

ID = ["number", "born"]
BORN = [date(1970, 1, 2), date(1981, 12, 31), date(1970, 1, 2)]
PEOPLE = pl.DataFrame({"born": BORN, "x": [0.5, 1.5, 4.0], "number": [7, 7, 12]})


def read(file, columns=ID, **settings):
    return read_table(Source(file, columns, **settings), None)[2]


def write_workbook(file):
    workbook = openpyxl.Workbook()
    for row in [PEOPLE.columns, *PEOPLE.rows()]:
        workbook.active.append(row)
    workbook.save(file)


WRITERS = {
    "a.csv": PEOPLE.write_csv,
    "a.parquet": PEOPLE.write_parquet,
    "stamps.parquet": PEOPLE.cast({"born": datetime, "number": float}).write_parquet,
    "a.xlsx": write_workbook,
    "a.dta": lambda file: PEOPLE.to_pandas().to_stata(
        file, write_index=False, convert_dates={"born": "td"}
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_ids_and_no_part_is_a_feature(tmp_path, name):
    WRITERS[name](tmp_path / name)
    table = read(tmp_path / name, include=["*"])
    assert table.ids == ["7|1970-01-02", "7|1981-12-31", "12|1970-01-02"]
    assert table.features == ["x"]


def test_different_parts_never_run_together(tmp_path):
    rows = ["a|b,c", "a,b|c", "a\\,|c", "a\\|,c", "ab,c", "a,bc"]
    (file := tmp_path / "a.csv").write_text(
        "number,born,x\n" + "".join(f"{r},{n}\n" for n, r in enumerate(rows))
    )
    assert len(set(read(file).ids)) == len(rows)


def test_case_and_zeros_are_ignored_in_each_part(tmp_path):
    (file := tmp_path / "a.csv").write_text("number,born,x\n007,0Ab,1\n8,c,2\n")
    assert read(file, ignore_id_case=True, ignore_id_zeros=True).ids == ["7|ab", "8|c"]


@pytest.mark.parametrize(
    ("rows", "columns", "settings", "message"),
    [
        ("1,a,1\n2,,2\n", ID, {}, 'the ID\'s "born" on line 3 is empty'),
        ("1,a,1\n1,b,2\n1,a,3\n", ID, {}, "the ID on line 4 repeats line 2"),
        ("1,a,1\n2,b,2\n", ["number", "NUMBER"], {}, "names one column of .* twice"),
        ("1,a,1\n2,b,2\n", ["number", "birth"], {}, 'no column "birth"'),
        ("1,a,1\n2,b,2\n", ID, {"responses": ["Born"]}, "name one column twice"),
    ],
)
def test_a_fault_in_any_part_is_named(tmp_path, rows, columns, settings, message):
    (file := tmp_path / "a.csv").write_text("number,born,x\n" + rows)
    with pytest.raises(DataError, match=message):
        read(file, columns, **settings)


def test_a_site_is_set_up_and_checked_with_several_id_columns(tmp_path):
    PEOPLE.write_csv(file := tmp_path / "a.csv")
    config = ["--config", tmp_path / "party.toml"]
    command("party", "init", "--file", file, "--id", "number", "--id", "born", *config)
    assert 'id = ["number", "born"]' in (tmp_path / "party.toml").read_text()
    listed = command("party", "check", *config).stdout
    assert [line.split()[0] for line in listed.splitlines() if line.split()[1:2] == ["ID"]] == [
        "born",
        "number",
    ]


@pytest.mark.slow
def test_only_people_who_agree_in_every_column_are_shared(tmp_path):
    people = pl.DataFrame({"number": range(40), "born": [1950 + n % 3 for n in range(40)]})
    people.with_columns(x=pl.col("number") % 5, y=pl.col("number") % 7).write_csv(
        tmp_path / "a.csv"
    )
    mistyped = people.with_columns(
        born=pl.col("born") + (pl.col("number") < 4), z=pl.col("number") % 4
    )
    mistyped.select("z", "born", "number").write_parquet(tmp_path / "b.parquet")
    parties = ["--party", f"a={tmp_path / 'a.csv'}", "--party", f"b={tmp_path / 'b.parquet'}"]
    options = ["--id", "number", "--id", "born", "--response", "y", "--epsilon", "1", "--json"]
    [run] = output_json(command("lab", "run", *parties, *options))["runs"]
    assert run["parties"]["a"]["rows"] == 36
