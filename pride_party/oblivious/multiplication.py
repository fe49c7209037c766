"""Sums of products from transfers (Gilboa, 1999), each modulo a power of two of its own.

With pᵢ = Hash(i, qᵢ) and p′ᵢ = Hash(i, qᵢ ⊕ Δ), the contributor sends dᵢ = pᵢ − p′ᵢ + vᵢ. The
holder knows one of the two pads, Hash(i, tᵢ), and adding bᵢdᵢ to it gives pᵢ + bᵢvᵢ. An integer of
several bits is several transfers, whose vᵢ carry the bits' place values.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from pride_party.oblivious import base, extension, packing
from pride_party.oblivious.base import ProtocolError
from pride_party.oblivious.extension import Blocks
from pride_party.oblivious.packing import SPARE_BYTES, Bytes, Words
from pride_party.oblivious.pads import Pads, padded

Made = TypeVar("Made")

Vectors = Callable[[slice], NDArray[np.int64]]
"""A call that gives the contributor's vector for each of some rows."""

_BATCH_BYTES = 2**23
"""Bytes in the messages u and d of all batches under way, so that memory stays bounded."""


class Link(Protocol):
    """An ordered, private connection between the holder and the contributor."""

    async def send(self, data: bytes) -> None:
        """Send one message."""

    async def receive(self, limit: int) -> bytes:
        """The next message, as one `send` sent it. More than `limit` bytes is an error."""


@dataclass(frozen=True, eq=False)
class Shape:
    """The public sizes of one product of the holder's integers with the contributor's vectors."""

    rows: int
    bits: tuple[int, ...]
    """The number of bits in the holder's integers, for each of their columns."""
    word_bits: NDArray[np.int64]
    """For each column and each entry of the vectors, the bits of the word that holds their sum."""
    lag: int = 0
    """How many batches are checked before an earlier one's d is sent. With 1, each side computes
    one batch while another is on the line."""

    @cached_property
    def vector_bytes(self) -> list[int]:
        """For each column, the bytes of the masked vector dᵢ of one transfer."""
        return [*map(packing.packed_bytes, self.word_bits)]

    @cached_property
    def masked_bytes(self) -> int:
        """The bytes of the message d for one row."""
        return int(np.dot(self.bits, self.vector_bytes))

    @property
    def row_bytes(self) -> int:
        """The bytes of the messages u and d for one row."""
        return sum(self.bits) * base.BASE_TRANSFERS // 8 + self.masked_bytes

    def parts(self, rows: slice) -> Iterator[tuple[int, slice, int]]:
        """Each column's number, its transfers in the batch of these `rows`, and its d's start."""
        count = rows.stop - rows.start
        transfers = written = 0
        for column, (bits, size) in enumerate(zip(self.bits, self.vector_bytes, strict=True)):
            yield column, slice(transfers, transfers + bits * count), written
            transfers += bits * count
            written += bits * count * size

    def batches(self) -> Iterator[slice]:
        """The rows of each batch."""
        step = max(1, _BATCH_BYTES // (1 + self.lag) // self.row_bytes)
        return (slice(start, min(start + step, self.rows)) for start in range(0, self.rows, step))


class Holder:
    """The side of a multiplication that has the bits. No step or timing depends on them."""

    def __init__(self, link: Link, context: bytes, keys: extension.HolderExtension) -> None:
        self._link = link
        self._pads = Pads(context)
        self._extension = keys

    @classmethod
    async def start(cls, link: Link, context: bytes) -> "Holder":
        """Make the base transfers. The `context` must be new, and the same on both sides."""
        points = await receive_exactly(link, base.BASE_TRANSFERS * base.ED25519_POINT_BYTES)
        answer, *keys = await asyncio.to_thread(base.answer_points, context, points)
        await link.send(answer)
        return cls(link, context, extension.HolderExtension(*keys))

    async def multiply(self, shape: Shape, integers: Bytes) -> Words:
        """For each column of `integers`, the masked sum Σ (pᵢ + bᵢvᵢ) over rows and low bits."""
        sums = np.zeros(shape.word_bits.shape, np.uint64)
        columns = np.repeat(range(len(shape.bits)), shape.bits)
        places = np.concatenate([np.arange(bits, dtype=np.uint8) for bits in shape.bits])
        waiting = deque[tuple[slice, Bytes]]()

        async def receive_all_but(count: int) -> None:
            while len(waiting) > count:
                rows, bits = waiting.popleft()
                size = (rows.stop - rows.start) * shape.masked_bytes
                sums[:] += _sum_chosen(await receive_exactly(self._link, size), bits, shape, rows)

        for rows in shape.batches():
            bits: Bytes = np.ravel((integers[rows].T[columns] >> places[:, None]) & 1)
            batch = self._extension.extend(bits)
            await self._link.send(batch.message)
            await self._link.send(batch.answer(await receive_exactly(self._link, base.KEY_BYTES)))
            waiting.append((rows, bits))
            pads = await _beside(
                partial(self._sum_pads, batch, shape, rows), receive_all_but(shape.lag)
            )
            sums += pads
        await receive_all_but(0)
        return packing.reduced(sums, shape.word_bits)

    def _sum_pads(self, batch: extension.HolderBatch, shape: Shape, rows: slice) -> Words:
        """For each column, the sum of the pads Hash(i, tᵢ) of the `batch` of these `rows`."""
        keys = batch.rows()
        sums = []
        for column, transfers, _ in shape.parts(rows):
            size = shape.vector_bytes[column]
            part = keys[transfers]
            pads = self._pads.of(part, self._pads.advance(len(part)), size)
            every = np.ones(len(part), np.uint8)
            sums.append(packing.add_chosen(pads, padded(size), shape.word_bits[column], every))
        return np.array(sums)


def _sum_chosen(sent: bytes, bits: Bytes, shape: Shape, rows: slice) -> Words:
    """For each column, the sum Σ bᵢdᵢ over a batch of these `rows`, for which d was `sent`."""
    data = np.frombuffer(sent + bytes(SPARE_BYTES), np.uint8)
    sums = [
        packing.add_chosen(data[start:], shape.vector_bytes[n], shape.word_bits[n], bits[transfers])
        for n, transfers, start in shape.parts(rows)
    ]
    return np.array(sums)


class Contributor:
    """The side of a multiplication that has the vectors. All that it sends is masked."""

    def __init__(
        self, link: Link, context: bytes, chooser: base.Chooser, keys: list[bytes]
    ) -> None:
        self._link = link
        self._pads = Pads(context)
        self._extension = extension.ContributorExtension(chooser, keys)
        self._secret = np.frombuffer(chooser.secret, "<u8")

    @classmethod
    async def start(cls, link: Link, context: bytes) -> "Contributor":
        """Make the base transfers. The `context` must be new, and the same on both sides."""
        chooser = await asyncio.to_thread(base.Chooser, context)
        await link.send(b"".join(chooser.points))
        answer = await receive_exactly(link, base.BASE_TRANSFERS * base.ED25519_POINT_BYTES)
        return cls(link, context, chooser, await asyncio.to_thread(chooser.keys, answer))

    async def multiply(
        self, shape: Shape, place_values: Sequence[Sequence[int]], vectors: Vectors
    ) -> Words:
        """The mask Σpᵢ of each of the holder's columns. No single bit's mask is ever kept.

        A bit's vᵢ is its row's vector, times the `place_values` entry of its column and bit.
        """
        masks = np.zeros(shape.word_bits.shape, np.uint64)
        places = [np.array(values).astype(np.uint64) for values in place_values]
        waiting = deque[bytes]()

        async def send_all_but(count: int) -> None:
            while len(waiting) > count:
                await self._link.send(waiting.popleft())

        for rows in shape.batches():
            size = extension.column_bytes(sum(shape.bits) * (rows.stop - rows.start))
            batch = self._extension.extend(
                await receive_exactly(self._link, base.BASE_TRANSFERS * size)
            )
            await self._link.send(batch.challenge)
            keys = batch.checked_rows(await receive_exactly(self._link, extension.ANSWER_BYTES))
            factors = places, np.ascontiguousarray(vectors(rows), np.int64).view(np.uint64)
            work = partial(self._mask, keys, shape, rows, masks, *factors)
            waiting.append(await _beside(work, send_all_but(0)))
            await send_all_but(shape.lag)
        await send_all_but(0)
        return packing.reduced(masks, shape.word_bits)

    def _mask(
        self,
        keys: Blocks,
        shape: Shape,
        rows: slice,
        masks: Words,
        places: list[Words],
        vectors: Words,
    ) -> bytes:
        """The message with each dᵢ of a batch. The batch's pads pᵢ are added to the `masks`."""
        message = np.empty(len(vectors) * shape.masked_bytes + SPARE_BYTES, np.uint8)
        for column, transfers, start in shape.parts(rows):
            size = shape.vector_bytes[column]
            part = keys[transfers]
            first = self._pads.advance(len(part))
            pads = self._pads.of(part, first, size), self._pads.of(part ^ self._secret, first, size)
            masks[column] += packing.write_differences(
                pads,
                padded(size),
                shape.word_bits[column],
                places[column],
                vectors,
                message[start:],
            )
        return message[:-SPARE_BYTES].tobytes()


async def _beside(work: Callable[[], Made], talk: Awaitable[None]) -> Made:
    """The result of the `work`, which a thread does while the link's `talk` goes on."""
    working = asyncio.get_running_loop().run_in_executor(None, work)
    try:
        await talk
        return await working
    finally:
        working.cancel()


async def receive_exactly(link: Link, size: int) -> bytes:
    """The next message, which must have this `size`."""
    data = await link.receive(size)
    if len(data) != size:
        raise ProtocolError("it sent a message of the wrong length")
    return data


class HolderSide(Protocol):
    """The holder's end of a multiplication. `Holder` is the one that daemons use."""

    async def multiply(self, shape: Shape, integers: Bytes) -> Words:
        """The masked sums of the holder's `integers` times the contributor's vectors."""


class ContributorSide(Protocol):
    """The contributor's end of a multiplication. `Contributor` is the one that daemons use."""

    async def multiply(
        self, shape: Shape, place_values: Sequence[Sequence[int]], vectors: Vectors
    ) -> Words:
        """The masks on the sums that the holder's end gets, one for each of its columns."""


@dataclass(frozen=True)
class Multiplication:
    """A way to multiply, as the calls that start its two ends on a link, given a new context."""

    holder: Callable[[Link, bytes], Awaitable[HolderSide]]
    contributor: Callable[[Link, bytes], Awaitable[ContributorSide]]


OBLIVIOUS = Multiplication(Holder.start, Contributor.start)
"""Multiplication by oblivious transfer, in which neither side sees the other's integers."""
