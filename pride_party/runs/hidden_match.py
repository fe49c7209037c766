"""The match round of a run with hidden members, whose rows are one party's whole list."""

import asyncio
from collections.abc import Sequence
from functools import partial

from pride_party.data.alignment import ABSENT, Alignment
from pride_party.matching import one_sided
from pride_party.runs.aligning import Match
from pride_party.runs.cohort import Matcher
from pride_party.site import policy
from pride_party.site.cohorts import ids_digest
from pride_protocol.hiding import MOST_IDS, padded_length
from pride_protocol.progress import Meter

_LEAST_METERED_IDS = 50_000
"""The shortest list whose match shows its progress. A shorter one takes a few seconds."""


async def match_one_sided(matcher: Matcher, ids: Sequence[str], meter: Meter) -> Match:
    """Take this party's side of the match, for its file's `ids`."""
    permit = matcher.permit
    is_hidden = matcher.plan.is_hidden(permit.me)
    length = padded_length(len(ids), permit.dataset.pad_to) if is_hidden else len(ids)
    async with permit.padded_time(length):
        digest = await asyncio.to_thread(lambda: ids_digest(sorted(ids)))
    matcher.log(f"began with {len(ids)} IDs" + f", padded to {length}" * is_hidden, digest)
    await matcher.compare_rules()
    if length >= _LEAST_METERED_IDS:
        meter.expect(length * (1 + is_hidden))  # The hidden party goes through its list twice.
    on_list = partial(matcher.check_peer_list, digest)
    match = one_sided.OneSidedMatch(
        matcher.links[0], matcher.salt("hidden IDs"), MOST_IDS, on_list, meter.add
    )
    if is_hidden:
        answer = await one_sided.ask(match, ids, length)
        return Match(len(answer.listed_tags), lambda: Alignment.of(answer.rows(ABSENT)), length)
    policy.check_rows(permit.dataset, length)
    order, padded_ids = await one_sided.answer(match, ids)
    matcher.log("answered a hidden list, and learned none of the shared IDs", digest)
    return Match(length, lambda: Alignment.of(order), padded_ids)
