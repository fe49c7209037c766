"""The RPCs by which a site's analyst starts, follows and stops runs, on the daemon's connection."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

import grpc

from pride_party.daemon.control import Control
from pride_protocol.transport import CALL_SECONDS, Context, RefusalError, answering
from pride_protocol.v1 import asking_pb2 as wire
from pride_protocol.v1.asking_pb2_grpc import AskingServiceServicer
from pride_protocol.v1.coordinator_pb2 import CancelRunRequest, StartRunRequest, WatchRunRequest

if TYPE_CHECKING:
    from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceAsyncStub

_LONGEST_REFUSAL = 2000
"""The most characters of the coordinator's refusal that are passed on."""

_LOST = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED)
"""The statuses of a call whose connection broke."""


class AskingServicer(AskingServiceServicer):
    """The asking service. It decides nothing: this site's own policy meets the run at its offer."""

    def __init__(self, control: Control) -> None:
        self._control = control

    async def Ask(self, request: wire.AskRequest, context: Context) -> wire.AskResponse:
        async with answering(context), self._coordinator() as coordinator:
            start = StartRunRequest(
                spec=request.spec, parties=request.parties, asking=request.asking
            )
            return wire.AskResponse(
                run=(await coordinator.StartRun(start, timeout=CALL_SECONDS)).run
            )

    async def WatchAsked(self, request: wire.WatchAskedRequest, context: Context) -> None:
        async with answering(context), self._coordinator() as coordinator:
            call = coordinator.WatchRun(WatchRunRequest(run_id=request.run_id))
            try:
                async for reply in call:
                    await context.write(wire.WatchAskedResponse(run=reply.run))
            finally:
                call.cancel()

    async def CancelAsked(
        self, request: wire.CancelAskedRequest, context: Context
    ) -> wire.CancelAskedResponse:
        async with answering(context), self._coordinator() as coordinator:
            cancel = CancelRunRequest(run_id=request.run_id)
            reply = await coordinator.CancelRun(cancel, timeout=CALL_SECONDS)
            return wire.CancelAskedResponse(run=reply.run)

    @asynccontextmanager
    async def _coordinator(self) -> AsyncIterator["CoordinatorServiceAsyncStub"]:
        """The daemon's connection. The coordinator's refusal is passed on as printable text."""
        unreachable = RefusalError(
            "This site's daemon cannot reach the coordinator. See why with: pride-party check",
            grpc.StatusCode.ABORTED,
        )
        if self._control.coordinator is None:
            raise unreachable
        try:
            yield self._control.coordinator
        except grpc.aio.AioRpcError as error:
            if error.code() in _LOST:
                raise unreachable from None
            said = (error.details() or "")[:_LONGEST_REFUSAL]
            if said.startswith("This call needs the role"):
                said = "The coordinator is too old to let a site ask. Ask its operator to upgrade."
            printable = "".join(each if each.isprintable() else " " for each in said)
            raise RefusalError(printable, error.code()) from None
