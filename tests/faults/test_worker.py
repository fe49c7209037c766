"""The process in which a site solves: its priority, its memory, and its death."""

import os
import signal

import numpy as np
import psutil
import pytest

from pride_party.owner.client import refit_request
from pride_party.site.parcel import pack, unpack
from pride_protocol.v1 import run_pb2 as wire
from tests.harness import Network, wait_until, write_csv

TABLE = np.random.default_rng(0).normal(size=(200, 198)).cumsum(axis=1).cumsum(axis=1)
ENDLESS = {"method": "local", "penalty": 1e-12, "solver": "sdca"}


def start(network):
    clinic = write_csv(
        network.folder / "a.csv", range(200), np.tile(TABLE, 5), y=np.arange(200) % 7
    )
    lab = write_csv(network.folder / "b.csv", range(200), TABLE[:, :1])
    network.add("clinic", {"study": {"file": clinic, "responses": ["y"]}})
    network.add("lab", {"study": {"file": lab}})
    network.start("coordinator", "clinic", "lab")


def workers(network, name="clinic"):
    children = psutil.Process(network.processes[name].pid).children()
    return [child for child in children if child.status() != psutil.STATUS_ZOMBIE]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_a_holders_worker_and_its_successor_have_the_lowest_priority(tmp_path):
    with Network(tmp_path, gives_way=True) as network:
        start(network)
        assert workers(network, "lab") == []
        for _ in range(2):
            network.run("study", **ENDLESS)
            [worker] = wait_until(lambda: workers(network))
            wait_until(lambda worker=worker: worker.nice() == 19)
            assert {os.sched_getscheduler(each.id) for each in worker.threads()} == {os.SCHED_IDLE}
            worker.kill()
            wait_until(lambda worker=worker: has_ended(worker))
        assert psutil.Process(network.processes["clinic"].pid).nice() == os.nice(0)


@pytest.mark.slow
def test_others_see_nothing_of_a_worker_that_is_frozen_or_killed(tmp_path):
    with Network(tmp_path) as network:
        start(network)
        [worker] = workers(network)
        worker.send_signal(signal.SIGSTOP)
        runs = [network.run("study", method="local", penalty=1) for _ in range(2)]
        assert [status.state for status in runs] == [wire.RUN_STATE_DONE] * 2
        wait_until(lambda: network.owner("clinic", "runs")[-1].round == wire.ROUND_SOLVE)
        worker.kill()
        assert "out of memory" in network.site_error("clinic", runs[0])
        assert "offline" not in network.log("coordinator")

        refitted = network.owner("clinic", "refit", refit_request(runs[0].plan.run_id))
        assert (
            network.result("clinic", runs[0]).fit.coefficients == refitted.result.fit.coefficients
        )
        [successor] = workers(network)
        network.run("study", **ENDLESS)
        network.stop("clinic", kill=True)
        wait_until(lambda: has_ended(successor))


@pytest.mark.parametrize("order", "CF")
def test_a_table_is_moved_to_the_worker_and_not_copied(order):
    whole = np.random.default_rng(0).normal(size=(2**17, 66)).copy(order)
    table, expected = whole[:-5, :-2], whole[:-5, :-2].copy()
    before = psutil.Process().memory_info().rss
    with pack({"cells": table}, table) as parcel:
        assert before - psutil.Process().memory_info().rss > 0.8 * table.nbytes
        arrived = unpack(os.dup(parcel.fileno()))["cells"]
    assert np.array_equal(arrived, expected)
    assert arrived.flags[order]
    assert arrived.flags.writeable
