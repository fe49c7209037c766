"""Runs a party that stands still at the point which its gate file names, while that file exists."""

import asyncio
import runpy
import sys
import time
from pathlib import Path

from pride_party.runs.rounds import Rounds
from pride_party.runs.run import Run
from pride_party.site.audit import AuditLog
from pride_party.site.follow_ups import FollowUps
from pride_protocol.plan import round_name


def holds(gate, point):
    try:
        held = gate.read_text() == point
    except FileNotFoundError:
        return False
    if held:
        gate.with_name("reached").touch()
    return held


def gated(gate, work, step=None):
    """Without a `step`, the work's first argument is its round."""

    async def wait(point):
        while holds(gate, point):  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    async def between_gates(self, *arguments):
        name = step or round_name(arguments[0])
        await wait(f"before {name}")
        await work(self, *arguments)
        await wait(f"after {name}")

    return between_gates


def gate_sums(gate):
    """Around the transaction that releases sums, and within it. That never yields."""
    save, record = FollowUps.save_release, AuditLog.record

    def wait(point):
        while holds(gate, point):
            time.sleep(0.02)

    def save_between_gates(*arguments):
        wait("before sums")
        save(*arguments)
        wait("after sums")

    def record_after_gate(audit, run_id, event, peer, *others):
        if event == "release" and peer:
            wait("within sums")
        record(audit, run_id, event, peer, *others)

    FollowUps.save_release, AuditLog.record = save_between_gates, record_after_gate


if __name__ == "__main__":
    path = Path(sys.argv.pop(1))
    Rounds.offer, Rounds.take = gated(path, Rounds.offer, "offer"), gated(path, Rounds.take)
    Run._solve = gated(path, Run._solve, "solve")
    gate_sums(path)
    runpy.run_module("pride_lab.daemon", run_name="__main__")
