"""The exchange round of a run by sums: the headers first, and then a transfer for each pair."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from pride_party.analysis.methods import released_table
from pride_party.analysis.sums_release import scores_of
from pride_party.analysis.sums_request import Request, make_request, seconds_for_request
from pride_party.data.table import DataError, Table
from pride_party.oblivious.base import ProtocolError
from pride_party.peers.dialling import bad_peer
from pride_party.peers.links import Link
from pride_party.peers.sums import ask_for_sums, serve_sums
from pride_party.runs.permit import Permit
from pride_party.runs.restoring import REQUEST_FILE, load_stored
from pride_party.site.store import Store


class Summing:
    """One attempt at all of a party's transfers, once the headers have been exchanged."""

    def __init__(
        self,
        store: Store,
        permit: Permit,
        shared: Table | None,
        review: Callable[[], None],
        check_file: Callable[[], Awaitable[None]],
        tell_released: Callable[[], None],
    ) -> None:
        """A party without its `shared` rows can only repeat what it has released."""
        self._store, self._permit, self._shared = store, permit, shared
        self._plan, self._me = permit.plan, permit.me
        self._review, self._check_file = review, check_file
        self._tell_released = tell_released
        self._scores: NDArray[np.int16] | None = None
        self._turn = asyncio.Lock()

    async def run(self, links: Sequence[Link]) -> None:
        """A holder must `prepare` first. The first failure stops all transfers, and is raised."""
        request = self._stored_request()
        try:
            async with asyncio.TaskGroup() as group:
                for link in links:
                    group.create_task(self._on_link(link, request))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    async def _on_link(self, link: Link, request: Request | None) -> None:
        """If both ends hold the response, the earlier one in the plan asks first."""
        plan, me, store = self._plan, self._me, self._store
        try:
            for name in sorted([me.name, link.peer.name], key=plan.names.index):
                if name == me.name and request:
                    await self._ask(link, request)
                elif name != me.name and link.peer.holds_response:
                    sent = store.sent(plan.run_id)
                    if sent and sent.header.marginals:
                        await self._serve(link)
        except ProtocolError as error:
            raise bad_peer(link.peer.name, str(error)) from None

    async def _serve(self, link: Link) -> None:
        store, plan = self._store, self._plan
        try:
            await serve_sums(link, store, plan, self._me.name, self._scored, self._review)
        finally:  # The link may break after the release.
            self._tell_released()

    async def _ask(self, link: Link, request: Request) -> None:
        """A public peer has sent its columns themselves, and has no sums."""
        stored = load_stored(self._store, self._plan, self._me)
        if not (header := stored[link.peer.name].header).marginals:
            return
        earlier = [*stored.values()][: [*stored].index(link.peer.name)]
        sketches = [(each.load(), each.header.sigma) for each in earlier if each.header.marginals]
        numbers, weights = await asyncio.to_thread(request.with_sketches, sketches)
        await ask_for_sums(
            link, self._store, self._plan, self._me.name, header, request.fitted, numbers, weights
        )

    def _stored_request(self) -> Request | None:
        stored = self._store.file(self._plan.run_id, REQUEST_FILE)
        return Request.from_bytes(stored) if stored else None

    async def prepare(self) -> None:
        """Store a holder's request. Any cells take the same work, and a wait guards that."""
        plan, shared, dataset = self._plan, self._table(), self._permit.dataset
        if self._store.file(plan.run_id, REQUEST_FILE):
            return
        sketches = load_stored(self._store, plan, self._me)
        exact = {
            name: each.as_received() for name, each in sketches.items() if not each.header.marginals
        }
        started = time.monotonic()
        request = await asyncio.to_thread(
            make_request, shared, exact, plan.spec, self._me.name, dataset
        )
        await asyncio.sleep(
            (started - time.monotonic()) % seconds_for_request(*request.numbers.shape)
        )
        # Only now, or a peer could break the link to skip the wait.
        self._store.save_file(plan.run_id, REQUEST_FILE, request.to_bytes())

    async def _scored(self) -> NDArray[np.int16]:
        """By the stored ranges, if the settings still give the columns that those are for."""
        async with self._turn:
            if self._scores is None:
                plan, summary = self._plan, self._store.release(self._plan.run_id)
                table = released_table(
                    self._table(), plan.spec, self._me.name, self._permit.dataset
                )
                columns = summary.sums.columns if summary else []
                if [c.features for c in table.columns] != [list(c.features) for c in columns]:
                    raise DataError(
                        "The data set's columns are no longer those of the run's ranges. Put the "
                        "settings back, or start a new run."
                    )
                scores = await asyncio.to_thread(scores_of(columns).of, table.blocks)
                await self._check_file()
                self._scores = scores
            return self._scores

    def _table(self) -> Table:
        if self._shared is None:
            raise DataError("The run's shared rows are not loaded. Ask for it to be resumed.")
        return self._shared
