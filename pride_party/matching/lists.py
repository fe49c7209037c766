"""Long lists of points: computing them on several threads, receiving and shuffling them."""

import asyncio
import os
import secrets
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pride_party.matching.blinding import POINT_BYTES

Points = NDArray[np.void]
Places = NDArray[np.intp]

SORTABLE_POINT = np.dtype(f"S{POINT_BYTES}")
"""The NumPy type through which points are sorted and compared.

Strings compare faster than raw bytes, but drop trailing zeros from a point that is taken out.
"""

_BATCH_POINTS = 2048
"""Points in one batch: a fraction of a second's work, after which a run can be cancelled."""

_THREADS = min(os.cpu_count() or 1, 4)
"""Threads that work at once, one to a core. Beyond 4, they mostly wait for the interpreter."""


class Link(Protocol):
    """An ordered, private connection between two parties of a match."""

    async def send(self, data: bytes) -> None:
        """Send one message."""

    async def receive(self, limit: int) -> bytes:
        """The next message, as one `send` sent it. More than `limit` bytes is an error."""

    def broken(self, reason: str) -> Exception:
        """The error to raise when the other side breaks the protocol."""


async def in_batches(
    work: Callable[[slice], list[bytes]],
    count: int,
    size: int = POINT_BYTES,
    on_done: Callable[[int], None] = lambda count: None,
) -> Points:
    """The `count` values of `size` bytes that `work` makes, in batches on several threads.

    Between batches, the run can be cancelled, and `on_done` gets the number of new values.
    """
    points = np.empty(count, f"V{size}")

    def fill(batch: slice) -> None:
        points[batch] = np.frombuffer(b"".join(work(batch)), points.dtype)

    step = _BATCH_POINTS * _THREADS
    for first in range(0, count, step):
        starts = range(first, min(first + step, count), _BATCH_POINTS)
        await asyncio.gather(
            *(asyncio.to_thread(fill, slice(s, s + _BATCH_POINTS)) for s in starts)
        )
        on_done(min(step, count - first))
    return points


async def receive_points(link: Link, limit: int, size: int = POINT_BYTES) -> Points:
    """The next message on the `link`, as a list of up to `limit` values of `size` bytes."""
    data = await link.receive(limit * size)
    if len(data) % size:
        raise link.broken("it sent part of a point")
    return np.frombuffer(data, f"V{size}")


def permutation(count: int) -> Places:
    """A secret random order of so many places."""
    return np.array(secrets.SystemRandom().sample(range(count), count), np.intp)
