"""Stata, SPSS and SAS files. ReadStat reads them in a process of its own, which may crash."""

import io
import json
import re
import subprocess
import sys

import polars as pl

from pride_party.data.formats.sheet import column_names
from pride_party.data.formats.typed import scan_typed
from pride_party.data.parsing.scan import Scan, choose
from pride_party.data.source import Source, tidy
from pride_party.data.table import DataError

_STARTS = {
    "dta": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "sav": re.compile(rb"\$FL[23]@\(#\)"),
    "sas7bdat": re.compile(rb"\0{12}\xc2\xea\x81\x60"),
    "xport": re.compile(rb"HEADER RECORD\*{7}LIB"),
}
"""By the name that pyreadstat has for each format."""

_PATIENCE_SECONDS, _BYTES_PER_SECOND = 60, 10**5
"""A damaged file can keep ReadStat busy for ever. A sound one is read many times faster."""


def statistical_format(start: bytes) -> str | None:
    """That of a file which has this `start`, if it is one of these."""
    return next((name for name, pattern in _STARTS.items() if pattern.match(start)), None)


def statistical_header(source: Source, form: str) -> list[str]:
    """The names of the file's columns."""
    return column_names(_read(source, form, whole=False)[0].columns)


def scan_statistical(source: Source, form: str) -> Scan:
    """Read the file whole. A value that it declares as missing is a gap."""
    frame, labels = _read(source, form, whole=True)
    choice = choose(column_names(frame.columns), source)
    columns = dict(zip(choice.header, frame.get_columns(), strict=False))
    chosen = (columns[name] for name in choice.columns)
    return scan_typed(source, choice, columns[choice.id], chosen, {}, labels)


def _read(
    source: Source, form: str, whole: bool
) -> tuple[pl.DataFrame, dict[str, dict[float, str]]]:
    command = [sys.executable, "-P", "-m", f"{__package__}.readstat", form, source.encoding or ""]
    patience = _PATIENCE_SECONDS + source.file.stat().st_size / _BYTES_PER_SECOND
    command += [str(source.file.absolute()), "whole" if whole else "header"]
    done = subprocess.run(command, capture_output=True, timeout=patience, check=False)
    if done.returncode:
        raise DataError(
            f"{source.file} is a Stata, SPSS or SAS file that is damaged, too large, or has its "
            "text in an unusual encoding. Set `encoding`, or export it again."
        )
    stream = io.BytesIO(done.stdout)
    labels = {tidy(name): _distinct(pairs) for name, pairs in json.loads(stream.readline()).items()}
    return pl.read_ipc_stream(stream.read()), labels


def _distinct(pairs: list[tuple[float, str]]) -> dict[float, str]:
    """The label of each value, in the values' order. One that repeats gets its value added."""
    labels, seen = {}, {""}
    for value, text in sorted(pairs):
        label = tidy(text)
        labels[value] = f"{label} ({value:g})".strip() if label.casefold() in seen else label
        seen.add(label.casefold())
    return labels
