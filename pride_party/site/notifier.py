"""Telling the owner that a run waits, by a program of the site's choice."""

import asyncio
import json
import logging
import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

_log = logging.getLogger("pride")

NOTICE_SECONDS = 30
"""How long the program may take for one notice, after which it is killed."""

_MOST_RUNNING = 4
"""The most programs that run at once. Further notices wait for their turn."""

_MOST_PENDING = 100
"""The most notices that wait. More are dropped, or a coordinator could fill the memory."""


class Notifier:
    """The notices under way. No run waits for one, or hears how it went."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()
        self._turns = asyncio.Semaphore(_MOST_RUNNING)

    def tell(self, command: Sequence[str], folder: Path, notice: Mapping[str, object]) -> None:
        """Start the `command` in this `folder`, without a shell, with the `notice` as its input."""
        if command and len(self._tasks) < _MOST_PENDING:
            task = asyncio.create_task(self._run(command, folder, json.dumps(notice) + "\n"))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        """End all programs that are still running."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _run(self, command: Sequence[str], folder: Path, notice: str) -> None:
        try:
            async with self._turns:
                status = await _exit_status(command, folder, notice.encode())
            fault = f"ended with the status {status}" if status else ""
        except TimeoutError:
            fault = f"took over {NOTICE_SECONDS} s, and was killed"
        except OSError as error:
            fault = f"could not be started: {error.strerror}"
        if fault:
            _log.error("The program in `notify` %s. The run still waits for approval", fault)


async def _exit_status(command: Sequence[str], folder: Path, notice: bytes) -> int:
    """Run the `command` to its end. Its output is dropped, as it may repeat a peer's text."""
    process = await asyncio.create_subprocess_exec(
        *command,
        cwd=folder,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        await asyncio.wait_for(process.communicate(notice), NOTICE_SECONDS)
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return await process.wait()
