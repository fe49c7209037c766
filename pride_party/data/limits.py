"""Limits on a file's size. Each limit is checked before the memory for it is taken."""

from pathlib import Path

from pride_party.data.table import DataError

MAX_ROWS = 20_000_000
"""The most rows in a file."""

MAX_COLUMNS = 1_000_000
"""The most columns in a file."""

MAX_CELLS = 1_000_000_000
"""The most cells in a table in memory, with each level as a column. As floats they take 8 GB."""

MAX_LEVELS = 1000
"""The most levels of a category."""

MAX_LINE = 32 * 2**20
"""The most characters in one line of a text file."""

MAX_UNPACKED = 32 * 2**30
"""The most bytes to which a gzipped text file may unpack."""

MAX_WORKBOOK = 2**30
"""The most bytes to which a workbook may unpack."""

MAX_EXPANSION = 250
"""The largest factor by which a packed file may grow, which stops a decompression bomb."""

SMALL_FILE = 32 * 2**20
"""Bytes to which any packed file may unpack, even if it grows by more than `MAX_EXPANSION`."""


def check_shape(file: Path, rows: int, columns: int) -> None:
    """Refuse a `file` that has too many `rows`, `columns` or cells."""
    for count, limit, things in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise DataError(
                f"{file} has more than {limit:,} {things}, the limit. Use a part of it."
            )


def check_unpacked(file: Path, packed: int, unpacked: int, limit: int) -> None:
    """Refuse a `file` whose `packed` bytes unpack to more than `limit`, or grow too much."""
    if unpacked > limit:
        raise DataError(
            f"{file} unpacks to more than {limit:,} bytes, the limit. Use a part of it."
        )
    if unpacked > max(SMALL_FILE, MAX_EXPANSION * packed):
        raise DataError(
            f"{file} unpacks to more than {MAX_EXPANSION} times its size, the limit. If that is "
            "right, save it as plain CSV."
        )
