"""The commands of both sides, and what each says when it cannot do its work."""

import socket

import pytest

from pride_protocol import VERSION
from pride_protocol.v1 import run_pb2 as wire
from tests.harness import (
    Network,
    assert_one_error,
    command,
    confounded,
    output_json,
    wait_until,
    write_csv,
)

RUN = ["run", "--dataset", "study", "--response", "y"]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("commands")) as network:
        (table,), response = confounded(30, (2,))
        clinic = write_csv(network.folder / "c.csv", range(30), table, y=response)
        lab = write_csv(network.folder / "l.csv", range(30), table)
        broken = network.folder / "broken.csv"
        broken.write_text(lab.read_text() + "30,1\n")
        holding = {"file": clinic, "responses": ["y"]}
        network.add("clinic", dict.fromkeys(["study", "broken", "unlisted"], holding))
        files = {"study": lab, "broken": broken, "unlisted": clinic}
        network.add("lab", {name: {"file": file} for name, file in files.items()})
        network.start("coordinator", "clinic", "lab")
        yield network


@pytest.mark.slow
def test_run_shows_each_round_and_how_to_get_the_result(network):
    done = network.command("coordinator", *RUN, "--epsilon", 1)
    assert done.returncode == 0
    for step in ("offer", "match", "release", "exchange", "solve"):
        assert f"lab: {step} done" in done.stderr
    *_, run_id = done.stdout.split()
    assert f"at clinic:  pride-party coefficients {run_id}" in done.stdout
    assert "x1" in network.command("clinic", "coefficients", run_id).stdout
    for name in ("coordinator", "lab"):
        assert run_id in network.command(name, "runs").stdout
        assert output_json(network.command(name, "runs", "--json"))["runs"][-1]["state"] == "done"
    status = output_json(network.command("coordinator", "status", run_id, "--json"))
    assert (status["parties"]["lab"]["rows"], status["parties"]["lab"]["columns"]) == (30, 2)
    assert_one_error(network.command("coordinator", "cancel", run_id), 1, "already ended")


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ([], 2, "needs --epsilon"),
        (["--epsilon", "0"], 2, "--epsilon"),
        (["--epsilon", "nan"], 2, "--epsilon"),
        (["--epsilon", "1", "--delta", "0.5"], 2, "--delta"),
        (["--epsilon", "1", "--lambda", "-1"], 2, "--lambda"),
        (["--epsilon", "1", "--dataset", "stud"], 1, "They offer: broken, study"),
        (["--epsilon", "1", "--response", "x0"], 1, "They list: y"),
        (["--epsilon", "1", "--parties", "clinic,lap"], 1, 'named "lap"'),
        (["--epsilon", "1", "--dataset", "unlisted"], 1, 'lab does not list "y"'),
        (["--epsilon", "11"], 1, "budget"),
        (["--method", "dual-loco"], 1, "does not allow dual-loco"),
    ],
)
def test_a_run_that_cannot_work_gives_one_message(network, arguments, status, words):
    assert_one_error(network.command("coordinator", *RUN, *arguments), status, words)


def test_the_details_of_a_fault_in_a_file_stay_at_the_site(network):
    status = network.run("broken", epsilon=1)
    assert status.failure == wire.Failure(code=wire.ERROR_CODE_NOT_READY, party="lab")
    assert "line 32" in network.site_error("lab", status)
    assert "line 32" not in network.site_error("clinic", status) + network.log("lab")


@pytest.mark.parametrize(("name", "verb"), [("coordinator", "status"), ("lab", "coefficients")])
def test_an_unknown_run_gives_one_message(network, name, verb):
    assert_one_error(network.command(name, verb, "nothing"), 1, "no run 'nothing'")


def test_a_second_daemon_on_one_state_folder_is_refused(network):
    assert_one_error(network.command("lab", "serve"), 1, "already running")


@pytest.mark.slow
def test_an_offline_party_fails_the_run_by_name_and_results_outlast_a_restart(network):
    earlier = network.run("study", epsilon=1)
    result = network.result("clinic", earlier)
    assert network.stop("clinic") == [0]
    wait_until(lambda: network.online() == {"lab"})
    assert "offline" in network.command("coordinator", "parties").stdout
    assert_one_error(network.command("coordinator", *RUN, "--epsilon", 1), 1, "clinic is offline")
    assert_one_error(network.command("clinic", "runs"), 1, "pride-party serve")

    assert network.stop("coordinator") == [0]
    assert_one_error(network.command("coordinator", "runs"), 1, "pride-coordinator serve")
    network.start("coordinator", "clinic")
    wait_until(lambda: network.online() == {"clinic", "lab"})
    assert network.result("clinic", earlier) == result
    assert network.operator("status", earlier.plan.run_id) == earlier
    assert network.run("study", epsilon=1).state == wire.RUN_STATE_DONE


@pytest.mark.slow
def test_a_port_in_use_gives_one_message(tmp_path):
    network = Network(tmp_path)
    address = network.coordinator.listen
    network.add("lab", {"study": {"file": __file__}}, listen=str(address))
    with socket.create_server((address.host, address.port)):
        for name in ("coordinator", "lab"):
            assert_one_error(network.command(name, "serve"), 1, str(address), "already in use")


@pytest.mark.slow
def test_a_missing_file_or_a_typo_gives_one_message(tmp_path):
    assert_one_error(command("party", "serve", cwd=tmp_path), 1, "no configuration", "init")
    network = Network(tmp_path)
    network.add("lab", {"study": {"file": "gone.csv"}})
    assert_one_error(network.command("lab", "serve"), 1, "gone.csv")
    network.configure("lab", {"study": {"file": __file__, "responsse": ["y"]}})
    assert_one_error(network.command("lab", "serve"), 1, "datasets.study.responsse", "`responses`")


@pytest.mark.parametrize("side", ["coordinator", "party"])
def test_init_overwrites_nothing(tmp_path, side):
    assert command(side, "init", cwd=tmp_path).returncode == 0
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert_one_error(command(side, "init", cwd=tmp_path), 1, "already exists")
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.parametrize("side", ["coordinator", "party", "lab"])
def test_each_command_tells_its_version(side):
    done = command(side, "--version")
    assert (done.returncode, done.stdout) == (0, f"PrIDE {VERSION}\n")
