"""The control stream: a party dials the coordinator, and follows it as far as policy allows."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import suppress

import grpc

from pride_party.runs.run import Run
from pride_party.site.site import Site
from pride_protocol import capabilities
from pride_protocol.certificates import COORDINATOR
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.plan import Plan, is_run_id
from pride_protocol.transport import call_failed, dial
from pride_protocol.v1 import coordinator_pb2 as wire
from pride_protocol.v1 import run_pb2
from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceStub

_log = logging.getLogger("pride")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 3.0
_GRACE_SECONDS = 30
"""How long runs are kept without a coordinator. One that comes back later can restore them."""


class Control:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._outbox = asyncio.Queue[wire.ConnectRequest]()
        self._pause, self._lost = _FIRST_PAUSE, 0.0
        self.runs: dict[str, Run] = {}

    async def follow(self, address: str) -> None:
        """Stay connected until cancelled. `address` is the one that peers can dial, if any."""
        try:
            while True:
                self._outbox = asyncio.Queue()
                self.announce(address)
                await self._try()
                if self._pause == _FIRST_PAUSE:
                    self._lost = time.monotonic()
                if time.monotonic() > self._lost + _GRACE_SECONDS:
                    await self._end_all(run_pb2.ERROR_CODE_COORDINATOR_STOPPED)
                await asyncio.sleep(self._pause)
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        finally:
            await self._end_all(run_pb2.ERROR_CODE_OFFLINE)

    def announce(self, address: str) -> None:
        """Tell the coordinator which data sets and responses this party offers now."""
        datasets = self._site.policy.last_read.datasets
        hello = wire.Hello(
            address=address,
            datasets=[wire.Dataset(name=n, responses=d.responses) for n, d in datasets.items()],
            runs=list(self.runs),
            capabilities=sorted(capabilities.supported()),
        )
        self._outbox.put_nowait(wire.ConnectRequest(hello=hello))

    def _report(self, report: wire.Report) -> None:
        self._outbox.put_nowait(wire.ConnectRequest(report=report))

    async def _try(self) -> None:
        site, outbox, address = self._site, self._outbox, self._site.config.coordinator

        async def requests() -> AsyncIterator[wire.ConnectRequest]:
            while True:
                yield await outbox.get()

        try:
            async with dial(address, COORDINATOR, site.credentials, site.config.proxy) as channel:
                async for instruction in CoordinatorServiceStub(channel).Connect(requests()):
                    await self._obey(instruction)
        except grpc.aio.AioRpcError as error:
            reason = call_failed(error, address, "pride-coordinator serve")
            if error.code() in (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.UNIMPLEMENTED):
                raise PrideError(f"The coordinator refuses this party. {reason}") from None
            if self._pause == _FIRST_PAUSE:
                _log.warning("%s This party keeps trying.", reason)

    async def _obey(self, instruction: wire.ConnectResponse) -> None:
        match instruction.WhichOneof("body"):
            case "welcome":
                self._pause = _FIRST_PAUSE
                _log.info("Connected to the coordinator at %s", self._site.config.coordinator)
            case "offer":
                self._consider(instruction.offer)
            case "proceed" if run := self.runs.get(instruction.proceed.plan.run_id):
                try:
                    await run.proceed(instruction.proceed)
                except UsageError:
                    self._refuse(run.run_id)
            case "end" if run := self.runs.pop(instruction.end.run_id, None):
                await run.end(instruction.end.state, instruction.end.failure)

    async def _end_all(self, code: run_pb2.ErrorCode.ValueType) -> None:
        failure = run_pb2.Failure(code=code, party=self._site.name)
        for run_id in list(self.runs):
            await self.runs.pop(run_id).end(run_pb2.RUN_STATE_FAILED, failure)

    def _consider(self, plan: run_pb2.Plan) -> None:
        """A run's ID is good for one plan, or a stored sketch could get new receivers."""
        run = self.runs.get(plan.run_id)
        known = run.record.run if run else self._site.store.run(plan.run_id)
        if not is_run_id(plan.run_id) or (known and not _agree(known.plan, plan)):
            self._refuse(plan.run_id)
        elif run:
            run.repeat_offer()
        else:
            self.runs[plan.run_id] = Run(self._site, plan, self._report)

    def _refuse(self, run_id: str) -> None:
        _log.warning("Refused a plan whose run ID is invalid or belongs to another plan")
        failure = run_pb2.Failure(code=run_pb2.ERROR_CODE_INVALID_PLAN, party=self._site.name)
        self._report(wire.Report(run_id=run_id, round=run_pb2.ROUND_OFFER, failure=failure))


def _agree(first: run_pb2.Plan, second: run_pb2.Plan) -> bool:
    with suppress(UsageError):
        return Plan.from_wire(first).terms == Plan.from_wire(second).terms
    return False
