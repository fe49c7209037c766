"""What a party does in each round of one run. Each round can be repeated safely."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from pride_party.analysis.adjustment import FitJob
from pride_party.analysis.outcome import check_outcomes
from pride_party.data.streamed import StreamedTable
from pride_party.data.table import DataError, Table
from pride_party.data.warnings.id_hints import id_hints
from pride_party.methods.interface.exchange import Exchange
from pride_party.methods.mechanisms import mechanism_of
from pride_party.methods.releasing import make_release
from pride_party.oblivious.multiplication import OBLIVIOUS
from pride_party.peers.links import Links
from pride_party.peers.transfer import Download, move_releases
from pride_party.runs.aligning import Aligned, Match, align
from pride_party.runs.cohort import Matcher, comparison_hint
from pride_party.runs.hidden_match import match_one_sided
from pride_party.runs.permit import Permit
from pride_party.runs.phases import (
    Matched,
    Matching,
    Phase,
    Reading,
    Serving,
    Solving,
    Unmatched,
    Unread,
    reading_in,
    shared_rows_in,
)
from pride_party.runs.restoring import load_cohort
from pride_party.runs.solving import solve_run
from pride_party.site import policy
from pride_party.site.approval import describe_request
from pride_party.site.decisions import Decision
from pride_party.site.run_store import RunStore
from pride_party.site.site import Site
from pride_party.site.worker import Work
from pride_protocol.choices import Missing
from pride_protocol.errors import RoundError, UsageError
from pride_protocol.plan import ROUND_SECONDS, Member, Plan, round_name
from pride_protocol.progress import Meter, Pace
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import Advanced, Released, Report
from pride_protocol.v1.owner_pb2 import Fit, RequestPart


class Rounds:
    """A party's work in a run, which moves it from each `phase` to the next.

    The work goes on only for as long as the `permit` holds.
    """

    def __init__(
        self, site: Site, plan: Plan, me: Member, tell: Callable[[Released | Advanced], None]
    ) -> None:
        """`tell` is called after each release, and after each step of long work."""
        self._site = site
        self._store = site.store
        self._run_id = plan.run_id
        self._tell = tell
        self.permit = Permit(site, plan, me)
        self.phase: Phase = Unread()
        self.links = Links(site, self.review)
        self._stopped = threading.Event()
        self._delivered: dict[str, int] = {}
        self.long_work: wire.Progress | None = None
        """How far the round under way is, if it is a long one."""

    @property
    def plan(self) -> Plan:
        """The run's plan, with the members' present addresses."""
        return self.permit.plan

    @property
    def me(self) -> Member:
        """This party in the plan."""
        return self.permit.me

    @property
    def downloads(self) -> dict[str, Download]:
        """The releases that this party can receive now, by their senders."""
        return self.phase.downloads if isinstance(self.phase, Matched) else {}

    @property
    def progress(self) -> int:
        """A count that grows with all that has crossed and need not cross again.

        It adds the bytes of releases to the number of follow-ups, and no cell bears on it.
        """
        received = sum(each.offset for each in self.downloads.values())
        follow_ups = self._store.follow_ups
        finished = len(follow_ups.received(self._run_id)) + len(follow_ups.released(self._run_id))
        return received + sum(self._delivered.values()) + finished

    @property
    def _can_reveal_more(self) -> bool:
        """Whether a match or a new release may still come. Otherwise only stored releases move."""
        return self.permit.has_to_release or self.permit.owes_follow_ups or not self._is_match_final

    @property
    def needs_approval(self) -> bool:
        """Whether the owner must be asked. An approval lasts while its scope and attempts do."""
        permit = self.permit
        decisions = self._store.decisions
        steps = [wire.ROUND_EXCHANGE]
        steps += [wire.ROUND_MATCH] * (not self._is_match_final)
        steps += [wire.ROUND_RELEASE] * permit.has_to_release
        if not all(map(permit.has_attempt, steps)):
            return True
        if permit.dataset.approval != "manual":
            return False
        is_same = decisions.approved_scope(self._run_id) == permit.scope(self.phase)
        is_approved = decisions.latest(self._run_id) == Decision.APPROVED
        return not is_approved or (self._can_reveal_more and not is_same)

    @property
    def hides_solve_time(self) -> bool:
        """Whether the time of this party's solve must be hidden from others.

        It must, unless the policy says otherwise now and still allows the run. It always must where
        the coordinator has chosen rows by their cells, or has chosen terms, subgroups or further
        analyses, and where this party's members are hidden.
        """
        spec = self.plan.spec
        question = spec.question
        if self.me.name in {*question.where, *question.terms} or question.missing == Missing.DROP:
            return True
        if spec.also or question.by or self.permit.is_hidden:
            return True
        try:
            self.review()
        except RoundError:
            return True
        return self.permit.dataset.hide_solve_time

    @property
    def _is_match_final(self) -> bool:
        """Whether a release, ours or a peer's, depends on the stored match."""
        received = (self._store.received(self._run_id, peer) for peer in self.permit.peers)
        return self._store.sent(self._run_id) is not None or any(received)

    def review(self) -> None:
        """Check the run against the policy on disk now. Raise `RoundError` if that refuses it."""
        self.permit.review(self.phase)

    def tell_released(self) -> None:
        """Tell the coordinator what this party has released in the run, if anything."""
        if self._store.sent(self._run_id):
            served = self._store.follow_ups.released(self._run_id)
            self._tell(Released(run_id=self._run_id, served=served))

    def stop(self) -> None:
        """End the work of any round, and its links."""
        self._stopped.set()
        self.links.close()

    def request(self) -> list[RequestPart]:
        """What the owner is asked to approve."""
        with suppress(RoundError):  # A run that the policy now refuses fails in its next round.
            self.review()
            self.permit.reserve()
        permit = self.permit
        reading = reading_in(self.phase)
        columns = permit.columns(self.phase)
        people = reading.people if reading else 0
        parts = describe_request(
            self.plan, self.me, permit.dataset, columns, people, permit.charge, self._store.ledger
        )
        warnings = permit.warnings_before_approval(self.phase)
        return parts + [RequestPart(label="Warnings", lines=warnings)] * bool(warnings)

    def with_terms(self, report: Report) -> Report:
        """The `report`, now with what the coordinator may know of this party's terms."""
        report.columns = self.permit.features(self.phase)
        if isinstance(self.phase, Matched | Solving):
            report.padded_ids = self.phase.padded_ids
        if report.round == wire.ROUND_OFFER:
            report.has_effect = self.permit.offers_effect(self.phase)
        return report

    def notes(self) -> list[str] | None:
        """Notes for the owner on the file as this offer has read it, or None if it has not.

        A holder's notes leave out the doubts about the file, which it gets in its fit instead.
        """
        if (reading := reading_in(self.phase)) is None:
            return None
        warnings = [] if self.me.holds_response else self.permit.warnings(reading)
        return [*reading.match_notes, *reading.notes, *warnings]

    def hints(self, code: wire.ErrorCode.ValueType) -> str:
        """What this site can add to the reason for a failure, wherever the run failed."""
        if code == wire.ERROR_CODE_RESPONSES_DIFFER and self.me.holds_response:
            return comparison_hint(self.plan, self.permit.dataset)
        if code == wire.ERROR_CODE_TOO_FEW_ROWS and isinstance(self.phase, Matching):
            return id_hints(self.phase.ids, self.permit.dataset.source)
        return ""

    async def offer(self) -> None:
        """Make sure that the run can go ahead, and restore what is stored of it."""
        permit = self.permit
        holds = self.me.holds_response
        permit.reserve()
        if (sent := self._store.sent(self._run_id)) and not (holds or permit.owes_follow_ups):
            self.phase = Serving(sent.header.features, sent.header.rows)
        elif self._store.has_cohort(self._run_id) or self._is_match_final:
            self.phase = self._matched(await load_cohort(self._site, permit))
        else:
            permit.check_matches()
            self.phase = await self._read_file()
            return
        permit.check(self.phase)

    async def take(self, step: wire.Round.ValueType, attempt: int) -> None:
        """Take a round before the solve that has passed `check_order`, if the policy allows it."""
        self.review()
        self.permit.reserve()
        if step == wire.ROUND_RELEASE:
            if self.permit.has_to_release and isinstance(self.phase, Matched):
                await self._release(self.phase)
            return
        try:
            async with asyncio.timeout(ROUND_SECONDS):
                await (self._match if step == wire.ROUND_MATCH else self._exchange)(attempt)
        except TimeoutError:
            detail = f"A peer stalled in the {round_name(step)} round. Ask its owner why."
            raise RoundError(wire.ERROR_CODE_TIMED_OUT, detail) from None
        finally:
            self.long_work = None

    def _meter(self, attempt: int) -> Meter:
        """A meter for this `attempt` at a round, which tells the owner and the coordinator."""
        pace = Pace()

        def announce(share: float) -> None:
            self.long_work = pace.at(share)
            self._tell(Advanced(run_id=self._run_id, attempt=attempt, share=share))

        return Meter(announce)

    def check_order(self, step: wire.Round.ValueType) -> None:
        """Refuse a round that needs the shared rows, if the match is not finished."""
        if step != wire.ROUND_MATCH and shared_rows_in(self.phase) is None:
            raise UsageError(f"The coordinator skipped the match of run {self._run_id}.")

    def hand_to_solve(self) -> Callable[[], None] | None:
        """End the rounds. If this party holds the response, give the call that starts its solve."""
        phase = self.phase
        plan = self.plan
        me = self.me
        dataset = self.permit.dataset
        self.check_order(wire.ROUND_SOLVE)
        if not isinstance(phase, Matched):
            return None
        self.phase = Solving(reading := phase.reading, phase.rows, phase.padded_ids)
        shared = replace(phase.shared, ids=[])  # IDs take as much memory as eight columns.

        def prepare() -> Work[Fit]:
            doubts = self.permit.warnings(reading)
            receipts = mechanism_of(plan.spec).load(RunStore(self._store, self._run_id), plan, me)
            return partial(solve_run, FitJob(shared, plan.spec, me.name, dataset), receipts, doubts)

        start = partial(self._site.solves.start, self._run_id, prepare, shared.cells)
        return start if me.holds_response else None

    async def _read_file(self) -> Unmatched:
        """Read the whole file, and check it against the policy.

        The response is checked here, on the whole file, before a peer has chosen any rows.
        """
        permit = self.permit
        dataset = permit.dataset
        async with permit.padded_reading():
            loaded = await self._site.loader.load(
                permit.section, dataset.source, permit.only_releases
            )
            phase = Unmatched(Reading.of(loaded), loaded.table)
            permit.check(phase)  # First, so that a refused offer tells nothing of the response.
            if self.me.holds_response:
                check_outcomes(loaded.table, self.plan.spec, dataset)
        return phase

    async def _match(self, attempt: int) -> None:
        plan = self.plan
        permit = self.permit
        record = self._store.run(self._run_id)
        is_solved = record is not None and record.round == wire.ROUND_SOLVE
        # A second one-sided match has another order, unless no ID is shared. That must not show.
        is_final = self._is_match_final or (is_solved and plan.spec.hide_members)
        if is_final or (reading := reading_in(self.phase)) is None:
            return
        permit.spend_attempt(wire.ROUND_MATCH)
        if not is_solved:
            self._store.forget_cohort(self._run_id)
        # The links come first, because a hub of the first release waits only briefly for a call.
        async with self.links.opened(plan, self.me, wire.ROUND_MATCH, attempt) as links:
            table = await self._take_whole_file(reading)
            self.review()
            permit.spend_match()
            matcher = Matcher(plan, permit, self.review, links, self._store)
            if plan.spec.hide_members:
                match = await match_one_sided(matcher, table.ids, self._meter(attempt))
            else:
                alignment = await matcher.shared_rows(table.ids)
                await matcher.compare_responses(table, alignment)
                match = Match(len(alignment), lambda: alignment)
        async with permit.padded_time(match.rows + match.padded_ids, len(table.columns)):
            aligned = await asyncio.to_thread(align, table, reading, match, permit)
            stored = await asyncio.to_thread(aligned.cohort.encode, table.ids * permit.is_hidden)
        if permit.is_hidden:
            found = f"found {aligned.reading.matched} shared IDs, which no other party learns"
            matcher.log(found, bytes.fromhex(aligned.cohort.list_digest))
        if not is_solved:
            self._store.save_cohort(self._run_id, stored)
        elif self._store.cohort(self._run_id).load().ids != aligned.cohort.ids:
            raise UsageError("The run was solved on other shared rows. Start a new run.")
        self.phase = self._matched(aligned)

    async def _take_whole_file(self, reading: Reading) -> Table:
        """The table of the offer's `reading`. It is read again if an earlier attempt has had it."""
        if isinstance(self.phase, Unmatched):
            await self._check_file(reading)
            whole = self.phase
        else:
            self.phase = Matching(reading, [])  # The old table goes before the new one comes.
            whole = await self._read_file()
            if (whole.reading.digest, whole.reading.columns) != (reading.digest, reading.columns):
                raise self._file_changed()
        self.phase = Matching(reading, whole.whole_file.ids)
        return whole.whole_file

    def _matched(self, aligned: Aligned) -> Matched:
        downloads = {
            sender.name: Download(self._store, self.plan, sender.name, len(aligned.table))
            for sender in self.plan.senders_to(self.me)
        }
        return Matched(aligned.reading, aligned.table, downloads, aligned.cohort.padded_ids)

    async def _release(self, phase: Matched) -> None:
        self.permit.spend_attempt(wire.ROUND_RELEASE)
        charge = self.permit.charge
        make = partial(make_release, phase.shared, self.plan, self.me, self.permit.dataset, charge)
        try:
            async with self.permit.padded_time(phase.rows, self.permit.features(phase)):
                draft = await asyncio.to_thread(make, self._stopped.is_set, phase.padded_ids)
        except OverflowError as error:
            detail = f"{error} Use a larger --epsilon, a smaller --tau-subs or narrower `ranges`."
            raise RoundError(wire.ERROR_CODE_INVALID_PLAN, detail) from None
        except DataError:
            await self._check_file(phase.reading)  # A file that changes while read looks damaged.
            raise
        await self._check_streamed_file(phase)
        self.review()  # Making a release can take minutes, in which the policy may change.
        self.permit.reserve()
        policy.check_charge(self.permit.dataset, charge)
        policy.check_sent(self.permit.dataset, draft.header)
        await self._store.save_release(draft, charge, self.permit.dataset.budget)
        self.tell_released()

    async def _exchange(self, attempt: int) -> None:
        """Move the stored releases, and then let the method make any follow-ups on the links."""
        self.permit.spend_attempt(wire.ROUND_EXCHANGE)
        phase = self.phase
        plan = self.plan
        async with self.links.opened(plan, self.me, wire.ROUND_EXCHANGE, attempt) as links:
            await move_releases(self._site, plan, self.me, self.downloads, self._delivered)
            exchange = Exchange(
                plan=plan,
                me=self.me,
                dataset=self.permit.dataset,
                shared=phase.shared if isinstance(phase, Matched) else None,
                padded_ids=phase.padded_ids if isinstance(phase, Matched) else 0,
                meter=self._meter(attempt),
                storage=RunStore(self._store, self._run_id),
                multiplication=OBLIVIOUS,
                review=self.review,
                check_file=partial(self._check_streamed_file, phase),
                announce=self.tell_released,
                once=partial(self._site.preparations.once, self._run_id),
                wait=asyncio.sleep,
            )
            await mechanism_of(plan.spec).exchange(exchange, links)

    async def _check_streamed_file(self, phase: Phase) -> None:
        """Refuse a table that stays on disk if its file has changed since the offer.

        Unlike a table in memory, such a table is read after the offer.
        """
        if isinstance(phase, Matched) and isinstance(phase.shared, StreamedTable):
            await self._check_file(phase.reading)

    async def _check_file(self, reading: Reading) -> None:
        async with self.permit.padded_reading():
            if await self._site.loader.digest(self.permit.dataset.file) != reading.digest:
                raise self._file_changed()

    def _file_changed(self) -> DataError:
        file = self.permit.dataset.file
        return DataError(f"{file} changed after the offer. Start the run again.")
