"""Seeded random tables, written in random dialects and then damaged."""

import csv
import gzip
import io
import random
import traceback

import numpy as np
import openpyxl
import polars as pl
import pytest

from pride_party.data.table import DataError
from tests.party.data.tables import read

LEVELS = ["Basel", "Genève", "None", "a, b; c", 'the "old" town', "Zürich | Nord"]


def draw_table(draw):
    """Columns by name. None is a missing cell, and the first rows have every level."""
    rows = draw.randint(14, 40)
    style = draw.choice(["{}", "P-{:04d}", "Müller {}", "9007199254740993{}"])
    table = {"id": [style.format(number) for number in draw.sample(range(1, 999), rows)]}
    for number in range(draw.randint(1, 5)):
        levels = draw.sample(LEVELS, draw.randint(2, 4))
        start, cell = draw.choice(
            [
                ([0.25], lambda: draw.gauss(0, 10 ** draw.randint(-8, 8))),
                ([0.25], lambda: round(draw.uniform(1, 99), 3)),
                ([0], lambda: draw.randint(-5, 5000)),
                (levels * 2, lambda levels=levels: draw.choice(levels)),
            ]
        )
        rest = [None if draw.random() < 0.1 else cell() for _ in range(rows - len(start))]
        table[draw.choice(["x{}", "Größe {} (cm)", "a,b;{}"]).format(number)] = start + rest
    return dict(draw.sample(list(table.items()), len(table)))


def as_text(table, draw):
    separator, comma = draw.choice(",;\t|"), draw.random() < 0.4
    gap = draw.choice(["", "NA", "N/A", ".", "NULL", "NaN"])

    def spell(cell):
        if isinstance(cell, float):
            return repr(cell).replace(".", ",") if comma else repr(cell)
        return gap if cell is None else draw.choice(["{}", "{}", " {} "]).format(cell)

    header = [draw.choice(["id", "ID", " Id "]) if name == "id" else name for name in table]
    rows = [header, *([spell(cell) for cell in row] for row in zip(*table.values(), strict=True))]
    if draw.random() < 0.3:
        rows = [[str(number or ""), *row] for number, row in enumerate(rows)]
    if draw.random() < 0.3:
        rows = [[*row, ""] for row in rows]
    for _ in range(draw.choice([0, 0, 3])):
        rows.insert(draw.randint(0, len(rows)), draw.choice([[], [""] * len(rows[-1])]))
    if draw.random() < 0.3:
        rows.insert(0, ["Export of 3 May, final"])
    text = io.StringIO()
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = draw.choice(["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(rows)
    data = text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return gzip.compress(data, mtime=0) if draw.random() < 0.2 else data


def as_file(table, draw):
    kind, data = draw.random(), io.BytesIO()
    if kind < 0.8:
        return as_text(table, draw)
    if kind < 0.9:
        pl.DataFrame(table, strict=False).write_parquet(data)
    else:
        book = openpyxl.Workbook()
        for row in [list(table), *zip(*table.values(), strict=True)]:
            book.active.append(row)
        book.save(data)
    return data.getvalue()


def test_a_table_comes_back_as_it_was_written(tmp_path):
    for seed in range(400):
        draw = random.Random(seed)
        table = draw_table(draw)
        (tmp_path / "data").write_bytes(as_file(table, draw))
        found = read(tmp_path / "data")
        assert found.ids == table.pop("id"), seed
        assert [column.name for column in found.columns] == list(table), seed
        for column, cells in zip(found.columns, found.cells.T, strict=True):
            back = [
                None if np.isnan(c) else column.levels[int(c)] if column.levels else c
                for c in cells
            ]
            assert back == [
                pytest.approx(c, rel=1e-15) if isinstance(c, float) else c
                for c in table[column.name]
            ], seed


@pytest.mark.slow
def test_a_damaged_file_gives_a_table_or_a_clear_error(tmp_path):
    outcomes = set()
    for seed in range(800):
        draw = random.Random(seed)
        data = bytearray(as_file(draw_table(draw), draw))
        for _ in range(draw.randint(1, 4)):
            at = draw.randrange(len(data) + 1)
            filler = draw.choice(
                [b"", b'"', b"\n", b",", b"\0", b"\xff", b"e999", draw.randbytes(3)]
            )
            data[at : at + draw.choice([0, 1, 1, 9, 10**6])] = filler
        (tmp_path / "data").write_bytes(data)
        try:
            found = read(tmp_path / "data")
            assert not np.isinf(found.cells).any(), seed
            outcomes.add("table")
        except DataError as error:
            outcomes.add("error")
            assert str(tmp_path / "data") in str(error), seed  # noqa: PT017
            if error.__cause__:  # Only a library may stumble over damage.
                origin = traceback.extract_tb(error.__cause__.__traceback__)[-1].filename
                is_packed = data[:2] in (b"PK", b"PA", b"\x1f\x8b")
                assert is_packed or "pride_party" not in origin, seed
    assert outcomes == {"table", "error"}
