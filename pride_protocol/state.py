"""A daemon's state folder: private files, an SQLite database and a lock."""

import fcntl
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from pride_protocol.certificates import Credentials
from pride_protocol.errors import PrideError

Migration = str | Callable[[sqlite3.Connection], None]
"""A step from one stored format to the next: SQL statements, or a function that takes it."""


def now() -> str:
    """The time in UTC, as RFC 3339."""
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def private_folder(path: Path) -> Path:
    """Make the folder and its parents if need be, readable by their owner alone."""
    if not path.parent.exists():
        private_folder(path.parent)
    path.mkdir(mode=0o700, exist_ok=True)
    return path


def open_private(path: Path, mode: str) -> BinaryIO:
    """Open a binary file. If it is new, only its owner can read it."""
    return open(path, mode, opener=lambda name, flags: os.open(name, flags, 0o600))  # type: ignore[return-value]


def write_private(path: Path, data: bytes | memoryview) -> None:
    """Write a file that only its owner can read, atomically and durably.

    On return the file is whole and on disk. After a crash it is whole or as it was.
    """
    draft = path.with_name(path.name + ".draft")
    try:
        with open_private(draft, "wb") as file:
            file.write(data)
        settle(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def settle(draft: Path, path: Path) -> None:
    """Rename the finished `draft` to `path`, and put both its bytes and its name on disk."""
    _sync(draft)
    draft.replace(path)
    _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if flush := getattr(fcntl, "F_FULLFSYNC", None):  # On macOS, fsync stops at the drive.
            with suppress(OSError):  # Some file systems lack it, and SQLite then does without too.
                fcntl.fcntl(descriptor, flush)
    finally:
        os.close(descriptor)


def save_credentials(folder: Path, name: str, credentials: Credentials) -> None:
    """Write the key, its certificate and the authority's into `folder`, under this `name`."""
    write_private(folder / f"{name}-authority.crt", credentials.authority)
    write_private(folder / f"{name}.key", credentials.key)
    write_private(folder / f"{name}.crt", credentials.certificate)


def load_credentials(folder: Path, name: str, remedy: str) -> Credentials:
    """Read what `save_credentials` wrote. If it is absent, the error gives the `remedy`."""
    try:
        files = (f"{name}-authority.crt", f"{name}.crt", f"{name}.key")
        return Credentials(*((folder / file).read_bytes() for file in files))
    except FileNotFoundError as error:
        raise PrideError(f"{error.filename} does not exist. {remedy}") from None


def open_database(path: Path, migrations: Sequence[Migration]) -> sqlite3.Connection:
    """Open or make a database whose commits are on disk when they return.

    Its format is the number of `migrations` that it has had. Those that it lacks are applied now,
    all of them or none.

    It has a rollback journal, and no write-ahead log. A daemon and its commands both write, and
    SQLite before 3.51.3 can lose a commit that resets that log while another process starts a
    checkpoint (sqlite.org/wal.html#walresetbug). Python uses whichever SQLite the system has.
    """
    if not path.exists():
        open_private(path, "ab").close()
    database = sqlite3.connect(path, timeout=30, isolation_level=None)
    with ExitStack() as on_failure:
        on_failure.callback(database.close)
        is_behind = _format_of(database, path, len(migrations)) < len(migrations)
        with suppress(sqlite3.OperationalError):  # An older daemon may still have it open.
            database.execute("PRAGMA journal_mode = DELETE")
        database.execute("PRAGMA synchronous = EXTRA")  # It also syncs the journal's deletion.
        database.execute("PRAGMA fullfsync = ON")  # Only macOS needs it.
        if is_behind:
            with transaction(database):  # Another process may have migrated it meanwhile.
                for step in migrations[_format_of(database, path, len(migrations)) :]:
                    if isinstance(step, str):
                        run_statements(database, step)
                    else:
                        step(database)
                database.execute(f"PRAGMA user_version = {len(migrations)}")
        on_failure.pop_all()
    return database


def run_statements(database: sqlite3.Connection, sql: str) -> None:
    """Execute `sql` in the open transaction. It may have a semicolon only after a statement."""
    for statement in sql.split(";"):
        database.execute(statement)


def _format_of(database: sqlite3.Connection, path: Path, newest: int) -> int:
    """The number of the database's stored format. One above the `newest` is an error."""
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > newest:
        raise PrideError(f"{path} was written by a newer PrIDE. Upgrade PrIDE to open it.")
    return version


@contextmanager
def transaction(database: sqlite3.Connection) -> Iterator[None]:
    """A transaction that commits all or nothing, with the write lock held from the first read."""
    database.execute("BEGIN IMMEDIATE")
    with database:
        yield


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock a state `folder` against a second daemon. The system drops the lock if this one dies."""
    with open_private(folder / "lock", "ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PrideError(
                f"Another daemon is already running on {folder}. Stop it first, or give this one "
                "its own `state` folder."
            ) from None
        yield
