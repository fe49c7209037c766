"""A run's shared rows, read again for a resumed run or a refit."""

import asyncio
from dataclasses import replace
from pathlib import Path

from pride_party.data.alignment import NO_ID, Alignment
from pride_party.data.files import file_digest
from pride_party.data.source import Source
from pride_party.data.table import DataError
from pride_party.data.warnings.id_hints import match_notes
from pride_party.runs.aligning import Aligned, Match, align
from pride_party.runs.permit import Permit
from pride_party.runs.phases import Reading
from pride_party.site.cohorts import Cohort, StoredCohort, ids_digest
from pride_party.site.loading import Loaded, load_to_refit
from pride_party.site.site import Site


async def load_cohort(site: Site, permit: Permit) -> Aligned:
    """The run's rows, from the very file that the run read."""
    run_id = permit.plan.run_id
    dataset = permit.dataset
    stored = site.store.cohort(run_id)
    async with permit.padded_time(stored.public_rows):
        cohort = await asyncio.to_thread(stored.load)
    changed = DataError(
        f"{dataset.file} has changed since run {run_id}, or its IDs are read in another way, "
        "so it may not line up with that run's releases. Start a new run. Only if nobody has "
        "withdrawn since may the old file be put back, to resume this one."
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
        found = Alignment.by_ids(ids, cohort.ids)
        if not is_same or _lost_people(cohort, found):
            raise changed
        return found

    match = Match(len(cohort.ids), alignment, cohort.padded_ids)
    async with permit.padded_time(match.rows + cohort.padded_ids, len(loaded.table.columns)):
        aligned = await asyncio.to_thread(align, loaded.table, Reading.of(loaded), match, permit)
        cohort.ids.clear()  # Freeing them takes a time for each shared person.
        return aligned


def cohort_to_refit(
    run_id: str, stored: StoredCohort, source: Source, schema: str | None, extract: Path | None
) -> tuple[Loaded, list[str]]:
    """The run's rows from the file as it is now, and a warning if that has changed.

    A person who has left the file is an absent row. A kept `extract` is read in the file's place.
    """
    cohort = stored.load()
    if extract:
        source = replace(source, file=extract)
        if file_digest(extract) != cohort.file_digest:
            raise DataError(
                f"{extract} is not the file that run {run_id} read, whose SHA-256 was "
                f"{cohort.file_digest}. Give --file an exact copy of that, or leave it out."
            )
    loaded = load_to_refit(source, schema, cohort.file_digest)
    table = loaded.table
    alignment = Alignment.by_ids(table.ids, cohort.ids)
    lost = _lost_people(cohort, alignment)
    has_changed = loaded.digest != cohort.file_digest
    if lost and (lost == len(cohort.people) or not has_changed):
        raise DataError(
            f"The IDs of {source.file} are no longer read as in run {run_id}. Undo the change to "
            "them or to their settings, or start a new run."
        )
    notes = match_notes(table.ids, cohort.people, loaded.source)
    shared = replace(loaded, table=table.aligned(alignment, overwrite=True), match_notes=notes)
    warning = (
        f"{source.file.name} has changed since the run. This fit uses it as it is now, and takes "
        "each shared ID to be the same person as then."
    ) + f" It lacks {lost:,} of the run's people, who count as having no response." * bool(lost)
    return shared, [warning] * has_changed


def _lost_people(cohort: Cohort, alignment: Alignment) -> int:
    """How many of the `cohort`'s people the `alignment` has not found in the file."""
    return int(alignment.is_absent.sum()) - cohort.ids.count(NO_ID)
