"""One run at a party: it takes the rounds as it is told, and reports on each."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from dataclasses import dataclass

from pride_party.runs.phases import reading_in, shared_rows_in
from pride_party.runs.record import Record
from pride_party.runs.rounds import Rounds
from pride_party.site.audit import Event
from pride_party.site.decisions import Answer, Decision
from pride_party.site.failures import as_round_error
from pride_party.site.site import Site
from pride_protocol.certificates import fingerprint
from pride_protocol.errors import RoundError, UsageError
from pride_protocol.plan import APPROVAL_DAYS, OFFER_SECONDS, ROUNDS, Plan
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import Advanced, Proceed, Released, Report
from pride_protocol.v1.owner_pb2 import RequestPart

_log = logging.getLogger("pride")

News = Report | Released | Advanced
"""What a run tells the coordinator."""

_INSTRUCTION_WAIT_SECONDS = OFFER_SECONDS
"""How long a party waits for the coordinator's next instruction, in seconds. It is as long as the
offer may take, because other owners may still be deciding."""

_ROUNDS_WITH_PEERS = (wire.ROUND_MATCH, wire.ROUND_EXCHANGE)
"""The rounds in which parties talk to each other, and which a new attempt starts anew."""


@dataclass(frozen=True)
class _PendingApproval:
    """An offer that has passed the policy, and waits for the owner's answer."""

    rounds: Rounds
    answer: asyncio.Future[Answer]


class Run:
    """One run at a party, as the coordinator directs it. Making one starts its offer round.

    All that the run tells the coordinator goes through `send`.
    """

    def __init__(self, site: Site, plan: wire.Plan, send: Callable[[News], None]) -> None:
        self._site = site
        self._send = send
        self.run_id = plan.run_id
        self.record = Record(site.store, plan)
        self._standing: _PendingApproval | Rounds | None = None
        """The pending approval while the owner decides, and the rounds once the run is accepted.

        It is None while the policy considers the offer, and after a refusal or the run's end.
        """
        self._round = wire.ROUND_OFFER
        self._attempt = 0
        self._latest_report: Report | None = None
        self._instruction_timer: asyncio.TimerHandle | None = None
        self._task = asyncio.create_task(self._guarded(self._offer()))

    @property
    def rounds(self) -> Rounds | None:
        """The rounds, while the site has accepted the run. Without them, no peer gets an answer."""
        return self._standing if isinstance(self._standing, Rounds) else None

    @property
    def awaits_owner(self) -> bool:
        """Whether the run waits for approval."""
        return isinstance(self._standing, _PendingApproval)

    @property
    def request(self) -> list[RequestPart]:
        """What the owner is asked to approve, as things stand. Empty if nothing is asked."""
        return (
            self._standing.rounds.request() if isinstance(self._standing, _PendingApproval) else []
        )

    @property
    def progress(self) -> wire.Progress | None:
        """How far the round under way is, if it is a long one."""
        return self.rounds.long_work if self.rounds else None

    def decide(self, answer: Answer) -> bool:
        """Take the owner's `answer`, and say whether the run was waiting for one."""
        if not isinstance(self._standing, _PendingApproval) or self._standing.answer.done():
            return False
        self._standing.answer.set_result(answer)
        return True

    async def withdraw(self) -> None:
        """End an accepted run, because its owner has taken the approval back."""
        if self.rounds:
            await self._stop_task()
            self._fail(
                RoundError(
                    wire.ERROR_CODE_DECLINED,
                    "The owner withdrew the approval.",
                    limit=wire.LIMIT_OWNER,
                )
            )

    def repeat_offer(self) -> None:
        """Say again where the run stands, for a coordinator that may have missed it."""
        if self.rounds:
            self.rounds.tell_released()
            report = Report(run_id=self.run_id, round=wire.ROUND_OFFER)
            self._send(self.rounds.with_terms(report))
        elif self._latest_report:
            self._send(self._latest_report)

    async def proceed(self, instruction: Proceed) -> None:
        """Start the round of an `instruction`, or repeat the report on it.

        A new attempt starts a round with peers anew. Other work is never done twice.
        """
        step = instruction.round
        rounds = self.rounds
        if rounds is None or step not in ROUNDS[1:]:
            return
        rounds.permit.update_addresses(Plan.from_wire(instruction.plan))
        is_new = step != self._round or (
            step in _ROUNDS_WITH_PEERS and instruction.attempt != self._attempt
        )
        if is_new and self._round == wire.ROUND_SOLVE:
            return  # Nothing follows a solve, which uses up the table.
        if is_new and self._round == wire.ROUND_RELEASE and not self._task.done():
            return
        self._attempt = instruction.attempt
        if is_new:
            await self._stop_task()
            self._round = step
            self._latest_report = None
            work = self._solve(rounds) if step == wire.ROUND_SOLVE else self._take(rounds, step)
            self._task = asyncio.create_task(self._guarded(work))
        elif self._latest_report:
            self._report()

    async def end(self, state: wire.RunState.ValueType, failure: wire.Failure) -> None:
        """End the run in this `state`, for this `failure` if any.

        A solve goes on, unless the run is cancelled and the site shows its solve's time.
        """
        await self._stop_task()
        rounds = self.rounds
        hints = rounds.hints(failure.code) if rounds else ""
        self._close()
        self.record.end(state, failure, hints, is_own=failure.party == self._site.name)
        is_cancelled = self.record.has_reached_solve and state == wire.RUN_STATE_CANCELLED
        if is_cancelled and rounds and not rounds.hides_solve_time:
            await self._site.solves.cancel(self.run_id)

    async def _stop_task(self) -> None:
        self._task.cancel()
        await asyncio.gather(self._task, return_exceptions=True)

    def _close(self) -> None:
        if self._instruction_timer:
            self._instruction_timer.cancel()
        if self.rounds:
            self.rounds.stop()
        self._standing = None
        self._site.store.ledger.unreserve(self.run_id)

    async def _guarded(self, work: Coroutine[None, None, None]) -> None:
        """Do a round's `work`, report its outcome, and time the wait for the next instruction."""
        if self._instruction_timer:
            self._instruction_timer.cancel()
        try:
            await work
            self._report()
        except Exception as error:
            self._fail(as_round_error(error))
        late = RoundError(wire.ERROR_CODE_TIMED_OUT, "The coordinator did not go on in time.")
        if self.rounds:
            self._instruction_timer = asyncio.get_running_loop().call_later(
                _INSTRUCTION_WAIT_SECONDS, self._fail, late
            )

    async def _offer(self) -> None:
        site = self._site
        record = self.record
        record.enter(wire.ROUND_OFFER)
        try:
            plan = Plan.from_wire(record.run.plan)
        except UsageError:
            record.audit(Event.OFFER, "an invalid plan")
            raise
        record.audit(Event.OFFER, f"{plan.spec}; {', '.join(plan.names)}; {plan.asking}")
        me = plan.member(site.name)
        if me is None or fingerprint(me.certificate) != fingerprint(site.credentials.certificate):
            raise UsageError("The plan does not name this party with its key.")
        record.run.has_hidden_peer = bool(plan.spec.hide_members) and not plan.is_hidden(me)
        rounds = Rounds(site, plan, me, self._send)
        record.keep_section(rounds.permit.section)
        await rounds.offer()
        if rounds.needs_approval:
            await self._ask_owner(rounds)
        elif rounds.permit.dataset.approval == "manual":
            record.audit(Event.DECISION, "covered by the owner's earlier approval")
        else:
            record.audit(Event.DECISION, "accepted by the policy")
            rounds.permit.is_accepted_automatically = True
        self._standing = rounds
        self._keep_notes(rounds)

    def _keep_notes(self, rounds: Rounds) -> None:
        """Keep the owner's notes and its count of shared people, unless no file has been read."""
        if (notes := rounds.notes()) is not None:
            self.record.run.notes[:] = notes
        if (reading := reading_in(rounds.phase)) and reading.matched is not None:
            self.record.run.rows = reading.matched

    async def _ask_owner(self, rounds: Rounds) -> None:
        self._standing = question = _PendingApproval(
            rounds, asyncio.get_running_loop().create_future()
        )
        _log.info("Run %s waits for you: pride-party approve %s", self.run_id, self.run_id)
        self._latest_report = Report(
            run_id=self.run_id, round=wire.ROUND_OFFER, awaits_approval=True
        )
        self._send(self._latest_report)
        self._notify(rounds)
        await asyncio.wait([question.answer], timeout=APPROVAL_DAYS * 24 * 3600)
        if not question.answer.done():
            detail = f"The owner did not approve it within {APPROVAL_DAYS} days."
            raise RoundError(wire.ERROR_CODE_TIMED_OUT, detail, limit=wire.LIMIT_NO_ANSWER)
        answer = question.answer.result()
        self.record.audit(Event.DECISION, f"{answer.decision} by {answer.decider}", answer)
        self._site.store.decisions.save(
            self.run_id, answer.decision, rounds.permit.scope(rounds.phase)
        )
        if answer.decision != Decision.APPROVED:
            detail = f"The owner declined the run. {answer.reason}".strip()
            raise RoundError(wire.ERROR_CODE_DECLINED, detail, limit=wire.LIMIT_OWNER)

    def _notify(self, rounds: Rounds) -> None:
        """Give the site's `notify` program the plan. It has nothing of the file, and no link."""
        site = self._site
        plan = rounds.plan
        notice = {"run_id": plan.run_id, "site": site.name, **plan.asking.to_json()}
        shared = {"parties": plan.names, "parameters": plan.spec.to_json()}
        site.notifier.tell(site.policy.last_read.notify, site.policy.folder, notice | shared)

    async def _take(self, rounds: Rounds, step: wire.Round.ValueType) -> None:
        rounds.check_order(step)
        self.record.enter(step)
        await rounds.take(step, self._attempt)
        self._keep_notes(rounds)

    async def _solve(self, rounds: Rounds) -> None:
        """Hand the run over to its solve. Others hear that it is done, whatever comes of it."""
        site = self._site
        record = self.record
        is_repeated = self.record.has_reached_solve
        solve = rounds.hand_to_solve()
        is_hidden = rounds.hides_solve_time
        site.store.ledger.unreserve(self.run_id)
        record.enter(wire.ROUND_SOLVE, wire.RUN_STATE_RUNNING if solve else wire.RUN_STATE_DONE)
        # A hidden solve starts once. If only a failed one started again, its load would show that.
        is_due = not is_repeated or not (is_hidden or site.store.fit(self.run_id))
        if solve and is_due:
            solve()
        if not is_hidden:
            await site.solves.wait(self.run_id)

    def _fail(self, error: RoundError) -> None:
        ends = error.code != wire.ERROR_CODE_PEER_UNREACHABLE  # Only that may be tried again.
        hints = self.rounds.hints(error.code) if self.rounds else ""
        self.record.fail(self._round, error, hints, ends)
        name = self._site.name
        failure = wire.Failure(code=error.code, party=name, peer=error.peer, limit=error.limit)
        failure.analysis, failure.option, failure.bytes = error.analysis, error.option, error.size
        self._report(failure)
        if ends:
            self._close()

    def _report(self, failure: wire.Failure | None = None) -> None:
        """Tell the coordinator the outcome of the present round.

        A repeated report keeps its outcome. Within one attempt it is sent once.
        """
        if failure is None and self._latest_report and self._latest_report.HasField("failure"):
            failure = self._latest_report.failure
        report = Report(
            run_id=self.run_id, round=self._round, attempt=self._attempt, failure=failure
        )
        if self.rounds and not failure:
            report.rows = shared_rows_in(self.rounds.phase) or 0
            self.rounds.with_terms(report)
        elif self.rounds and failure and failure.code == wire.ERROR_CODE_PEER_UNREACHABLE:
            report.progress = self.rounds.progress
        if report != self._latest_report:
            self._latest_report = report
            self._send(report)
