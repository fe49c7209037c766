"""Kills around the last step of a transfer, and a holder that fails its check."""

import asyncio

import pytest

from pride_party.methods.sums import holder
from pride_party.oblivious.extension import HolderBatch
from pride_party.site.follow_ups import FollowUps
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import End, Proceed
from tests.faults.stage import assert_whole, held_run, three_parties
from tests.harness import wait_until
from tests.rogue import hosted_parties

KILLS = [
    pytest.param("lab", "lab", "before sums", marks=pytest.mark.slow),
    pytest.param("lab", "lab", "within sums", marks=pytest.mark.slow),
    pytest.param("lab", "lab", "after sums", marks=pytest.mark.slow),
    pytest.param("clinic", "lab", "after sums", marks=pytest.mark.slow),
    pytest.param("clinic", "lab", "before sums", marks=pytest.mark.soak),
    pytest.param("registry", "registry", "after sums", marks=pytest.mark.soak),
    pytest.param("coordinator", "lab", "after sums", marks=pytest.mark.soak),
    pytest.param("lab", "lab", "after release", marks=pytest.mark.soak),
    pytest.param("lab", "lab", "after exchange", marks=pytest.mark.soak),
    pytest.param("clinic", "clinic", "after exchange", marks=pytest.mark.soak),
]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with three_parties(tmp_path_factory.mktemp("faults"), gated=True) as network:
        yield network


def run(network):
    return network.run("study", method="sums", epsilon=1e6, penalty=1)


@pytest.mark.parametrize(("victim", "party", "point"), KILLS)
def test_a_kill_loses_nothing_and_charges_once(network, victim, party, point):
    with held_run(network, party, point, run) as ending:
        network.stop(victim, kill=True)
        network.gate(party).unlink()
        network.start(victim)
        status = ending.result(90)
    assert_whole(network, status)


def test_new_attempts_do_not_repeat_the_holders_rough_fit(tmp_path, monkeypatch):
    """A coordinator could otherwise average the time of many."""
    fits, make_request = [], holder.make_request
    monkeypatch.setattr(
        holder, "make_request", lambda *given: fits.append(1) or make_request(*given)
    )
    monkeypatch.setattr(holder, "seconds_for_request", lambda *_: 2)

    async def check():
        async with hosted_parties(tmp_path, methods=["sums"]) as (rogue, _):
            plan = await rogue.plan(["clinic"], ["lab"], method="sums", epsilon=1)
            await rogue.lead(plan, wire.ROUND_RELEASE)
            first = Proceed(plan=plan, round=wire.ROUND_EXCHANGE, attempt=next(rogue.attempts))
            for name in ("clinic", "lab"):
                await rogue.tell(name, proceed=first)
            await asyncio.to_thread(wait_until, lambda: fits)
            await rogue.step(plan, wire.ROUND_EXCHANGE)
            with rogue.network.store("clinic") as store:
                while not store.follow_ups.received(plan.run_id):  # noqa: ASYNC110
                    await asyncio.sleep(0.02)

    asyncio.run(check())
    assert len(fits) == 1


@pytest.mark.parametrize("is_guarded", [True, False])
def test_a_failed_check_ends_the_run_for_good(tmp_path, monkeypatch, is_guarded):
    """A new offer starts from the store alone, as after a restart."""
    if not is_guarded:
        monkeypatch.setattr(FollowUps, "save_failed_check", lambda *_: None)

    async def check():
        async with hosted_parties(tmp_path, methods=["sums"]) as (rogue, _):
            plan = await rogue.plan(["lab"], ["clinic"], method="sums", epsilon=1)
            await rogue.lead(plan, wire.ROUND_RELEASE)
            with monkeypatch.context() as patch:
                patch.setattr(HolderBatch, "answer", lambda *_: bytes(16 * 129))
                failure = (await rogue.step(plan, wire.ROUND_EXCHANGE))["clinic"].failure
            assert (failure.code, failure.peer) == (wire.ERROR_CODE_BAD_PEER, "lab")
            with rogue.network.store("clinic") as store:
                assert not store.follow_ups.released(plan.run_id)
                assert "failed the check" in store.audit.entries(plan.run_id)[-1].detail
            await rogue.tell("clinic", end=End(run_id=plan.run_id, state=wire.RUN_STATE_FAILED))
            return (await rogue.ask("clinic", offer=plan)).failure.code

    assert (asyncio.run(check()) == wire.ERROR_CODE_BAD_PEER) == is_guarded
