"""Sketches between two parties' real servicers, over TLS with gRPC's default message limit."""

import asyncio
import errno
import hashlib
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pride_party.config import Budget
from pride_party.daemon.peer_servicer import PeerServicer
from pride_party.methods.envelope import Draft
from pride_party.peers.sink import Sink
from pride_party.peers.transfer import Download, deliver, fetch
from pride_party.privacy.charge import Charge
from pride_party.privacy.release import Noisy
from pride_protocol.errors import RoundError
from pride_protocol.names import Address
from pride_protocol.plan import Member, Plan
from pride_protocol.transport import listening, new_server
from pride_protocol.v1.peer_pb2 import SketchHeader, SketchPart
from pride_protocol.v1.peer_pb2_grpc import add_PeerServiceServicer_to_server
from pride_protocol.v1.run_pb2 import (
    ERROR_CODE_BAD_PEER,
    ERROR_CODE_PEER_UNREACHABLE,
    ERROR_CODE_STORAGE,
)
from tests.harness import Network, make_spec

ANY_PORT = Address("127.0.0.1", 0)


class Pair:
    def __init__(self, network, stack):
        sites, members = [], []
        for name in ("sender", "receiver"):
            network.add(name, {})
            store = stack.enter_context(network.store(name))
            sites.append(network.site(name, store))
            members.append(
                Member(name, ANY_PORT, name == "receiver", sites[-1].credentials.certificate)
            )
        self.sender, self.receiver = sites
        self.plan = Plan("run", make_spec("study", epsilon=1, tau_subs="250"), tuple(members))

    def download(self, rows):
        return Download(self.receiver.store, self.plan, "sender", rows)

    @asynccontextmanager
    async def serving(self, site, downloads):
        me, server = self.plan.member(site.name), new_server()
        rounds = SimpleNamespace(plan=self.plan, me=me, downloads=downloads, review=lambda: None)
        run = SimpleNamespace(rounds=rounds)
        add_PeerServiceServicer_to_server(PeerServicer(site, {"run": run}), server)
        async with listening(server, ANY_PORT, site.credentials, "listen", "PeerService") as port:
            yield replace(me, address=Address("127.0.0.1", port))

    async def release(self, values):
        charge = Charge("run", "study", "", "pride", "cell", 1.0, 1e-6, 4.3)
        header = SketchHeader(rows=len(values), columns=values.shape[1], features=300, slopes=[1])
        await self.sender.store.save_release(Draft(header, Noisy(values, 1, 1)), charge, Budget())

    async def move(self, dialler, download):
        if dialler == "receiver":
            async with self.serving(self.sender, {}) as sender:
                await fetch(self.receiver, "run", sender, download)
        else:
            async with self.serving(self.receiver, {"sender": download}) as receiver:
                await asyncio.gather(
                    deliver(self.sender, "run", receiver, {}), download.delivered()
                )
        return self.receiver.store.received("run", "sender").load()


@pytest.fixture
def pair(tmp_path):
    with ExitStack() as stack:
        yield Pair(Network(tmp_path), stack)


async def stream(*parts):
    for part in parts:
        yield SketchPart(chunk=part) if isinstance(part, bytes) else SketchPart(header=part)


@pytest.mark.parametrize("dialler", ["receiver", "sender"])
def test_a_sketch_of_100_megabytes_crosses_intact(pair, dialler):
    values = np.random.default_rng(0).random((100_000, 250), np.float32)
    asyncio.run(pair.release(values))
    assert np.array_equal(asyncio.run(pair.move(dialler, pair.download(100_000))), values)


@pytest.mark.parametrize("dialler", ["receiver", "sender"])
def test_a_broken_transfer_resumes_where_it_stopped(pair, dialler):
    values = np.random.default_rng(0).random((100, 3), np.float32)
    asyncio.run(pair.release(values))
    download, header = pair.download(100), pair.sender.store.sent("run").header
    with pytest.raises(RoundError) as error:
        asyncio.run(download.receive(stream(header, values.tobytes()[:501])))
    assert error.value.code == ERROR_CODE_PEER_UNREACHABLE
    assert np.array_equal(asyncio.run(pair.move(dialler, download)), values)
    assert pair.sender.store.audit.entries()[-1].detail == "699 bytes, from byte 501"


ZEROS, NANS = bytes(32), np.full(8, np.nan, "<f4").tobytes()


@pytest.mark.parametrize(
    ("fields", "data", "reason"),
    [
        ({"rows": 5}, ZEROS, "wrong shape"),
        ({"columns": 0}, ZEROS, "wrong shape"),
        ({"columns": 251}, ZEROS, "wrong shape"),
        ({"is_kernel": True}, ZEROS, "wrong shape"),
        ({"correlations": [1]}, ZEROS, "wrong shape"),
        ({"slopes": [0]}, ZEROS, "noise level"),
        ({"sigma": float("nan")}, ZEROS, "noise level"),
        ({"sha256": bytes(32)}, ZEROS, "checksum"),
        ({}, ZEROS * 2, "size"),
        ({}, b"", "size"),
        ({}, NANS, "NaN"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_sketch_is_refused_and_not_kept(pair, fields, data, reason):
    good = {
        "rows": 4,
        "columns": 2,
        "sigma": 1.0,
        "features": 300,
        "slopes": [1],
        "sha256": hashlib.sha256(data).digest(),
    }
    with pytest.raises(RoundError, match=reason) as error:
        asyncio.run(pair.download(4).receive(stream(SketchHeader(**good | fields), data)))
    assert (error.value.code, error.value.peer) == (ERROR_CODE_BAD_PEER, "sender")
    assert pair.receiver.store.received("run", "sender") is None


def test_a_finished_file_without_its_receipt_is_not_sent_again(pair):
    values = np.random.default_rng(0).random((100, 3), np.float32)
    asyncio.run(pair.release(values))
    pair.receiver.store.receipt_path("run", "sender").write_bytes(values.tobytes())
    assert np.array_equal(asyncio.run(pair.move("receiver", pair.download(100))), values)
    assert pair.sender.store.audit.entries()[-1].detail == "0 bytes, from byte 1200"


@pytest.mark.parametrize("is_cut", [False, True])
def test_a_failed_write_is_the_receivers_fault_and_leaves_no_gap(pair, monkeypatch, is_cut):
    values = np.random.default_rng(0).random((100, 3), np.float32)
    asyncio.run(pair.release(values))
    data, download, write = values.tobytes(), pair.download(100), Sink._write
    chunks = [data[:400], data[400:800], data[800 : 1000 if is_cut else None]]

    def fill_up_once(sink, chunk):
        if chunk == chunks[1]:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(sink, chunk)

    monkeypatch.setattr(Sink, "_write", fill_up_once)
    with pytest.raises(OSError, match="No space"):
        asyncio.run(download.receive(stream(pair.sender.store.sent("run").header, *chunks)))
    assert download.failure.code == ERROR_CODE_STORAGE
    assert np.array_equal(asyncio.run(pair.move("sender", pair.download(100))), values)
