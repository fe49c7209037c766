"""A run's shared rows, read again for a resumed run or a refit."""

import asyncio
from dataclasses import replace

from pride_party.data.alignment import Alignment
from pride_party.data.source import Source
from pride_party.data.table import DataError
from pride_party.data.warnings.id_hints import match_notes
from pride_party.runs.aligning import Aligned, Match, align
from pride_party.runs.permit import Permit
from pride_party.runs.phases import Reading
from pride_party.site.cohorts import StoredCohort, ids_digest
from pride_party.site.loading import Loaded, load_to_refit
from pride_party.site.site import Site


async def load_cohort(site: Site, permit: Permit) -> Aligned:
    """The run's rows, from the very file that the run read."""
    run_id = permit.plan.run_id
    dataset = permit.dataset
    stored = site.store.cohort(run_id)
    async with permit.padded_time(stored.most_rows):
        cohort = await asyncio.to_thread(stored.load)
    changed = DataError(
        f"{dataset.file} has changed since run {run_id}, or its IDs are read in another way, "
        "so it may not line up with that run's sketches. Put the old file back, or start a new run."
    )
    async with permit.padded_reading():
        if await site.loader.digest(dataset.file) != cohort.file_digest:
            raise changed
        loaded = await site.loader.load(
            permit.section, dataset.source, permit.only_releases, cohort.file_digest
        )

    def alignment() -> Alignment:
        # A hidden party checks its whole list, or the error would show that some ID is shared.
        ids = loaded.table.ids
        is_same = not cohort.list_digest or ids_digest(ids).hex() == cohort.list_digest
        if not is_same or (found := Alignment.by_ids(ids, cohort.ids)) is None:
            raise changed
        return found

    match = Match(len(cohort.ids), alignment, cohort.padded_ids)
    async with permit.padded_time(match.rows + cohort.padded_ids, len(loaded.table.columns)):
        return await asyncio.to_thread(align, loaded.table, Reading.of(loaded), match, permit)


def cohort_to_refit(
    run_id: str, stored: StoredCohort, source: Source, schema: str | None
) -> tuple[Loaded, bool]:
    """The run's rows from the file as it is now, and whether that has changed."""
    cohort = stored.load()
    loaded = load_to_refit(source, schema, cohort.file_digest)
    table = loaded.table
    if (alignment := Alignment.by_ids(table.ids, cohort.ids)) is None:
        raise DataError(
            f"{source.file} has changed since run {run_id}, or its IDs are read in another "
            "way, and it now lacks some of the shared IDs. Put those rows back, or start a new run."
        )
    notes = match_notes(table.ids, cohort.people, loaded.source)
    shared = replace(loaded, table=table.aligned(alignment, overwrite=True), match_notes=notes)
    return shared, loaded.digest != cohort.file_digest
