"""CSV and its relatives: finding the separator and the header, and splitting lines into fields."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
import polars as pl

from pride_party.data import limits
from pride_party.data.formats.sheet import (
    HEAD_LINES,
    MOST_TYPED_COLUMNS,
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
from pride_party.data.formats.text import Text
from pride_party.data.source import FEW_ROWS, Source
from pride_party.data.table import DataError

_SEPARATORS = "\t;,| "
"""The characters that are tried as the separator, unless the owner sets one."""

_BLOCK_CHARACTERS = 2**21
"""Characters that are split at once. Their fields take several times as much memory."""

_WAS_QUOTED = "\x01"
"""A mark for a whole number that was in quotes, which the `csv` module does not tell."""

_BARE_NUMBER = re.compile(r"-?[0-9][0-9.,]*")
"""Matches a number that was not in quotes."""


def read_delimited(text: Text, source: Source) -> Sheet:
    """Find the header of the `text`. Its rows are read as the sheet's batches are taken."""
    lines = _head_lines(text, source)
    heads = _split_by_each_separator(lines, source)
    separator, (header_line, fields) = _separator_and_header(heads, source)
    # A title's words are no rival header. Spaces count if the header is then inside a cell.
    spaced = separator == " " or header_line not in dict(heads.get(" ", ()))
    rivals = [head for key, head in heads.items() if key != " " or spaced]
    questions = header_questions(rivals, header_line, source)
    below = [row for line, row in heads[separator] if line > header_line and any(row)]
    first = below[0] if below else fields
    start = header_line + 1 + sum(field.count("\n") for field in fields)
    # With commas, one field too many is more often a decimal comma. But R quotes its row names.
    is_from_r = all(line.startswith('"') for line in lines[header_line - 1 : start])
    row_names = len(first) == len(fields) + 1 and (separator != "," or is_from_r)
    if row_names and source.stored and source.stored.row_names is not None:
        row_names = source.stored.row_names
    elif row_names:  # Either that, or each row ends with a separator.
        row_names = bool(first[-1].strip())
        if row_names and sum(bool(row[-1].strip()) for row in below) < min(FEW_ROWS, len(below)):
            questions.append(
                "A few cells decide that each row starts with a row name, which the header lacks. "
                "Give each column a name in the header"
            )
    if row_names:
        fields = ["", *fields]  # R's write.table gives the row names no field in the header.
    header = column_names(fields)
    counts = [len(header), len(fields), len(first)][: 2 + (not first[-1].strip())]
    batches = _text_batches("".join(lines[start - 1 :]), text, start, separator, source)
    return Sheet(
        header,
        (rectangular(batch, len(header), counts, source) for batch in batches),
        {"separator": separator, "header_line": header_line},
        questions,
        row_names,
        _file_types(header, lines[start - 1 :], separator, source),
    )


def _file_types(
    header: list[str], lines: list[str], separator: str, source: Source
) -> dict[str, FileType]:
    """What quotes and leading zeros in the first `lines` of rows say of each column.

    R and other programs quote text, and leave numbers bare.
    """
    if len(header) > MOST_TYPED_COLUMNS:
        return {}
    text = "".join(lines)
    rows: list[list[str]] = []
    if source.quote_mark:
        opening = rf"(?:^|{re.escape(separator)}){source.quote_mark}(?=-?[0-9]+{source.quote_mark})"
        text = re.sub(opening, rf"\g<0>{_WAS_QUOTED}", text, flags=re.M)
    with suppress(DataError):
        found = _split_rows(io.StringIO(text), 1, separator, source, strict=False)
        rows += (row for _, row in found if len(row) >= len(header))
    columns = dict(zip(header, zip(*rows, strict=False), strict=False))
    bare = {name for name, cells in columns.items() if any(map(_BARE_NUMBER.fullmatch, cells))}
    quoted = {name for name, cells in columns.items() if any(c[:1] == _WAS_QUOTED for c in cells)}
    return {
        name: FileType(
            bool(bare) and name in quoted and name not in bare,
            padding_of([cell.removeprefix(_WAS_QUOTED) for cell in cells]),
        )
        for name, cells in columns.items()
    }


def _head_lines(text: Text, source: Source) -> list[str]:
    """The first lines of the `text`, among which the header is sought. Fewer if they are long."""
    lines = []
    size = 0
    least = (source.header_line or 1) + 1
    while line := text.line():
        lines.append(line)
        size += len(line)
        if len(lines) >= least + HEAD_LINES or (len(lines) >= least and size > _BLOCK_CHARACTERS):
            break
    return lines


def _split_by_each_separator(lines: list[str], source: Source) -> dict[str, list[Line]]:
    heads: dict[str, list[Line]] = {}
    for separator in source.separator or _SEPARATORS:
        most = max((line.count(separator) for line in lines), default=0)
        if separator == " " and most // 2 > limits.MAX_COLUMNS and not source.separator:
            break
        limits.check_shape(source.file, 0, most // 2)
        heads[separator] = []
        with suppress(DataError):
            heads[separator].extend(_split_rows(lines, 1, separator, source, strict=False))
    return heads


def _separator_and_header(heads: dict[str, list[Line]], source: Source) -> tuple[str, Line]:
    """The separator and the header. The right separator makes the ID a field."""
    if stored := [
        (key, row) for key, head in heads.items() if (row := stored_header(head, source))
    ]:
        return min(stored, key=lambda found: found[1][0])
    guessed = [(key, row) for key, head in heads.items() if (row := find_header(head, source))]
    guessed = [found for found in guessed if found[0] != " "] or guessed
    guessed = guessed or [
        (key, likely_header(head, source))
        for key, head in heads.items()
        if key != " " or source.separator
    ]
    return max(guessed, key=lambda found: len(found[1][1]))


def _text_batches(
    block: str, text: Text, line: int, separator: str, source: Source
) -> Iterator[Batch]:
    """The rows of a `block` that starts on this `line`, and then those of the remaining `text`."""
    while block := block + text.lines(_BLOCK_CHARACTERS):
        if separator == " " or (source.quote_mark and source.quote_mark in block):
            batch, line = _split_quoted(block, text, line, separator, source)
        else:
            rows = pl.Series(block.removesuffix("\n").split("\n")).str.split(separator)
            counts = rows.list.len().to_numpy().astype(np.int64)
            batch = Batch(line + np.arange(len(rows)), counts, rows.explode())
            line += len(rows)
        yield batch
        block = ""


def _split_quoted(
    block: str, text: Text, line: int, separator: str, source: Source
) -> tuple[Batch, int]:
    """The block's rows and the next line's number. A quoted field may run on past the block."""
    lines = io.StringIO(block)
    rows = []
    for row in _split_rows(chain(lines, iter(text.line, "")), line, separator, source, strict=True):
        rows.append(row)
        if lines.tell() == len(block):
            break
    last, fields = rows[-1]
    return Batch.of(rows), last + 1 + sum(field.count("\n") for field in fields)


def _split_rows(
    lines: Iterable[str], first: int, separator: str, source: Source, strict: bool
) -> Iterator[Line]:
    """The line number and the fields of each row in the `lines`, which start at line `first`.

    Being `strict` keeps a quote that is never closed from swallowing rows in silence.
    """
    reader = csv.reader(
        (line.rstrip(" \n") + "\n" for line in lines),
        delimiter=separator,
        quotechar=source.quote_mark or None,
        quoting=csv.QUOTE_MINIMAL if source.quote_mark else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=strict,
    )
    line = first
    try:
        for fields in reader:
            if strict and first + reader.line_num > line + 1 and source.quote is None:
                _refuse_swallowed_rows(line, fields, separator, source)
            yield line, fields
            line = first + reader.line_num
    except csv.Error:
        raise DataError(
            f"{source.file}: line {line} has a quoted field that is not closed where it ends, or "
            f"one of more than {csv.field_size_limit():,} characters. Correct the line, or set "
            '`quote = ""` if quotes are ordinary characters in this file.'
        ) from None


def _refuse_swallowed_rows(line: int, fields: list[str], separator: str, source: Source) -> None:
    """Refuse a quoted field whose lines look like rows.

    Where quotes are ordinary characters, two cells that have one can hide the rows between.
    """
    first, *_, last = separator.join(fields).split("\n")
    if min(first.count(separator), last.count(separator)) >= len(fields) - 1:
        raise DataError(
            f"{source.file}: line {line} has a quoted field that runs over lines which look like "
            'rows. Set `quote = ""` if they are rows, or `quote = \'"\'` if they are one field.'
        )
