"""The process that `statistical` starts to read one file with ReadStat.

Its input is a JSON list of the columns to read, which is empty for the header alone. It prints the
value labels, the columns' precisions and their faults as a line of JSON, and then the table as an
Arrow stream.
"""

import json
import sys
from pathlib import Path
from typing import Any

import polars as pl
import pyreadstat

from pride_party.data import limits
from pride_party.data.parsing.precision import DOUBLE, SINGLE, Precision

_SAS_NUMBERS = {"sas7bdat": (11, 1), "xport": (8, 4)}
"""For each of SAS's formats, the bits that sign and exponent cost, and the bits of a digit."""


class _File:
    """One file, of which a bad cell makes only its own column faulty."""

    def __init__(self, form: str, encoding: str, path: str) -> None:
        self._form = form
        self._path = path
        self._encoding = encoding or None
        self.header, self.metadata = self._read(metadataonly=True)
        self.far_dates = list[str]()
        """The columns with a date or a time that no calendar has. They are read as empty."""
        self.bad_texts: dict[str, int] = {}
        """For each column with cells that are not text in the file's encoding, their number."""

    def _read(self, **options: object) -> tuple[pl.DataFrame, Any]:
        read = getattr(pyreadstat, f"read_{self._form}")
        options = {"encoding": self._encoding, "output_format": "polars"} | options
        frame, metadata = read(self._path, **options)
        return frame, metadata

    def columns(self, names: list[str]) -> list[pl.Series]:
        """The columns with these `names`. If they cannot be read together, each half is tried."""
        try:
            return self._read(usecols=names)[0].get_columns()
        except Exception:
            if half := len(names) // 2:
                return self.columns(names[:half]) + self.columns(names[half:])
        [name] = names
        if self.metadata.readstat_variable_types[name] == "string":
            return [self._escaped(name)]
        numbers = self._read(usecols=names, disable_datetime_conversion=True)[0][name]
        self.far_dates.append(name)
        return [numbers.clear(len(numbers))]

    def _escaped(self, name: str) -> pl.Series:
        """A column of text, in which a byte that the file's encoding lacks is written as \\xff."""
        bytewise = self._read(metadataonly=True, encoding="latin1")[0].columns
        chosen = [bytewise[self.header.columns.index(name)]]
        cells = self._read(usecols=chosen, encoding="latin1")[0].to_series().fill_null("")
        encoding = self._encoding or self.metadata.file_encoding or "utf-8"
        texts = [cell.encode("latin1").decode(encoding, "backslashreplace") for cell in cells]
        self.bad_texts[name] = sum("\\x" in text for text in texts)
        return pl.Series(name, texts)

    def precision(self, name: str) -> Precision:
        """How the file stores the numbers of a column. ReadStat widens them all."""
        if self._form in _SAS_NUMBERS:
            lost, digit_bits = _SAS_NUMBERS[self._form]
            return Precision(
                8 * self.metadata.variable_storage_width[name] - lost, True, digit_bits
            )
        return SINGLE if self.metadata.readstat_variable_types[name] == "float" else DOUBLE


def main(form: str, encoding: str, path: str) -> None:
    """Print the file at `path`. A fault of the whole file ends the process with an error."""
    file = _File(form, encoding, path)
    frame = file.header
    if names := json.load(sys.stdin):
        limits.check_shape(Path(path), file.metadata.number_rows or 0, len(names))
        frame = pl.DataFrame(file.columns(names))
    labels = {
        name: [(float(value), text) for value, text in each.items() if not isinstance(value, str)]
        for name, each in file.metadata.variable_value_labels.items()
        if name in names
    }
    short = {name: vars(each) for name in names if (each := file.precision(name)).is_short}
    facts = json.dumps([labels, short, file.far_dates, file.bad_texts])
    sys.stdout.buffer.write(facts.encode() + b"\n")
    sys.stdout.buffer.write(frame.write_ipc_stream(None).getvalue())


if __name__ == "__main__":
    main(*sys.argv[1:])
