"""What holds for a data file of any format: its digest, and that a fault in it is a `DataError`."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from pride_party.data.table import DataError

FORMATS = "CSV, TSV, Parquet or xlsx, nor an unpacked Stata, SPSS or SAS file"
"""The formats that can be read, worded to follow "is not" in an error message."""


def file_digest(file: Path) -> str:
    """The SHA-256 of a `file`, whose size and times can stay the same when it changes."""
    with readable(file), file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextmanager
def readable(file: Path) -> Iterator[None]:
    """Turn any error in reading the `file` into a `DataError`.

    A damaged file can raise anything in a library, and all of it must count as "not ready".
    """
    try:
        yield
    except DataError:
        raise
    except MemoryError:
        raise DataError(f"{file} does not fit in this machine's memory. Exclude columns.") from None
    except (Exception, pl.exceptions.PanicException) as error:
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"Cannot read {file}: {error.strerror}. Check `file`.") from None
        raise DataError(
            f"{file} is damaged or cut short, or is not {FORMATS} "
            f"({type(error).__name__}). Export it again."
        ) from error
