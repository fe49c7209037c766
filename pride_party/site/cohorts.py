"""A run's rows as a party stores them, by which a resumed run or a refit lines up with the run."""

import hashlib
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pride_party.data.alignment import NO_ID
from pride_party.data.table import DataError

_BYTES_PER_ABSENT_ROW = len(json.dumps([NO_ID] * 2)) // 2
"""The bytes that a row takes in the stored list, if the party's file lacks it."""


@dataclass(frozen=True, repr=False)
class Cohort:
    """The outcome of a run's match."""

    ids: list[str]
    """The ID of each row. A hidden party has `NO_ID` for each row that its file lacks."""
    file_digest: str
    """The SHA-256 of the file that the IDs were matched from."""
    padded_ids: int = 0
    """With hidden members, the length to which the hidden list was padded."""
    list_digest: str = ""
    """At a hidden party, the `ids_digest` of its whole list."""

    @property
    def people(self) -> list[str]:
        """The IDs of the rows that this party's file has."""
        return [each for each in self.ids if each != NO_ID]

    def encode(self, whole_list: Sequence[str] = ()) -> bytes:
        """The stored form. Given the party's `whole_list`, its size does not show the overlap."""
        stored: dict[str, object] = {"public_rows": len(self.ids) + self.padded_ids}
        stored |= {"file_sha256": self.file_digest, "ids": self.ids}
        if self.padded_ids:
            stored |= {"padded_ids": self.padded_ids, "list_sha256": self.list_digest}
        text = json.dumps(stored)
        if whole_list:
            most = len(json.dumps(stored | {"ids": whole_list}))
            text = text.ljust(most + _BYTES_PER_ABSENT_ROW * len(self.ids))
        return text.encode()


@dataclass(frozen=True)
class StoredCohort:
    """The file with a run's `Cohort`. The worker process can read it without the database."""

    path: Path

    @property
    def public_rows(self) -> int:
        """The run's rows and padded IDs together, which all members know. It takes no time to find.

        The file's size must not stand in for it, since that shows a hidden list's true length.
        """
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            if found := re.match(rb'{"public_rows": (\d+)', file.read(64)):
                return int(found[1])
        return 0

    def load(self) -> Cohort:
        """The cohort, unless it has been pruned."""
        try:
            stored = json.loads(self.path.read_bytes())
        except FileNotFoundError:
            raise DataError(
                f"The sketches of run {self.path.parent.name} were pruned. Start a new run."
            ) from None
        hidden = stored.get("padded_ids", 0), stored.get("list_sha256", "")
        return Cohort(stored["ids"], stored["file_sha256"], *hidden)


def ids_digest(ids: Sequence[str]) -> bytes:
    """The SHA-256 of a list of IDs in this order."""
    return hashlib.sha256(json.dumps(ids).encode()).digest()
