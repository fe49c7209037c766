"""Work for a run that outlasts whoever asked for it, so that it is not begun twice."""

import asyncio
from collections.abc import Callable, Coroutine


class SharedTasks:
    """At most one task for each run, which any number of callers can wait for."""

    def __init__(self) -> None:
        self._tasks: dict[str, asyncio.Task[None]] = {}

    async def once(self, run_id: str, work: Callable[[], Coroutine[None, None, None]]) -> None:
        """Wait for the run's task, which starts with this `work` unless it is under way.

        Cancelling the wait leaves the task running.
        """

        def forget(task: asyncio.Task[None]) -> None:
            del self._tasks[run_id]
            if not task.cancelled():
                task.exception()  # If nobody waits any more, asyncio would log its text.

        if run_id not in self._tasks:
            self._tasks[run_id] = asyncio.create_task(work())
            self._tasks[run_id].add_done_callback(forget)
        await asyncio.shield(self._tasks[run_id])
