"""A scan of a file whose columns have types, as in Parquet, Stata, SPSS and SAS."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pride_party.data import limits
from pride_party.data.formats.sheet import HEAD_LINES, FileType, padding_of
from pride_party.data.parsing.cells import CellParser
from pride_party.data.parsing.ids import clean_ids
from pride_party.data.parsing.precision import DOUBLE, SINGLE, Precision
from pride_party.data.parsing.scan import Choice, Scan, finish
from pride_party.data.source import Mend, Source, fold, quoted
from pride_party.data.table import DataError

Labels = Mapping[str, Mapping[float, str]]
"""Value labels: for each column's name, the word that the file gives for each number."""

Precisions = Mapping[str, Precision]
"""How the file stores each column, by its name there, if the column's type does not tell."""

_MILLISECONDS_A_DAY = 86_400_000.0
_IN_A_MILLISECOND = {"ms": 1, "us": 10**3, "ns": 10**6}

_TYPED_BLOCK_CELLS = 2**18
"""Short numbers that are copied at a time, to be read as they were typed."""

_FARTHEST_DAY = 2_932_896
"""The days from 1970 to the end of the year 9999. A date that lies further off is missing."""

_NUMPY_TYPES = {pl.Float64, pl.Float32, pl.Int64, pl.Int32, pl.Int16, pl.Int8, pl.UInt8}
"""The Polars types that go to NumPy as they are, without a cast to floats."""


def typed_ids(
    columns: Sequence[pl.Series], source: Source, precisions: Precisions
) -> tuple[list[str], list[Mend]]:
    """Each row's ID, cleaned and checked."""
    if not (rows := len(columns[0])):
        raise DataError(f"{source.file} has no rows. Export it again.")
    columns = [_exact_ids(series, _precision(series, precisions), source) for series in columns]
    texts = [_texts(series, source) for series in columns]
    return clean_ids(texts, np.arange(1, rows + 1), source, "row")


def _precision(series: pl.Series, precisions: Precisions) -> Precision:
    return precisions.get(series.name, SINGLE if series.dtype == pl.Float32 else DOUBLE)


def _exact_ids(series: pl.Series, precision: Precision, source: Source) -> pl.Series:
    """The IDs as they were typed. They are refused if the file may have rounded them."""
    if not series.dtype.is_float():
        return series
    stored = series.cast(pl.Float64).to_numpy()
    typed = precision.as_typed(stored) if precision.is_short else stored
    is_unsure = np.abs(stored) >= 2**precision.bits
    if precision.is_short:
        is_unsure |= np.abs(typed - precision.as_typed(stored, further=0)) > 0
    if is_unsure.any():
        raise DataError(
            f"{source.file} stores its IDs as floating-point numbers too long to be exact, so "
            "they may have lost digits. Export the IDs as text, from a source that has them whole."
        )
    return pl.Series(series.name, typed) if source.as_typed else series


def scan_typed(
    source: Source,
    choice: Choice,
    ids: Sequence[pl.Series],
    columns: Iterable[pl.Series],
    categories: Mapping[str, FileType],
    labels: Labels,
    precisions: Precisions,
) -> Scan:
    """Scan the typed `columns` of a file, which are those of the `choice`, in its order.

    `categories`, `labels` and `precisions` are what the file itself declares.
    """
    rows = len(ids[0])
    names = choice.columns
    limits.check_shape(source.file, rows, len(names))
    cleaned, mends = typed_ids(ids, source, precisions)
    every_row = np.arange(rows)
    lines = every_row + 1
    parser = CellParser(source, points_may_group=False)
    numbers = np.empty((rows, len(names)), order="F")
    codes = None
    paddings: dict[str, int] = {}
    has_numeric_column = False
    durations = []
    short: dict[Precision, list[int]] = {}
    for place, (name, column) in enumerate(zip(names, columns, strict=True)):
        series = column
        as_words = name in choice.as_words
        parsed_rows = every_row
        if series.dtype == pl.Duration and name in choice.responses.values():
            durations.append(name)
            series = pl.Series(series.dt.total_milliseconds().to_numpy() / _MILLISECONDS_A_DAY)
        if (precision := _precision(series, precisions)).is_short and series.dtype.is_float():
            short.setdefault(precision, []).append(place)
            if as_words and source.as_typed:
                series = pl.Series(precision.as_typed(series.cast(pl.Float64).to_numpy()))
        is_numeric = series.dtype.is_numeric()
        has_numeric_column |= is_numeric
        if not is_numeric:
            paddings[name] = padding_of(_texts(series[:HEAD_LINES], source).to_list())
        elif as_words and name in labels:
            values = series.cast(pl.Float64)
            series = values.replace_strict(labels[name], default=values.cast(pl.String))
        elif not as_words:
            numbers[:, place] = as_array(series)
            parsed_rows = np.flatnonzero(np.isinf(numbers[:, place]))
            if not len(parsed_rows):
                continue
            series = series.gather(parsed_rows)  # Only the infinite cells become words.
        found, words = parser.parse(
            _texts(series, source), np.array([as_words]), lines[parsed_rows]
        )
        numbers[parsed_rows, place] = found[:, 0]
        if words is not None:
            codes = np.zeros(numbers.shape, np.int32, order="F") if codes is None else codes
            codes[parsed_rows, place] = words[:, 0]
    step = max(1, _TYPED_BLOCK_CELLS // rows)
    for precision, places in short.items() if source.as_typed else ():
        for block in (places[start : start + step] for start in range(0, len(places), step)):
            numbers[:, block] = precision.as_typed(numbers[:, block])
    types = {name: FileType(has_numeric_column, digits) for name, digits in paddings.items()}
    scan = Scan(
        source,
        choice,
        cleaned,
        lines,
        numbers,
        codes,
        list(parser.words),
        {},
        "row",
        mends=mends,
        types=types | dict(categories),
        labels=labels,
        durations=durations,
        is_inexact=bool(short),
    )
    return finish(scan, parser)


def as_array(numeric: pl.Series) -> NDArray[np.number]:
    """A `numeric` column as an array, with NaN for missing values.

    A cast takes longer than reading a short column, so it is avoided.
    """
    return (numeric if type(numeric.dtype) in _NUMPY_TYPES else numeric.cast(pl.Float64)).to_numpy()


def _texts(series: pl.Series, source: Source) -> pl.Series:
    if series.dtype.is_nested() or series.dtype in (pl.Binary, pl.Object, pl.Duration):
        is_needed = fold(series.name) in map(fold, [*source.responses, *source.id_columns])
        remedy = "Export it as numbers or text" + (
            ", or add it to `exclude`." * (not is_needed) or "."
        )
        raise DataError(
            f"{source.file}: {quoted(series.name)} has the type {series.dtype.base_type()}, which "
            f"is neither a number nor a category. {remedy}"
        )
    if series.dtype in (pl.Date, pl.Datetime):  # Polars cannot print a code that passes for a date.
        unit = getattr(series.dtype, "time_unit", None)
        days = series.to_physical() / (_MILLISECONDS_A_DAY * _IN_A_MILLISECOND[unit] if unit else 1)
        series = series.zip_with(days.abs() <= _FARTHEST_DAY, series.clear(len(series)))
    return series.cast(pl.String).fill_null("")
