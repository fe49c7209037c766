"""Waiting for a coroutine from ordinary code, also in a notebook whose own loop is running."""

import asyncio
import threading
from collections.abc import Coroutine
from functools import cache
from typing import Any, TypeVar

Result = TypeVar("Result")


@cache
def _loop() -> asyncio.AbstractEventLoop:
    """The one event loop, in a background thread, on which `wait_for` runs coroutines."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="pride", daemon=True).start()
    return loop


def wait_for(coroutine: Coroutine[Any, Any, Result]) -> Result:
    """Run the `coroutine` on a loop of its own, and give its result."""
    future = asyncio.run_coroutine_threadsafe(coroutine, _loop())
    try:
        return future.result()
    finally:
        future.cancel()  # After Ctrl-C.
