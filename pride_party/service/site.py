"""What every part of a running daemon needs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import grpc

from pride_party.config import PartyConfig
from pride_party.service.loading import Loader
from pride_party.service.policy_file import PolicyFile
from pride_party.service.solves import Solves
from pride_party.service.store import Store
from pride_protocol.certificates import Credentials, Identity
from pride_protocol.errors import RoundError
from pride_protocol.plan import Member
from pride_protocol.transport import dial
from pride_protocol.v1.peer_pb2_grpc import PeerServiceStub
from pride_protocol.v1.run_pb2 import ERROR_CODE_BAD_PEER, ERROR_CODE_PEER_UNREACHABLE

if TYPE_CHECKING:
    from pride_protocol.v1.peer_pb2_grpc import PeerServiceAsyncStub

DIAL_SECONDS = 7


def unreachable(peer: str, detail: str) -> RoundError:
    return RoundError(ERROR_CODE_PEER_UNREACHABLE, detail, peer)


def bad_peer(peer: str, reason: str) -> RoundError:
    detail = f"Cannot go on with {peer}: {reason}. Ask its owner to check its version and its log."
    return RoundError(ERROR_CODE_BAD_PEER, detail, peer)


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

    @asynccontextmanager
    async def calling(self, peer: Member) -> AsyncIterator["PeerServiceAsyncStub"]:
        """Dial a peer, trusting the one key that the accepted plan gives for it."""
        if peer.address is None:
            raise ValueError("This peer only dials out.")
        advice = f"Check that {peer.name} listens on {peer.address}, and the firewalls between you."
        credentials = replace(self.credentials, authority=peer.certificate)
        async with dial(peer.address, peer.identity, credentials, self.config.proxy) as channel:
            try:
                await asyncio.wait_for(channel.channel_ready(), DIAL_SECONDS)
            except TimeoutError:
                raise unreachable(peer.name, f"Cannot reach {peer.name}. {advice}") from None
            try:
                yield PeerServiceStub(channel)
            except grpc.aio.AioRpcError as error:
                if error.code() == grpc.StatusCode.UNIMPLEMENTED:
                    raise bad_peer(peer.name, "it speaks another version of the protocol") from None
                if error.code() == grpc.StatusCode.DATA_LOSS:
                    raise bad_peer(peer.name, "it found our sketch damaged") from None
                raise unreachable(peer.name, f"Lost the call to {peer.name}. {advice}") from None
            except (asyncio.InvalidStateError, TimeoutError):  # The call has ended, or stalled.
                raise unreachable(peer.name, f"Lost the call to {peer.name}. {advice}") from None
