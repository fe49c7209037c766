"""The long tests: many runs under random faults, many parties, and a solve of several minutes."""

import os
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from pride_protocol.analysis_plan import planned_options, spec_for
from pride_protocol.v1 import run_pb2 as wire
from tests.faults.proxy import Proxy
from tests.faults.stage import PARTIES, assert_whole, disturbed, kill_one, three_parties
from tests.harness import (
    ALL_METHODS,
    EXACT,
    Network,
    confounded,
    distance,
    pooled_fit,
    standardized,
    wait_until,
    write_csv,
)

pytestmark = pytest.mark.soak


KILLS = int(os.environ.get("KILLS", 100))
"""In all, over both kinds of federation."""


@pytest.fixture(params=["direct", "relayed"])
def stage(request, tmp_path):
    with (
        Proxy() as proxy,
        three_parties(tmp_path, proxy=proxy.address, relay=request.param == "relayed") as network,
        ThreadPoolExecutor(1) as pool,
    ):
        yield network, proxy, pool


ASKED = {"dataset": "study", "response": "y", "epsilon": 1e6, "lambda": 1}
FURTHER = [
    {"name": "low", "where": {"clinic": "x0 <= 0"}},
    {"name": "high", "where": {"clinic": "x0 > 0"}},
]
KINDS = {
    "pride": ASKED | {"method": "pride"},
    "sums": ASKED | {"method": "sums"},
    "plan": ASKED | {"method": "sums", "also": FURTHER},
}


def disturbed_run(network, pool, draw, faults):
    """A run of any kind, with each of the `faults` at a random moment of a random round.

    Give its last status, and the kind and the round of each fault that came before its end. All
    but the first run start from a kept match, unless a fault has undone that.
    """
    kind = draw.choice([*KINDS])
    status, met = disturbed(network, pool, draw, spec_for(planned_options(KINDS[kind])), faults)
    assert_whole(network, status)
    further = network.result("clinic", status).fit.analyses
    assert [bool(each.fit.coefficients) for each in further] == [True, True] * (kind == "plan")
    wait_until(lambda: network.online() == set(PARTIES))
    return status, [f"{kind} {step}" for step in met]


@pytest.mark.timeout(20 * KILLS + 600)
def test_random_kills_lose_nothing_and_charge_and_draw_nothing_twice(stage):
    (network, _, pool), draw, kills, finished = stage, random.Random(0), Counter(), []

    def kill():
        kill_one(network, draw, PARTIES)

    while (left := KILLS // 2 - kills.total()) > 0:
        status, met = disturbed_run(network, pool, draw, [kill] * min(3, left))
        finished.append(status)
        kills.update(met)
    for status in finished:
        assert_whole(network, status)
    print(f"\n{kills.total()} kills in {len(finished)} runs: {dict(sorted(kills.items()))}")


def test_random_cuts_leak_no_memory_and_no_files(stage):
    (network, proxy, pool), draw, usage = stage, random.Random(0), []
    processes = [psutil.Process(process.pid) for process in network.processes.values()]
    for _ in range(80):
        disturbed_run(network, pool, draw, [proxy.cut])
        usage.append([(each.memory_info().rss / 2**20, each.num_fds()) for each in processes])
    growth = np.median(usage[-10:], axis=0) - np.median(usage[20:30], axis=0)
    print(f"\nEach process grew by these MB and open files: {growth.round(1).tolist()}")
    assert (growth < [10, 3]).all()


def test_sixteen_parties(tmp_path):
    blocks, response = confounded(120, [2] * 16)
    names = [f"site{number:02d}" for number in range(16)]
    with Network(tmp_path) as network:
        for number, (name, block) in enumerate(zip(names, blocks, strict=True)):
            rows = 100 + number
            file = write_csv(tmp_path / f"{name}.csv", range(rows), block[:rows], y=response[:rows])
            network.add(name, {"study": {"file": file, "responses": ["y"], "methods": ALL_METHODS}})
        network.start("coordinator", *names)
        status = network.run("study", penalty=0.1, **EXACT)
        found = np.concatenate([standardized(network.result(name, status)) for name in names])
    assert (
        distance(found, pooled_fit(np.hstack(blocks)[:100], response[:100], "squared", 0.1)[0])
        < 1e-4
    )


def is_idle(process):
    try:
        return process.cpu_percent(0.5) < 5
    except psutil.NoSuchProcess:  # A cancelled solve ends its worker.
        return True


def test_a_solve_of_minutes_blocks_nothing_and_can_be_cancelled(tmp_path):
    table = np.random.default_rng(0).normal(size=(400, 398)).cumsum(axis=1).cumsum(axis=1)
    with Network(tmp_path) as network, ThreadPoolExecutor(1) as pool:
        slow = write_csv(tmp_path / "a.csv", range(400), np.tile(table, 40), y=np.arange(400) % 7)
        network.add(
            "clinic", {"study": {"file": slow, "responses": ["y"], "hide_solve_time": False}}
        )
        network.add(
            "lab", {"study": {"file": write_csv(tmp_path / "b.csv", range(400), table[:, :1])}}
        )
        network.start("coordinator", "clinic", "lab")

        def start_solving():
            ending = pool.submit(network.run, "study", method="local", penalty=1e-12, solver="sdca")
            wait_until(
                lambda: any(
                    (r.state, r.round) == (wire.RUN_STATE_RUNNING, wire.ROUND_SOLVE)
                    for r in network.owner("clinic", "runs")
                )
            )
            return ending

        ending, clinic = start_solving(), psutil.Process(network.processes["clinic"].pid)
        network.operator("cancel", network.operator("runs")[-1].plan.run_id)
        assert ending.result(10).state == wire.RUN_STATE_CANCELLED
        wait_until(lambda: all(map(is_idle, [clinic, *clinic.children()])), 15)

        started = time.monotonic()
        assert start_solving().result(1500).state == wire.RUN_STATE_DONE
        print(f"\nThe solve took {time.monotonic() - started:.0f} s")
        assert "offline" not in network.log("coordinator")
