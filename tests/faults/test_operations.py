"""Proxies, IPv6, renewal, the standard services and other versions."""

import asyncio
import socket
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from pride_protocol import transport
from pride_protocol.certificates import (
    COORDINATOR,
    Identity,
    Role,
    fingerprint,
    is_due,
    signing_request,
)
from pride_protocol.errors import PrideError
from pride_protocol.state import save_credentials
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE
from tests.faults.proxy import Proxy
from tests.faults.stage import assert_whole, run, three_parties
from tests.harness import Network, assert_one_error, output_json, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    with (
        Proxy() as proxy,
        three_parties(tmp_path_factory.mktemp("proxy"), proxy=proxy.address) as network,
    ):
        yield network, proxy


def test_every_call_goes_through_the_proxy_and_outlasts_a_cut(stage):
    network, proxy = stage
    assert_whole(network, run(network))
    assert len(proxy.targets) == 3
    proxy.cut()
    wait_until(lambda: network.log("coordinator").count("is online") == 6)
    assert_whole(network, run(network))


def test_check_tests_the_network(stage):
    network, _ = stage
    found = output_json(network.command("lab", "check", "--json"))["network"]
    subjects = ["certificate", "listening", "coordinator", "clock", "peer clinic", "peer registry"]
    assert [(finding["subject"], finding["ok"]) for finding in found] == [
        (s, True) for s in subjects
    ]


def test_health_and_reflection_answer_a_caller_with_a_certificate(stage):
    network, _ = stage

    async def ask():
        async with transport.dial(
            network.coordinator.listen, COORDINATOR, network.credentials("lab")
        ) as channel:
            health = await health_pb2_grpc.HealthStub(channel).Check(
                health_pb2.HealthCheckRequest()
            )
            request = reflection_pb2.ServerReflectionRequest(
                file_containing_symbol="pride.v1.CoordinatorService"
            )
            call = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo([request])
            return health.status, [reply async for reply in call]

    status, [reply] = asyncio.run(ask())
    assert status == health_pb2.HealthCheckResponse.SERVING
    assert b"StartRun" in b"".join(reply.file_descriptor_response.file_descriptor_proto)


def test_another_version_of_the_protocol_is_told_so(stage, monkeypatch):
    monkeypatch.setattr(transport, "PROTOCOL", 2)
    with pytest.raises(PrideError, match="Upgrade the older side"):
        stage[0].operator("runs")


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


def test_certificates_renew_and_parties_can_start_first_and_on_ipv6(tmp_path):
    network = Network(tmp_path)
    (tmp_path / "a.csv").write_text(
        "id,y,x\n" + "".join(f"{i},{i % 3},{i % 5}\n" for i in range(20))
    )
    for name in ("clinic", "lab"):
        listen = "[::1]:0" if has_ipv6() else "127.0.0.1:0"
        network.add(name, {"study": {"file": tmp_path / "a.csv", "responses": ["y"]}}, listen)

    def shorten(state, name, old):
        identity = Identity.of(old.certificate)
        request = signing_request(identity.name, old.key)
        short = network.coordinator.authority().certify(request, identity, timedelta(days=9))
        save_credentials(state, name, replace(old, certificate=short))
        return short

    short = shorten(network.config("lab").state, "party", network.credentials("lab"))
    shorten(
        network.coordinator.state, "coordinator", network.coordinator.credentials(Role.COORDINATOR)
    )
    with network:
        network.launch("clinic", "lab")
        wait_until(lambda: "keeps trying" in network.log("lab"))
        network.start("coordinator")
        wait_until(lambda: "Connected" in network.log("lab").partition("Renewed")[2])
        wait_until(lambda: network.online() == {"clinic", "lab"})
        assert network.run("study", epsilon=1).state == RUN_STATE_DONE
    renewed = network.credentials("lab").certificate
    assert fingerprint(renewed) == fingerprint(short)
    assert not is_due(renewed)
    assert not is_due(network.coordinator.credentials(Role.COORDINATOR).certificate)


def test_state_of_a_newer_format_is_refused_untouched(tmp_path):
    network = Network(tmp_path)
    network.add("lab", {"study": {"file": __file__}})
    path = network.config("lab").state / "party.db"
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 99")
    before = path.read_bytes()
    assert_one_error(network.command("lab", "serve"), 1, "newer PrIDE")
    assert path.read_bytes() == before
