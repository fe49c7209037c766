"""The rows that a holder fits, and the columns that its terms give them.

All of this depends on cells. It belongs to the solve, whose outcome only the owner hears.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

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
from pride_party.analysis.selection import (
    Part,
    Selection,
    check_comparison,
    check_derived,
    distinct_terms,
    first_levels_kept,
    is_derived,
    select,
    tested_column,
)
from pride_party.config import Dataset
from pride_party.data.columns.kinds import level_key
from pride_party.data.source import listing, quoted, tidy
from pride_party.data.table import DataError, Table
from pride_party.model.arrays import Floats, Mask, Rows
from pride_protocol.choices import Missing
from pride_protocol.question import Question
from pride_protocol.terms import Comparison, Function

_LEAST_ROWS_TO_FIT = 10
"""Fewest rows with a response that must be left to fit, if any shared row is left out."""

_SINGLE_PRECISION = 2.0**-23
"""The relative error of a number that some program has stored in four bytes."""

_OPERATORS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True, repr=False)
class OwnColumns:
    """A holder's own features in the rows that it keeps, with counts of what was left out."""

    names: list[str]
    values: Floats
    """The features in the `rows`, with NaN for missing values. It may be the table's own memory."""
    rows: Rows
    """Which of the shared rows are kept."""
    outside: int
    """How many shared rows are outside the subgroup."""
    dropped: int
    """How many rows of the subgroup have a response, and are left out all the same."""
    filled: int
    """How many cells of the `rows` are missing, and so are filled with the mean."""
    warnings: list[str]


def own_columns(
    shared: Table,
    question: Question,
    party: str,
    dataset: Dataset,
    has_response: Mask,
    within: Mask | None = None,
) -> OwnColumns:
    """The rows and features that the `question` gives this `party`.

    Levels and knots are those of the fitted rows. Rows that are not `within` those given are left
    out too.
    """
    inside = np.ones(len(has_response), bool)
    warnings = []
    for comparison in question.test_of(party):
        _check_test(shared, comparison, dataset)
        inside &= passes(shared, comparison, dataset)
        warnings += _on_near_misses(shared, comparison, dataset)
    if not inside.any():
        raise DataError(f"No shared row has {question.where[party]}. Refit with another --where.")
    terms = question.terms_of(party)
    missing_counts = np.zeros(len(inside), np.intp)
    selection = []
    if terms is None:
        for place in np.flatnonzero(np.isnan(shared.cells.min(axis=0))):
            missing_counts += np.isnan(shared.cells[:, place])
    else:
        selection = distinct_terms(select(shared.columns, terms, dataset))
    for part in dict.fromkeys(part for term in selection for part in term):
        missing_counts += np.isnan(cells_of(shared, part))
        if part.function != Function.LOG:
            continue
        if count := (shared.cells[inside, part.place] <= 0).sum():
            warnings.append(
                f"{part.label} counts as missing in the {count:,} rows where "
                f"{quoted(part.column.name)} is 0 or negative."
            )
    kept = inside & (missing_counts == 0) if question.missing == Missing.DROP else inside
    kept = kept if within is None else kept & within
    left = (kept & has_response).sum()
    if not kept.all() and left < _LEAST_ROWS_TO_FIT:
        raise DataError(
            f"Only {left} rows are left to fit. The others are outside the subgroup, lack the "
            "response, or have a gap in a term. Refit with a wider --where, fewer --terms, or "
            "--missing mean."
        )
    rows: Rows = slice(None) if kept.all() else kept
    outside = int((~inside).sum())
    dropped = int((inside & has_response & ~kept).sum())
    filled = int(missing_counts[rows].sum())
    if terms is None and kept.all() and has_references(shared, has_response):
        return OwnColumns(
            shared.features, shared.encode(), rows, outside, dropped, filled, warnings
        )
    selection = select(shared.columns, None, dataset) if terms is None else selection
    features = _term_features(shared, selection, rows, has_response[rows], warnings)
    if not features:
        raise DataError("No term varies among the rows to fit. Refit with others, or more rows.")
    values = np.array([column for _, column in features]).T
    names = [name for name, _ in features]
    return OwnColumns(names, values, rows, outside, dropped, filled, warnings)


def has_references(shared: Table, fitted: Mask) -> bool:
    """Whether some `fitted` row has each category's first level, by the same work for any cells."""
    places = [place for place, column in enumerate(shared.columns) if column.levels]
    return all([((shared.cells[:, place] == 0) & fitted).any() for place in places])  # noqa: C419


def passes(shared: Table, comparison: Comparison, dataset: Dataset) -> Mask:
    """The rows that pass one test of a subgroup. A row whose tested value is missing does not."""
    cells, levels = _tested(shared, tested_column(shared.columns, comparison, dataset), dataset)
    value = _level_place(levels, comparison) if levels else comparison.number or 0.0
    return np.asarray(_OPERATORS[comparison.operator](cells, value) & ~np.isnan(cells))


def _on_near_misses(shared: Table, comparison: Comparison, dataset: Dataset) -> list[str]:
    """A warning if rows fall on the other side of a test than its number, by rounding alone."""
    name = tested_column(shared.columns, comparison, dataset)
    cells, levels = _tested(shared, name, dataset)
    if levels or (number := comparison.number) is None:
        return []
    test = _OPERATORS[comparison.operator]
    is_near = np.isclose(cells, number, rtol=_SINGLE_PRECISION, atol=0) & (cells % 1 > 0)
    near = cells[is_near & (test(cells, number) != test(number, number))]
    return [
        f"{quoted(name)} is {value:.9g} in {len(near):,} rows, which --where does not take for "
        f"{comparison.value}. If the file has rounded that number, test with a nearby one."
        for value in near[:1]
    ]


def _check_test(shared: Table, comparison: Comparison, dataset: Dataset) -> None:
    name = tested_column(shared.columns, comparison, dataset)
    _, levels = _tested(shared, name, dataset)
    check_comparison(name, levels, comparison)
    if levels and math.isnan(_level_place(levels, comparison)):
        raise DataError(
            f"{quoted(name)} has no level {quoted(comparison.value)}. Refit with one of these "
            f"in --where: {listing(levels)}."
        )


def _tested(shared: Table, name: str, dataset: Dataset) -> tuple[Floats, Sequence[str] | None]:
    """The cells and the levels of a feature column or a response."""
    if name in dataset.responses:
        return shared.responses[name], shared.labels.get(name)
    place = [column.name for column in shared.columns].index(name)
    return shared.cells[:, place], shared.columns[place].levels


def _level_place(levels: Sequence[str], comparison: Comparison) -> float:
    """The place of the level that the `comparison` names, or NaN if there is none."""
    alike = [level for level in levels if level_key(level) == level_key(tidy(comparison.value))]
    if not alike:
        return math.nan
    return levels.index(comparison.value if comparison.value in alike else alike[0])


def _term_features(
    shared: Table, selection: Selection, rows: Rows, fitted: Mask, warnings: list[str]
) -> list[tuple[str, Floats]]:
    """Each feature's name and values. It adds to the `warnings` if a reference level is lost."""
    derived = 0
    features = []
    for term, keeps_first in zip(selection, first_levels_kept(selection), strict=True):
        blocks = [
            _part_features(part, cells_of(shared, part)[rows], fitted, keeps)
            for part, keeps in zip(term, keeps_first, strict=True)
        ]
        derived += math.prod(map(len, blocks)) * is_derived(term)
        check_derived(derived)
        levels = term[0].column.levels
        if levels and len(term) == 1:
            first = np.nanmin(shared.cells[rows, term[0].place][fitted], initial=len(levels))
            if first and blocks[0]:
                warnings.append(
                    f"No fitted row has {term[0].label}={levels[0]}, so the other levels are "
                    f"compared with {quoted(levels[int(first)])}."
                )
        features += [(name, each) for name, each in products(term, keeps_first, blocks) if name]
    return features


def _part_features(part: Part, cells: Floats, fitted: Mask, keeps_first: bool) -> list[Feature]:
    """The features of one part of a term, without any spare one."""
    if not is_factor(part):
        return [(name, each) for name, each in numeric_features(part, cells, fitted) if name]
    values = SortedValues(cells, fitted)
    check_derived(0 if part.column.levels else values.distinct_count - 1)
    return level_features(
        part, cells, values.distinct(np.arange(values.distinct_count)), keeps_first
    )
