"""The RPCs that peers call. Each is open to the members of one accepted run alone."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

import grpc

from pride_party.peers.transfer import sketch_parts
from pride_party.runs.rounds import Rounds
from pride_party.runs.run import Run
from pride_party.site.audit import Event
from pride_party.site.site import Site
from pride_protocol.certificates import fingerprint
from pride_protocol.errors import RoundError
from pride_protocol.plan import Member, is_run_id
from pride_protocol.transport import CALL_SECONDS, Context, RefusalError, answering
from pride_protocol.v1 import peer_pb2 as wire
from pride_protocol.v1.peer_pb2_grpc import PeerServiceServicer


class PeerServicer(PeerServiceServicer):
    """The peer service, which takes links and moves releases."""

    def __init__(self, site: Site, runs: Mapping[str, Run]) -> None:
        self._site = site
        self._runs = runs

    async def Match(self, requests: AsyncIterator[wire.MatchRequest], context: Context) -> None:
        first = await asyncio.wait_for(anext(requests, wire.MatchRequest()), CALL_SECONDS)
        async with self._member_of(first.run_id, context) as (rounds, peer):

            async def write(part: wire.MatchPart) -> None:
                await context.write(wire.MatchResponse(part=part))

            await rounds.links.accept(rounds.plan, rounds.me, peer, first.attempt, requests, write)

    async def FetchSketch(self, request: wire.FetchSketchRequest, context: Context) -> None:
        async with self._member_of(request.run_id, context) as (rounds, peer):
            if peer not in rounds.plan.receivers_of(rounds.me):
                raise RefusalError("Only a holder of the run's response gets its releases.")
            store = self._site.store
            async for part in sketch_parts(store, request.run_id, peer.name, request.offset):
                await context.write(wire.FetchSketchResponse(part=part))

    async def DeliverSketch(
        self, requests: AsyncIterator[wire.DeliverSketchRequest], context: Context
    ) -> None:
        first = await asyncio.wait_for(anext(requests, wire.DeliverSketchRequest()), CALL_SECONDS)
        async with self._member_of(first.run_id, context) as (rounds, peer):
            if (download := rounds.downloads.get(peer.name)) is None:
                raise RefusalError("This party expects no release from you in this run.")
            async with download.taking_delivery():
                await context.write(wire.DeliverSketchResponse(offset=download.offset))
                try:
                    await download.receive(request.part async for request in requests)
                except RoundError as error:
                    status = (
                        grpc.StatusCode.DATA_LOSS if download.failure else grpc.StatusCode.ABORTED
                    )
                    raise RefusalError(str(error), status) from None

    @asynccontextmanager
    async def _member_of(
        self, run_id: str, context: Context
    ) -> AsyncIterator[tuple[Rounds, Member]]:
        """Admit a caller only as a member of this accepted run, and log each refusal.

        An outsider gets the same answer whether or not the run exists.
        """
        async with answering(context) as caller:
            run = self._runs.get(run_id)
            rounds = run.rounds if run else None
            peer = rounds.plan.member(caller.identity.name) if rounds else None
            try:
                if not (rounds and peer and fingerprint(peer.certificate) == caller.fingerprint):
                    raise RefusalError("You are not a member of a run of this ID at this party.")
                try:
                    rounds.review()
                except RoundError:
                    raise RefusalError("This party's policy no longer allows the run.") from None
                yield rounds, peer
            except RefusalError as refusal:
                self._site.store.audit.record(
                    run_id if is_run_id(run_id) else "",
                    Event.REFUSAL,
                    caller.identity.name,
                    str(refusal),
                    bytes.fromhex(caller.fingerprint),
                )
                raise
