"""The column of a `by` as an interaction takes it: features, and their values at each level."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pride_party.analysis.adjustment import PeerDraws
from pride_party.analysis.levels import Level, levels_of
from pride_party.data.source import fold, listing, quoted
from pride_party.data.table import Column, DataError
from pride_party.model.arrays import Floats, Mask
from pride_party.model.received import PeerColumns

Draw = Mapping[str, PeerColumns]

_SHOWN_DIGITS = 2
"""A quartile is rounded at this significant digit of its column's standard deviation."""

_NOISY_VALUE_ERROR = 0.08
"""How far a histogram's bin may put a value off, as a share of its distance from the other one."""

_EXACT_VALUE_ERROR = 1e-5
"""The error of a value in a sketch without noise, as a share of its distance from the other one."""


@dataclass(frozen=True, repr=False)
class Modifier:
    """A column that may modify the effect."""

    name: str
    features: Callable[[Draw], Floats]
    """Its features in one draw of the peers' columns: indicators, or one standardized number."""
    at_levels: Floats
    """The features' values, with a row for each of the `labels`."""
    labels: Sequence[str]
    rows: Sequence[Mask] | None
    """The rows at each level. Quartiles have none."""
    is_known: Mask
    unit: float | None = None
    """For a number, how far its feature moves as the number moves by 1."""
    peer: str | None = None
    places: Sequence[int] = ()
    """Where its features are among those of the `peer`, if it is a peer's."""


def own_modifier(column: Column, cells: Floats, fitted: Mask) -> Modifier:
    """The modifier of an own `column`. A row that lacks it is in no subgroup."""
    is_known = ~np.isnan(cells)
    if len(np.unique(cells[is_known & fitted])) < 2:
        raise DataError(f"{quoted(column.name)} does not vary in the fitted rows.")
    if not (levels := levels_of(column, cells, fitted)):
        return _number(column.name, lambda draw: cells, cells[is_known & fitted], is_known)
    indicators = np.column_stack([level.rows for level in levels]).astype(float)
    return _category(column.name, lambda draw: indicators, levels, is_known)


def peers_modifier(peer: str, name: str, peers: PeerDraws, fitted: Mask) -> Modifier:
    """The modifier of the `peer`'s column with this `name`. Its missing values are imputed."""
    columns = peers.first[peer].columns if peer in peers.first else ()
    known = [column for column in columns if column.origins is not None]
    named = [column for column in known if fold(column.name) in (fold(name), fold(f"log({name})"))]
    if not named:
        raise DataError(
            f"This fit has no column {quoted(name)} of {peer}. That needs --method sums, and "
            f"`share_schema` there. It has: {listing([c.name for c in known], 20) or 'none'}."
        )
    column = named[0]
    everyone = np.ones(len(fitted), bool)

    def cells(draw: Draw) -> Floats:
        return draw[peer].cells_of(column)

    first = cells(peers.first)
    if not column.levels:
        values = first[fitted, 0]
        number = _number(column.name, lambda draw: cells(draw)[:, 0], values, everyone)
        two = column.two_values or np.unique(values).tolist()
        modifier = number
        if len(two) == 2:
            error = _NOISY_VALUE_ERROR if column.two_values else _EXACT_VALUE_ERROR
            modifier = _two_levels(number, sum(two) / 2, first[:, 0], fitted, error)
    else:
        likeliest = first.argmax(axis=1)
        levels = [Level(label, fitted & (likeliest == n)) for n, label in enumerate(column.levels)]
        modifier = _category(column.name, cells, levels, everyone)
    return replace(modifier, peer=peer, places=column.places)


def _category(
    name: str, indicators: Callable[[Draw], Floats], levels: Sequence[Level], is_known: Mask
) -> Modifier:
    """The largest level is the reference, since all others need it to have an estimate."""
    largest = int(np.argmax([level.rows.sum() for level in levels]))
    return Modifier(
        name,
        lambda draw: np.delete(indicators(draw), largest, axis=1),
        np.delete(np.eye(len(levels)), largest, axis=1),
        [level.label for level in levels],
        [level.rows for level in levels],
        is_known,
    )


def _number(name: str, cells: Callable[[Draw], Floats], first: Floats, is_known: Mask) -> Modifier:
    """A number at its quartiles, rounded. `first` has its values in the fitted rows."""
    mean, sd = float(first.mean()), float(first.std()) or 1
    digits = _SHOWN_DIGITS - 1 - math.floor(math.log10(sd))
    points = np.unique(np.round(np.quantile(first, [0.25, 0.5, 0.75]), digits))
    return Modifier(
        name,
        lambda draw: ((cells(draw) - mean) / sd)[:, None],
        ((points - mean) / sd)[:, None],
        [f"{point + 0:.12g}" for point in points],
        None,
        is_known,
        1 / sd,
    )


def _two_levels(
    number: Modifier, middle: float, first: Floats, fitted: Mask, error: float
) -> Modifier:
    """A `number` with just one value below the `middle` and one above it.

    Each is known to within this `error`, as a share of their distance.
    """
    rows = [fitted & (first <= middle), fitted & (first > middle)]
    if not all(each.any() for each in rows):
        return number
    points = np.array([first[each].mean() for each in rows])
    return replace(
        number,
        at_levels=((points - first[fitted].mean()) * (number.unit or 1))[:, None],
        labels=[_roundest(point, error * np.ptp(points)) for point in points],
        rows=rows,
        unit=None,
    )


def _roundest(value: float, tolerance: float) -> str:
    """The number with the fewest digits that lies within the `tolerance` of the `value`."""
    finest = -math.floor(math.log10(tolerance))
    rounded = (round(value, digits) for digits in range(finest - 8, finest + 1))
    return f"{next(each for each in rounded if abs(each - value) <= tolerance) + 0:.12g}"
