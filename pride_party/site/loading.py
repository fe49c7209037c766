"""Reading a data set by its stored schema, and keeping a small one for the next run."""

import asyncio
from dataclasses import dataclass, field, replace
from pathlib import Path

from pride_party.data.columns.schema import Schema, unsettled
from pride_party.data.files import file_digest
from pride_party.data.reader import read_header, read_table
from pride_party.data.source import Source, quoted
from pride_party.data.table import DataError, Table
from pride_party.data.warnings.doubt import Doubt
from pride_party.data.warnings.doubts import doubts_about
from pride_party.site.store import Store

_MOST_KEPT_CELLS = 2**23
"""The most cells of a table that stays in memory for the next run, which is 64 MB of float64. Such
a table is made read-only."""


@dataclass(frozen=True)
class Loaded:
    """A data set as it was read from its file."""

    table: Table
    notes: list[str]
    """Sentences on what was mended, and on each column that is left out or read with a unit."""
    doubts: list[Doubt]
    digest: str
    """The SHA-256 of the file."""
    schema: str
    """The JSON of the schema by which the file was read."""
    is_accepted: bool
    """Whether the owner has accepted the `schema`."""
    source: Source
    match_notes: list[str] = field(default_factory=list)
    """Sentences on how the IDs matched, once the table has only a run's shared rows."""


class Loader:
    """The daemon's reader of data sets. It reads one at a time, and keeps the latest if small."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._turn = asyncio.Lock()  # Two first runs must not each store a schema of their own.
        self._kept: Loaded | None = None

    async def load(
        self, name: str, source: Source, only_to_sketch: bool = False, digest: str | None = None
    ) -> Loaded:
        """Read the data set `name` from its `source`, and store its schema if that is new.

        Pass the file's `digest` if it was just taken, to save taking it again.
        """
        async with self._turn:
            digest = digest or await self.digest(source.file)
            stored = self._store.schema(name)
            kept = self._kept
            if kept and (kept.digest, kept.schema, kept.source) == (digest, stored, source):
                return kept
            loaded = await asyncio.to_thread(
                _read_by_schema, source, stored, digest, only_to_sketch
            )
            if loaded.schema != stored and self._store.schema(name) == stored:
                self._store.save_schema(name, loaded.schema)
            self._kept = None if loaded.table.cells.flags.writeable else loaded
        return loaded

    async def digest(self, file: Path) -> str:
        """The SHA-256 of the `file` as it is now."""
        return await asyncio.to_thread(file_digest, file)


def load_to_refit(source: Source, stored: str | None, run_digest: str) -> Loaded:
    """Read a file by its `stored` schema. If it has changed since the run, it may have new columns.

    The schema of those columns is not stored, so no release uses it.
    """
    if (digest := file_digest(source.file)) != run_digest and stored:
        known = Schema.from_json(stored)
        header = read_header(replace(source, stored=known.layout))
        stored = replace(known, header=(*known.header, *header)).to_json()
    return _read_by_schema(source, stored, digest, only_to_sketch=False)


def _read_by_schema(
    source: Source, stored: str | None, digest: str, only_to_sketch: bool
) -> Loaded:
    known = Schema.from_json(stored) if stored else None
    scan, schema, table = read_table(source, known, only_to_sketch, digest)
    if file_digest(source.file) != digest:
        raise DataError(f"{source.file} changed while it was read. Try again.")
    if scan.questions:
        raise DataError(unsettled(source.file, scan.questions))
    kinds = ((name, schema.kinds[name]) for name in scan.choice.features)
    notes = [mend.describe(scan.source) for mend in scan.mends]
    notes += [
        f"The column {quoted(name)} is {kind}."
        for name, kind in kinds
        if kind.left_out or kind.unit is not None
    ]
    doubts = doubts_about(scan, schema, table)
    table.cells.flags.writeable = not 0 < table.cells.size <= _MOST_KEPT_CELLS
    return Loaded(table, notes, doubts, digest, schema.to_json(), schema.accepted, source)
