"""What a site has allowed each run: its owner's decision, and the attempts used since."""

import sqlite3
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum

from pride_protocol.plan import OFFER_SECONDS, round_name
from pride_protocol.state import now, transaction
from pride_protocol.v1.run_pb2 import Round

DECISIONS_SCHEMA = """
CREATE TABLE decisions (run_id TEXT PRIMARY KEY, decision TEXT NOT NULL);
INSERT INTO decisions SELECT DISTINCT run_id, 'approved' FROM audit
    WHERE event = 'decision' AND detail = 'approved by the owner';
"""
"""The table of decisions. It is filled from the audit log, because stored format 1 has approvals
only as sentences there."""

SCHEMA = """
CREATE TABLE approved_scopes (run_id TEXT PRIMARY KEY, sha256 BLOB NOT NULL, time TEXT NOT NULL);
CREATE TABLE attempts (run_id TEXT NOT NULL, round TEXT NOT NULL);
"""


class Decision(StrEnum):
    """An owner's answer to a run that waited for approval."""

    APPROVED = "approved"
    DECLINED = "declined"


@dataclass(frozen=True)
class Answer:
    """A `decision`, with the `person` who made it and their `reason`, which stay at the site."""

    decision: Decision
    person: str = ""
    reason: str = ""

    @property
    def decider(self) -> str:
        return self.person or "the owner"


class Decisions:
    """The stored decisions of the owner, and each run's count of attempts at its rounds."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def save(self, run_id: str, decision: Decision, scope: bytes = b"") -> None:
        """Keep the owner's answer. An approval covers this `scope`, and resets the attempts."""
        with transaction(self._database):
            self._database.execute("REPLACE INTO decisions VALUES (?, ?)", (run_id, decision))
            if decision == Decision.APPROVED:
                query = "REPLACE INTO approved_scopes VALUES (?, ?, ?)"
                self._database.execute(query, (run_id, scope, now()))
                self._database.execute("DELETE FROM attempts WHERE run_id = ?", (run_id,))

    def latest(self, run_id: str) -> Decision | None:
        """The owner's latest answer for the run, if the owner was ever asked."""
        query = "SELECT decision FROM decisions WHERE run_id = ?"
        row = self._database.execute(query, (run_id,)).fetchone()
        return Decision(row[0]) if row else None

    def approved_scope(self, run_id: str) -> bytes | None:
        """The digest of what the owner last approved for the run, unless that has expired."""
        query = "SELECT sha256, time FROM approved_scopes WHERE run_id = ?"
        if (row := self._database.execute(query, (run_id,)).fetchone()) is None:
            return None
        age = datetime.now(UTC) - datetime.fromisoformat(row[1])
        return row[0] if age.total_seconds() < OFFER_SECONDS else None

    def attempts(self, run_id: str, step: Round.ValueType) -> int:
        """How often the run has begun the round `step` since its last approval, or at all."""
        query = "SELECT count(*) FROM attempts WHERE run_id = ? AND round = ?"
        return int(self._database.execute(query, (run_id, round_name(step))).fetchone()[0])

    def count_attempt(self, run_id: str, step: Round.ValueType) -> None:
        """Note that the run begins the round `step`."""
        self._database.execute("INSERT INTO attempts VALUES (?, ?)", (run_id, round_name(step)))
