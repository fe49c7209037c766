"""How far a long match or transfer is, and how long the rest will take."""

import time
from collections.abc import Callable

from pride_protocol.hiding import duration_text
from pride_protocol.v1.run_pb2 import Progress

STEPS = 50
"""The number of equal steps in which long work is reported."""


class Meter:
    """A count of the work in one attempt at a round, in any one unit.

    Each step is announced once, however long it takes. So the announcements depend on the amount
    of work alone.
    """

    def __init__(self, announce: Callable[[float], None] = lambda share: None) -> None:
        self._announce = announce
        self._total = self._done = self._steps = 0

    def expect(self, amount: int) -> None:
        """Add this `amount` to the work that is to be done."""
        self._total += amount

    def add(self, amount: int) -> None:
        """Note that this `amount` is done. Work that was not expected is not announced."""
        if not self._total:
            return
        self._done += amount
        if (steps := min(STEPS * self._done // self._total, STEPS)) > self._steps:
            self._steps = steps
            self._announce(steps / STEPS)


class Pace:
    """The speed of one party's work, since its first step."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def at(self, share: float) -> Progress:
        """The progress of work of which this `share` is done now."""
        self._first = first_share, started = self._first or (share, time.monotonic())
        if share <= first_share:
            return Progress(share=share)
        seconds = (time.monotonic() - started) * (1 - share) / (share - first_share)
        return Progress(share=share, seconds_left=seconds)


def progress_text(progress: Progress) -> str:
    """The share that is done, with the time left if that is known."""
    left = f", about {duration_text(progress.seconds_left)} left"
    return f"{progress.share:.0%}" + left * bool(progress.seconds_left)


def progress_json(progress: Progress | None) -> dict[str, float | None] | None:
    """The `progress` as the commands print it with --json."""
    if not (progress and progress.share):
        return None
    is_known = progress.HasField("seconds_left")
    return {"share": progress.share, "seconds_left": progress.seconds_left if is_known else None}
