"""Which kind of score each column gets. It depends on the schema and the settings alone."""

from collections.abc import Sequence

from pride_party.config import Dataset
from pride_party.data.source import Names
from pride_party.data.table import Column
from pride_party.privacy.scores import Category, Ranks, Scoring


def scorings_for(columns: Sequence[Column], dataset: Dataset) -> list[Scoring]:
    """How each of the `columns` is scored: by its levels, by its declared range, or by ranks."""
    declared: dict[str, Scoring] = {}
    if dataset.ranges:
        numeric = Names(dataset.file, (column.name for column in columns if column.levels is None))
        ranges = {pattern: limits.declared() for pattern, limits in dataset.ranges.items()}
        declared.update(numeric.assign(ranges, "ranges", "numeric feature"))
    return [Category(len(c.levels)) if c.levels else declared.get(c.name, Ranks()) for c in columns]
