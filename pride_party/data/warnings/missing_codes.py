"""Numbers that codebooks use for "missing", "refused" or "not asked", such as 999 and −9."""

import numpy as np
from numpy.typing import NDArray

from pride_party.data.parsing.cells import Floats
from pride_party.data.source import FEW_ROWS

_REPEATED = [int(digit * length) for digit in "6789" for length in range(2, 10)]
_BELOW_NINES = [10**length - less for length in range(2, 10) for less in range(2, 6)]
_NINES = [10**length - step for length in range(1, 6) for step in (0.1, 0.01)]
_HIGH = np.round([7, 8, 9, *_REPEATED, *_BELOW_NINES, *_NINES], 2)
_LOW = np.r_[-_HIGH, -6:0, -10, -121, -313, -818]
"""The last four are UK Biobank's."""

_MOST_SURVEY_COLUMNS = 2000
"""Among more, such as a chip's probes, some would end in a short code by chance."""

_MOST_SCALE_POINTS = 25


def may_have_gap_codes(lows: Floats, highs: Floats, columns: int) -> NDArray[np.bool_]:
    """For columns with these least and largest values, in a table of so many `columns`."""
    codes = _HIGH[_HIGH >= 999] if columns > _MOST_SURVEY_COLUMNS else _HIGH
    lowest = -codes if columns > _MOST_SURVEY_COLUMNS else _LOW
    return np.isin(lows.round(2), lowest) | np.isin(highs.round(2), codes)


def gap_codes(cells: Floats) -> list[float]:
    """The usual codes that stand apart from a column's other `cells`."""
    values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
    low = _negatives(values, counts) or _apart(-values[::-1], counts[::-1], -_LOW)
    high = _apart(values[low:], counts[low:], _HIGH)
    return [*values[:low].tolist(), *values[len(values) - high :].tolist()]


def _are_among(values: Floats, codes: Floats) -> NDArray[np.bool_]:
    """Single precision does not hold 99.9 exactly."""
    return np.asarray(np.isclose(values[:, None], codes, rtol=1e-7).any(axis=1))


def _negatives(values: Floats, counts: NDArray[np.intp]) -> int:
    """How many negative `values` there are, if all are codes and not the low end of a scale."""
    count = int((values < 0).sum())
    if not 0 < count <= min(FEW_ROWS, len(values) - 2) or counts[:count].sum() < 2:
        return 0
    others, is_unbroken = values[count:], values[0] == -count
    goes_on = others[0] == 0 and (count > 1 or others[-1] < 4)
    is_scale = is_unbroken and (goes_on or others[-1] == count)
    stand_out = (
        len(others) <= _MOST_SCALE_POINTS
        or (others % 1).any()
        or others[0] - values[count - 1] > np.ptp(others) / 5
        or counts[:count].max() >= max(FEW_ROWS, 3 * np.median(counts[count:]))
    )
    return count if stand_out and not is_scale and _are_among(values[:count], _LOW).all() else 0


def _apart(values: Floats, counts: NDArray[np.intp], codes: Floats) -> int:
    """How many of the largest `values` are `codes`, beyond a clear gap above two or more others."""
    are_codes, found = _are_among(values[::-1][:FEW_ROWS], codes), 0
    for count in range(1, min(len(are_codes), len(values) - 2) + 1):
        if not are_codes[count - 1]:
            break
        code, below, people = values[-count], values[-count - 1], counts[-count:].sum()
        is_far = code - below > max(2, (below - values[0]) / 2) and (people > 2 or code >= 100)
        is_spike = code - below > 2 and people >= max(FEW_ROWS, 3 * counts[-count - 1])
        is_usual = code >= 77 or not (values[-count - 1 :] % 1).any()
        is_tail = count > 1 and code - below >= 2 and people >= FEW_ROWS and values[-1] == 9
        if is_usual and (is_far or is_tail or (is_spike and code >= 77)):
            found = count
    return found
