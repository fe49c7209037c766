"""What may name a party, a data set, a column or a network address."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Self

from pride_protocol.errors import UsageError

_PARTY_OR_DATASET_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}")

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]{1,253})):([0-9]{1,5})")
"""HOST:PORT. The groups are an IPv6 host without its brackets, any other host, and the port."""


def check_name(name: str, kind: str) -> str:
    """The `name`, if it may name a party or a data set. `kind` says which, for the error.

    Names go into certificates and file names, so only plain characters are allowed.
    """
    if not _PARTY_OR_DATASET_NAME.fullmatch(name):
        raise UsageError(
            f"{name[:60]!r} cannot name a {kind}. Use up to 40 letters, digits, hyphens and "
            "underscores, starting with a letter or digit."
        )
    return name


def check_column(name: str, option: str) -> str:
    """The `name` that an `option` gives, if a column could have it."""
    if not (0 < len(name) <= 200 and name.isprintable()):
        raise UsageError(f"{option} must name a column, in up to 200 printable characters.")
    return name


@dataclass(frozen=True)
class Address:
    """A host, by its name or its IP address, and a TCP port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read HOST:PORT, with an IPv6 host in brackets."""
        match = _ADDRESS.fullmatch(text)
        if not match or int(match[3]) > 65535:
            raise UsageError(
                f"{text[:80]!r} is not an address. Write HOST:PORT, such as 127.0.0.1:7400 or "
                "[::1]:7400."
            )
        return cls(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def is_wildcard(self) -> bool:
        """Whether the host means "every interface", which can be listened on but not dialled."""
        try:
            return ipaddress.ip_address(self.host).is_unspecified
        except ValueError:
            return False

    @property
    def from_this_machine(self) -> "Address":
        """What a command dials to reach a daemon that listens here, on the same machine."""
        if not self.is_wildcard:
            return self
        return Address("::1" if ":" in self.host else "127.0.0.1", self.port)
