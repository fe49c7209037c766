"""Damaged copies of small files of each format: a table or one message, and nothing else."""

import gzip
import io
import random
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from pride_party.config import Dataset
from pride_party.owner.inspection import inspect_dataset

pytestmark = pytest.mark.slow

FRAME = pd.DataFrame(
    {
        "id": range(2990, 3020),
        "share": [f"{n}%" for n in range(30)],
        "change": [f"({n}.5)" if n % 2 else f"{n}.5" for n in range(30)],
        "ticked": ["Asthma", ""] * 15,
        "code": ["007", "010", "100"] * 10,
        "grade": [1.0, 2, 3, 4, 999] * 6,
        "y": ["Case", "Healthy"] * 15,
    }
)
LABELS = {"grade": {1: "I", 2: "II", 3: "III", 4: "IV", 999: "?"}}
PIECES = [
    b"",
    b'"',
    b",",
    b"\n",
    b"\0",
    b"\xff" * 4,
    b"1e308",
    b"-1e308",
    b"<",
    b"(",
    b"Mean",
    b"e9",
]


def workbook(path):
    book = openpyxl.Workbook()
    for row in [[*FRAME], *FRAME.to_numpy().tolist()]:
        book.active.append(row)
    book.active.merge_cells("F2:F4")
    book.save(path)


WRITERS = {
    "csv": lambda path: FRAME.to_csv(path, index=False, quoting=2),
    "gzip": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv().encode(), mtime=0)),
    "parquet": lambda path: FRAME.astype(
        {"y": "category", "code": pd.CategoricalDtype(["100", "007", "010"], True)}
    ).to_parquet(path),
    "xlsx": workbook,
    "sav": lambda path: pyreadstat.write_sav(FRAME, path, variable_value_labels=LABELS),
    "dta": lambda path: pyreadstat.write_dta(FRAME, path, variable_value_labels=LABELS),
    "xport": lambda path: pyreadstat.write_xport(FRAME, path),
}
IN_A_PROCESS = ("sav", "dta", "xport")


def damaged(data, draw):
    if data.startswith(b"PK") and draw.random() < 0.8:  # Or the checksum would stop most damage.
        with (
            zipfile.ZipFile(io.BytesIO(data)) as old,
            zipfile.ZipFile(out := io.BytesIO(), "w") as new,
        ):
            for name in old.namelist():
                new.writestr(
                    name, damaged(old.read(name), draw) if "sheet1" in name else old.read(name)
                )
        return out.getvalue()
    for _ in range(draw.choice([1, 1, 2, 5])):
        start, piece = draw.randrange(len(data)), draw.choice([*PIECES, draw.randbytes(2)])
        data = data[:start] + piece + data[start + draw.choice([len(piece), len(piece), 0, 3]) :]
    return data[: draw.randrange(len(data))] if draw.random() < 0.1 else data


@pytest.mark.parametrize(
    ("form", "copies"),
    [
        *((form, 40) for form in WRITERS if form not in IN_A_PROCESS),
        *(
            pytest.param(f, 20 if f in IN_A_PROCESS else 400, marks=pytest.mark.slow)
            for f in WRITERS
        ),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_damaged_file_gives_a_table_or_one_message(tmp_path, form, copies):
    dataset, draw = Dataset(file=tmp_path / "data", id="id", responses=["y"]), random.Random(form)
    WRITERS[form](dataset.file)
    sound, (report, schema) = dataset.file.read_bytes(), inspect_dataset(dataset, None)
    assert (report.error, report.rows) == (None, 30)
    errors = []
    for copy in range(copies):
        dataset.file.write_bytes(damaged(sound, draw))
        errors.append(inspect_dataset(dataset, schema if copy % 2 else None)[0].error)
    assert any(errors)
    assert all(str(dataset.file) in error for error in errors if error)
