"""Three parties whose runs can be checked after any fault, and a proxy that can cut their calls."""

import hashlib
import socket
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import numpy as np

from pride_party.site.audit import Event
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
    """The clinic and the registry hold the response, and the registry only dials out."""
    with Network(folder, **options) as network:
        for name, block in zip(PARTIES, BLOCKS, strict=True):
            rows, held = (
                ROWS + 10 * (name == "lab"),
                {} if name == "lab" else {"y": RESPONSE[:ROWS]},
            )
            file = write_csv(folder / f"{name}.csv", range(rows), block[:rows], **held)
            study = {"file": file, "responses": [*held], "methods": ALL_METHODS}
            study["budget"] = {"epsilon": float("inf")}
            network.add(name, {"study": study}, None if name == "registry" else "127.0.0.1:0")
        network.start("coordinator", *PARTIES)
        yield network


def run(network):
    return network.run("study", epsilon=1e6, penalty=1)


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
            entries = store.audit.entries(run_id)
            assert [entry.sha256 for entry in entries if entry.event == Event.RELEASE] == [sent]
            assert {entry.sha256 for entry in entries if entry.event == Event.DOWNLOAD} == {sent}
            assert peer.received(run_id, name).header.sha256.hex() == sent


class Proxy(socketserver.ThreadingTCPServer):
    """HTTP CONNECT, to this machine's loopback alone."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), None)
        self.address, self.targets, self.open = f"127.0.0.1:{self.server_address[1]}", set(), set()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, client, _):
        with suppress(OSError, IndexError), client.makefile("rb", 0) as request:
            port = int(request.readline().split()[1].rpartition(b":")[2])
            while request.readline().strip():
                pass
            with socket.create_connection(("127.0.0.1", port)) as server:
                self.targets.add(port)
                self.open.add(client)
                client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                threading.Thread(target=relay, args=(server, client), daemon=True).start()
                relay(client, server)
        self.open.discard(client)

    def cut(self):
        for connection in list(self.open):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def relay(source, sink):
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(2**16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
