"""Setting up a site, and joining a federation."""

from collections.abc import Sequence
from pathlib import Path

import grpc
import tomlkit

from pride_party.config import PartyConfig
from pride_party.owner.config_file import Policy, check_text, dataset_text, site_text
from pride_party.site.keys import create_keys, party_key
from pride_protocol.certificates import COORDINATOR, Credentials, signing_request
from pride_protocol.errors import PrideError
from pride_protocol.invitation import Invitation
from pride_protocol.names import Address
from pride_protocol.settings import settings_text
from pride_protocol.state import save_credentials
from pride_protocol.transport import CALL_SECONDS, call_failed, dial
from pride_protocol.v1.coordinator_pb2 import JoinRequest
from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceStub


def create_site(
    path: Path,
    listen: Address | None,
    advertise: Address | None = None,
    dataset: str = "study",
    file: Path | None = None,
    id_column: str | Sequence[str] = "id",
    responses: Sequence[str] = (),
    policy: Policy = Policy.TRIAL,
    relay: bool = False,
    proxy: str | None = None,
) -> PartyConfig:
    """Write a configuration and make the site's keys. Without a file, the data set is a comment."""
    for existing in (path, path.parent / "party-state" / "party.key"):
        if existing.exists():
            raise PrideError(
                f"{existing} already exists. To set up another site, give --config a path in "
                "another folder."
            )
    text = site_text(listen, advertise, relay, proxy, policy)
    text += "\n" + dataset_text(dataset, file, id_column, responses)
    check_text(text)
    path.parent.mkdir(parents=True, exist_ok=True)
    if proxy:  # It may have a password.
        path.touch(0o600)
    path.write_text(text, encoding="utf-8")
    config = PartyConfig.read(path)
    create_keys(config.state)
    return config


async def join_federation(path: Path, invitation: Invitation) -> bytes:
    """Have the site's key certified, note the coordinator's address, and give the certificate."""
    invitation.check_date()
    config = PartyConfig.read(path)
    key = party_key(config.state)
    request = JoinRequest(signing_request=signing_request(invitation.name, key))
    proxy = config.proxy_for(invitation.coordinator)
    async with dial(invitation.coordinator, COORDINATOR, invitation.credentials, proxy) as channel:
        try:
            reply = await CoordinatorServiceStub(channel).Join(request, timeout=CALL_SECONDS)
        except grpc.aio.AioRpcError as error:
            raise call_failed(
                error, invitation.coordinator, "pride-coordinator serve", proxy
            ) from None
    keep_membership(path, invitation, reply.certificate)
    return reply.certificate


def keep_membership(path: Path, invitation: Invitation, certificate: bytes) -> None:
    """Store the `certificate` for which the `invitation` was traded, and its coordinator."""
    config = PartyConfig.read(path)
    authority = invitation.credentials.authority
    save_credentials(
        config.state, "party", Credentials(authority, certificate, party_key(config.state))
    )
    if config.coordinator != invitation.coordinator:
        document = tomlkit.parse(settings_text(path))
        document["coordinator"] = str(invitation.coordinator)
        path.write_text(tomlkit.dumps(document), encoding="utf-8")
