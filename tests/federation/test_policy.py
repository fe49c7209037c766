"""A policy that is edited while the daemon runs, and the limits of the strict one."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from pride_coordinator.schedule import finished_round
from pride_party.site.keys import pin
from pride_protocol.errors import explain
from pride_protocol.v1 import run_pb2 as wire
from tests.faults.stage import held_run
from tests.harness import Network, confounded, output_json, wait_until, write_csv

ROWS = 40
(CLINIC, LAB), RESPONSE = confounded(ROWS + 5, (2, 3))
DONE, DECLINED = wire.RUN_STATE_DONE, wire.ERROR_CODE_DECLINED
UNLIMITED = {"budget": {"epsilon": float("inf")}}
EDITS = {
    "budget": ({"budget": {"epsilon": 0.01}}, wire.ERROR_CODE_OVER_BUDGET),
    "peers": ({"peers": ["another"]}, wire.ERROR_CODE_PEER_NOT_ALLOWED),
    "pins": ({"peers": ["clinic"], "require_pins": True}, wire.ERROR_CODE_PEER_NOT_ALLOWED),
    "no pins": ({"require_pins": True}, wire.ERROR_CODE_PEER_NOT_ALLOWED),
    "methods": ({"methods": ["local"]}, wire.ERROR_CODE_METHOD_NOT_ALLOWED),
    "schema": ({"require_accepted_schema": True}, wire.ERROR_CODE_NOT_READY),
    "a stray range": ({"ranges": {"x9": {"min": 0, "max": 1}}}, wire.ERROR_CODE_NOT_READY),
    "a typo": ({"aproval": "manual"}, wire.ERROR_CODE_NOT_READY),
}
LATE_EDITS = EDITS | {
    "columns": ({"exclude": ["x0"]}, wire.ERROR_CODE_NOT_READY),
    "approval": ({"approval": "manual"}, DECLINED),
}


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("policy"), gated=True) as network:
        write_csv(network.folder / "clinic.csv", range(ROWS + 5), CLINIC, y=RESPONSE)
        write_csv(network.folder / "lab.csv", range(ROWS), LAB[:ROWS])
        for name in ("clinic", "lab"):
            network.add(name, {})
            configure(network, name)
        network.start("coordinator", "clinic", "lab")
        yield network


@pytest.fixture
def network(federation):
    yield federation
    for name in ("clinic", "lab"):
        configure(federation, name)


def configure(network, name, datasets=("study",), **settings):
    study = {"file": network.folder / f"{name}.csv", "responses": ["y"] * (name == "clinic")}
    network.configure(name, dict.fromkeys(datasets, study | UNLIMITED | settings))


def run(network, epsilon=1, **options):
    return network.run("study", epsilon=epsilon, penalty=1, **options)


@contextmanager
def awaiting_approval(network, name, **options):
    with ThreadPoolExecutor(1) as pool:
        ending = pool.submit(run, network, **options)
        waiting = wait_until(lambda: [r for r in network.owner(name, "runs") if r.request])[0]
        yield waiting.request
        network.owner(name, "decide", waiting.plan.run_id, True)
        assert ending.result(60).state == DONE


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_in_force_at_the_next_offer(network, edit):
    settings, code = EDITS[edit]
    configure(network, "lab", **settings)
    status = run(network)
    assert (status.round, status.failure.code) == (wire.ROUND_OFFER, code)
    configure(network, "lab")
    assert run(network).state == DONE


@pytest.mark.parametrize("edit", LATE_EDITS)
def test_an_edit_after_the_match_stops_the_release(network, edit):
    settings, code = LATE_EDITS[edit]
    with held_run(network, "lab", "before release", run) as ending:
        configure(network, "lab", **settings)
        network.gate("lab").unlink()
        status = ending.result(60)
    assert (status.round, status.failure.code) == (wire.ROUND_RELEASE, code)
    configure(network, "lab")
    with network.store("lab") as store:
        assert store.sent(status.plan.run_id) is None


def test_an_edit_that_allows_the_run_lets_it_go_on(network):
    with held_run(network, "lab", "before release", run) as ending:
        configure(network, "lab", peers=[pin(network.credentials("clinic").certificate)])
        network.gate("lab").unlink()
        assert ending.result(60).state == DONE


def test_a_stored_sketch_is_not_served_to_a_peer_that_has_since_been_excluded(network):
    with held_run(network, "clinic", "before exchange", run) as ending:
        wait_until(lambda: network.operator("runs")[-1].reports["lab"].round == wire.ROUND_EXCHANGE)
        configure(network, "lab", peers=[])
        network.gate("clinic").unlink()
        status = ending.result(60)
    assert status.failure.code == wire.ERROR_CODE_PEER_NOT_ALLOWED
    with network.store("clinic") as store:
        assert store.received(status.plan.run_id, "lab") is None


def test_a_missing_configuration_refuses_runs_and_sighup_kills_no_daemon(network):
    network.path("lab").unlink()
    for process in network.processes.values():
        process.send_signal(signal.SIGHUP)
    assert run(network).failure.code == wire.ERROR_CODE_NOT_READY
    wait_until(lambda: "Every run is refused for now. Cannot read" in network.log("lab"))
    assert [process.poll() for process in network.processes.values()] == [None] * 3


def test_a_new_data_set_is_offered_and_its_matches_are_counted_from_none(network):
    configure(network, "clinic", ["study", "new"])
    configure(network, "lab", ["study", "new"], max_matches=2)
    wait_until(lambda: all(len(p.hello.datasets) == 2 for p in network.operator("parties")))
    ended = [network.run("new", method="local") for _ in range(3)]
    assert [status.state == DONE for status in ended] == [True, True, False]
    assert (ended[-1].round, ended[-1].failure.limit) == (wire.ROUND_OFFER, wire.LIMIT_MAX_MATCHES)
    assert "with clinic as often as it allows" in explain(ended[-1].failure, ended[-1].plan.spec)
    spending = output_json(network.command("lab", "budget", "--json"))["datasets"]["new"]
    assert spending["matches"] == {"clinic": 2}


def test_a_run_may_not_cost_less_than_the_least_epsilon(network):
    configure(network, "lab", min_epsilon=0.5)
    for cheap in ({"epsilon": 0.49}, {"epsilon": 1, "delta": 1e-100}):
        failure = run(network, **cheap).failure
        assert (failure.code, failure.limit) == (DECLINED, wire.LIMIT_MIN_EPSILON)
    assert run(network, 0.5).state == DONE


@pytest.mark.parametrize(("name", "length"), [("clinic", ROWS), ("lab", ROWS + 5)])
def test_a_peers_list_may_not_pass_the_cap_at_the_hub_or_at_a_spoke(network, name, length):
    configure(network, name, max_peer_ids=length - 1)
    status = run(network)
    assert (status.failure.party, status.failure.limit) == (name, wire.LIMIT_MAX_PEER_IDS)
    for site in ("clinic", "lab"):
        with network.store(site) as store:
            assert not [e for e in store.audit.entries(status.plan.run_id) if "found" in e.detail]
    configure(network, name, max_peer_ids=length)
    assert run(network).state == DONE


def test_the_prompt_names_the_columns_and_what_the_budget_does_not_cover(network):
    ranges = {"*": {"min": -99, "max": 99}}
    configure(network, "lab", approval="manual", exclude=["x1"], ranges=ranges)
    with awaiting_approval(network, "lab", unit="record") as request:
        assert 'Columns:    "x0", "x2".' in request
        assert "It hides no ID and no response" in request
        assert "which of the IDs that a peer lists are in your file" in request
    configure(network, "lab")
    configure(network, "clinic", approval="manual")
    with awaiting_approval(network, "clinic") as request:
        assert "nothing" not in request
        assert "Outside the budget" in request
        assert "λ = 1, solver auto" in request
        assert 'that "y", over your whole file, suits squared loss' in request


def test_a_stored_sketch_must_pass_the_policy_again_when_its_run_is_resumed(network):
    configure(network, "lab", public=True)
    with held_run(network, "clinic", "after release", run) as ending:
        wait_until(
            lambda: finished_round(network.operator("runs")[-1], "lab") == wire.ROUND_RELEASE
        )
        run_id = network.operator("cancel", network.operator("runs")[-1].plan.run_id).plan.run_id
        ending.result(60)
    configure(network, "lab")
    assert network.operator("resume", run_id).failure.code == wire.ERROR_CODE_METHOD_NOT_ALLOWED
    configure(network, "lab", public=True, min_rows=1000)
    assert network.operator("resume", run_id).failure.code == wire.ERROR_CODE_TOO_FEW_ROWS
    configure(network, "lab", public=True, approval="manual")
    with ThreadPoolExecutor(1) as pool:
        resumed = pool.submit(network.operator, "resume", run_id)
        wait_until(lambda: network.owner("lab", "runs")[-1].request)
        network.owner("lab", "decide", run_id, True)
        assert resumed.result(60).state == DONE
