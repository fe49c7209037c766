"""The process that `statistical` starts to read one file with ReadStat.

Its input is a JSON list of the columns to read, which is empty for the header alone. It prints the
value labels and the columns' precisions as a line of JSON, and then the table as an Arrow stream.
"""

import json
import sys
from pathlib import Path
from typing import Any

import pyreadstat

from pride_party.data import limits

_OTHER_BITS = {"sas7bdat": 11, "xport": 8}
"""The bits of a SAS number that are not digits. A short number has lost its last bytes."""


def main(form: str, encoding: str, path: str) -> None:
    """Print the file at `path`. Any fault ends the process with a status other than 0."""
    read = getattr(pyreadstat, f"read_{form}")
    options = {"encoding": encoding or None, "output_format": "polars"}
    frame, metadata = read(path, metadataonly=True, **options)
    if columns := json.load(sys.stdin):
        limits.check_shape(Path(path), metadata.number_rows or 0, len(columns))
        frame, metadata = read(path, usecols=columns, **options)
    labels = {
        name: [(float(value), text) for value, text in each.items() if not isinstance(value, str)]
        for name, each in metadata.variable_value_labels.items()
    }
    bits = {name: _exact_bits(form, metadata, name) for name in columns}
    sys.stdout.buffer.write(json.dumps([labels, bits]).encode() + b"\n")
    sys.stdout.buffer.write(frame.write_ipc_stream(None).getvalue())


def _exact_bits(form: str, metadata: Any, column: str) -> int:
    """The binary digits that the file keeps of the `column`'s numbers. ReadStat widens them all."""
    if form in _OTHER_BITS:
        return int(min(8 * metadata.variable_storage_width[column] - _OTHER_BITS[form], 53))
    return 24 if metadata.readstat_variable_types[column] == "float" else 53


if __name__ == "__main__":
    main(*sys.argv[1:])
