"""Dialling a peer, and the two errors that a peer can cause."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub

from pride_party.peers.tunnel import entrance_to
from pride_party.site.site import Site
from pride_protocol.errors import RoundError
from pride_protocol.plan import Member
from pride_protocol.transport import call_failed, connect, dial_peer
from pride_protocol.v1.peer_pb2_grpc import PeerServiceStub
from pride_protocol.v1.run_pb2 import ERROR_CODE_BAD_PEER, ERROR_CODE_PEER_UNREACHABLE

if TYPE_CHECKING:
    from pride_protocol.v1.peer_pb2_grpc import PeerServiceAsyncStub

DIAL_SECONDS = 7
"""How long a party tries to connect to a peer, in seconds. That is time for several tries, and well
within the coordinator's `GRACE_SECONDS`."""

_SPARE_PING_SECONDS = 15
"""How long a peer may leave a ping unanswered on the spare connection, which carries nothing else,
in seconds."""


def unreachable(peer: str, detail: str) -> RoundError:
    """The error for a call that broke. The coordinator tries the round again."""
    return RoundError(ERROR_CODE_PEER_UNREACHABLE, detail, peer)


def bad_peer(peer: str, reason: str) -> RoundError:
    """The error for a peer that broke the protocol. It ends the run."""
    detail = f"Cannot go on with {peer}: {reason}. Ask its owner to check its version and its log."
    return RoundError(ERROR_CODE_BAD_PEER, detail, peer)


def call_error(peer: Member, error: Exception) -> RoundError:
    """The `bad_peer` or `unreachable` error for a call to the `peer` that ended in this `error`."""
    code = error.code() if isinstance(error, grpc.aio.AioRpcError) else None
    if code == grpc.StatusCode.UNIMPLEMENTED:
        return bad_peer(peer.name, "it speaks another version of the protocol")
    if code == grpc.StatusCode.DATA_LOSS:
        return bad_peer(peer.name, "it found our sketch damaged")
    return unreachable(peer.name, f"Lost the call to {peer.name}. {_advice(peer)}")


@asynccontextmanager
async def calling(site: Site, run_id: str, peer: Member) -> AsyncIterator["PeerServiceAsyncStub"]:
    """Dial a `peer` of an accepted run. A call that fails, ends or stalls raises `call_error`."""
    async with AsyncExitStack() as stack:
        if peer.address:
            entrance = None
            address = peer.address
            proxy = site.config.proxy_for(peer.address)
        else:
            entrance = await stack.enter_async_context(entrance_to(site, run_id, peer.name))
            address = entrance.address
            proxy = None
        channel = await stack.enter_async_context(dial_peer(address, peer, site.credentials, proxy))
        try:
            await connect(channel, DIAL_SECONDS)
        except grpc.aio.AioRpcError as error:
            reason = str(call_failed(error, address, "pride-party serve", proxy))
            if entrance:
                reason = entrance.failure or _advice(peer)
            raise unreachable(peer.name, f"Cannot reach {peer.name}. {reason}") from None
        try:
            async with asyncio.timeout(None) as deadline, AsyncExitStack() as watch:
                if not entrance:  # The relay notices a lost end by itself.
                    spare = dial_peer(address, peer, site.credentials, proxy, _SPARE_PING_SECONDS)
                    await watch.enter_async_context(spare)
                    watch.callback(asyncio.create_task(_expire_if_lost(spare, deadline)).cancel)
                yield PeerServiceStub(channel)
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError, TimeoutError) as error:
            raise call_error(peer, error) from None


async def _expire_if_lost(spare: grpc.aio.Channel, deadline: asyncio.Timeout) -> None:
    """Watch a peer on a `spare` connection, which carries no data for its pings to wait behind."""
    try:
        async for _ in HealthStub(spare).Watch(HealthCheckRequest()):  # type: ignore[attr-defined]
            pass
    except grpc.aio.AioRpcError as error:
        if error.code() == grpc.StatusCode.UNAVAILABLE:
            deadline.reschedule(asyncio.get_running_loop().time())


def _advice(peer: Member) -> str:
    if peer.address is None:
        return "It goes through the relay, so check both sites' connections to the coordinator."
    return f"Check that {peer.name} listens on {peer.address}, and the firewalls between you."
