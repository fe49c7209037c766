"""The control stream: a party dials the coordinator, and follows it as far as policy allows."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import datetime
from typing import TYPE_CHECKING

import grpc

from pride_party.peers import tunnel
from pride_party.runs.run import News, Run
from pride_party.site.site import Site
from pride_protocol import VERSION, capabilities
from pride_protocol.certificates import COORDINATOR
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.names import Address, check_name
from pride_protocol.plan import Plan, is_run_id
from pride_protocol.spec import RunSpec
from pride_protocol.transport import Health, call_failed, dial
from pride_protocol.v1 import coordinator_pb2 as wire
from pride_protocol.v1 import run_pb2
from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceStub

if TYPE_CHECKING:
    from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceAsyncStub

_log = logging.getLogger("pride")

_FIRST_PAUSE_SECONDS = 0.1
"""The pause before the first try to reach the coordinator again, in seconds. Each try
doubles it."""

_LONGEST_PAUSE_SECONDS = 3.0
"""The longest pause between two tries to reach the coordinator, in seconds."""

_KEEP_RUNS_SECONDS = 30
"""How long a party keeps its runs without a coordinator, in seconds. A coordinator that comes back
later can restore them."""

_RIVAL_PAUSE_SECONDS = 30
"""The pause after another daemon with this party's key has taken its place, in seconds. If each
reconnected at once, the two would take turns for ever."""

_MOST_TUNNELS = 256
"""The most tunnels that a party keeps open at its peers' request. Without a limit, a dishonest
coordinator could use up the open files."""


class Control:
    """A party's end of the control stream, and the runs that the coordinator has offered on it."""

    def __init__(self, site: Site, health: Health) -> None:
        self._site = site
        self._health = health
        self._outbox = asyncio.Queue[wire.ConnectRequest]()
        self._pause = _FIRST_PAUSE_SECONDS
        self._lost_at = 0.0
        self._latest_failure = ""
        self._tunnels: set[asyncio.Task[None]] = set()
        self.runs: dict[str, Run] = {}
        self.coordinator: CoordinatorServiceAsyncStub | None = None
        """The connection to the coordinator, while there is one."""
        self.peer_service: Address | None = None
        """Where this machine reaches the party's own service for peers, if it has one."""

    async def follow(self, address: str) -> None:
        """Stay connected until cancelled. `address` is the one that peers can dial, if any."""
        try:
            while True:
                self._outbox = asyncio.Queue()
                self.announce(address)
                await self._follow_one_connection()
                await self._health.set(False)
                if self._pause == _FIRST_PAUSE_SECONDS:
                    self._lost_at = time.monotonic()
                if time.monotonic() > self._lost_at + _KEEP_RUNS_SECONDS:
                    await self._end_all(run_pb2.ERROR_CODE_COORDINATOR_STOPPED)
                await asyncio.sleep(self._pause)
                self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
        finally:
            for task in self._tunnels:
                task.cancel()
            await self._end_all(run_pb2.ERROR_CODE_OFFLINE)

    def announce(self, address: str) -> None:
        """Tell the coordinator which data sets and responses this party offers now."""
        datasets = self._site.policy.last_read.offered
        hello = wire.Hello(
            address=address,
            datasets=[
                wire.Dataset(name=n, responses=d.offered_responses) for n, d in datasets.items()
            ],
            runs=list(self.runs),
            capabilities=sorted(capabilities.supported()),
            relay=self._site.config.relay,
            version=VERSION,
        )
        self._outbox.put_nowait(wire.ConnectRequest(hello=hello))

    def _report(self, news: News) -> None:
        if isinstance(news, wire.Report):
            request = wire.ConnectRequest(report=news)
        elif isinstance(news, wire.Released):
            request = wire.ConnectRequest(released=news)
        else:
            request = wire.ConnectRequest(advanced=news)
        self._outbox.put_nowait(request)

    async def _follow_one_connection(self) -> None:
        site = self._site
        outbox = self._outbox
        address = self._site.config.coordinator
        proxy = site.config.proxy_for(address)

        async def requests() -> AsyncIterator[wire.ConnectRequest]:
            while True:
                yield await outbox.get()

        try:
            async with dial(address, COORDINATOR, site.credentials, proxy) as channel:
                self.coordinator = CoordinatorServiceStub(channel)
                async for instruction in self.coordinator.Connect(requests()):
                    await self._obey(instruction)
        except grpc.aio.AioRpcError as error:
            reason = call_failed(error, address, "pride-coordinator serve", proxy)
            if error.code() in (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.UNIMPLEMENTED):
                raise PrideError(f"The coordinator refuses this party. {reason}") from None
            if error.code() == grpc.StatusCode.ALREADY_EXISTS:
                _log.error(
                    "%s Stop one of the two: each copy of a state folder spends the whole budget.",
                    reason,
                )
                self._pause = _RIVAL_PAUSE_SECONDS
            elif str(reason) != self._latest_failure:
                _log.warning("%s This party keeps trying.", reason)
            self._latest_failure = str(reason)
        finally:
            self.coordinator = None

    async def _obey(self, instruction: wire.ConnectResponse) -> None:
        match instruction.WhichOneof("body"):
            case "past_release":
                self._note_past_release(instruction.past_release)
            case "welcome":
                if lack := self._site.store.lost.describe():
                    _log.error(lack)
                self._pause = _FIRST_PAUSE_SECONDS
                self._latest_failure = ""
                await self._health.set(True)
                _log.info("Connected to the coordinator at %s", self._site.config.coordinator)
            case "offer":
                self._consider_offer(instruction.offer)
            case "proceed" if run := self.runs.get(instruction.proceed.plan.run_id):
                try:
                    await run.proceed(instruction.proceed)
                except UsageError:
                    self._refuse(run.run_id)
            case "end" if run := self.runs.pop(instruction.end.run_id, None):
                await run.end(instruction.end.state, instruction.end.failure)
            case "tunnel":
                self._answer_tunnel(instruction.tunnel)

    def _note_past_release(self, release: wire.PastRelease) -> None:
        """Note a past `release` if the store lacks it.

        Its texts come from the coordinator and are shown to the owner, so they are checked first.
        """
        store = self._site.store
        if not (is_run_id(release.released.run_id) and store.lacks(release.released)):
            return
        try:
            RunSpec.from_wire(release.spec)
            datetime.strptime(release.started, "%Y-%m-%dT%H:%M:%S%z")
            for name in release.peers:
                check_name(name, "party")
        except (UsageError, ValueError):
            _log.error("The coordinator tells of a past release that this version cannot read")
        else:
            store.lost.save(release)

    def _answer_tunnel(self, asked: wire.Tunnel) -> None:
        """Open this party's end of the tunnel that a peer has `asked` for.

        It opens only for a peer in an accepted run, and only to this party's service for peers.
        """
        run = self.runs.get(asked.run_id)
        site = self._site
        is_due = run and run.rounds and {site.name, asked.peer} in run.rounds.plan.relayed
        has_room = len(self._tunnels) < _MOST_TUNNELS
        if site.config.relay and self.peer_service and is_due and has_room:
            task = asyncio.create_task(tunnel.answer(site, asked, self.peer_service))
            self._tunnels.add(task)
            task.add_done_callback(self._tunnels.discard)

    async def _end_all(self, code: run_pb2.ErrorCode.ValueType) -> None:
        failure = run_pb2.Failure(code=code, party=self._site.name)
        for run_id in list(self.runs):
            await self.runs.pop(run_id).end(run_pb2.RUN_STATE_FAILED, failure)

    def _consider_offer(self, plan: run_pb2.Plan) -> None:
        """Start the run of an offered `plan`, or repeat the report on it, or refuse it.

        A run's ID is good for one plan, or a stored release could get new receivers.
        """
        run = self.runs.get(plan.run_id)
        known = run.record.run if run else self._site.store.run(plan.run_id)
        if not is_run_id(plan.run_id) or (known and not _is_same_plan(known.plan, plan)):
            self._refuse(plan.run_id)
        elif run:
            run.repeat_offer()
        else:
            self.runs[plan.run_id] = Run(self._site, plan, self._report)

    def _refuse(self, run_id: str) -> None:
        _log.warning("Refused a plan whose run ID is invalid or belongs to another plan")
        failure = run_pb2.Failure(code=run_pb2.ERROR_CODE_INVALID_PLAN, party=self._site.name)
        self._report(wire.Report(run_id=run_id, round=run_pb2.ROUND_OFFER, failure=failure))


def _is_same_plan(first: run_pb2.Plan, second: run_pb2.Plan) -> bool:
    with suppress(UsageError):
        return Plan.from_wire(first).terms == Plan.from_wire(second).terms
    return False
