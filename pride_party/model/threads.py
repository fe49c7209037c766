"""How the linear algebra uses the cores.

The threads of BLAS wait for each other by spinning. In a narrow product they meet so often that
they gain little, and if another program has one of the cores, the product takes tens of times as
long. So narrow work runs on one BLAS thread, and long sums are split among ordinary threads.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  It loads a BLAS of its own, which the controller must find.
from threadpoolctl import ThreadpoolController

from pride_party.model.arrays import Floats

Item = TypeVar("Item")
Made = TypeVar("Made")

_NARROW_WIDTH = 1000
"""Width of a matrix, in columns, from about which the threads of BLAS gain more than their waiting
costs."""

_SUMMING_THREADS = min(os.cpu_count() or 1, 8)
"""Most threads among which a long sum is split: one for each core, up to 8."""

_controller = cache(ThreadpoolController)
_users_lock = threading.Lock()
_limit = ExitStack()
_users = 0
"""How many callers are inside `threads_for` and need the limit of one BLAS thread."""


@contextmanager
def threads_for(width: int) -> Iterator[None]:
    """Limit BLAS to one thread, if the work's square matrices have a narrow `width`.

    The limit is the whole process's.
    """
    global _users
    if width >= _NARROW_WIDTH:
        yield
        return
    with _users_lock:
        _users += 1
        if _users == 1:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _users_lock:
            _users -= 1
            if not _users:
                _limit.close()


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """NumPy's `eigh` on one BLAS thread, since at any size it is many narrow products."""
    with threads_for(0):
        return np.linalg.eigh(matrix)


def in_threads(work: Callable[[Item], Made], items: Sequence[Item]) -> list[Made]:
    """The results of the `work` on the `items`, in their order, from a thread for each core.

    The `work` must spend its time where NumPy or Numba has let go of Python's lock, and the caller
    must limit BLAS by `threads_for`.
    """
    results: dict[int, Made] = {}
    places = iter(range(len(items)))
    errors = np.geterr()

    def share() -> None:
        with np.errstate(**errors):  # A new thread would warn, where its caller does not.
            for place in places:
                results[place] = work(items[place])

    helpers = min(_SUMMING_THREADS, len(items) // 2) - 1
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        started = [pool.submit(share) for _ in range(helpers)]
        share()
        for each in started:
            each.result()
    return [results[place] for place in range(len(items))]


def add_up(square: Callable[[int], Floats], starts: range, width: int) -> Floats:
    """The sum of the matrices `square(start)` over the `starts`, on several threads if narrow."""

    def share(some: range) -> Floats:
        return sum(map(square, some), np.zeros((width, width)))

    if width >= _NARROW_WIDTH or (count := min(2 * _SUMMING_THREADS, len(starts))) < 4:
        return share(starts)
    with threads_for(width):
        return np.asarray(sum(in_threads(share, [starts[n::count] for n in range(count)])))
