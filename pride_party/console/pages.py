"""What each of the console's pages shows, and what each of its forms does."""

import hashlib
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from pride_party.config import PartyConfig
from pride_party.console import question
from pride_party.console.access import Access, ForbiddenError, Right
from pride_party.console.rendering import REPORT_POLICY, notice, page
from pride_party.console.run_view import RunView
from pride_party.data.table import DataError
from pride_party.owner import records
from pride_party.owner.asking import site_name
from pride_party.owner.client import own
from pride_party.owner.report.page import render
from pride_party.owner.sent import Sent
from pride_party.owner.tables import TableName, table_of
from pride_party.site.approval import NOT_COVERED
from pride_protocol.asking import LONGEST_PURPOSE, LONGEST_REFERENCE
from pride_protocol.choices import Loss
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.terminal import csv_bytes, csv_text
from pride_protocol.v1.owner_pb2 import RefitResponse, SiteRun

_MOST_LISTED = 500
"""The most runs or audit entries on one page. The download has them all."""

_IDLE_REFRESH_SECONDS = 10
"""How often the page of requests looks for a new one, while nothing on it can be typed into."""


def console_app(config: Path, access: Access) -> Starlette:
    """The console of the site with this `config`. Every request goes through the `access`."""
    pages = _Pages(config, access)
    expected = (PrideError, DataError, ForbiddenError, HTTPException, OSError, sqlite3.Error)
    return Starlette(
        routes=[
            Route("/", pages.requests),
            Route("/budget", pages.budget),
            Route("/audit", pages.audit),
            Route("/audit.csv", pages.audit_file),
            Route("/ask", pages.question),
            Route("/ask", pages.ask, methods=["POST"]),
            Route("/runs/{run_id}", pages.run),
            Route("/runs/{run_id}/report", pages.report),
            Route("/runs/{run_id}/result/{table}.csv", pages.result_file),
            Route("/runs/{run_id}/sent/{table}.csv", pages.sent_file),
            Route("/runs/{run_id}/decide", pages.decide, methods=["POST"]),
            Route("/runs/{run_id}/cancel", pages.cancel, methods=["POST"]),
            Route("/sign-out", pages.sign_out, methods=["POST"]),
        ],
        middleware=[Middleware(BaseHTTPMiddleware, dispatch=access.guard)],
        exception_handlers=dict.fromkeys(expected, pages.failure),
    )


def _plan_checksum(run: SiteRun) -> str:
    """What ties a decision to the plan that its page showed."""
    return hashlib.sha256(run.plan.SerializeToString(deterministic=True)).hexdigest()


def _download(name: str, rows: Sequence[Mapping[str, object]]) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return Response(csv_bytes(csv_text(rows)), headers=headers, media_type="text/csv")


class _Pages:
    def __init__(self, config: Path, access: Access) -> None:
        self._path = config
        self._access = access
        self._site = site_name(self._config)
        self._answers: dict[str, dict[str, str]] = {}
        """The form's answers for each run that was asked for here, to ask again from."""

    @property
    def _config(self) -> PartyConfig:
        """The configuration as it is now, as the daemon also reads it anew for each offer."""
        return PartyConfig.read(self._path)

    def _page(self, template: str, status: int = 200, /, **values: object) -> HTMLResponse:
        shared = {"access": self._access, "site": self._site, "longest_text": LONGEST_PURPOSE}
        return page(template, status, **shared, **values)

    async def failure(self, request: Request, error: Exception) -> Response:
        """The page for an `error`, which has its message and no traceback."""
        status = {ForbiddenError: 403, UsageError: 400}.get(type(error), 409)
        text = str(error)
        if isinstance(error, HTTPException):
            status, text = error.status_code, f"{error.detail}."
        return notice(status, "That did not work", text, access=self._access, site=self._site)

    async def requests(self, request: Request) -> Response:
        async with own(self._config) as owner:
            runs = await owner.runs()
        waiting = [(run, _plan_checksum(run)) for run in runs if run.request]
        others = [RunView(run) for run in reversed(runs) if not run.request][:_MOST_LISTED]
        is_typing = waiting and Right.APPROVE in self._access.rights
        refresh = 0 if is_typing else _IDLE_REFRESH_SECONDS
        return self._page(
            "requests", waiting=waiting, others=others, not_covered=NOT_COVERED, refresh=refresh
        )

    async def decide(self, request: Request) -> Response:
        form = await self._access.checked_form(request, Right.APPROVE)
        run_id = request.path_params["run_id"]
        reason = form.get("reason", "")
        if (decision := form.get("decision")) not in ("approve", "decline"):
            raise UsageError("Choose Approve or Decline.")
        if decision == "decline" and not reason.strip():
            raise UsageError("Go back, and give a reason for declining. It stays at this site.")
        async with own(self._config) as owner:
            shown = {_plan_checksum(r) for r in await owner.runs() if r.plan.run_id == run_id}
            if form.get("plan") not in shown:
                raise PrideError("That request has changed since you saw it. Read it again.")
            await owner.decide(run_id, decision == "approve", self._access.person, reason)
        return RedirectResponse(f"/runs/{run_id}", 303)

    async def budget(self, request: Request) -> Response:
        config = self._config
        with records.open_store(config) as store:
            return self._page("budget", budgets=records.budgets(store, config))

    async def audit(self, request: Request) -> Response:
        with records.open_store(self._config) as store:
            entries = records.audit_rows(store)
        return self._page("audit", entries=entries[::-1][:_MOST_LISTED], count=len(entries))

    async def audit_file(self, request: Request) -> Response:
        with records.open_store(self._config) as store:
            return _download("audit", records.audit_rows(store))

    async def run(self, request: Request) -> Response:
        run_id = request.path_params["run_id"]
        config = self._config
        with records.open_store(config) as store:
            view = RunView(records.stored_run(store, run_id))
            sent, entries = Sent.of(store, run_id), records.audit_rows(store, run_id)
        with suppress(PrideError):  # The records can be read while the daemon is away.
            async with own(config) as owner:
                await view.complete(owner, self._site)
        can_ask_again = run_id in self._answers
        return self._page(
            "run",
            view=view,
            sent=sent,
            entries=entries,
            can_ask_again=can_ask_again,
            refresh=view.refresh,
        )

    async def report(self, request: Request) -> Response:
        async with own(self._config) as owner:
            result = await owner.result(request.path_params["run_id"])
        headers = {"Content-Security-Policy": REPORT_POLICY}
        return HTMLResponse(render(RefitResponse(result=result)), headers=headers)

    async def result_file(self, request: Request) -> Response:
        if (name := request.path_params["table"]) not in [*TableName]:
            raise HTTPException(404)
        async with own(self._config) as owner:
            result = await owner.result(request.path_params["run_id"])
        return _download(name, table_of(result, TableName(name)))

    async def sent_file(self, request: Request) -> Response:
        with records.open_store(self._config) as store:
            tables = Sent.of(store, request.path_params["run_id"]).tables
        if (name := request.path_params["table"]) not in tables:
            raise HTTPException(404)
        return _download(name, tables[name])

    async def question(self, request: Request) -> Response:
        self._access.require(Right.ASK)
        return self._question_page(self._answers.get(request.query_params.get("like", ""), {}))

    async def ask(self, request: Request) -> Response:
        answers = await self._access.checked_form(request, Right.ASK)
        config = self._config
        try:
            asked = question.request_for(
                config, self._access.person, answers, "forecast" in answers
            )
            async with own(config) as owner:
                run_id = (await owner.ask(asked)).plan.run_id
                await RunView.wait_for_offer(owner, run_id)
        except PrideError as error:
            return self._question_page(answers, str(error))
        self._answers[run_id] = answers
        return RedirectResponse(f"/runs/{run_id}", 303)

    def _question_page(self, answers: Mapping[str, str], error: str = "") -> Response:
        return self._page(
            "ask",
            400 if error else 200,
            answers={name: answers.get(name, "") for name in question.FIELDS},
            error=error,
            datasets=self._config.offered,
            losses=[*Loss],
            longest_reference=LONGEST_REFERENCE,
        )

    async def cancel(self, request: Request) -> Response:
        await self._access.checked_form(request, Right.ASK)
        async with own(self._config) as owner:
            status = await owner.cancel_asked(request.path_params["run_id"])
        return RedirectResponse(f"/runs/{status.plan.run_id}", 303)

    async def sign_out(self, request: Request) -> Response:
        await self._access.checked_form(request, None)
        self._access.sign_out()
        return notice(200, "Signed out", "To sign in again, you need a new link.")
