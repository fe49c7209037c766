"""Columns of numbers that name or count people, and measure nothing."""

import re

import numpy as np
from numpy.typing import NDArray

from pride_party.data.parsing.cells import Codes, Floats

HOLDS_IDS = "it holds IDs or telephone numbers"
_NUMBERS_ROWS = "it numbers the rows"
REASONS = (HOLDS_IDS, _NUMBERS_ROWS)
"""The reasons for which a column is taken to be no measurement, in words for the owner."""

_LEAST_VALUES = 50
"""The fewest different values from which a column can be told from a measurement."""

_MOST_REPEATS = 0.02
"""The largest share of repeats among values that still count as different for each person."""

_LEAST_TELEPHONE_NUMBER = 10**9
"""The least number of ten digits. Hardly any measurement is always that long, and never longer."""

_LEAST_LONG_NUMBER = 10**5
"""The least number that is as long as a hospital's IDs are, though a measurement can be too."""

_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])|[\W_]+")
"""Matches the places at which a name such as row_id or PatientID is cut into words."""

_ID_NAME = re.compile(
    r"(^| )(((u?subj(ect)?|pat(ient)?|person|study|case|rec(ord)?|row|hh|[peu])?id)|identifier|mrn"
    r"|ssn|seqn|(tele)?phone|tel|telefon|fax)( ?(no|nr|num|number))? ?\d?$"
)
"""Matches the end of a name, in lower-case words, that says that its column holds IDs."""

_NUMBER_NAME = re.compile(r"(^| )(no|nr|number|mobile|key)$")
"""Matches the end of a name, in lower-case words, that an ID may have as well as a count."""

_TIME_NAME = re.compile(r"(^| )(t|time|age|period|trend|(year|month|week|day)s?)( |$)")
"""Matches a name, in lower-case words, under which consecutive numbers measure time."""


def is_named_as_id(name: str) -> bool:
    """Whether a column's `name` says that it holds IDs or telephone numbers."""
    return bool(_ID_NAME.search(_in_words(name)))


def why_identifier(
    name: str, numbers: NDArray[np.number], codes: Codes | None = None
) -> str | None:
    """Why a column with these `numbers`, and these `codes` of words, is no measurement, if so."""
    # Few columns pass this, which matters in a table of a million.
    if is_named := is_named_as_id(name):
        if codes is not None and len(np.unique(codes)) > _LEAST_VALUES:
            return HOLDS_IDS
    elif not _may_be_ids(numbers[:_LEAST_VALUES].tolist()):
        return None
    known = numbers[np.isfinite(numbers)]
    values = np.unique(known).astype(float)
    if len(values) <= _LEAST_VALUES or values[0] < 0 or (values % 1).any():
        return None
    repeats = len(known) - len(values)
    # Independent draws that so often fell on neighbours would fall together half as often.
    steps = np.diff(values)
    neighbours = int((steps == steps.min()).sum())
    if neighbours >= _LEAST_VALUES and repeats <= _MOST_REPEATS * neighbours:
        return None if _TIME_NAME.search(_in_words(name)) else _NUMBERS_ROWS
    is_long = _LEAST_TELEPHONE_NUMBER <= values[0] > values[-1] / 10
    return HOLDS_IDS if is_named or (is_long and repeats <= _MOST_REPEATS * len(known)) else None


def may_be_identifier(name: str, values: Floats, low: float, high: float) -> bool:
    """Whether `values` from `low` to `high` are whole, all different, and long or named like IDs.

    A measurement can be so too, so this is only a reason for a warning.
    """
    is_long = _LEAST_LONG_NUMBER <= low > high / 10
    if high % 1 or not (is_long or (high > _LEAST_VALUES and _NUMBER_NAME.search(_in_words(name)))):
        return False
    known = values[~np.isnan(values)]
    is_personal = len(np.unique(known)) >= max((1 - _MOST_REPEATS) * len(known), _LEAST_VALUES)
    return is_personal and not (known % 1).any()


def _may_be_ids(first: list[float]) -> bool:
    """Whether a column's `first` numbers are whole and mostly different, where it has any."""
    known = [number for number in first if number == number]
    return len(set(known)) >= 0.8 * len(known) and not any(number % 1 for number in known)


def _in_words(name: str) -> str:
    return _WORD_START.sub(" ", name).casefold().strip()
