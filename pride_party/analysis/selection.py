"""Which columns a party's terms mean.

This module reads the schema, and never a cell, so its refusals may be heard by others. Each raises
a `RoundError`.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from pride_party.config import Dataset
from pride_party.data.source import Names, fold, listing, quoted
from pride_party.data.table import Column, DataError, Table
from pride_protocol.choices import Method
from pride_protocol.errors import RoundError
from pride_protocol.spec import RunSpec
from pride_protocol.terms import Atom, Comparison, Function, Term, expanded, term_text
from pride_protocol.v1 import run_pb2 as wire

_SPLINE_FEATURES = 3
"""Features of a holder's spline: a restricted cubic spline with four knots has three."""

_PLANNED_LEVELS = 10
"""Levels that are planned for a factor of a numeric column. Only the cells show its real levels,
and a plan must not depend on them."""

MOST_SUBGROUPS = 10
"""Most levels of a category in --by."""

MOST_NUMERIC_LEVELS = 5
"""Most values of a numeric column that are taken as levels in --by."""

MOST_DERIVED_FEATURES = 200
"""Most features from splines, factors of numeric columns and interactions together. An untrusted
plan must not be able to fill the memory, least of all in a way that depends on the cells."""


@dataclass(frozen=True)
class Part:
    """One column of a term, as it is or under a function."""

    place: int
    column: Column
    function: Function | None = None

    @property
    def label(self) -> str:
        """The text with which the names of this part's features start."""
        name = self.column.name
        return name if self.function in (None, Function.FACTOR) else f"{self.function}({name})"

    @property
    def planned_levels(self) -> int:
        """How many levels the column may have as a factor, by the schema alone."""
        return len(self.column.levels or range(_PLANNED_LEVELS))


Selection = list[tuple[Part, ...]]
"""A party's terms, with each name and pattern replaced by its columns."""


def select(columns: Sequence[Column], terms: Sequence[Term] | None, dataset: Dataset) -> Selection:
    """The `terms` among the `columns` that the data set offers. None stands for all of those."""
    if terms is None:
        return [(Part(place, column),) for place, column in enumerate(columns)]
    places = {column.name: place for place, column in enumerate(columns)}
    names = Names(dataset.file, places)
    selection = Selection()
    for term in expanded([_crossing(term, names, dataset) for term in terms]):
        found = [
            [
                _part(places[name], columns[places[name]], atom)
                for name in _find(names, atom, places)
            ]
            for atom in term
        ]
        if len(term) == 1:
            selection += [(part,) for part in found[0]]
            continue
        parts = tuple(part for (part,) in found)
        selection.append(parts)
        if len({part.place for part in parts}) < len(parts):
            detail = f"{term_text(term)} has a column twice. For a curved effect, use spline()."
            raise RoundError(wire.ERROR_CODE_UNSUITABLE_TERM, detail)
    planned = zip(selection, planned_features(selection), strict=True)
    check_derived(sum(count for term, count in planned if is_derived(term)))
    return selection


def _crossing(term: Term, names: Names, dataset: Dataset) -> list[Term]:
    """The columns that a `term` such as a*b crosses, or else the term itself.

    It is a pattern if the site shares its schema, as a pattern needs, and a column matches it.
    """
    crossed = term[0].crossed_names
    if not crossed or not all(map(names.find, crossed)):
        return [term]
    with suppress(DataError):
        if dataset.share_schema and names.matching(term[0].name, "--terms"):
            return [term]
    return [(Atom(name),) for name in crossed]


def check_crossed(columns: Sequence[Column], terms: Sequence[Term], dataset: Dataset) -> None:
    """Refuse a term such as a*b unless both are columns, so that it is not tried as a pattern."""
    for name in (name for term in terms for name in term[0].crossed_names):
        named_part(columns, name, dataset, "--terms")


def named_part(columns: Sequence[Column], name: str, dataset: Dataset, option: str) -> Part:
    """The one of the `columns` that the `name` in this `option` means."""
    places = {column.name: place for place, column in enumerate(columns)}
    [found] = _find(Names(dataset.file, places), Atom(name), places, option)
    return Part(places[found], columns[places[found]])


def distinct_terms(selection: Selection) -> Selection:
    """The `selection` without the terms that repeat an earlier one."""
    return list({frozenset(term): term for term in selection}.values())


def first_levels_kept(selection: Selection) -> list[list[bool]]:
    """For each part of each term, whether it keeps an indicator of its first level.

    As in R, a factor keeps its first level in an interaction whose other part is no term.
    """
    present = {frozenset(term) for term in [(), *selection]}
    return [[frozenset(term) - {part} not in present for part in term] for term in selection]


def planned_features(selection: Selection) -> list[int]:
    """How many features each term may have at a holder, by the schema alone."""

    def size(part: Part, keeps_first_level: bool) -> int:
        if part.column.levels or part.function == Function.FACTOR:
            return part.planned_levels - 1 + keeps_first_level
        return _SPLINE_FEATURES if part.function == Function.SPLINE else 1

    pairs = zip(selection, first_levels_kept(selection), strict=True)
    return [math.prod(map(size, term, kept)) for term, kept in pairs]


def is_derived(term: Sequence[Part]) -> bool:
    """Whether the `term` has other features than those of one column, or its logarithm."""
    return len(term) > 1 or term[0].function not in (None, Function.LOG)


def check_derived(features: int) -> None:
    """Refuse terms if the derived ones among them have too many `features`."""
    if features > MOST_DERIVED_FEATURES:
        raise RoundError(
            wire.ERROR_CODE_UNSUITABLE_TERM,
            f"The splines, factors and interactions would have {features:,} features or more, and "
            f"the limit is {MOST_DERIVED_FEATURES}. Use fewer, or columns with fewer levels.",
        )


def columns_used(selection: Selection) -> tuple[Column, ...]:
    """Each column that has a part in the `selection`, once."""
    return tuple(dict.fromkeys(part.column for term in selection for part in term))


def columns_released(selection: Selection, method: Method) -> tuple[Column, ...]:
    """The columns of a release. One cell changes one of them, as every sensitivity assumes."""
    parts = [part for term in selection for part in term]
    allowed = method.rules.functions
    if len(parts) > len(selection) or {part.function for part in parts} - {None, *allowed}:
        detail = f"A contributor can only have names, patterns and {'() or '.join(allowed)}()."
        raise RoundError(wire.ERROR_CODE_UNSUITABLE_TERM, detail)
    if twice := [name for name, n in Counter(p.column.name for p in parts).items() if n > 1]:
        raise RoundError(
            wire.ERROR_CODE_RELEASED_TWICE,
            f"The run's --terms would release {listing(twice)} twice, and each column may enter a "
            "release only once. Name each once, and let no patterns overlap.",
        )
    return tuple(
        replace(
            p.column, is_logged=p.function == Function.LOG, has_square=p.function == Function.SPLINE
        )
        if p.function
        else p.column
        for p in parts
    )


def released_table(shared: Table, spec: RunSpec, party: str, dataset: Dataset) -> Table:
    """The `shared` rows, with the columns that the `party`'s terms release."""
    if (terms := spec.question.terms_of(party)) is None:
        return shared
    selection = select(shared.columns, terms, dataset)
    return shared.with_columns(columns_released(selection, spec.method))


def tested_column(columns: Sequence[Column], comparison: Comparison, dataset: Dataset) -> str:
    """The name of the feature column or the listed response that a `comparison` tests."""
    levels = dict.fromkeys(dataset.responses, None) | {c.name: c.levels for c in columns}
    [name] = _find(Names(dataset.file, levels), Atom(comparison.name), list(levels), "--where")
    if name in dataset.responses:  # Its type is not in the schema.
        return name
    check_comparison(name, levels[name], comparison)
    return name


def check_comparison(name: str, levels: Sequence[str] | None, comparison: Comparison) -> None:
    """Refuse a `comparison` that does not suit the column `name`, which may have `levels`."""
    if levels and comparison.operator not in ("==", "!="):
        detail = f"{quoted(name)} is a category, so --where can only test it with == or !=."
        raise RoundError(wire.ERROR_CODE_UNSUITABLE_TERM, detail)
    if not levels and comparison.number is None:
        detail = f"{quoted(name)} is numeric, so --where must compare it with a number."
        raise RoundError(wire.ERROR_CODE_UNSUITABLE_TERM, detail)


def is_effect(effect: str, feature: str) -> bool:
    """Whether the `feature` is the `effect`, or a level, a function or an interaction of it."""
    wanted = fold(re.sub(r"`|factor\((.*?)\)", r"\1", effect))
    parts = fold(feature).split(":")

    def is_form(name: str, part: str) -> bool:
        forms = re.escape(name) + r"(=.*|(?<=\))\d)?"
        return bool(re.fullmatch(rf"{forms}|(log|spline)\({re.escape(name)}\)\d?", part))

    return is_form(wanted, fold(feature)) or all(
        any(is_form(name, part) for part in parts) for name in wanted.split(":")
    )


def has_effect(effect: str, selection: Selection) -> bool:
    """Whether the `effect` is among the terms. Its level is ignored: only the cells show levels."""
    labels = [":".join(part.label for part in term) for term in selection]
    names = {effect, re.sub("=[^:]*", "", effect)}
    return any(is_effect(name, label) for name in names for label in labels)


def _find(
    names: Names, atom: Atom, offered: Sequence[str] | dict[str, int], option: str = "--terms"
) -> list[str]:
    """The names of the columns that an `atom` means: just one, unless it is a pattern."""
    try:
        found = names.matching(atom.name, option) if atom.is_pattern else names.find(atom.name)
    except DataError:
        found = []
    if len(found) == 1 or (found and atom.is_pattern):
        return found
    hint = " For an interaction, both sides of the * must be columns." * bool(atom.crossed_names)
    raise RoundError(
        wire.ERROR_CODE_UNKNOWN_COLUMN,
        f"{option} has {quoted(atom.name)}, which matches {len(found) or 'none'} of the features "
        f"here. Use one of: {listing(found or list(offered), 20)}.{hint}",
    )


def _part(place: int, column: Column, atom: Atom) -> Part:
    if column.levels and atom.function in (Function.LOG, Function.SPLINE):
        raise RoundError(
            wire.ERROR_CODE_UNSUITABLE_TERM,
            f"{quoted(column.name)} is a category, and {atom.function}() needs numbers. Use its "
            "plain name.",
        )
    return Part(place, column, None if column.levels else atom.function)
