"""Commutative blinding on Curve25519. libsodium and Monocypher do all of its arithmetic."""

import hashlib
import os
from collections.abc import Iterable

from monocypher import elligator_map
from nacl import bindings, exceptions

POINT_BYTES = 32
"""Bytes in a point of Curve25519, as X25519 encodes it."""


def hash_to_curve(items: Iterable[bytes], salt: bytes) -> list[bytes]:
    """Map each item, by Elligator 2, to a point of the curve whose logarithm nobody knows.

    A bare hash would land on the curve's twist half of the time. Blinding keeps a point on its
    side, so each would give away one bit about its item. A point's part of low order gives
    nothing away: every X25519 key is a multiple of 8, so the first blinding removes it.
    """
    key = hashlib.blake2b(salt, person=b"pride match v1").digest()
    return [
        elligator_map(hashlib.blake2b(item, key=key, digest_size=POINT_BYTES).digest())
        for item in items
    ]


class Blinder:
    """A secret X25519 key for one intersection. Blinding by several keys commutes."""

    def __init__(self) -> None:
        self._key = os.urandom(32)

    def blind(self, points: Iterable[bytes]) -> list[bytes]:
        """Multiply each of the `points` by the key. One of low order raises `ValueError`."""
        try:
            return [bindings.crypto_scalarmult(self._key, point) for point in points]
        except exceptions.CryptoError:
            raise ValueError("it sent a point of low order") from None
