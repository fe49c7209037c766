"""The exact product of a table on disk, computed by the site's own Dask workers.

Each worker reads, scores and projects some columns. Integer sums do not depend on their order, so
the total is the one that a single machine gets. It comes back without noise, which the daemon adds.
"""

import hashlib
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import pride_party
from pride_party.data.files import file_digest, readable
from pride_party.data.streamed import StreamedTable
from pride_party.data.table import DataError
from pride_party.model.gap import Cancelled
from pride_party.privacy.projection import Srht
from pride_party.privacy.scores import Integers, Scoring, score_table

if TYPE_CHECKING:
    from distributed import Client, Future, Security

TASK_CELLS = 2**26
"""Cells that one task scores and projects: half a gigabyte, against which a task's overhead is
small."""

MOST_TASKS = 128
"""Most tasks for one product. Each returns sums of the whole sketch's shape, however few its
columns."""

SECONDS_WITHOUT_WORKERS = 600
"""Seconds to wait on a cluster without workers: long enough for a batch system to start new
ones."""


def multiply(
    table: StreamedTable, scorings: Sequence[Scoring], projection: Srht, code: str
) -> Integers:
    """Score and project some columns of the `table`, as one task on a worker.

    The sensitivity holds only for the daemon's own file and its own code, so both are checked.
    `code` is the daemon's digest of its code.
    """
    if _code_digest() != code:
        raise DataError("A Dask worker has another version of PrIDE. Install the daemon's there.")
    _check_copy(table)
    product = projection.apply(score_table(table.blocks, scorings).blocks(), len(table))
    _check_copy(table)
    return product


def multiply_on_cluster(
    scheduler: str,
    table: StreamedTable,
    scorings: Sequence[Scoring],
    cancelled: Cancelled,
    projection: Srht,
) -> Integers:
    """Score the `table` and apply the `projection` on the `scheduler`'s workers, without noise."""
    rows = len(table)
    step = max(TASK_CELLS // rows, 1 + len(scorings) // MOST_TASKS)
    total = np.zeros((rows, projection.gain), np.int64)
    advice = "its scheduler is running there, and accepts this site's TLS certificate"
    try:
        from distributed import Client

        security = _security() if scheduler.startswith("tls") else None
        with Client(scheduler, timeout=20, set_as_default=False, security=security) as client:
            advice = (
                "its scheduler and its workers all have this version of PrIDE installed, and that "
                "the workers can read the file at the same path"
            )
            tasks = deque(
                client.submit(
                    multiply,
                    replace(table, ids=[], columns=table.columns[part]),
                    scorings[part],
                    Srht(projection.signs[part], projection.slots[part], projection.kept),
                    _code_digest(),
                    pure=False,
                )
                for part in (slice(start, start + step) for start in range(0, len(scorings), step))
            )
            while tasks:
                total += _result(tasks.popleft(), client, cancelled)
    except ImportError:
        raise DataError(
            "`scheduler` needs Dask. Install PrIDE with its extra, as `.[dask]`."
        ) from None
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"The Dask cluster at {scheduler} failed ({type(error).__name__}). Check that {advice}."
        ) from None
    return total


def _result(task: "Future[Integers]", client: "Client", cancelled: Cancelled) -> Integers:
    """Wait for the `task`'s result. Dask would wait for ever on a cluster that lost its workers."""
    seen = time.monotonic()
    while not task.done():
        if cancelled():
            raise DataError("The run ended before the Dask cluster had finished.")
        if client.nthreads():
            seen = time.monotonic()
        elif time.monotonic() - seen > SECONDS_WITHOUT_WORKERS:
            raise DataError("The Dask cluster has no workers. Start some, and resume the run.")
        time.sleep(0.1)
    return task.result(SECONDS_WITHOUT_WORKERS)


def _security() -> "Security":
    """Dask's TLS settings.

    They are checked here, because a client that fails on them keeps the daemon from stopping.
    """
    from distributed import Security

    with suppress(OSError, ValueError):
        security = Security(require_encryption=True)
        if security.get_connection_args("client")["ssl_context"]:
            return security
    raise DataError(
        "Dask's TLS settings are missing, or their files cannot be read. Set `ca-file`, "
        "`client.cert` and `client.key` under `distributed.comm.tls` in Dask's configuration, "
        "and restart the daemon."
    )


def _check_copy(table: StreamedTable) -> None:
    """Refuse a worker's copy of the `table`'s file if it differs from the daemon's."""
    path = table.file.path
    with readable(path):
        found = path.stat()
    if _digest_of(path, found.st_ino, found.st_size, found.st_ctime_ns) != table.digest:
        raise DataError(f"A Dask worker has another {path} than the daemon. Bring them in line.")


@lru_cache(maxsize=16)
def _digest_of(path: Path, *state: int) -> str:
    """The file's digest, computed once for all of a worker's tasks unless its `state` changes."""
    return file_digest(path)


@cache
def _code_digest() -> str:
    """The SHA-256 of all of the party's source code, wherever this module lies in it."""
    sources = sorted(Path(pride_party.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
