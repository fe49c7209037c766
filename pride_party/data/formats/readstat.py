"""The process that `statistical` starts to read one file with ReadStat.

The process prints the value labels as a line of JSON, and then the table as an Arrow stream.
"""

import json
import sys
from pathlib import Path

import pyreadstat

from pride_party.data import limits


def main(form: str, encoding: str, path: str, part: str) -> None:
    """Print the file at `path`: all of it if `part` is "whole", and otherwise its header.

    Any fault ends the process with a status other than 0.
    """
    read = getattr(pyreadstat, f"read_{form}")
    options = {"encoding": encoding or None, "output_format": "polars"}
    frame, metadata = read(path, metadataonly=True, **options)
    limits.check_shape(Path(path), metadata.number_rows or 0, metadata.number_columns)
    if part == "whole":
        frame, metadata = read(path, **options)
    labels = {
        name: [(float(value), text) for value, text in each.items() if not isinstance(value, str)]
        for name, each in metadata.variable_value_labels.items()
    }
    sys.stdout.buffer.write(json.dumps(labels).encode() + b"\n")
    sys.stdout.buffer.write(frame.write_ipc_stream(None).getvalue())


if __name__ == "__main__":
    main(*sys.argv[1:])
