"""From a response column to the coded outcome that a loss takes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pride_party.data.columns.kinds import is_date
from pride_party.data.parsing.quantities import as_toml
from pride_party.data.source import listing
from pride_party.data.table import DataError, Table
from pride_party.model.arrays import Floats
from pride_party.model.outcome import Outcome

_DURATION = re.compile(
    r"-?\d+(\.\d+)? ?(days?|weeks?|months?|years?|d|h)\b.{0,40}"
    r"|P\d[\dYMWDTHS.]{1,40}|\d{3,6}:\d\d.*"
)
"""Matches a duration in words, as in "3 days 04:00:00", "P3D" or "125:30"."""

_NUMBERS_OF = {"weights": "the people that each row stands for", "entry": "the age at entry"}
"""An example of the numbers that each of these options takes."""


def encode_response(
    table: Table, name: str, two_classes: bool, whole_file: bool = False, is_status: bool = False
) -> Outcome:
    """The outcome in the response column `name`, which must vary.

    Two classes become 0 and 1, however they are spelled. The later one is the positive one.
    """
    values = table.responses[name]
    labels = table.labels.get(name)
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < 2:
        found = f"a single {'class' if two_classes else 'value'}" if len(distinct) else "no value"
        where = "in the whole file" if whole_file else "among the shared rows"
        raise DataError(
            f'"{name}" has {found} {where}, so there is nothing to fit. Check the column, or '
            "choose another response."
        )
    if not (two_classes or labels):
        return Outcome(values)
    classes = [labels[int(value)] if labels else f"{value:.15g}" for value in distinct[:1000]]
    if len(distinct) > 2:
        if labels and (held := _dates_or_durations(labels)):
            raise DataError(
                f'"{name}" holds {held}, so it cannot be the response. For survival, the response '
                "says who has had the event, and --time has a number, such as days since entry."
            )
        setting = f"`event = {{ {as_toml(name)} = VALUE }}`"
        advice = (
            f"Name the event with {setting}. All other values, such as other causes, then count as "
            "censored."
            if is_status
            else f"Name the positive ones with {setting}, or declare the others in `missing`."
            + " For a quantity, use --loss squared." * (not labels)
        )
        raise DataError(
            f'"{name}" must have two classes, and it has {len(distinct)}: {listing(classes, 5)}. '
            f"{advice}"
        )
    return Outcome(
        np.where(np.isnan(values), np.nan, values == distinct[1]), positive_class=classes[1]
    )


def encode_counts(table: Table, name: str, exposure: str, whole_file: bool = False) -> Outcome:
    """The outcome of counts in the column `name`, with their `exposure` unless that name is empty.

    A check of the `whole_file` does not look at who has which count.
    """
    outcome = encode_response(table, name, False, whole_file)
    if (outcome.response < 0).any():
        raise DataError(
            f'"{name}" has a negative value, and Poisson loss needs counts. Correct it, '
            "declare it in `missing`, or use --loss squared."
        )
    if not exposure:
        return outcome
    _check_numbers(table, exposure, "exposure", "the person-time at risk")
    is_exposed = table.responses[exposure] > 0
    covered = is_exposed.sum() if whole_file else is_exposed[outcome.is_known].sum()
    if covered < outcome.is_known.sum():
        raise DataError(
            f'The exposure "{exposure}" must be a positive number in every row that has a '
            f'count. Correct it, or empty "{name}" in those rows.'
        )
    return replace(outcome, exposure=table.responses[exposure])


def encode_events(table: Table, name: str, time: str, whole_file: bool = False) -> Outcome:
    """The survival outcome with the event in the column `name`, and its `time`.

    An event is 1, and censoring 0. A column of nothing but 1 means that nobody is censored. A
    check of the `whole_file` does not look at who has which time.
    """
    times = table.responses[time]
    values = table.responses[name]
    _check_numbers(table, time, "time", "days since entry")
    if (times < 0).any():
        raise DataError(
            f'The time "{time}" has a negative value. Correct it, or declare it in `missing`.'
        )
    if (
        name not in table.labels
        and np.nanmin(values, initial=2) == np.nanmax(values, initial=0) == 1
    ):
        return Outcome(values, time=times, positive_class="1")
    outcome = encode_response(table, name, True, whole_file, is_status=True)
    is_censored = outcome.response == 0
    has_time = ~np.isnan(times)
    if whole_file:
        is_for_events = has_time.sum() == (outcome.response == 1).sum()
    else:
        is_for_events = not has_time[is_censored].any()
    if is_for_events:
        raise DataError(
            f'"{time}" seems to have a time for the events alone, and {is_censored.sum():,} people '
            "are censored. A fit without those would be wrong. Give each the time of their last "
            "follow-up."
        )
    return replace(outcome, time=times)


def _check_numbers(table: Table, name: str, option: str, example: str) -> None:
    """Refuse the column `name` for an `option` that needs numbers, such as the `example`."""
    labels = table.labels.get(name)
    if labels is None and not np.isnan(table.responses[name]).all():
        return
    found = (_dates_or_durations(labels) or "words") if labels else "nothing"
    raise DataError(
        f'The {option} "{name}" must hold numbers, such as {example}, and it holds {found}. Write '
        f"those numbers in the file, or name another column with --{option}."
    )


def _dates_or_durations(labels: Sequence[str]) -> str | None:
    """What most of the `labels` are, if they are dates or durations."""
    some = labels[:1000]
    for found, matches in (("dates or times of day", is_date), ("durations", _DURATION.fullmatch)):
        if sum(bool(matches(label)) for label in some) > len(some) / 2:
            return found
    return None


def check_design(table: Table, columns: Mapping[str, str], whole_file: bool) -> None:
    """Refuse weights, clusters, strata or entry times that no fit can take.

    `columns` has the names of the outcome's columns, by the options that give them. A check of the
    `whole_file` does not look at who has which entry, so it finds only one after the last exit.
    """
    for option in ("weights", "cluster", "strata", "entry"):
        if (name := columns.get(option)) is None:
            continue
        values = table.responses[name]
        if np.isnan(values).all():
            raise DataError(
                f'"{name}" must have a value for --{option}. Correct it, or name another column.'
            )
        if option in _NUMBERS_OF:
            _check_numbers(table, name, option, _NUMBERS_OF[option])
        if option == "weights" and ((values < 0).any() or not (values > 0).any()):
            raise DataError(
                f'The weight "{name}" is negative in {(values < 0).sum():,} rows and positive in '
                f"{(values > 0).sum():,}. Weights must be 0 or more, and not all 0. Correct them, "
                "or declare a code for a missing one in `missing`."
            )
        if option == "entry":
            _check_entry(name, values, columns["time"], table, whole_file)


def _check_entry(name: str, entry: Floats, time: str, table: Table, whole_file: bool) -> None:
    exits = table.responses[time]
    if late := (entry > (np.nanmax(exits) if whole_file else exits)).sum():
        rescue = "" if whole_file else " Sums that are already paid for need the latter."
        raise DataError(
            f'The entry "{name}" is after the exit "{time}" in {late:,} rows. Both must be on one '
            f"scale, such as age. Correct those rows, or empty their entry.{rescue}"
        )
