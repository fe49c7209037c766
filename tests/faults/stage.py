"""Three parties whose runs can be checked after any fault."""

import hashlib
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import numpy as np
import psutil

from pride_party.site.audit import Event
from pride_protocol.plan import ROUNDS, round_name
from pride_protocol.spec import RunSpec
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE
from tests.harness import (
    ALL_METHODS,
    Network,
    confounded,
    distance,
    pooled_fit,
    standardized,
    wait_until,
    write_csv,
)

ROWS = 300
PARTIES = ("clinic", "lab", "registry")
BLOCKS, RESPONSE = confounded(ROWS + 10, (2, 3, 2))
POOLED = pooled_fit(np.hstack(BLOCKS)[:ROWS], RESPONSE[:ROWS], "squared", 1)[0]


@contextmanager
def three_parties(folder, **options):
    """The clinic and the registry hold the response, and the registry only dials out.

    With the relay, all three do.
    """
    with Network(folder, **options) as network:
        for name, block in zip(PARTIES, BLOCKS, strict=True):
            rows, held = (
                ROWS + 10 * (name == "lab"),
                {} if name == "lab" else {"y": RESPONSE[:ROWS]},
            )
            file = write_csv(folder / f"{name}.csv", range(rows), block[:rows], **held)
            study = {"file": file, "responses": [*held], "methods": ALL_METHODS}
            study["budget"] = {"epsilon": float("inf")}
            only_dials = network.relay or name == "registry"
            network.add(name, {"study": study}, None if only_dials else "127.0.0.1:0")
        network.start("coordinator", *PARTIES)
        yield network


def run(network, method="pride"):
    return network.run("study", method=method, epsilon=1e6, penalty=1)


@contextmanager
def held_run(network, party, point, start=run):
    """A run that stands still at a party's gate. Removing the gate lets it go on."""
    gate = network.gate(party)
    gate.with_name("reached").unlink(missing_ok=True)
    gate.write_text(point)
    with ThreadPoolExecutor(1) as pool:
        ending = pool.submit(start, network)
        try:
            wait_until(gate.with_name("reached").exists)
            yield ending
        finally:
            gate.unlink(missing_ok=True)


def disturbed(network, pool, draw, spec, faults):
    """A run with each of the `faults` at a random moment of a random round.

    Give its last status, and the round of each fault that came before its end.
    """
    seen, met = [], []
    ending = pool.submit(network.operator, "run", spec, (), seen.append)
    for fault, step in zip(faults, sorted(draw.choices(ROUNDS[:4], k=len(faults))), strict=True):
        wait_until(lambda step=step: ending.done() or (seen and seen[-1].round >= step))
        time.sleep(draw.uniform(0, draw.choice([0.02, 0.1, 0.5])))
        if not ending.done():
            met.append(round_name(seen[-1].round))
            fault()
    return ending.result(120), met


def kill_one(network, draw, parties):
    """Kill the coordinator or one of the `parties` and restart it, or kill the clinic's worker."""
    if (victim := draw.choice(["coordinator", "worker", *parties])) != "worker":
        network.stop(victim, kill=True)
        network.start(victim)
        return
    for worker in psutil.Process(network.processes["clinic"].pid).children():
        with suppress(psutil.NoSuchProcess):
            worker.kill()


def assert_whole(network, status):
    """The right results, from one charge and one draw of noise at each party."""
    assert status.state == RUN_STATE_DONE, status.failure
    run_id = status.plan.run_id
    assert distance(standardized(network.result("clinic", status)), POOLED[:2]) < 0.1
    assert distance(standardized(network.result("registry", status)), POOLED[5:]) < 0.1
    for name in PARTIES:
        with (
            network.store(name) as store,
            network.store("clinic" if name != "clinic" else "registry") as peer,
        ):
            assert [charge.run_id for charge in store.ledger.charges()].count(run_id) == 1
            sent = hashlib.sha256(store.sent(run_id).load().tobytes()).hexdigest()
            assert peer.received(run_id, name).header.sha256.hex() == sent
            if not (header := peer.received(run_id, name).header).columns:
                sent = hashlib.sha256(header.SerializeToString()).hexdigest()
            entries = store.audit.entries(run_id)
            releases = [entry for entry in entries if entry.event == Event.RELEASE]
            assert [entry.sha256 for entry in releases if not entry.peer] == [sent]
            assert {entry.sha256 for entry in entries if entry.event == Event.DOWNLOAD} == {sent}
            if RunSpec.from_wire(status.plan.spec).method == "sums":
                summed = sorted(entry.peer for entry in releases if entry.peer)
                assert summed == sorted({"clinic", "registry"} - {name})
