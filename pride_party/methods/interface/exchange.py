"""What a method may use in the exchange round. It sees neither the network nor the ledger."""

from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from typing import Protocol

from pride_party.config import Dataset
from pride_party.data.table import DataError, Table
from pride_party.methods.interface.storage import RunStorage
from pride_party.oblivious.multiplication import Multiplication
from pride_protocol.plan import Member, Plan
from pride_protocol.progress import Meter


class PeerLink(Protocol):
    """An ordered, private stream of messages to and from one member of the run."""

    peer: Member

    async def send(self, data: bytes) -> None:
        """Send one message, unless the site's policy refuses the run by now."""

    async def receive(self, limit: int) -> bytes:
        """The peer's next message. More than `limit` bytes is an error."""

    def broken(self, reason: str) -> Exception:
        """The error to raise when the peer breaks the protocol, for this `reason`."""


@dataclass(frozen=True, repr=False, kw_only=True)
class Exchange:
    """One party's attempt at the exchange, and what its site does for it."""

    plan: Plan
    me: Member
    dataset: Dataset
    shared: Table | None
    """The run's rows. A party that has released everything no longer loads them."""
    padded_ids: int = 0
    """With hidden members, the length to which the hidden list was padded."""
    meter: Meter = field(default_factory=Meter)
    """The count of the bytes of long transfers, from which their progress is told."""
    storage: RunStorage
    multiplication: Multiplication
    review: Callable[[], None]
    """Raises if the site's policy refuses the run by now."""
    check_file: Callable[[], Awaitable[None]]
    """Raises if cells that were read only now come from another file than the offer's."""
    announce: Callable[[], None]
    """Tells the coordinator which holders have had their follow-ups."""
    once: Callable[[Callable[[], Coroutine[None, None, None]]], Awaitable[None]]
    """Does some work for the run. No new attempt or offer can cut that short or begin it again."""
    wait: Callable[[float], Awaitable[None]]
    """Lets so many seconds pass, to hide from peers how long some work has taken."""

    @property
    def table(self) -> Table:
        """The run's rows, for a step that cannot do without them."""
        if self.shared is None:
            raise DataError("The run's shared rows are not loaded. Ask for it to be resumed.")
        return self.shared

    @property
    def most_fitted_rows(self) -> int:
        """The most rows that an honest holder can fit."""
        return self.plan.most_fitted_rows(len(self.table), self.padded_ids)
