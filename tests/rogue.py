"""A coordinator with the federation's real key that sends whatever a test tells it to."""

import asyncio
import itertools
import secrets
from collections import defaultdict
from contextlib import AsyncExitStack, asynccontextmanager

from pride_party.daemon import process
from pride_party.owner.client import own
from pride_protocol.certificates import Role
from pride_protocol.plan import ROUNDS
from pride_protocol.transport import answering, listening, new_server
from pride_protocol.v1 import run_pb2
from pride_protocol.v1.coordinator_pb2 import ConnectResponse, End, Proceed, Welcome
from pride_protocol.v1.coordinator_pb2_grpc import (
    CoordinatorServiceServicer,
    add_CoordinatorServiceServicer_to_server,
)
from tests.harness import ALL_METHODS, Network, confounded, make_spec, write_csv


class Rogue(CoordinatorServiceServicer):
    Join = ListParties = StartRun = WatchRun = ListRuns = CancelRun = None
    Renew = Describe = ResumeRun = RemoveParty = Relay = None

    def __init__(self, network):
        self.network = network
        self.streams = defaultdict(asyncio.get_running_loop().create_future)
        self.reports = defaultdict(asyncio.Queue)
        self.addresses, self.attempts = {}, itertools.count(1)

    async def Connect(self, requests, context):  # noqa: N802
        async with answering(context) as caller:
            name = caller.identity.name
            self.addresses[name] = (await anext(requests)).hello.address
            await context.write(ConnectResponse(welcome=Welcome()))
            self.streams[name].set_result(context)
            async for request in requests:
                if request.HasField("report"):
                    self.reports[name].put_nowait(request.report)

    async def plan(self, holders, contributors, dataset="study", response="y", **options):
        members = []
        for name in [*holders, *contributors]:
            if name in self.network.processes:
                await self.streams[name]
            members.append(
                run_pb2.Member(
                    name=name,
                    address=self.addresses.get(name, ""),
                    holds_response=name in holders,
                    certificate=self.network.credentials(name).certificate,
                )
            )
        spec = make_spec(dataset, response, **options).to_wire()
        return run_pb2.Plan(run_id=secrets.token_hex(6), spec=spec, members=members)

    async def tell(self, name, **instruction):
        await (await self.streams[name]).write(ConnectResponse(**instruction))

    async def ask(self, name, **instruction):
        await self.tell(name, **instruction)
        return await asyncio.wait_for(self.reports[name].get(), 60)

    async def take(self, plan, step, name):
        """Have one member take a round after the offer, and give its report."""
        instruction = Proceed(plan=plan, round=step, attempt=next(self.attempts))
        return await self.ask(name, proceed=instruction)

    async def step(self, plan, step):
        """Have every running member take one round, and give the reports by name."""
        instruction = {"proceed": Proceed(plan=plan, round=step, attempt=next(self.attempts))}
        if step == run_pb2.ROUND_OFFER:
            instruction = {"offer": plan}
        names = [m.name for m in plan.members if m.name in self.network.processes]
        reports = await asyncio.gather(*(self.ask(name, **instruction) for name in names))
        return dict(zip(names, reports, strict=True))

    async def end(self, plan, state=run_pb2.RUN_STATE_CANCELLED):
        for member in plan.members:
            await self.tell(member.name, end=End(run_id=plan.run_id, state=state))

    async def lead(self, plan, until):
        for step in ROUNDS[: ROUNDS.index(until) + 1]:
            for report in (await self.step(plan, step)).values():
                assert not report.HasField("failure"), report


@asynccontextmanager
async def rogue_coordinator(network):
    rogue, server, config = Rogue(network), new_server(), network.coordinator
    add_CoordinatorServiceServicer_to_server(rogue, server)
    async with listening(
        server, config.listen, config.credentials(Role.COORDINATOR), "listen", "CoordinatorService"
    ):
        yield rogue


@asynccontextmanager
async def hosted(folder, datasets):
    """A rogue with a party in this process for each name in `datasets`."""
    network = Network(folder)
    for name, offered in datasets.items():
        network.add(name, offered)
    network.processes = dict.fromkeys(datasets)
    async with rogue_coordinator(network) as rogue, AsyncExitStack() as stack:
        for name in datasets:
            store = stack.enter_context(network.store(name))
            site = network.site(name, store)
            stack.push_async_callback(site.solves.close)
            task = asyncio.create_task(process._serve_until_renewal(site))
            stack.push_async_callback(asyncio.wait, [task])
            stack.callback(task.cancel)
            await rogue.streams[name]
        yield rogue


@asynccontextmanager
async def hosted_parties(folder, **settings):
    """A rogue with two parties in this process, and the clinic's owner.

    The clinic has these `settings`, and can afford one run at ε = 1.
    """
    (table,), response = confounded(30, (2,))
    study = {"file": write_csv(folder / "a.csv", range(30), table, y=response), "responses": ["y"]}
    study["methods"] = ALL_METHODS
    clinic = study | {"budget": {"epsilon": 1}} | settings
    async with (
        hosted(folder, {"clinic": {"study": clinic}, "lab": {"study": study}}) as rogue,
        own(rogue.network.config("clinic")) as owner,
    ):
        yield rogue, owner


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
