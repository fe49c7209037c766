"""Parquet files, read a block of columns at a time."""

import json
from collections.abc import Iterator

import numpy as np
import polars as pl

from pride_party.data import limits
from pride_party.data.alignment import Alignment
from pride_party.data.files import readable
from pride_party.data.formats.sheet import MOST_TYPED_COLUMNS, FileType, column_names
from pride_party.data.formats.typed import as_array, scan_typed
from pride_party.data.parsing.cells import Floats
from pride_party.data.parsing.precision import are_tiny_zeros
from pride_party.data.parsing.scan import Scan, choose_columns
from pride_party.data.source import Source, tidy
from pride_party.data.table import DataError

READ_BLOCK_CELLS = 2**23
"""Cells in one read, 64 MB. Each read parses the file's footer, so smaller blocks are slow."""

_WIDE_FILE_COLUMNS = 30_000
"""Columns beyond which the footer takes about as long as a block, so that blocks are larger."""


def parquet_header(source: Source) -> list[str]:
    """The names of the file's columns."""
    return column_names(_frame(source).collect_schema().names())


def _frame(source: Source) -> pl.LazyFrame:
    return pl.scan_parquet(source.file.absolute(), glob=False, hive_partitioning=False)


class ParquetFile:
    """A Parquet file with the columns that the owner's settings choose, read on demand."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.path = source.file.absolute()
        self._frame = _frame(source)
        schema = self._frame.collect_schema()
        self.choice = choose_columns(column_names(schema.names()), source)
        self._types = schema.dtypes()
        self._places = {name: place for place, name in enumerate(self.choice.header)}
        self.rows: int = self._frame.select(pl.len()).collect().item()
        limits.check_shape(source.file, self.rows, 1)
        if not self.rows:
            raise DataError(f"{source.file} has no rows. Export it again.")

    def read(self, names: list[str]) -> list[pl.Series]:
        """The columns with these `names`, all at once."""
        places = pl.selectors.by_index([self._places[name] for name in names])
        return self._frame.select(places).collect().get_columns()

    def each(self, names: list[str]) -> Iterator[pl.Series]:
        """The columns with these `names`, one after another, read a block at a time."""
        is_wide = len(self._types) > _WIDE_FILE_COLUMNS
        step = max(1, READ_BLOCK_CELLS * (3 if is_wide else 1) // self.rows)
        for start in range(0, len(names), step):
            yield from self.read(names[start : start + step])

    def ids(self) -> list[pl.Series]:
        """The ID columns as the file has them, before any cleaning."""
        return [self.read([name])[0] for name in self.choice.ids]

    def categories(self) -> dict[str, FileType]:
        """The features that the file declares as categories, but for those of a stored schema."""
        stored = self._source.stored.columns if self._source.stored else ()
        places = {name: self._places[name] for name in self.choice.features if name not in stored}
        listed = {}
        if 0 < len(places) <= MOST_TYPED_COLUMNS:  # pandas writes a category of numbers as numbers.
            with self.path.open("rb") as stream:
                listed = json.loads(pl.read_parquet_metadata(stream).get("pandas", "{}"))
        of_pandas = {
            tidy(str(column.get("name")))
            for column in listed.get("columns", ())
            if column.get("pandas_type") == "categorical"
        }
        return {
            name: FileType(is_category=True, order=self._order(place))
            for name, place in places.items()
            if name in of_pandas or self._types[place] in (pl.Categorical, pl.Enum)
        }

    def _order(self, place: int) -> tuple[str, ...]:
        """The levels of the category at this `place` in the file's order, or () if it has none."""
        kind = self._types[place]
        if isinstance(kind, pl.Enum):
            return tuple(map(tidy, kind.categories))
        from pyarrow import parquet  # Polars drops a dictionary's order. This is slow to load.

        with self.path.open("rb") as stream, parquet.ParquetFile(stream) as file:
            field = file.schema_arrow.field(place)
            if not getattr(field.type, "ordered", False):
                return ()
            column = file.read_row_group(0, [field.name], use_threads=False)[0]
        return tuple(tidy(str(level)) for level in column.chunk(0).dictionary.to_pylist())

    def are_numeric(self, names: list[str]) -> bool:
        """Whether all columns with these `names` have a numeric type."""
        return all(self._types[self._places[name]].is_numeric() for name in names)

    def numbers(self, names: list[str], rows: Alignment | None = None) -> Floats:
        """The numeric columns with these `names` as floats, in the given `rows` or in all.

        However few the `rows`, only a block of the file's columns is in memory at once.
        """
        block = np.empty((len(names), self.rows if rows is None else len(rows)))
        with readable(self.path):
            for place, series in enumerate(self.each(names)):
                block[place] = as_array(series) if rows is None else rows.values(as_array(series))
                if self._source.as_typed:
                    np.copyto(block[place], 0, where=are_tiny_zeros(block[place]))
        return block.T


def scan_parquet(source: Source) -> Scan:
    """Read the chosen columns of the file whole."""
    file = ParquetFile(source)
    columns = file.each(file.choice.columns)
    return scan_typed(source, file.choice, file.ids(), columns, file.categories(), {}, {})
