"""Which kind of score each column gets. It depends on the schema and the settings alone."""

import math
from collections.abc import Sequence

from pride_party.config import Dataset
from pride_party.data.source import Names
from pride_party.data.table import Column
from pride_party.privacy.scores import Category, Declared, Ranks, Scoring


def scorings_for(
    columns: Sequence[Column], dataset: Dataset, chosen: Sequence[Column] | None = None
) -> list[Scoring]:
    """How each column is scored: by its levels, by its declared range, or by ranks.

    `columns` are all that the data set offers. The result is for the `chosen` ones, or else all.
    """
    declared: dict[str, Declared] = {}
    if dataset.ranges:
        numeric = Names(dataset.file, (column.name for column in columns if column.levels is None))
        ranges = {pattern: limits.declared() for pattern, limits in dataset.ranges.items()}
        declared.update(numeric.assign(ranges, "ranges", "numeric feature"))
    return [_scoring(column, declared.get(column.name)) for column in chosen or columns]


def _scoring(column: Column, declared: Declared | None) -> Scoring:
    """How one `column` is scored. A logarithm has a declared range only if the column's is > 0."""
    if column.levels:
        return Category(len(column.levels))
    if declared is None or not column.is_logged:
        return declared or Ranks()
    if declared.low <= 0:
        return Ranks()
    low, high = math.log(declared.low), math.log(declared.high)
    if low == high:
        return Ranks()
    return Declared(low, high, (low + high) / 2, (high - low) / 4, is_outer_bound=True)
