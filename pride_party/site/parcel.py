"""Work on its way to the worker process, in a file that has no name and lives in memory.

A table is moved, and not copied: each block of it is given back to the system once it is written,
and the worker computes on the file's own pages.
"""

import ctypes
import mmap
import os
import pickle
import tempfile
from typing import IO

import numpy as np

from pride_party.model.arrays import Floats

_CELLS_PER_WRITE = 2**20
"""The cells of a table that are written, and then freed, at a time: 8 MB of float64."""

_HEADER_BYTES = mmap.PAGESIZE
"""The size of a parcel's header, which holds the offset of the pickle. It is one page of memory, so
that the table after it starts on a page of its own."""

_TableLayout = tuple[tuple[int, ...], bool]
"""A table's shape, and whether it is stored column by column."""


def pack(work: object, table: Floats | None = None) -> IO[bytes]:
    """A parcel with the pickled `work`. A `table` in that work loses its values in this process."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: object) -> _TableLayout | None:
            return layout if value is table else None

    file = _nameless_file()
    layout = None
    file.write((_HEADER_BYTES + (0 if table is None else table.nbytes)).to_bytes(_HEADER_BYTES))
    if table is not None:
        is_by_columns = table.strides[0] < table.strides[1]
        layout = (table.shape, is_by_columns)
        lines = table.T if is_by_columns else table
        step = max(1, _CELLS_PER_WRITE // max(lines.shape[1], 1))
        for start in range(0, len(lines), step):
            file.write(np.ascontiguousarray(block := lines[start : start + step]).data)
            _give_back(block)
    Pickler(file, pickle.HIGHEST_PROTOCOL).dump(work)
    file.flush()
    return file


def unpack(descriptor: int) -> object:
    """The work in the file with this `descriptor`, which it closes."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, layout: _TableLayout) -> Floats:
            shape, is_by_columns = layout
            return np.ndarray(
                shape, float, pages, _HEADER_BYTES, order="F" if is_by_columns else "C"
            )

    with os.fdopen(descriptor, "r+b") as file:
        pages = mmap.mmap(descriptor, 0)
        file.seek(int.from_bytes(pages[:_HEADER_BYTES]))
        return Unpickler(file).load()


def _nameless_file() -> IO[bytes]:
    if not hasattr(os, "memfd_create"):  # Only Linux has it.
        return tempfile.TemporaryFile()
    return os.fdopen(os.memfd_create("pride-solve"), "w+b")


def _give_back(block: Floats) -> None:
    """Free the whole pages between the first and the last cell of a `block` of rows or columns."""
    if block.size and block.flags.writeable and block.strides[1] == block.itemsize:
        low, high = np.lib.array_utils.byte_bounds(block)
        first, last = low + -low % mmap.PAGESIZE, high - high % mmap.PAGESIZE
        if first < last:
            size = ctypes.c_size_t(last - first)
            ctypes.CDLL(None).madvise(ctypes.c_void_p(first), size, mmap.MADV_DONTNEED)
