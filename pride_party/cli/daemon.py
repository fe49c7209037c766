"""The commands that set up and start the daemon."""

import asyncio
import gc
import os
import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pride_party.cli.options import CONFIG, Config
from pride_party.machine import ensure_cache
from pride_party.owner.config_file import Policy, add_dataset
from pride_party.owner.enrolment import create_site, join_federation
from pride_party.site.keys import pin
from pride_party.site.policy_file import PolicyFile
from pride_party.site.strictness import disparities, same_file_warnings
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.invitation import Invitation
from pride_protocol.names import Address
from pride_protocol.terminal import start_daemon_process

IdOption = Annotated[
    list[str] | None,
    Option("--id", metavar="COLUMN", help="Its ID column. Repeat it for several. Default: id."),
]
ResponseOption = Annotated[
    list[str] | None, Option(metavar="COLUMN", help="A column that a run may explain.")
]


def init(
    file: Annotated[Path | None, Option(metavar="PATH", help="The data to offer.")] = None,
    dataset: Annotated[str, Option(metavar="NAME", help="Its name at all sites.")] = "study",
    id_columns: IdOption = None,
    response: ResponseOption = None,
    listen: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="For peers, or none to only dial out. Default: 127.0.0.1:0, or none with --relay.",
        ),
    ] = None,
    advertise: Annotated[
        str | None, Option(metavar="HOST:PORT", help="What peers dial, if not --listen.")
    ] = None,
    relay: Annotated[
        bool, Option("--relay", help="Talk through the coordinator if a peer only dials out too.")
    ] = False,
    proxy: Annotated[
        str | None, Option(metavar="URL", help="HOST:PORT, or http://USER:PASSWORD@HOST:PORT.")
    ] = None,
    policy: Annotated[
        Policy, Option(help="strict is for real data. trial trusts the coordinator.")
    ] = Policy.TRIAL,
    config: Config = CONFIG,
) -> None:
    """Write a configuration and make this site's keys."""
    if file and not file.is_file():
        raise PrideError(f"There is no file {file}. Correct --file.")
    public = Address.parse(advertise) if advertise else None
    if listen is None:
        listen = "none" if relay else "127.0.0.1:0"
    made = create_site(
        config,
        None if listen == "none" else Address.parse(listen),
        public,
        dataset,
        file,
        id_columns or "id",
        response or (),
        policy,
        relay,
        proxy,
    )
    print(f"Wrote {config}. This site's keys are in {made.state}.")
    first = "read its policy" if file else "offer a file with `pride-party add FILE`"
    print(f"Next: {first}, run `pride-party check`, and then `pride-party join INVITATION`.")
    if policy == Policy.STRICT:
        print("Before a run, pin each peer in `peers`, and run `pride-party check --accept`.")


def add(
    file: Annotated[Path, Argument(metavar="FILE", help="The data to offer.")],
    dataset: Annotated[
        str | None, Option(metavar="NAME", help="Its name at all sites. Default: the file's.")
    ] = None,
    id_columns: IdOption = None,
    response: ResponseOption = None,
    config: Config = CONFIG,
) -> None:
    """Offer a further data set, under the site's policy."""
    if not file.is_file():
        raise PrideError(f"There is no file {file}. Correct its path.")
    name = dataset or re.sub(r"[^A-Za-z0-9_]+", "-", file.name.partition(".")[0]).strip("-_")[:40]
    if not name:
        raise UsageError(f"The name of {file} cannot name a data set. Give one with --dataset.")
    made = add_dataset(config, name, file, id_columns or "id", response or ())
    rules = "the site's [policy]" if made.policy else "the strictest settings of the other sections"
    print(f'Added the data set "{name}" to {config}, with {rules} and a budget of its own.')
    looser = [str(disparity) for disparity in disparities(made) if disparity.looser == name]
    for warning in [*looser, *same_file_warnings(name, made)]:
        print(f"WARNING: {warning}")
    accept = " --accept" * made.datasets[name].require_accepted_schema
    print(f"Next: pride-party check --dataset {name}{accept}")


def join(
    invitation: Annotated[
        str, Argument(metavar="INVITATION", help="The invitation, or a file that holds it.")
    ],
    config: Config = CONFIG,
) -> None:
    """Have this site's key certified by a federation."""
    if os.path.isfile(invitation):  # noqa: PTH113 (pathlib fails on a name as long as an invitation.)
        invitation = Path(invitation).read_text(errors="replace")
    certificate = asyncio.run(join_federation(config, Invitation.decode(invitation)))
    print(f"Joined. A peer that wants to pin this key lists it as:\n  {pin(certificate)}")
    print("Next: start `pride-party serve`.")


def serve(
    normal_priority: Annotated[
        bool,
        Option("--normal-priority", help="Solve faster on a busy machine. Peers may notice it."),
    ] = False,
    config: Config = CONFIG,
) -> None:
    """Run the daemon until Ctrl-C or SIGTERM."""
    start_daemon_process()
    policy = PolicyFile(config)
    ensure_cache(policy.last_read.state / "cache")
    gc.disable()  # The libraries make many objects, and no garbage.
    from pride_party.daemon import process  # Loads Numba, which no other command needs.

    gc.freeze()
    gc.enable()
    process.serve(policy, gives_way=not normal_priority)
