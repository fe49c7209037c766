"""Stata, SPSS and SAS files. ReadStat reads them in a process of its own, which may crash."""

import io
import json
import mmap
import re
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import polars as pl

from pride_party.data.formats.sheet import column_names
from pride_party.data.formats.typed import Labels, Precisions, scan_typed
from pride_party.data.parsing.precision import Precision
from pride_party.data.parsing.scan import HOLDS_DATES, Choice, Scan, choose_columns
from pride_party.data.source import Source, quoted, tidy
from pride_party.data.table import DataError

_FIRST_BYTES = {
    "dta": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "sav": re.compile(rb"\$FL[23]@\(#\)"),
    "sas7bdat": re.compile(rb"\0{12}\xc2\xea\x81\x60"),
    "xport": re.compile(rb"HEADER RECORD\*{7}LIB"),
    "por": re.compile(rb".{40}ASCII SPSS PORT FILE", re.DOTALL),
    "cport": re.compile(rb"\*\*COMPRESSED\*\* |LIB CONTROL "),
}
"""A pattern for the first bytes of each format, by the name that pyreadstat has for it."""

_UNREAD_FORMATS = {
    "por": "an SPSS portable file, which PrIDE does not read. Save it as .sav in SPSS or PSPP.",
    "cport": "a SAS CPORT file, which only SAS reads. Open it with PROC CIMPORT, and use the "
    ".sas7bdat file.",
}
"""What each format is that is known but not read, and the way out."""

_MEMBER_HEADER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
"""The start of each data set in a SAS transport file."""

_MOST_BAD_TEXTS = 0.01
"""The largest share of a column's cells that may be no valid text. More show another encoding."""

_READSTAT_BASE_SECONDS = 60
"""Seconds that ReadStat gets for a file of any size. A damaged one can keep it busy for ever."""

_READSTAT_BYTES_PER_SECOND = 10**5
"""Bytes of a file for which ReadStat gets one more second. A sound file is read far faster."""


def statistical_format(start: bytes) -> str | None:
    """The name of the Stata, SPSS or SAS format whose files have this `start`, or else None."""
    return next((name for name, pattern in _FIRST_BYTES.items() if pattern.match(start)), None)


def statistical_header(source: Source, file_format: str) -> list[str]:
    """The names of the file's columns."""
    return column_names(_run_readstat(source, file_format).frame.columns)


def scan_statistical(source: Source, file_format: str) -> Scan:
    """Read the chosen columns. A value that the file declares as missing is a missing value."""
    stored_names = _run_readstat(source, file_format).frame.columns
    choice = choose_columns(column_names(stored_names), source)
    stored_name = dict(zip(choice.header, stored_names, strict=False))
    wanted = [stored_name[name] for name in (*choice.ids, *choice.columns)]
    read = _run_readstat(source, file_format, wanted)
    for name in (*choice.ids, *choice.columns):
        _check_cells(read, stored_name[name], name, choice, source)
    ids = [read.frame[stored_name[name]] for name in choice.ids]
    chosen = (read.frame[stored_name[name]] for name in choice.columns)
    scan = scan_typed(source, choice, ids, chosen, {}, read.labels, read.precisions)
    return replace(scan, left_out=dict.fromkeys(map(tidy, read.far_dates), HOLDS_DATES))


class _Read(NamedTuple):
    """What the process of `readstat` prints."""

    frame: pl.DataFrame
    labels: Labels
    precisions: Precisions
    far_dates: list[str]
    bad_texts: dict[str, int]


def _check_cells(read: _Read, stored: str, name: str, choice: Choice, source: Source) -> None:
    """Refuse a column with bad cells, unless they can do no harm."""
    allowed = 0 if name in choice.ids else max(1, _MOST_BAD_TEXTS * len(read.frame))
    if read.bad_texts.get(stored, 0) > allowed:
        raise DataError(
            f"{source.file}: {quoted(name)} has text that is not valid in the file's encoding. Set "
            "`encoding`, or correct those cells."
        )
    if stored not in read.far_dates:
        return
    used = {*choice.ids, *choice.responses.values(), *choice.categories, *choice.levels}
    if name in used | (source.stored.columns - source.stored.left_out if source.stored else set()):
        raise DataError(
            f"{source.file}: {quoted(name)} holds dates or times, and one is beyond any calendar. "
            "Correct that cell."
        )


def _run_readstat(source: Source, file_format: str, columns: Sequence[str] = ()) -> _Read:
    """These `columns`, or else the header alone, from a process that has a time limit."""
    if file_format in _UNREAD_FORMATS:
        raise DataError(f"{source.file} is {_UNREAD_FORMATS[file_format]}")
    if file_format == "xport" and not columns:
        _check_one_member(source.file)
    command = [sys.executable, "-P", "-m", f"{__package__}.readstat", file_format]
    command += [_iconv_name(source.encoding or ""), str(source.file.absolute())]
    timeout = _READSTAT_BASE_SECONDS + source.file.stat().st_size / _READSTAT_BYTES_PER_SECOND
    asked = json.dumps(columns).encode()
    done = subprocess.run(command, input=asked, capture_output=True, timeout=timeout, check=False)
    if done.returncode:
        raise DataError(
            f"{source.file} is a Stata, SPSS or SAS file that is damaged, too large, or has its "
            "text in an unusual encoding. Set `encoding`, or export it again."
        )
    stream = io.BytesIO(done.stdout)
    pairs, short, far_dates, bad_texts = json.loads(stream.readline())
    labels = {tidy(name): _distinct_labels(each) for name, each in pairs.items()}
    precisions = {name: Precision(**each) for name, each in short.items()}
    return _Read(pl.read_ipc_stream(stream.read()), labels, precisions, far_dates, bad_texts)


def _check_one_member(file: Path) -> None:
    """Refuse a SAS transport file with several data sets, whose later headers would be rows."""
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        count = len(_MEMBER_HEADER.findall(data))
    if count > 1:
        raise DataError(f"{file} has several data sets. Export the one that you want by itself.")


def _iconv_name(encoding: str) -> str:
    """The name that ReadStat's iconv has for one of Python's encodings."""
    name = encoding.replace("_", "-")
    return {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}.get(name, name)


def _distinct_labels(pairs: list[tuple[float, str]]) -> dict[float, str]:
    """The label of each value, in the values' order. One that repeats gets its value added."""
    labels = {}
    seen = {""}
    for value, text in sorted(pairs):
        label = tidy(text)
        labels[value] = f"{label} ({value:g})".strip() if label.casefold() in seen else label
        seen.add(label.casefold())
    return labels
