"""The owner's side of the owner service."""

from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import grpc

from pride_party.config import PartyConfig
from pride_party.site.keys import ADDRESS_FILE, OWNER, owner_credentials
from pride_protocol.analysis_plan import PlanSource, refit_options
from pride_protocol.choices import Loss, Solver, choice_to_wire
from pride_protocol.errors import PrideError
from pride_protocol.names import Address
from pride_protocol.question import OPTIONS
from pride_protocol.spec import parse_penalty
from pride_protocol.transport import CALL_SECONDS, call_failed, dial
from pride_protocol.v1 import owner_pb2 as wire
from pride_protocol.v1 import run_pb2
from pride_protocol.v1.asking_pb2 import AskRequest, CancelAskedRequest, WatchAskedRequest
from pride_protocol.v1.asking_pb2_grpc import AskingServiceStub
from pride_protocol.v1.coordinator_pb2 import RunStatus
from pride_protocol.v1.owner_pb2_grpc import OwnerServiceStub

_LAST_FIRST_RELEASE_FIELD = 7
"""The highest field number of `RefitRequest` that a daemon of PrIDE's first release reads."""

_PASSING = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.ABORTED, grpc.StatusCode.CANCELLED)
"""The statuses of a call for which the daemon or the coordinator was away."""


class UnreachableError(PrideError):
    """The daemon or the coordinator is away, and may come back."""


class Owner:
    """A client of the owner service of the site's own daemon."""

    def __init__(self, channel: grpc.aio.Channel) -> None:
        self._stub = OwnerServiceStub(channel)
        self._asking = AskingServiceStub(channel)

    async def runs(self) -> Sequence[wire.SiteRun]:
        """All runs that the party was offered, oldest first."""
        request = wire.ListSiteRunsRequest()
        return (await self._stub.ListSiteRuns(request, timeout=CALL_SECONDS)).runs

    async def result(self, run_id: str) -> wire.GetCoefficientsResponse:
        """The run's stored result. The call waits for a solve under way, however long it takes."""
        return await self._stub.GetCoefficients(wire.GetCoefficientsRequest(run_id=run_id))

    async def refit(self, request: wire.RefitRequest) -> wire.RefitResponse:
        """The result of a refit. The call has no deadline, but keepalive notices a dead daemon."""
        reply = await self._stub.Refit(request)
        is_new = any(field.number > _LAST_FIRST_RELEASE_FIELD for field, _ in request.ListFields())
        if is_new and not reply.result.fit.verdict:
            raise PrideError(
                "The running daemon is older than this command, and would ignore part of the "
                "question. Restart it: pride-party serve"
            )
        return reply

    async def decide(self, run_id: str, approve: bool, person: str = "", reason: str = "") -> None:
        """Approve or decline the waiting run with this ID, as this `person`."""
        request = wire.DecideRunRequest(
            run_id=run_id, approve=approve, person=person, reason=reason
        )
        await self._stub.DecideRun(request, timeout=CALL_SECONDS)

    async def cancel_solve(self, run_id: str) -> None:
        """Stop the solve of the run with this ID."""
        await self._stub.CancelSolve(wire.CancelSolveRequest(run_id=run_id), timeout=CALL_SECONDS)

    async def ask(self, request: AskRequest) -> RunStatus:
        """Have the daemon ask the coordinator for a run."""
        return (await self._asking.Ask(request, timeout=2 * CALL_SECONDS)).run

    async def watch(self, run_id: str) -> AsyncGenerator[RunStatus, None]:
        """The status of a run that this site has asked for: now, and after each change."""
        call = self._asking.WatchAsked(WatchAskedRequest(run_id=run_id))
        try:
            async for reply in call:
                yield reply.run
        finally:
            call.cancel()

    async def status(self, run_id: str) -> RunStatus:
        """Where a run that this site has asked for stands now."""
        call = self._asking.WatchAsked(WatchAskedRequest(run_id=run_id), timeout=CALL_SECONDS)
        try:
            return (await anext(aiter(call))).run
        finally:
            call.cancel()

    async def cancel_asked(self, run_id: str) -> RunStatus:
        """Stop a run that this site has asked for."""
        request = CancelAskedRequest(run_id=run_id)
        return (await self._asking.CancelAsked(request, timeout=2 * CALL_SECONDS)).run


def refit_request(
    run_id: str,
    penalty: float | str | None = None,
    loss: str | None = None,
    response: str | None = None,
    solver: str | None = None,
    predict: bool = False,
    plan: PlanSource | None = None,
    file: str | Path | None = None,
    **question: Any,
) -> wire.RefitRequest:
    """The request for a refit with these options. One that is None is the `plan`'s, or the run's.

    A `plan`'s further analyses replace the run's. Its keys for the release have no effect.
    """
    main, further = refit_options(plan)
    given: dict[str, Any] = {
        "penalty": penalty,
        "loss": loss,
        "response": response,
        "solver": solver,
    } | question
    # A caller's empty value of these three stands for the run's, as programs rely on.
    given |= {key: given.get(key) or None for key in ("effect", "time", "exposure")}
    request = _changes(**main | {key: value for key, value in given.items() if value is not None})
    also = [_changes(**each) for each in further]
    request.MergeFrom(
        wire.RefitRequest(run_id=run_id, predict=predict, replaces_also=plan is not None, also=also)
    )
    request.file = str(Path(file).absolute()) if file else ""
    return request


def _changes(
    penalty: float | str | None = None,
    loss: str | None = None,
    response: str | None = None,
    solver: str | None = None,
    name: str = "",
    **question: Any,
) -> wire.RefitRequest:
    """A request with these changes to one analysis."""
    fields = {key: OPTIONS[key].to_refit(given) for key, given in question.items()}
    request = wire.RefitRequest(
        name=name,
        response=response or "",
        loss=choice_to_wire(Loss(loss)) if loss else run_pb2.LOSS_UNSPECIFIED,
        solver=choice_to_wire(Solver(solver)) if solver else run_pb2.SOLVER_UNSPECIFIED,
        **fields,
    )
    if penalty == "cv":
        request.cross_validate = True
    elif penalty is not None:
        request.penalty = parse_penalty(str(penalty)) or 0.0
    return request


@asynccontextmanager
async def own(config: PartyConfig) -> AsyncIterator[Owner]:
    """Connect to the running daemon of this configuration, as its owner."""
    credentials = owner_credentials(config.state)
    try:
        address = Address.parse((config.state / ADDRESS_FILE).read_text())
    except FileNotFoundError:
        raise UnreachableError(
            "The daemon is not running. Start it with: pride-party serve"
        ) from None
    async with dial(address, OWNER, credentials, large_replies=True) as channel:
        try:
            yield Owner(channel)
        except grpc.aio.AioRpcError as error:
            reason = str(call_failed(error, address, "pride-party serve"))
            if error.code() == grpc.StatusCode.UNIMPLEMENTED and "Method not found" in reason:
                reason = (
                    "The running daemon is older than this command. Restart it: pride-party serve"
                )
            raise (UnreachableError if error.code() in _PASSING else PrideError)(reason) from None
