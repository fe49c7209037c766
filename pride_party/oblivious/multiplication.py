"""Sums of products from transfers (Gilboa, 1999), modulo 2³² or 2⁶⁴.

With pᵢ = Hash(i, qᵢ) and p′ᵢ = Hash(i, qᵢ ⊕ Δ), the contributor sends dᵢ = pᵢ − p′ᵢ + vᵢ. The
holder knows one of the two pads, Hash(i, tᵢ), and adding bᵢdᵢ to it gives pᵢ + bᵢvᵢ. An integer of
several bits is several transfers, whose vᵢ carry the bits' place values.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numba import njit
from numpy.typing import NDArray

from pride_party.oblivious import base, extension
from pride_party.oblivious.base import ProtocolError
from pride_party.oblivious.extension import Blocks, Bytes

Words = NDArray[np.unsignedinteger[Any]]
"""Unsigned integers of 32 or 64 bits, whose arithmetic wraps around."""

_BATCH_BYTES = 2**23
"""Bytes in one batch's messages u and d together, so that memory does not grow with the rows."""


class Link(Protocol):
    """An ordered, private connection between the holder and the contributor."""

    async def send(self, data: bytes) -> None:
        """Send one message."""

    async def receive(self, limit: int) -> bytes:
        """The next message, as one `send` sent it. More than `limit` bytes is an error."""


@dataclass(frozen=True)
class Shape:
    """The public sizes of one product of the holder's integers with the contributor's vectors."""

    rows: int
    columns: int
    """The number of the holder's integers in each row."""
    bits: int
    """The number of bits in each of the holder's integers."""
    length: int
    """The length of the contributor's vector for each row."""
    word_bytes: int
    """The bytes in a word: 4 for sums modulo 2³², or 8 for sums modulo 2⁶⁴."""

    @property
    def word(self) -> np.dtype[np.unsignedinteger[Any]]:
        return np.dtype(f"<u{self.word_bytes}")

    @property
    def row_bytes(self) -> int:
        """The bytes of the messages u and d for one row."""
        transfers = self.columns * self.bits
        return transfers * (base.BASE_TRANSFERS // 8 + self.length * self.word_bytes)

    def batches(self) -> Iterator[slice]:
        """The rows of each batch, whose messages take about `_BATCH_BYTES`."""
        step = max(1, _BATCH_BYTES // self.row_bytes)
        return (slice(start, min(start + step, self.rows)) for start in range(0, self.rows, step))


class _Pads:
    """The one-time pads that mask the contributor's vectors.

    A pad is Hash(i, x) = π(π(x) ⊕ (i, block)) ⊕ π(x), for fixed-key AES π (Guo and others, 2020).
    """

    def __init__(self, context: bytes) -> None:
        key = algorithms.AES(base.derive(context, b"pad key"))
        self._cipher = Cipher(key, modes.ECB()).encryptor()  # noqa: S305 (ECB is π, not a mode.)
        self._next = 0

    def advance(self, count: int) -> int:
        """The first of `count` indices, none of which is ever given again."""
        self._next += count
        return self._next - count

    def of(self, rows: Blocks, first: int, shape: Shape) -> Words:
        """The pad Hash(i, x) of each of the `rows` x, whose indices i start at `first`."""
        inner = self._permute(rows)
        blocks = np.empty((len(rows), -(-shape.length * shape.word_bytes // 16), 2), np.uint64)
        _tweak(inner, first, blocks)
        blocks = self._permute(blocks)
        _feed_forward(inner, blocks)
        return blocks.reshape(len(rows), -1).view(shape.word)[:, : shape.length]

    def _permute(self, blocks: Blocks) -> Blocks:
        output = np.empty(blocks.size + 2, np.uint64)  # The library wants a block to spare.
        self._cipher.update_into(blocks.data.cast("B"), output.data.cast("B"))
        return output[:-2].reshape(blocks.shape)


@njit(cache=True, nogil=True)
def _tweak(inner: Blocks, first: int, blocks: Blocks) -> None:
    """Write π(x) ⊕ (i, block) into `blocks`, where `inner` has π(x) and i starts at `first`."""
    for i in range(len(blocks)):
        for block in range(blocks.shape[1]):
            blocks[i, block, 0] = inner[i, 0] ^ np.uint64(first + i)
            blocks[i, block, 1] = inner[i, 1] ^ np.uint64(block)


@njit(cache=True, nogil=True)
def _feed_forward(inner: Blocks, blocks: Blocks) -> None:
    """XOR each row's π(x), which is in `inner`, into all of that row's `blocks`."""
    for i in range(len(blocks)):
        for block in range(blocks.shape[1]):
            blocks[i, block, 0] ^= inner[i, 0]
            blocks[i, block, 1] ^= inner[i, 1]


class Holder:
    """The side of a multiplication that has the bits. No step or timing depends on them."""

    def __init__(self, link: Link, context: bytes, keys: extension.HolderExtension) -> None:
        self._link = link
        self._pads = _Pads(context)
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
        sums = np.zeros((shape.columns, shape.length), shape.word)
        places = np.arange(shape.bits, dtype=np.uint8)
        for rows in shape.batches():
            bits: Bytes = np.asarray((integers[rows].T[:, None] >> places[:, None]) & 1, np.uint8)
            batch = await asyncio.to_thread(self._extension.extend, bits.ravel())
            await self._link.send(batch.message)
            await self._link.send(batch.answer(await receive_exactly(self._link, base.KEY_BYTES)))
            sums += await asyncio.to_thread(self._sum_pads, batch, shape, bits.shape[2])
            sent = await receive_exactly(self._link, bits.size * shape.length * shape.word_bytes)
            differences = np.frombuffer(sent, shape.word).reshape(shape.columns, -1, shape.length)
            chosen = bits.reshape(shape.columns, -1).astype(shape.word)
            sums += np.einsum("ci,cil->cl", chosen, differences)
        return sums

    def _sum_pads(self, batch: extension.HolderBatch, shape: Shape, count: int) -> Words:
        """For each column, the sum of the pads Hash(i, tᵢ) of a `batch` of `count` rows."""
        rows = batch.rows()
        size = shape.bits * count
        parts = (rows[column * size : (column + 1) * size] for column in range(shape.columns))
        pads = (self._pads.of(part, self._pads.advance(size), shape) for part in parts)
        return np.array([np.einsum("il->l", each) for each in pads], shape.word)


class Contributor:
    """The side of a multiplication that has the vectors. All that it sends is masked."""

    def __init__(
        self, link: Link, context: bytes, chooser: base.Chooser, keys: list[bytes]
    ) -> None:
        self._link = link
        self._pads = _Pads(context)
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
        self,
        shape: Shape,
        place_values: NDArray[np.int64],
        vectors: Callable[[slice], NDArray[np.int64]],
    ) -> Words:
        """The mask Σpᵢ of each of the holder's columns. No single bit's mask is ever kept.

        A bit's vᵢ is its row's vector, times the `place_values` entry of its column and bit.
        """
        masks = np.zeros((shape.columns, shape.length), shape.word)
        for rows in shape.batches():
            size = extension.column_bytes(shape.columns * shape.bits * (rows.stop - rows.start))
            batch = self._extension.extend(
                await receive_exactly(self._link, base.BASE_TRANSFERS * size)
            )
            await self._link.send(batch.challenge)
            checked = batch.checked_rows(await receive_exactly(self._link, extension.ANSWER_BYTES))
            factors = place_values.astype(shape.word), vectors(rows).astype(shape.word)
            await self._link.send(
                await asyncio.to_thread(self._mask, checked, shape, masks, *factors)
            )
        return masks

    def _mask(
        self, rows: Blocks, shape: Shape, masks: Words, places: Words, vectors: Words
    ) -> bytes:
        """The message with each dᵢ of a batch. The batch's pads pᵢ are added to the `masks`."""
        size = shape.bits * len(vectors)
        differences = []
        for column in range(shape.columns):
            part = rows[column * size : (column + 1) * size]
            first = self._pads.advance(size)
            pads = self._pads.of(part, first, shape)
            masks[column] += np.einsum("il->l", pads)
            products = (places[column, :, None, None] * vectors).reshape(size, -1)
            products += pads
            products -= self._pads.of(part ^ self._secret, first, shape)
            differences.append(products.data)
        return b"".join(differences)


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
        self,
        shape: Shape,
        place_values: NDArray[np.int64],
        vectors: Callable[[slice], NDArray[np.int64]],
    ) -> Words:
        """The masks on the sums that the holder's end gets, one for each of its columns."""


@dataclass(frozen=True)
class Multiplication:
    """A way to multiply, as the calls that start its two ends on a link, given a new context."""

    holder: Callable[[Link, bytes], Awaitable[HolderSide]]
    contributor: Callable[[Link, bytes], Awaitable[ContributorSide]]


OBLIVIOUS = Multiplication(Holder.start, Contributor.start)
"""Multiplication by oblivious transfer, in which neither side sees the other's integers."""
