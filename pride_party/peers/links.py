"""The streams between the hub and its spokes, as links that carry whole lists."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

import grpc

from pride_party.matching.intersection import Query, intersect_at_hub, intersect_at_spoke
from pride_party.peers.dialling import DIAL_SECONDS, bad_peer, calling, unreachable
from pride_party.site.site import Site
from pride_protocol.plan import Plan
from pride_protocol.transport import CHUNK_BYTES, RefusalError
from pride_protocol.v1.peer_pb2 import MatchPart, MatchRequest, MatchResponse

Intersect = Callable[[Query], Awaitable[list[int]]]


@dataclass(frozen=True)
class StreamLink:
    peer: str
    incoming: AsyncIterator[MatchRequest] | AsyncIterator[MatchResponse]
    write: Callable[[MatchPart], Awaitable[None]]
    review: Callable[[], None]
    """Raises if the policy refuses the run by now. A peer can keep a match open for hours."""

    async def send(self, data: bytes) -> None:
        self.review()
        for start in range(0, len(data) or 1, CHUNK_BYTES):
            end = start + CHUNK_BYTES
            try:
                await self.write(MatchPart(data=data[start:end], last=end >= len(data)))
            except (grpc.aio.BaseError, asyncio.InvalidStateError):
                raise self._lost() from None

    async def receive(self, limit: int) -> bytes:
        data = bytearray()
        async for message in self.incoming:
            data += message.part.data
            if len(data) > limit or not (message.part.data or message.part.last):
                raise self.broken("it sent more than the match allows")
            if message.part.last:
                return bytes(data)
        raise self._lost()

    def broken(self, reason: str) -> Exception:
        return bad_peer(self.peer, reason)

    def _lost(self) -> Exception:
        return unreachable(self.peer, f"{self.peer} left in the middle of the match.")


class Links:
    """One party's side of a run's match."""

    def __init__(self, site: Site, plan: Plan, attempt: int) -> None:
        self._site, self._attempt = site, attempt
        future = asyncio.get_running_loop().create_future
        self._arrivals: dict[str, asyncio.Future[StreamLink]] = {
            spoke.name: future() for spoke in plan.ring[1:] if site.name == plan.hub.name
        }
        self._closed = asyncio.Event()

    async def lend(self, link: StreamLink) -> None:
        """Take a spoke's call, and return when the hub is done with it. Each spoke gets one."""
        arrival = self._arrivals.get(link.peer)
        if arrival is None or arrival.done() or self._closed.is_set():
            raise RefusalError("This party expects no match from you in this run.")
        arrival.set_result(link)
        await self._closed.wait()

    def close(self) -> None:
        self._closed.set()

    @asynccontextmanager
    async def opened(self, plan: Plan, review: Callable[[], None]) -> AsyncIterator[Intersect]:
        if self._arrivals:
            await asyncio.wait(self._arrivals.values(), timeout=DIAL_SECONDS + 1)
            for name, arrival in self._arrivals.items():
                if not arrival.done():
                    raise unreachable(name, f"{name} did not call for the match.")
            yield partial(intersect_at_hub, spokes=[a.result() for a in self._arrivals.values()])
            return
        async with calling(self._site, plan.hub) as hub:
            call = hub.Match()
            await call.write(MatchRequest(run_id=plan.run_id, attempt=self._attempt))
            link = StreamLink(
                plan.hub.name, aiter(call), lambda part: call.write(MatchRequest(part=part)), review
            )
            try:
                is_last = self._site.name == plan.ring[-1].name
                yield partial(
                    intersect_at_spoke, hub=link, spokes=len(plan.ring) - 1, is_last=is_last
                )
                await asyncio.wait_for(
                    call.code(), 600
                )  # Hanging up sooner could drop our last message.
            finally:
                call.cancel()
