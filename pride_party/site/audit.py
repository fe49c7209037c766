"""The audit log: what this site was asked, what it decided, and what left it."""

import sqlite3
from contextlib import nullcontext
from dataclasses import dataclass
from enum import StrEnum

from pride_protocol.state import now, transaction

SCHEMA = """
CREATE TABLE IF NOT EXISTS audit (
    time TEXT NOT NULL, run_id TEXT NOT NULL, event TEXT NOT NULL, peer TEXT NOT NULL,
    detail TEXT NOT NULL, sha256 TEXT NOT NULL);
"""

DECIDERS_SCHEMA = """
CREATE TABLE deciders (entry INTEGER PRIMARY KEY, person TEXT NOT NULL, reason TEXT NOT NULL);
"""
"""Who made a decision, and why, by the rowid of its entry. No entry is ever deleted."""


class Event(StrEnum):
    """The kind of an audit entry, which also decides what the entry's checksum is of.

    Each entry is on disk before the step that it records can give anything away.
    """

    OFFER = "offer"
    """The coordinator offered a run. The checksum is that of the plan."""
    DECISION = "decision"
    """The policy or the owner decided on a run. The checksum is that of the plan."""
    FAILURE = "failure"
    """A round failed, with the plan's checksum, or a holder failed a transfer's check,
    with none."""
    MATCH = "match"
    """A step of the match. The checksum is that of this site's IDs, or of the shared ones once
    found.

    When a link opens, the checksum is the fingerprint of the peer's key. When the link closes, it
    is that of all the bytes sent.
    """
    TRANSFER = "transfer"
    """A link for sums opened or closed. The checksums are as for a link of the match."""
    RELEASE = "release"
    """This site stored a release. The checksum is that of the sketch, histograms or sums."""
    DOWNLOAD = "download"
    """This site began to send its release to a peer. The checksum is that of the release."""
    RECEIPT = "receipt"
    """A peer's release arrived whole. The checksum is that of the release."""
    REFUSAL = "refusal"
    """A peer's call was turned down. The checksum is the fingerprint of the caller's key."""
    RECOVERY = "recovery"
    """A lost release was noticed or charged. The checksum is that of the coordinator's message."""
    PRUNING = "pruning"
    """A run's files were deleted, among them its list of shared IDs. There is no checksum."""


@dataclass(frozen=True)
class Entry:
    """One row of the audit log."""

    time: str
    run_id: str
    event: str
    peer: str
    detail: str
    sha256: str
    person: str = ""
    """For an owner's decision: who made it, as the terminal or the console was told."""
    reason: str = ""


class AuditLog:
    """The audit log's table in the party's database. Entries are only ever appended."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def record(
        self,
        run_id: str,
        event: Event,
        peer: str,
        detail: str,
        sha256: bytes,
        person: str = "",
        reason: str = "",
    ) -> None:
        """Append an entry, which is on disk when this returns. `Event` says what `sha256` is of."""
        entry = (now(), run_id, event, peer, detail, sha256.hex())
        with transaction(self._database) if person or reason else nullcontext():
            added = self._database.execute("INSERT INTO audit VALUES (?, ?, ?, ?, ?, ?)", entry)
            if person or reason:
                query = "INSERT INTO deciders VALUES (?, ?, ?)"
                self._database.execute(query, (added.lastrowid, person, reason))

    def entries(self, run_id: str | None = None) -> list[Entry]:
        """The entries of one run, or else of all runs, oldest first."""
        query = """
            SELECT audit.*, coalesce(person, ''), coalesce(reason, '')
            FROM audit LEFT JOIN deciders ON entry = audit.rowid
            WHERE ?1 IS NULL OR run_id = ?1 ORDER BY audit.rowid"""
        return [Entry(*row) for row in self._database.execute(query, (run_id,))]
