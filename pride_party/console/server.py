"""Where the console listens, and the link that it prints."""

import socket
import ssl
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import uvicorn
from cryptography import x509

from pride_party.config import PartyConfig
from pride_party.console.access import LINK_MINUTES, LINK_PATH, Access, Right
from pride_party.console.pages import console_app
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.names import Address
from pride_protocol.terminal import tell

_DEFAULT_PORTS = {"http": ":80", "https": ":443"}
"""The end of an address that a browser leaves out of its Host header, by scheme."""


@dataclass(frozen=True)
class Certificate:
    """The PEM files of a certificate that the site's browsers trust, and of its key."""

    chain: Path
    key: Path

    def names(self) -> list[str]:
        """The hosts that the certificate is for. Raise `UsageError` unless it can be served."""
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(self.chain, self.key, password="")
            leaf = x509.load_pem_x509_certificates(self.chain.read_bytes())[0]
            listed = leaf.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        except (OSError, ValueError, x509.ExtensionNotFound):
            raise UsageError(
                f"Cannot serve {self.chain} with {self.key}. Give a PEM certificate that names its "
                "hosts, and its key without a password."
            ) from None
        named = (
            *listed.get_values_for_type(x509.DNSName),
            *listed.get_values_for_type(x509.IPAddress),
        )
        return [str(name).lower() for name in named if "*" not in str(name)]


def serve_console(
    config: Path,
    person: str,
    rights: Collection[Right],
    listen: Address,
    certificate: Certificate | None,
) -> None:
    """Print the `person`'s link, and serve the pages until the process is stopped."""
    if not (listen.is_loopback or (certificate and PartyConfig.read(config).allow_remote_owner)):
        raise UsageError(
            f"--listen {listen} would show results that are not private to other machines. Use "
            "127.0.0.1, or give --certificate and --key and set `allow_remote_owner = true`."
        )
    names = [listen.host.lower()] * (not listen.is_wildcard) + ["localhost"] * listen.is_loopback
    if certificate:
        names = certificate.names() + names
    if not names:
        raise UsageError("The certificate names no single host. Give --listen a host's name.")
    with _listener(listen) as listener:
        port = listener.getsockname()[1]
        scheme = "https" if certificate else "http"
        hosts = [str(Address(name, port)).removesuffix(_DEFAULT_PORTS[scheme]) for name in names]
        # Cookies ignore ports, and two people's consoles may run on one host.
        access = Access(person, rights, scheme, hosts, cookie_name=f"pride-console-{port}")
        settings = uvicorn.Config(
            console_app(config, access),
            log_level="error",
            access_log=False,  # It would have the link.
            server_header=False,
            proxy_headers=False,
            ws="none",
            timeout_graceful_shutdown=2,
            ssl_certfile=certificate.chain if certificate else None,
            ssl_keyfile=certificate.key if certificate else None,
        )
        tell(f"This link signs {person} in, once, within {LINK_MINUTES} minutes. Ctrl-C ends it.")
        print(f"{scheme}://{hosts[0]}{LINK_PATH}{access.link_secret}", flush=True)
        uvicorn.Server(settings).run([listener])


def _listener(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server((address.host, address.port), family=family)
    except OSError as error:
        raise PrideError(
            f"Cannot listen on {address}: {error.strerror}. Change --listen."
        ) from None
