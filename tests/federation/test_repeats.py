"""A coordinator that has steps repeated, and approvals that must last without covering more."""

import asyncio
import threading

import pytest

from pride_party.methods.sums import holder
from pride_party.owner.client import own
from pride_party.runs import rounds
from pride_party.site import decisions
from pride_party.site.policy import MOST_ATTEMPTS
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import Proceed
from tests.rogue import hosted_parties, until


async def approved_plan(rogue, owner, holder="clinic", contributor="lab", **options):
    plan = await rogue.plan([holder], [contributor], epsilon=1, **options)
    assert (await rogue.step(plan, wire.ROUND_OFFER))["clinic"].awaits_approval
    await owner.decide(plan.run_id, True)
    assert not (await rogue.reports["clinic"].get()).HasField("failure")
    return plan


async def offer_again(rogue, plan):
    """The clinic's answer. Reports on what was cut short are passed over."""
    await rogue.end(plan)
    answers = {}
    for name in ("clinic", "lab"):
        answers[name] = await rogue.ask(name, offer=plan)
        while answers[name].round != wire.ROUND_OFFER:
            answers[name] = await rogue.reports[name].get()
    return answers["clinic"]


def test_a_request_for_sums_is_made_once_however_often_its_run_is_ended(tmp_path, monkeypatch):
    made, may_end, make_request = [], threading.Event(), holder.make_request

    def held(*arguments):
        made.append(arguments)
        may_end.wait(60)
        return make_request(*arguments)

    async def check():
        async with hosted_parties(tmp_path, approval="manual", max_matches=1) as (rogue, owner):
            plan = await approved_plan(rogue, owner, method="sums")
            for step in (wire.ROUND_MATCH, wire.ROUND_RELEASE):
                await rogue.step(plan, step)
            with rogue.network.store("clinic") as store:
                for attempt in range(1, 4):
                    exchange = Proceed(
                        plan=plan, round=wire.ROUND_EXCHANGE, attempt=next(rogue.attempts)
                    )
                    for name in ("clinic", "lab"):
                        await rogue.tell(name, proceed=exchange)
                    await until(lambda n=attempt: made and links_opened(store) == n)
                    assert not (await offer_again(rogue, plan)).awaits_approval
            may_end.set()
            await rogue.step(plan, wire.ROUND_EXCHANGE)
            await rogue.step(plan, wire.ROUND_SOLVE)
            assert (await owner.result(plan.run_id)).HasField("fit")

    def links_opened(store):
        return sum(
            (e.event, e.detail) == ("transfer", "opened a link") for e in store.audit.entries()
        )

    monkeypatch.setattr(holder, "make_request", held)
    try:
        asyncio.run(check())
    finally:
        may_end.set()
    assert len(made) == 1


@pytest.mark.parametrize("approval", ["automatic", "manual"])
@pytest.mark.parametrize("step", [wire.ROUND_MATCH, wire.ROUND_EXCHANGE])
def test_attempts_are_counted_across_offers_and_only_the_owner_allows_more(
    tmp_path, step, approval
):
    most = MOST_ATTEMPTS[step] + (step == wire.ROUND_EXCHANGE)  # One more for the one peer.

    async def check():
        async with hosted_parties(tmp_path, approval=approval) as (rogue, owner):
            plan = await rogue.plan(["clinic"], ["lab"], method="local")
            if (await rogue.step(plan, wire.ROUND_OFFER))["clinic"].awaits_approval:
                await owner.decide(plan.run_id, True)
                await rogue.reports["clinic"].get()
            if step == wire.ROUND_EXCHANGE:
                await rogue.step(plan, wire.ROUND_MATCH)
            for attempt in range(most):
                if attempt == 3:
                    assert not (await offer_again(rogue, plan)).awaits_approval
                assert not (await rogue.step(plan, step))["clinic"].HasField("failure")
            assert (await rogue.step(plan, step))["clinic"].failure.limit == wire.LIMIT_ATTEMPTS
            assert (await offer_again(rogue, plan)).awaits_approval
            await owner.decide(plan.run_id, True)
            await rogue.reports["clinic"].get()
            async with own(rogue.network.config("lab")) as other:
                await other.decide(plan.run_id, True)
                await rogue.reports["lab"].get()
            assert not (await rogue.step(plan, step))["clinic"].HasField("failure")

    asyncio.run(check())


def test_a_release_that_is_cut_short_is_not_computed_without_limit(tmp_path, monkeypatch):
    begun = []

    def held(*arguments):
        begun.append(cancelled := arguments[-2])
        while not cancelled():
            threading.Event().wait(0.01)

    async def check():
        async with hosted_parties(tmp_path) as (rogue, _):
            plan = await rogue.plan(["lab"], ["clinic"], epsilon=1)
            await rogue.lead(plan, wire.ROUND_MATCH)
            asked = []
            for count in range(1, MOST_ATTEMPTS[wire.ROUND_RELEASE] + 1):
                await rogue.tell("clinic", proceed=Proceed(plan=plan, round=wire.ROUND_RELEASE))
                await until(lambda count=count: len(begun) == count)
                asked.append((await offer_again(rogue, plan)).awaits_approval)
            assert asked == [False] * 5 + [True]

    monkeypatch.setattr(rounds, "make_release", held)
    asyncio.run(check())


@pytest.mark.parametrize(
    ("file", "old", "new", "is_asked"),
    [
        ("a.csv", "", "", False),
        ("clinic/config.toml", "id = ", "max_matches = 9\nid = ", False),
        ("clinic/config.toml", "id = ", "public = true\nid = ", True),
        ("clinic/config.toml", "id = ", "share_schema = true\nid = ", True),
        ("clinic/config.toml", "id = ", 'exclude = ["x1"]\nid = ', True),
        ("a.csv", "\n7,", "\n77,", True),
    ],
)
def test_an_approval_lasts_for_the_same_data_and_terms(tmp_path, file, old, new, is_asked):
    async def check():
        async with hosted_parties(tmp_path, approval="manual") as (rogue, owner):
            plan = await approved_plan(rogue, owner, "lab", "clinic")
            (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
            answer = await offer_again(rogue, plan)
            assert (answer.awaits_approval, answer.HasField("failure")) == (is_asked, False)

    asyncio.run(check())


def test_an_approval_expires(tmp_path, monkeypatch):
    async def check():
        async with hosted_parties(tmp_path, approval="manual") as (rogue, owner):
            plan = await approved_plan(rogue, owner)
            monkeypatch.setattr(decisions, "OFFER_SECONDS", 0)
            assert (await offer_again(rogue, plan)).awaits_approval

    asyncio.run(check())


@pytest.mark.parametrize("has_ended", [False, True])
def test_an_owner_can_withdraw_an_approval(tmp_path, has_ended):
    async def check():
        async with hosted_parties(tmp_path, approval="manual") as (rogue, owner):
            plan = await approved_plan(rogue, owner)
            if has_ended:
                await rogue.end(plan)
                with rogue.network.store("clinic") as store:
                    await until(lambda: store.run(plan.run_id).state == wire.RUN_STATE_CANCELLED)
            await owner.decide(plan.run_id, False)
            if not has_ended:
                assert (
                    await rogue.reports["clinic"].get()
                ).failure.code == wire.ERROR_CODE_DECLINED
            assert (await offer_again(rogue, plan)).awaits_approval

    asyncio.run(check())
