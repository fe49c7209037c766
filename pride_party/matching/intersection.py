"""Private set intersection for any number of parties, through a hub.

The parties stand in a ring, with the hub as party 0. Each blinds its own list and sorts the
result, which hides its order. In step s, party j then blinds the list of party j + s, so each list
ends up under every key, and no spoke sees two lists under the same keys. The hub carries the
lists, compares them at the end, and tells each party which places of its own list are shared.

The last spoke is the first to blind the hub's list, and shuffles it. At the end it undoes the
shuffle for the shared places alone. So the hub cannot tell which of its items only some others
hold. It does learn how many.

With m spokes, the messages are:

    each spoke   its items, hashed onto Curve25519, blinded and sorted
    hub, spoke   for s from 1 to m, the list of party (j + s) mod (m + 1) to spoke j, which returns
                 it blinded. It keeps its order, except that spoke m shuffles the hub's list
    hub          to each spoke, a mask over that spoke's list, with one byte for each item
    hub, spoke   the mask over the shuffled list to spoke m, which returns it in the hub's order
"""

import asyncio
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pride_party.matching.blinding import Blinder, hash_to_curve
from pride_party.matching.lists import (
    SORTABLE_POINT,
    Link,
    Places,
    Points,
    in_batches,
    permutation,
    receive_points,
)


@dataclass(frozen=True)
class Query:
    """One intersection, as one party asks for it."""

    items: Sequence[bytes]
    salt: bytes
    """The bytes that key the hash onto the curve, which must be the same at every party."""
    limit: int
    """The most items that any party may have."""
    abstaining: Collection[int] = ()
    """The parties whose lists do not count, by their places in the ring."""
    on_list: Callable[[int], None] = lambda length: None
    """A callback that gets each other list's length, before this party works on that list."""
    needs_all: bool = False
    """Whether an empty list that counts stops the comparison, so that every item is shared."""


async def intersect_at_hub(query: Query, spokes: Sequence[Link]) -> list[int]:
    """Run the hub's side, and give the places of its items that all parties hold."""
    blinder = Blinder()
    order, own = await _blind_own(query.items, query.salt, blinder)
    lists = [own, *await asyncio.gather(*(receive_points(link, query.limit) for link in spokes))]
    for points in lists[1:]:
        query.on_list(len(points))

    async def blind_at(party: int, whose: int) -> None:
        if party == 0:
            lists[whose] = await _blind(lists[whose], blinder, spokes[whose - 1])
            return
        spoke = spokes[party - 1]
        count = len(lists[whose])
        await spoke.send(lists[whose].tobytes())
        lists[whose] = await receive_points(spoke, count)
        if len(lists[whose]) != count:
            raise spoke.broken("it returned a list of another length")

    ring = range(len(lists))
    for step in ring[1:]:
        await asyncio.gather(*(blind_at(party, (party + step) % len(lists)) for party in ring))
    shuffled, *masks = await asyncio.to_thread(_masks, lists, query)
    for spoke, mask in zip(spokes, masks, strict=True):
        await spoke.send(mask)
    await spokes[-1].send(shuffled)
    shared = _marked_places(order, await _receive_mask(spokes[-1], len(order)))
    if len(shared) != sum(shuffled):
        raise spokes[-1].broken("it changed the number of shared items")
    return shared


async def intersect_at_spoke(query: Query, hub: Link, spokes: int, is_last: bool) -> list[int]:
    """Run the side of one of so many `spokes`, and give the places of its items that all hold.

    The spoke that `is_last` also shuffles the hub's list.
    """
    blinder = Blinder()
    order, points = await _blind_own(query.items, query.salt, blinder)
    await hub.send(points.tobytes())
    shuffle = np.arange(0)
    for step in range(spokes):
        points = await receive_points(hub, query.limit)
        query.on_list(len(points))
        points = await _blind(points, blinder, hub)
        if is_last and step == 0:
            shuffle = await asyncio.to_thread(permutation, len(points))
            points = points[shuffle]
        await hub.send(points.tobytes())
    shared = _marked_places(order, await _receive_mask(hub, len(order)))
    if is_last:
        restored = bytearray(len(shuffle))
        for place in _marked_places(shuffle, await _receive_mask(hub, len(shuffle))):
            restored[place] = 1
        await hub.send(bytes(restored))
    return shared


async def _blind_own(
    items: Sequence[bytes], salt: bytes, blinder: Blinder
) -> tuple[Places, Points]:
    """Hash, blind and sort a party's `items`. Give their places in that order, and the points."""
    points = await in_batches(
        lambda batch: blinder.blind(hash_to_curve(items[batch], salt)), len(items)
    )
    order = await asyncio.to_thread(np.argsort, points.view(SORTABLE_POINT))
    return order, points[order]


async def _blind(points: Points, blinder: Blinder, sender: Link) -> Points:
    try:
        return await in_batches(lambda batch: blinder.blind(points[batch].tolist()), len(points))
    except ValueError as error:
        raise sender.broken(str(error)) from None


async def _receive_mask(link: Link, length: int) -> bytes:
    mask = await link.receive(length)
    if len(mask) != length:
        raise link.broken("it sent a mask of another length")
    return mask


def _masks(lists: Sequence[Points], query: Query) -> list[bytes]:
    """For each of the fully blinded `lists`, a byte for each point: 1 if shared, and else 0."""
    lists = [points.view(SORTABLE_POINT) for points in lists]
    counted = [points for party, points in enumerate(lists) if party not in query.abstaining]
    if query.needs_all and not all(map(len, counted)):
        return [b"\1" * len(points) for points in lists]
    first, *others = counted
    shared = np.sort(first)
    for points in others:
        shared = np.sort(points[_are_among_sorted(points, shared)])
    return [_are_among_sorted(points, shared).tobytes() for points in lists]


def _are_among_sorted(points: Points, ordered: Points) -> NDArray[np.bool_]:
    if not len(ordered):
        return np.zeros(len(points), bool)
    return np.asarray(ordered.take(ordered.searchsorted(points), mode="clip") == points)


def _marked_places(order: Places, mask: bytes) -> list[int]:
    """The entries of `order` at which the `mask` is not 0."""
    places: list[int] = order[np.frombuffer(mask, np.uint8) != 0].tolist()
    return places
