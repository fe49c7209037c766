"""What a site's IT staff and the operator can watch: health, `check --strict`, logs and metrics."""

import asyncio
import shutil
import socket
import urllib.request
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import psutil
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from prometheus_client.parser import text_string_to_metric_families

from pride_coordinator import metrics
from pride_lab.folder import free_port
from pride_party.config import Dataset
from pride_party.owner import diagnosis
from pride_protocol import VERSION
from pride_protocol.certificates import Identity, expiry, fingerprint, signing_request
from pride_protocol.names import Address
from pride_protocol.state import save_credentials
from pride_protocol.transport import dial
from tests.harness import (
    ROOT,
    Network,
    assert_one_error,
    confounded,
    output_json,
    wait_until,
    write_csv,
)

(CLINIC, LAB), RESPONSE = confounded(60, (2, 3))


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """The clinic and the coordinator serve metrics."""
    with Network(folder := tmp_path_factory.mktemp("monitoring")) as network:
        network.ports = {name: free_port() for name in ("coordinator", "clinic", "peers")}
        with network.path("coordinator").open("a") as file:
            print(f'metrics_listen = "127.0.0.1:{network.ports["coordinator"]}"', file=file)
        clinic = write_csv(folder / "a.csv", range(60), CLINIC, y=RESPONSE)
        lab = write_csv(folder / "b.csv", range(60), LAB, y=RESPONSE)
        network.add(
            "clinic",
            {"study": {"file": clinic, "responses": ["y"], "budget": {"epsilon": 4}}},
            f"127.0.0.1:{network.ports['peers']}",
            metrics_listen=f"127.0.0.1:{network.ports['clinic']}",
        )
        network.add("lab", {"study": {"file": lab, "responses": ["y"]}}, None)
        network.start("coordinator", "clinic", "lab")
        yield network


def scrape(network, name):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{network.ports[name]}/metrics") as page:
        families = text_string_to_metric_families(page.read().decode())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def health(network):
    async def ask():
        credentials = network.credentials("lab")
        clinic = Identity.of(network.credentials("clinic").certificate)
        address = Address("127.0.0.1", network.ports["peers"])
        async with dial(address, clinic, credentials) as channel:
            return (await HealthStub(channel).Check(HealthCheckRequest())).status

    return asyncio.run(ask())


def test_metrics_are_the_documented_ones_and_follow_a_run(network):
    network.run("study", epsilon=1)
    party, coordinator = scrape(network, "clinic"), scrape(network, "coordinator")
    assert party["pride_epsilon_spent", "study"] == pytest.approx(1, abs=0.01)
    assert party["pride_epsilon_budget", "study"] == 4
    assert coordinator["pride_runs", "done"] == coordinator["pride_party_online", "lab"] == 1
    assert coordinator["pride_runs", "failed"] == coordinator["pride_runs", "cancelled"] == 0
    page = (ROOT / "docs" / "operations.md").read_text()
    assert [name for name, *_ in [*party, *coordinator] if f"`{name}`" not in page] == []


def test_the_relays_count_does_not_show_the_length_of_a_list():
    def shown(ids):
        relay = SimpleNamespace(bytes_passed=3 * 10**9 + 99 * ids)
        measures = metrics.measures(
            SimpleNamespace(parties=list, runs=list), SimpleNamespace(retried_rounds=0), relay
        )
        return measures[-1].value

    assert shown(1000) == shown(5_000_000) == 3 * 10**9


@pytest.mark.parametrize(
    ("peer", "words"),
    [
        ("clinic@{key}", None),
        ("clinic@{mistyped}", "another key"),
        ("clinc@{key}", "no party of that name"),
        ("clinic", "does not pin"),
    ],
)
def test_check_compares_each_pin_with_the_peers_key(network, peer, words):
    key = fingerprint(network.credentials("clinic").certificate)
    peers = [peer.format(key=key, mistyped=key[1:] + key[0])]
    study = Dataset(file="unread.csv", id="id", peers=peers, require_pins=True)
    config = network.config("lab").model_copy(update={"datasets": {"study": study}})
    finding = asyncio.run(diagnosis.diagnose(config))[-1]
    assert (finding.subject[:6], finding.ok) == ("pin of", not words)
    assert (words or "") in finding.detail
    assert key not in finding.detail


def test_no_daemon_can_dump_core(network):
    for process in network.processes.values():
        assert psutil.Process(process.pid).rlimit(psutil.RLIMIT_CORE) == (0, 0)


def test_idle_callers_cannot_use_up_the_open_files(network):
    clinic = psutil.Process(network.processes["clinic"].pid)
    before, address = clinic.num_fds(), ("127.0.0.1", network.ports["clinic"])
    with ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(address)) for _ in range(60)]
        assert idle[-1].recv(1) == b""
        assert clinic.num_fds() < before + 30
    wait_until(lambda: clinic.num_fds() <= before + 2)


def test_no_metrics_port_is_open_by_default(network):
    sockets = psutil.Process(network.processes["lab"].pid).net_connections()
    [port] = {each.laddr.port for each in sockets if each.status == "LISTEN"}
    assert (network.config("lab").state / "owner-address").read_text().strip().endswith(f":{port}")


def test_parties_shows_versions_and_certificates(network):
    day = f"{expiry(network.credentials('lab').certificate):%Y-%m-%d}"
    lab = output_json(network.command("coordinator", "parties", "--json"))["parties"][1]
    assert (lab["version"], lab["certificate_expires"][:10]) == (VERSION, day)
    assert {VERSION, day} <= set(network.command("coordinator", "parties").stdout.split())


@pytest.mark.slow
def test_health_metrics_and_strict_check_notice_a_lost_coordinator(network):
    assert health(network) == HealthCheckResponse.SERVING
    assert network.command("lab", "check", "--strict").returncode == 0
    network.stop("coordinator")
    wait_until(lambda: health(network) == HealthCheckResponse.NOT_SERVING)
    assert scrape(network, "clinic")["pride_connected",] == 0
    assert network.command("lab", "check").returncode == 0
    assert_one_error(network.command("lab", "check", "--strict"), 1, "coordinator: No answer")
    network.start("coordinator")
    wait_until(lambda: health(network) == HealthCheckResponse.SERVING)


def test_a_state_folder_on_a_network_disk_is_a_problem(tmp_path, monkeypatch):
    (mounts := tmp_path / "mounts").write_text(f"a / ext4 rw\nb:/ {tmp_path}/far\\040off nfs4 rw\n")
    monkeypatch.setattr(diagnosis, "_MOUNTS", mounts)
    assert not diagnosis._disk(tmp_path / "state")
    assert "network disk" in diagnosis._disk(tmp_path / "far off" / "state")[0].detail


def test_two_daemons_with_one_identity_are_logged_at_both_ends(network):
    wait_until(lambda: network.online() == {"clinic", "lab"})
    shutil.copytree(network.path("lab").parent, network.path("copy").parent)
    network.launch("copy")
    wait_until(lambda: "Another daemon has connected as lab" in network.log("lab"))
    assert "two daemons have its identity" in network.log("coordinator")


@pytest.mark.slow
def test_a_failed_renewal_is_logged_with_its_cause(tmp_path):
    with Network(tmp_path) as network:
        network.add("lab", {"study": {"file": __file__}})
        old = network.credentials("lab")
        request, identity = signing_request("lab", old.key), Identity.of(old.certificate)
        short = network.coordinator.authority().certify(request, identity, timedelta(days=9))
        save_credentials(network.config("lab").state, "party", replace(old, certificate=short))
        network.launch("lab")
        wait_until(lambda: "Could not renew" in network.log("lab"))
    assert f"{expiry(short).date()}. No answer from" in network.log("lab")
