"""The lab's folder: an ordinary configuration for the coordinator and for each party."""

import math
import secrets
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomlkit

from pride_coordinator.config import create_federation
from pride_coordinator.registry import Registry
from pride_party.config import PartyConfig
from pride_party.owner.config_file import id_setting
from pride_party.owner.enrolment import create_site, keep_membership
from pride_party.site.keys import party_key
from pride_protocol.certificates import Identity, fingerprint, signing_request
from pride_protocol.choices import Method
from pride_protocol.errors import PrideError
from pride_protocol.names import Address
from pride_protocol.settings import settings_text
from pride_protocol.transport import Caller

DATASET = "study"
COORDINATOR = "coordinator"


@dataclass(frozen=True)
class PartyFile:
    name: str
    file: Path
    id_column: str | Sequence[str]
    responses: tuple[str, ...] = ()
    """Those that the file has of the columns of the run's outcomes."""
    exposures: Mapping[str, str] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Further keys of the data set's section."""
    pad_to: int | None = None
    """Like `absent`, it is set for a hidden party without the response."""
    absent: Mapping[str, float | str] = field(default_factory=dict)


def coordinator_path(folder: Path) -> Path:
    """Where the lab keeps the coordinator's configuration in `folder`."""
    return folder / COORDINATOR / "coordinator.toml"


def party_path(folder: Path, name: str) -> Path:
    """Where the lab keeps the configuration of the party `name` in `folder`."""
    return folder / name / "party.toml"


def prepare_coordinator(folder: Path) -> None:
    """Make a federation in `folder`, unless it has one."""
    if not coordinator_path(folder).exists():
        create_federation(coordinator_path(folder), Address("127.0.0.1", free_port()), None)


def prepare_party(folder: Path, party: PartyFile, budget: tuple[float, float] | None) -> None:
    """Make the party's configuration, or update it and keep what the user has changed in it."""
    path = party_path(folder, party.name)
    if not path.exists():
        create_site(path, Address("127.0.0.1", 0), None, DATASET, party.file, party.id_column)
        with edit_dataset(path) as dataset:
            dataset["methods"] = [str(method) for method in Method]
            dataset.setdefault("budget", tomlkit.inline_table())["epsilon"] = math.inf
            dataset["share_schema"] = True
    with edit_dataset(path) as dataset:
        dataset.update(party.settings)
        dataset.setdefault("compare_responses", True)
        dataset.setdefault("serve_hidden_peers", True)
        if party.pad_to:
            dataset.setdefault("pad_to", party.pad_to)
        if party.absent:
            dataset.setdefault("absent", tomlkit.inline_table()).update(party.absent)
        dataset.update(file=str(party.file.absolute()), id=id_setting(party.id_column))
        listed = dataset.setdefault("responses", [])
        listed.extend(name for name in party.responses if name not in listed)
        if party.exposures:
            dataset.setdefault("exposures", tomlkit.inline_table()).update(party.exposures)
        if budget:
            dataset.setdefault("budget", {}).update(epsilon=budget[0], delta=budget[1])


def enrol(registry: Registry, name: str, path: Path) -> None:
    """Join the party at `path` to the federation. The lab has both sides, so it needs no call."""
    invitation, key = registry.invite(name), party_key(PartyConfig.read(path).state)
    invited = invitation.credentials.certificate
    caller = Caller(Identity.of(invited), fingerprint(invited))
    keep_membership(path, invitation, registry.admit(caller, signing_request(name, key)))


@contextmanager
def edit_dataset(path: Path) -> Iterator[Any]:
    """Yield the data set's section of the configuration at `path`, and save the edits."""
    try:
        document: Any = tomlkit.parse(settings_text(path))
        dataset = document["datasets"][DATASET]
    except (ValueError, KeyError, TypeError) as error:
        raise PrideError(
            f"{path} must be TOML with a section [datasets.{DATASET}]: {error}. Correct the file."
        ) from None
    yield dataset
    path.write_text(tomlkit.dumps(document), encoding="utf-8")


def free_port() -> int:
    """One below the range that systems give to outgoing connections, so that it stays free."""
    for _ in range(100):
        port = 20_000 + secrets.randbelow(12_000)
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise PrideError("Cannot listen on 127.0.0.1. The lab needs a loopback network.")
