"""A run under a coordinator that probes it. The parties run here, so that solves can be held."""

import asyncio
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from pride_party.daemon import process
from pride_party.methods.sketches import mechanisms
from pride_party.owner.client import refit_request
from pride_party.runs import cohort, run
from pride_protocol.errors import PrideError
from pride_protocol.v1 import run_pb2 as wire
from tests.rogue import hosted_parties, until

PARTIES = ("clinic", "lab")


class HeldSolves:
    def __init__(self):
        self.may_end, self.started, self.were_cancelled = threading.Event(), 0, []
        self._solve = mechanisms.solve

    def __call__(self, job, adjustment):
        self.started += 1
        cancelled = job.cancelled
        while not (self.may_end.wait(0.01) or cancelled()):
            pass
        self.were_cancelled.append(cancelled())
        return self._solve(job, adjustment)


@pytest.fixture
def held(monkeypatch):
    monkeypatch.setattr(mechanisms, "solve", solves := HeldSolves())
    yield solves
    solves.may_end.set()


async def lead_to_solve(rogue):
    plan = await rogue.plan(["clinic"], ["lab"], method="local", penalty=1)
    await rogue.lead(plan, wire.ROUND_SOLVE)
    return plan


def test_a_solve_holds_no_budget(tmp_path, held):
    """The coordinator skips the clinic's release, so that its cost is reserved and never spent."""

    async def check():
        async with hosted_parties(tmp_path) as (rogue, _):
            plan = await rogue.plan(PARTIES, [], epsilon=1, penalty=1)
            probe = await rogue.plan(PARTIES, [], epsilon=1)
            await rogue.lead(plan, wire.ROUND_MATCH)
            refused = await rogue.ask("clinic", offer=probe)
            assert refused.failure.code == wire.ERROR_CODE_OVER_BUDGET
            await rogue.take(plan, wire.ROUND_RELEASE, "lab")
            await rogue.take(plan, wire.ROUND_EXCHANGE, "clinic")
            await rogue.take(plan, wire.ROUND_SOLVE, "clinic")
            await until(lambda: held.started)
            probe.run_id += "-again"
            assert not (await rogue.ask("clinic", offer=probe)).HasField("failure")

    asyncio.run(check())


@pytest.mark.parametrize("question", [{"where": "clinic=x0 > 1"}, {"missing": "drop"}])
def test_no_site_shows_the_time_of_a_solve_on_rows_chosen_by_their_cells(tmp_path, held, question):
    async def check():
        async with hosted_parties(tmp_path, hide_solve_time=False) as (rogue, _):
            plan = await rogue.plan(["clinic"], ["lab"], method="local", **question)
            await rogue.lead(plan, wire.ROUND_SOLVE)
            await until(lambda: held.started)
            assert not held.were_cancelled

    asyncio.run(check())


def test_the_daemon_writes_nothing_at_a_solves_end_and_yet_a_restart_keeps_the_fit(tmp_path, held):
    async def check():
        async with hosted_parties(tmp_path) as (rogue, _):
            plan, state = await lead_to_solve(rogue), rogue.network.config("clinic").state
            await until(lambda: held.started)
            before = (state / "party.db").read_bytes()
            held.may_end.set()
            await until(lambda: list(state.glob("solved/*.fit")))
            await rogue.ask("clinic", offer=plan)
            assert (state / "party.db").read_bytes() == before
            with rogue.network.store("clinic") as store:
                process._fail_interrupted_runs(store)
                assert store.run(plan.run_id).state == wire.RUN_STATE_DONE
                assert store.fit(plan.run_id).coefficients

    asyncio.run(check())


def test_patience_runs_out_while_the_solve_goes_on(tmp_path, held, monkeypatch):
    async def check():
        async with hosted_parties(tmp_path) as (rogue, owner):
            plan = await rogue.plan(["clinic"], ["lab"], method="local", penalty=1)
            await rogue.lead(plan, wire.ROUND_EXCHANGE)
            monkeypatch.setattr(run, "_INSTRUCTION_WAIT_SECONDS", 0.05)
            await rogue.take(plan, wire.ROUND_SOLVE, "clinic")
            late = await asyncio.wait_for(rogue.reports["clinic"].get(), 30)
            assert late.failure.code == wire.ERROR_CODE_TIMED_OUT
            held.may_end.set()
            assert (await owner.result(plan.run_id)).HasField("fit")

    asyncio.run(check())


def test_many_solves_do_not_keep_an_offer_waiting(tmp_path, held):
    async def check():
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(2))
        async with hosted_parties(tmp_path) as (rogue, _):
            for _ in range(3):
                await rogue.end(await lead_to_solve(rogue))
            await until(lambda: held.started == 3)
            assert held.were_cancelled == []

    asyncio.run(check())


def test_a_run_that_is_offered_again_looks_the_same_before_and_after_its_solve(tmp_path, held):
    async def offer_again(rogue, plan):
        await rogue.end(plan)
        reports = [await rogue.ask("clinic", offer=plan)]
        reports.append(await rogue.take(plan, wire.ROUND_SOLVE, "clinic"))
        return [(r.round, r.rows, r.columns, r.failure.code) for r in reports]

    async def check():
        async with hosted_parties(tmp_path) as (rogue, owner):
            plan = await lead_to_solve(rogue)
            during = await offer_again(rogue, plan)
            reading = asyncio.ensure_future(owner.result(plan.run_id))
            assert (await owner.runs())[-1].state == wire.RUN_STATE_RUNNING
            assert not reading.done()
            held.may_end.set()
            assert (await reading).HasField("fit")
            assert await offer_again(rogue, plan) == during
            assert ((await owner.runs())[-1].state, held.started) == (wire.RUN_STATE_DONE, 1)

    asyncio.run(check())


@pytest.mark.parametrize("by_owner", [True, False])
def test_the_owner_can_stop_a_solve_and_the_coordinator_one_that_is_not_hidden(
    tmp_path, held, by_owner
):
    async def check():
        async with hosted_parties(tmp_path, hide_solve_time=by_owner) as (rogue, owner):
            plan = await rogue.plan(["clinic"], ["lab"], method="local", penalty=1)
            await rogue.lead(plan, wire.ROUND_EXCHANGE)
            report = asyncio.ensure_future(rogue.take(plan, wire.ROUND_SOLVE, "clinic"))
            await until(lambda: held.started)
            await (owner.cancel_solve(plan.run_id) if by_owner else rogue.end(plan))
            await until(lambda: held.were_cancelled == [True])
            await (report if by_owner else asyncio.sleep(0))
            assert report.cancel() != by_owner
            await owner.result(plan.run_id)

    with pytest.raises(PrideError, match=r"cancelled in the solve round.*pride-party refit"):
        asyncio.run(check())


def test_an_edit_just_before_the_solve_hides_it(tmp_path, held):
    async def check():
        async with hosted_parties(tmp_path, hide_solve_time=False) as (rogue, _):
            plan = await rogue.plan(["clinic"], ["lab"], method="local", penalty=1)
            await rogue.lead(plan, wire.ROUND_EXCHANGE)
            rogue.network.path("clinic").write_text("cut short = ")
            assert not (await rogue.take(plan, wire.ROUND_SOLVE, "clinic")).HasField("failure")
            assert held.were_cancelled == []

    asyncio.run(check())


def test_a_solved_run_keeps_its_rows_when_it_is_matched_again(tmp_path):
    async def check():
        async with hosted_parties(tmp_path) as (rogue, owner):
            plan = await lead_to_solve(rogue)
            before = await owner.result(plan.run_id)
            await rogue.end(plan)
            await rogue.step(plan, wire.ROUND_OFFER)
            path = rogue.network.path("clinic")  # As the hub, it would wait for a lab that left.
            path.write_text(path.read_text().replace("id = ", "max_matches = 1\nid = "))
            assert (await rogue.step(plan, wire.ROUND_MATCH))["clinic"].HasField("failure")
            assert (await owner.refit(refit_request(plan.run_id))).result == before

    asyncio.run(check())


def test_an_edit_stops_a_match_that_a_peer_keeps_open(tmp_path, monkeypatch):
    async def check():
        async with hosted_parties(tmp_path) as (rogue, _):
            path, real = rogue.network.path("clinic"), cohort.intersect_at_hub

            async def after_an_edit(query, spokes):
                path.write_text(path.read_text().replace("id = ", "peers = []\nid = "))
                return await real(query, spokes)

            monkeypatch.setattr(cohort, "intersect_at_hub", after_an_edit)
            plan = await rogue.plan(["clinic"], ["lab"], method="local")
            await rogue.lead(plan, wire.ROUND_OFFER)
            reports = await rogue.step(plan, wire.ROUND_MATCH)
            assert reports["clinic"].failure.code == wire.ERROR_CODE_PEER_NOT_ALLOWED
            with rogue.network.store("lab") as store:
                assert not [e for e in store.audit.entries(plan.run_id) if "found" in e.detail]

    asyncio.run(check())


def test_a_stored_approval_covers_a_resumed_run_whatever_the_audit_log_says(tmp_path):
    async def check():
        async with hosted_parties(tmp_path, approval="manual") as (rogue, owner):
            plan = await rogue.plan(["clinic"], ["lab"], epsilon=1, penalty=1)
            assert (await rogue.step(plan, wire.ROUND_OFFER))["clinic"].awaits_approval
            await owner.decide(plan.run_id, True)
            await rogue.reports["clinic"].get()
            for step in (wire.ROUND_MATCH, wire.ROUND_RELEASE, wire.ROUND_EXCHANGE):
                await rogue.step(plan, step)
            asked = []
            for table in ("audit", "decisions"):
                await rogue.end(plan)
                with closing(sqlite3.connect(tmp_path / "clinic/party-state/party.db")) as database:
                    database.executescript(f"DELETE FROM {table}")  # noqa: S608
                asked.append((await rogue.ask("clinic", offer=plan)).awaits_approval)
            assert asked == [False, True]

    asyncio.run(check())
