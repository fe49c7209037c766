"""A match whose outcome one party alone learns, by an oblivious pseudorandom function.

The function is that of RFC 9497, F(x) = Hash(x, k·H(x)), in the prime-order group of Ed25519.
libsodium does all of the group's arithmetic.

    hidden party   r·H(x) for each place of its padded and shuffled list, with a new r for each
    other party    k times each of those, and then F of each of its own IDs, sorted

Each r·H(x) is a uniform point, so the other party learns their number and nothing else. The hidden
party divides by r, and has F of its own IDs. The sorted values give the order of the run's rows.
"""

import asyncio
import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from nacl import bindings, exceptions

from pride_party.matching.lists import Link, Places, Points, in_batches, permutation, receive_points

TAG_BYTES = 16
"""Bytes in a value of F. Two of a few million IDs then have the same one once in 2⁸⁰ runs."""

_SORTABLE_TAG = np.dtype(f"S{TAG_BYTES}")
"""The NumPy type through which values of F are sorted and compared."""

_DIGEST_BYTES = 32
"""Bytes in the hash that stands for an ID. A padding ID has so many random bytes."""

_INVALID_POINT = "it sent an invalid point"
"""The fault of a peer whose point is not in the prime-order group, or is the identity."""


@dataclass(frozen=True)
class OneSidedMatch:
    """What both sides of a match need beside their IDs."""

    link: Link
    salt: bytes
    """The bytes that key every hash, which must be the same on both sides."""
    limit: int
    """The most IDs that the other side's list may have."""
    on_list: Callable[[int], None] = lambda length: None
    """A callback that gets the length of the other side's list, before any work on that list."""
    on_done: Callable[[int], None] = lambda count: None
    """A callback for each batch of a side's own list, with the number of IDs in it."""

    def digests(self, ids: Sequence[str]) -> list[bytes]:
        """The keyed hash of each of the `ids`."""
        key = hashlib.blake2b(self.salt, person=b"pride hidden v1").digest()
        return [
            hashlib.blake2b(each.encode(), key=key, digest_size=_DIGEST_BYTES).digest()
            for each in ids
        ]


@dataclass(frozen=True, repr=False)
class Answer:
    """What the hidden party has once the last message has come."""

    file_rows: Places
    """For each place of the padded list, its row of the file. Padding has rows beyond the last."""
    people: int
    own_tags: Points
    """F at each place of the padded list."""
    listed_tags: Points
    """F of each row of the run."""

    def rows(self, absent: int) -> Places:
        """For each row of the run, its row of the file, or else the marker `absent`.

        Each person is looked up once, and so gets one row at most, however often the other party
        has listed that person. One person more or less therefore changes one row of the run.
        """
        listed, own = (each.view(_SORTABLE_TAG) for each in (self.listed_tags, self.own_tags))
        places = np.minimum(listed.searchsorted(own), len(listed) - 1)
        is_found = (listed[places] == own) & (self.file_rows < self.people)
        rows = np.full(len(listed) + 1, absent, np.intp)
        rows[np.where(is_found, places, len(listed))] = self.file_rows
        return rows[:-1]


async def ask(match: OneSidedMatch, ids: Sequence[str], length: int) -> Answer:
    """Run the hidden party's side for its `ids`, padded to this `length`.

    Padding takes the same steps as an ID. The only errors are for what the other party has sent.
    """
    link = match.link
    file_rows, padded = await asyncio.to_thread(_padded_and_shuffled, ids, length)
    digests = await asyncio.to_thread(match.digests, padded)
    scalars = await asyncio.to_thread(_blinding_scalars, length)

    def blind(batch: slice) -> list[bytes]:
        return [*map(_times, scalars[batch], map(_point_of, digests[batch]))]

    await link.send((await in_batches(blind, length, on_done=match.on_done)).tobytes())
    answered = await receive_points(link, length)
    if len(answered) != length:
        raise link.broken("it returned a list of another length")

    def unblind(batch: slice) -> list[bytes]:
        inverses = map(bindings.crypto_core_ed25519_scalar_invert, scalars[batch])
        return [*map(_tag, digests[batch], map(_times, inverses, answered[batch].tolist()))]

    listed = await receive_points(link, match.limit, TAG_BYTES)
    match.on_list(len(listed))
    sortable = listed.view(_SORTABLE_TAG)
    if not len(listed) or (sortable[1:] < sortable[:-1]).any():
        raise link.broken("its list is empty, or not sorted")
    try:
        own_tags = await in_batches(unblind, length, TAG_BYTES, match.on_done)
    except exceptions.CryptoError:
        raise link.broken(_INVALID_POINT) from None
    return Answer(file_rows, len(ids), own_tags, listed)


async def answer(match: OneSidedMatch, ids: Sequence[str]) -> tuple[Places, int]:
    """Run the other party's side. Give the run's order of its `ids`, and the padded length."""
    link = match.link
    key = _random_scalar()
    blinded = await receive_points(link, match.limit)
    match.on_list(len(blinded))
    if not len(blinded):
        raise link.broken("its list is empty")

    def evaluate(batch: slice) -> list[bytes]:
        return [_times(key, point) for point in blinded[batch].tolist()]

    def tag(batch: slice) -> list[bytes]:
        return [_tag(each, _times(key, _point_of(each))) for each in match.digests(ids[batch])]

    try:
        await link.send((await in_batches(evaluate, len(blinded))).tobytes())
    except exceptions.CryptoError:
        raise link.broken(_INVALID_POINT) from None
    tags = await in_batches(tag, len(ids), TAG_BYTES, match.on_done)
    order = await asyncio.to_thread(np.argsort, tags.view(_SORTABLE_TAG))
    await link.send(tags[order].tobytes())
    return order, len(blinded)


def _padded_and_shuffled(ids: Sequence[str], length: int) -> tuple[Places, list[str]]:
    """A random order of so many rows, and the `ids` and their padding in that order.

    A person more or less only takes or leaves one place of the padding.
    """
    rows = permutation(length)
    padded = [os.urandom(_DIGEST_BYTES).hex() for _ in range(length)]
    padded[: len(ids)] = ids
    return rows, [padded[row] for row in rows.tolist()]


def _blinding_scalars(count: int) -> list[bytes]:
    """A scalar of its own for each place.

    Under one scalar for all, a dishonest peer could answer every place with multiples of the first
    one's point. All rows would then hang on the person in that place.
    """
    return [_random_scalar() for _ in range(count)]


def _random_scalar() -> bytes:
    return bindings.crypto_core_ed25519_scalar_reduce(os.urandom(64))


def _point_of(digest: bytes) -> bytes:
    """H: a point of the prime-order group whose logarithm nobody knows, by Elligator 2."""
    return bindings.crypto_core_ed25519_from_uniform(digest)


def _times(scalar: bytes, point: bytes) -> bytes:
    """The product. libsodium refuses a `point` that is not in the prime-order group."""
    return bindings.crypto_scalarmult_ed25519_noclamp(scalar, point)


def _tag(digest: bytes, point: bytes) -> bytes:
    return hashlib.blake2b(digest + point, digest_size=TAG_BYTES, person=b"pride tag v1").digest()
