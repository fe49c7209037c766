"""How well a peer that keeps calling a holder's daemon can tell a long solve from none.

The peer chooses the shared rows: both classes of the response, which takes seconds to fit at a tiny
λ, or one class, which is refused at once. It times health checks for a while after each run. Each
statistic of those times then guesses, with the threshold that is best for the other runs.
"""

import asyncio
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub

from pride_protocol.plan import Member
from pride_protocol.transport import dial_peer
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE
from tests.harness import ROOT, Network, write_csv

ROWS, COLUMNS, SECONDS, PAUSE = 300, 6000, 1.5, 0.002

STATISTICS = {
    "median": np.median,
    "mean": np.mean,
    "90th percentile": lambda times: np.quantile(times, 0.9),
    "99th percentile": lambda times: np.quantile(times, 0.99),
}


async def probe(network, holder):
    """The seconds that each call takes."""
    times = []
    async with dial_peer(holder.address, holder, network.credentials("peer"), None) as channel:
        await channel.channel_ready()
        check, end = HealthStub(channel).Check, time.perf_counter() + SECONDS
        while (started := time.perf_counter()) < end:
            await check(HealthCheckRequest())
            times.append(time.perf_counter() - started)
            await asyncio.sleep(PAUSE)
    return times


def observe(network, is_long):
    rows = np.arange(ROWS) * (1 if is_long else 2)
    write_csv(network.folder / "peer.csv", rows, np.zeros((ROWS, 1)) + rows[:, None])
    status = network.run("study", method="local", loss="logistic", penalty=1e-12, solver="sdca")
    assert status.state == RUN_STATE_DONE, status.failure
    times = asyncio.run(probe(network, Member.from_wire(status.plan.members[0])))
    if is_long:  # This fails unless the solve has lasted.
        network.owner("clinic", "cancel_solve", status.plan.run_id)
    daemon = psutil.Process(network.processes["clinic"].pid)
    while sum(each.cpu_percent(0.1) for each in [daemon, *daemon.children()]) > 20:
        pass
    return times


def share_right(values, truth):
    """Each run is guessed by the threshold and the direction that are best for all the others."""
    right = 0
    for run in range(len(values)):
        others, known = np.delete(values, run), np.delete(truth, run)
        thresholds = np.convolve(np.sort(others), [0.5, 0.5], "valid")
        shares = ((others > thresholds[:, None]) == known).mean(axis=1)
        best = np.abs(shares - 0.5).argmax()
        right += ((values[run] > thresholds[best]) == (shares[best] > 0.5)) == truth[run]
    return right / len(values)


def measure(runs=40, code=ROOT):
    """For each statistic: the share of right guesses, and its median with a solve and without."""
    random = np.random.default_rng(0)
    truth = random.permutation(runs) % 2 == 1
    table = np.tile(random.normal(size=(2 * ROWS, ROWS)).cumsum(1).cumsum(1), COLUMNS // ROWS)
    with (
        tempfile.TemporaryDirectory() as folder,
        Network(Path(folder), code={"clinic": code}) as network,
    ):
        clinic = write_csv(Path(folder, "a.csv"), range(2 * ROWS), table, y=np.arange(2 * ROWS) % 2)
        network.add("clinic", {"study": {"file": clinic, "responses": ["y"]}})
        peer = write_csv(Path(folder, "peer.csv"), range(ROWS), table[:ROWS, :1])
        network.add("peer", {"study": {"file": peer}})
        network.start("coordinator", "clinic", "peer")
        observe(network, True)  # The first solve loads compiled code.
        seen = [observe(network, is_long) for is_long in truth]
    found = {}
    for name, statistic in STATISTICS.items():
        values = np.array([statistic(times) for times in seen])
        found[name] = share_right(values, truth), *(np.median(values[truth == t]) for t in (1, 0))
    return found


def main(runs=40, code=ROOT):
    for name, (share, during, without) in measure(int(runs), Path(code)).items():
        print(f"| {name} | {1e3 * during:.2f} ms | {1e3 * without:.2f} ms | {share:.0%} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
