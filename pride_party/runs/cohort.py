"""The match round: which rows all parties share, and whether their responses agree."""

import asyncio
import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from pride_party.config import Dataset
from pride_party.data.limits import MAX_ROWS
from pride_party.matching.intersection import Query
from pride_party.peers.links import Intersect
from pride_protocol.errors import RoundError
from pride_protocol.plan import Plan
from pride_protocol.v1 import run_pb2 as wire

SHORT_SECONDS = 300


@dataclass(frozen=True)
class Matcher:
    plan: Plan
    dataset: Dataset
    intersect: Intersect
    log: Callable[[str, bytes], None]
    check_list: Callable[[int], None]
    """Raises if the policy refuses a peer's list of this length."""

    async def shared_rows(self, ids: Sequence[str]) -> list[int]:
        """The places of the shared IDs, in the order that every party gives them."""
        digest = await asyncio.to_thread(_digest, ids)
        self.log(f"began with {len(ids)} IDs", digest)
        dataset = self.dataset
        rules = (
            f"ignore_id_case = {dataset.ignore_id_case} and "
            f"ignore_id_zeros = {dataset.ignore_id_zeros}"
        ).lower()
        places: Sequence[int] = range(len(ids))
        if not await self._all_equal("all IDs", digest + rules.encode()):
            if not await self._all_equal("ID rules", rules.encode()):
                raise RoundError(
                    wire.ERROR_CODE_ID_RULES_DIFFER,
                    f"This site has {rules}, and another site does not. Agree on both settings.",
                )

            def on_list(length: int) -> None:
                self.log(f"a peer's list has {length} IDs", digest)
                self.check_list(length)

            places = await self._within_time(
                Query([i.encode() for i in ids], self._salt("IDs"), MAX_ROWS, on_list=on_list)
            )
        order = await asyncio.to_thread(sorted, places, key=ids.__getitem__)
        digest = await asyncio.to_thread(_digest, (ids[place] for place in order))
        self.log(f"found {len(order)} shared IDs", digest)
        if len(order) < dataset.min_rows:
            found = f"only {len(order)} IDs, and `min_rows` is {dataset.min_rows}"
            raise RoundError(
                wire.ERROR_CODE_TOO_FEW_ROWS,
                f"The parties share {found if order else 'no IDs'}. Check that all use the same "
                "kind of ID.",
            )
        return order

    async def compare(self, digest: bytes | None) -> None:
        """Check that all holders' responses have this `digest`, if each of them gives one.

        A party without a digest still blinds the others' lists, and its outcome is always the same.
        """
        if len(self.plan.holders) == 1:
            return
        others = [place for place, member in enumerate(self.plan.ring) if not member.holds_response]
        items, lengths = [digest] if digest else [], list[int]()
        equal = await self._within_time(
            Query(items, self._salt("response"), 1, others, lengths.append, needs_all=True)
        )
        if digest and not equal and sum(lengths) >= len(self.plan.holders) - 1:
            raise RoundError(
                wire.ERROR_CODE_RESPONSES_DIFFER,
                f'"{self.plan.spec.response}" differs between the sites that hold it, in the value '
                "or the absence of at least one shared row. Bring the files in line, or list it at "
                "one site only.",
            )

    async def _all_equal(self, purpose: str, item: bytes) -> bool:
        return bool(await self._within_time(Query([item], self._salt(purpose), 1)))

    async def _within_time(self, query: Query) -> list[int]:
        """A peer's work on its own IDs can take an hour. Its other steps take seconds."""
        try:
            return await asyncio.wait_for(
                self.intersect(query), SHORT_SECONDS if query.limit == 1 else 6 * 3600
            )
        except TimeoutError:
            raise RoundError(wire.ERROR_CODE_TIMED_OUT, "A peer stalled in the match.") from None

    def _salt(self, purpose: str) -> bytes:
        return f"{self.plan.run_id} {purpose}".encode()


def comparison_hint(plan: Plan, dataset: Dataset) -> str:
    """Why responses can be said to differ although this site kept its own out of the match."""
    if dataset.compare_responses:
        return ""
    return (
        f" This site compared nothing, so {plan.hub.name} may have an older version that insists "
        "on comparing. Ask its owner to upgrade, or set `compare_responses = true` here."
    )


def id_hints(ids: Sequence[str], dataset: Dataset) -> str:
    """What in this site's IDs could keep them from matching another's."""
    hints = ""
    if not dataset.ignore_id_zeros and any(len(i) > 1 and i[0] == "0" for i in ids):
        hints += (
            f" The IDs in {dataset.file} have leading zeros. To ignore them, set "
            "`ignore_id_zeros = true` at every site."
        )
    if not dataset.ignore_id_case and any(i.lower() != i for i in ids):
        hints += (
            f" The IDs in {dataset.file} have capital letters. To ignore case, set "
            "`ignore_id_case = true` at every site."
        )
    return hints


def _digest(ids: Iterable[str]) -> bytes:
    return hashlib.sha256(json.dumps(sorted(ids)).encode()).digest()
