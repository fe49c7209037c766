"""The part of a site's store that a method may use: that of one run."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from pride_party.methods.envelope import StoredRelease
from pride_party.privacy.charge import HolderAllowance


@dataclass(frozen=True, repr=False)
class FollowUp:
    """A release to one holder alone, which follows the release that all holders get."""

    message: bytes
    description: str
    """The audit log's words for it."""


class RunStorage(Protocol):
    """What it has saved is on disk when the call returns."""

    def sent(self) -> StoredRelease | None:
        """This party's release. There is one only once its charge is on disk."""

    def method_state(self) -> bytes:
        """The `method_state` of the draft of that release."""

    def received(self, sender: str) -> StoredRelease | None:
        """The `sender`'s release, if it has arrived whole."""

    def allowance_for(self, holder: str) -> HolderAllowance:
        """A copy of what the charge has left for the `holder`. Spending it changes no record."""

    def release_follow_up(self, holder: str, draw: Callable[[HolderAllowance], FollowUp]) -> bytes:
        """Have `draw` use up what the charge has left for the `holder`, and keep its message.

        Only the message that this returns may be sent. There is never a second one.
        """

    def follow_ups_sent(self) -> dict[str, bytes]:
        """The message for each holder that has had its follow-up."""

    def save_follow_up_from(self, sender: str, follow_up: FollowUp) -> None:
        """Keep what this holder has got from the `sender`."""

    def follow_ups_received(self) -> dict[str, bytes]:
        """The message from each sender whose follow-up has arrived."""

    def save_failed_check(self, holder: str) -> None:
        """Note that the `holder` has been caught cheating, which ends the run for good."""

    @property
    def folder(self) -> Path:
        """Where the run's files are. They go when the run is pruned."""

    def save_file(self, name: str, data: bytes) -> None:
        """Keep a file in that folder, whole or not at all."""

    def file(self, name: str) -> bytes | None:
        """What `save_file` has kept under this `name`, if it is there."""
