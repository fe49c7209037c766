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
"""The identity in the owner's credential, which is the same at every site."""

ADDRESS_FILE = "owner-address"
"""The file in the state folder where a running daemon notes the address of its owner service."""

_MISSING_STATE_REMEDY = "Set `state` to the folder that `pride-party init` made."


def create_keys(state: Path) -> None:
    """Make the owner's credential and the party's key, in the `state` folder.

    The authority behind the owner's credential signs once, and its key is never stored.
    """
    save_credentials(
        private_folder(state), "owner", Authority.create().issue(OWNER, AUTHORITY_LIFETIME)
    )
    write_private(state / "party.key", new_key())


def owner_credentials(state: Path) -> Credentials:
    """The owner's credential, which both the owner service and its callers use."""
    return load_credentials(state, "owner", _MISSING_STATE_REMEDY)


def party_key(state: Path) -> bytes:
    """The key in the `state` folder that the federation certifies."""
    owner_credentials(state)
    return (state / "party.key").read_bytes()


def party_credentials(state: Path) -> Credentials:
    """The party's key with its certificate, which exists once the site has joined a federation."""
    owner_credentials(state)
    return load_credentials(state, "party", "Join a federation first: pride-party join INVITATION")


def pin(certificate: bytes) -> str:
    """What a peer writes in `peers` to accept this key alone under this name."""
    return f"{Identity.of(certificate).name}@{fingerprint(certificate)}"
