"""The relay: it joins the streams of two members of a run, and passes on what each sends.

Inside is the pair's own TLS. The relay never dials, and stores nothing. It reads a part only once
it has passed on the one before, so gRPC's flow control holds back a sender whose receiver is slow.

The caller opens the RPC `Relay` with the run and its peer's name. The coordinator checks that the
run is under way and that this pair needs the relay, and sends the peer a ticket on its control
stream. The peer checks the same, and opens `Relay` with that ticket.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

import grpc

from pride_coordinator.schedule import Schedule
from pride_protocol.certificates import fingerprint
from pride_protocol.plan import Plan
from pride_protocol.transport import CALL_SECONDS, Caller, RefusalError, race
from pride_protocol.v1.coordinator_pb2 import ConnectResponse, RelayRequest, RelayResponse, Tunnel

MOST_TUNNELS = 8
"""From one member of a run to another. An attempt needs three, and a broken one can linger."""


@dataclass(frozen=True)
class End:
    """One party's call."""

    requests: AsyncIterator[RelayRequest]
    write: Callable[[RelayResponse], Awaitable[None]]


@dataclass(frozen=True)
class _Tunnel:
    route: tuple[str, str, str]
    """The run, the party that asked for it, and the other one."""
    answer: asyncio.Future[End]
    is_closed: asyncio.Event = field(default_factory=asyncio.Event)


class Relay:
    def __init__(self, schedule: Schedule, is_on: bool) -> None:
        self._schedule, self.is_on = schedule, is_on
        self._tunnels: dict[bytes, _Tunnel] = {}
        self.bytes_passed = 0

    async def join(self, caller: Caller, tunnel: Tunnel, end: End) -> None:
        """Make the `caller`'s `end` one of this `tunnel`'s, and return when that closes."""
        if not self.is_on:
            raise RefusalError(
                "The coordinator does not relay. Its operator can set `relay = true`."
            )
        name, run = caller.identity.name, self._schedule.under_way(tunnel.run_id)
        if run is None or not _is_relayed(Plan.from_wire(run.status.plan), caller, tunnel.peer):
            raise RefusalError("The relay joins only two members of a run under way that need it.")
        work = self._answer if tunnel.ticket else self._ask
        await race(work(name, tunnel, end), run.is_over.wait())

    async def _ask(self, name: str, asked: Tunnel, end: End) -> None:
        route, ticket = (asked.run_id, name, asked.peer), secrets.token_bytes(16)
        if sum(tunnel.route == route for tunnel in self._tunnels.values()) >= MOST_TUNNELS:
            raise RefusalError(
                "This pair has too many tunnels.", grpc.StatusCode.RESOURCE_EXHAUSTED
            )
        loop, call = (
            asyncio.get_running_loop(),
            Tunnel(run_id=asked.run_id, peer=name, ticket=ticket),
        )
        absent = RefusalError(f"{asked.peer} did not come to the relay.", grpc.StatusCode.ABORTED)
        if not self._schedule.tell(asked.peer, ConnectResponse(tunnel=call)):
            raise absent
        tunnel = self._tunnels[ticket] = _Tunnel(route, loop.create_future())
        try:
            await asyncio.wait([tunnel.answer], timeout=CALL_SECONDS)
            if not tunnel.answer.done():
                raise absent
            other = tunnel.answer.result()
            await race(self._pass(end, other), self._pass(other, end), tunnel.is_closed.wait())
        finally:
            # Until it is answered it still counts, or hanging up would let a caller flood its peer.
            tunnel.is_closed.set()
            loop.call_later(CALL_SECONDS, self._tunnels.pop, ticket, None)

    async def _answer(self, name: str, answered: Tunnel, end: End) -> None:
        tunnel, route = self._tunnels.get(answered.ticket), (answered.run_id, answered.peer, name)
        if tunnel is None or tunnel.route != route or tunnel.answer.done():
            raise RefusalError("Nobody waits for you at the relay with that ticket.")
        tunnel.answer.set_result(end)
        try:
            await tunnel.is_closed.wait()
        finally:
            tunnel.is_closed.set()
            self._tunnels.pop(answered.ticket, None)

    async def _pass(self, source: End, sink: End) -> None:
        with suppress(grpc.aio.BaseError):  # One of the two has gone.
            async for request in source.requests:
                self.bytes_passed += len(request.part.data)
                await sink.write(RelayResponse(part=request.part))


def _is_relayed(plan: Plan, caller: Caller, peer: str) -> bool:
    member = plan.member(caller.identity.name)
    if member is None or fingerprint(member.certificate) != caller.fingerprint:
        return False
    return {member.name, peer} in plan.relayed
