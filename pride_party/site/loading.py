"""Reading a data set by its stored schema, and keeping a small one for the next run."""

import asyncio
from dataclasses import dataclass, field, replace
from pathlib import Path

from pride_party.data.columns.schema import Schema, unsettled
from pride_party.data.files import file_digest
from pride_party.data.reader import read_header, read_table
from pride_party.data.source import Source, quoted
from pride_party.data.table import DataError, Table
from pride_party.data.warnings.doubts import Doubt, doubts_about
from pride_party.site.store import Store

_MOST_KEPT_CELLS = 2**23
"""A table of up to 64 MB is read-only, so that it can stay in memory for the next run."""


@dataclass(frozen=True)
class Loaded:
    table: Table
    notes: list[str]
    """On what was mended, and on each column that is left out or read with a unit."""
    doubts: list[Doubt]
    digest: str
    schema: str
    is_accepted: bool
    """Whether the owner has accepted that schema."""
    source: Source
    match_notes: list[str] = field(default_factory=list)
    """Once the table has only a run's shared rows."""


class Loader:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._turn = asyncio.Lock()  # Two first runs must not each store a schema of their own.
        self._kept: Loaded | None = None

    async def load(
        self, name: str, source: Source, only_to_sketch: bool = False, digest: str | None = None
    ) -> Loaded:
        """Give the file's `digest` if it was just taken."""
        async with self._turn:
            digest = digest or await self.digest(source.file)
            stored, kept = self._store.schema(name), self._kept
            if kept and (kept.digest, kept.schema, kept.source) == (digest, stored, source):
                return kept
            loaded = await asyncio.to_thread(_read, source, stored, digest, only_to_sketch)
            if loaded.schema != stored and self._store.schema(name) == stored:
                self._store.save_schema(name, loaded.schema)
            self._kept = None if loaded.table.cells.flags.writeable else loaded
        return loaded

    async def digest(self, file: Path) -> str:
        """The SHA-256 of the `file` as it is now."""
        return await asyncio.to_thread(file_digest, file)


def load_to_refit(source: Source, stored: str | None, run_digest: str) -> Loaded:
    """Read a file by its `stored` schema. If it has changed since the run, it may have new columns.

    Their schema is not stored, so no release uses it.
    """
    if (digest := file_digest(source.file)) != run_digest and stored:
        known = Schema.from_json(stored)
        header = read_header(replace(source, stored=known.layout))
        stored = replace(known, header=(*known.header, *header)).to_json()
    return _read(source, stored, digest, only_to_sketch=False)


def _read(source: Source, stored: str | None, digest: str, only_to_sketch: bool) -> Loaded:
    known = Schema.from_json(stored) if stored else None
    scan, schema, table = read_table(source, known, only_to_sketch, digest)
    if file_digest(source.file) != digest:
        raise DataError(f"{source.file} changed while it was read. Try again.")
    if scan.questions:
        raise DataError(unsettled(source.file, scan.questions))
    kinds = ((name, schema.kinds[name]) for name in scan.choice.features)
    notes = [mend.describe(scan.source) for mend in scan.mends]
    notes += [
        f"The column {quoted(n)} is {k}." for n, k in kinds if k.left_out or k.unit is not None
    ]
    doubts = doubts_about(scan, schema, table)
    table.cells.flags.writeable = not 0 < table.cells.size <= _MOST_KEPT_CELLS
    return Loaded(table, notes, doubts, digest, schema.to_json(), schema.accepted, source)
