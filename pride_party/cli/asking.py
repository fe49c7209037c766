"""The command that asks for a run from a site."""

import asyncio
from typing import Annotated, Any

from typer import Option

from pride_party.cli.options import CONFIG, Config
from pride_party.cli.results import CsvFlag, Out, Which, show_result
from pride_party.config import PartyConfig
from pride_party.owner import asking
from pride_protocol import run_flags, run_status
from pride_protocol.errors import UsageError
from pride_protocol.run_forecast import forecast_json, forecast_text
from pride_protocol.signatures import question_flags
from pride_protocol.terminal import JsonFlag


@question_flags(before="user", further=run_flags.RELEASE_FLAGS | run_flags.FEDERATION_FLAGS)
def ask(
    response: run_flags.ResponseOption = None,
    plan: run_flags.PlanOption = None,
    user: Annotated[
        str | None, Option(metavar="NAME", help="Who asks. Default: your login name.")
    ] = None,
    config: Config = CONFIG,
    as_json: JsonFlag = False,
    as_csv: CsvFlag = False,
    out: Out = None,
    table: Which = None,
    **options: Any,
) -> None:
    """Ask for a run, wait for it, and show this site's result. Ctrl-C cancels it.

    --terms and --where without PARTY= are this site's own, and --parties need not name it.
    """
    if as_json and as_csv:
        raise UsageError("Give one of --json and --csv.")
    settings = PartyConfig.read(config)
    request = asking.ask_request(settings, user, plan, response=response, **options)
    with run_status.progress() as show:
        status, result = asyncio.run(asking.ask(settings, request, show))
    show_result(result, as_json, as_csv, out, table, {"forecast": forecast_json(status)})
    if not (as_json or as_csv) and (forecast := forecast_text(status)):
        print(forecast.removeprefix("\n"))
