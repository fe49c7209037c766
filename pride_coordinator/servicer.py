"""The coordinator's RPCs. Each checks its caller's role, and then delegates."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from urllib.parse import unquote

import grpc

from pride_coordinator import askers
from pride_coordinator.planning import draw_plan, refresh_plan
from pride_coordinator.registry import Registry
from pride_coordinator.relay import End, Relay
from pride_coordinator.releases import past_releases
from pride_coordinator.schedule import Outbox, Schedule
from pride_protocol.asking import Asking
from pride_protocol.certificates import Role, expiry
from pride_protocol.errors import PrideError
from pride_protocol.names import Address, check_name
from pride_protocol.plan import state_name
from pride_protocol.spec import RunSpec
from pride_protocol.transport import CALL_SECONDS, Caller, Context, RefusalError, answering, race
from pride_protocol.v1 import coordinator_pb2 as wire
from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceServicer
from pride_protocol.v1.run_pb2 import ROUND_RELEASE, RUN_STATE_DONE, RUN_STATE_RUNNING, Member


class CoordinatorServicer(CoordinatorServiceServicer):
    def __init__(
        self, registry: Registry, schedule: Schedule, relay: Relay, members_may_ask: bool = False
    ) -> None:
        self._registry = registry
        self._schedule = schedule
        self._relay = relay
        self._members_may_ask = members_may_ask

    async def Join(self, request: wire.JoinRequest, context: Context) -> wire.JoinResponse:
        async with _only(Role.INVITEE, context) as caller:
            certificate = self._registry.admit(caller, request.signing_request)
            return wire.JoinResponse(certificate=certificate)

    async def Renew(self, request: wire.RenewRequest, context: Context) -> wire.RenewResponse:
        async with _only(Role.PARTY, context) as caller:
            self._registry.check(caller)
            return wire.RenewResponse(
                certificate=self._registry.renew(caller, request.signing_request)
            )

    async def Describe(
        self, request: wire.DescribeRequest, context: Context
    ) -> wire.DescribeResponse:
        async with _only(Role.PARTY, context) as caller:
            self._registry.check(caller)
            peers = [
                Member(
                    name=party.name,
                    address=party.hello.address,
                    certificate=party.certificate,
                    relay=party.relay,
                )
                for party in self._registry.parties()
                if party.hello and party.name != caller.identity.name
            ]
            return wire.DescribeResponse(time=time.time(), peers=peers, relay=self._relay.is_on)

    async def Connect(self, requests: AsyncIterator[wire.ConnectRequest], context: Context) -> None:
        async with _only(Role.PARTY, context) as caller:
            name = caller.identity.name
            first = await asyncio.wait_for(anext(requests, wire.ConnectRequest()), CALL_SECONDS)
            self._registry.check(caller)
            self._registry.save_hello(name, _checked_hello(first))

            async def read() -> None:
                async for request in requests:
                    if request.HasField("hello"):
                        self._registry.save_hello(name, _checked_hello(request))
                    elif request.HasField("released"):
                        self._schedule.note_release(name, request.released)
                    elif request.HasField("advanced"):
                        self._schedule.note_advance(name, request.advanced)
                    else:
                        self._schedule.report(name, request.report)

            for release in list(past_releases(name, self._registry.runs())):
                await context.write(wire.ConnectResponse(past_release=release))
            self._registry.check(caller)  # It may have been removed meanwhile.
            origin = unquote(context.peer().partition(":")[2])
            with self._schedule.connected(name, list(first.hello.runs), origin) as outbox:
                await race(read(), _write(outbox, context))

    async def Relay(self, requests: AsyncIterator[wire.RelayRequest], context: Context) -> None:
        async with _only(Role.PARTY, context) as caller:
            first = await asyncio.wait_for(anext(requests, wire.RelayRequest()), CALL_SECONDS)
            self._registry.check(caller)
            await self._relay.join(caller, first.tunnel, End(requests, context.write))

    async def ListParties(
        self, request: wire.ListPartiesRequest, context: Context
    ) -> wire.ListPartiesResponse:
        async with _only(Role.OPERATOR, context):
            return wire.ListPartiesResponse(
                parties=[
                    wire.PartyStatus(
                        name=party.name,
                        online=self._schedule.is_online(party.name),
                        hello=party.hello,
                        certificate_expires=f"{expiry(party.certificate):%Y-%m-%dT%H:%M:%SZ}",
                    )
                    for party in self._registry.parties()
                ]
            )

    async def StartRun(
        self, request: wire.StartRunRequest, context: Context
    ) -> wire.StartRunResponse:
        async with _only(Role.OPERATOR, context, or_party=True) as caller:
            if asker := self._asker(caller):
                askers.check_may_ask(self._members_may_ask)
                askers.check_not_flooding(asker, self._registry.runs())
            if request.asking.party not in ("", asker):
                raise RefusalError("A run cannot be asked for in another party's name.")
            asking = replace(Asking.from_wire(request.asking), party=asker)
            spec = RunSpec.from_wire(request.spec)
            plan = draw_plan(spec, request.parties, self._registry.parties(), asking)
            return wire.StartRunResponse(run=self._schedule.start(plan))

    async def WatchRun(self, request: wire.WatchRunRequest, context: Context) -> None:
        async with _only(Role.OPERATOR, context, or_party=True) as caller:
            async for status in self._schedule.watch(self._run_of(caller, request.run_id)):
                await context.write(wire.WatchRunResponse(run=status))

    async def ListRuns(
        self, request: wire.ListRunsRequest, context: Context
    ) -> wire.ListRunsResponse:
        async with _only(Role.OPERATOR, context):
            return wire.ListRunsResponse(runs=self._registry.runs())

    async def CancelRun(
        self, request: wire.CancelRunRequest, context: Context
    ) -> wire.CancelRunResponse:
        async with _only(Role.OPERATOR, context, or_party=True) as caller:
            if (state := self._run_of(caller, request.run_id).state) != RUN_STATE_RUNNING:
                raise RefusalError(
                    f"Run {request.run_id} has already ended ({state_name(state)}), so there is "
                    "nothing to cancel.",
                    grpc.StatusCode.FAILED_PRECONDITION,
                )
            self._schedule.cancel(request.run_id)
            return wire.CancelRunResponse(run=self._run(request.run_id))

    async def ResumeRun(
        self, request: wire.ResumeRunRequest, context: Context
    ) -> wire.ResumeRunResponse:
        async with _only(Role.OPERATOR, context):
            status = self._run(request.run_id)
            if status.state in (RUN_STATE_RUNNING, RUN_STATE_DONE):
                raise PrideError(
                    f"Run {request.run_id} is {state_name(status.state)}, and needs no resuming."
                )
            if status.round < ROUND_RELEASE:
                raise PrideError(f"Run {request.run_id} released nothing. A new run costs no more.")
            refresh_plan(status.plan, self._registry.parties())
            return wire.ResumeRunResponse(run=self._schedule.resume(status))

    async def RemoveParty(
        self, request: wire.RemovePartyRequest, context: Context
    ) -> wire.RemovePartyResponse:
        async with _only(Role.OPERATOR, context):
            party = self._registry.party(request.name)
            self._registry.remove(request.name)
            self._schedule.expel(party.name if party else request.name)
            return wire.RemovePartyResponse()

    def _asker(self, caller: Caller) -> str:
        """The name of the party that calls, or "" for the operator."""
        if caller.identity.role == Role.OPERATOR:
            return ""
        self._registry.check(caller)
        return caller.identity.name

    def _run_of(self, caller: Caller, run_id: str) -> wire.RunStatus:
        """The run with this ID. A party gets only one that it has asked for."""
        status = self._registry.run(run_id)
        if (asker := self._asker(caller)) and (not status or status.plan.asking.party != asker):
            raise RefusalError(
                f"{asker} has not asked for a run {run_id[:64]!r}. Only its asker and the role "
                "operator can follow or stop a run."
            )
        return status or self._run(run_id)

    def _run(self, run_id: str) -> wire.RunStatus:
        if (status := self._registry.run(run_id)) is None:
            raise RefusalError(
                f"There is no run {run_id[:64]!r}. List the runs with: pride-coordinator runs",
                grpc.StatusCode.NOT_FOUND,
            )
        return status


@asynccontextmanager
async def _only(role: Role, context: Context, or_party: bool = False) -> AsyncIterator[Caller]:
    """The coordinator knows nothing private, so all of its own errors may go to the caller."""
    async with answering(context) as caller:
        if caller.identity.role not in (role, Role.PARTY if or_party else role):
            raise RefusalError(
                f"This call needs the role {role}, and your certificate gives the role "
                f"{caller.identity.role}."
            )
        try:
            yield caller
        except RefusalError:
            raise
        except PrideError as error:
            raise RefusalError(str(error), grpc.StatusCode.INVALID_ARGUMENT) from None


def _checked_hello(request: wire.ConnectRequest) -> wire.Hello:
    if not request.HasField("hello") or request.ByteSize() > 2**16:
        raise PrideError("A control stream starts with a hello of at most 64 KiB.")
    if request.hello.address:
        Address.parse(request.hello.address)
    for dataset in request.hello.datasets:
        check_name(dataset.name, "data set")
    return request.hello


async def _write(outbox: Outbox, context: Context) -> None:
    await context.write(wire.ConnectResponse(welcome=wire.Welcome()))
    with suppress(grpc.aio.BaseError):  # The party has gone.
        while (instruction := await outbox.get()) is not None:
            if isinstance(instruction, RefusalError):
                raise instruction
            await context.write(instruction)
