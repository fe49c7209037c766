"""The RPCs of the site's owner. TLS has already checked the site's own credential."""

from collections.abc import Mapping
from functools import partial

import grpc

from pride_party.data.table import DataError
from pride_party.runs.record import Record
from pride_party.runs.refitting import prepare_refit, solve_again
from pride_party.runs.run import Run
from pride_party.site.approval import request_text
from pride_party.site.audit import Event
from pride_party.site.decisions import Answer, Decision
from pride_party.site.site import Site
from pride_protocol.asking import LONGEST_PERSON, LONGEST_PURPOSE, one_line
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.plan import round_name
from pride_protocol.transport import Context, RefusalError, answering
from pride_protocol.v1 import owner_pb2 as wire
from pride_protocol.v1 import run_pb2
from pride_protocol.v1.owner_pb2_grpc import OwnerServiceServicer

_NO_RESULT = {
    run_pb2.RUN_STATE_RUNNING: "Run {run} is still in the {round} round. Ask again later.",
    run_pb2.RUN_STATE_CANCELLED: "Run {run} was cancelled in the {round} round, and has no result.",
    run_pb2.RUN_STATE_FAILED: "Run {run} failed in the {round} round. {error}",
}
"""The template of the reason why a run has no result, by the run's state."""


class OwnerServicer(OwnerServiceServicer):
    """The owner service, which gives results that are not differentially private."""

    def __init__(self, site: Site, runs: Mapping[str, Run]) -> None:
        self._site = site
        self._store = site.store
        self._runs = runs

    async def ListSiteRuns(
        self, request: wire.ListSiteRunsRequest, context: Context
    ) -> wire.ListSiteRunsResponse:
        async with answering(context):
            self._site.solves.collect()
            records = self._store.runs()
            for record in records:
                if run := self._runs.get(record.plan.run_id):
                    parts = run.request
                    record.MergeFrom(
                        wire.SiteRun(
                            request=request_text(parts), request_parts=parts, progress=run.progress
                        )
                    )
            return wire.ListSiteRunsResponse(runs=records)

    async def GetCoefficients(
        self, request: wire.GetCoefficientsRequest, context: Context
    ) -> wire.GetCoefficientsResponse:
        async with answering(context):
            run_id = request.run_id
            solves = self._site.solves
            if not await solves.wait(run_id):
                run = self._run(run_id)
                if (run.state, run.round) == (run_pb2.RUN_STATE_FAILED, run_pb2.ROUND_SOLVE):
                    solves.start(run_id, partial(solve_again, self._site, run))
                    await solves.wait(run_id)
            return self._result(run_id)

    async def Refit(self, request: wire.RefitRequest, context: Context) -> wire.RefitResponse:
        async with answering(context):
            await self._site.solves.wait(request.run_id)
            original = self._result(request.run_id, solved=False)
            try:
                return await self._site.solves.worker.run(
                    prepare_refit(self._site, original, request)
                )
            except (PrideError, DataError) as error:
                raise RefusalError(str(error), grpc.StatusCode.FAILED_PRECONDITION) from None

    async def DecideRun(
        self, request: wire.DecideRunRequest, context: Context
    ) -> wire.DecideRunResponse:
        async with answering(context):
            run_id = request.run_id
            record = self._run(run_id)
            run = self._runs.get(run_id)
            answer = _answer_in(request)
            if run and run.decide(answer):
                return wire.DecideRunResponse()
            is_approved = self._store.decisions.latest(run_id) == Decision.APPROVED
            if request.approve or not is_approved or record.round == run_pb2.ROUND_SOLVE:
                raise RefusalError(
                    f"Run {run_id} is not waiting for approval. See: pride-party runs",
                    grpc.StatusCode.FAILED_PRECONDITION,
                )
            self._store.decisions.save(run_id, answer.decision)
            withdrawal = f"{answer.decider} withdrew approval"
            Record(self._store, record.plan).audit(Event.DECISION, withdrawal, answer)
            if run:
                await run.withdraw()
            return wire.DecideRunResponse()

    async def CancelSolve(
        self, request: wire.CancelSolveRequest, context: Context
    ) -> wire.CancelSolveResponse:
        async with answering(context):
            if not await self._site.solves.cancel(self._run(request.run_id).plan.run_id):
                raise RefusalError(
                    f"Run {request.run_id} has no solve under way here. See: pride-party runs",
                    grpc.StatusCode.FAILED_PRECONDITION,
                )
            return wire.CancelSolveResponse()

    def _result(self, run_id: str, solved: bool = True) -> wire.GetCoefficientsResponse:
        """The run's stored result, or a refusal that says why there is none.

        Unless it must be `solved`, a run whose own solve did not finish will do. Such a run still
        has all that a refit needs.
        """
        run = self._run(run_id)
        if (reason := _NO_RESULT.get(run.state)) and (solved or run.round != run_pb2.ROUND_SOLVE):
            message = reason.format(run=run_id, round=round_name(run.round), error=run.error)
            if (run.state, run.round) == (run_pb2.RUN_STATE_CANCELLED, run_pb2.ROUND_SOLVE):
                message += f" Its releases can still be fitted: pride-party refit {run_id} --help"
            raise RefusalError(message, grpc.StatusCode.FAILED_PRECONDITION)
        return wire.GetCoefficientsResponse(
            run=run, fit=self._store.fit(run_id), release=self._store.release(run_id)
        )

    def _run(self, run_id: str) -> wire.SiteRun:
        if (run := self._store.run(run_id)) is None:
            raise RefusalError(
                f"This party has no run {run_id[:64]!r}. List its runs with: pride-party runs",
                grpc.StatusCode.NOT_FOUND,
            )
        return run


def _answer_in(request: wire.DecideRunRequest) -> Answer:
    try:
        return Answer(
            Decision.APPROVED if request.approve else Decision.DECLINED,
            one_line(request.person, "--user", LONGEST_PERSON),
            one_line(request.reason, "--reason", LONGEST_PURPOSE),
        )
    except UsageError as error:
        raise RefusalError(str(error), grpc.StatusCode.INVALID_ARGUMENT) from None
