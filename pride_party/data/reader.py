"""From a file of any supported format to its header, or to a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from pride_party.data.columns.build import build_table
from pride_party.data.columns.schema import ACCEPT, Schema, settle_schema
from pride_party.data.files import readable
from pride_party.data.formats.delimited import read_delimited
from pride_party.data.formats.parquet import parquet_header, scan_parquet
from pride_party.data.formats.sheet import Sheet
from pride_party.data.formats.statistical import (
    scan_statistical,
    statistical_format,
    statistical_header,
)
from pride_party.data.formats.text import (
    check_expansion,
    encoding_questions,
    first_encoding,
    marked_encoding,
    open_text,
    refuse_r_data,
    second_encoding,
)
from pride_party.data.parsing.scan import Scan, scan_sheet
from pride_party.data.source import Source
from pride_party.data.streamed import StreamedTable, summarize
from pride_party.data.table import DataError, Table

Parsed = TypeVar("Parsed")


def read_header(source: Source) -> list[str]:
    """The names of the file's columns, without reading its rows."""
    return _read_by_format(source, parquet_header, statistical_header, lambda sheet: sheet.header)


def read_table(
    source: Source, stored: Schema | None, only_to_sketch: bool = False, digest: str = ""
) -> tuple[Scan, Schema, Table]:
    """Read a file by its `stored` schema, or else by guessing one.

    Nothing may be released from the table while the scan has `questions`. A table that is
    `only_to_sketch` may stay on disk, and then carries the file's `digest`.
    """
    source = replace(source, stored=stored.layout if stored else None)
    summary = None
    if only_to_sketch and not (stored and any(kind.levels for kind in stored.kinds.values())):
        with readable(source.file):
            summary = summarize(source)
    scan = (
        summary[0]
        if summary
        else _read_by_format(
            source, scan_parquet, scan_statistical, lambda s: scan_sheet(s, source)
        )
    )
    schema = settle_schema(scan, stored)
    table = build_table(scan, schema)
    return scan, schema, StreamedTable.of(table, summary[1], digest) if summary else table


def _read_by_format(
    source: Source,
    on_parquet: Callable[[Source], Parsed],
    on_statistical: Callable[[Source, str], Parsed],
    on_sheet: Callable[[Sheet], Parsed],
) -> Parsed:
    """Call the reader for the file's format, which its first bytes tell and its name does not."""
    with readable(source.file):
        with source.file.open("rb") as stream:
            start = stream.read(80)
        if start.startswith(b"PAR1"):
            return on_parquet(source)
        if file_format := statistical_format(start):
            return on_statistical(source, file_format)
        if start.startswith(b"PK\3\4"):
            from pride_party.data.formats.workbook import open_workbook  # Slow to load.

            with open_workbook(source) as sheet:
                return on_sheet(sheet)
        return _read_text(source, on_sheet)


def _read_text(source: Source, on_sheet: Callable[[Sheet], Parsed]) -> Parsed:
    """Read a text file in its stated or stored encoding, or else in the one that it shows."""
    file = source.file

    def attempt(encoding: str, questions: Sequence[str] = ()) -> Parsed:
        with open_text(file, encoding) as text:
            sheet = read_delimited(text, source)
            sheet.guesses["encoding"] = encoding
            sheet.questions.extend(questions)
            return on_sheet(sheet)

    check_expansion(file)
    refuse_r_data(file)
    stated = source.encoding or marked_encoding(file)
    stored = source.stored.encoding if source.stored and not stated else None
    if stored == "cp1252":
        second_encoding(file)  # Any bytes would decode, so this refuses those that look wrong.
    encoding = stated or stored or first_encoding(file)
    try:
        return attempt(encoding)
    except UnicodeError:
        if stored:
            raise DataError(
                f"{file} is not valid {stored}, its stored encoding. {ACCEPT}"
            ) from None
        if stated or encoding != "utf-8":
            raise DataError(
                f"{file} is not valid {encoding}. Correct `encoding`, or save the file as UTF-8."
            ) from None
    return attempt(second_encoding(file), encoding_questions(file))
