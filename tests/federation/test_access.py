"""Who is refused at the coordinator and at the owner service."""

import asyncio
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import grpc
import pytest

from pride_coordinator.registry import Registry
from pride_party.owner.client import ADDRESS_FILE
from pride_party.site.keys import OWNER, owner_credentials
from pride_protocol.certificates import (
    COORDINATOR,
    Authority,
    Identity,
    Role,
    new_key,
    signing_request,
)
from pride_protocol.invitation import Invitation
from pride_protocol.names import Address
from pride_protocol.transport import dial
from pride_protocol.v1 import coordinator_pb2 as wire
from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceStub
from pride_protocol.v1.owner_pb2 import ListSiteRunsRequest
from pride_protocol.v1.owner_pb2_grpc import OwnerServiceStub
from pride_protocol.v1.peer_pb2 import FetchSketchRequest
from pride_protocol.v1.peer_pb2_grpc import PeerServiceStub
from tests.harness import Network, assert_one_error, command, confounded, make_spec, write_csv

OK, DENIED, NO_TLS = (
    grpc.StatusCode.OK,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.UNAVAILABLE,
)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("access")) as network:
        (table,), response = confounded(30, (2,))
        path = write_csv(network.folder / "data.csv", range(30), table, y=response)
        for name in ("clinic", "lab"):
            network.add(name, {"study": {"file": path, "responses": ["y"]}})
        network.start("coordinator", "clinic", "lab")
        yield network


def outcome(open_channel, call):
    async def attempt():
        async with open_channel() as channel:
            return await asyncio.wait_for(call(channel).code(), 30)

    return asyncio.run(attempt())


def at_coordinator(network, credentials, method, request):
    return outcome(
        lambda: dial(network.coordinator.listen, COORDINATOR, credentials),
        lambda channel: getattr(CoordinatorServiceStub(channel), method)(request),
    )


def invite(network, name):
    with closing(Registry(network.coordinator)) as registry:
        return registry.invite(name)


@pytest.fixture(params=["coordinator", "peer", "owner"])
def listener(request, network):
    """An address, its name, credentials that get past its TLS, and a call."""
    if request.param == "coordinator":
        credentials = network.coordinator.credentials(Role.OPERATOR)
        return (
            *(network.coordinator.listen, COORDINATOR, credentials),
            lambda channel: CoordinatorServiceStub(channel).ListRuns(wire.ListRunsRequest()),
        )
    if request.param == "peer":
        address = Address.parse(network.operator("parties")[0].hello.address)
        return (
            *(address, Identity("clinic", Role.PARTY), network.credentials("lab")),
            lambda channel: PeerServiceStub(channel).FetchSketch(FetchSketchRequest()),
        )
    state = network.config("clinic").state
    return (
        *(Address.parse((state / ADDRESS_FILE).read_text()), OWNER, owner_credentials(state)),
        lambda channel: OwnerServiceStub(channel).ListSiteRuns(ListSiteRunsRequest()),
    )


def test_every_listener_needs_a_certificate_from_its_own_authority(listener):
    address, name, credentials, call = listener
    assert outcome(lambda: dial(address, name, credentials), call) != NO_TLS

    foreign = Authority.create().issue(Identity.of(credentials.certificate))
    for stranger in (
        replace(credentials, certificate=None, key=None),
        replace(foreign, authority=credentials.authority),
    ):
        assert outcome(lambda stranger=stranger: dial(address, name, stranger), call) == NO_TLS
    plain = [("grpc.enable_http_proxy", 0)]
    assert outcome(lambda: grpc.aio.insecure_channel(str(address), plain), call) == NO_TLS


def test_a_client_refuses_a_listener_with_another_name(listener):
    address, _, credentials, call = listener
    assert outcome(lambda: dial(address, Identity("lab", Role.PARTY), credentials), call) == NO_TLS


@pytest.mark.parametrize("listener", ["owner"], indirect=True)
def test_nothing_that_the_federation_can_issue_opens_the_owner_service(network, listener):
    address, name, owners, call = listener
    for credentials in (
        network.coordinator.credentials(Role.COORDINATOR),
        network.coordinator.credentials(Role.OPERATOR),
        network.coordinator.authority().issue(OWNER),
        network.credentials("clinic"),
        owner_credentials(network.config("lab").state),
    ):
        trusting = replace(credentials, authority=owners.authority)
        assert outcome(lambda trusting=trusting: dial(address, name, trusting), call) == NO_TLS


def test_only_the_operator_starts_or_sees_runs(network):
    start = wire.StartRunRequest(spec=make_spec("study", method="local").to_wire())
    operator = network.coordinator.credentials(Role.OPERATOR)
    assert at_coordinator(network, operator, "StartRun", start) == OK
    for credentials in (network.credentials("lab"), invite(network, "guest").credentials):
        for method, request in [
            ("StartRun", start),
            ("CancelRun", wire.CancelRunRequest()),
            ("WatchRun", wire.WatchRunRequest()),
            ("ListRuns", wire.ListRunsRequest()),
            ("ListParties", wire.ListPartiesRequest()),
        ]:
            assert at_coordinator(network, credentials, method, request) == DENIED


def test_nobody_can_claim_another_partys_name(network):
    claim = wire.JoinRequest(signing_request=signing_request("clinic", new_key()))
    assert at_coordinator(network, invite(network, "guest").credentials, "Join", claim) == DENIED
    assert at_coordinator(network, network.credentials("lab"), "Join", claim) == DENIED
    another_key = network.coordinator.authority().issue(Identity("clinic", Role.PARTY))
    hello = iter([wire.ConnectRequest(hello=wire.Hello())])
    assert at_coordinator(network, another_key, "Connect", hello) == DENIED
    assert network.online() == {"clinic", "lab"}


@pytest.mark.slow
def test_an_invitation_works_once(tmp_path):
    with Network(tmp_path) as network:
        network.start("coordinator")
        replaced, invitation = (invite(network, "guest").encode() for _ in range(2))
        for site in "ab":
            assert (
                command("party", "init", "--config", tmp_path / site / "party.toml").returncode == 0
            )
        assert_one_error(command("party", "join", replaced, cwd=tmp_path / "a"), 1, "replaced")
        assert command("party", "join", invitation, cwd=tmp_path / "a").returncode == 0
        assert_one_error(command("party", "join", invitation, cwd=tmp_path / "b"), 1, "been used")


def test_an_expired_invitation_is_refused(network, tmp_path):
    old = network.coordinator.authority().issue(Identity("late", Role.INVITEE), timedelta(hours=-1))
    request = wire.JoinRequest(signing_request=signing_request("late", new_key()))
    assert at_coordinator(network, old, "Join", request) == NO_TLS
    text = Invitation(network.coordinator.listen, old).encode()
    assert_one_error(command("party", "join", text, cwd=tmp_path), 1, "expired")


def test_keys_and_state_are_readable_by_their_owner_only(network):
    network.run("study", epsilon=1)
    for state in (network.coordinator.state, network.config("lab").state):
        paths = [state, *state.rglob("*")]
        assert len(paths) > 8
        assert [path for path in paths if path.stat().st_mode & 0o077] == []
