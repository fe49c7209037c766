"""A run's release and exchange among parties in this process, by the daemons' own code.

Each party has a real store, in a temporary folder. The links are queues, and a plain product takes
the place of the oblivious transfer. No policy applies, and nobody is there to time a party.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

import numpy as np

from pride_party.config import Budget, Dataset
from pride_party.data.table import Table
from pride_party.methods.interface.exchange import Exchange
from pride_party.methods.interface.receipts import Receipts
from pride_party.methods.mechanisms import mechanism_of
from pride_party.methods.releasing import charge_for, make_release
from pride_party.oblivious import multiplication
from pride_party.oblivious.multiplication import Multiplication, Shape, Vectors, receive_exactly
from pride_party.oblivious.packing import Bytes, Words, reduced
from pride_party.peers.links import Link
from pride_party.peers.transfer import Download, sketch_parts
from pride_party.site.run_store import RunStore
from pride_party.site.store import Store
from pride_protocol.plan import Member, Plan
from pride_protocol.spec import RunSpec
from pride_protocol.state import private_folder
from pride_protocol.v1.peer_pb2 import MatchPart, MatchRequest
from pride_protocol.v1.run_pb2 import ROUND_EXCHANGE


@dataclass(frozen=True)
class _PlainHolder:
    """A holder that simply sends its numbers. Its sums are 0, as the masks have everything."""

    link: multiplication.Link

    @classmethod
    async def start(cls, link: multiplication.Link, context: bytes) -> Self:
        return cls(link)

    async def multiply(self, shape: Shape, integers: Bytes) -> Words:
        await self.link.send(np.ascontiguousarray(integers).tobytes())
        return np.zeros(shape.word_bits.shape, np.uint64)


@dataclass(frozen=True)
class _PlainContributor:
    """A contributor that computes the holder's sums itself, and gives them negated as its masks."""

    link: multiplication.Link

    @classmethod
    async def start(cls, link: multiplication.Link, context: bytes) -> Self:
        return cls(link)

    async def multiply(
        self, shape: Shape, place_values: Sequence[Sequence[int]], vectors: Vectors
    ) -> Words:
        sent = await receive_exactly(self.link, shape.rows * len(shape.bits))
        codes = np.frombuffer(sent, np.uint8).reshape(shape.rows, -1).T
        values = np.array(
            [
                sum((column >> bit & 1) * np.int64(value) for bit, value in enumerate(places))
                for column, places in zip(codes, place_values, strict=True)
            ]
        )
        sums = sum(values[:, rows] @ vectors(rows) for rows in shape.batches())
        return reduced(np.asarray(-sums).astype(np.uint64), shape.word_bits)


PLAIN = Multiplication(_PlainHolder.start, _PlainContributor.start)
"""Multiplication in the clear, for parties whose columns one person may hold together."""


def plan_for(spec: RunSpec, names: list[str], holders: list[str]) -> Plan:
    """A plan for parties with these `names`, which need neither addresses nor keys."""
    members = tuple(Member(name, None, name in holders, b"", relay=True) for name in names)
    return Plan("lab", spec, members)


def linked(one: Member, other: Member) -> tuple[Link, Link]:
    """The two ends of a link in memory: that of `one`, and that of the `other`."""

    def end(
        peer: Member, inbox: asyncio.Queue[MatchPart], outbox: asyncio.Queue[MatchPart]
    ) -> Link:
        async def incoming() -> AsyncIterator[MatchRequest]:
            while True:
                yield MatchRequest(part=await inbox.get())

        return Link(peer, incoming(), outbox.put, review=lambda: None)

    to_one, to_other = asyncio.Queue[MatchPart](), asyncio.Queue[MatchPart]()
    return end(other, to_one, to_other), end(one, to_other, to_one)


async def _nothing(*_: object) -> None:
    """A guard that has nothing to guard against in one process."""


def exchange_at(
    plan: Plan,
    me: Member,
    dataset: Dataset,
    shared: Table,
    store: Store,
    way: Multiplication,
    padded_ids: int = 0,
) -> Exchange:
    """The exchange of the party `me`, which multiplies in this `way`."""
    return Exchange(
        plan=plan,
        me=me,
        dataset=dataset,
        shared=shared,
        padded_ids=padded_ids,
        storage=RunStore(store, plan.run_id),
        multiplication=way,
        review=lambda: None,
        check_file=_nothing,
        announce=lambda: None,
        once=lambda work: work(),
        wait=_nothing,
    )


@contextmanager
def exchanged(
    plan: Plan,
    tables: Mapping[str, Table],
    datasets: Mapping[str, Dataset],
    way: Multiplication = PLAIN,
    padded_ids: int = 0,
) -> Iterator[dict[str, Receipts]]:
    """Release and exchange the members' `tables`, and give each holder's receipts by its name.

    The receipts' files last as long as the context.
    """
    mechanism = mechanism_of(plan.spec)

    async def take_rounds() -> None:
        for sender in plan.members:
            await release(
                plan, sender, datasets[sender.name], tables[sender.name], stores, padded_ids
            )
        links: dict[str, list[Link]] = {name: [] for name in plan.names}
        for place, one in enumerate(plan.members):
            for other in plan.linked_to(one, ROUND_EXCHANGE):
                if plan.members.index(other) > place:
                    at_one, at_other = linked(one, other)
                    links[one.name].append(at_one)
                    links[other.name].append(at_other)
        await asyncio.gather(*(take_part(me, links[me.name]) for me in plan.members))

    async def take_part(me: Member, links: list[Link]) -> None:
        exchange = exchange_at(
            plan, me, datasets[me.name], tables[me.name], stores[me.name], way, padded_ids
        )
        await mechanism.exchange(exchange, links)

    with TemporaryDirectory(prefix="pride-lab-") as folder, ExitStack() as stack:
        stores = {
            name: stack.enter_context(closing(Store(private_folder(Path(folder, name)))))
            for name in plan.names
        }
        asyncio.run(take_rounds())
        yield {
            me.name: mechanism.load(RunStore(stores[me.name], plan.run_id), plan, me)
            for me in plan.holders
        }


async def release(
    plan: Plan,
    sender: Member,
    dataset: Dataset,
    shared: Table,
    stores: Mapping[str, Store],
    padded_ids: int = 0,
) -> None:
    """Make and store the `sender`'s release, if the plan has one, and bring it to each holder."""
    if not (holders := plan.receivers_of(sender)):
        return
    store = stores[sender.name]
    charge = charge_for(plan.run_id, plan.spec, dataset)
    draft = make_release(shared, plan, sender, dataset, charge, padded_ids=padded_ids)
    await store.save_release(draft, charge, Budget(epsilon=math.inf))
    for holder in holders:
        download = Download(stores[holder.name], plan, sender.name, len(shared))
        await download.receive(sketch_parts(store, plan.run_id, holder.name, offset=0))
