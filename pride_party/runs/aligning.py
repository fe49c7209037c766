"""From the outcome of a match to the table of a run's rows.

At a hidden party this work depends on the overlap, so its callers pad its time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pride_party.data.alignment import Alignment
from pride_party.data.table import Table
from pride_party.data.warnings.id_hints import match_notes
from pride_party.runs.permit import Permit
from pride_party.runs.phases import Reading
from pride_party.site.cohorts import Cohort, ids_digest


@dataclass(frozen=True, repr=False)
class Match:
    """What a party has once the last message of a match has crossed."""

    rows: int
    """The number of the run's rows, which every member knows."""
    alignment: Callable[[], Alignment]
    """A call that finds those rows in the party's file."""
    padded_ids: int = 0
    """With hidden members, the length to which the hidden list was padded."""


@dataclass(frozen=True, repr=False)
class Aligned:
    """The run's rows at one party."""

    reading: Reading
    """How the file was read, and how many of its people are in the run."""
    table: Table
    cohort: Cohort


def align(whole_file: Table, reading: Reading, match: Match, permit: Permit) -> Aligned:
    """The run's rows of the `whole_file`, whose cells they take over."""
    table = whole_file.aligned(match.alignment(), overwrite=True)
    own_list = ids_digest(whole_file.ids).hex() if permit.is_hidden else ""
    cohort = Cohort(table.ids, reading.digest, match.padded_ids, own_list)
    people = cohort.people
    notes = match_notes(whole_file.ids, people, permit.dataset.source)
    if permit.is_hidden:  # Or freeing them would later take a time for each shared person.
        table = replace(table, ids=[])
    if membership := permit.membership(reading):
        table = membership.table(table)
    return Aligned(replace(reading, match_notes=notes, matched=len(people)), table, cohort)
