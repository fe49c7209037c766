"""Real parties under a coordinator that does not keep to the rules."""

import asyncio
import math
from dataclasses import replace

import grpc
import pytest

from pride_party.site.audit import Event
from pride_party.site.keys import pin
from pride_protocol.certificates import Identity, Role
from pride_protocol.names import Address
from pride_protocol.transport import dial
from pride_protocol.v1 import peer_pb2
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import End, Proceed
from pride_protocol.v1.peer_pb2_grpc import PeerServiceStub
from tests.harness import Network, confounded, write_csv
from tests.rogue import rogue_coordinator

PARTIES = ("clinic", "lab", "registry")


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    """The rogue, and a function that runs a coroutine beside it."""
    with Network(tmp_path_factory.mktemp("rogue")) as network, asyncio.Runner() as runner:
        (table,), response = confounded(40, (3,))
        plain = {"file": write_csv(network.folder / "x.csv", range(40), table)}
        holding = {"file": write_csv(network.folder / "y.csv", range(40), table, y=response)}
        holding["responses"] = ["y"]
        network.add("clinic", {"study": holding, "pinned": holding})
        network.add("registry", {"study": plain})
        network.add("outsider", {"study": holding})
        pinned = plain | {"peers": [pin(network.credentials("clinic").certificate)]}
        strict = plain | {"units": ["record"]}
        capped = plain | {"max_epsilon": 1}
        network.add("lab", {"study": plain, "pinned": pinned, "strict": strict, "capped": capped})
        context = rogue_coordinator(network)
        rogue = runner.run(context.__aenter__())
        network.launch(*PARTIES)
        yield rogue, runner.run
        runner.run(context.__aexit__(None, None, None))


def spec_with(**fields):
    return lambda plan: plan.spec.MergeFrom(wire.RunSpec(**fields))


def set_field(path, value):
    def change(plan):
        *parents, last = path
        for part in parents:
            plan = plan[part] if isinstance(part, int) else getattr(plan, part)
        setattr(plan, last, value)

    return change


def lab_holds(response):
    def change(plan):
        plan.spec.response, plan.members[1].holds_response = response, True

    return change


INVALID = wire.ERROR_CODE_INVALID_PLAN
OFFERS = {
    "dual-loco": (spec_with(method=wire.METHOD_DUAL_LOCO), wire.ERROR_CODE_METHOD_NOT_ALLOWED),
    "paper": (spec_with(method=wire.METHOD_PAPER), wire.ERROR_CODE_METHOD_NOT_ALLOWED),
    "unknown method": (spec_with(method=99), INVALID),
    "no method": (set_field(["spec", "method"], 0), INVALID),
    "no ε": (lambda plan: plan.spec.ClearField("epsilon"), INVALID),
    **{f"ε = {e}": (spec_with(epsilon=e), INVALID) for e in (0, -1, math.nan, math.inf, 1e300)},
    **{f"δ = {d}": (set_field(["spec", "delta"], d), INVALID) for d in (0, 0.5, 1, math.nan)},
    "ε = 1000": (spec_with(epsilon=1000), wire.ERROR_CODE_OVER_BUDGET),
    "no columns": (spec_with(tau_subs_columns=0), INVALID),
    "NaN percent": (spec_with(tau_subs_percent=math.nan), INVALID),
    "a path as run ID": (set_field(["run_id"], "../../x"), INVALID),
    "a path as name": (set_field(["members", 0, "name"], "../x"), INVALID),
    "a socket as address": (set_field(["members", 0, "address"], "unix:x"), INVALID),
    "no certificate": (set_field(["members", 0, "certificate"], b"x"), INVALID),
    "unknown data set": (spec_with(dataset="other"), wire.ERROR_CODE_UNKNOWN_DATASET),
    "a feature as response": (lab_holds("x0"), wire.ERROR_CODE_RESPONSE_NOT_LISTED),
    "the ID as response": (lab_holds("id"), wire.ERROR_CODE_RESPONSE_NOT_LISTED),
    "forbidden unit": (spec_with(dataset="strict"), wire.ERROR_CODE_UNIT_NOT_ALLOWED),
    "record on ranks": (spec_with(unit=wire.UNIT_RECORD), wire.ERROR_CODE_RANGES_NOT_DECLARED),
    "large ε": (spec_with(dataset="capped", epsilon=1.01), wire.ERROR_CODE_EPSILON_TOO_LARGE),
    "small ε, large δ": (
        spec_with(dataset="capped", epsilon=0.5, delta=0.4),
        wire.ERROR_CODE_EPSILON_TOO_LARGE,
    ),
}


def charges(rogue, name="lab"):
    with rogue.network.store(name) as store:
        return store.ledger.charges()


@pytest.mark.parametrize("case", OFFERS)
def test_the_party_itself_refuses_a_bad_offer(stage, case):
    rogue, run = stage
    change, code = OFFERS[case]
    before = charges(rogue)
    plan = run(rogue.plan(["clinic"], ["lab"], epsilon=1))
    change(plan)
    assert run(rogue.ask("lab", offer=plan)).failure.code == code
    for step in (wire.ROUND_MATCH, wire.ROUND_RELEASE):
        run(rogue.tell("lab", proceed=Proceed(plan=plan, round=step)))
    assert_next_report_is_a_new_acceptance(rogue, run)
    assert charges(rogue) == before


def assert_next_report_is_a_new_acceptance(rogue, run):
    plan = run(rogue.plan(["clinic"], ["lab"], "capped", epsilon=1))
    report = run(rogue.ask("lab", offer=plan))
    assert (report.run_id, report.HasField("failure")) == (plan.run_id, False)
    run(rogue.tell("lab", end=End(run_id=plan.run_id, state=wire.RUN_STATE_CANCELLED)))


def test_a_party_does_not_release_before_it_has_matched(stage):
    rogue, run = stage
    before = charges(rogue)
    plan = run(rogue.plan(["clinic"], ["lab"], epsilon=1))
    run(rogue.lead(plan, wire.ROUND_OFFER))
    report = run(rogue.ask("lab", proceed=Proceed(plan=plan, round=wire.ROUND_RELEASE)))
    assert report.failure.code == INVALID
    assert charges(rogue) == before


def test_a_pin_defeats_a_key_that_the_coordinator_made(stage):
    rogue, run = stage
    plan = run(rogue.plan(["clinic"], ["lab"], "pinned", epsilon=1))
    run(rogue.lead(plan, wire.ROUND_SOLVE))

    forged = rogue.network.coordinator.authority().issue(Identity("clinic", Role.PARTY))
    plan.run_id, plan.members[0].certificate = "forged", forged.certificate
    assert run(rogue.ask("lab", offer=plan)).failure.code == wire.ERROR_CODE_PEER_NOT_ALLOWED
    wider = run(rogue.plan(["clinic"], ["lab", "registry"], "pinned", epsilon=1))
    failure = run(rogue.ask("lab", offer=wider)).failure
    assert (failure.code, failure.peer) == (wire.ERROR_CODE_PEER_NOT_ALLOWED, "registry")


async def call_lab(rogue, credentials, call):
    address = Address.parse(rogue.addresses["lab"])
    async with dial(address, Identity("lab", Role.PARTY), credentials) as channel:
        try:
            return [reply async for reply in call(PeerServiceStub(channel))]
        except grpc.aio.AioRpcError as error:
            return error.code()


def fetch(rogue, credentials, run_id):
    request = peer_pb2.FetchSketchRequest(run_id=run_id)
    return call_lab(rogue, credentials, lambda lab: lab.FetchSketch(request))


def test_only_a_member_with_the_response_gets_the_sketch(stage):
    rogue, run = stage
    network = rogue.network
    plan = run(rogue.plan(["clinic"], ["lab", "registry"], epsilon=1))
    run(rogue.lead(plan, wire.ROUND_RELEASE))
    assert len(run(fetch(rogue, network.credentials("clinic"), plan.run_id))) == 2

    denied = grpc.StatusCode.PERMISSION_DENIED
    strangers = [
        network.credentials("registry"),
        network.credentials("outsider"),
        network.coordinator.credentials(Role.COORDINATOR),
        network.coordinator.authority().issue(Identity("clinic", Role.PARTY)),
    ]
    match = [peer_pb2.MatchRequest(run_id=plan.run_id)]
    delivery = [peer_pb2.DeliverSketchRequest(run_id=plan.run_id)]
    for stranger in strangers:
        assert run(fetch(rogue, stranger, plan.run_id)) == denied
        assert run(call_lab(rogue, stranger, lambda lab: lab.Match(iter(match)))) == denied
        assert (
            run(call_lab(rogue, stranger, lambda lab: lab.DeliverSketch(iter(delivery)))) == denied
        )
    with network.store("lab") as store:
        entries = store.audit.entries(plan.run_id)
    assert [entry.peer for entry in entries if entry.event == Event.DOWNLOAD] == ["clinic"]
    assert sum(entry.event == Event.REFUSAL for entry in entries) == 3 * len(strangers)


def test_a_party_does_not_dial_a_key_other_than_the_plans(stage):
    rogue, run = stage
    forged = rogue.network.coordinator.authority().issue(Identity("lab", Role.PARTY))
    credentials = replace(rogue.network.credentials("clinic"), authority=forged.certificate)
    assert run(fetch(rogue, credentials, "any")) == grpc.StatusCode.UNAVAILABLE


def test_retry_serves_the_stored_sketch_for_one_charge(stage):
    rogue, run = stage
    clinic = rogue.network.credentials("clinic")
    plan = run(rogue.plan(["clinic"], ["lab"], epsilon=1))
    run(rogue.lead(plan, wire.ROUND_RELEASE))
    first, charged = run(fetch(rogue, clinic, plan.run_id)), charges(rogue)

    for _ in range(2):  # The second time, the run has ended and is offered again.
        assert not run(rogue.ask("lab", offer=plan)).HasField("failure")
        for step in (wire.ROUND_MATCH, wire.ROUND_RELEASE):
            again = Proceed(plan=plan, round=step, attempt=next(rogue.attempts))
            assert not run(rogue.ask("lab", proceed=again)).HasField("failure")
        assert run(fetch(rogue, clinic, plan.run_id)) == first
        run(rogue.tell("lab", end=End(run_id=plan.run_id, state=wire.RUN_STATE_FAILED)))
    run(rogue.ask("lab", offer=plan))
    assert charges(rogue) == charged

    wider = run(rogue.plan(["clinic", "outsider"], ["lab"], epsilon=1))
    wider.run_id = plan.run_id
    assert run(rogue.ask("lab", offer=wider)).failure.code == INVALID
    run(rogue.tell("lab", end=End(run_id=plan.run_id, state=wire.RUN_STATE_CANCELLED)))
    assert run(rogue.ask("lab", offer=wider)).failure.code == INVALID
    assert charges(rogue) == charged
