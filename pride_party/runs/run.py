"""One run at a party: it takes the rounds as it is told, and reports on each."""

import asyncio
import hashlib
import logging
import sqlite3
from collections.abc import Callable, Coroutine

from pride_party.runs.rounds import Rounds
from pride_party.site.approval import APPROVAL_SECONDS
from pride_party.site.audit import Event
from pride_party.site.failures import as_round_error
from pride_party.site.site import Site
from pride_protocol.certificates import fingerprint
from pride_protocol.errors import RoundError, UsageError, explain
from pride_protocol.plan import ROUNDS, Plan, round_name, state_name
from pride_protocol.state import now
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import Proceed, Report
from pride_protocol.v1.owner_pb2 import SiteRun

_log = logging.getLogger("pride")

_PATIENCE_SECONDS = APPROVAL_SECONDS + 3600
"""How long a party waits for its next instruction. Other owners may still be deciding."""

_APPROVED = "approved by the owner"
_WITH_PEERS = (wire.ROUND_MATCH, wire.ROUND_EXCHANGE)


class Run:
    def __init__(self, site: Site, plan: wire.Plan, send: Callable[[Report], None]) -> None:
        self._site, self._send, self.run_id = site, send, plan.run_id
        self.record = site.store.run(plan.run_id) or SiteRun(started=now(), round=wire.ROUND_OFFER)
        self.record.plan.CopyFrom(plan)
        self._decision: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._undecided: Rounds | None = None
        self.rounds: Rounds | None = None
        """Present while the site has accepted the run. At other times, no peer gets an answer."""
        self._round, self._attempt = wire.ROUND_OFFER, 0
        self._latest: Report | None = None
        self._patience: asyncio.TimerHandle | None = None
        self.task = asyncio.create_task(self._guarded(self._offer()))

    @property
    def request(self) -> str:
        """What the owner is asked to approve, as things stand. Empty if nothing is asked."""
        return self._undecided.request() if self._undecided else ""

    @property
    def _has_reached_solve(self) -> bool:
        """From then on the stored record belongs to the solve, whatever is resumed or fails."""
        return self.record.round == wire.ROUND_SOLVE

    def decide(self, approve: bool) -> bool:
        """Take the owner's answer, if the run is waiting for one."""
        if waiting := self._undecided is not None and not self._decision.done():
            self._decision.set_result(approve)
        return waiting

    def repeat_offer(self) -> None:
        """Say again where the run stands, for a coordinator that may have missed it."""
        if self.rounds:
            self._send(
                Report(run_id=self.run_id, round=wire.ROUND_OFFER, columns=self.rounds.columns)
            )
        elif self._latest:
            self._send(self._latest)

    async def proceed(self, instruction: Proceed) -> None:
        """A new attempt starts a round with peers anew. Other work is never done twice."""
        step, rounds = instruction.round, self.rounds
        if rounds is None or step not in ROUNDS[1:]:
            return
        rounds.move(Plan.from_wire(instruction.plan))
        is_new = step != self._round or (
            step in _WITH_PEERS and instruction.attempt != self._attempt
        )
        if is_new and self._round == wire.ROUND_SOLVE:
            return  # Nothing follows a solve, which uses up the table.
        if is_new and self._round == wire.ROUND_RELEASE and not self.task.done():
            return
        self._attempt = instruction.attempt
        if is_new:
            await self._stop_task()
            self._round, self._latest = step, None
            self.task = asyncio.create_task(self._guarded(self._take(rounds, step)))
        elif self._latest:
            self._report()

    async def end(self, state: wire.RunState.ValueType, failure: wire.Failure) -> None:
        """A solve goes on, unless the run is cancelled and the site shows its solve's time."""
        await self._stop_task()
        record, rounds = self.record, self.rounds
        hints = rounds.hints(failure.code) if rounds else ""
        self._close()
        if self._has_reached_solve:
            if state == wire.RUN_STATE_CANCELLED and rounds and not rounds.hides_solve_time:
                await self._site.solves.cancel(self.run_id)
        elif record.state == wire.RUN_STATE_RUNNING:
            record.state = wire.RUN_STATE_CANCELLED
            if state != wire.RUN_STATE_CANCELLED:
                record.state = wire.RUN_STATE_FAILED
                if not (record.error and failure.party == self._site.name):
                    record.error = explain(failure, record.plan.spec) + hints
            self._try_to_save()

    async def _stop_task(self) -> None:
        self.task.cancel()
        await asyncio.gather(self.task, return_exceptions=True)

    def _close(self) -> None:
        if self._patience:
            self._patience.cancel()
        if self.rounds:
            self.rounds.stop()
        self.rounds = self._undecided = None
        self._site.store.ledger.unreserve(self.run_id)

    async def _guarded(self, work: Coroutine[None, None, None]) -> None:
        if self._patience:
            self._patience.cancel()
        try:
            await work
            self._report()
        except Exception as error:
            self._fail(as_round_error(error))
        late = RoundError(wire.ERROR_CODE_TIMED_OUT, "The coordinator did not go on within a day.")
        if self.rounds:
            self._patience = asyncio.get_running_loop().call_later(
                _PATIENCE_SECONDS, self._fail, late
            )

    async def _offer(self) -> None:
        site = self._site
        self._enter(self.record.round)
        try:
            plan = Plan.from_wire(self.record.plan)
        except UsageError:
            self._audit(Event.OFFER, "an invalid plan")
            raise
        self._audit(Event.OFFER, f"{plan.spec}; {', '.join(m.name for m in plan.members)}")
        me = plan.member(site.name)
        if me is None or fingerprint(me.certificate) != fingerprint(site.credentials.certificate):
            raise UsageError("The plan does not name this party with its key.")
        rounds = Rounds(site, plan, me)
        await rounds.offer()
        approved = any(entry.detail == _APPROVED for entry in site.store.audit.entries(self.run_id))
        if rounds.dataset.approval == "manual" and (rounds.has_more_to_give or not approved):
            await self._ask_owner(rounds)
        else:
            self._audit(Event.DECISION, "accepted by the policy")
            rounds.lacks_approval = rounds.dataset.approval != "manual"
        self.rounds = rounds
        self.record.notes[:] = rounds.notes or self.record.notes[:]

    async def _ask_owner(self, rounds: Rounds) -> None:
        self._undecided = rounds
        _log.info("Run %s waits for you: pride-party approve %s", self.run_id, self.run_id)
        self._latest = Report(run_id=self.run_id, round=wire.ROUND_OFFER, awaits_approval=True)
        self._send(self._latest)
        await asyncio.wait([self._decision], timeout=APPROVAL_SECONDS)
        self._undecided = None
        if not self._decision.done():
            raise RoundError(wire.ERROR_CODE_DECLINED, "The owner did not approve it within a day.")
        if not self._decision.result():
            raise RoundError(wire.ERROR_CODE_DECLINED, "The owner declined the run.")
        self._audit(Event.DECISION, _APPROVED)

    async def _take(self, rounds: Rounds, step: wire.Round.ValueType) -> None:
        if step != wire.ROUND_MATCH and not rounds.rows:
            raise UsageError(f"The coordinator skipped the match of run {self.run_id}.")
        if step == wire.ROUND_SOLVE:
            await self._solve(rounds)
            return
        self._enter(step)
        await rounds.take(step, self._attempt)
        self.record.rows = rounds.rows

    async def _solve(self, rounds: Rounds) -> None:
        """Hand the run over to its solve. Others hear that it is done, whatever comes of it."""
        site, is_repeated = self._site, self._has_reached_solve
        site.store.ledger.unreserve(self.run_id)
        holds = rounds.me.holds_response
        self.record.rows = rounds.rows
        self._enter(wire.ROUND_SOLVE, wire.RUN_STATE_RUNNING if holds else wire.RUN_STATE_DONE)
        is_hidden = rounds.hides_solve_time
        # To solve again only after a failure would show that there was one.
        if holds and not (is_repeated and (is_hidden or site.store.fit(self.run_id))):
            site.solves.start(self.run_id, rounds.solve)
        if not is_hidden:
            await site.solves.wait(self.run_id)

    def _enter(
        self, step: wire.Round.ValueType, state: wire.RunState.ValueType = wire.RUN_STATE_RUNNING
    ) -> None:
        if not self._has_reached_solve:
            entered = SiteRun.FromString(self.record.SerializeToString())
            entered.state, entered.round, entered.error = state, step, ""
            self._site.store.save_run(entered)
            self.record = entered
        _log.info("Run %s: %s", self.run_id, round_name(self._round))

    def _fail(self, error: RoundError) -> None:
        record, step = self.record, self._round
        # The log may be exported, and the details of a fault in a file can quote a cell.
        reason = "not ready" if error.code == wire.ERROR_CODE_NOT_READY else str(error)
        record.error = str(error) + (self.rounds.hints(error.code) if self.rounds else "")
        may_be_retried = error.code == wire.ERROR_CODE_PEER_UNREACHABLE
        if not may_be_retried:
            record.state = wire.RUN_STATE_FAILED
        if step == wire.ROUND_OFFER:
            self._try_to_save(Event.DECISION, f"refused: {reason}")
        else:
            self._try_to_save(Event.FAILURE, f"{round_name(step)}: {reason}")
        name = self._site.name
        self._report(wire.Failure(code=error.code, party=name, peer=error.peer, limit=error.limit))
        if not may_be_retried:
            self._close()

    def _report(self, failure: wire.Failure | None = None) -> None:
        """A repeated report keeps its outcome. Within one attempt it is sent once."""
        if failure is None and self._latest and self._latest.HasField("failure"):
            failure = self._latest.failure
        report = Report(
            run_id=self.run_id, round=self._round, attempt=self._attempt, failure=failure
        )
        if self.rounds and not failure:
            report.columns, report.rows = self.rounds.columns, self.rounds.rows
        if report != self._latest:
            self._latest = report
            self._send(report)

    def _try_to_save(self, event: Event | None = None, detail: str = "") -> None:
        if not self._has_reached_solve:
            _log.info("Run %s: %s", self.run_id, state_name(self.record.state))
        try:
            if event:
                self._audit(event, detail)
            if not self._has_reached_solve:
                self._site.store.save_run(self.record)
        except (OSError, sqlite3.Error) as fault:
            _log.error("Run %s: %s", self.run_id, as_round_error(fault))

    def _audit(self, event: Event, detail: str) -> None:
        digest = hashlib.sha256(self.record.plan.SerializeToString(deterministic=True)).digest()
        self._site.store.audit.record(self.run_id, event, "coordinator", detail, digest)
