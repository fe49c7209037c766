"""Parquet files, read a block of columns at a time."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pride_party.data import limits
from pride_party.data.cells import CellParser, Floats
from pride_party.data.files import readable
from pride_party.data.ids import clean_ids
from pride_party.data.scan import Scan, choose, finish
from pride_party.data.sheet import column_names
from pride_party.data.source import Source, quoted
from pride_party.data.table import DataError

BLOCK_CELLS = 2**23
"""64 MB of cells. Each read parses the file's footer, so smaller blocks are slow."""


def parquet_header(source: Source) -> list[str]:
    """The names of the file's columns."""
    return column_names(list(pl.read_parquet_schema(source.file.absolute())))


class ParquetFile:
    def __init__(self, source: Source) -> None:
        self._source, self.path = source, source.file.absolute()
        self._frame = pl.scan_parquet(self.path, glob=False, hive_partitioning=False)
        schema = self._frame.collect_schema()
        self.choice, self._types = choose(column_names(schema.names()), source), schema.dtypes()
        self._places = {name: place for place, name in enumerate(self.choice.header)}
        self.rows: int = self._frame.select(pl.len()).collect().item()
        limits.check_shape(source.file, self.rows, 1)
        if not self.rows:
            raise DataError(f"{source.file} has no rows. Export it again.")

    def read(self, names: list[str]) -> list[pl.Series]:
        """The columns with these `names`, all at once."""
        places = pl.selectors.by_index([self._places[name] for name in names])
        return self._frame.select(places).collect().get_columns()

    def blocks(self, names: list[str]) -> Iterator[list[str]]:
        """The columns with these `names`, in groups that each take little memory."""
        step = max(1, BLOCK_CELLS // self.rows)
        return (names[start : start + step] for start in range(0, len(names), step))

    def each(self, names: list[str]) -> Iterator[pl.Series]:
        """The columns with these `names`, one after another, read a block at a time."""
        return (series for block in self.blocks(names) for series in self.read(block))

    def ids(self) -> list[str]:
        """Each row's ID, cleaned and checked."""
        texts = _id_texts(self.read([self.choice.id])[0], self._source)
        return clean_ids(texts, np.arange(1, self.rows + 1), self._source, "row")

    def are_numeric(self, names: list[str]) -> bool:
        """Whether all columns with these `names` have a numeric type."""
        return all(self._types[self._places[name]].is_numeric() for name in names)

    def numbers(self, names: list[str], rows: NDArray[np.intp] | None = None) -> Floats:
        """However few the `rows`, only a block of the file's columns is in memory at once."""
        block = np.empty((len(names), self.rows if rows is None else len(rows)))
        chosen = slice(None) if rows is None else rows
        with readable(self.path):
            for place, series in enumerate(self.each(names)):
                block[place] = series.cast(pl.Float64).to_numpy()[chosen]
        return block.T


def scan_parquet(source: Source) -> Scan:
    """Read the chosen columns of the file whole."""
    file = ParquetFile(source)
    limits.check_shape(source.file, file.rows, len(file.choice.columns))
    choice, rows, columns, ids = file.choice, file.rows, file.choice.columns, file.ids()
    every_row = np.arange(rows)
    lines = every_row + 1
    parser = CellParser(source, points_may_group=False)
    numbers, codes = np.empty((rows, len(columns)), order="F"), None
    for place, series in enumerate(file.each(columns)):
        as_words, some = columns[place] in choice.as_words, every_row
        if series.dtype.is_numeric() and not as_words:
            numbers[:, place] = series.cast(pl.Float64).to_numpy()
            if not len(some := np.flatnonzero(np.isinf(numbers[:, place]))):
                continue
            series = series.gather(some)  # Only the infinite cells become words.
        found, words = parser.parse(_texts(series, source), np.array([as_words]), lines[some])
        numbers[some, place] = found[:, 0]
        if words is not None:
            codes = np.zeros(numbers.shape, np.int32, order="F") if codes is None else codes
            codes[some, place] = words[:, 0]
    return finish(source, choice, parser, ids, lines, numbers, codes, {}, "row")


def _texts(series: pl.Series, source: Source) -> pl.Series:
    if series.dtype.is_nested() or series.dtype in (pl.Binary, pl.Object, pl.Duration):
        raise DataError(
            f"{source.file}: {quoted(series.name)} has the type {series.dtype.base_type()}, which "
            "is neither a number nor a category. Add it to `exclude`."
        )
    return series.cast(pl.String).fill_null("")


def _id_texts(series: pl.Series, source: Source) -> pl.Series:
    exact = 2**24 if series.dtype == pl.Float32 else 2**53
    if series.dtype.is_float() and (series.abs().fill_nan(0) >= exact).any():
        raise DataError(
            f"{source.file} stores its IDs as floating-point numbers too large to be exact, so "
            "they may have lost digits. Export the IDs as text."
        )
    return _texts(series, source)
