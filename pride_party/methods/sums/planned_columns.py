"""A holder's rows and features for a request for sums, made by the same work for any cells.

The rows and features are those of `own_columns` wherever that succeeds. But each array here has all
shared rows, each term has its planned number of features, and nothing refuses or ends early.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pride_party.analysis.features import (
    Feature,
    SortedValues,
    cells_of,
    is_factor,
    level_features,
    numeric_features,
    products,
)
from pride_party.analysis.own_columns import passes
from pride_party.analysis.selection import Part, Selection, first_levels_kept, planned_features
from pride_party.config import Dataset
from pride_party.data.table import Table
from pride_party.methods.sums.rounding import standardized
from pride_party.model.arrays import Floats, Mask
from pride_protocol.choices import Missing
from pride_protocol.question import Question


def fitted_rows(
    shared: Table, selection: Selection, question: Question, party: str, dataset: Dataset
) -> Mask:
    """The rows in the `party`'s subgroup, less those that the `question` drops as incomplete."""
    fitted = np.ones(len(shared), bool)
    for comparison in question.test_of(party):
        fitted &= passes(shared, comparison, dataset)
    if question.missing == Missing.DROP:
        for part in dict.fromkeys(part for term in selection for part in term):
            fitted &= ~np.isnan(cells_of(shared, part))
    return fitted


def planned_table(
    shared: Table,
    selection: Selection,
    exact: Sequence[Floats],
    fitted: Mask,
    has_all_levels: bool = False,
    note: Callable[[str | None, Floats], None] = lambda name, feature: None,
) -> Floats:
    """The planned features and then peers' `exact` columns, standardized in the `fitted` rows.

    A spare feature is 0. `note` is called with each feature as it was.
    """
    table = np.empty((len(fitted), sum(planned_features(selection)) + len(exact)), order="F")
    columns = iter(table.T)
    for name, feature in _planned_columns(shared, selection, fitted, has_all_levels):
        note(name, feature)
        next(columns)[:] = standardized(feature, fitted) * bool(name)
    for sketched in exact:
        next(columns)[:] = standardized(sketched, fitted)  # A peer chose these, and their size.
    return table


def _planned_columns(
    shared: Table, selection: Selection, fitted: Mask, has_all_levels: bool
) -> Iterator[Feature]:
    """The planned features of each term in turn. Those of a repeated term are spare.

    A category's features are those of its `fitted` rows, unless it `has_all_levels` of the schema.
    """

    def block(part: Part, keeps_first: bool) -> list[Feature]:
        cells = cells_of(shared, part)
        if not is_factor(part):
            return numeric_features(part, cells, fitted)
        places = np.arange(part.planned_levels)
        values = np.where(has_all_levels, places, SortedValues(cells, fitted).distinct(places))
        return level_features(part, cells, values, keeps_first)

    last = {frozenset(term): number for number, term in enumerate(selection)}
    for number, keeps_first in enumerate(first_levels_kept(selection)):
        term = selection[number]
        for name, column in products(term, keeps_first, [*map(block, term, keeps_first)]):
            yield name if last[frozenset(term)] == number else None, column
