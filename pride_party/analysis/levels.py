"""The groups into which a column's values divide the fitted rows."""

from dataclasses import dataclass

import numpy as np

from pride_party.analysis.selection import MOST_NUMERIC_LEVELS
from pride_party.data.table import Column
from pride_party.model.arrays import Floats, Mask


@dataclass(frozen=True, repr=False)
class Level:
    label: str
    rows: Mask


def levels_of(column: Column, cells: Floats, fitted: Mask) -> list[Level]:
    """The levels that the `fitted` rows have. A number with many values has none."""
    values = np.unique(cells[fitted & ~np.isnan(cells)])
    if not column.levels and len(values) > MOST_NUMERIC_LEVELS:
        return []
    return [
        Level(
            column.levels[int(value)] if column.levels else f"{value:.15g}",
            fitted & (cells == value),
        )
        for value in values
    ]
