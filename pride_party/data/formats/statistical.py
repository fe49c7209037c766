"""Stata, SPSS and SAS files. ReadStat reads them in a process of its own, which may crash."""

import io
import json
import re
import subprocess
import sys

import polars as pl

from pride_party.data.formats.sheet import column_names
from pride_party.data.formats.typed import scan_typed
from pride_party.data.parsing.scan import Scan, choose_columns
from pride_party.data.source import Source, tidy
from pride_party.data.table import DataError

_FIRST_BYTES = {
    "dta": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "sav": re.compile(rb"\$FL[23]@\(#\)"),
    "sas7bdat": re.compile(rb"\0{12}\xc2\xea\x81\x60"),
    "xport": re.compile(rb"HEADER RECORD\*{7}LIB"),
}
"""A pattern for the first bytes of each format, by the name that pyreadstat has for it."""

_READSTAT_BASE_SECONDS = 60
"""Seconds that ReadStat gets for a file of any size. A damaged one can keep it busy for ever."""

_READSTAT_BYTES_PER_SECOND = 10**5
"""Bytes of a file for which ReadStat gets one more second. A sound file is read far faster."""


def statistical_format(start: bytes) -> str | None:
    """The name of the Stata, SPSS or SAS format whose files have this `start`, or else None."""
    return next((name for name, pattern in _FIRST_BYTES.items() if pattern.match(start)), None)


def statistical_header(source: Source, file_format: str) -> list[str]:
    """The names of the file's columns."""
    return column_names(_run_readstat(source, file_format, whole=False)[0].columns)


def scan_statistical(source: Source, file_format: str) -> Scan:
    """Read the file whole. A value that the file declares as missing becomes a missing value."""
    frame, labels = _run_readstat(source, file_format, whole=True)
    choice = choose_columns(column_names(frame.columns), source)
    columns = dict(zip(choice.header, frame.get_columns(), strict=False))
    chosen = (columns[name] for name in choice.columns)
    return scan_typed(source, choice, [columns[name] for name in choice.ids], chosen, {}, labels)


def _run_readstat(
    source: Source, file_format: str, whole: bool
) -> tuple[pl.DataFrame, dict[str, dict[float, str]]]:
    """The file's table and its value labels, from a process that has a time limit."""
    command = [
        sys.executable,
        "-P",
        "-m",
        f"{__package__}.readstat",
        file_format,
        source.encoding or "",
    ]
    timeout = _READSTAT_BASE_SECONDS + source.file.stat().st_size / _READSTAT_BYTES_PER_SECOND
    command += [str(source.file.absolute()), "whole" if whole else "header"]
    done = subprocess.run(command, capture_output=True, timeout=timeout, check=False)
    if done.returncode:
        raise DataError(
            f"{source.file} is a Stata, SPSS or SAS file that is damaged, too large, or has its "
            "text in an unusual encoding. Set `encoding`, or export it again."
        )
    stream = io.BytesIO(done.stdout)
    labels = {
        tidy(name): _distinct_labels(pairs) for name, pairs in json.loads(stream.readline()).items()
    }
    return pl.read_ipc_stream(stream.read()), labels


def _distinct_labels(pairs: list[tuple[float, str]]) -> dict[float, str]:
    """The label of each value, in the values' order. One that repeats gets its value added."""
    labels = {}
    seen = {""}
    for value, text in sorted(pairs):
        label = tidy(text)
        labels[value] = f"{label} ({value:g})".strip() if label.casefold() in seen else label
        seen.add(label.casefold())
    return labels
