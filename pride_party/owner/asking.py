"""Asking for a run from a site, and following it to its result."""

import asyncio
import getpass
import time
from collections.abc import Callable, Mapping
from contextlib import aclosing, suppress
from typing import Any

from pride_party.config import PartyConfig
from pride_party.owner.client import UnreachableError, own
from pride_party.site.keys import party_credentials
from pride_protocol import analysis_plan
from pride_protocol.analysis_plan import Options, PlanSource
from pride_protocol.asking import LONGEST_PERSON
from pride_protocol.certificates import Identity
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.option_kinds import PartyOption, split_party
from pride_protocol.question import OPTIONS
from pride_protocol.run_status import outcome
from pride_protocol.v1.asking_pb2 import AskRequest
from pride_protocol.v1.coordinator_pb2 import RunStatus
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE, RUN_STATE_RUNNING

_PATIENCE_SECONDS = 300
"""How long an asker waits for a daemon or a coordinator that is away, as for a restart."""

_BY_PARTY = [name for name, option in OPTIONS.items() if isinstance(option, PartyOption)]
"""The options that have a text for each party."""


def site_name(config: PartyConfig) -> str:
    """The name under which the site has joined its federation."""
    return Identity.of(party_credentials(config.state).certificate).name


def person_or_login(person: str | None) -> str:
    """The `person`, or else the name of whoever runs this command, if the system has one."""
    with suppress(KeyError, OSError):
        return getpass.getuser()[:LONGEST_PERSON] if person is None else person
    return ""


def ask_request(
    config: PartyConfig, person: str | None, plan: PlanSource | None, **given: Any
) -> AskRequest:
    """This `person`'s request for a run with the `plan`'s options, but for those `given`.

    Terms and a subgroup without a party's name are the site's own. The site is always a member.
    """
    site = site_name(config)
    for name in _BY_PARTY:
        if (texts := given.get(name)) and not isinstance(texts, Mapping):
            listed = [texts] if isinstance(texts, str) else texts
            given[name] = [text if split_party(text)[0] else f"{site}={text}" for text in listed]
    asked = analysis_plan.planned_options(plan, **given)
    for analysis in (asked, *asked["also"]):
        _name_the_site(analysis, site)
    offered = [*config.offered]
    if asked.setdefault("dataset", offered[0] if len(offered) == 1 else None) not in offered:
        raise UsageError(f"--dataset must name one of this site's data sets: {', '.join(offered)}.")
    peers = analysis_plan.parties_in(asked)
    return AskRequest(
        spec=analysis_plan.spec_for(asked).to_wire(),
        parties=peers and [*dict.fromkeys([site, *peers])],
        asking=analysis_plan.asking_for(asked, person_or_login(person)).to_wire(),
    )


def _name_the_site(analysis: Options, site: str) -> None:
    """Put the `site`'s name in place of the empty one, which stands for it."""
    for name in _BY_PARTY:
        if isinstance(texts := analysis.get(name), Mapping) and "" in texts:
            named = {site: texts[""]} | {party: text for party, text in texts.items() if party}
            analysis[name] = {party: text for party, text in named.items() if text}


async def ask(
    config: PartyConfig,
    request: AskRequest,
    on_change: Callable[[RunStatus], None] = lambda status: None,
) -> tuple[RunStatus, GetCoefficientsResponse]:
    """Start a run, and give its last status and this site's result. Cancelling this cancels it."""
    async with own(config) as owner:
        status = await owner.ask(request)
    run_id = status.plan.run_id
    try:
        status = await _follow(config, status, on_change)
    except asyncio.CancelledError:
        with suppress(PrideError):
            async with own(config) as owner:
                on_change(await owner.cancel_asked(run_id))
        raise
    async with own(config) as owner:
        if status.state == RUN_STATE_DONE:
            return status, await owner.result(run_id)
        is_own = status.failure.party == site_name(config)
        errors = [run.error for run in await owner.runs() if is_own and run.plan.run_id == run_id]
    raise PrideError("\nAt this site: ".join([outcome(status), *filter(None, errors)]))


async def _follow(
    config: PartyConfig, status: RunStatus, on_change: Callable[[RunStatus], None]
) -> RunStatus:
    """The run's last status. Approvals can take days, in which any process may restart."""
    run_id = status.plan.run_id
    on_change(status)
    lost_at = None
    while status.state == RUN_STATE_RUNNING:
        try:
            async with own(config) as owner, aclosing(owner.watch(run_id)) as changes:
                async for status in changes:
                    lost_at = None
                    on_change(status)
        except UnreachableError as error:
            lost_at = lost_at or time.monotonic()
            if time.monotonic() > lost_at + _PATIENCE_SECONDS:
                raise PrideError(
                    f"{error} The run may go on. Read it later: pride-party coefficients {run_id}"
                ) from None
        await asyncio.sleep(0.5 * (status.state == RUN_STATE_RUNNING))
    return status
