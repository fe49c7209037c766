"""An HTTP CONNECT proxy, from a setting or from the environment. Its password is never shown."""

import base64
import ipaddress
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote

from pride_protocol.errors import UsageError
from pride_protocol.names import Address

_URL = re.compile(r"(?:(\w+)://)?(?:(.*)@)?([^@/]+)/?")
"""A proxy's URL. The groups are the scheme, the login, and the host with its port."""

_PROXY_VARIABLES = ("grpc_proxy", "https_proxy", "HTTPS_PROXY", "http_proxy")
"""The environment variables that can name a proxy, in order of precedence."""

_BYPASS_VARIABLES = ("no_grpc_proxy", "no_proxy", "NO_PROXY")
"""The environment variables that can list hosts to reach directly, in order of precedence."""


@dataclass(frozen=True)
class Proxy:
    """An HTTP CONNECT proxy for outbound connections."""

    address: Address
    login: str = field(default="", repr=False)
    """USER:PASSWORD, if the proxy needs one."""
    origin: str = "`proxy`"
    """The setting or the environment variable that names this proxy."""

    @classmethod
    def parse(cls, text: str, origin: str = "`proxy`") -> Self:
        """Read HOST:PORT or http://USER:PASSWORD@HOST:PORT. An error does not quote the `text`."""
        match = _URL.fullmatch(text.strip())
        if match and (match[1] or "http").lower() == "http":
            lacks_port = match[1] and not re.search(r":[^\]]*$", match[3])
            with suppress(UsageError):
                address = Address.parse(match[3] + (":80" if lacks_port else ""))
                return cls(address, unquote(match[2] or ""), origin)
        raise UsageError(
            "Write a proxy as HOST:PORT or as http://USER:PASSWORD@HOST:PORT. It must take HTTP "
            "CONNECT, so https:// and socks5:// do not work."
        )

    @classmethod
    def from_environment(cls, target: Address) -> Self | None:
        """The proxy that the environment gives for the `target`, if any. Loopback has none."""
        bypassed = next(filter(None, map(os.environ.get, _BYPASS_VARIABLES)), "")
        if target.is_loopback or any(_covers(entry, target) for entry in bypassed.split(",")):
            return None
        for name in _PROXY_VARIABLES:
            with suppress(UsageError):  # It is unset, or for programs that speak other protocols.
                return cls.parse(os.environ.get(name, ""), name)
        return None

    def __str__(self) -> str:
        return f"{self.address} (from {self.origin})"

    @property
    def header(self) -> str:
        """The HTTP header that gives the login, by the Basic scheme."""
        return f"Proxy-Authorization:Basic {base64.b64encode(self.login.encode()).decode()}"

    def explain(self, details: str, target: Address) -> str | None:
        """A message for the gRPC error with these `details`, or None if the proxy had no part."""
        if answer := re.search(r"proxy returned response code (\d+)", details):
            said = f"The proxy at {self} answered {answer[1]} to the request for {target}."
            if answer[1] in ("401", "407"):
                wish = "another user or password" if self.login else "a user and a password"
                return (
                    f"{said} It wants {wish}, by the Basic scheme. Set {self.origin} to "
                    "http://USER:PASSWORD@HOST:PORT."
                )
            if answer[1].startswith("5"):
                return f"{said} It cannot reach that address. Check that the daemon there runs."
            return (
                f"{said} Ask its administrator to allow CONNECT to that address."
                + " Many proxies allow only port 443, where the other side can listen."
                * (target.port != 443)
            )
        if re.search(r"refused|resolv|unreachable|no route", details, re.IGNORECASE):
            cause = "refused the connection" if "refused" in details else "cannot be reached"
            return f"The proxy at {self} {cause}. Correct its address, or ask its administrator."
        return None


def _covers(entry: str, target: Address) -> bool:
    """Whether one `entry` of no_proxy, which is *, a domain or a network, has the `target`."""
    entry = entry.strip().lower()
    host = target.host.lower()
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(entry, strict=False)
    domain = entry.removesuffix(f":{target.port}").lstrip("*.")
    return entry == "*" or (bool(domain) and f".{host}".endswith(f".{domain}"))
