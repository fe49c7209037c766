"""Numbers that codebooks use for "missing", "refused" or "not asked", such as 999 and −9."""

import numpy as np
from numpy.typing import NDArray

from pride_party.data.parsing.cells import Floats
from pride_party.data.source import FEW_ROWS

_REPEATED_DIGITS = [int(digit * length) for digit in "6789" for length in range(2, 10)]
"""Codes that repeat one digit from 6 to 9, such as 77 and 9999."""

_BELOW_NINES = [10**length - less for length in range(2, 10) for less in range(2, 6)]
"""Codes just below a run of nines, such as 98 and 997."""

_DECIMAL_NINES = [10**length - step for length in range(1, 6) for step in (0.1, 0.01)]
"""Codes of nines with decimals, such as 9.9 and 999.99."""

_HIGH_CODES = np.round([7, 8, 9, *_REPEATED_DIGITS, *_BELOW_NINES, *_DECIMAL_NINES], 2)
"""The codes for a missing value that are looked for above a column's other values."""

_LOW_CODES = np.r_[-_HIGH_CODES, -6:0, -10, -121, -313, -818]
"""The codes for a missing value that are looked for below a column's other values.

−10, −121, −313 and −818 are UK Biobank's.
"""

_MOST_SURVEY_COLUMNS = 2000
"""The most columns of a table in which short codes, below 999, are looked for.

Among more columns, such as a chip's probes, some would end in a short code by chance.
"""

_MOST_SCALE_POINTS = 25
"""The most different values of a rating scale, beside which any negative code stands out."""


def may_have_missing_codes(lows: Floats, highs: Floats, columns: int) -> NDArray[np.bool_]:
    """Whether each column's least or largest value is a code, in a table of so many `columns`."""
    codes = _HIGH_CODES[_HIGH_CODES >= 999] if columns > _MOST_SURVEY_COLUMNS else _HIGH_CODES
    lowest = -codes if columns > _MOST_SURVEY_COLUMNS else _LOW_CODES
    return np.isin(lows.round(2), lowest) | np.isin(highs.round(2), codes)


def missing_codes(cells: Floats) -> list[float]:
    """The usual codes for a missing value that stand apart from a column's other `cells`."""
    values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
    low = _count_negative_codes(values, counts) or _count_top_codes(
        -values[::-1], counts[::-1], -_LOW_CODES
    )
    high = _count_top_codes(values[low:], counts[low:], _HIGH_CODES)
    return [*values[:low].tolist(), *values[len(values) - high :].tolist()]


def _are_codes(values: Floats, codes: Floats) -> NDArray[np.bool_]:
    """Whether each value is close to one of the `codes`. Single precision has no exact 99.9."""
    return np.asarray(np.isclose(values[:, None], codes, rtol=1e-7).any(axis=1))


def _count_negative_codes(values: Floats, counts: NDArray[np.intp]) -> int:
    """How many negative `values` there are, if all are codes and not the low end of a scale."""
    count = int((values < 0).sum())
    if not 0 < count <= min(FEW_ROWS, len(values) - 2) or counts[:count].sum() < 2:
        return 0
    others = values[count:]
    is_unbroken = values[0] == -count
    goes_on = others[0] == 0 and (count > 1 or others[-1] < 4)
    is_scale = is_unbroken and (goes_on or others[-1] == count)
    stand_out = (
        len(others) <= _MOST_SCALE_POINTS
        or (others % 1).any()
        or others[0] - values[count - 1] > np.ptp(others) / 5
        or counts[:count].max() >= max(FEW_ROWS, 3 * np.median(counts[count:]))
    )
    return (
        count if stand_out and not is_scale and _are_codes(values[:count], _LOW_CODES).all() else 0
    )


def _count_top_codes(values: Floats, counts: NDArray[np.intp], codes: Floats) -> int:
    """How many of the largest `values` are `codes` that lie well above two or more other values."""
    are_codes = _are_codes(values[::-1][:FEW_ROWS], codes)
    found = 0
    for count in range(1, min(len(are_codes), len(values) - 2) + 1):
        if not are_codes[count - 1]:
            break
        code = values[-count]
        below = values[-count - 1]
        people = counts[-count:].sum()
        is_far = code - below > max(2, (below - values[0]) / 2) and (people > 2 or code >= 100)
        is_spike = code - below > 2 and people >= max(FEW_ROWS, 3 * counts[-count - 1])
        is_usual = code >= 77 or not (values[-count - 1 :] % 1).any()
        is_tail = count > 1 and code - below >= 2 and people >= FEW_ROWS and values[-1] == 9
        if is_usual and (is_far or is_tail or (is_spike and code >= 77)):
            found = count
    return found
