"""The audit log: what this site was asked, what it decided, and what left it."""

import sqlite3
from dataclasses import dataclass
from enum import StrEnum

from pride_protocol.state import now

SCHEMA = """
CREATE TABLE IF NOT EXISTS audit (
    time TEXT NOT NULL, run_id TEXT NOT NULL, event TEXT NOT NULL, peer TEXT NOT NULL,
    detail TEXT NOT NULL, sha256 TEXT NOT NULL);
"""


class Event(StrEnum):
    """Each is on disk before the step that it records can give anything away."""

    OFFER = "offer"
    """The checksum is that of the plan, here and in the next two."""
    DECISION = "decision"
    FAILURE = "failure"
    MATCH = "match"
    """The checksum is that of this site's IDs, or of the shared ones once they are found.

    When a link opens it is the fingerprint of the peer's key, and when it closes that of all the
    bytes sent.
    """
    TRANSFER = "transfer"
    """A link for sums, with checksums as for those of a match."""
    RELEASE = "release"
    """The checksum is that of the sketch or of the sums, here and in the next two."""
    DOWNLOAD = "download"
    RECEIPT = "receipt"
    REFUSAL = "refusal"
    """A peer's call was turned down. The checksum is the fingerprint of the caller's key."""
    RECOVERY = "recovery"
    """A lost release was noticed or charged. The checksum is that of the coordinator's word."""


@dataclass(frozen=True)
class Entry:
    time: str
    run_id: str
    event: str
    peer: str
    detail: str
    sha256: str


class AuditLog:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def record(self, run_id: str, event: Event, peer: str, detail: str, sha256: bytes) -> None:
        """Append an entry, which is on disk when this returns. `Event` says what `sha256` is of."""
        self._database.execute(
            "INSERT INTO audit VALUES (?, ?, ?, ?, ?, ?)",
            (now(), run_id, event, peer, detail, sha256.hex()),
        )

    def entries(self, run_id: str | None = None) -> list[Entry]:
        """Those of one run, or else of all, oldest first."""
        query = "SELECT * FROM audit WHERE ?1 IS NULL OR run_id = ?1 ORDER BY rowid"
        return [Entry(*row) for row in self._database.execute(query, (run_id,))]
