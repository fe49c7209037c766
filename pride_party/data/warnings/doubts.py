"""Warnings for the owner about columns that were read, but may not mean what they seem to.

They come from a sample of a fixed size, so that a cell hardly changes how long they take.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pride_party.data.alignment import Alignment
from pride_party.data.columns.classes import events_among
from pride_party.data.columns.schema import Schema
from pride_party.data.parsing.cells import Floats
from pride_party.data.parsing.quantities import as_toml, is_limit, substitutes_for, unit_of
from pride_party.data.parsing.scan import Scan
from pride_party.data.source import FEW_ROWS, listing, quoted
from pride_party.data.table import Column, Table
from pride_party.data.warnings.missing_codes import gap_codes, may_have_gap_codes

_SAMPLE_CELLS, _LEAST_ROWS, _MOST_ROWS = 2**22, 200, 10_000

_SAME_SHARE, _LEAST_COMPARED = 0.99, 20
"""A column that explains this share of a response's variance, in so many rows, is that response."""

_DATE_NAME = re.compile(r"date|datum|fecha|dob\b|(\b|_)dt\b|birth_?day", re.I)
_CODE_NAME = re.compile(r"zip|post(al)?.?code|\bplz|\bfips|\bicd.?(9|10|code)", re.I)

_GAP_LABEL = re.compile(r"know|refus|missing|applicable|no answer|not asked|prefer not", re.I)

_DAYS, _RECENT_DAYS, _DIGIT_DATES = (10_000, 60_000), (36_526, 51_136), (19_000_101, 21_001_231)
"""Dates as any program counts them, the years 2000 to 2039 in a spreadsheet, and as YYYYMMDD."""

_HEADER_ROWS, _SUMMARY_ROWS = 2, 12


@dataclass(frozen=True)
class Doubt:
    text: str
    columns: tuple[str, ...] = ()
    """It concerns a fit that uses all of these. A response goes by its name in the settings."""


@np.errstate(all="ignore")  # A warning in the log would depend on the cells.
def doubts_about(scan: Scan, schema: Schema, table: Table, from_disk: bool = False) -> list[Doubt]:
    """All that the owner's `as_is` leaves. A table on disk is read again only if `from_disk`."""
    rows, choice = len(table.ids), scan.choice
    count = min(rows, max(_LEAST_ROWS, min(_MOST_ROWS, _SAMPLE_CELLS // len(table.columns))))
    sample = np.sort(np.random.default_rng(0).choice(rows, count, replace=False))
    responses = {name: values[sample] for name, values in table.responses.items()}
    found = [(scan.choice.id, Doubt(text)) for text in _on_odd_rows(scan)]
    for listed, values in responses.items():
        said = _on_response(listed, table.labels.get(listed), scan)
        said += [] if listed in table.labels else _on_gap_codes(listed, values)
        found += [(choice.responses[listed], Doubt(text, (listed,))) for text in said]
    if table.cells.size or from_disk:
        cells, step = table.aligned(Alignment.of(sample)).blocks, _SAMPLE_CELLS // count
        for start in range(0, len(table.columns), step):
            part = slice(start, start + step)
            found += _on_features(scan, schema, table.columns[part], cells[:, part], responses)
    quiet = choice.names.any_of(scan.source.as_is, "as_is")
    return [
        Doubt(f"{doubt.text} If all is right, add {quoted(name)} to `as_is`.", doubt.columns)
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
    lows, highs = np.fmin.reduce(cells), np.fmax.reduce(cells)
    suspects = may_have_gap_codes(lows, highs, len(schema.kinds))
    for place, column in enumerate(columns):
        name, values = column.name, cells[:, place]
        if column.levels:
            said = [] if name in scan.choice.as_words else _on_levels(column, values, scan)
        else:
            said = _on_numbers(name, values, lows[place], highs[place], scan)
            said += _on_gap_codes(name, values) if suspects[place] else []
        if schema.kinds[name].is_checkbox:
            said.append(f"{quoted(name)} has one label or a blank, so a blank counts as no.")
        yield from ((name, Doubt(text, (name,))) for text in said)
    for listed, response in responses.items():
        for place in np.flatnonzero(_explained(response, columns, cells) > _SAME_SHARE).tolist():
            name = columns[place].name
            text = (
                f"{quoted(name)} seems to be the response {quoted(listed)} under another name, "
                "which would distort every other effect. Add it to `exclude`."
            )
            yield name, Doubt(text, (name, listed))


def _on_response(name: str, labels: tuple[str, ...] | None, scan: Scan) -> list[str]:
    in_file = scan.choice.responses[name]
    settled = {*scan.choice.levels, *scan.choice.names.any_of(scan.source.reference, "reference")}
    if not labels or len(labels) != 2 or in_file in settled or all(map(str.isdigit, labels)):
        return []
    if events := events_among(labels):
        return [
            f"By the stored schema, the positive class of {quoted(name)} is {quoted(labels[1])}, "
            f"which reverses every sign. For {quoted(labels[0])}, run `pride-party check --accept`."
        ] * events[0]
    return [
        f"The words of {quoted(name)} do not tell which class is the event, so it is taken to be "
        f"{quoted(labels[1])}. For the opposite, set "
        f"`reference = {{ {as_toml(name)} = {as_toml(labels[1])} }}`."
    ]


def _on_gap_codes(name: str, values: Floats) -> list[str]:
    if not (codes := [f"{code:.12g}" for code in gap_codes(values)]):
        return []
    return [
        f"{quoted(name)} has {' and '.join(codes)}, which may stand for a missing value and "
        f"would then distort the fit. If so, set `missing = {{ {as_toml(name)} = "
        f"[{', '.join(codes)}] }}`."
    ]


def _on_numbers(name: str, values: Floats, low: float, high: float, scan: Scan) -> list[str]:
    def lies_in(ends: tuple[int, int]) -> bool:
        return bool(ends[0] <= low < high <= ends[1])

    if name in scan.labels and (said := _on_labels(name, values, scan.labels[name])):
        return said
    if low == high == 1 and np.isnan(values).sum() >= FEW_ROWS:
        return [f"{quoted(name)} is 1 or blank. If a blank means no, add it to `categories`."]
    is_dated = lies_in(_DAYS) and _DATE_NAME.search(name)
    if is_dated or (
        (lies_in(_RECENT_DAYS) or lies_in(_DIGIT_DATES)) and not (values % 1 > 0).any()
    ):
        return [
            f"{quoted(name)} looks like dates, such as a spreadsheet's day numbers, and is fitted "
            "as a number. Add it to `exclude`."
        ]
    is_padded = name in scan.types and scan.types[name].padded_to
    if (is_padded or _CODE_NAME.search(name)) and high > 1 and not (values % 1 > 0).any():
        return [
            f"{quoted(name)} looks like a code, but is fitted as a number. Add it to `categories`, "
            "or to `exclude`."
        ]
    return []


def _on_labels(name: str, values: Floats, labels: Mapping[float, str]) -> list[str]:
    """For a numeric column, of whose values some have `labels`."""
    distinct = np.unique(values[~np.isnan(values)]).tolist()
    labelled = [labels[value] for value in distinct if value in labels]
    if gaps := [label for label in labelled if _GAP_LABEL.search(label)]:
        line = f"`missing = {{ {as_toml(name)} = [{', '.join(map(as_toml, gaps))}] }}`"
        return [f"{quoted(name)} is fitted as numbers, and so is {listing(gaps)}. Set {line}."]
    if len(labelled) > max(2, len(distinct) / 2):
        return [
            f"{quoted(name)} is fitted as numbers, as some lack a label. Add it to `categories`."
        ]
    return []


def _on_levels(column: Column, values: Floats, scan: Scan) -> list[str]:
    name, levels = column.name, column.levels or ()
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
    """Rows at either end whose IDs have no digit, where all the others have."""
    ids, has_digit = scan.ids, re.compile("[0-9]").search
    ends = [*range(len(ids))[:_HEADER_ROWS], *range(len(ids))[_HEADER_ROWS:][-_SUMMARY_ROWS:]]
    odd, middle = [row for row in ends if not has_digit(ids[row])], ids[_HEADER_ROWS:-_SUMMARY_ROWS]
    if not (odd and len(middle) >= FEW_ROWS and all(map(has_digit, middle[:_MOST_ROWS]))):
        return []
    return [
        f"The ID on {scan.place(odd[0])} has no digit, unlike the others. If that row is a further "
        "header or a summary, delete it."
    ]


def _explained(response: Floats, columns: tuple[Column, ...], cells: Floats) -> Floats:
    """The share of the `response`'s variance that each column explains, where both are known."""
    known = ~np.isnan(cells) & ~np.isnan(response)[:, None]
    counts, y = known.sum(axis=0), np.nan_to_num(response - np.fmin.reduce(response))
    x = np.where(known, cells - np.fmin.reduce(cells), 0)
    sum_x, sum_y = x.sum(axis=0), np.einsum("i,ij->j", y, known)
    total = np.einsum("i,ij->j", y * y, known) - sum_y**2 / counts
    explained = (y @ x - sum_x * sum_y / counts) ** 2 / (
        np.einsum("ij,ij->j", x, x) - sum_x**2 / counts
    )
    for place, column in enumerate(columns):
        if column.levels:
            levels, some = cells[known[:, place], place].astype(int), y[known[:, place]]
            between = np.nansum(np.bincount(levels, some) ** 2 / np.bincount(levels))
            is_coarse = len(column.levels) < counts[place] / 4
            explained[place] = (between - sum_y[place] ** 2 / counts[place]) * is_coarse
    is_defined = (counts >= _LEAST_COMPARED) & (total > 1e-9 * (y @ y))
    return np.where(is_defined, np.nan_to_num(explained / total, posinf=0), 0)
