"""The `pride-coordinator` command."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from pride_coordinator import daemon, display
from pride_coordinator.client import Operator, operate
from pride_coordinator.config import CoordinatorConfig, create_federation
from pride_coordinator.registry import Registry
from pride_protocol import run_status
from pride_protocol.analysis_plan import asking_for, parties_in, planned_options, spec_for
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.invitation import INVITATION_LIFETIME
from pride_protocol.names import Address
from pride_protocol.run_flags import FEDERATION_FLAGS, RELEASE_FLAGS, PlanOption, ResponseOption
from pride_protocol.signatures import question_flags
from pride_protocol.terminal import (
    JsonFlag,
    RunId,
    new_app,
    print_json,
    run_app,
    start_daemon_process,
    tell,
)
from pride_protocol.v1.coordinator_pb2 import RunStatus
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE

app = new_app("Enrol the parties of a PrIDE federation and start its runs. It never sees data.")

Config = Annotated[Path, Option(metavar="FILE", help="The coordinator's configuration.")]
_CONFIG = Path("coordinator.toml")

Answer = TypeVar("Answer")


def _ask(config: Path, question: Callable[[Operator], Awaitable[Answer]]) -> Answer:
    async def ask() -> Answer:
        async with operate(CoordinatorConfig.read(config)) as operator:
            return await question(operator)

    return asyncio.run(ask())


@app.command()
def init(
    config: Config = _CONFIG,
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Where to listen.")] = "127.0.0.1:7400",
    advertise: Annotated[
        str | None, Option(metavar="HOST:PORT", help="What the parties dial, if not --listen.")
    ] = None,
    relay: Annotated[
        bool, Option("--relay", help="Pass on the traffic of sites that only dial out.")
    ] = False,
    members_may_ask: Annotated[
        bool, Option("--members-may-ask", help="Let a site start the runs that it is in.")
    ] = False,
) -> None:
    """Make a federation: a configuration and a certificate authority."""
    public = Address.parse(advertise) if advertise else None
    made = create_federation(config, Address.parse(listen), public, relay, members_may_ask)
    print(f"Wrote {config}. The federation's keys are in {made.state}.")
    print(
        "Next: start `pride-coordinator serve`, and run `pride-coordinator enroll NAME` per site."
    )


@app.command()
def enroll(
    name: Annotated[str, Argument(metavar="NAME", help="The party's name, such as clinic.")],
    config: Config = _CONFIG,
) -> None:
    """Print a one-time invitation for a site."""
    with closing(Registry(CoordinatorConfig.read(config))) as registry:
        print(registry.invite(name).encode())
        if registry.party(name):
            tell(f"{name} has already joined. Whoever uses this invitation takes its place.")
    tell(
        f"Send this invitation to the owner of {name} in private, for `pride-party join`. "
        f"It works once, within {INVITATION_LIFETIME.days} days."
    )


@app.command()
def remove(name: Annotated[str, Argument(metavar="NAME")], config: Config = _CONFIG) -> None:
    """Shut a party out, at the coordinator and at its peers."""
    _ask(config, lambda operator: operator.remove(name))
    print(f"Removed {name}. It keeps the releases that it has already received.")


@app.command()
def serve(config: Config = _CONFIG) -> None:
    """Run the coordinator until Ctrl-C or SIGTERM."""
    start_daemon_process()
    asyncio.run(daemon.serve(CoordinatorConfig.read(config)))


@app.command()
def parties(config: Config = _CONFIG, as_json: JsonFlag = False) -> None:
    """List the parties, their versions and certificates, and what they offer."""
    found = _ask(config, Operator.parties)
    if as_json:
        print_json({"parties": [display.party_json(party) for party in found]})
    elif found:
        print(display.parties_table(found))
    else:
        print("No party has joined. Invite one with: pride-coordinator enroll NAME")


@app.command()
@question_flags(before="config", further=RELEASE_FLAGS | FEDERATION_FLAGS)
def run(
    response: ResponseOption = None,
    plan: PlanOption = None,
    config: Config = _CONFIG,
    as_json: JsonFlag = False,
    **options: Any,
) -> None:
    """Start a run and follow it. Ctrl-C cancels it."""
    asked = planned_options(plan, response=response, **options)
    spec, names, asking = spec_for(asked), parties_in(asked), asking_for(asked)
    if asked.get("parties") and len(names) < 2:
        raise UsageError("--parties needs at least two names, such as --parties clinic,lab")
    with run_status.progress() as show:
        ended = _ask(config, lambda operator: operator.run(spec, names, show, asking))
    _conclude(ended, as_json)


@app.command()
def resume(run_id: RunId, config: Config = _CONFIG, as_json: JsonFlag = False) -> None:
    """Take up a run that failed after its match, from the stored releases and at no new cost."""
    with run_status.progress() as show:
        ended = _ask(config, lambda operator: operator.resume(run_id, show))
    _conclude(ended, as_json)


def _conclude(ended: RunStatus, as_json: bool) -> None:
    if as_json:
        print_json(run_status.run_json(ended))
    if ended.state != RUN_STATE_DONE:
        raise PrideError(run_status.outcome(ended))
    (tell if as_json else print)(run_status.outcome(ended))


@app.command()
def runs(config: Config = _CONFIG, as_json: JsonFlag = False) -> None:
    """List the runs, oldest first."""
    found = _ask(config, Operator.runs)
    if as_json:
        print_json({"runs": [run_status.run_json(each) for each in found]})
    else:
        print(display.runs_table(found) if found else "No run has been started.")


@app.command()
def status(run_id: RunId, config: Config = _CONFIG, as_json: JsonFlag = False) -> None:
    """Show how far each party is in a run."""
    found = _ask(config, lambda operator: operator.status(run_id))
    if as_json:
        print_json(run_status.run_json(found))
    else:
        print(
            run_status.heading(found),
            run_status.rounds_table(found),
            run_status.outcome(found),
            sep="\n",
        )


@app.command()
def cancel(run_id: RunId, config: Config = _CONFIG) -> None:
    """Stop a run."""
    print(run_status.outcome(_ask(config, lambda operator: operator.cancel(run_id))))


def main() -> None:
    """Run the command, and exit with its status."""
    run_app(app)
