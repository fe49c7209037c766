"""What a text file and a workbook have in common: a header, and rows of text below it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pride_party.data.source import Mend, Source, fold, tidy
from pride_party.data.table import DataError

HEAD_LINES = 100
"""Lines at the start of a file among which the header is looked for."""

MOST_TYPED_COLUMNS = 5000
"""The most columns of a table in which numbers may be recognized as codes of a category.

In a wider table, numbers are taken to be measurements. Looking for codes would cost much.
"""

_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__")
"""Matches a name that pandas or R makes up for an unnamed column or a row index."""

Line = tuple[int, list[str]]
"""A row of a file: the number of the line on which it starts, and its fields."""

Counts = NDArray[np.int64]


@dataclass(frozen=True)
class Batch:
    """Some rows: the line on which each starts, its number of fields, and all fields end to end."""

    lines: Counts
    counts: Counts
    fields: pl.Series

    @classmethod
    def of(cls, rows: Sequence[Line]) -> "Batch":
        """The batch of these `rows`."""
        return cls(
            np.array([line for line, _ in rows], np.int64),
            np.array([len(fields) for _, fields in rows], np.int64),
            pl.Series([field for _, fields in rows for field in fields], dtype=pl.String),
        )


@dataclass(frozen=True)
class FileType:
    """What a file says of a column, beyond the values of its cells. Only a first read asks."""

    is_text: bool = False
    """Whether the column is marked as text, in a file that marks other columns as numbers."""
    padded_to: int = 0
    """The digits in each of the column's first numbers, if they are padded with zeros, or 0.

    Numbers are padded if all have as many digits and some start with a zero.
    """
    is_category: bool = False
    order: tuple[str, ...] = ()
    """A category's levels in the order that the file gives them."""


@dataclass(frozen=True)
class Sheet:
    """The table in a text file or a workbook: its header, and its rows as they are read."""

    header: list[str]
    """The columns' names. An unnamed column has the name ""."""
    batches: Iterator[Batch]
    """The rows below the header, each with as many fields as the header."""
    guesses: dict[str, str | int]
    """What was guessed about the file, by the name of the setting that overrides each guess."""
    questions: list[str]
    """A question to the owner for each guess that a few cells decide."""
    row_names: bool = False
    """Whether each row starts with a field that the header lacks."""
    types: dict[str, FileType] = field(default_factory=dict)
    mends: list[Mend] = field(default_factory=list)


def padding_of(texts: Sequence[str]) -> int:
    """The number of digits to which the whole numbers among `texts` are padded with zeros, or 0."""
    digits = [text for text in map(str.strip, texts) if text.isascii() and text.isdigit()]
    widths = set(map(len, digits))
    is_padded = len(widths) == 1 and any(len(text) > 1 and text[0] == "0" for text in digits)
    return widths.pop() if is_padded else 0


def column_names(fields: Sequence[str]) -> list[str]:
    """A header's `fields`, tidied. The name of a row index is dropped."""
    names = ["" if _UNNAMED.fullmatch(name) else name for name in map(tidy, fields)]
    while names and not names[-1]:
        names.pop()
    return names


def stored_header(head: Sequence[Line], source: Source) -> Line | None:
    """The first line that names the stored columns. No cell has a say, as all are below it."""
    if source.stored is None:
        return None
    columns = source.stored.columns
    rows = (row for row in head if len(row[1]) > len(columns) and _names_the_id(row, source))
    return next((row for row in rows if columns <= set(map(tidy, row[1]))), None)


def find_header(head: Sequence[Line], source: Source) -> Line | None:
    """The fullest line that names the ID column. A title may name it too, but has fewer fields."""
    found = None
    for row in head:
        if (not found or _count_filled(row) > _count_filled(found)) and _names_the_id(row, source):
            found = row
    return found


def header_questions(heads: Iterable[Sequence[Line]], line: int, source: Source) -> list[str]:
    """A question to the owner if a line before the header's `line` also names the ID column.

    The earlier line may then be the header, and `line` a person's row.
    """
    rows = (row for head in heads for row in head if row[0] < line)
    earlier = next((row[0] for row in rows if _names_the_id(row, source)), None)
    if earlier is None or source.stored:
        return []
    return [f"Lines {earlier} and {line} could both be the header. Set `header_line`"]


def _names_the_id(row: Line, source: Source) -> bool:
    is_allowed = source.header_line in (None, row[0])
    return is_allowed and _count_filled(row) > 1 and fold(source.id_columns[0]) in map(fold, row[1])


def likely_header(head: Sequence[Line], source: Source) -> Line:
    """The fullest line, to be shown to the owner as the header when none names the ID column."""
    rows = [row for row in head if source.header_line in (None, row[0]) and _count_filled(row)]
    if not rows:
        where = f"has nothing on line {source.header_line}" if source.header_line else "is empty"
        raise DataError(f"{source.file} {where}. It needs a header, and a row for each person.")
    return max(
        rows, key=lambda row: _count_filled(row) + (not row[1][0])
    )  # Row names have no name.


def _count_filled(row: Line) -> int:
    return len(row[1]) - row[1].count("")


def rectangular(batch: Batch, width: int, counts: Sequence[int], source: Source) -> Batch:
    """Drop blank rows and blank fields beyond `width`. Other rows must have one of `counts`."""
    if (batch.counts == width).all():
        return batch
    row = np.repeat(np.arange(len(batch.lines)), batch.counts)
    place = np.arange(len(row)) - (np.cumsum(batch.counts) - batch.counts)[row]
    filled = (batch.fields.str.strip_chars(" \t\xa0\0\x1a") != "").to_numpy()
    used = np.bincount(row[filled], minlength=len(batch.lines)) > 0
    wrong = used & ~(np.isin(batch.counts, counts) & (batch.counts >= width))
    wrong[row[filled & (place >= width)]] = True
    if wrong.any():
        line = int(batch.lines[wrong][0])
        count = int(batch.counts[wrong][0])
        if count in counts and count > width:
            problem = "has a value in a column without a name. Name the column, or delete it"
        else:
            problem = (
                f"has {count} field{'s' * (count != 1)} where the header has {width}. Correct or "
                "delete the line, or check `separator`, `quote` and `header_line`"
            )
        raise DataError(f"{source.file}: line {line} {problem}.")
    fields = batch.fields.filter(pl.Series(used[row] & (place < width)))
    return Batch(batch.lines[used], np.full(used.sum(), width), fields)
