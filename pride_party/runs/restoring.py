"""A run's shared rows, read again for a resumed run or a refit."""

import asyncio
from dataclasses import replace

from pride_party.config import Dataset
from pride_party.data.alignment import Alignment
from pride_party.data.source import Source
from pride_party.data.table import DataError
from pride_party.data.warnings.id_hints import match_notes
from pride_party.site.loading import Loaded, load_to_refit
from pride_party.site.site import Site
from pride_party.site.store import StoredCohort
from pride_protocol.plan import Plan


async def load_cohort(
    site: Site, plan: Plan, section: str, dataset: Dataset, only_to_sketch: bool = False
) -> Loaded:
    """The run's shared rows, from the very file that the run read."""
    ids, digest = await asyncio.to_thread(site.store.cohort(plan.run_id).load)
    changed = DataError(
        f"{dataset.file} has changed since run {plan.run_id}, or its IDs are read in another way, "
        "so it may not line up with that run's sketches. Put the old file back, or start a new run."
    )
    if await site.loader.digest(dataset.file) != digest:
        raise changed
    loaded = await site.loader.load(section, dataset.source, only_to_sketch, digest)
    if (shared := await asyncio.to_thread(_restricted_to, loaded, ids)) is None:
        raise changed
    return shared


def cohort_to_refit(
    run_id: str, cohort: StoredCohort, source: Source, schema: str | None
) -> tuple[Loaded, bool]:
    """The run's shared rows from the file as it is now, and whether that has changed."""
    ids, digest = cohort.load()
    if (shared := _restricted_to(load_to_refit(source, schema, digest), ids)) is None:
        raise DataError(
            f"{source.file} has changed since run {run_id}, or its IDs are read in another "
            "way, and it now lacks some of the shared IDs. Put those rows back, or start a new run."
        )
    return shared, shared.digest != digest


def _restricted_to(loaded: Loaded, ids: list[str]) -> Loaded | None:
    """The `loaded` data set with only the rows of these `ids`, or None if it lacks any of them."""
    table = loaded.table
    if (alignment := Alignment.by_ids(table.ids, ids)) is None:
        return None
    shared = table.aligned(alignment, overwrite=True)
    return replace(loaded, table=shared, match_notes=match_notes(table.ids, ids, loaded.source))
