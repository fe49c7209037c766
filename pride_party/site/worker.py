"""The daemon's side of its worker process.

Handing work over takes a time that depends on the table's shape alone. It never waits for the
worker, so nothing here shows whether that is busy.
"""

import asyncio
import os
import pickle
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

from pride_party.model.arrays import Floats
from pride_party.model.gap import Cancelled
from pride_party.site import worker_process
from pride_party.site.parcel import pack
from pride_protocol.errors import PrideError

Result = TypeVar("Result")

Work = Callable[[Cancelled], Result]
"""A function for the worker process, which can be pickled. Its argument says when to give up."""


class Worker:
    """The daemon's handle on the process that solves and refits.

    If that process has ended, or was never started, the next work starts it.
    """

    def __init__(self, gives_way: bool = True) -> None:
        """A worker that `gives_way` has the lowest priority, and any other the daemon's own."""
        self._gives_way = gives_way
        self._control: socket.socket | None = None
        self._process_id = 0

    def fork(self) -> None:
        """Start the worker as a copy of this process, which saves loading the libraries again.

        That is safe only on Linux, and before gRPC or Polars has started a thread.
        """
        if sys.platform != "linux":
            return
        with self._new_control() as theirs:
            self._process_id = os.fork()
            if not self._process_id:
                cast(socket.socket, self._control).close()
                worker_process.run(theirs)
        self._set_priority()

    async def run(self, work: Work[Result], table: Floats | None = None) -> Result:
        """Give the result of the `work`, or raise `PrideError`. It takes over the `table`."""
        loop = asyncio.get_running_loop()
        ours, theirs = socket.socketpair()
        reply = bytearray()
        with ours:
            with theirs, await asyncio.to_thread(pack, work, table) as parcel:
                self._send([parcel.fileno(), theirs.fileno()])
            ours.setblocking(False)
            with suppress(ConnectionError):
                while chunk := await loop.sock_recv(ours, 2**20):
                    reply += chunk
        try:
            outcome = pickle.loads(reply)  # noqa: S301 (It comes from this daemon's own worker.)
        except (EOFError, pickle.UnpicklingError):
            raise PrideError(
                "The process that solves was killed, most likely because the machine ran out of "
                "memory. Free some, and ask again. A refit with fewer --terms needs less."
            ) from None
        if isinstance(outcome, PrideError):
            raise outcome
        return cast(Result, outcome)

    def close(self) -> None:
        """End the process, with all its work."""
        if self._control:
            self._control.close()
            self._control = None
        if process_id := self._process_id:
            self._process_id = 0
            os.kill(process_id, signal.SIGKILL)
            # On a busy machine even its end may have to wait, and the daemon must not.
            threading.Thread(target=os.waitpid, args=(process_id, 0), daemon=True).start()

    def _send(self, descriptors: list[int]) -> None:
        if self._control:
            with suppress(ConnectionError):
                socket.send_fds(self._control, [b"."], descriptors)
                return
        self.close()
        with self._new_control() as theirs:
            self._spawn(theirs)
        socket.send_fds(cast(socket.socket, self._control), [b"."], descriptors)

    def _new_control(self) -> socket.socket:
        """Keep one end of a new pair of sockets, and give the worker's."""
        self._control, theirs = socket.socketpair()
        self._control.setblocking(False)
        return theirs

    def _spawn(self, theirs: socket.socket) -> None:
        command = [sys.executable, "-P", "-m", worker_process.__name__]
        as_input = [(os.POSIX_SPAWN_DUP2, theirs.fileno(), 0)]
        self._process_id = os.posix_spawn(
            sys.executable, command, os.environ, file_actions=as_input
        )
        self._set_priority()

    def _set_priority(self) -> None:
        if self._gives_way:
            worker_process.give_way(self._process_id)
