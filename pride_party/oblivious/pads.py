"""The one-time pads of the transfers, from a hash that AES gives."""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numba import njit

from pride_party.oblivious import base
from pride_party.oblivious.extension import Blocks
from pride_party.oblivious.packing import Bytes


class Pads:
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

    def of(self, rows: Blocks, first: int, size: int) -> Bytes:
        """The pad Hash(i, x) of each of the `rows` x, whose indices i start at `first`.

        Each has the `padded` bytes of this `size`, and one spare block follows the last.
        """
        inner = self._permute(rows)[:-1]
        blocks = np.empty((len(rows), padded(size) // 16, 2), np.uint64)
        _tweak(inner, first, blocks)
        output = self._permute(blocks)
        _feed_forward(inner, output[:-1].reshape(blocks.shape))
        return output.view(np.uint8).ravel()

    def _permute(self, blocks: Blocks) -> Blocks:
        """π of each of the `blocks`, and then one block that the library wants to spare."""
        output = np.empty((blocks.size // 2 + 1, 2), np.uint64)
        self._cipher.update_into(blocks.data.cast("B"), output.data.cast("B"))
        return output


def padded(size: int) -> int:
    """The bytes of the whole blocks that hold a pad of this `size`."""
    return size + -size % 16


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
