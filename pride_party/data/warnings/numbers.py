"""Warnings on numbers that may be no quantities: dates, codes, or labelled missing values."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from pride_party.data.columns.identifiers import is_named_as_id, may_be_identifier, why_identifier
from pride_party.data.parsing.cells import Floats
from pride_party.data.parsing.precision import are_tiny_zeros
from pride_party.data.parsing.quantities import as_toml
from pride_party.data.parsing.scan import Scan
from pride_party.data.source import FEW_ROWS, listing, quoted
from pride_party.data.warnings.missing_codes import missing_codes

_DATE_NAME = re.compile(r"date|datum|fecha|dob\b|(\b|_)dt\b|birth_?day", re.I)
"""Matches a column name that suggests dates."""

_CODE_NAME = re.compile(r"zip|post(al)?.?code|\bplz|\bfips|\bicd.?(9|10|code)", re.I)
"""Matches a column name that suggests codes of places or diagnoses."""

_MISSING_LABEL = re.compile(
    r"know|refus|declin(ed)? to|missing|applicable|no (answer|response)|prefer not|^n/?a$"
    r"|not (asked|stated|answered|recorded|reported|available|ascertained|measured|sure)|^dk$"
    r"|^\?+$",
    re.I,
)
"""Matches a value label that suggests a missing value, such as "Don't know" or "Refused"."""

DAYS = (10_000, 60_000)
"""The range of dates as day numbers, from whichever day a program counts them."""

_RECENT_DAYS = (36_526, 51_136)
"""The range of a spreadsheet's day numbers for the years 2000 to 2039."""

_DIGIT_DATES = (19_000_101, 21_001_231)
"""The range of dates that are written as the number YYYYMMDD, for the years 1900 to 2100."""

_YEARS = (1800, 2100)

_MOST_CODES = 30
"""The most different values that count as a few codes."""

_LEAST_SPACING = 10
"""The mean distance from which a few whole numbers are too far apart to be a scale."""


def on_missing_codes(name: str, values: Floats) -> list[str]:
    """A warning if some `values` are usual codes for a missing value, apart from the others."""
    if not (codes := [f"{code:.12g}" for code in missing_codes(values)]):
        return []
    return [
        f"{quoted(name)} has {' and '.join(codes)}, which may stand for a missing value and "
        f"would then distort the fit. If so, set `missing = {{ {as_toml(name)} = "
        f"[{', '.join(codes)}] }}`."
    ]


def on_missing_words(name: str, words: Iterable[str]) -> list[str]:
    """A warning if some of a column's `words` or value labels suggest a missing value."""
    found = [word for word in words if _MISSING_LABEL.search(word)]
    line = f"`missing = {{ {as_toml(name)} = [{', '.join(map(as_toml, found))}] }}`"
    text = f"{quoted(name)} has {listing(found)}, which is fitted like any other value. Set {line}."
    return [text] * bool(found)


def on_tiny_zeros(name: str, low: float) -> list[str]:
    """A warning if a column's lowest value is SAS's tiny zero, as under an older schema."""
    return [
        f"{quoted(name)} has {low:.2g}, which is how some programs read a zero of SAS. To read it "
        "as 0, run `pride-party check --accept`."
    ] * bool(are_tiny_zeros(np.array(low)))


def on_numeric_feature(name: str, values: Floats, low: float, high: float, scan: Scan) -> list[str]:
    """A warning if a numeric feature looks like labelled classes, a checkbox, dates or codes."""
    if labels := scan.labels.get(name):
        present = labels_of(values, labels)
        if texts := on_missing_words(name, present):
            return texts
        if len(present) > max(2, len(np.unique(values)) / 2):
            return [
                f"{quoted(name)} is fitted as numbers, as some lack a label. Add it to "
                "`categories`."
            ]
    if is_one_or_blank(values, low, high):
        return [f"{quoted(name)} is 1 or blank. If a blank means no, add it to `categories`."]
    if are_dates(name, values, low, high):
        return [
            f"{quoted(name)} looks like dates, such as a spreadsheet's day numbers, and is fitted "
            "as a number. Add it to `exclude`."
        ]
    if are_codes(name, values, low, high, scan):
        return [
            f"{quoted(name)} looks like a code, but is fitted as a number. Add it to `categories`, "
            "or to `exclude`."
        ]
    if may_be_identifier(name, values, low, high) or why_identifier(name, values):
        return [
            f"{quoted(name)} is a different whole number for each person, and is fitted as a "
            "measurement. If it is an ID, add it to `exclude`."
        ]
    return on_tiny_zeros(name, low)


def is_one_or_blank(values: Floats, low: float, high: float) -> bool:
    """Whether the `values`, which reach from `low` to `high`, are those of a checkbox."""
    return bool(low == high == 1 and np.isnan(values).sum() >= FEW_ROWS)


def are_dates(name: str, values: Floats, low: float, high: float) -> bool:
    """Whether the `values`, which reach from `low` to `high`, look like day numbers or 20241231."""

    def lies_in(ends: tuple[int, int]) -> bool:
        return bool(ends[0] <= low < high <= ends[1])

    if lies_in(DAYS) and _DATE_NAME.search(name):
        return True
    return (lies_in(_RECENT_DAYS) or lies_in(_DIGIT_DATES)) and not (values % 1 > 0).any()


def are_codes(name: str, values: Floats, low: float, high: float, scan: Scan) -> bool:
    """Whether the `values` are whole, and their name, padding or spacing suggests codes."""
    if not (high > 1 and high % 1 == 0) or (values % 1 > 0).any():
        return False
    if (name in scan.types and scan.types[name].padded_to) or _CODE_NAME.search(name):
        return True
    if high - low < 2 * _LEAST_SPACING:
        return high - low > 1 and is_named_as_id(name)
    return is_named_as_id(name) or _are_widely_spaced(values[~np.isnan(values)], low, high)


def _are_widely_spaced(known: Floats, low: float, high: float) -> bool:
    """Whether a few numbers recur far apart, and are neither years nor round as doses are."""
    if low < _LEAST_SPACING or _YEARS[0] <= low < high <= _YEARS[1] or high > 2**53:
        return False
    distinct = np.unique(known).astype(np.int64)
    if not 2 < len(distinct) <= min(_MOST_CODES, len(known) / (2 * FEW_ROWS)):
        return False
    unit = np.gcd.reduce(distinct)
    return bool(unit % 5 and (high - low) / unit >= _LEAST_SPACING * (len(distinct) - 1))


def labels_of(values: Floats, labels: Mapping[float, str]) -> list[str]:
    """The `labels` that some of the `values` have."""
    return [labels[value] for value in np.unique(values).tolist() if value in labels]
