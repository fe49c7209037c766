"""The transfer in one process. Each guard is also taken away, to show that its test would fail."""

import asyncio
import hmac
import os

import numpy as np
import pytest
from nacl import bindings

from pride_party.oblivious import base, extension, multiplication
from pride_party.oblivious.multiplication import Contributor, Holder, Shape
from tests.party.matching.test_intersection import Pipe

PLACES = np.array([[1, 2, 4, 8, 16, -32]] * 2) * [[1], [4]]
ORDER_8 = bytes.fromhex("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05")


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(multiplication, "_BATCH_BYTES", 2**14)


def pipes(from_holder=lambda data: data, from_contributor=lambda data: data):
    up, down = asyncio.Queue(), asyncio.Queue()
    return Pipe(down, up, from_holder), Pipe(up, down, from_contributor)


def multiply(numbers, vectors, word_bits=64, ends=None, lag=0):
    """The holder's sums less the contributor's masks."""
    word_bits = np.broadcast_to(word_bits, (2, vectors.shape[1]))
    shape = Shape(len(numbers), (6, 6), word_bits, lag)
    (at_holder, at_contributor), context = ends or pipes(), os.urandom(64)

    async def hold():
        holder = await Holder.start(at_holder, context)
        return await holder.multiply(shape, numbers.astype(np.int8).view(np.uint8))

    async def contribute():
        contributor = await Contributor.start(at_contributor, context)
        return await contributor.multiply(shape, PLACES, lambda rows: vectors[rows])

    async def run():
        return await asyncio.gather(hold(), contribute())

    masked, masks = asyncio.run(run())
    sizes = 2 ** word_bits.astype(object)
    assert (masked < sizes).all()
    assert (masks < sizes).all()
    return ((masked.astype(object) - masks + sizes // 2) % sizes - sizes // 2).tolist()


@pytest.mark.parametrize(("word_bits", "largest"), [(32, 2**14), (64, 2**46), (56, 2**38), (19, 3)])
@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize(("rows", "length"), [(1, 1), (63, 4), (500, 7)])
def test_the_sums_are_a_product_in_python_integers(word_bits, largest, lag, rows, length):
    random = np.random.default_rng(rows)
    numbers, vectors = (
        random.integers(-32, 32, (rows, 2)),
        random.integers(-largest, largest, (rows, length)),
    )
    numbers[:, 1], vectors[:, 0] = -32, largest
    expected = (numbers * [1, 4]).astype(object).T @ vectors.astype(object)
    assert multiply(numbers, vectors, word_bits, lag=lag) == expected.tolist()


def test_words_of_any_sizes_wrap_around_each_by_itself():
    random = np.random.default_rng(0)
    numbers, vectors = (
        random.integers(-32, 32, (300, 2)),
        random.integers(-(2**60), 2**60, (300, 56)),
    )
    word_bits = np.array([random.permutation(56) + 1, np.arange(56, 0, -1)])
    exact = (numbers * [1, 4]).astype(object).T @ vectors.astype(object)
    found = np.array(multiply(numbers, vectors, word_bits, lag=1), object)
    assert not ((found - exact) % 2 ** word_bits.astype(object)).any()


def flipping(batch):
    """A holder that has another bit in one row of 64 columns, in this batch's u."""
    count = iter(range(10**6))

    def tamper(data):
        if next(count) != 1 + 2 * batch:
            return data
        columns = np.frombuffer(data, np.uint8).reshape(128, -1).copy()
        columns[:64, 0] ^= 1
        return columns.tobytes()

    return tamper


def test_a_holder_that_flips_a_row_in_a_later_batch_gets_no_d_for_it(monkeypatch):
    tables = np.zeros((200, 2), int), np.ones((200, 3), int)
    with pytest.raises(extension.CheckFailedError):
        multiply(*tables, ends=(ends := pipes(flipping(2))))
    assert [len(data) for data in ends[0].seen[1:]] == [16, 9792, 16, 9792, 16]

    with pytest.raises(extension.CheckFailedError):
        multiply(*tables, ends=(ends := pipes(flipping(2))), lag=1)
    assert [len(data) for data in ends[0].seen[1:]] == [16, 16, 4896, 16]

    monkeypatch.setattr(hmac, "compare_digest", lambda *_: True)
    multiply(*tables, ends=(ends := pipes(flipping(2))))
    assert len(ends[0].seen[6]) == 9792


def mixed_order(point):
    return bindings.crypto_core_ed25519_add(point, ORDER_8)


BAD_POINTS = {
    "neutral": lambda point: bytes([1]) + bytes(31),
    "small order": lambda point: ORDER_8,
    "mixed order": mixed_order,
    "off the curve": lambda point: bytes([2]) + bytes(31),
    "short": lambda point: point[:31],
}


@pytest.mark.parametrize("side", ["from_holder", "from_contributor"])
@pytest.mark.parametrize("fault", BAD_POINTS)
def test_a_bad_point_is_refused(side, fault):
    ends = pipes(**{side: lambda d: d[:-32] + BAD_POINTS[fault](d[-32:]) if len(d) == 4096 else d})
    with pytest.raises(base.ProtocolError, match=r"invalid point|wrong length"):
        multiply(np.zeros((1, 2), int), np.ones((1, 1), int), ends=ends)


def test_it_is_the_check_that_refuses_a_point_of_mixed_order(monkeypatch):
    points = b"".join(map(mixed_order, base.Chooser(bytes(64)).points))
    with pytest.raises(base.ProtocolError):
        base._checked(points)
    monkeypatch.setattr(bindings, "crypto_core_ed25519_is_valid_point", lambda point: True)
    assert len(base._checked(points)) == 128


def test_each_bit_of_a_packed_d_is_masked():
    ends = pipes()
    multiply(np.zeros((3000, 2), int), np.ones((3000, 3), int), [5, 17, 18], ends)
    sent = np.frombuffer(b"".join(ends[0].seen[2::2]), np.uint8).reshape(-1, 5)
    assert np.abs(np.unpackbits(sent, axis=1).mean(axis=0) - 0.5).max() < 0.02  # 7.6 σ.


def repeats():
    """With constant inputs: whether any block of u repeats, of d, of h, and of the answers."""
    multiply(np.zeros((400, 2), int), np.zeros((400, 2), int), ends=(ends := pipes()))
    sent, got = ends[1].seen[1:], ends[0].seen[1:]
    kinds = (sent[::2], got[1::2], got[::2], [answer[:16] for answer in sent[1::2]])
    blocks = [
        [m[i : i + 16] for m in messages for i in range(0, len(m) - 15, 16)] for messages in kinds
    ]
    assert len(blocks[2]) > 3
    return [len(set(some)) < len(some) for some in blocks]


def test_no_block_repeats_although_the_inputs_do(monkeypatch):
    assert repeats() == [False] * 4

    take, kept = extension._Streams.take, {}
    monkeypatch.setattr(
        extension._Streams, "take", lambda s, size: kept.setdefault((s, size), take(s, size))
    )
    assert repeats() == [True, False, False, False]
    monkeypatch.setattr(multiplication.Pads, "advance", lambda pads, count: 0)
    assert repeats() == [True, True, False, False]
    urandom = os.urandom
    monkeypatch.setattr(os, "urandom", lambda size: b"x" * 16 if size == 16 else urandom(size))
    assert repeats() == [True] * 4
