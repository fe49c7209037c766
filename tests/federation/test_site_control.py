"""The budget, approval and records of a site, as its owner meets them."""

import csv
import hashlib
import json
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pride_protocol.v1 import run_pb2 as wire
from tests.harness import (
    Network,
    assert_one_error,
    command_line,
    confounded,
    distance,
    output_json,
    pooled_fit,
    standardized,
    wait_until,
    write_csv,
)

pytestmark = pytest.mark.slow

ROWS = 50
(CLINIC, LAB), RESPONSE = confounded(ROWS, (2, 3))
DONE = wire.RUN_STATE_DONE
POLICIES = {
    "lasting": {"budget": {"epsilon": 1.5}},
    "raced": {"budget": {"epsilon": 1.5}},
    "refusing": {"methods": ["local"]},
    "manual": {"approval": "manual"},
    "public": {"public": True, "budget": {"epsilon": 0.001}},
    "declared": {"ranges": {"x*": {"min": -100, "max": 100}, "x1": {"min": 0, "max": 1}}},
    "narrow": {"include": ["x*"], "exclude": ["x[01]"]},
    "choosy": {"min_rows": ROWS + 1},
    "logged": {},
    "hidden": {},
}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("control")) as network:
        ids = [f"{number:03d}" for number in range(ROWS)]
        clinic = {"file": write_csv(network.folder / "c.csv", ids, CLINIC, y=RESPONSE)}
        datasets = {name: clinic | {"responses": ["y"]} for name in POLICIES}
        slow = np.random.default_rng(0).normal(size=(ROWS, ROWS - 2)).cumsum(axis=1).cumsum(axis=1)
        slow = write_csv(network.folder / "slow.csv", ids, np.tile(slow, 15), y=RESPONSE)
        datasets["hidden"] |= {"file": slow}
        network.add("clinic", datasets)
        lab = {"file": write_csv(network.folder / "l.csv", ids, LAB)}
        network.add("lab", {name: lab | policy for name, policy in POLICIES.items()})
        network.add("registry", {"refusing": lab})
        network.start("coordinator", "clinic", "lab", "registry")
        yield network


def spending(network, dataset, name="lab"):
    return output_json(network.command(name, "budget", "--json"))["datasets"][dataset]


def test_the_budget_outlasts_a_kill_and_a_replaced_file(network):
    first = network.run("lasting", epsilon=1)
    network.stop("lab", kill=True)
    stopped = spending(network, "lasting")
    assert stopped["spent"] == pytest.approx(1)
    assert [release["run_id"] for release in stopped["releases"]] == [first.plan.run_id]

    path, data = network.path("lab"), network.folder / "l.csv"
    copy = data.with_name("new.csv")
    copy.write_text(data.read_text() + "999,1,2,3\n")
    path.write_text(path.read_text().replace(str(data), str(copy)))
    network.start("lab")
    largest = stopped["largest_epsilon"]
    refused = network.run("lasting", epsilon=largest + 0.01)
    assert (refused.failure.code, refused.failure.party) == (wire.ERROR_CODE_OVER_BUDGET, "lab")
    assert f"--epsilon {largest:g}" in network.site_error("lab", refused)
    assert network.run("lasting", epsilon=largest).state == DONE
    assert 1.49 < spending(network, "lasting")["spent"] <= 1.5


def test_runs_at_once_cannot_overspend(network):
    with ThreadPoolExecutor(6) as pool:
        ended = list(pool.map(lambda _: network.run("raced", epsilon=1), range(6)))
    assert sum(status.state == DONE for status in ended) == 2  # Three would reach ε = 1.8.
    assert {status.round for status in ended if status.state != DONE} == {wire.ROUND_OFFER}
    assert spending(network, "raced")["spent"] < 1.5


def test_a_run_that_one_party_refuses_costs_nobody_anything(network):
    for _ in range(3):  # Each asks for the whole budget, so a reservation left behind would show.
        assert (
            network.run("refusing", epsilon=10).failure.code == wire.ERROR_CODE_METHOD_NOT_ALLOWED
        )
    assert spending(network, "refusing", "registry")["releases"] == []
    assert network.run("refusing", parties=["clinic", "registry"], epsilon=10).state == DONE


def waiting_run(network):
    arguments = ["run", "--dataset", "manual", "--response", "y", "--epsilon", 2, "--json"]
    process = subprocess.Popen(
        command_line("coordinator", *arguments, "--config", network.path("coordinator")),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    line = next(line for line in process.stderr if "pride-party approve" in line)
    return process, line.split()[-1]


def test_a_run_waits_for_the_owners_approval(network):
    process, run_id = waiting_run(network)
    request = network.command("lab", "approve").stdout
    for words in (run_id, "clinic@", '"y"', "3 features", "ε = 2", "budget of 10"):
        assert words in request
    assert "waits for its owner" in network.command("coordinator", "status", run_id).stdout
    assert spending(network, "manual")["releases"] == []
    assert network.command("lab", "approve", run_id, "--yes").returncode == 0
    assert json.loads(process.communicate(timeout=60)[0])["state"] == "done"
    assert_one_error(network.command("lab", "approve", run_id, "--yes"), 1, "not waiting")


@pytest.mark.parametrize("how", ["decline", "cancel", "interrupt"])
def test_a_waiting_run_can_be_stopped_at_no_cost(network, how):
    process, run_id = waiting_run(network)
    if how == "decline":
        network.command("lab", "approve", run_id, "--decline")
    elif how == "cancel":
        assert "Nothing was released" in network.command("coordinator", "cancel", run_id).stdout
    else:
        process.send_signal(signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == (130 if how == "interrupt" else 1)
    assert "Traceback" not in errors
    status = network.operator("status", run_id)
    assert status.state == (wire.RUN_STATE_FAILED if how == "decline" else wire.RUN_STATE_CANCELLED)
    wait_until(lambda: not any(run.request for run in network.owner("lab", "runs")))
    with network.store("lab") as store:
        assert run_id not in [charge.run_id for charge in store.ledger.charges()]


def test_a_request_counts_the_other_runs_that_wait_and_lapses_if_the_file_changes(network):
    before = spending(network, "manual")
    (first, run_id), (second, other) = waiting_run(network), waiting_run(network)
    assert "With the other runs" in network.command("lab", "approve", run_id).stdout
    with network.config("lab").datasets["manual"].file.open("a") as file:
        file.write("\n")
    network.owner("lab", "decide", run_id, True)
    network.owner("lab", "decide", other, False)
    assert "not ready" in first.communicate(timeout=60)[1]
    second.communicate(timeout=60)
    assert spending(network, "manual") == before


def test_a_site_hides_how_long_its_solve_takes(network):
    status = network.run("hidden", method="local", penalty=1e-12, solver="sdca")
    assert status.state == DONE
    assert network.owner("clinic", "runs")[-1].state == wire.RUN_STATE_RUNNING
    wait_until(lambda: network.owner("clinic", "runs")[-1].state == DONE)
    assert network.result("clinic", status).HasField("fit")


def test_a_public_data_set_is_sent_without_noise_and_shown_as_unprotected(network):
    status = network.run("public", epsilon=1, penalty=0.1)
    expected, _ = pooled_fit(np.hstack([CLINIC, LAB]), RESPONSE, "squared", 0.1)
    assert distance(standardized(network.result("clinic", status)), expected[:2]) < 1e-4
    assert [release["protected"] for release in spending(network, "public")["releases"]] == [False]
    assert "UNPROTECTED" in network.command("lab", "budget").stdout


def test_declared_ranges_clip_and_allow_the_unit_record(network, tmp_path):
    status = network.run("declared", epsilon=1, unit="record")
    assert network.result("lab", status).release.unit == wire.UNIT_RECORD
    assert spending(network, "declared")["unit"] == "record"
    status = network.run("declared", epsilon=1)
    assert network.result("lab", status).release.sensitivity == pytest.approx(4)
    assert spending(network, "declared")["unit"] == "cell"


def test_the_site_picks_the_columns_and_the_least_number_of_rows(network):
    assert network.result("lab", network.run("narrow", epsilon=1)).release.columns == 1
    assert network.run("choosy", epsilon=1).failure.code == wire.ERROR_CODE_TOO_FEW_ROWS
    assert spending(network, "choosy")["releases"] == []


def test_sent_and_audit_show_exactly_what_the_peer_received(network, tmp_path):
    run_id = network.run("logged", epsilon=1).plan.run_id
    assert network.command("lab", "sent", run_id, "--out", tmp_path / "s.npy").returncode == 0
    with network.store("clinic") as store:
        received = store.received(run_id, "lab").load()
    assert np.array_equal(np.load(tmp_path / "s.npy"), received)
    assert_one_error(
        network.command("clinic", "sent", run_id, "--out", tmp_path / "t"), 1, "nothing"
    )

    network.command("lab", "audit", run_id, "--out", tmp_path / "audit.csv")
    entries = list(csv.DictReader((tmp_path / "audit.csv").read_text("utf-8-sig").splitlines()))
    assert list(dict.fromkeys((entry["event"], entry["peer"]) for entry in entries)) == [
        ("offer", "coordinator"),
        ("decision", "coordinator"),
        ("match", "clinic"),
        ("release", ""),
        ("download", "clinic"),
    ]
    assert all(entry["time"] and len(entry["sha256"]) == 64 for entry in entries)
    assert entries[-1]["sha256"] == hashlib.sha256(received.tobytes()).hexdigest()
