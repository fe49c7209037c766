"""The schedule of rounds: when every party has finished one, all are told to start the next.

A run outlasts a short absence of any process. A party that comes back is offered the plan again,
and restores what it had. Then the round under way is tried again, as a new attempt. A
run that has needed an owner's approval waits much longer, because asking again costs people days.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import grpc

from pride_coordinator.planning import refresh_plan
from pride_coordinator.registry import Registry
from pride_coordinator.releases import note_exchange, note_release
from pride_protocol.errors import PrideError, explain
from pride_protocol.plan import OFFER_SECONDS, ROUND_SECONDS, ROUNDS, round_name, state_name
from pride_protocol.progress import STEPS, Pace
from pride_protocol.run_status import finished_round
from pride_protocol.state import now
from pride_protocol.transport import RefusalError
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import (
    Advanced,
    ConnectResponse,
    End,
    Proceed,
    Released,
    Report,
    RunStatus,
)

_log = logging.getLogger("pride")

GRACE_SECONDS = 15
"""How long a party may be away. Noticing a frozen one takes up to 12 more."""

_RETRIES = 2
"""Of a round in which peers lost each other. A third failure without progress is not bad luck."""

# A party that fails also breaks its peers' calls. Their complaint waits this long for the cause.
_BLAME_SECONDS = 1

Outbox = asyncio.Queue[ConnectResponse | RefusalError | None]
"""None ends the stream, and a refusal ends it with that reason."""


def _lacks_effect(status: RunStatus) -> bool:
    return bool(status.plan.spec.effect) and not any(r.has_effect for r in status.reports.values())


@dataclass
class RunUnderWay:
    status: RunStatus
    watchers: list[asyncio.Queue[RunStatus]] = field(default_factory=list)
    absent: set[str] = field(default_factory=set)
    """The parties that are away, or back but not yet restored."""
    timers: dict[str, asyncio.TimerHandle] = field(default_factory=dict)
    """One for each party that is away, and one named "" for the round."""
    retries: int = 0
    progress: dict[str, int] = field(default_factory=dict)
    """The most that each party has reported of its transfers."""
    paces: dict[str, Pace] = field(default_factory=dict)
    """The speed of each party's long work in the present attempt."""
    is_over: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def parties(self) -> list[str]:
        return [member.name for member in self.status.plan.members]

    @property
    def outlasts_absence(self) -> bool:
        """Whether an owner has yet to decide, or has approved a run that could not be resumed."""
        status = self.status
        is_undecided = any(report.awaits_approval for report in status.reports.values())
        return is_undecided or (status.needed_approval and status.round < wire.ROUND_RELEASE)

    def stop_timer(self, name: str) -> None:
        if timer := self.timers.pop(name, None):
            timer.cancel()


class Schedule:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._outboxes: dict[str, Outbox] = {}
        self._running: dict[str, RunUnderWay] = {}
        self.retried_rounds = 0
        for status in registry.runs():
            if status.state == wire.RUN_STATE_RUNNING:
                run = self._running[status.plan.run_id] = RunUnderWay(status)
                for party in run.parties:
                    self._mark_absent(run, party)
                self._set_deadline(run)

    def close(self) -> None:
        """Leave the runs as they are on disk, for the next start."""
        for run in self._running.values():
            for name in list(run.timers):
                run.stop_timer(name)
        self._running.clear()

    def is_online(self, party: str) -> bool:
        """Whether the `party` has a control stream now."""
        return party in self._outboxes

    def under_way(self, run_id: str) -> RunUnderWay | None:
        """The run with this ID, unless it has ended."""
        return self._running.get(run_id)

    def tell(self, party: str, instruction: ConnectResponse) -> bool:
        """Send the `party` an `instruction` if it is online, and say whether it is."""
        if (outbox := self._outboxes.get(party)) is not None:
            outbox.put_nowait(instruction)
        return outbox is not None

    @contextmanager
    def connected(self, party: str, its_runs: list[str], origin: str) -> Iterator[Outbox]:
        """Count a party as online, and yield the instructions for it. It calls from `origin`."""
        if (earlier := self._outboxes.get(party)) is not None:
            _log.warning(
                "%s connected again, from %s, while it was online. Either its earlier connection "
                "was dead, or two daemons have its identity and one must be stopped",
                party,
                origin,
            )
            reason = f"Another daemon has connected as {party}, from {origin}."
            earlier.put_nowait(RefusalError(reason, grpc.StatusCode.ALREADY_EXISTS))
            self.disconnect(party)
        outbox = self._outboxes[party] = Outbox()
        _log.info("%s is online", party)
        for run_id in set(its_runs) - self._running.keys():
            ended = self._registry.run(run_id) or RunStatus(state=wire.RUN_STATE_CANCELLED)
            end = End(run_id=run_id, state=ended.state, failure=ended.failure)
            outbox.put_nowait(ConnectResponse(end=end))
        for run in self._runs_of(party):
            run.stop_timer(party)
            if party in run.status.offline:
                run.status.offline.remove(party)
            with suppress(PrideError):
                refresh_plan(run.status.plan, self._registry.parties())
            outbox.put_nowait(ConnectResponse(offer=run.status.plan))
        try:
            yield outbox
        finally:
            if self._outboxes.get(party) is outbox:
                self.disconnect(party)

    def disconnect(self, party: str) -> None:
        """End the `party`'s control stream. Its runs wait for it for a short time."""
        if (outbox := self._outboxes.pop(party, None)) is not None:
            outbox.put_nowait(None)
            _log.info("%s is offline", party)
            for run in self._runs_of(party):
                self._mark_absent(run, party)

    def expel(self, party: str) -> None:
        """Peers answer only the members of a run under way, so this shuts it out there too."""
        for run in self._runs_of(party):
            self._fail(run, wire.Failure(code=wire.ERROR_CODE_REMOVED, party=party))
        self.disconnect(party)

    def start(self, plan: wire.Plan) -> RunStatus:
        """Offer a new `plan` to its members, and give the run's status."""
        return self.resume(RunStatus(plan=plan, started=now(), round=ROUNDS[0]))

    def resume(self, status: RunStatus) -> RunStatus:
        """Offer the run of a stored `status` to its members again, and give its new status."""
        status.state = wire.RUN_STATE_RUNNING
        status.ClearField("failure")
        status.ClearField("offline")
        run = self._running[status.plan.run_id] = RunUnderWay(status)
        _log.info("Run %s starts with %s", status.plan.run_id, ", ".join(run.parties))
        if offline := [party for party in run.parties if not self.is_online(party)]:
            self._fail(run, wire.Failure(code=wire.ERROR_CODE_OFFLINE, party=offline[0]))
        else:
            run.absent.update(run.parties)
            self._set_deadline(run)
            self._publish(run, ConnectResponse(offer=status.plan))
        return status

    def cancel(self, run_id: str) -> None:
        """End the run with this ID, which must be under way."""
        self._end(self._running[run_id], wire.RUN_STATE_CANCELLED)

    def report(self, party: str, report: Report) -> None:
        """Take a report from the party that the stream's certificate names."""
        run = self._running.get(report.run_id)
        if run is None or party not in run.parties:
            return
        status = run.status
        is_current = (report.round, report.attempt) == (status.round, status.attempt)
        if report.HasField("failure"):
            peer = report.failure.peer if report.failure.peer in run.parties else ""
            failure = wire.Failure(
                code=report.failure.code, party=party, peer=peer, limit=report.failure.limit
            )
            failure.analysis, failure.bytes = report.failure.analysis, report.failure.bytes
            if report.failure.option in wire.RunSpec.DESCRIPTOR.fields_by_name:
                failure.option = report.failure.option
            if failure.code not in (wire.ERROR_CODE_PEER_UNREACHABLE, wire.ERROR_CODE_BAD_PEER):
                self._fail(run, failure)
            elif is_current:
                if report.progress > run.progress.get(party, 0):
                    run.progress[party], run.retries = report.progress, -1  # This one is free.
                loop = asyncio.get_running_loop()
                loop.call_later(
                    _BLAME_SECONDS, self._handle_complaint, run, failure, status.attempt
                )
        elif report.round == wire.ROUND_OFFER:
            self._take_acceptance(run, party, report)
        elif is_current:
            status.reports[party].CopyFrom(report)
            status.progress.pop(party, None)
            if report.round == wire.ROUND_EXCHANGE:
                note_exchange(status, party)
            self._advance(run)

    def note_release(self, party: str, released: Released) -> None:
        """Keep what the `party` says that it has `released`, also if the run has just ended."""
        run = self._running.get(released.run_id)
        if status := run.status if run else self._registry.run(released.run_id):
            note_release(status, party, released)
            self._registry.save_run(status)

    def note_advance(self, party: str, advanced: Advanced) -> None:
        """Show the run's watchers how far the `party` has `advanced` in its long work."""
        run = self._running.get(advanced.run_id)
        if run and party in run.parties and advanced.attempt == run.status.attempt:
            known = run.status.progress.get(party, wire.Progress())
            if known.share + 0.5 / STEPS < advanced.share <= 1:
                pace = run.paces.setdefault(party, Pace())
                run.status.progress[party].CopyFrom(pace.at(advanced.share))
                self._publish(run)

    async def watch(self, status: RunStatus) -> AsyncIterator[RunStatus]:
        """Yield a stored status, and then each later one until the run ends."""
        changes = asyncio.Queue[RunStatus]()
        if run := self._running.get(status.plan.run_id):
            run.watchers.append(changes)
        try:
            yield status
            while run and status.state == wire.RUN_STATE_RUNNING:
                status = await changes.get()
                yield status
        finally:
            if run:
                run.watchers.remove(changes)

    def _take_acceptance(self, run: RunUnderWay, party: str, report: Report) -> None:
        was_absent = party in run.absent
        if report.awaits_approval:
            run.status.needed_approval = True
        else:
            run.absent.discard(party)
            if party in run.status.reports:
                run.status.reports[party].awaits_approval = False
        if run.status.round == wire.ROUND_OFFER:
            run.status.reports[party].CopyFrom(report)
            self._advance(run)
        elif was_absent and not run.absent:
            self._retry(run, f"{party} is back, or the run was resumed")
        elif report.awaits_approval:
            run.status.reports[party].awaits_approval = True
            self._publish(run)

    def _advance(self, run: RunUnderWay) -> None:
        status = run.status
        if run.absent or any(finished_round(status, p) < status.round for p in run.parties):
            self._publish(run)
        elif status.round == wire.ROUND_OFFER and _lacks_effect(status):
            self._fail(run, wire.Failure(code=wire.ERROR_CODE_UNKNOWN_EFFECT))
        elif status.round == ROUNDS[-1]:
            self._end(run, wire.RUN_STATE_DONE)
        else:
            status.round, run.retries = ROUNDS[ROUNDS.index(status.round) + 1], 0
            self._set_deadline(run)
            self._attempt(run)

    def _attempt(self, run: RunUnderWay) -> None:
        """Everyone reports anew. The plan goes along, as a party that restarts may have moved."""
        status = run.status
        status.attempt += 1
        status.progress.clear()
        run.paces.clear()
        for report in status.reports.values():
            report.round, report.awaits_approval = ROUNDS[ROUNDS.index(status.round) - 1], False
        proceed = Proceed(plan=status.plan, round=status.round, attempt=status.attempt)
        self._publish(run, ConnectResponse(proceed=proceed))

    def _handle_complaint(self, run: RunUnderWay, complaint: wire.Failure, attempt: int) -> None:
        if run.status.state != wire.RUN_STATE_RUNNING or run.status.attempt != attempt:
            return
        if complaint.code == wire.ERROR_CODE_BAD_PEER:
            self._fail(run, complaint)
        elif not run.absent:  # Otherwise the absence explains it, and its return tries again.
            run.retries += 1
            if run.retries > _RETRIES:
                self._fail(run, complaint)
            else:
                self._retry(run, f"{complaint.party} lost or could not reach {complaint.peer}")

    def _retry(self, run: RunUnderWay, cause: str) -> None:
        run_id, step = run.status.plan.run_id, round_name(run.status.round)
        _log.warning("Run %s: the %s round starts again, because %s", run_id, step, cause)
        self.retried_rounds += 1
        self._attempt(run)

    def _runs_of(self, party: str) -> list[RunUnderWay]:
        return [run for run in self._running.values() if party in run.parties]

    def _mark_absent(self, run: RunUnderWay, party: str) -> None:
        def expire() -> None:
            if not run.outlasts_absence:
                self._fail(run, wire.Failure(code=wire.ERROR_CODE_OFFLINE, party=party))
                return
            self._mark_absent(run, party)
            if party not in run.status.offline:
                run.status.offline.append(party)
                self._publish(run)

        run.absent.add(party)
        run.timers[party] = asyncio.get_running_loop().call_later(GRACE_SECONDS, expire)

    def _set_deadline(self, run: RunUnderWay) -> None:
        def expire() -> None:
            slowest = min(run.parties, key=lambda party: finished_round(run.status, party))
            late = next(iter(run.status.offline), slowest)
            self._fail(run, wire.Failure(code=wire.ERROR_CODE_TIMED_OUT, party=late))

        run.stop_timer("")
        seconds = OFFER_SECONDS if run.absent else ROUND_SECONDS  # Those are offered the run.
        run.timers[""] = asyncio.get_running_loop().call_later(seconds, expire)

    def _fail(self, run: RunUnderWay, failure: wire.Failure) -> None:
        self._end(run, wire.RUN_STATE_FAILED, failure)

    def _end(
        self, run: RunUnderWay, state: wire.RunState.ValueType, failure: wire.Failure | None = None
    ) -> None:
        status, run_id = run.status, run.status.plan.run_id
        if self._running.pop(run_id, None) is None:
            return
        for name in list(run.timers):
            run.stop_timer(name)
        run.is_over.set()
        status.progress.clear()
        status.MergeFrom(RunStatus(state=state, failure=failure))
        reason = f". {explain(failure, status.plan.spec)}" if failure else ""
        _log.info("Run %s: %s in %s%s", run_id, state_name(state), round_name(status.round), reason)
        self._publish(run, ConnectResponse(end=End(run_id=run_id, state=state, failure=failure)))

    def _publish(self, run: RunUnderWay, instruction: ConnectResponse | None = None) -> None:
        self._registry.save_run(run.status)
        if instruction is not None:
            for party in run.parties:
                self.tell(party, instruction)
        for watcher in run.watchers:
            watcher.put_nowait(RunStatus.FromString(run.status.SerializeToString()))
