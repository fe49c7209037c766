"""The phases of an accepted run at a party. Each holds what exists then, and nothing else.

    Unread ──offer──▶ Unmatched ──▶ Matching ──match──▶ Matched ──solve──▶ Solving
                                      ▲                    │
                                      └── a new attempt ───┘

The offer of a run that has stored its match leads straight to `Matched`, or to `Serving`. Whether
a release has been made or received is not a phase: the store alone knows that.
"""

from dataclasses import dataclass
from typing import Self

from pride_party.data.table import Column, Table
from pride_party.data.warnings.doubt import Doubt
from pride_party.peers.transfer import Download
from pride_party.site.loading import Loaded


@dataclass(frozen=True)
class Reading:
    """How the data file was read at the offer. The run goes on only while that holds."""

    columns: tuple[Column, ...]
    people: int
    digest: str
    is_accepted: bool
    """Whether the owner has accepted the schema."""
    notes: list[str]
    doubts: list[Doubt]
    match_notes: list[str]
    matched: int | None = None
    """How many of the file's people are in the run, once the match is finished."""

    @classmethod
    def of(cls, loaded: Loaded) -> Self:
        """The reading of a `loaded` data set, which keeps none of its cells."""
        table = loaded.table
        return cls(
            table.columns,
            len(table),
            loaded.digest,
            loaded.is_accepted,
            loaded.notes,
            loaded.doubts,
            loaded.match_notes,
        )


@dataclass(frozen=True)
class Unread:
    """The phase before the offer has been taken, when nothing has been read."""


@dataclass(frozen=True)
class Unmatched:
    """The phase after the offer, with the table of the whole file."""

    reading: Reading
    whole_file: Table


@dataclass(frozen=True)
class Matching:
    """The phase in which an attempt at the match has taken the table.

    Another attempt must read the file again.
    """

    reading: Reading
    ids: list[str]


@dataclass(frozen=True)
class Matched:
    """The phase after the match, with the table of the run's rows."""

    reading: Reading
    shared: Table
    downloads: dict[str, Download]
    """A download for each peer that sends this party a release, by that peer's name."""
    padded_ids: int
    """With hidden members, the length to which the hidden list was padded."""

    @property
    def rows(self) -> int:
        """The number of the run's rows."""
        return len(self.shared)


@dataclass(frozen=True)
class Serving:
    """The phase of a party without the response whose release is stored. It needs no file."""

    features: int
    rows: int


@dataclass(frozen=True)
class Solving:
    """The phase in which the solve has taken the table, and overwrites it."""

    reading: Reading
    rows: int
    padded_ids: int


Phase = Unread | Unmatched | Matching | Matched | Serving | Solving


def reading_in(phase: Phase) -> Reading | None:
    """How the file was read, or None if it has not been read for this offer."""
    return None if isinstance(phase, Unread | Serving) else phase.reading


def shared_rows_in(phase: Phase) -> int | None:
    """The number of the run's rows, which all members know. None before the match."""
    return phase.rows if isinstance(phase, Matched | Serving | Solving) else None
