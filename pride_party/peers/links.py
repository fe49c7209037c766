"""Links: ordered, private streams of messages between two members of a run.

A protocol on top sees only `send` and `receive`. Which side dials follows from the plan. Each link
is in the audit log, and each message passes the site's policy before it leaves.

The side that is dialled waits without a limit of its own, since its peer may be reading a large
file. A caller that cannot get through tells the coordinator.
"""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field

import grpc

from pride_party.peers.dialling import bad_peer, call_error, calling, unreachable
from pride_party.site.audit import Event
from pride_party.site.site import Site
from pride_protocol.certificates import fingerprint
from pride_protocol.plan import Member, Plan
from pride_protocol.transport import CHUNK_BYTES, RefusalError
from pride_protocol.v1.peer_pb2 import MatchPart, MatchRequest, MatchResponse
from pride_protocol.v1.run_pb2 import ROUND_EXCHANGE, ROUND_MATCH, Round

Incoming = AsyncIterator[MatchRequest] | AsyncIterator[MatchResponse]
Write = Callable[[MatchPart], Awaitable[None]]

_MOST_PENDING_ATTEMPTS = 12
"""The most attempts at a round for which a party holds peers' calls. A peer can call for any
attempt that has yet to start here, and each takes some memory."""

_CONTENTS = {
    Event.MATCH: "blinded IDs and checksums, to find the shared people",
    Event.TRANSFER: "masked messages of the oblivious transfer, which look random",
}
"""The audit log's words for the bytes on each kind of link."""


class Link:
    """One party's end of a link."""

    def __init__(
        self, peer: Member, incoming: Incoming, write: Write, review: Callable[[], None]
    ) -> None:
        self.peer = peer
        self._incoming = incoming
        self._write = write
        self._review = review
        self.bytes_sent = self.bytes_received = 0
        self.sent_digest = hashlib.sha256()

    async def send(self, data: bytes) -> None:
        """Send one message of any length, unless the policy refuses the run by now."""
        self._review()
        for start in range(0, len(data) or 1, CHUNK_BYTES):
            self.sent_digest.update(chunk := data[start : start + CHUNK_BYTES])
            self.bytes_sent += len(chunk)
            try:
                await self._write(MatchPart(data=chunk, last=start + CHUNK_BYTES >= len(data)))
            except (grpc.aio.BaseError, asyncio.InvalidStateError):
                raise self._lost() from None

    async def receive(self, limit: int) -> bytes:
        """The peer's next message. More than `limit` bytes is an error."""
        chunks = []
        size = 0
        try:
            async for message in self._incoming:
                chunks.append(chunk := message.part.data)  # Each look at the field copies it.
                size += len(chunk)
                self.bytes_received += len(chunk)
                if size > limit or not (chunk or message.part.last):
                    raise self.broken("it sent more than the protocol allows")
                if message.part.last:
                    return b"".join(chunks)
        except grpc.aio.AioRpcError as error:
            raise call_error(self.peer, error) from None
        raise self._lost()

    def broken(self, reason: str) -> Exception:
        """The error to raise when the peer breaks the protocol, for this `reason`."""
        return bad_peer(self.peer.name, reason)

    def _lost(self) -> Exception:
        return unreachable(self.peer.name, f"{self.peer.name} left in the middle of the round.")


@dataclass
class _Meeting:
    """The calls of one attempt at a round. A peer may call before this party has heard of it."""

    calls: dict[str, asyncio.Future[Link]] = field(default_factory=dict)
    is_over: asyncio.Event = field(default_factory=asyncio.Event)

    def call_of(self, name: str) -> asyncio.Future[Link]:
        return self.calls.setdefault(name, asyncio.get_running_loop().create_future())


class Links:
    """One party's links in one run. `review` raises if the policy refuses that run by now."""

    def __init__(self, site: Site, review: Callable[[], None]) -> None:
        self._site = site
        self._review = review
        self._meetings: dict[int, _Meeting] = {}
        self._latest_attempt = 0

    @asynccontextmanager
    async def opened(
        self, plan: Plan, me: Member, step: Round.ValueType, attempt: int
    ) -> AsyncIterator[list[Link]]:
        """A link to each of `plan.linked_to(me, step)`, for this `attempt` at that round.

        It waits for a peer's call without a limit of its own. That peer may be reading a large
        file, and tells the coordinator itself if it cannot get through.
        """
        event = Event.MATCH if step == ROUND_MATCH else Event.TRANSFER
        self._latest_attempt = attempt
        for earlier in [number for number in self._meetings if number < attempt]:
            self._meetings.pop(earlier).is_over.set()
        meeting = self._meetings.setdefault(attempt, _Meeting())
        peers = plan.linked_to(me, step)
        async with AsyncExitStack() as stack:
            try:
                dialled = {
                    peer: await stack.enter_async_context(self._dial(plan, peer, attempt))
                    for peer in peers
                    if plan.link_listener(me, peer) == peer
                }
                links = {
                    peer: dialled.get(peer) or await meeting.call_of(peer.name) for peer in peers
                }
                for link in links.values():
                    self._log(plan, link, event, stack)
                yield [links[peer] for peer in peers]
            finally:
                meeting.is_over.set()

    async def accept(
        self, plan: Plan, me: Member, peer: Member, attempt: int, incoming: Incoming, write: Write
    ) -> None:
        """Take a `peer`'s call for this `attempt`, and return when that attempt is over."""
        is_linked = any(peer in plan.linked_to(me, step) for step in (ROUND_MATCH, ROUND_EXCHANGE))
        if is_linked and attempt >= self._latest_attempt and plan.link_listener(me, peer) == me:
            meeting = self._meeting(attempt)
            if not ((call := meeting.call_of(peer.name)).done() or meeting.is_over.is_set()):
                call.set_result(Link(peer, incoming, write, self._review))
                await meeting.is_over.wait()
                return
        raise RefusalError("This party expects no link from you in this run.")

    def close(self) -> None:
        """End all calls that this party has accepted."""
        for meeting in self._meetings.values():
            meeting.is_over.set()

    def _meeting(self, attempt: int) -> _Meeting:
        """The meeting for an `attempt` that a peer calls for, unless too many are pending."""
        if attempt not in self._meetings and len(self._meetings) >= _MOST_PENDING_ATTEMPTS:
            raise RefusalError("This run has had too many attempts at its links.")
        return self._meetings.setdefault(attempt, _Meeting())

    @asynccontextmanager
    async def _dial(self, plan: Plan, peer: Member, attempt: int) -> AsyncIterator[Link]:
        async with calling(self._site, plan.run_id, peer) as stub:
            call = stub.Match()
            try:
                await call.write(MatchRequest(run_id=plan.run_id, attempt=attempt))
                yield Link(
                    peer,
                    aiter(call),
                    lambda part: call.write(MatchRequest(part=part)),
                    self._review,
                )
                await call.code()  # Hanging up first could drop this side's last message.
            finally:
                call.cancel()

    def _log(self, plan: Plan, link: Link, event: Event, stack: AsyncExitStack) -> None:
        """Add an audit entry for the `link` before it sends, and one when the `stack` closes."""
        audit = self._site.store.audit
        name = link.peer.name
        key = bytes.fromhex(fingerprint(link.peer.certificate))
        audit.record(plan.run_id, event, name, "opened a link", key)

        def log_end() -> None:
            detail = f"sent {link.bytes_sent} bytes, and received {link.bytes_received}: "
            detail += _CONTENTS[event]
            audit.record(plan.run_id, event, name, detail, link.sent_digest.digest())

        stack.callback(log_end)
