"""One run, as the console's pages show it."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass

from pride_party.owner import display, result_text
from pride_party.owner.client import Owner
from pride_party.owner.report.study import effect_table
from pride_party.owner.result_data import verdict_of
from pride_party.owner.study_text import warnings_in
from pride_party.owner.tables import TableName, table_of
from pride_protocol import run_status
from pride_protocol.asking import Asking
from pride_protocol.choices import Verdict
from pride_protocol.plan import round_name
from pride_protocol.progress import progress_text
from pride_protocol.run_forecast import forecast_json
from pride_protocol.v1.coordinator_pb2 import RunStatus
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse, SiteRun
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE, RUN_STATE_RUNNING

_REFRESH_SECONDS = 2
"""How often the page of a run under way is loaded again."""

_OFFER_SECONDS = 10
"""How long an asker waits for the site's own daemon to be offered the run."""


@dataclass(frozen=True)
class ResultView:
    """The headline of a result. The report has the rest."""

    verdict: str
    is_adjusted: bool
    effects: list[list[str]]
    warnings: list[str]
    tables: list[TableName]


class RunView:
    """A site's record of a run. `complete` adds what only the running daemon knows."""

    def __init__(self, run: SiteRun) -> None:
        self.run = run
        self.spec = display.valid_spec(run)
        self.asking = Asking.stored_in(run.plan)
        self.result: ResultView | None = None
        self.may_cancel = False
        self._status: RunStatus | None = None

    @staticmethod
    async def wait_for_offer(owner: Owner, run_id: str) -> None:
        """Wait until the site has a record of a run that it has just asked for."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_OFFER_SECONDS):
                while all(run.plan.run_id != run_id for run in await owner.runs()):  # noqa: ASYNC110
                    await asyncio.sleep(0.05)

    async def complete(self, owner: Owner, site: str) -> None:
        """Add the run's progress, its result, and its status if this `site` has asked for it."""
        run_id = self.run.plan.run_id
        self.run = next(run for run in await owner.runs() if run.plan.run_id == run_id)
        self.may_cancel = display.is_open_request_of(site, self.run)
        if self.run.state == RUN_STATE_DONE:
            self.result = _result_view(await owner.result(run_id))
        if self.asking.party == site:
            self._status = await owner.status(run_id)

    @property
    def state(self) -> str:
        return display.state_text(self.run)

    @property
    def refresh(self) -> int:
        """The seconds after which the page is loaded again, or 0 once the run has ended."""
        states = (self.run.state, self._status and self._status.state)
        return _REFRESH_SECONDS * (RUN_STATE_RUNNING in states)

    @property
    def progress(self) -> list[str]:
        """Sentences on where a run under way stands."""
        if self.run.state != RUN_STATE_RUNNING:
            return []
        advance = f": {progress_text(self.run.progress)}" * self.run.HasField("progress")
        waits = run_status.undecided(self._status) if self._status else []
        return [
            f"It is in the {round_name(self.run.round)} round{advance}.",
            *(f"It waits for approval at {party}." for party in waits),
            *(f"{party} is offline." for party in (self._status.offline if self._status else ())),
        ]

    @property
    def forecast(self) -> list[dict[str, object]]:
        """What each protected method would give, if this was a forecast's run."""
        return (forecast_json(self._status) if self._status else None) or []


def _result_view(result: GetCoefficientsResponse) -> ResultView | None:
    if not result.HasField("fit"):
        return None
    return ResultView(
        result_text.verdict_text(result.fit),
        verdict_of(result.fit) == Verdict.ADJUSTED,
        effect_table(result),
        warnings_in(result),
        [name for name in TableName if table_of(result, name)],
    )
