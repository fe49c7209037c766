"""What a party does in each round of one run. Each round can be repeated safely."""

import asyncio
import threading
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from pride_party.analysis import solving
from pride_party.analysis.methods import charge_for, make_sketch
from pride_party.analysis.sketch_format import header_of, summary_of
from pride_party.config import Dataset
from pride_party.data.streamed import StreamedTable
from pride_party.data.table import Column, DataError, Table
from pride_party.peers.links import Links
from pride_party.peers.transfer import Download, deliver, fetch
from pride_party.runs.cohort import Matcher, comparison_hint, id_hints
from pride_party.runs.restoring import load_cohort, load_received
from pride_party.site import policy
from pride_party.site.approval import describe_request
from pride_party.site.audit import Event
from pride_party.site.loading import Loaded
from pride_party.site.site import Site
from pride_protocol.errors import RoundError, UsageError
from pride_protocol.plan import Member, Plan
from pride_protocol.transport import RefusalError
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.owner_pb2 import Fit


class Rounds:
    _table: Table
    """All of the file's rows, and once they are matched, the shared ones."""

    def __init__(self, site: Site, plan: Plan, me: Member) -> None:
        self._site, self._store, self.plan, self.me = site, site.store, plan, me
        self.dataset = policy.check_plan(plan, me, site.policy.read())
        """Its settings, as they were when `review` last passed."""
        self.lacks_approval = False
        """Whether the policy accepted the run without asking the owner."""
        self._columns: tuple[Column, ...] = ()
        self._has_accepted_schema = False
        self._stopped = threading.Event()
        self._links: dict[int, Links] = {}
        self._digest, self._matches, self._is_whole = "", 0, False
        self.downloads: dict[str, Download] = {}
        self.columns = self.rows = 0
        """There are rows only while the match is finished."""
        self.notes: list[str] = []

    @property
    def _is_committed(self) -> bool:
        """Whether a sketch, ours or a peer's, depends on the stored match."""
        run_id = self.plan.run_id
        received = (self._store.received(run_id, member.name) for member in self.plan.members)
        return self._store.sent(run_id) is not None or any(received)

    @property
    def has_more_to_give(self) -> bool:
        """False if the run is past all that its owner approved."""
        return self._has_to_release or not self._is_committed

    @property
    def _has_to_release(self) -> bool:
        return bool(self.plan.receivers_of(self.me)) and not self._store.sent(self.plan.run_id)

    @property
    def _peers(self) -> list[str]:
        return [member.name for member in self.plan.members if member != self.me]

    @property
    def hides_solve_time(self) -> bool:
        """True unless the policy says otherwise now, and still allows the run."""
        try:
            self.review()
        except RoundError:
            return True
        return self.dataset.hide_solve_time

    def stop(self) -> None:
        self._stopped.set()
        for links in self._links.values():
            links.close()

    def move(self, plan: Plan) -> None:
        """Take the members' present addresses and certificates."""
        if plan.terms != self.plan.terms:
            raise UsageError("The coordinator changed the plan of a run under way.")
        self.plan, self.me = plan, plan.member(self.me.name) or self.me

    def review(self) -> None:
        """Put the run to the policy as it is on disk now. Raise `RoundError` if that refuses it."""
        config = self._site.policy.read()
        if config.datasets.get(self.plan.spec.dataset) is self.dataset:
            return
        dataset = policy.check_plan(self.plan, self.me, config)
        policy.check_edit(self.dataset, dataset, self.lacks_approval)
        self._check_schema(dataset)
        policy.check_stored(dataset, self.rows, self._store.ledger.charge_of(self.plan.run_id))
        self.dataset = dataset

    def links(self, attempt: int) -> Links:
        """A spoke may call before the hub has heard of the attempt."""
        if attempt not in self._links:
            if len(self._links) >= 2 * policy.MATCHES_PER_OFFER:
                raise RefusalError("This run has had too many attempts at its match.")
            self._links[attempt] = Links(self._site, self.plan, attempt)
        return self._links[attempt]

    def request(self) -> str:
        """What the owner is asked to approve."""
        with suppress(RoundError):  # A run that the policy now refuses fails in its next round.
            self.review()
            self._reserve()
        ledger, run_id = self._store.ledger, self.plan.run_id
        charge = ledger.charge_of(run_id) or charge_for(
            self.plan.run_id, self.plan.spec, self.dataset
        )
        return describe_request(self.plan, self.me, self.dataset, self._columns, charge, ledger)

    def hints(self, code: wire.ErrorCode.ValueType) -> str:
        """What this site can add to the reason for a failure, wherever the run failed."""
        if code == wire.ERROR_CODE_RESPONSES_DIFFER and self.me.holds_response:
            return comparison_hint(self.plan, self.dataset)
        if code != wire.ERROR_CODE_TOO_FEW_ROWS or not self._is_whole:
            return ""
        return id_hints(self._table.ids, self.dataset)

    async def offer(self) -> None:
        """Make sure that the run can go ahead, and restore what is stored of it."""
        plan, me, store = self.plan, self.me, self._store
        self._reserve()
        if (sent := store.sent(plan.run_id)) and not me.holds_response:
            self.columns, self.rows = sent.header.features, sent.header.rows
        elif store.has_cohort(plan.run_id) or self._is_committed:
            self._adopt(await load_cohort(self._site, plan, self.dataset, not me.holds_response))
            self._matched()
        else:
            policy.check_matches(self.dataset, self._peers, store.ledger.matches(plan.spec.dataset))
            await self._load()
        policy.check_stored(self.dataset, self.rows, store.ledger.charge_of(plan.run_id))

    async def take(self, step: wire.Round.ValueType, attempt: int) -> None:
        """Take the match, the release or the exchange, if the policy still allows the run."""
        self.review()
        self._reserve()
        if step == wire.ROUND_MATCH:
            await self._match(attempt)
        elif step == wire.ROUND_RELEASE:
            await self._release()
        else:
            await self._exchange()

    async def solve(self) -> Fit:
        """Fit the shared rows. It uses up the table, so no round can follow it."""
        self._table = replace(self._table, ids=[])  # They take as much memory as eight columns.
        received = await load_received(self._store, self.plan, self.me)
        response = solving.response_for(self._table, self.plan.spec, self.dataset)
        work = partial(solving.solve, self._table, response, received, self.plan.spec)
        fit, _ = await self._site.solves.in_thread(work)
        return fit

    def _reserve(self) -> None:
        if self._has_to_release:
            charge = charge_for(self.plan.run_id, self.plan.spec, self.dataset)
            self._store.ledger.reserve(charge, self.dataset.budget)

    async def _load(self) -> None:
        """Read the whole file. Its response is checked here, before a peer has chosen any rows."""
        spec, holds = self.plan.spec, self.me.holds_response
        self._adopt(await self._site.loader.load(spec.dataset, self.dataset.source, not holds))
        self._is_whole = True
        if holds:
            solving.response_for(self._table, spec, self.dataset, whole_file=True)

    def _adopt(self, loaded: Loaded) -> None:
        columns = loaded.table.columns
        if self._digest and (loaded.digest, columns) != (self._digest, self._columns):
            raise self._changed()
        self._table, self._columns, self._digest = loaded.table, columns, loaded.digest
        self.columns, self.notes = len(loaded.table.features), loaded.notes
        self._has_accepted_schema = loaded.is_accepted
        self._check_schema(self.dataset)

    def _check_schema(self, dataset: Dataset) -> None:
        if self._columns:
            policy.check_accepted(dataset, self._has_accepted_schema)
            policy.check_columns(self.plan, self.me, dataset, self._columns)

    async def _match(self, attempt: int) -> None:
        if self._is_committed:
            return
        if (matches := self._matches + 1) > policy.MATCHES_PER_OFFER:
            raise UsageError("The coordinator asked for the match too often. Start a new run.")
        self._matches, self.rows, self.downloads = matches, 0, {}
        record = self._store.run(self.plan.run_id)
        if not (is_solved := record is not None and record.round == wire.ROUND_SOLVE):
            self._store.forget_cohort(self.plan.run_id)
        if matches > 1 or not self._is_whole:  # An earlier attempt may have moved the rows.
            await self._load()
        await self._check_file()
        try:
            async with self.links(attempt).opened(self.plan, self.review) as intersect:
                self._count_match()
                matcher = Matcher(
                    self.plan, self.dataset, intersect, self._log_match, self._check_list
                )
                order = await matcher.shared_rows(self._table.ids)
                await matcher.compare(self._response_digest(order))
                shared = await asyncio.to_thread(self._table.take, order, overwrite=True)
        finally:
            self.links(attempt).close()
        if not is_solved:
            self._store.save_cohort(self.plan.run_id, shared.ids, self._digest)
        elif self._store.cohort(self.plan.run_id)[0] != shared.ids:
            raise UsageError("The run was solved on other shared rows. Start a new run.")
        self._table = shared
        self._matched()

    def _count_match(self) -> None:
        ledger, name = self._store.ledger, self.plan.spec.dataset
        self.review()
        policy.check_matches(self.dataset, self._peers, ledger.matches(name))
        ledger.count_match(self.plan.run_id, name, self._peers)

    def _check_list(self, length: int) -> None:
        self.review()
        policy.check_peer_list(self.dataset, length)

    def _response_digest(self, rows: list[int]) -> bytes | None:
        """None unless the owner allows the comparison. No choice of rows can make it fail."""
        self.review()
        if not policy.compares_responses(self.plan, self.me, self.dataset):
            return None
        spec = self.plan.spec
        return solving.response_for(self._table, spec, self.dataset, whole_file=True).digest(rows)

    async def _check_file(self) -> None:
        if await self._site.loader.digest(self.dataset.file) != self._digest:
            raise self._changed()

    def _changed(self) -> DataError:
        return DataError(f"{self.dataset.file} changed after the offer. Start the run again.")

    def _matched(self) -> None:
        self.rows, self._is_whole = len(self._table.ids), False
        self.downloads = {
            sender.name: Download(self._store, self.plan, sender.name, self.rows)
            for sender in self.plan.senders_to(self.me)
        }

    async def _release(self) -> None:
        plan, dataset = self.plan, self.dataset
        if not self._has_to_release:
            return
        charge = charge_for(plan.run_id, plan.spec, dataset)
        try:
            sketch = await asyncio.to_thread(
                make_sketch, self._table, plan.spec, dataset, charge, self._stopped.is_set
            )
        except OverflowError as error:
            detail = f"{error} Use a larger --epsilon, a smaller --tau-subs or narrower `ranges`."
            raise RoundError(wire.ERROR_CODE_INVALID_PLAN, detail) from None
        except DataError:
            await self._check_file()  # A file that changes under a reader looks damaged to it.
            raise
        if isinstance(self._table, StreamedTable):
            await self._check_file()  # It has only now been read.
        header = header_of(sketch, self.rows, self.columns)
        described = summary_of(sketch, header, plan.spec)
        self.review()  # A sketch can take minutes.
        policy.check_stored(self.dataset, self.rows, charge)
        budget = self.dataset.budget
        await self._store.save_release(sketch.values, header, described, charge, budget)

    async def _exchange(self) -> None:
        site, run_id, transfers = self._site, self.plan.run_id, []
        for sender in self.plan.senders_to(self.me):
            if not (download := self.downloads[sender.name]).is_whole:
                transfers.append(
                    fetch(site, run_id, sender, download)
                    if sender.address
                    else download.delivered()
                )
        if self.me.address is None:
            transfers += [deliver(site, run_id, to) for to in self.plan.receivers_of(self.me)]
        await _together(transfers)

    def _log_match(self, detail: str, digest: bytes) -> None:
        peers = ", ".join(self._peers)
        self._store.audit.record(self.plan.run_id, Event.MATCH, peers, detail, digest)


async def _together(steps: Iterable[Coroutine[None, None, None]]) -> None:
    """The first failure stops the others, and is the one raised."""
    try:
        async with asyncio.TaskGroup() as group:
            for step in steps:
                group.create_task(step)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
