"""The match round: which rows all parties share, and whether their responses agree.

Up to five private intersections run on the links between the hub and the other members. Each has
new keys, and is salted with the run's ID and its purpose. They compare:

1. A digest of each party's sorted IDs and its rules for them. If all are equal, every ID is shared.
2. Otherwise, the token of a kept match, if every member can keep one. If all tokens are equal, that
   match serves again. Every member knows the token already, so this step tests no guess at an ID.
3. Otherwise, the rules alone, which must be equal.
4. Then the IDs. Each party keeps the outcome for later runs with the same members and keys.
5. If there are several holders, a digest of the response. Any other member sends an empty list. So
   does a holder without `compare_responses`, and the hub then answers that all digests are equal.

A run with hidden members takes step 3 and then the one-sided match, and keeps nothing.
"""

import asyncio
import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from pride_party.analysis.outcome import outcome_for
from pride_party.config import Dataset
from pride_party.data.alignment import Alignment
from pride_party.data.limits import MAX_ROWS
from pride_party.data.table import Table
from pride_party.matching.intersection import Query, intersect_at_hub, intersect_at_spoke
from pride_party.model.arrays import Floats
from pride_party.peers.links import Link
from pride_party.runs.permit import Permit
from pride_party.site import policy
from pride_party.site.audit import Event
from pride_party.site.cohorts import ids_digest
from pride_party.site.kept_matches import KeptMatch
from pride_party.site.store import Store
from pride_protocol.errors import RoundError
from pride_protocol.plan import Plan
from pride_protocol.v1 import run_pb2 as wire


@dataclass(frozen=True)
class Matcher:
    """One attempt at a run's match, at one party."""

    plan: Plan
    """The plan as it was when the links were opened. New addresses could give it another hub."""
    permit: Permit
    review: Callable[[], None]
    """A call that brings the `permit` up to date with the configuration, or raises."""
    links: Sequence[Link]
    """The hub's link to each spoke, in the order of the ring, or a spoke's one link to the hub."""
    store: Store

    async def shared_rows(self, ids: Sequence[str]) -> Alignment:
        """The run's rows among the file's `ids`: the shared ones, sorted as at every party."""
        order = await asyncio.to_thread(sorted, range(len(ids)), key=ids.__getitem__)
        digest = await asyncio.to_thread(_ids_digest, ids, order)
        self.log(f"began with {len(ids)} IDs", digest)
        if not await self._all_equal("all IDs", digest + self._rules.encode()):
            order, digest = await self._among_unequal_lists(ids, order, digest)
        self.log(f"found {len(order)} shared IDs", digest)
        if len(order) < (least := self.permit.dataset.min_rows):
            found = f"only {len(order)} IDs, and `min_rows` is {least}"
            raise RoundError(
                wire.ERROR_CODE_TOO_FEW_ROWS,
                f"The parties share {found if order else 'no IDs'}. Check that all use the same "
                "kind of ID.",
            )
        return Alignment.of(order)

    async def _among_unequal_lists(
        self, ids: Sequence[str], order: list[int], digest: bytes
    ) -> tuple[list[int], bytes]:
        """The places of the shared IDs among those in sorted `order`, and those IDs' digest."""
        plan = self.plan
        section = self.permit.section
        dataset = self.permit.dataset
        settings = f"{self._rules} {dataset.max_peer_ids}"
        own_list = hashlib.sha256(digest + settings.encode()).digest()
        if kept := await self._kept_by_all(own_list):
            self.log("used an earlier match, as no member's list has changed", digest)
            is_shared = kept.is_shared[: len(ids)]
        else:
            places = await self._match_anew(ids, digest)
            is_shared = np.bincount(places, minlength=len(ids)).astype(bool)[order]
        order = list(compress(order, is_shared.tolist()))
        shared_digest = await asyncio.to_thread(_ids_digest, ids, order)
        if not kept:
            token = hashlib.sha256(shared_digest + plan.run_id.encode()).digest()
            self.store.matches.save(section, plan, KeptMatch(own_list, token, is_shared))
        return order, shared_digest

    async def _kept_by_all(self, own_list: bytes) -> KeptMatch | None:
        """The kept match, if every member has the same one and no member's list has changed.

        A party whose list has changed takes part with a token that matches nothing.
        """
        if not all(member.keeps_matches for member in self.plan.members):
            return None
        kept = self.store.matches.find(self.permit.section, self.plan)
        token = kept.token if kept and kept.own_list == own_list else None
        all_equal = await self._all_equal("kept match", token or os.urandom(32))
        return kept if all_equal and token else None

    async def _match_anew(self, ids: Sequence[str], digest: bytes) -> list[int]:
        """The places of the shared ones among the `ids`, by private set intersection."""
        await self.compare_rules()
        on_list = partial(self.check_peer_list, digest)
        return await self._intersect(
            Query([i.encode() for i in ids], self.salt("IDs"), MAX_ROWS, on_list=on_list)
        )

    def check_peer_list(self, digest: bytes, length: int) -> None:
        """Log a peer's list of this `length` beside the own list's `digest`, and check it."""
        self.log(f"a peer's list has {length} IDs", digest)
        self.review()
        policy.check_peer_list(self.permit.dataset, length)

    async def compare_rules(self) -> None:
        """Check that all members compare IDs in the same way."""
        if not await self._all_equal("ID rules", self._rules.encode()):
            raise RoundError(
                wire.ERROR_CODE_ID_RULES_DIFFER,
                f"This site has {self._rules}, and another site does not. Agree on both settings.",
            )

    @property
    def _rules(self) -> str:
        dataset = self.permit.dataset
        return (
            f"ignore_id_case = {dataset.ignore_id_case} and "
            f"ignore_id_zeros = {dataset.ignore_id_zeros}"
        ).lower()

    async def compare_responses(self, whole_file: Table, rows: Alignment) -> None:
        """Check that the holders' responses are equal in these `rows`, if they all allow that.

        Any other party still blinds the others' lists, and its outcome is always the same.
        """
        self.review()
        plan = self.plan
        dataset = self.permit.dataset
        items = []
        if len(plan.holders) == 1:
            return
        if policy.compares_responses(plan, self.permit.me, dataset):
            # Classes are coded over the whole file, so that no choice of rows can make this fail.
            outcome = outcome_for(whole_file, plan.spec, dataset, whole_file=True)
            items = [_response_digest(rows.values(outcome.response))]
        others = [place for place, member in enumerate(plan.ring) if not member.holds_response]
        lengths: list[int] = []
        equal = await self._intersect(
            Query(items, self.salt("response"), 1, others, lengths.append, needs_all=True)
        )
        if items and not equal and sum(lengths) >= len(plan.holders) - 1:
            raise RoundError(
                wire.ERROR_CODE_RESPONSES_DIFFER,
                f'"{plan.spec.response}" differs between its holders, in the value or '
                "the absence of at least one shared row. Bring the files in line, or list it at "
                "one site only.",
            )

    async def _all_equal(self, purpose: str, item: bytes) -> bool:
        """Whether every member has the same `item`, by a private set intersection of it alone."""
        return bool(await self._intersect(Query([item], self.salt(purpose), 1)))

    async def _intersect(self, query: Query) -> list[int]:
        hub, *spokes = [member.name for member in self.plan.ring]
        me = self.permit.me.name
        if me == hub:
            return await intersect_at_hub(query, self.links)
        return await intersect_at_spoke(query, self.links[0], len(spokes), me == spokes[-1])

    def salt(self, purpose: str) -> bytes:
        """The bytes that key the hashes of the run's intersection with this `purpose`."""
        return f"{self.plan.run_id} {purpose}".encode()

    def log(self, detail: str, digest: bytes) -> None:
        """Add a step of the match to the audit log, with the `digest` of the IDs concerned."""
        peers = ", ".join(self.permit.peers)
        self.store.audit.record(self.plan.run_id, Event.MATCH, peers, detail, digest)


def comparison_hint(plan: Plan, dataset: Dataset) -> str:
    """Why responses can be said to differ although this site kept its own out of the match."""
    if dataset.compare_responses:
        return ""
    return (
        f" This site compared nothing, so {plan.hub.name} may have an older version that insists "
        "on comparing. Ask its owner to upgrade, or set `compare_responses = true` here."
    )


def _ids_digest(ids: Sequence[str], order: Sequence[int]) -> bytes:
    return ids_digest([ids[place] for place in order])


def _response_digest(response: Floats) -> bytes:
    """A hash that is equal for equal responses, whatever the bits of their zeros and NaNs."""
    canonical = np.where(np.isnan(response), np.inf, response + 0.0)
    return hashlib.sha256(canonical.astype("<f8").tobytes()).digest()
