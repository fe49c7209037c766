"""Many transfers from 128 (Ishai, Kilian, Nissim and Petrank, 2003), checked as by Roy (2022).

For a batch of bits b, the holder gets a row tᵢ of 128 bits for each, and the contributor gets
qᵢ = tᵢ ⊕ bᵢΔ. A holder that used other bits for some j than for the rest could learn Δ from what
follows. The check stops it unless it guesses Δⱼ for each such j.
"""

import hmac
import os
from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from numba import njit
from numpy.typing import NDArray

from pride_party.oblivious.base import BASE_TRANSFERS, KEY_BYTES, Chooser, ProtocolError
from pride_party.oblivious.packing import Bytes

Blocks = NDArray[np.uint64]
"""A row of two words for each block of 128 bits."""

_PADDING_BYTES = 16
"""Random bytes that follow the holder's bits b in a batch. Their 128 bits hide b in h(b)."""

ANSWER_BYTES = (BASE_TRANSFERS + 1) * _PADDING_BYTES
"""Bytes in the holder's answer to a challenge: h(b), and h(tⱼ) for each base transfer j."""


class CheckFailedError(ProtocolError):
    """The holder's bits were not the same for all j, so it may be trying to learn Δ."""


def column_bytes(bits: int) -> int:
    """Bytes in one column of a batch of so many `bits`: whole 64-bit words, and the padding."""
    return 8 * -(-bits // 64) + _PADDING_BYTES


class _Streams:
    """AES in counter mode under each key. No part of a stream is used twice."""

    def __init__(self, keys: list[bytes]) -> None:
        self._ciphers = [Cipher(algorithms.AES(k), modes.CTR(bytes(16))).encryptor() for k in keys]

    def take(self, size: int) -> Bytes:
        """The next `size` bytes of each key's stream, as one row for each key."""
        data = b"".join(cipher.update(bytes(size)) for cipher in self._ciphers)
        return np.frombuffer(data, np.uint8).reshape(BASE_TRANSFERS, size)


@dataclass(frozen=True, repr=False)
class HolderBatch:
    """The holder's side of one batch of extended transfers."""

    message: bytes
    """The columns uⱼ = tⱼ ⊕ t′ⱼ ⊕ b, which go to the contributor."""
    _padded: Bytes
    _columns: Bytes

    def answer(self, challenge: bytes) -> bytes:
        """The answer to the contributor's `challenge`: the hashes h(b) and h(tⱼ) for each j.

        The padding hides b in one answer, and would not in two.
        """
        return _hashes(challenge, np.vstack([self._padded, self._columns])).tobytes()

    def rows(self) -> Blocks:
        """The row tᵢ of each of the holder's bits."""
        return _transposed(self._columns)


class HolderExtension:
    """The holder's side of the extension, which has both keys of each base transfer."""

    def __init__(self, zero_keys: list[bytes], one_keys: list[bytes]) -> None:
        self._zero, self._one = _Streams(zero_keys), _Streams(one_keys)

    def extend(self, bits: Bytes) -> HolderBatch:
        """The next batch, for these `bits`, which are each 0 or 1."""
        padded = np.zeros(column_bytes(len(bits)), np.uint8)
        packed = np.packbits(bits, None, "little")
        padded[: len(packed)] = packed
        padded[-_PADDING_BYTES:] = np.frombuffer(os.urandom(_PADDING_BYTES), np.uint8)
        columns = self._zero.take(len(padded))
        message = columns ^ self._one.take(len(padded)) ^ padded
        return HolderBatch(message.tobytes(), padded, columns)


class ContributorBatch:
    """The contributor's side of one batch of extended transfers.

    A batch exists only once all of u has arrived, so the holder cannot fit u to the `challenge`.
    """

    def __init__(self, columns: Bytes, choices: Bytes) -> None:
        self._columns = columns
        self._choices = choices
        self.challenge = os.urandom(KEY_BYTES)

    def checked_rows(self, answer: bytes) -> Blocks:
        """Each bit's qᵢ, if the holder's `answer` shows h(qⱼ) = h(tⱼ) ⊕ Δⱼh(b) for all j."""
        hashes = np.frombuffer(answer, np.uint8).reshape(BASE_TRANSFERS + 1, -1)
        expected = hashes[1:] ^ (self._choices * hashes[0])
        if not hmac.compare_digest(_hashes(self.challenge, self._columns).data, expected.data):
            raise CheckFailedError("it failed the check of the oblivious transfer")
        return _transposed(self._columns)


class ContributorExtension:
    """The contributor's side of the extension, which has key Δⱼ of each base transfer j."""

    def __init__(self, chooser: Chooser, keys: list[bytes]) -> None:
        self._streams = _Streams(keys)
        self._choices = chooser.choices[:, None]

    def extend(self, message: bytes) -> ContributorBatch:
        """The next batch, from the holder's whole `message` u."""
        sent = np.frombuffer(message, np.uint8).reshape(BASE_TRANSFERS, -1)
        columns = self._streams.take(sent.shape[1]) ^ (self._choices * sent)
        return ContributorBatch(columns, self._choices)


def _hashes(key: bytes, columns: Bytes) -> Bytes:
    """The linear hash h of each column: its body's GMAC, less that of zeros, XOR its padding."""
    bodies = columns[:, :-_PADDING_BYTES]
    mac = AESGCM(key)
    tags = b"".join(mac.encrypt(bytes(12), b"", body.data) for body in [0 * bodies[0], *bodies])
    found = np.frombuffer(tags, np.uint8).reshape(len(columns) + 1, -1)
    return np.asarray(found[1:] ^ found[0] ^ columns[:, -_PADDING_BYTES:])


def _transposed(columns: Bytes) -> Blocks:
    """The rows of the columns' bodies. The padding carries no product."""
    return _transpose(np.ascontiguousarray(columns[:, :-_PADDING_BYTES]).view("<u8").copy())


@njit(cache=True, nogil=True)
def _transpose(columns: Blocks) -> Blocks:
    """Transpose a matrix of bits from 128 `columns` to rows of 128 bits.

    Each square of 64 × 64 bits swaps its off-diagonal halves, quarters and so on.
    """
    rows = np.empty((64 * columns.shape[1], 2), np.uint64)
    square = np.empty(64, np.uint64)
    for word in range(columns.shape[1]):
        for half in range(2):
            square[:] = columns[64 * half : 64 * half + 64, word]
            span = 32
            mask = np.uint64(2**32 - 1)
            while span:
                for start in range(0, 64, 2 * span):
                    for k in range(start, start + span):
                        swapped = ((square[k] >> np.uint64(span)) ^ square[k + span]) & mask
                        square[k] ^= swapped << np.uint64(span)
                        square[k + span] ^= swapped
                span //= 2
                mask ^= mask << np.uint64(span)
            rows[64 * word : 64 * word + 64, half] = square
    return rows
