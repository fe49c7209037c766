"""Moving a release between two parties: in chunks, resumably, and whichever of them dials."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, closing, suppress

from pride_party.methods.envelope import checksum_of, size_of
from pride_party.methods.mechanisms import mechanism_of
from pride_party.peers.dialling import bad_peer, calling, unreachable
from pride_party.peers.sink import Sink
from pride_party.site.audit import Event
from pride_party.site.failures import as_round_error
from pride_party.site.site import Site
from pride_party.site.store import Store
from pride_protocol.errors import RoundError
from pride_protocol.plan import Member, Plan, listener
from pride_protocol.state import settle
from pride_protocol.transport import CALL_SECONDS, CHUNK_BYTES, SILENCE_SECONDS, RefusalError
from pride_protocol.v1 import peer_pb2 as wire


async def sketch_parts(
    store: Store, run_id: str, receiver: str, offset: int
) -> AsyncIterator[wire.SketchPart]:
    """The stored release's header, and its bytes from `offset` on.

    This is the only way by which that release leaves the site.
    """
    release = store.sent(run_id)
    if release is None or offset > size_of(release.header):
        raise RefusalError("This party has made no such release.")
    detail = f"{size_of(release.header) - offset} bytes" + (
        f", from byte {offset}" if offset else ""
    )
    if not size_of(release.header):
        detail = "the release, which has no row for any person"
    store.audit.record(run_id, Event.DOWNLOAD, receiver, detail, checksum_of(release.header))
    # The file is opened first, so that the header of a pruned release does not leave either.
    with release.path.open("rb") as file:
        yield wire.SketchPart(header=release.header)
        file.seek(offset)
        while chunk := file.read(CHUNK_BYTES):
            yield wire.SketchPart(chunk=chunk)


class Download:
    """One peer's release on its way to disk. What has arrived outlasts a broken call."""

    def __init__(self, store: Store, plan: Plan, sender: str, rows: int) -> None:
        self._store = store
        self._plan = plan
        self._sender = sender
        self._rows = rows
        self._path = store.receipt_path(plan.run_id, sender)
        self._draft = self._path.with_suffix(".part")
        self.turn = asyncio.Lock()
        """The lock that a call holds while it feeds this download."""
        self.failure: RoundError | None = None
        self._delivery: asyncio.Task[object] | None = None

    @property
    def is_whole(self) -> bool:
        return self._store.received(self._plan.run_id, self._sender) is not None

    @property
    def offset(self) -> int:
        """How many bytes of the release have arrived."""
        for path in (self._draft, self._path):  # Another thread may be renaming one to the other.
            with suppress(FileNotFoundError):
                return path.stat().st_size
        return 0

    @asynccontextmanager
    async def taking_delivery(self) -> AsyncIterator[None]:
        """Give the turn to the sender's call. An earlier one is ended, as its line may be dead."""
        if self._delivery:
            self._delivery.cancel()
        self._delivery = task = asyncio.current_task()
        try:
            async with self.turn:
                yield
        finally:
            if self._delivery is task:
                self._delivery = None

    async def receive(self, parts: AsyncIterator[wire.SketchPart]) -> None:
        """Check and keep a header and the chunks from `offset` on, until the release is whole."""
        header = (await self._next(parts)).header
        if self.is_whole:
            return
        self._check(header)
        try:
            await self._keep(header, parts)
        except (OSError, sqlite3.Error) as error:
            self.failure = as_round_error(error)
            self._draft.unlink(missing_ok=True)  # Nobody knows how much of it is on disk.
            raise

    async def _keep(self, header: wire.SketchHeader, parts: AsyncIterator[wire.SketchPart]) -> None:
        with suppress(FileNotFoundError):  # It was finished, but its receipt was never stored.
            self._path.replace(self._draft)
        with closing(Sink(self._draft)) as sink:
            while (missing := size_of(header) - sink.size) > 0:
                chunk = (await self._next(parts)).chunk
                if not 0 < len(chunk) <= missing:
                    raise self._bad("its sketch is not of the size that it announced")
                await sink.add(chunk)
            fault = await sink.fault(header.sha256)
        if fault := fault or ("its sketch changed its size" if missing else None):
            self._draft.unlink()
            raise self._bad(fault)
        await asyncio.to_thread(settle, self._draft, self._path)
        shape = mechanism_of(self._plan.spec).describe_shape(header)
        self._store.save_receipt(self._plan.run_id, self._sender, header, shape)

    async def delivered(self) -> None:
        """Wait while the sender dials and delivers. `receive` times a call that is under way."""
        idle = 0.0
        patience = SILENCE_SECONDS
        while not self.is_whole:
            if self.failure:
                raise self.failure
            if self.turn.locked():
                idle = 0.0
                patience = CALL_SECONDS  # If it breaks, the sender may not notice.
            elif idle > patience:
                raise unreachable(self._sender, f"{self._sender} did not deliver its sketch.")
            await asyncio.sleep(0.02)
            idle += 0.02

    async def _next(self, parts: AsyncIterator[wire.SketchPart]) -> wire.SketchPart:
        try:
            async with asyncio.timeout(SILENCE_SECONDS):
                return await anext(parts)
        except (TimeoutError, StopAsyncIteration):
            raise unreachable(
                self._sender, f"The sketch of {self._sender} stopped short."
            ) from None

    def _check(self, header: wire.SketchHeader) -> None:
        spec = self._plan.spec
        if fault := mechanism_of(spec).fault_in(header, spec, self._rows):
            raise self._bad(fault)

    def _bad(self, reason: str) -> RoundError:
        self.failure = bad_peer(self._sender, reason)
        return self.failure


async def move_releases(
    site: Site, plan: Plan, me: Member, downloads: Mapping[str, Download], delivered: dict[str, int]
) -> None:
    """Finish all `downloads`, and deliver this party's release to receivers that cannot fetch it.

    `delivered` gets how many bytes each such receiver says it has. The first failure stops the
    other transfers, and is the one raised.
    """
    try:
        async with asyncio.TaskGroup() as group:
            for sender in plan.senders_to(me):
                if (download := downloads[sender.name]).is_whole:
                    continue
                if listener(sender, me) == sender:
                    group.create_task(fetch(site, plan.run_id, sender, download))
                else:
                    group.create_task(download.delivered())
            for receiver in plan.receivers_of(me):
                if listener(me, receiver) == receiver:
                    group.create_task(deliver(site, plan.run_id, receiver, delivered))
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def fetch(site: Site, run_id: str, sender: Member, download: Download) -> None:
    """Dial the `sender`, and get what the `download` still lacks."""
    async with calling(site, run_id, sender) as peer, download.turn:
        call = peer.FetchSketch(wire.FetchSketchRequest(run_id=run_id, offset=download.offset))
        await download.receive(reply.part async for reply in call)


async def deliver(site: Site, run_id: str, receiver: Member, delivered: dict[str, int]) -> None:
    """Dial the `receiver`, and send it what it still lacks of this party's release."""
    async with calling(site, run_id, receiver) as peer, asyncio.timeout(SILENCE_SECONDS) as stall:
        call = peer.DeliverSketch()
        replies = aiter(call)
        await call.write(wire.DeliverSketchRequest(run_id=run_id))
        offset = (await anext(replies, wire.DeliverSketchResponse())).offset
        async for part in sketch_parts(site.store, run_id, receiver.name, offset):
            delivered[receiver.name] = offset
            stall.reschedule(asyncio.get_running_loop().time() + SILENCE_SECONDS)
            await call.write(wire.DeliverSketchRequest(part=part))
        stall.reschedule(asyncio.get_running_loop().time() + 2 * SILENCE_SECONDS)
        await anext(replies, None)  # Raises unless the receiver ends the call well.
