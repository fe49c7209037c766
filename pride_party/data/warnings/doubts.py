"""Warnings for the owner about columns that were read, but may not mean what they seem to.

The warnings come from a sample of a fixed size, so that a cell hardly changes how long they take.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pride_party.data.alignment import Alignment
from pride_party.data.columns.schema import Schema
from pride_party.data.parsing.cells import Floats
from pride_party.data.parsing.quantities import as_toml, is_limit, substitutes_for, unit_of
from pride_party.data.parsing.scan import Scan
from pride_party.data.source import FEW_ROWS, listing, quoted
from pride_party.data.table import Column, Table
from pride_party.data.warnings.doubt import Doubt
from pride_party.data.warnings.missing_codes import may_have_missing_codes
from pride_party.data.warnings.numbers import on_missing_codes, on_numeric_feature
from pride_party.data.warnings.responses import on_response

_SAMPLE_CELLS = 2**22
"""Cells in the sample, as far as its limits on rows allow, and in each block that is read."""

_LEAST_SAMPLE_ROWS = 200
"""The fewest rows that are sampled from a wide table, if it has that many."""

_MOST_SAMPLE_ROWS = 10_000
"""The most rows that are sampled."""

_COPY_R_SQUARED = 0.99
"""The R² above which a column is taken to be a copy of the response."""

_LEAST_COMPARED_ROWS = 20
"""The fewest rows with both values in which a column can count as a copy of the response."""

_HEADER_ROWS = 2
"""Rows at the start of a table that could be further rows of its header."""

_SUMMARY_ROWS = 12
"""Rows at the end of a table that could be summaries, such as a mean or a total."""


@np.errstate(all="ignore")  # A warning in the log would depend on the cells.
def doubts_about(scan: Scan, schema: Schema, table: Table, from_disk: bool = False) -> list[Doubt]:
    """The warnings on a `table`, but for the columns that the owner lists in `as_is`.

    The features of a table on disk are read again only if `from_disk`.
    """
    rows = len(table.ids)
    choice = scan.choice
    count = min(
        rows,
        max(_LEAST_SAMPLE_ROWS, min(_MOST_SAMPLE_ROWS, _SAMPLE_CELLS // (len(table.columns) or 1))),
    )
    sample = np.sort(np.random.default_rng(0).choice(rows, count, replace=False))
    responses = {name: values[sample] for name, values in table.responses.items()}
    found = [(scan.choice.ids[0], Doubt(text)) for text in _on_odd_rows(scan)]
    for listed, values in responses.items():
        doubts = on_response(listed, values, sample, table.labels.get(listed), scan)
        found += [(choice.responses[listed], doubt) for doubt in doubts]
    if table.cells.size or from_disk:
        cells = table.aligned(Alignment.of(sample)).blocks
        step = _SAMPLE_CELLS // count
        for start in range(0, len(table.columns), step):
            part = slice(start, start + step)
            found += _on_features(scan, schema, table.columns[part], cells[:, part], responses)
    quiet = choice.names.any_of(scan.source.as_is, "as_is")
    return [
        replace(doubt, text=f"{doubt.text} If all is right, add {quoted(name)} to `as_is`.")
        for name, doubt in found
        if name not in quiet
    ]


def _on_features(
    scan: Scan,
    schema: Schema,
    columns: tuple[Column, ...],
    cells: Floats,
    responses: dict[str, Floats],
) -> Iterator[tuple[str, Doubt]]:
    """The warnings on a block of feature `columns`, each with the name of its column."""
    lows, highs = np.fmin.reduce(cells), np.fmax.reduce(cells)
    suspects = may_have_missing_codes(lows, highs, len(schema.kinds))
    for place, column in enumerate(columns):
        name = column.name
        values = cells[:, place]
        if column.levels:
            texts = [] if name in scan.choice.as_words else _on_levels(column, values, scan)
        else:
            texts = on_numeric_feature(name, values, lows[place], highs[place], scan)
            texts += on_missing_codes(name, values) if suspects[place] else []
        if schema.kinds[name].is_checkbox:
            texts.append(f"{quoted(name)} has one label or a blank, so a blank counts as no.")
        yield from ((name, Doubt(text, (name,))) for text in texts)
    for listed, response in responses.items():
        for place in np.flatnonzero(
            _r_squared(response, columns, cells) > _COPY_R_SQUARED
        ).tolist():
            name = columns[place].name
            text = (
                f"{quoted(name)} seems to be the response {quoted(listed)} under another name, "
                "which would distort every other effect. Add it to `exclude`."
            )
            yield name, Doubt(text, (name, listed))


def _on_levels(column: Column, values: Floats, scan: Scan) -> list[str]:
    """A warning if a category's levels suggest a detection limit, or that "NA" is a level."""
    name = column.name
    levels = column.levels or ()
    limits = [level for level in levels if is_limit(level)]
    others = [level for level in levels if level not in limits]
    if (
        limits
        and others
        and all(re.fullmatch(r"[0-9.]+", level) or unit_of(level) for level in others)
    ):
        return [
            f"{quoted(name)} is fitted as a category, but {listing(limits)} looks like a detection "
            f"limit. To fit numbers, set {substitutes_for(name, limits)}."
        ]
    are_codes = scan.has_na and all(re.fullmatch("[A-Z]{2}", level) for level in levels)
    if are_codes and set("".join(levels)) - set("ACGT") and np.isnan(values).any():
        listed = ", ".join(map(as_toml, [*levels[:20], "NA"]))
        return [
            f'{quoted(name)} has codes of two letters, and an "NA" in it is read as a gap. If that '
            f"is a code too, set `levels = {{ {as_toml(name)} = [{listed}] }}`."
        ]
    return []


def _on_odd_rows(scan: Scan) -> list[str]:
    """A warning if an ID at either end of the file has no digit, while the others all have one."""
    ids = scan.ids
    has_digit = re.compile("[0-9]").search
    ends = [*range(len(ids))[:_HEADER_ROWS], *range(len(ids))[_HEADER_ROWS:][-_SUMMARY_ROWS:]]
    odd = [row for row in ends if not has_digit(ids[row])]
    middle = ids[_HEADER_ROWS:-_SUMMARY_ROWS]
    if not (odd and len(middle) >= FEW_ROWS and all(map(has_digit, middle[:_MOST_SAMPLE_ROWS]))):
        return []
    return [
        f"The ID on {scan.place(odd[0])} has no digit, unlike the others. If that row is a further "
        "header or a summary, delete it."
    ]


def _r_squared(response: Floats, columns: tuple[Column, ...], cells: Floats) -> Floats:
    """The share of the `response`'s variance that each column explains, where both are known."""
    known = ~np.isnan(cells) & ~np.isnan(response)[:, None]
    counts = known.sum(axis=0)
    y = np.nan_to_num(response - np.fmin.reduce(response))
    x = np.where(known, cells - np.fmin.reduce(cells), 0)
    sum_x, sum_y = x.sum(axis=0), np.einsum("i,ij->j", y, known)
    total = np.einsum("i,ij->j", y * y, known) - sum_y**2 / counts
    explained = (y @ x - sum_x * sum_y / counts) ** 2 / (
        np.einsum("ij,ij->j", x, x) - sum_x**2 / counts
    )
    for place, column in enumerate(columns):
        if column.levels:
            levels = cells[known[:, place], place].astype(int)
            known_y = y[known[:, place]]
            between = np.nansum(np.bincount(levels, known_y) ** 2 / np.bincount(levels))
            is_coarse = len(column.levels) < counts[place] / 4
            explained[place] = (between - sum_y[place] ** 2 / counts[place]) * is_coarse
    is_defined = (counts >= _LEAST_COMPARED_ROWS) & (total > 1e-9 * (y @ y))
    return np.where(is_defined, np.nan_to_num(explained / total, posinf=0), 0)
