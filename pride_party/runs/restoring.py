"""What a run has stored, read back for a solve, a resumed run or a refit."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from pride_party.analysis.sketch_format import StoredSketch
from pride_party.analysis.sums_columns import HeldSums, PeerSums
from pride_party.analysis.sums_request import Request
from pride_party.config import Dataset
from pride_party.data.alignment import Alignment
from pride_party.data.source import Source
from pride_party.data.table import DataError
from pride_party.data.warnings.id_hints import match_notes
from pride_party.model.received import Received
from pride_party.site.loading import Loaded, load_to_refit
from pride_party.site.site import Site
from pride_party.site.store import Store, StoredCohort
from pride_protocol.plan import Member, Plan
from pride_protocol.spec import RunSpec
from pride_protocol.v1.peer_pb2 import SumsRelease

REQUEST_FILE = "request.npz"
"""A holder's own numbers, in a run by sums."""


def load_stored(store: Store, plan: Plan, me: Member) -> dict[str, StoredSketch]:
    """What each party that sends to `me` has sent by itself, in the order of the plan."""
    found = {}
    for sender in plan.senders_to(me):
        if (stored := store.received(plan.run_id, sender.name)) is None:
            raise _never_arrived(sender.name)
        found[sender.name] = stored
    return found


@dataclass(frozen=True)
class Receipts:
    """All that a holder has received in a run. The large parts stay on disk until `load`."""

    spec: RunSpec
    sketches: Mapping[str, StoredSketch]
    sums: Mapping[str, SumsRelease]
    request: Path

    @classmethod
    def of(cls, store: Store, plan: Plan, me: Member) -> Self:
        """Look them up in the `store`. A release that has not arrived is an error."""
        sketches, sums = load_stored(store, plan, me), store.sums.received(plan.run_id)
        for name, stored in sketches.items():
            if stored.header.marginals and name not in sums:
                raise _never_arrived(name)
        return cls(plan.spec, sketches, sums, store.path(plan.run_id, REQUEST_FILE))

    def load(self) -> tuple[dict[str, Received], HeldSums | None]:
        """The sketches of the peers that sent no sums, by their names, and the others' sums."""
        received, peers = {}, {}
        for name, stored in self.sketches.items():
            if name in self.sums:
                peers[name] = PeerSums(stored.header, stored.load(), self.sums[name])
            else:
                received[name] = stored.as_received()
        if not peers:
            return received, None
        if not self.request.exists():
            run_id = self.request.parent.name
            raise DataError(f"The files of run {run_id} were pruned. Start a new run.")
        return received, HeldSums(self.spec, Request.from_bytes(self.request.read_bytes()), peers)


def _never_arrived(sender: str) -> DataError:
    return DataError(f"The release of {sender} never arrived. Ask for the run to be resumed.")


async def load_cohort(
    site: Site, plan: Plan, section: str, dataset: Dataset, only_to_sketch: bool = False
) -> Loaded:
    """The run's shared rows, from the very file that the run read."""
    ids, digest = await asyncio.to_thread(site.store.cohort(plan.run_id).load)
    changed = DataError(
        f"{dataset.file} has changed since run {plan.run_id}, or its IDs are read in another way, "
        "so it may not line up with that run's sketches. Put the old file back, or start a new run."
    )
    if await site.loader.digest(dataset.file) != digest:
        raise changed
    loaded = await site.loader.load(section, dataset.source, only_to_sketch, digest)
    if (shared := await asyncio.to_thread(_rows_of, loaded, ids)) is None:
        raise changed
    return shared


def cohort_to_refit(
    run_id: str, cohort: StoredCohort, source: Source, schema: str | None
) -> tuple[Loaded, bool]:
    """The run's shared rows from the file as it is now, and whether that has changed."""
    ids, digest = cohort.load()
    if (shared := _rows_of(load_to_refit(source, schema, digest), ids)) is None:
        raise DataError(
            f"{source.file} has changed since run {run_id}, or its IDs are read in another "
            "way, and it now lacks some of the shared IDs. Put those rows back, or start a new run."
        )
    return shared, shared.digest != digest


def _rows_of(loaded: Loaded, ids: list[str]) -> Loaded | None:
    table = loaded.table
    if (alignment := Alignment.by_ids(table.ids, ids)) is None:
        return None
    shared = table.aligned(alignment, overwrite=True)
    return replace(loaded, table=shared, match_notes=match_notes(table.ids, ids, loaded.source))
