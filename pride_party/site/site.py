"""What every part of a running daemon needs."""

from dataclasses import dataclass
from functools import cached_property

from pride_party.config import PartyConfig
from pride_party.site.loading import Loader
from pride_party.site.policy_file import PolicyFile
from pride_party.site.solves import Solves
from pride_party.site.store import Store
from pride_protocol.certificates import Credentials, Identity


@dataclass(frozen=True)
class Site:
    config: PartyConfig
    """As at the daemon's start, for its addresses. The data sets are read from `policy`."""
    credentials: Credentials
    store: Store
    policy: PolicyFile
    solves: Solves

    @cached_property
    def loader(self) -> Loader:
        return Loader(self.store)

    @cached_property
    def name(self) -> str:
        return Identity.of(self.credentials.certificate).name
