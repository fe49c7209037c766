"""Sites that take long to read their file, or whose line is slow or keeps breaking."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from pride_party.site.audit import Event
from pride_protocol.v1 import run_pb2 as wire
from tests.faults.proxy import Proxy
from tests.faults.stage import assert_whole, held_run, three_parties
from tests.harness import Network, wait_until, write_csv

ROWS = 2_000
ROUTES = ["lab dials", "clinic dials", "relay"]


@pytest.mark.slow
def test_the_match_waits_for_a_spoke_that_reads_a_large_file(tmp_path):
    with three_parties(tmp_path, gated=True) as network:
        with held_run(network, "lab", "before match") as ending:
            time.sleep(12)  # Longer than any wait for a call or a ping.
        assert_whole(network, ending.result(60))
        assert "starts again" not in network.log("coordinator")


@contextmanager
def behind(proxy, folder, route, megabytes):
    """Gives a run with a sketch of that size. The site that dials does so through the `proxy`."""
    table = np.random.default_rng(0).integers(9, size=(ROWS, int(megabytes * 1e6 / 4 / ROWS)))
    clinic = write_csv(folder / "a.csv", range(ROWS), table[:, :1], y=table[:, 1])
    studies = {
        "clinic": {"file": clinic, "responses": ["y"]},
        "lab": {"file": write_csv(folder / "b.csv", range(ROWS), table)},
    }
    with Network(folder, relay=route == "relay") as network:
        for name, study in studies.items():
            is_slow = name == ("clinic" if route == "clinic dials" else "lab")
            listen = None if is_slow or network.relay else "127.0.0.1:0"
            network.add(name, {"study": study}, listen, proxy=is_slow and proxy.address)
        network.start("coordinator", *studies)
        yield network, lambda: network.run("study", epsilon=1, tau_subs="100%", penalty=1)


def assert_one_sketch_arrived(network, status):
    assert status.state == wire.RUN_STATE_DONE, status.failure
    run_id = status.plan.run_id
    with network.store("lab") as lab, network.store("clinic") as clinic:
        assert np.array_equal(lab.sent(run_id).load(), clinic.received(run_id, "lab").load())
        assert len(lab.ledger.charges()) == 1
        assert [entry.event for entry in lab.audit.entries(run_id)].count(Event.RELEASE) == 1


@pytest.mark.parametrize(
    ("route", "megabytes"),
    [
        pytest.param("lab dials", 3, marks=pytest.mark.slow),
        *(pytest.param(route, 8, marks=pytest.mark.soak) for route in ROUTES),
    ],
)
def test_a_run_finishes_at_one_megabit_with_200_ms_of_delay(tmp_path, route, megabytes):
    with (
        Proxy(bits_per_second=1e6, delay=0.2) as proxy,
        behind(proxy, tmp_path, route, megabytes) as (network, run),
    ):
        started = time.monotonic()
        assert_one_sketch_arrived(network, run())
        print(f"\n{megabytes} MB, {route}: {time.monotonic() - started:.0f} s")
        assert "starts again" not in network.log("coordinator")


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_attempts_that_make_progress_do_not_count(tmp_path, route):
    """The line breaks more often than a round may be tried. The control stream is spared."""
    with (
        Proxy(bits_per_second=3e7) as proxy,
        behind(proxy, tmp_path, route, 12) as (network, run),
        ThreadPoolExecutor(1) as pool,
    ):
        line = proxy.inward if route == "clinic dials" else proxy.outward
        started, ending = time.monotonic(), pool.submit(run)
        for cuts in range(1, 5):
            goal = line.carried + 2.5e6
            wait_until(lambda goal=goal: line.carried > goal)
            proxy.cut(opened_after=started)
            wait_until(lambda cuts=cuts: network.log("coordinator").count("starts again") == cuts)
        assert_one_sketch_arrived(network, ending.result(60))
        assert line.carried < 12e6 + 4 * 1.5e6
        assert "the exchange round starts again, because" in network.log("coordinator")
        assert "the exchange round broke off" in network.log(
            route.replace("relay", "clinic").split()[0]
        )


@pytest.mark.slow
def test_attempts_without_progress_end_with_the_proxys_answer(tmp_path):
    with Proxy() as proxy, behind(proxy, tmp_path, "lab dials", 0.1) as (network, run):
        proxy.ports = [443]
        status = run()
        assert status.failure.code == wire.ERROR_CODE_PEER_UNREACHABLE
        assert network.log("coordinator").count("starts again") == 2
        assert "answered 403" in network.site_error("lab", status)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_a_line_that_goes_silent_is_noticed_within_half_a_minute(tmp_path, route):
    with (
        Proxy(bits_per_second=1e7) as proxy,
        behind(proxy, tmp_path, route, 3) as (network, run),
        ThreadPoolExecutor(1) as pool,
    ):
        line = proxy.inward if route == "clinic dials" else proxy.outward
        started, ending = time.monotonic(), pool.submit(run)
        wait_until(lambda: line.carried > 1e6)
        proxy.go_silent(opened_after=started)
        silent = time.monotonic()
        wait_until(lambda: "starts again" in network.log("coordinator"), 30)
        print(f"\n{route}: noticed after {time.monotonic() - silent:.0f} s")
        assert_one_sketch_arrived(network, ending.result(60))
