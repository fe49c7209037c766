"""One run's part of the store, as its method may use it. `RunStorage` explains each call."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pride_party.methods.envelope import StoredRelease
from pride_party.methods.interface.storage import FollowUp, RunStorage
from pride_party.privacy.charge import HolderAllowance
from pride_party.site.store import Store
from pride_protocol.errors import UsageError
from pride_protocol.state import write_private


@dataclass(frozen=True)
class RunStore(RunStorage):
    """The `RunStorage` of a daemon: its `Store`, restricted to one run."""

    _store: Store
    _run_id: str

    def sent(self) -> StoredRelease | None:
        return self._store.sent(self._run_id)

    def method_state(self) -> bytes:
        return self._store.method_state(self._run_id)

    def received(self, sender: str) -> StoredRelease | None:
        return self._store.received(self._run_id, sender)

    def allowance_for(self, holder: str) -> HolderAllowance:
        return self._store.ledger.allowance_for(self._run_id, holder)

    def release_follow_up(self, holder: str, draw: Callable[[HolderAllowance], FollowUp]) -> bytes:
        allowance = self.allowance_for(holder)
        is_owed = bool(allowance.shares)
        follow_up = draw(allowance)
        if allowance.shares or not is_owed:
            raise UsageError(f"The method made a release for {holder} without the noise it owes.")
        self._store.follow_ups.save_release(self._run_id, holder, follow_up)
        return follow_up.message

    def follow_ups_sent(self) -> dict[str, bytes]:
        return self._store.follow_ups.released(self._run_id)

    def save_follow_up_from(self, sender: str, follow_up: FollowUp) -> None:
        self._store.follow_ups.save_receipt(self._run_id, sender, follow_up)

    def follow_ups_received(self) -> dict[str, bytes]:
        return self._store.follow_ups.received(self._run_id)

    def save_failed_check(self, holder: str) -> None:
        self._store.follow_ups.save_failed_check(self._run_id, holder)

    @property
    def folder(self) -> Path:
        return self._store.folder(self._run_id)

    def save_file(self, name: str, data: bytes) -> None:
        write_private(self.folder / name, data)

    def file(self, name: str) -> bytes | None:
        return path.read_bytes() if (path := self.folder / name).exists() else None
