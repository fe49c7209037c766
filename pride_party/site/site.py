"""What every part of a running daemon needs."""

from dataclasses import dataclass, field
from functools import cached_property

from pride_party.config import PartyConfig
from pride_party.site.loading import Loader
from pride_party.site.notifier import Notifier
from pride_party.site.policy_file import PolicyFile
from pride_party.site.shared_tasks import SharedTasks
from pride_party.site.solves import Solves
from pride_party.site.store import Store
from pride_protocol.certificates import Credentials, Identity


@dataclass(frozen=True)
class Site:
    """A running party's configuration, credentials, store and solves."""

    config: PartyConfig
    """The configuration at the daemon's start, for its addresses. Data sets come from `policy`."""
    credentials: Credentials
    store: Store
    policy: PolicyFile
    solves: Solves
    preparations: SharedTasks = field(default_factory=SharedTasks)
    """The work that methods are doing once for a run. It outlasts its attempt and the run's end,
    or a coordinator could have it repeated and time it."""
    notifier: Notifier = field(default_factory=Notifier)

    @cached_property
    def loader(self) -> Loader:
        return Loader(self.store)

    @cached_property
    def name(self) -> str:
        return Identity.of(self.credentials.certificate).name
