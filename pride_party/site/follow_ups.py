"""What a party stores of follow-ups: releases to one holder, which follow the one that all get."""

import hashlib
import sqlite3

from pride_party.methods.interface.storage import FollowUp
from pride_party.site.audit import AuditLog, Event
from pride_party.site.ledger import Ledger
from pride_protocol.state import transaction

SCHEMA = """
CREATE TABLE sums_released (
    run_id TEXT NOT NULL, holder TEXT NOT NULL, message BLOB NOT NULL,
    PRIMARY KEY (run_id, holder));
CREATE TABLE sums_received (
    run_id TEXT NOT NULL, sender TEXT NOT NULL, message BLOB NOT NULL,
    PRIMARY KEY (run_id, sender));
CREATE TABLE failed_checks (run_id TEXT PRIMARY KEY, holder TEXT NOT NULL);
"""


class FollowUps:
    """The stored follow-ups that this party has sent and received, such as a holder's sums."""

    def __init__(self, database: sqlite3.Connection, ledger: Ledger, audit: AuditLog) -> None:
        self._database = database
        self._ledger = ledger
        self._audit = audit

    def save_release(self, run_id: str, holder: str, follow_up: FollowUp) -> None:
        """Keep the message for this `holder` before it is sent, and mark its parts of the charge.

        A second follow-up for a holder is an error: the charge pays for one, and the table's key
        allows no more.
        """
        with transaction(self._database):
            query = "INSERT INTO sums_released VALUES (?, ?, ?)"
            self._database.execute(query, (run_id, holder, follow_up.message))
            self._ledger.mark_drawn(run_id, holder)
            self._log(run_id, Event.RELEASE, holder, follow_up)

    def released(self, run_id: str) -> dict[str, bytes]:
        """The message for each holder that has had its follow-up."""
        query = "SELECT holder, message FROM sums_released WHERE run_id = ?"
        return dict(self._database.execute(query, (run_id,)))

    def save_receipt(self, run_id: str, sender: str, follow_up: FollowUp) -> None:
        """Keep what this holder has got from the `sender`."""
        with transaction(self._database):
            query = "INSERT INTO sums_received VALUES (?, ?, ?)"
            self._database.execute(query, (run_id, sender, follow_up.message))
            self._log(run_id, Event.RECEIPT, sender, follow_up)

    def received(self, run_id: str) -> dict[str, bytes]:
        """The message from each sender whose follow-up has arrived."""
        query = "SELECT sender, message FROM sums_received WHERE run_id = ?"
        return dict(self._database.execute(query, (run_id,)))

    def save_failed_check(self, run_id: str, holder: str) -> None:
        """Note that this `holder` has failed a transfer's check, which ends the run for good."""
        query = "INSERT OR IGNORE INTO failed_checks VALUES (?, ?)"
        with transaction(self._database):
            self._database.execute(query, (run_id, holder))
            self._audit.record(run_id, Event.FAILURE, holder, "failed the check of a transfer", b"")

    def failed_check(self, run_id: str) -> str | None:
        """The holder that has failed a transfer's check in the run, if any has."""
        query = "SELECT holder FROM failed_checks WHERE run_id = ?"
        row = self._database.execute(query, (run_id,)).fetchone()
        return row[0] if row else None

    def _log(self, run_id: str, event: Event, peer: str, follow_up: FollowUp) -> None:
        digest = hashlib.sha256(follow_up.message).digest()
        self._audit.record(run_id, event, peer, follow_up.description, digest)
