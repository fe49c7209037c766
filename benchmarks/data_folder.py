"""The folder of public data that the user names. benchmarks/README.md says what goes in it."""

import os
from pathlib import Path

from pride_protocol.terminal import tell

VARIABLE = "PRIDE_DATA"


def data_files(*names: str) -> list[Path] | None:
    """The paths of these files in the folder. If any is absent: None, and a line that says so."""
    folder = os.environ.get(VARIABLE)
    paths = [Path(folder or "").expanduser().absolute() / name for name in names]
    absent = [n for n, path in zip(names, paths, strict=True) if not (folder and path.is_file())]
    if not absent:
        return paths
    reason = f"not found in {VARIABLE}={folder}" if folder else f"{VARIABLE} names no folder"
    tell(f"Skipping what needs {', '.join(absent)}: {reason}. See docs/accuracy.md#the-data.")
    return None


def data_file(name: str) -> Path | None:
    """The same for one file, such as "fate/breast_hetero_guest.csv"."""
    paths = data_files(name)
    return paths[0] if paths else None
