"""The operator's side of the coordinator's service."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress

import grpc

from pride_coordinator.config import CoordinatorConfig
from pride_protocol.asking import Asking
from pride_protocol.certificates import COORDINATOR, Role
from pride_protocol.spec import RunSpec
from pride_protocol.transport import CALL_SECONDS, call_failed, dial
from pride_protocol.v1 import coordinator_pb2 as wire
from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceStub
from pride_protocol.v1.run_pb2 import RUN_STATE_RUNNING


class Operator:
    def __init__(self, channel: grpc.aio.Channel) -> None:
        self._stub = CoordinatorServiceStub(channel)

    async def parties(self) -> Sequence[wire.PartyStatus]:
        """All parties that have joined, with what they offer."""
        reply = await self._stub.ListParties(wire.ListPartiesRequest(), timeout=CALL_SECONDS)
        return reply.parties

    async def runs(self) -> Sequence[wire.RunStatus]:
        """All runs, oldest first."""
        return (await self._stub.ListRuns(wire.ListRunsRequest(), timeout=CALL_SECONDS)).runs

    async def status(self, run_id: str) -> wire.RunStatus:
        """Where the run with this ID stands now."""
        call = self._stub.WatchRun(wire.WatchRunRequest(run_id=run_id), timeout=CALL_SECONDS)
        return (await anext(aiter(call))).run

    async def cancel(self, run_id: str) -> wire.RunStatus:
        """Stop the run with this ID, and give its last status."""
        request = wire.CancelRunRequest(run_id=run_id)
        return (await self._stub.CancelRun(request, timeout=CALL_SECONDS)).run

    async def run(
        self,
        spec: RunSpec,
        parties: Sequence[str] = (),
        on_change: Callable[[wire.RunStatus], None] = lambda status: None,
        asking: Asking | None = None,
    ) -> wire.RunStatus:
        """Start a run and follow it to its end. Cancelling this call cancels the run."""
        request = wire.StartRunRequest(
            spec=spec.to_wire(), parties=parties, asking=asking.to_wire() if asking else None
        )
        return await self._follow(
            (await self._stub.StartRun(request, timeout=CALL_SECONDS)).run, on_change
        )

    async def resume(
        self, run_id: str, on_change: Callable[[wire.RunStatus], None] = lambda status: None
    ) -> wire.RunStatus:
        """Take up a failed run and follow it to its end, giving each status to `on_change`."""
        reply = await self._stub.ResumeRun(
            wire.ResumeRunRequest(run_id=run_id), timeout=CALL_SECONDS
        )
        return await self._follow(reply.run, on_change)

    async def remove(self, name: str) -> None:
        """Shut the party with this `name` out of the federation."""
        await self._stub.RemoveParty(wire.RemovePartyRequest(name=name), timeout=CALL_SECONDS)

    async def _follow(
        self, status: wire.RunStatus, on_change: Callable[[wire.RunStatus], None]
    ) -> wire.RunStatus:
        """A coordinator that restarts goes on with the run, so it is worth a short wait."""
        request = wire.WatchRunRequest(run_id=status.plan.run_id)
        try:
            on_change(status)
            heard = time.monotonic()
            while status.state == RUN_STATE_RUNNING:
                connected = False
                try:
                    async for reply in self._stub.WatchRun(request):
                        connected = True
                        on_change(status := reply.run)
                except grpc.aio.AioRpcError:
                    heard = time.monotonic() if connected else heard
                    if time.monotonic() > heard + CALL_SECONDS:
                        raise
                    await asyncio.sleep(0.2)
        except asyncio.CancelledError:
            with suppress(grpc.aio.AioRpcError):
                on_change(await self.cancel(request.run_id))
            raise
        return status


@asynccontextmanager
async def operate(config: CoordinatorConfig) -> AsyncIterator[Operator]:
    """Connect to the running coordinator of this configuration, as its operator."""
    address = config.listen.from_this_machine
    credentials = config.credentials(Role.OPERATOR)
    async with dial(address, COORDINATOR, credentials, large_replies=True) as channel:
        try:
            yield Operator(channel)
        except grpc.aio.AioRpcError as error:
            raise call_failed(error, address, "pride-coordinator serve") from None
