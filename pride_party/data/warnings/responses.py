"""Warnings on a listed response, with advice for the role that it may have in a fit."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pride_party.data.columns.classes import events_among, yes_or_no
from pride_party.data.parsing.cells import Floats
from pride_party.data.parsing.quantities import as_toml
from pride_party.data.parsing.scan import Scan
from pride_party.data.source import quoted
from pride_party.data.warnings import numbers
from pride_party.data.warnings.doubt import Doubt, Role

_NO_EVENT_NAME = re.compile(
    r"cnsr|(?<!un)(?<!li)cens(?!us|e)|z[ea]nsiert|alive|surviv(ed|or)|(event|disease).?free", re.I
)
"""Matches the name of a status in which 1 or "yes" would mean that there was no event."""


def on_response(
    listed: str,
    values: Floats,
    sample: NDArray[np.intp],
    labels: tuple[str, ...] | None,
    scan: Scan,
) -> Iterator[Doubt]:
    """The warnings on the response with this `listed` name, from its `values` in a `sample`."""
    name = scan.choice.responses[listed]
    names = scan.choice.names
    source = scan.source
    has_event = name in names.any_of(source.event, "event")
    texts: dict[Role | None, list[str]] = {None: [], Role.QUANTITY: []}
    if not (
        has_event or name in {*scan.choice.levels, *names.any_of(source.reference, "reference")}
    ):
        texts[None] += _on_classes(listed, labels)
        texts[Role.STATUS] = _on_status(listed, values, labels)
    if has_event or not labels:
        place = len(scan.choice.features) + [*scan.choice.responses].index(listed)
        fitted = sample[~np.isnan(values)]
        values = scan.numbers[sample, place] if has_event else values
        words = numbers.labels_of(values, scan.labels.get(name, {}))
        if has_event and scan.codes is not None:
            words += [scan.words[code] for code in np.unique(scan.codes[fitted, place]).tolist()]
        texts[None] += numbers.on_missing_words(listed, words)
        texts[Role.QUANTITY] += numbers.on_missing_codes(listed, values)
    if not labels:
        texts[Role.QUANTITY] += (found := _on_numbers(name, values, scan))
        texts[Role.TIME_SINCE_ENTRY] = [] if found else _on_late_times(listed, values)
    for role, some in texts.items():
        yield from (Doubt(text, (listed,), role) for text in some)


def _on_classes(name: str, labels: tuple[str, ...] | None) -> list[str]:
    """A warning if the positive one of a response's two classes is a guess, or is reversed."""
    if not labels or len(labels) != 2 or all(map(str.isdigit, labels)):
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


def _on_status(name: str, values: Floats, labels: tuple[str, ...] | None) -> list[str]:
    """A warning if the `name` says that the class which counts as the event is the censored one."""
    if not _NO_EVENT_NAME.search(name):
        return []
    classes = labels or [f"{value:g}" for value in np.unique(values[~np.isnan(values)])]
    if len(classes) != 2 or not (classes[1].isdigit() or yes_or_no(classes[1])):
        return []  # Words such as "dead" tell which is the event.
    other, taken = (word if word.lstrip("-").isdigit() else as_toml(word) for word in classes)
    return [
        f"As a status, {quoted(name)} has {taken} taken as the event, but its name suggests that "
        f"those people are censored. Every hazard ratio would then be wrong. If they are, set "
        f"`event = {{ {as_toml(name)} = {other} }}`."
    ]


def _on_numbers(name: str, values: Floats, scan: Scan) -> list[str]:
    """A warning if a numeric response was a duration, or looks like a checkbox, dates or codes."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if name in scan.durations:
        return [f"{quoted(name)} holds durations, which are read as days."]
    if numbers.is_one_or_blank(values, low, high):
        return [
            f"{quoted(name)} is 1 or blank, and a fit leaves out the rows with a blank. If a blank "
            "means no, or censored, write 0 there."
        ]
    if numbers.are_dates(name, values, low, high):
        return [
            f"{quoted(name)} looks like dates, such as a spreadsheet's day numbers. A time of "
            "follow-up is such a date less the date of entry, unless --entry has those dates."
        ]
    if numbers.are_codes(name, values, low, high, scan):
        return [
            f"{quoted(name)} looks like a code, but is fitted as a number. If some of its values "
            "are the event, name them in `event`."
        ]
    return numbers.on_tiny_zeros(name, low)


def _on_late_times(name: str, values: Floats) -> list[str]:
    """A warning if all `values` could be day numbers. No follow-up is that long for everyone."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return [
        f"{quoted(name)} is {low:,.0f} or more for everyone, like a date's day number or an age in "
        "days. As a time or an exposure, it must count from each person's entry. Subtract that, or "
        "give it by --entry."
    ] * bool(numbers.DAYS[0] <= low < high <= numbers.DAYS[1])
