"""The commands about a party's runs, which ask the running daemon."""

import asyncio
import sys
import time
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from pride_party.cli.options import CONFIG, Config
from pride_party.config import PartyConfig
from pride_party.owner import display
from pride_party.owner.asking import person_or_login, site_name
from pride_party.owner.client import Owner, own
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.run_status import outcome
from pride_protocol.terminal import JsonFlag, RunId, print_json, tell
from pride_protocol.v1.owner_pb2 import SiteRun
from pride_protocol.v1.run_pb2 import ROUND_SOLVE, RUN_STATE_RUNNING

Answer = TypeVar("Answer")

_SHORT_SOLVE_SECONDS = 3
"""How long a command waits for a solve in silence, in seconds. Most solves end within this, and a
person does not yet wonder at the wait."""


def ask(config: Path, question: Callable[[Owner], Awaitable[Answer]]) -> Answer:
    """Put one `question` to the running daemon of the configuration at `config`."""

    async def call() -> Answer:
        async with own(PartyConfig.read(config)) as owner:
            return await question(owner)

    return asyncio.run(call())


def ask_after_solve(
    config: Path, run_id: str, question: Callable[[Owner], Awaitable[Answer]]
) -> Answer:
    """Ask what the daemon answers only after the run's solve, and explain a long wait."""

    async def call(owner: Owner) -> Answer:
        answer = asyncio.ensure_future(question(owner))
        await asyncio.wait([answer], timeout=_SHORT_SOLVE_SECONDS)
        if not answer.done() and run_id in _solving(await owner.runs()):
            tell(f"Waiting for the solve. To stop it: pride-party cancel {run_id}")
        return await answer

    return ask(config, call)


def _solving(found: Sequence[SiteRun]) -> list[str]:
    """The IDs of the runs whose solve is under way."""
    return [r.plan.run_id for r in found if (r.state, r.round) == (RUN_STATE_RUNNING, ROUND_SOLVE)]


def approve(
    run_id: Annotated[
        str | None, typer.Argument(metavar="RUN_ID", help="By default, each run that waits.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Approve without being asked.")] = False,
    decline: Annotated[
        bool, typer.Option("--decline", help="Decline it, or withdraw an approval.")
    ] = False,
    user: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who decides. Default: your login name.")
    ] = None,
    reason: Annotated[
        str, typer.Option(metavar="TEXT", help="Why, for the audit log. It stays at this site.")
    ] = "",
    config: Config = CONFIG,
) -> None:
    """Show what a waiting run asks for, and approve or decline it."""
    if (yes and decline) or ((yes or decline) and not run_id):
        raise UsageError("Give a RUN_ID with one of --yes and --decline, or give neither flag.")
    person = person_or_login(user)

    def decide(run_id: str, approved: bool) -> None:
        ask(config, lambda owner: owner.decide(run_id, approved, person, reason))

    waiting = [r for r in ask(config, Owner.runs) if r.request and run_id in (None, r.plan.run_id)]
    if run_id and decline and not waiting:
        decide(run_id, False)
        print(f"Withdrew the approval of {run_id}. What it has released stays charged.")
        return
    if run_id and not waiting:
        raise PrideError(f"Run {run_id} is not waiting for approval. See: pride-party runs")
    if not waiting:
        print("No run is waiting for approval.")
    for run in waiting:
        print(run.request, end="\n\n")
        waits = run.plan.run_id
        if not (yes or decline or sys.stdin.isatty()):
            print(f"Answer with: pride-party approve {waits} --yes (or --decline)")
            continue
        approved = yes or (not decline and typer.confirm("Approve this run?", default=None))
        decide(waits, approved)
        print(f"Approved {waits}." if approved else f"Declined {waits}. Nobody has spent anything.")


def runs(config: Config = CONFIG, as_json: JsonFlag = False) -> None:
    """List this party's runs, with the reason for each failure."""
    found = ask(config, _runs_after_short_solves)
    if as_json:
        print_json({"runs": [display.run_json(run) for run in found]})
    else:
        print(display.runs_text(found) if found else "This party has not been offered a run.")


async def _runs_after_short_solves(owner: Owner) -> Sequence[SiteRun]:
    """The party's runs, after a short wait for any solves to end.

    A long solve is listed as running, because its owner may want its ID to stop it.
    """
    deadline = time.monotonic() + _SHORT_SOLVE_SECONDS
    while _solving(found := await owner.runs()) and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    return found


def cancel(run_id: RunId, config: Config = CONFIG) -> None:
    """Stop a solve that is under way at this site, or a run that this site has asked for."""
    site = site_name(PartyConfig.read(config))
    if any(
        display.is_open_request_of(site, run) and run.plan.run_id == run_id
        for run in ask(config, Owner.runs)
    ):
        print(outcome(ask(config, lambda owner: owner.cancel_asked(run_id))))
        return
    ask(config, lambda owner: owner.cancel_solve(run_id))
    print(f"Stopped the solve. A larger --lambda is faster: pride-party refit {run_id} --help")
