"""The responses of a scan: numbers, or classes with their labels.

A response's role, such as a time or a cluster, is not known before a run. So what only some roles
forbid is refused there, and not here.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pride_party.data.columns.classes import are_answers, events_among, yes_or_no
from pride_party.data.columns.kinds import Cells, level_key, with_reference
from pride_party.data.parsing.cells import Floats, number_in
from pride_party.data.parsing.scan import Scan
from pride_party.data.source import Names, Source, listing, quoted, tidy
from pride_party.data.table import DataError

Classes = tuple[tuple[str, ...], Floats]
"""A response's labels, the negative one first, and the index of each cell's label."""


def read_responses(
    scan: Scan, references: Mapping[str, str]
) -> tuple[dict[str, Floats], dict[str, tuple[str, ...]]]:
    """Each response's values by its listed name, and the labels of those that have classes."""
    source = scan.source
    choice = scan.choice
    names = Names(source.file, choice.responses.values())
    # A party that only releases its features reads no response.
    events = names.assign(source.event, "event", "response") if choice.responses else {}
    responses = {}
    labels = {}
    for place, (listed, name) in enumerate(choice.responses.items(), len(choice.features)):
        cells = Cells(scan, place, name)
        has_classes = name in references or bool(cells.words and are_answers(cells.words))
        has_classes |= name in scan.labels and len(cells.values) == 2 and cells.is_coded()
        if name in events:
            labels[listed], responses[listed] = _events(cells, events[name], scan)
        elif not has_classes and (unit := cells.unit()):
            responses[listed] = cells.as_numbers(*unit).copy()
        elif not has_classes and cells.is_numeric():
            responses[listed] = cells.as_numbers().copy()
        else:
            declared = choice.levels.get(name)
            reference = references.get(name)
            labels[listed], responses[listed] = _classes(cells, declared, reference, source)
    return responses, labels


def _events(cells: Cells, named: Sequence[str], scan: Scan) -> Classes:
    """Two classes: the values that `event` has `named`, and all others that are not missing."""
    levels = scan.choice.levels.get(cells.name) or cells.levels()
    places = cells.as_levels(levels)
    places[cells.mean_missing()] = np.nan
    value_labels = scan.labels.get(cells.name, {})
    is_event = np.zeros(len(levels), bool)
    for word in map(tidy, named):
        number = number_in(word, ".")
        label = word if number is None else value_labels.get(number, f"{number:.17g}")
        found = [_meaning(level) in {_meaning(word), _meaning(label)} for level in levels]
        if not any(found):
            raise DataError(
                f"{quoted(cells.name)} in {scan.source.file} has no value {quoted(word)}, which "
                f"`event` names. Its values are {listing(levels)}."
            )
        is_event |= found
    event = " or ".join(level for level, is_so in zip(levels, is_event, strict=True) if is_so)
    return (f"not {event}", event), _renumbered(places, is_event.tolist())


def _meaning(word: str) -> bool | str:
    """What is equal for the spellings of one value, such as "Y", "yes" and 1."""
    return level_key(word) if (answer := yes_or_no(word)) is None else answer


def _classes(
    cells: Cells, declared: tuple[str, ...] | None, reference: str | None, source: Source
) -> Classes:
    levels = declared or cells.levels()
    values = cells.as_levels(levels)
    events = events_among(levels) if source.mends or are_answers(levels) else None
    if events and not declared:
        values = _renumbered(values, events)
        levels = (levels[events.index(False)], levels[events.index(True)])
    ordered = with_reference(cells.name, levels, reference, source) or ()
    places = {level: place for place, level in enumerate(ordered)}
    return ordered, _renumbered(values, [places[level] for level in levels])


def _renumbered(places: Floats, numbers: Sequence[int]) -> Floats:
    """The one of the `numbers` at each of the `places`. A missing place stays missing."""
    return np.append(numbers, np.nan).take(np.nan_to_num(places, nan=-1).astype(int))
