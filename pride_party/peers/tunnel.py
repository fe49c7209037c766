"""A party's end of a tunnel through the coordinator's relay.

A tunnel carries one TCP connection. At each end it is joined to a socket on loopback, so that the
two parties run their usual gRPC and mutual TLS through it, and nothing here sees the plain text.
"""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass

import grpc

from pride_party.site.site import Site
from pride_protocol.certificates import COORDINATOR
from pride_protocol.names import Address
from pride_protocol.transport import call_failed, dial, race
from pride_protocol.v1.coordinator_pb2 import RelayPart, RelayRequest, Tunnel
from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceStub

LOOPBACK = Address("127.0.0.1", 0)
"""The address at which to listen on any free port, for this machine alone."""

_LEAST_WINDOW_BYTES = 2**15
"""The bytes that may be under way in a tunnel even if the other end has lately taken none."""

_MOST_PART_BYTES = 2**18
"""The most bytes of data in one message to the relay."""

_QUEUE_SECONDS = 2
"""How much data may be under way in a tunnel, in seconds at the rate at which the other end takes
it. The coordinator's pings wait behind that data."""

_MOST_TUNNELS_PER_ENTRANCE = 2
"""The most tunnels that one entrance has open. A channel needs one at a time, and anybody on the
same machine can reach the entrance."""


class Window:
    """A tunnel's flow control: about as much may be under way as was taken in `_QUEUE_SECONDS`.

    The coordinator's pings wait behind that data, and it must notice a dead party within seconds.
    """

    def __init__(self) -> None:
        self._under_way = self._recent = 0
        self._history: deque[tuple[float, int]] = deque()
        self._has_moved = asyncio.Event()

    async def room(self) -> int:
        """Wait until some bytes may be sent, and give their number."""
        while True:
            self._forget()
            if (room := _LEAST_WINDOW_BYTES + self._recent - self._under_way) > 0:
                return room
            self._has_moved.clear()
            await self._has_moved.wait()

    def sent(self, count: int) -> None:
        """Note that so many more bytes are under way."""
        self._under_way += count

    def taken(self, count: int) -> None:
        """Note that the other end has taken `count` of the bytes under way."""
        if count := min(count, self._under_way):
            self._under_way -= count
            self._recent += count
            self._history.append((time.monotonic(), count))
            self._has_moved.set()

    def _forget(self) -> None:
        while self._history and self._history[0][0] < time.monotonic() - _QUEUE_SECONDS:
            self._recent -= self._history.popleft()[1]


@dataclass
class Entrance:
    """The port on loopback at which a party's own channel enters a tunnel to a peer."""

    address: Address = LOOPBACK
    failure: str = ""
    """Why the latest tunnel from here broke, if one did."""


@asynccontextmanager
async def entrance_to(site: Site, run_id: str, peer: str) -> AsyncIterator[Entrance]:
    """A port on loopback. Each connection to it gets a tunnel to this `peer` of the run."""
    entrance = Entrance()
    tasks = set[asyncio.Task[None]]()

    async def enter(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        entrance.failure = await _carry(site, Tunnel(run_id=run_id, peer=peer), reader, writer)

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(tasks) >= _MOST_TUNNELS_PER_ENTRANCE:
            writer.close()
            return
        tasks.add(task := asyncio.create_task(enter(reader, writer)))
        task.add_done_callback(tasks.discard)

    server = await asyncio.start_server(
        accept, LOOPBACK.host, LOOPBACK.port, limit=_MOST_PART_BYTES
    )
    entrance.address = Address(LOOPBACK.host, server.sockets[0].getsockname()[1])
    try:
        yield entrance
    finally:
        server.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def answer(site: Site, tunnel: Tunnel, service: Address) -> None:
    """Join a peer's `tunnel` to this party's own peer `service`, until either closes."""
    with suppress(OSError):  # The peer then gets no answer, and complains.
        connection = await asyncio.open_connection(
            service.host, service.port, limit=_MOST_PART_BYTES
        )
        await _carry(site, tunnel, *connection)


async def _carry(
    site: Site, tunnel: Tunnel, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> str:
    """Pass bytes both ways. Give the reason if the call to the relay fails."""
    window = Window()
    has_taken = asyncio.Event()
    turn = asyncio.Lock()
    taken = 0

    async def write(part: RelayPart) -> None:
        async with turn:
            await call.write(RelayRequest(part=part))

    async def send() -> None:
        while data := await reader.read(min(await window.room(), _MOST_PART_BYTES)):
            window.sent(len(data))
            await write(RelayPart(data=data))

    async def receive() -> None:
        """Pass the relay's data to the socket.

        This never writes to the relay, or two ends that both send much could block each other.
        """
        nonlocal taken
        async for reply in call:
            window.taken(reply.part.taken)
            if data := reply.part.data:
                writer.write(data)
                await writer.drain()
                taken += len(data)
                has_taken.set()

    async def acknowledge() -> None:
        nonlocal taken
        while await has_taken.wait():
            has_taken.clear()
            part = RelayPart(taken=min(taken, 2**32 - 1))
            taken = 0
            await write(part)

    coordinator = site.config.coordinator
    proxy = site.config.proxy_for(coordinator)
    with closing(writer), suppress(OSError, asyncio.InvalidStateError):
        # A connection of its own, so that the control stream never waits behind its data.
        async with dial(coordinator, COORDINATOR, site.credentials, proxy) as channel:
            call = CoordinatorServiceStub(channel).Relay()
            try:
                await call.write(RelayRequest(tunnel=tunnel))
                await race(send(), receive(), acknowledge())
            except grpc.aio.AioRpcError as error:
                return str(call_failed(error, coordinator, "pride-coordinator serve", proxy))
    return ""
