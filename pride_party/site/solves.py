"""The solves under way at a site.

How long a solve takes, and whether it works, depends on the raw cells and on the responses of rows
that a peer chose. So a solve is apart from its run: it holds no budget, timer, connection or thread
that a run could wait for, and its outcome goes only into the record that the owner reads.
"""

import asyncio
import logging
import sqlite3
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pride_party.model.gap import Cancelled
from pride_party.site.failures import as_round_error
from pride_party.site.store import Store
from pride_protocol.errors import PrideError
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.owner_pb2 import Fit, SiteRun

Result = TypeVar("Result")


class Solves:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._threads = ThreadPoolExecutor(thread_name_prefix="solve")

    def start(self, run_id: str, solve: Callable[[], Awaitable[Fit]]) -> None:
        """Solve for a stored run, unless that is under way. The run's record shows how it goes."""
        if run_id not in self._tasks:
            self._set_state(run_id, wire.RUN_STATE_RUNNING)
            self._tasks[run_id] = task = asyncio.create_task(self._solve(run_id, solve))
            task.add_done_callback(lambda _: self._tasks.pop(run_id))

    async def wait(self, run_id: str) -> bool:
        """Return when the run has no solve under way, and say whether it had one."""
        if task := self._tasks.get(run_id):
            await asyncio.wait([task])
        return task is not None

    async def cancel(self, run_id: str) -> bool:
        """Stop the run's solve, and say whether it had one."""
        if (task := self._tasks.get(run_id)) is None or not task.cancel():
            return False
        self._set_state(run_id, wire.RUN_STATE_CANCELLED)
        return await self.wait(run_id)

    async def close(self) -> None:
        """Stop all. Their records stay as after a kill, for the next start to find."""
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    async def in_thread(self, work: Callable[[Cancelled], Result]) -> Result:
        """Run `work` on a thread that no round needs. Its argument says when to give up."""
        stopped = threading.Event()
        try:
            return await asyncio.wrap_future(self._threads.submit(work, stopped.is_set))
        finally:
            stopped.set()

    async def _solve(self, run_id: str, solve: Callable[[], Awaitable[Fit]]) -> None:
        try:
            self._store.save_fit(run_id, await solve())
            self._set_state(run_id, wire.RUN_STATE_DONE)
        except Exception as error:
            reason = error if isinstance(error, PrideError) else as_round_error(error)
            try:
                self._set_state(run_id, wire.RUN_STATE_FAILED, str(reason))
            except (OSError, sqlite3.Error) as fault:
                logging.getLogger("pride").error("Run %s: %s", run_id, as_round_error(fault))

    def _set_state(self, run_id: str, state: wire.RunState.ValueType, error: str = "") -> None:
        record = self._store.run(run_id) or SiteRun()
        record.state, record.error = state, error
        self._store.save_run(record)
