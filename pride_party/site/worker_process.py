"""The process in which a site solves and refits, at the lowest priority.

The daemon sends each piece of work as a parcel, with a socket of its own. The outcome goes back on
that socket, and closing it stops the work. The process ends when its daemon does. If it dies
earlier, the next solve starts a new one.

The worker reads the releases itself, and for a refit also the data file. It never opens the
database: it leaves a run's result in `solved/`, and the daemon takes that in when the owner asks.
"""

import os
import pickle
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn, cast

import numpy as np

from pride_party.machine import return_large_arrays
from pride_party.model.gap import Cancelled
from pride_party.model.losses import Squared
from pride_party.model.outcome import Outcome
from pride_party.site.failures import as_round_error
from pride_party.site.parcel import unpack
from pride_protocol.errors import PrideError
from pride_protocol.terminal import start_daemon_process


def warm_up() -> None:
    """Have Numba set itself up, which takes a while on first use and need not be in a run."""
    Squared.of(Outcome(np.zeros(1))).evaluate(np.zeros(1))


def give_way(process_id: int) -> None:
    """Let a new process and its later threads have a core only if nothing else wants it."""
    os.setpriority(os.PRIO_PROCESS, process_id, 19)
    with suppress(AttributeError, OSError):  # Only Linux has this class, and a sandbox may bar it.
        os.sched_setscheduler(process_id, os.SCHED_IDLE, os.sched_param(0))


def run(control: socket.socket) -> NoReturn:
    """Be the worker of the daemon at the other end of `control`."""
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the daemon, which ends this.
        with suppress(OSError):  # If memory runs out, Linux then kills this and spares the daemon.
            Path("/proc/self/oom_score_adj").write_text("1000")
        serve(control)
    finally:
        os._exit(0)


def serve(control: socket.socket) -> None:
    """Start a thread for each parcel that arrives, until the daemon closes `control`."""
    while descriptors := socket.recv_fds(control, 1, 2)[1]:
        threading.Thread(target=_work, args=descriptors, daemon=True).start()


def _work(parcel: int, reply: int) -> None:
    """Do the work in the file `parcel`, and send its outcome on the socket `reply`."""

    def is_cancelled() -> bool:
        try:
            return not line.recv(1, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return False

    with socket.socket(fileno=reply) as line:
        try:
            outcome = pickle.dumps(
                cast(Callable[[Cancelled], object], unpack(parcel))(is_cancelled)
            )
        except Exception as error:
            reason = error if isinstance(error, PrideError) else as_round_error(error)
            outcome = pickle.dumps(PrideError(str(reason)))
        with suppress(OSError):
            line.sendall(outcome)


if __name__ == "__main__":
    start_daemon_process()
    return_large_arrays()
    warm_up()
    run(socket.socket(fileno=sys.stdin.fileno()))
