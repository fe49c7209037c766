"""What left a site in one run, as its owner is shown it."""

import hashlib
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pride_party.methods.descriptions import description_of
from pride_party.methods.envelope import StoredRelease, checksum_of, size_of
from pride_party.methods.interface.description import Export, Figures, columns_text
from pride_party.owner.display import valid_spec
from pride_party.owner.records import stored_run
from pride_party.site.audit import Event
from pride_party.site.store import Store
from pride_protocol.errors import PrideError


@dataclass(frozen=True)
class Sent:
    """A run's release, if the site made one, and its other traffic."""

    run_id: str
    sentences: list[str]
    receivers: list[str]
    release: StoredRelease | None = None
    export: Export | None = None

    @classmethod
    def of(cls, store: Store, run_id: str) -> Self:
        """What left the site with this `store` in the run."""
        spec = valid_spec(stored_run(store, run_id))
        entries = store.audit.entries(run_id)
        traffic = [
            f"On a link with {entry.peer}, it {entry.detail}."
            for entry in entries
            if entry.event in (Event.MATCH, Event.TRANSFER) and entry.detail.startswith("sent ")
        ]
        release, summary = store.sent(run_id), store.release(run_id)
        if not (spec and release and summary):
            return cls(run_id, [f"This party released nothing in run {run_id}.", *traffic], [])
        description = description_of(spec)
        receivers = sorted({entry.peer for entry in entries if entry.event == Event.DOWNLOAD})
        export = description.export(release.header, summary, store.follow_ups.released(run_id))
        shape = description.describe_shape(release.header) + columns_text(summary)
        sentences = [
            description.describe_release(summary),
            f"Sent to {', '.join(receivers) or 'nobody'}: {shape}.",
            f"SHA-256: {checksum_of(release.header).hex()}",
        ]
        return cls(run_id, [*sentences, *export.remarks, *traffic], receivers, release, export)

    @property
    def tables(self) -> dict[str, Figures]:
        """Each labelled table that has a row, by its title."""
        return (
            {name: rows for name, rows in self.export.tables.items() if rows} if self.export else {}
        )

    def to_json(self) -> dict[str, object]:
        """The object that `sent --json` prints."""
        return {
            "run_id": self.run_id,
            "description": self.sentences,
            "receivers": self.receivers,
            "sha256": self.release and checksum_of(self.release.header).hex(),
            "tables": self.tables,
        }

    def values(self) -> NDArray[np.float32]:
        """The sketch or the kernel exactly as it was sent, or else the histograms' points."""
        if (release := self.release) is None or self.export is None:
            raise PrideError(" ".join(self.sentences))
        header = release.header
        if not size_of(header):
            return np.array(self.export.points, np.float32).reshape(-1, 3)
        if not release.path.exists():
            raise PrideError(
                f"The sketch of run {self.run_id} was pruned. `audit` still has its checksum."
            )
        if hashlib.sha256(release.path.read_bytes()).digest() != header.sha256:
            raise PrideError(
                f"{release.path} has changed since it was sent. Restore it from a backup."
            )
        return release.load()
