"""A site whose state is put back from an old backup, or that is down while an owner decides."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from pride_coordinator.schedule import GRACE_SECONDS
from pride_party.site.audit import Event
from pride_protocol.v1 import run_pb2 as wire
from tests.faults.stage import held_run
from tests.harness import Network, assert_one_error, confounded, output_json, wait_until, write_csv

(CLINIC, LAB), RESPONSE = confounded(60, (2, 3))


def add_sites(network, **policy):
    clinic = write_csv(network.folder / "a.csv", range(60), CLINIC, y=RESPONSE)
    lab = write_csv(network.folder / "b.csv", range(60), LAB)
    policy["methods"] = ["sums", "pride", "local"]
    network.add("clinic", {"study": {"file": clinic, "responses": ["y"], **policy}})
    network.add("lab", {"own": {"file": lab, "name": "study", **policy}})
    network.start("coordinator", "clinic", "lab")


def back_up(network):
    return shutil.copytree(network.config("lab").state, network.folder / "backup")


def restore(network, backup):
    network.stop("lab", kill=True)
    shutil.rmtree(state := network.config("lab").state)
    shutil.copytree(backup, state)
    wait_until(lambda: network.online() == {"clinic"})
    network.start("lab")


@pytest.mark.slow
def test_an_old_backup_does_not_free_the_budget(tmp_path):
    with Network(tmp_path) as network:
        add_sites(network)
        backup = back_up(network)
        spent = network.run("study", epsilon=8).plan.run_id
        restore(network, backup)
        assert network.run("study", epsilon=1).failure.limit == wire.LIMIT_LEDGER_BEHIND
        assert network.run("study", method="local").state == wire.RUN_STATE_DONE
        assert "budget --recover" in network.log("lab")

        unanswered = network.command("lab", "budget", "--recover")
        assert_one_error(unanswered, 1, "Nothing was charged")
        assert spent in unanswered.stdout
        shown = output_json(network.command("lab", "budget", "--recover", "--yes", "--json"))
        own = shown["datasets"]["own"]
        assert (own["spent"], own["matches"]) == (pytest.approx(8), {"clinic": 2})
        assert network.run("study", epsilon=8).failure.code == wire.ERROR_CODE_OVER_BUDGET
        assert network.run("study", epsilon=1).state == wire.RUN_STATE_DONE


@pytest.mark.slow
@pytest.mark.parametrize("backed_up", ["before release", "before exchange"])
def test_a_restored_state_never_releases_anew_for_a_run(tmp_path, backed_up):
    """The lab never reports its exchange, so the coordinator has only its note of the sums."""
    with Network(tmp_path, gated=True) as network:
        add_sites(network)
        by_sums = lambda network: network.run("study", method="sums", epsilon=1)  # noqa: E731
        with held_run(network, "lab", backed_up, by_sums) as ending:
            backup = back_up(network)
            network.gate("lab").write_text("after exchange")
            wait_until(lambda: network.operator("runs")[-1].releases["lab"].served)
            run_id = network.operator(
                "cancel", network.operator("runs")[-1].plan.run_id
            ).plan.run_id
            ending.result(60)
        (backup / "owner-address").unlink()
        restore(network, backup)
        network.command("lab", "budget", "--recover", "--yes")
        assert network.operator("resume", run_id).failure.limit == wire.LIMIT_RELEASE_LOST
        with network.store("lab") as store:
            assert (len(store.ledger.charges()), store.follow_ups.released(run_id)) == (1, {})
        assert by_sums(network).state == wire.RUN_STATE_DONE


@pytest.mark.slow
def test_an_approval_and_its_run_outlast_a_site_that_is_down_for_long(tmp_path):
    with Network(tmp_path) as network, ThreadPoolExecutor(1) as pool:
        add_sites(network, approval="manual")
        ending = pool.submit(network.run, "study", epsilon=1)

        def approve(name):
            [run] = wait_until(lambda: [run for run in network.owner(name, "runs") if run.request])
            network.owner(name, "decide", run.plan.run_id, True)
            return run.plan.run_id

        run_id = approve("lab")
        network.stop("lab")
        time.sleep(GRACE_SECONDS + 1)
        approve("clinic")
        wait_until(
            lambda: "lab is offline" in network.command("coordinator", "status", run_id).stdout
        )
        network.start("lab")
        assert ending.result(60).state == wire.RUN_STATE_DONE
        with network.store("lab") as store:
            decisions = [e.detail for e in store.audit.entries() if e.event == Event.DECISION]
        assert decisions == ["approved by the owner", "covered by the owner's earlier approval"]
