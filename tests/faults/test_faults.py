"""Kills, freezes and full disks in the middle of a run."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from pride_protocol.v1 import run_pb2 as wire
from tests.faults.stage import PARTIES, assert_whole, held_run, run, three_parties
from tests.harness import assert_one_error, wait_until

POINTS = [
    f"{side} {step}"
    for step in ("offer", "match", "release", "exchange", "solve")
    for side in ("before", "after")
]
MARKS = {
    ("clinic", "after match"): pytest.mark.slow,
    ("clinic", "after solve"): pytest.mark.slow,
    ("lab", "after release"): (),
    ("registry", "before exchange"): pytest.mark.slow,
    ("coordinator", "after release"): pytest.mark.slow,
}
KILLS = [
    pytest.param(victim, point, marks=MARKS.get((victim, point), pytest.mark.soak))
    for victim in ("coordinator", *PARTIES)
    for point in POINTS
]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with three_parties(tmp_path_factory.mktemp("faults"), gated=True) as network:
        yield network


@pytest.mark.parametrize(("victim", "point"), KILLS)
def test_a_run_carries_on_after_a_kill(network, victim, point):
    party = "lab" if victim == "coordinator" else victim
    with held_run(network, party, point) as ending:
        network.stop(victim, kill=True)
        network.gate(party).unlink()
        network.start(victim)
        assert_whole(network, ending.result(60))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["frozen", pytest.param("killed", marks=pytest.mark.soak)])
def test_a_party_that_stays_away_fails_the_run_by_name_and_resuming_costs_nothing(network, how):
    with held_run(network, "lab", "before exchange") as ending:
        started, lab = time.monotonic(), network.processes["lab"]
        lab.send_signal(signal.SIGSTOP if how == "frozen" else signal.SIGKILL)
        try:
            failed = ending.result(60)
            assert time.monotonic() - started < 30
        finally:
            network.stop("lab", kill=True)
    assert failed.failure == wire.Failure(code=wire.ERROR_CODE_OFFLINE, party="lab")
    assert "lab is offline" in network.site_error("clinic", failed)
    network.start("lab")
    assert network.command("coordinator", "resume", failed.plan.run_id).returncode == 0
    assert_whole(network, network.operator("status", failed.plan.run_id))


@pytest.mark.soak
@pytest.mark.parametrize("seconds", [5, 14])
def test_a_party_that_thaws_in_time_carries_on(network, seconds):
    with held_run(network, "lab", "before match") as ending:
        network.processes["lab"].send_signal(signal.SIGSTOP)
        network.gate("lab").unlink()
        time.sleep(seconds)
        network.processes["lab"].send_signal(signal.SIGCONT)
        assert_whole(network, ending.result(60))


def test_a_full_disk_releases_nothing_uncharged(network):
    lab = psutil.Process(network.processes["lab"].pid)
    limits = lab.rlimit(psutil.RLIMIT_FSIZE)
    with held_run(network, "lab", "before release") as ending:
        lab.rlimit(psutil.RLIMIT_FSIZE, (100, limits[1]))
        network.gate("lab").unlink()
        failed = ending.result(60)
        lab.rlimit(psutil.RLIMIT_FSIZE, limits)
    assert failed.failure == wire.Failure(code=wire.ERROR_CODE_STORAGE, party="lab")
    with network.store("lab") as store:
        assert store.sent(failed.plan.run_id) is None
        assert failed.plan.run_id not in [charge.run_id for charge in store.ledger.charges()]
    assert_whole(network, network.operator("resume", failed.plan.run_id))


def test_eight_runs_at_once_give_the_right_results(network):
    with ThreadPoolExecutor(8) as pool:
        for status in list(pool.map(run, [network] * 8)):
            assert_whole(network, status)


def test_prune_keeps_the_results_and_the_ledger(network):
    status = run(network)
    with network.store("clinic") as store:
        before = store.ledger.charges(), network.result("clinic", status)
        assert "of 0 runs" in network.command("clinic", "prune").stdout
        network.command("clinic", "prune", "--older-than", 0)
        assert (store.ledger.charges(), network.result("clinic", status)) == before
    assert not list(network.config("clinic").state.rglob("*.f32"))
    assert_one_error(network.command("clinic", "refit", status.plan.run_id), 1, "pruned")


def test_a_removed_party_is_shut_out(network):
    """It comes last, because it leaves the federation with two parties."""
    with held_run(network, "registry", "after release") as ending:
        assert network.command("coordinator", "remove", "registry").returncode == 0
        failed = ending.result(60)
    assert failed.failure.code == wire.ERROR_CODE_REMOVED
    assert wait_until(network.processes["registry"].poll) == 1
    assert "has been removed" in network.log("registry")
    assert_one_error(network.command("coordinator", "resume", failed.plan.run_id), 1, "removed")
    assert [member.name for member in run(network).plan.members] == ["clinic", "lab"]
