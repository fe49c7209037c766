"""The command that serves the console."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Option

from pride_party.cli.options import CONFIG, Config
from pride_protocol.asking import LONGEST_PERSON, one_line
from pride_protocol.errors import UsageError
from pride_protocol.names import Address


def console(
    user: Annotated[str, Option(metavar="NAME", help="Whom the link signs in, for the audit log.")],
    may: Annotated[
        list[str] | None,
        Option(metavar="ask|approve", help="What the link grants. Default: approve."),
    ] = None,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="The port 0 stands for any free one.")
    ] = "127.0.0.1:0",
    certificate: Annotated[
        Path | None, Option(metavar="FILE", help="For https, which another address needs.")
    ] = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="The certificate's key.")] = None,
    config: Config = CONFIG,
) -> None:
    """Serve pages on which one person approves runs or asks for them, and print their link."""
    from pride_party.console.access import Right  # Loads Starlette.
    from pride_party.console.server import Certificate, serve_console

    if not (person := one_line(user, "--user", LONGEST_PERSON)):
        raise UsageError("--user must name the person, for the audit log.")
    if bool(certificate) != bool(key):
        raise UsageError("Give both --certificate and --key, or neither.")
    if not set(may or ()) <= set(Right):
        raise UsageError("--may takes ask or approve. Give it twice for both.")
    rights = {*map(Right, may or [Right.APPROVE])}
    served = Certificate(certificate, key) if certificate and key else None
    with suppress(KeyboardInterrupt):
        serve_console(config, person, rights, Address.parse(listen), served)
