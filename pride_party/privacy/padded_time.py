"""Hiding how long some work has taken."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

Wait = Callable[[float], Awaitable[None]]
"""A call that lets so many seconds pass."""


@asynccontextmanager
async def padded_time(period: float, wait: Wait = asyncio.sleep) -> AsyncIterator[None]:
    """End the block at the next multiple of a `period` of seconds, also if it fails.

    The period must depend on public shapes alone, and be well above the work's usual time. A period
    of 0 pads nothing. A cancelled block ends at once, so store its outcome only afterwards: a peer
    could otherwise skip the wait, and see whether the work was done.
    """
    started = time.monotonic()

    async def pad() -> None:
        if period:
            await wait((started - time.monotonic()) % period)

    try:
        yield
    except Exception:
        await pad()
        raise
    await pad()


def seconds_for_cells(rows: int, columns: int) -> float:
    """A time well above what a slow machine takes to move, sort or score a table of this shape."""
    return 0.25 + rows * (columns + 5) * 3e-7
