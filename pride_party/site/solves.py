"""The solves under way at a site.

How long a solve takes, and whether it works, depends on the raw cells and on the responses of rows
that a peer chose. So a solve is apart from its run. It is in the worker process, and holds no
budget, timer, connection or thread that a run could wait for. The daemon does not even write its
outcome down until the owner asks, because a peer could notice that pause.
"""

import asyncio
from collections.abc import Callable
from functools import partial
from pathlib import Path

from pride_party.model.arrays import Floats
from pride_party.model.gap import Cancelled
from pride_party.site.failures import as_round_error
from pride_party.site.store import Store
from pride_party.site.worker import Work, Worker
from pride_protocol.errors import PrideError
from pride_protocol.state import write_private
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.owner_pb2 import Fit


class Solves:
    """The solves that the worker process is doing, at most one for each run."""

    def __init__(self, store: Store, worker: Worker) -> None:
        self._store = store
        self.worker = worker
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._errors: dict[str, str] = {}

    def start(
        self, run_id: str, prepare: Callable[[], Work[Fit]], table: Floats | None = None
    ) -> None:
        """Solve for a stored run, unless that is under way. The run's record shows how it goes.

        `prepare` gives the work, which takes over the `table`.
        """
        if run_id not in self._tasks:
            self._errors.pop(run_id, None)
            self._store.set_state(run_id, wire.RUN_STATE_RUNNING)
            self._tasks[run_id] = task = asyncio.create_task(self._solve(run_id, prepare, table))
            task.add_done_callback(lambda _: self._tasks.pop(run_id))

    def collect(self) -> None:
        """Bring the records of all finished solves up to date."""
        self._store.collect_fits()
        for run_id, error in list(self._errors.items()):
            self._store.set_state(run_id, wire.RUN_STATE_FAILED, error)
            del self._errors[run_id]

    async def wait(self, run_id: str) -> bool:
        """Return when the run's record has the outcome of any solve. Say if one was under way."""
        if task := self._tasks.get(run_id):
            await asyncio.wait([task])
        self.collect()
        return task is not None

    async def cancel(self, run_id: str) -> bool:
        """Stop the run's solve, and say whether it had one."""
        if (task := self._tasks.get(run_id)) is None or not task.cancel():
            return False
        self._store.set_state(run_id, wire.RUN_STATE_CANCELLED)
        return await self.wait(run_id)

    async def close(self) -> None:
        """Stop all solves. Their records stay as after a kill, for the next start to find."""
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)
        self.worker.close()
        self.collect()

    async def _solve(
        self, run_id: str, prepare: Callable[[], Work[Fit]], table: Floats | None
    ) -> None:
        try:
            path = self._store.finished_fit_path(run_id)
            await self.worker.run(partial(_leave_fit, prepare(), path), table)
        except Exception as error:
            reason = error if isinstance(error, PrideError) else as_round_error(error)
            self._errors[run_id] = str(reason)


def _leave_fit(solve: Work[Fit], path: Path, cancelled: Cancelled) -> None:
    """In the worker, solve and write the fit to `path`. A `cancelled` solve's fit is discarded."""
    fit = solve(cancelled)
    if not cancelled():
        write_private(path, fit.SerializeToString())
