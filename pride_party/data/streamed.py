"""A Parquet table of numeric columns that stays on disk, for a party that only sketches it."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pride_party.data.alignment import Alignment
from pride_party.data.columns.identifiers import why_identifier
from pride_party.data.formats.parquet import READ_BLOCK_CELLS, ParquetFile
from pride_party.data.formats.typed import as_array, typed_ids
from pride_party.data.parsing.scan import Scan
from pride_party.data.source import Source, quoted
from pride_party.data.table import Column, DataError, Sliceable, Table, take_logarithms

LEAST_CELLS = 2**24
"""The fewest cells of a table that stays on disk.

A table below 128 MB is quicker to read whole than twice from disk.
"""


def summarize(source: Source) -> tuple[Scan, ParquetFile] | None:
    """A scan whose one row has each feature's largest value, and the file that stays on disk.

    The result is None if the file must be read whole.
    """
    with source.file.open("rb") as stream:
        recodes = source.categories or source.levels or source.missing or source.substitute
        if stream.read(4) != b"PAR1" or recodes:
            return None
    file = ParquetFile(source)
    choice = replace(file.choice, responses={})
    if file.rows * len(choice.features) < LEAST_CELLS or not file.are_numeric(choice.features):
        return None
    if file.categories():
        return None
    largest = np.empty((1, len(choice.features)))
    left_out = {}
    stored = source.stored.columns if source.stored else ()
    for place, series in enumerate(file.each(choice.features)):
        cells = as_array(series)
        name = choice.features[place]
        if name not in stored and (reason := why_identifier(name, cells)):
            left_out[name] = reason
        largest[0, place] = np.fmax.reduce(cells)
        if math.isinf(largest[0, place]) or math.isinf(np.fmin.reduce(cells)):
            raise DataError(
                f"{source.file}: {quoted(name)} on row "
                f"{np.isinf(cells).argmax() + 1} is not finite. Correct the cell, or empty it."
            )
    ids, mends = typed_ids(file.ids(), source, {})
    lines = np.arange(1, file.rows + 1)
    scan = Scan(source, choice, ids, lines, largest, None, [], {}, "row", mends=mends)
    return replace(scan, left_out=left_out), file


class _Slabs:
    """The cells of a file on disk, sliced like an array.

    Each read takes many more columns than are asked for, because it parses the file's footer anew.
    """

    def __init__(self, file: ParquetFile, columns: Sequence[Column], rows: Alignment) -> None:
        self._file = file
        self._columns = columns
        self._rows = rows
        self._first = 0
        self._slab = np.empty((len(rows), 0))
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: tuple[slice, slice], /) -> NDArray[np.float64]:
        first, last, _ = index[1].indices(len(self._columns))
        with self._lock:
            if first < self._first or last > self._first + self._slab.shape[1]:
                end = max(last, first + READ_BLOCK_CELLS // self._file.rows)
                columns = self._columns[first:end]
                cells = self._file.numbers([column.name for column in columns], self._rows)
                self._slab = take_logarithms(cells, columns)
                self._first = first
            return self._slab[index[0], first - self._first : last - self._first]


@dataclass(frozen=True, repr=False)
class StreamedTable(Table):
    """A table whose cells stay in a Parquet file. `cells` is empty, and `blocks` reads the file."""

    file: ParquetFile = field(kw_only=True)
    rows: Alignment = field(kw_only=True)
    digest: str = field(kw_only=True)

    @classmethod
    def of(cls, summary: Table, file: ParquetFile, digest: str) -> Self:
        """All rows of a `file` with this `digest`, with the IDs and columns of its `summary`."""
        rows = Alignment.of(np.arange(file.rows))
        return cls(
            summary.ids, summary.columns, np.empty((0, 0)), {}, file=file, rows=rows, digest=digest
        )

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def blocks(self) -> Sliceable:
        return _Slabs(self.file, self.columns, self.rows)

    def aligned(self, alignment: Alignment, overwrite: bool = False) -> Self:
        """Note which rows of the file are to be read. There are no cells to overwrite."""
        return replace(self, ids=alignment.ids(self.ids), rows=self.rows.then(alignment))

    def with_columns(self, columns: tuple[Column, ...]) -> Self:
        """Note which `columns` are to be read, and how."""
        return replace(self, columns=columns)

    def encode(self) -> NDArray[np.float64]:
        """Read all features of the chosen rows into memory."""
        return Table([], self.columns, self.blocks[:, :], {}).encode()
