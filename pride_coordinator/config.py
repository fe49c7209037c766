"""The coordinator's configuration, and the keys in its state folder."""

from dataclasses import replace
from pathlib import Path
from typing import Self

from pydantic import StrictBool, model_validator

from pride_protocol.certificates import (
    COORDINATOR,
    Authority,
    Credentials,
    Identity,
    Role,
    is_due,
    signing_request,
)
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.names import Address
from pride_protocol.settings import (
    AddressSetting,
    FixedAddressSetting,
    PathSetting,
    Settings,
    read_settings,
)
from pride_protocol.state import load_credentials, private_folder, save_credentials, write_private

_STATE = "coordinator-state"

_TEMPLATE = """\
# The address that the coordinator listens on.
listen = "{listen}"

# The address that the parties dial, if it is another. Invitations carry it.
{advertise}

# Whether two sites that only dial out may talk through this machine. It cannot read what they say.
{relay}relay = true

# Whether a site may start runs that it is in, with `pride-party ask`. Each member still decides.
{members_may_ask}members_may_ask = true

# The federation's authority, the registry and the runs. It is relative to this file.
state = "{state}"
"""


class CoordinatorConfig(Settings):
    listen: AddressSetting
    advertise: AddressSetting | None = None
    relay: StrictBool = False
    members_may_ask: StrictBool = False
    metrics_listen: FixedAddressSetting | None = None
    state: PathSetting = Path(_STATE)

    @model_validator(mode="after")
    def _can_be_dialled(self) -> Self:
        if problem := _address_problem(self.listen, self.advertise):
            raise ValueError(problem)
        return self

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read and check the configuration at `path`."""
        return read_settings(path, cls, "pride-coordinator init")

    @property
    def public_address(self) -> Address:
        return self.advertise or self.listen

    def credentials(self, role: Role) -> Credentials:
        """The stored key and certificate for this `role`."""
        return load_credentials(
            self.state, role, "Set `state` to the folder that `pride-coordinator init` made."
        )

    def renew(self) -> None:
        """Issue the coordinator's own certificates anew if they are due."""
        for role in (Role.COORDINATOR, Role.OPERATOR):
            if is_due((old := self.credentials(role)).certificate):
                identity = Identity.of(old.certificate)
                new = self.authority().certify(signing_request(identity.name, old.key), identity)
                save_credentials(self.state, role, replace(old, certificate=new))

    def authority(self) -> Authority:
        """The federation's authority, from the state folder."""
        certificate = self.credentials(Role.COORDINATOR).authority
        return Authority(certificate, (self.state / "authority.key").read_bytes())


def _address_problem(listen: Address, advertise: Address | None) -> str | None:
    public = advertise or listen
    if listen.port == 0 or public.port == 0:
        return "The coordinator needs a fixed port, because invitations carry its address."
    if public.is_wildcard:
        return f"Parties cannot dial {public}. Set `advertise` to this machine's name and port."
    return None


def create_federation(
    path: Path,
    listen: Address,
    advertise: Address | None,
    relay: bool = False,
    members_may_ask: bool = False,
) -> CoordinatorConfig:
    """Write a configuration, and make the authority that will certify the parties."""
    if problem := _address_problem(listen, advertise):
        raise UsageError(problem)
    state = path.parent / _STATE
    for existing in (path, state / "authority.key"):
        if existing.exists():
            raise PrideError(
                f"{existing} already exists, and a new authority would shut out every party. "
                "To start another federation, give --config a path in another folder."
            )
    path.parent.mkdir(parents=True, exist_ok=True)
    authority = Authority.create()
    for identity in (COORDINATOR, Identity("operator", Role.OPERATOR)):
        save_credentials(private_folder(state), identity.role, authority.issue(identity))
    write_private(state / "authority.key", authority.key)
    example = f'# advertise = "coordinator.example.org:{listen.port}"'
    line = f'advertise = "{advertise}"' if advertise else example
    text = _TEMPLATE.format(
        listen=listen,
        advertise=line,
        relay="" if relay else "# ",
        members_may_ask="" if members_may_ask else "# ",
        state=_STATE,
    )
    path.write_text(text, encoding="utf-8")
    return CoordinatorConfig.read(path)
