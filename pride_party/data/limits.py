"""The most that a file may hold. Each is checked before the memory for it is taken."""

from pathlib import Path

from pride_party.data.table import DataError

MAX_ROWS = 20_000_000
MAX_COLUMNS = 1_000_000
MAX_CELLS = 1_000_000_000
MAX_LEVELS = 1000
MAX_LINE = 32 * 2**20
MAX_UNPACKED = 32 * 2**30
MAX_WORKBOOK = 2**30

MAX_EXPANSION, SMALL_FILE = 250, 32 * 2**20
"""A packed file may grow by this factor, or else to this size."""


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
