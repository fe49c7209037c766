"""Releases that the coordinator knows of and this state lacks, because it is an old copy.

A run with such a lost release never releases again. Until the owner has put its cost on the ledger,
the site pays for no other run either.
"""

import hashlib
import sqlite3

from pride_party.privacy.charge import Charge
from pride_party.site.audit import AuditLog, Event
from pride_party.site.ledger import Ledger
from pride_protocol.errors import RoundError
from pride_protocol.state import transaction
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import PastRelease

SCHEMA = """
CREATE TABLE lost_releases (run_id TEXT PRIMARY KEY, message BLOB NOT NULL);
"""

RECOVER = "pride-party budget --recover"
"""The command that puts lost releases on the ledger."""


class LostReleases:
    """The stored reports of lost releases, and the checks that refuse runs because of them."""

    def __init__(self, database: sqlite3.Connection, ledger: Ledger, audit: AuditLog) -> None:
        self._database = database
        self._ledger = ledger
        self._audit = audit

    def save(self, release: PastRelease) -> None:
        """Keep the coordinator's report of a `release`, unless its run already has one."""
        run_id = release.released.run_id
        query = "INSERT OR IGNORE INTO lost_releases VALUES (?, ?)"
        with transaction(self._database):
            if self._database.execute(query, (run_id, release.SerializeToString())).rowcount:
                self._log(release, "it knows of a release that this state lacks")

    def uncharged(self) -> list[PastRelease]:
        """The lost releases whose cost is not on the ledger, oldest first."""
        rows = self._database.execute(
            "SELECT message FROM lost_releases WHERE run_id NOT IN (SELECT run_id FROM charges) "
            "ORDER BY rowid"
        )
        return [PastRelease.FromString(message) for (message,) in rows]

    def recover(self, release: PastRelease, charge: Charge) -> None:
        """Put the `charge` for a lost `release` on the ledger, with the match that it followed."""
        with transaction(self._database):
            if self._ledger.charge_of(charge.run_id) is None:
                self._ledger.enter_past(charge, release.peers)
                self._log(release, "the owner has charged the lost release")

    def check_run(self, run_id: str) -> None:
        """Refuse a run that has lost a release. New noise for it would spend its cost again."""
        query = "SELECT 1 FROM lost_releases WHERE run_id = ?"
        if self._database.execute(query, (run_id,)).fetchone():
            raise RoundError(
                wire.ERROR_CODE_DECLINED,
                "The coordinator knows of a release in this run that the state folder lacks, as "
                "after a backup is restored. No run releases twice, so ask for a new one.",
                limit=wire.LIMIT_RELEASE_LOST,
            )

    def check_ledger(self) -> None:
        """Refuse to spend anything while a lost release leaves the remaining budget unknown."""
        if self.uncharged():
            detail = self.describe()
            raise RoundError(wire.ERROR_CODE_DECLINED, detail, limit=wire.LIMIT_LEDGER_BEHIND)

    def describe(self) -> str:
        """What the owner must know and do about lost releases. Empty if the ledger lacks none."""
        if not (count := len(self.uncharged())):
            return ""
        return (
            f"The ledger lacks {count} of the releases that the coordinator knows of, as after a "
            f"backup is restored. Every paid run is refused until you run: {RECOVER}"
        )

    def _log(self, release: PastRelease, detail: str) -> None:
        digest = hashlib.sha256(release.SerializeToString()).digest()
        self._audit.record(release.released.run_id, Event.RECOVERY, "coordinator", detail, digest)
