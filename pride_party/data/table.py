"""A party's data in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from pride_party.data.alignment import Alignment

_ALIGN_BLOCK_CELLS = 2**20
"""Cells that an alignment moves at a time, 8 MB, so that the table is never copied whole."""


class DataError(Exception):
    """A fault in a party's file. The message is for the file's owner, and stays at the site."""


@dataclass(frozen=True)
class Column:
    """One column of a table, numeric or a category, and the features that it gives."""

    name: str
    levels: tuple[str, ...] | None = None
    """A category's levels, with the reference first. A cell holds the index of its level."""
    is_logged: bool = False
    """Whether a cell holds the logarithm of the file's number."""
    has_square: bool = False
    """Whether the square of a cell is a second feature."""
    is_indicator: bool = field(default=False, repr=False)
    """Whether the column has two levels, and the second one's feature has the column's own name."""

    @property
    def label(self) -> str:
        """The column's name, or log(NAME)."""
        return f"log({self.name})" if self.is_logged else self.name

    @property
    def features(self) -> list[str]:
        if self.is_indicator:
            return [self.name]
        if self.has_square:
            return [f"spline({self.name}){power}" for power in (1, 2)]
        if self.levels is None:
            return [self.label]
        return [f"{self.name}={level}" for level in self.levels[1:]]


def logarithm(cells: NDArray[np.float64]) -> NDArray[np.float64]:
    """The logarithm of each cell. A cell without one goes missing, with no warning to show it."""
    return np.log(np.where(cells > 0, cells, np.nan))


def take_logarithms(cells: NDArray[np.float64], columns: Sequence[Column]) -> NDArray[np.float64]:
    """The file's `cells`, changed in place for those of their `columns` that are logged."""
    for place, column in enumerate(columns):
        if column.is_logged:
            cells[:, place] = logarithm(cells[:, place])
    return cells


class Sliceable(Protocol):
    """A table of cells that can give some adjacent columns, like an array."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: tuple[slice, slice], /) -> NDArray[np.float64]: ...


@dataclass(frozen=True, repr=False)
class Table:
    """A party's data, with a row for each person of a file or of a run. A missing cell is NaN."""

    ids: list[str]
    columns: tuple[Column, ...]
    cells: NDArray[np.float64]
    responses: Mapping[str, NDArray[np.float64]]
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The class labels of each response that is not numeric. Its values index the labels."""
    is_absent: NDArray[np.bool_] | None = None
    """For each row of a run, whether the party's file lacks it. A whole file has None."""

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def features(self) -> list[str]:
        return [feature for column in self.columns for feature in column.features]

    @property
    def blocks(self) -> Sliceable:
        """The cells, for a reader that takes some columns at a time."""
        return self.cells

    def aligned(self, alignment: Alignment, overwrite: bool = False) -> Self:
        """The table of the run's rows. All cells of an absent row are missing.

        With `overwrite`, the result takes over this table's cells, unless they are read-only.
        """
        index = alignment.file_rows
        cells = self.cells
        if overwrite and cells.flags.writeable and len(index) <= len(cells):
            taken = cells[: len(index)]
        else:
            taken = np.empty((len(index), cells.shape[1]), order="F")
        step = max(1, _ALIGN_BLOCK_CELLS // max(len(cells), 1))
        for start in range(0, cells.shape[1], step):
            part = slice(start, start + step)
            taken[:, part] = np.take(cells[:, part].T, index, axis=1).T
        taken[alignment.is_absent] = np.nan
        responses = {name: alignment.values(values) for name, values in self.responses.items()}
        ids = self.ids and alignment.ids(self.ids)
        return replace(
            self, ids=ids, cells=taken, responses=responses, is_absent=alignment.is_absent
        )

    def with_columns(self, columns: tuple[Column, ...]) -> Self:
        """A copy with these of the file's `columns` alone, some of which may now be logged."""
        if columns == self.columns:
            return self
        places = {column.name: place for place, column in enumerate(self.columns)}
        cells = self.cells[:, [places[column.name] for column in columns]]
        return replace(self, columns=columns, cells=take_logarithms(cells, columns))

    def encode(self) -> NDArray[np.float64]:
        """The design matrix, with a column for each feature.

        A category's missing cell is NaN in all of its columns.
        """
        if all(column.levels is None and not column.has_square for column in self.columns):
            return self.cells
        blocks = []
        for cells, column in zip(self.cells.T[:, :, None], self.columns, strict=True):
            if column.levels is not None:
                cells = np.where(np.isnan(cells), np.nan, cells == np.arange(1, len(column.levels)))
            blocks += (
                [cells, np.square(np.clip(cells, -1e150, 1e150))] if column.has_square else [cells]
            )
        return np.hstack(blocks)
