"""Numbers that are written with more than digits: a unit, brackets, or a detection limit."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence

from pride_party.data.parsing.cells import number_in
from pride_party.data.source import FEW_ROWS

_CURRENCY = r"(?:US|[ACR])?[$€£¥₹]|CHF|EUR|USD|GBP|CAD|AUD|SEK|NOK|DKK|PLN|JPY|INR|[Kk]r\.?|Fr\."
"""Matches a currency's sign or code."""

_MEASURE = (
    r"[%‰]|°[CF]?|[kmcµμunp]?[gm]|[mdµμ]?[lL]|lbs?|mmHg|bpm|kcal|IU|Gy|m?s|sec|min|h|hrs?|hours?"
    r"|days?|weeks?|months?|yrs?|years?|[a-zA-Zµμ]{1,5}/[a-zA-Zµμ]{1,3}[²³23]?"
)
"""Matches a unit of measurement, such as %, mg or mmol/L."""

_NUMBER_WITH_UNIT = re.compile(
    rf"(?P<open>\()?(?P<sign>[-−])?(?P<before>{_CURRENCY})? ?(?P<digits>[-−+]?[\d.,][\d.,'’ ]*?)"
    rf" ?(?P<after>{_CURRENCY}|{_MEASURE})?(?(open)\))"
)
"""Matches a number with an optional currency or unit, which may stand in brackets."""

_DETECTION_LIMIT = re.compile(
    r"(?P<side>[<≤>≥])=? ?(?P<digits>\d*[.,]?\d+)( ?("
    + _MEASURE
    + r"))?|[<>] ?[lu]?(lod|loq|dl|ld|lq)|b(lq|ql|dl|ld|loq)"
    r"|l?lo[dq]|n\.?d\.?|not detected|undetectable|below .*(limit|lod|loq).*",
    re.I,
)
"""Matches a value beyond an assay's limit, such as "<0.5", "LOD" or "not detected"."""

_LONGEST_QUANTITY = 60
"""The most characters of a word that are matched against a quantity or a detection limit."""


def unit_of(word: str) -> str | None:
    """The unit of a `word`: "" for a bare number in brackets, and None if it is no quantity."""
    found = _NUMBER_WITH_UNIT.fullmatch(word) if len(word) <= _LONGEST_QUANTITY else None
    if not found or (found["before"] and found["after"]):
        return None
    return found["before"] or found["after"] or ("" if found["open"] else None)


def is_measure(unit: str) -> bool:
    """Whether a few values in this `unit` could well be classes, such as the arms of a trial."""
    return unit != "%" and bool(re.fullmatch(_MEASURE, unit))


def value_of(word: str, unit: str, decimal: str) -> float | None:
    """The number in a `word` that has this `unit`. Brackets make it negative, as in accounts."""
    if unit_of(word) != unit or not (found := _NUMBER_WITH_UNIT.fullmatch(word)):
        return None
    signs = bool(found["open"]) + bool(found["sign"])
    number = number_in(found["digits"], decimal)
    if number is None or signs + (number < 0) > 1:
        return None
    return -number if signs else number


def decimal_of(words: Mapping[str, int], unit: str, elsewhere: str | None) -> str | None:
    """The decimal mark of quantities with these counts, or None if they could have either.

    `elsewhere` is the mark to take if they do not show one, where that is beyond doubt.
    """
    proofs = Counter[str]()
    is_ambiguous = False
    for word, count in words.items():
        point, comma = (value_of(word, unit, mark) for mark in ".,")
        if (point is None) != (comma is None):
            proofs["," if point is None else "."] += count
        else:
            is_ambiguous |= point != comma
    mark = "," if proofs[","] > proofs["."] else "."
    if proofs[mark] >= FEW_ROWS or not is_ambiguous:
        return mark if proofs else elsewhere or "."
    return elsewhere


def is_limit(word: str) -> bool:
    """Whether a `word` says that a value lay beyond what an assay can measure, as "<0.5" does."""
    return bool(_DETECTION_LIMIT.fullmatch(word[:_LONGEST_QUANTITY]))


def substitutes_for(name: str, limits: Sequence[str]) -> str:
    """A line of TOML that gives each of the `limits` a value: half of a lower one, as is usual."""
    entries = []
    for word in limits[:FEW_ROWS]:
        value = "VALUE"
        found = _DETECTION_LIMIT.fullmatch(word)
        if found and found["digits"]:
            value = f"{float(found['digits'].replace(',', '.')) / (1 + (found['side'] in '<≤')):g}"
        entries.append(f"{as_toml(word)} = {value}")
    return f"`substitute = {{ {as_toml(name)} = {{ {', '.join(entries)} }} }}`"


def as_toml(text: str) -> str:
    """The whole `text` in quotes, to be pasted into the configuration."""
    return json.dumps(text, ensure_ascii=not text.isprintable())
