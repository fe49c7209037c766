"""A party's state on disk: its runs, releases and results, beside the ledger and the audit log."""

import asyncio
import hashlib
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np

from pride_party.config import Budget
from pride_party.methods.envelope import Draft, StoredRelease, checksum_of
from pride_party.privacy.charge import Charge
from pride_party.site.audit import AuditLog, Event
from pride_party.site.cohorts import StoredCohort
from pride_party.site.decisions import Decisions
from pride_party.site.follow_ups import FollowUps
from pride_party.site.kept_matches import KeptMatches
from pride_party.site.ledger import Ledger
from pride_party.site.lost_releases import LostReleases
from pride_party.site.migrations import MIGRATIONS
from pride_protocol.state import open_database, private_folder, settle, transaction, write_private
from pride_protocol.v1.coordinator_pb2 import Released
from pride_protocol.v1.owner_pb2 import Fit, Release, SiteRun
from pride_protocol.v1.peer_pb2 import SketchHeader
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE, RunState


class Store:
    """A party's database, and its runs' files in the state folder."""

    def __init__(self, state: Path) -> None:
        self._sketches = state / "sketches"
        self._finished = state / "solved"
        self._database = open_database(state / "party.db", MIGRATIONS)
        self.ledger = Ledger(self._database)
        self.audit = AuditLog(self._database)
        self.follow_ups = FollowUps(self._database, self.ledger, self.audit)
        self.decisions = Decisions(self._database)
        self.lost = LostReleases(self._database, self.ledger, self.audit)
        self.matches = KeptMatches(self._sketches)

    def close(self) -> None:
        """Close the database."""
        self._database.close()

    def save_schema(self, dataset: str, schema: str) -> None:
        """Keep the JSON of the `dataset`'s schema, in place of any earlier one."""
        self._database.execute("REPLACE INTO schemas VALUES (?, ?)", (dataset, schema.encode()))

    def schema(self, dataset: str) -> str | None:
        """The JSON of the `dataset`'s schema, if it has been read before."""
        blob = self._blob("SELECT json FROM schemas WHERE dataset = ?", dataset)
        return None if blob is None else blob.decode()

    def save_run(self, run: SiteRun) -> None:
        """Keep the record of a `run`. Its fit stays."""
        self._database.execute(
            "INSERT INTO runs VALUES (?1, ?2, NULL) ON CONFLICT (run_id) DO UPDATE SET run = ?2",
            (run.plan.run_id, run.SerializeToString()),
        )

    def runs(self) -> list[SiteRun]:
        """The record of each run, oldest first."""
        rows = self._database.execute("SELECT run FROM runs ORDER BY rowid")
        return [SiteRun.FromString(run) for (run,) in rows]

    def run(self, run_id: str) -> SiteRun | None:
        """The run's record, if it was ever offered."""
        blob = self._blob("SELECT run FROM runs WHERE run_id = ?", run_id)
        return None if blob is None else SiteRun.FromString(blob)

    def set_state(self, run_id: str, state: RunState.ValueType, error: str = "") -> None:
        """Note in the run's record how its solve stands."""
        record = self.run(run_id) or SiteRun()
        record.state, record.error = state, error
        self.save_run(record)

    def finished_fit_path(self, run_id: str) -> Path:
        """Where the worker leaves the run's own result, for `collect_fits`."""
        return private_folder(self._finished) / f"{run_id}.fit"

    def collect_fits(self) -> None:
        """Move the results that the worker has left into their runs' records."""
        for path in self._finished.glob("*.fit"):
            with transaction(self._database):
                query = "UPDATE runs SET fit = ? WHERE run_id = ?"
                if self._database.execute(query, (path.read_bytes(), path.stem)).rowcount:
                    self.set_state(path.stem, RUN_STATE_DONE)
            path.unlink()

    def fit(self, run_id: str) -> Fit | None:
        """The run's own result, if its solve has finished."""
        blob = self._blob("SELECT fit FROM runs WHERE run_id = ?", run_id)
        return None if blob is None else Fit.FromString(blob)

    async def save_release(self, draft: Draft, charge: Charge, budget: Budget) -> None:
        """Store a release and charge for it, both or neither.

        Peers are served only what `sent` finds, and it finds a release only once the transaction
        with its charge is on disk. A run gets one release: a second is refused before it can
        touch the first.
        """
        run_id = charge.run_id
        data = np.ascontiguousarray(draft.values, "<f4").reshape(-1).view(np.uint8).data
        draft.header.sha256 = (await asyncio.to_thread(hashlib.sha256, data)).digest()
        # A cancelled run's thread may still be writing, so each draw has a file of its own.
        file = self.folder(run_id) / f"draw-{secrets.token_hex(8)}"
        await asyncio.to_thread(write_private, file, data)
        if self.sent(run_id):
            file.unlink()
            raise FileExistsError("This run already has a sketch.")
        settle(file, self.folder(run_id) / "sent.f32")
        cover = f"ε = {charge.epsilon:g}, δ = {charge.delta:g}" if charge.cost else "unprotected"
        with transaction(self._database):
            self.ledger.charge(charge, budget, draft.charge_parts)
            self._database.execute(
                "INSERT INTO releases VALUES (?, ?, ?)",
                (run_id, draft.header.SerializeToString(), draft.summary.SerializeToString()),
            )
            if draft.method_state:
                query = "INSERT INTO method_states VALUES (?, ?)"
                self._database.execute(query, (run_id, draft.method_state))
            detail = f"{draft.description}; {charge.method}, {cover}"
            self.audit.record(run_id, Event.RELEASE, "", detail, checksum_of(draft.header))

    def sent(self, run_id: str) -> StoredRelease | None:
        """This party's release in the run. There is one only once its charge is on disk."""
        blob = self._blob("SELECT header FROM releases WHERE run_id = ?", run_id)
        if blob is None:
            return None
        return StoredRelease(SketchHeader.FromString(blob), self.folder(run_id) / "sent.f32")

    def release(self, run_id: str) -> Release | None:
        """The owner's summary of this party's release in the run, if there is one."""
        blob = self._blob("SELECT release FROM releases WHERE run_id = ?", run_id)
        return None if blob is None else Release.FromString(blob)

    def method_state(self, run_id: str) -> bytes:
        """What the run's method has kept with its release, for the follow-ups."""
        return self._blob("SELECT state FROM method_states WHERE run_id = ?", run_id) or b""

    def lacks(self, released: Released) -> bool:
        """Whether the store lacks the charge for what was `released`, or a holder's follow-up."""
        if self.ledger.charge_of(released.run_id) is None:
            return True
        return not self.ledger.holders_owed(released.run_id).isdisjoint(released.served)

    def save_cohort(self, run_id: str, cohort: bytes) -> None:
        """Keep the run's rows, as `Cohort.encode` gives them."""
        write_private(self.folder(run_id) / "cohort.json", cohort)

    def has_cohort(self, run_id: str) -> bool:
        """Whether the run's shared IDs are stored."""
        return (self._sketches / run_id / "cohort.json").exists()

    def forget_cohort(self, run_id: str) -> None:
        """Delete the run's shared IDs, before another match."""
        (self._sketches / run_id / "cohort.json").unlink(missing_ok=True)

    def prune(self, run_id: str) -> int:
        """Delete a run's files and give their size. Its records stay, so nothing is redrawn."""
        files = list((self._sketches / run_id).glob("*"))
        size = sum(file.stat().st_size for file in files)
        shutil.rmtree(self._sketches / run_id, ignore_errors=not files)
        if files:
            detail = "deleted the run's list of shared IDs, and its other files"
            self.audit.record(run_id, Event.PRUNING, "", detail, b"")
        return size

    def cohort(self, run_id: str) -> StoredCohort:
        """The run's shared IDs, which may have been pruned."""
        return StoredCohort(self._sketches / run_id / "cohort.json")

    def sketch_bytes(self, run_id: str) -> int:
        """The bytes of this party's release in the run, and of all that has arrived of others'."""
        size = 0
        for pattern in ("sent.f32", "from-*"):
            for path in (self._sketches / run_id).glob(pattern):
                with suppress(FileNotFoundError):  # A finished download is being renamed.
                    size += path.stat().st_size
        return size

    def receipt_path(self, run_id: str, sender: str) -> Path:
        """Where the `sender`'s release in the run is kept."""
        return self.folder(run_id) / f"from-{sender}.f32"

    def save_receipt(self, run_id: str, sender: str, header: SketchHeader, shape: str) -> None:
        """Note that the `sender`'s release has arrived whole, and log it with its `shape`."""
        with transaction(self._database):
            self._database.execute(
                "INSERT INTO receipts VALUES (?, ?, ?)",
                (run_id, sender, header.SerializeToString()),
            )
            self.audit.record(run_id, Event.RECEIPT, sender, shape, checksum_of(header))

    def received(self, run_id: str, sender: str) -> StoredRelease | None:
        """The `sender`'s release in the run, if it has arrived whole."""
        query = "SELECT header FROM receipts WHERE run_id = ? AND sender = ?"
        if (blob := self._blob(query, run_id, sender)) is None:
            return None
        return StoredRelease(SketchHeader.FromString(blob), self.receipt_path(run_id, sender))

    def folder(self, run_id: str) -> Path:
        """Where the run's files are kept."""
        return private_folder(self._sketches / run_id)

    def _blob(self, query: str, *arguments: str) -> bytes | None:
        row = self._database.execute(query, arguments).fetchone()
        return row[0] if row else None
