"""Writing and checking a release's bytes while more of them arrive."""

import asyncio
import hashlib
import os
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from pride_protocol.state import open_private
from pride_protocol.transport import CHUNK_BYTES

_MOST_JOBS = 16
"""The most jobs that may wait for the threads. Each chunk has two, so at most 8 MB are in
memory."""


class Sink:
    """A file that chunks are appended to, and checked against a checksum and for finite values.

    Checking, writing and syncing each have a thread, so that none waits for another.
    """

    def __init__(self, path: Path) -> None:
        self._file = open_private(path, "ab")
        self.size = self._file.tell()
        self._closed = False
        self._digest = hashlib.sha256()
        self._is_finite = True
        self._partial_value = b""
        self._checker, self._writer, self._syncer = (ThreadPoolExecutor(1) for _ in range(3))
        self._jobs: deque[Future[object]] = deque()
        self._jobs.append(self._checker.submit(self._catch_up, path, self.size))
        self._sync: Future[None] | None = None

    def close(self) -> None:
        """Close the file. Raise if any write or sync has failed, as bytes may then be missing."""
        self._closed = True
        for thread in (self._checker, self._writer, self._syncer):
            thread.shutdown()
        self._file.close()
        for job in filter(None, [*self._jobs, self._sync]):
            job.result()

    async def add(self, chunk: bytes) -> None:
        """Queue the next `chunk`. It waits only if the threads have fallen behind."""
        self.size += len(chunk)
        self._jobs.append(self._writer.submit(self._write, chunk))
        self._jobs.append(self._checker.submit(self._check, chunk))
        await self._wait(_MOST_JOBS)

    async def fault(self, sha256: bytes) -> str | None:
        """What is wrong with the whole file, once all of it is written, or None if nothing is."""
        await self._wait(0)
        if self._sync:
            await asyncio.shield(asyncio.wrap_future(self._sync))
        if self._digest.digest() != sha256:
            return "its sketch does not match its checksum"
        return None if self._is_finite else "its sketch holds NaN or infinity"

    async def _wait(self, most_jobs: int) -> None:
        while len(self._jobs) > most_jobs:
            if not self._jobs[0].done():
                await asyncio.shield(asyncio.wrap_future(self._jobs[0]))
            self._jobs.popleft().result()

    def _write(self, chunk: bytes) -> None:
        self._file.write(chunk)
        if self._sync is None or self._sync.done():
            if self._sync:
                self._sync.result()  # The system reports a failed sync only once.
            self._sync = self._syncer.submit(os.fsync, self._file.fileno())

    def _catch_up(self, path: Path, size: int) -> None:
        """Check the `size` bytes that an earlier call has left in the file."""
        with path.open("rb") as file:
            while not self._closed and (chunk := file.read(min(CHUNK_BYTES, size - file.tell()))):
                self._check(chunk)

    def _check(self, chunk: bytes) -> None:
        self._digest.update(chunk)
        data = self._partial_value + chunk
        self._is_finite &= bool(np.isfinite(np.frombuffer(data, "<f4", len(data) // 4)).all())
        self._partial_value = data[len(data) - len(data) % 4 :]
