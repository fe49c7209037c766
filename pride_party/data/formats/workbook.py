"""Excel workbooks, read row by row so that a stray cell in a far corner costs no memory."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain, islice, zip_longest
from typing import Any

import openpyxl
from openpyxl.utils import column_index_from_string

from pride_party.data import limits
from pride_party.data.formats.sheet import (
    HEAD_LINES,
    Batch,
    FileType,
    Line,
    Sheet,
    column_names,
    find_header,
    header_questions,
    likely_header,
    padding_of,
    rectangular,
    stored_header,
)
from pride_party.data.source import Mend, Source, fold, listing
from pride_party.data.table import DataError

_WORKBOOK_BATCH_CELLS = 2**18
"""Cells of a sheet that are gathered into one batch of rows."""

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
"""Matches a merged range in a sheet's XML: its first column, first line and last line."""

Merges = dict[int, dict[int, int]]
"""The last line of each merged cell, by the line and then the column of its top left corner."""

# openpyxl warns of styles and extensions that it drops, and its warnings can quote a cell.
warnings.filterwarnings("ignore", module="openpyxl")


@contextmanager
def open_workbook(source: Source) -> Iterator[Sheet]:
    """The workbook's sheet that has the ID column."""
    with source.file.open("rb") as stream:
        with zipfile.ZipFile(stream) as archive:  # It never unpacks more than an entry declares.
            unpacked = sum(entry.file_size for entry in archive.infolist())
        limits.check_unpacked(
            source.file, source.file.stat().st_size, unpacked, limits.MAX_WORKBOOK
        )
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
            yield _choose_sheet({sheet.title: sheet for sheet in book.worksheets}, source)


def _choose_sheet(sheets: dict[str, Any], source: Source) -> Sheet:
    """The one sheet that has the ID column."""
    titles = [title for title in sheets if not source.sheet or fold(title) == fold(source.sheet)]
    rows = {title: _sheet_rows(sheets[title], source) for title in titles}
    count = (source.header_line or 0) + HEAD_LINES
    heads = {title: list(islice(rows[title], count)) for title in titles}
    tables = [title for title in titles if find_header(heads[title], source)] or titles[:1]
    if len(tables) != 1:
        problem = f'no sheet "{source.sheet}"' if source.sheet else "several tables"
        raise DataError(
            f"{source.file} has {problem}. Set `sheet` to one of {listing(tables or list(sheets))}."
        )
    [title] = tables
    head = heads[title]
    found = stored_header(head, source) or find_header(head, source)
    line, fields = found or likely_header(head, source)
    header = column_names(fields)
    body = chain(head[line:], rows[title])
    merges = _merges(sheets[title], line)
    batches = _sheet_batches(
        _filled_down(body, merges if source.mends else {}), len(header), source
    )
    guesses: dict[str, str | int] = {"sheet": title, "header_line": line}
    sheet = Sheet(header, batches, guesses, header_questions([head], line, source))
    # Only a text cell can keep leading zeros.
    cells = zip_longest(*(fields for _, fields in head[line:]), fillvalue="")
    paddings = zip(header, map(padding_of, cells), strict=False)
    sheet.types.update({name: FileType(True, digits) for name, digits in paddings if digits})
    if merges:
        description = f"Cells are merged down several rows, first on line {min(merges)}"
        sheet.mends.append(Mend(description, "each of those rows has the value"))
    return sheet


def _merges(sheet: Any, header_line: int) -> Merges:
    """The cells below the header that are merged down several rows, from the sheet's XML.

    When it reads row by row, openpyxl does not tell of them.
    """
    merges = Merges()
    carried = b""
    with sheet._get_source() as stream:
        while block := stream.read(2**20):
            for column, first, last in _MERGED.findall(carried + block):
                if header_line < int(first) < int(last):
                    place = column_index_from_string(column.decode()) - 1
                    merges.setdefault(int(first), {})[place] = int(last)
            carried = block[-100:]
    return merges


def _filled_down(rows: Iterator[Line], merges: Merges) -> Iterator[Line]:
    """The `rows`, with each merged cell's value copied into every row that it spans."""
    held: dict[int, tuple[int, str]] = {}
    for line, fields in rows:
        held = {place: each for place, each in held.items() if each[0] >= line}
        for place, last in merges.get(line, {}).items():
            held[place] = last, fields[place] if place < len(fields) else ""
        if held and any(fields):
            fields.extend([""] * (max(held) + 1 - len(fields)))
            for place, (_, text) in held.items():
                fields[place] = text
        yield line, fields


def _sheet_rows(sheet: Any, source: Source) -> Iterator[Line]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        limits.check_shape(source.file, line, 1)
        yield line, [_cell_text(value) for value in values]


def _cell_text(value: object) -> str:
    """A cell's `value` as text.

    Excel keeps 15 digits, so a longer number gets scientific notation, in which no ID is accepted.
    """
    if isinstance(value, int | float) and abs(value) >= 1e15:
        return f"{value:.16e}"
    return "" if value is None else str(value)


def _sheet_batches(rows: Iterator[Line], width: int, source: Source) -> Iterator[Batch]:
    filled = ((line, fields) for line, fields in rows if any(fields))
    padded = (
        (line, [*fields[:width], *[""] * (width - len(fields)), "".join(fields[width:])])
        for line, fields in filled
    )
    while batch_rows := list(islice(padded, 1 + _WORKBOOK_BATCH_CELLS // (width + 1))):
        yield rectangular(Batch.of(batch_rows), width, [width + 1], source)
