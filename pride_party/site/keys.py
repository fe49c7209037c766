"""A site's keys: one that the federation certifies, and the owner's, which it cannot."""

from pathlib import Path

from pride_protocol.certificates import (
    AUTHORITY_LIFETIME,
    Authority,
    Credentials,
    Identity,
    Role,
    fingerprint,
    new_key,
)
from pride_protocol.state import load_credentials, private_folder, save_credentials, write_private

OWNER = Identity("owner", Role.OWNER)

ADDRESS_FILE = "owner-address"
"""Where in the state folder a running daemon notes the address of its owner service."""

_INIT = "Set `state` to the folder that `pride-party init` made."


def create_keys(state: Path) -> None:
    """The authority behind the owner's credential signs once, and its key is never stored."""
    save_credentials(
        private_folder(state), "owner", Authority.create().issue(OWNER, AUTHORITY_LIFETIME)
    )
    write_private(state / "party.key", new_key())


def owner_credentials(state: Path) -> Credentials:
    """Both the owner service and its callers use these."""
    return load_credentials(state, "owner", _INIT)


def party_key(state: Path) -> bytes:
    """The key in the `state` folder that the federation certifies."""
    owner_credentials(state)
    return (state / "party.key").read_bytes()


def party_credentials(state: Path) -> Credentials:
    """That key with its certificate, once the site has joined."""
    owner_credentials(state)
    return load_credentials(state, "party", "Join a federation first: pride-party join INVITATION")


def pin(certificate: bytes) -> str:
    """What a peer writes in `peers` to accept this key alone under this name."""
    return f"{Identity.of(certificate).name}@{fingerprint(certificate)}"
