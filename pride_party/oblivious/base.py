"""128 base transfers (Naor and Pinkas, 2001), in the prime-order group of Ed25519.

The holder ends with two keys for each j. The contributor ends with key Δⱼ alone, and the holder
does not learn Δ. libsodium does all of the group's arithmetic.
"""

import hashlib
import os

import numpy as np
from nacl import bindings

BASE_TRANSFERS = 128
"""The number of base transfers: one for each bit of Δ, which is as long as an AES block."""

ED25519_POINT_BYTES = 32
"""Bytes in a point of Ed25519, as libsodium encodes it."""

KEY_BYTES = 16
"""Bytes in an AES-128 key, such as a base transfer gives."""

_multiply_point = bindings.crypto_scalarmult_ed25519_noclamp
_subtract_points = bindings.crypto_core_ed25519_sub


class ProtocolError(Exception):
    """The other side broke the protocol. The message says how."""


def derive(context: bytes, label: bytes, *parts: bytes, size: int = KEY_BYTES) -> bytes:
    """A hash for one purpose in one transfer. The `parts` must have fixed lengths."""
    return hashlib.blake2b(b"".join(parts), digest_size=size, key=context, person=label).digest()


class Chooser:
    """The contributor's side of the base transfers, in which bit Δⱼ chooses one of two keys.

    The `secret` Δ is never stored.
    """

    def __init__(self, context: bytes) -> None:
        self.secret = os.urandom(BASE_TRANSFERS // 8)
        self.choices = np.unpackbits(np.frombuffer(self.secret, np.uint8), bitorder="little")
        self._context = context
        anchor = _anchor(context)
        self._scalars, plain = _draw_points()
        self.points = [
            # Both points are computed, whatever the choice.
            (point, _subtract_points(anchor, point))[choice]
            for point, choice in zip(plain, self.choices.tolist(), strict=True)
        ]

    def keys(self, answer: bytes) -> list[bytes]:
        """Key Δⱼ for each j, from the holder's `answer` to the `points`."""
        triples = zip(self._scalars, self.points, _checked(answer), strict=True)
        return [
            _key(self._context, j, ours, theirs, _multiply_point(scalar, theirs))
            for j, (scalar, ours, theirs) in enumerate(triples)
        ]


def answer_points(context: bytes, points: bytes) -> tuple[bytes, list[bytes], list[bytes]]:
    """The holder's answer to the contributor's `points`, its keys for 0, and its keys for 1."""
    anchor = _anchor(context)
    theirs = _checked(points)
    scalars, ours = _draw_points()
    opposites = _checked(b"".join(_subtract_points(anchor, point) for point in theirs))
    zero, one = (
        [
            _key(context, j, theirs[j], ours[j], _multiply_point(scalars[j], side[j]))
            for j in range(BASE_TRANSFERS)
        ]
        for side in (theirs, opposites)
    )
    return b"".join(ours), zero, one


def _anchor(context: bytes) -> bytes:
    """The public point P, to which the two points of each base transfer add up.

    P is a hash mapped onto the curve, so nobody knows its discrete logarithm.
    """
    return bindings.crypto_core_ed25519_from_uniform(derive(context, b"anchor", size=32))


def _draw_points() -> tuple[list[bytes], list[bytes]]:
    """A random scalar for each base transfer, and the group's generator times each scalar."""
    scalars = [
        bindings.crypto_core_ed25519_scalar_reduce(os.urandom(64)) for _ in range(BASE_TRANSFERS)
    ]
    return scalars, [bindings.crypto_scalarmult_ed25519_base_noclamp(each) for each in scalars]


def _checked(data: bytes) -> list[bytes]:
    """Split `data` into a point for each base transfer, or raise `ProtocolError`.

    libsodium refuses a point that is not canonical, or has a part of small order.
    """
    points = [
        data[start : start + ED25519_POINT_BYTES]
        for start in range(0, len(data), ED25519_POINT_BYTES)
    ]
    if len(data) != BASE_TRANSFERS * ED25519_POINT_BYTES or not all(
        map(bindings.crypto_core_ed25519_is_valid_point, points)
    ):
        raise ProtocolError("it sent an invalid point")
    return points


def _key(context: bytes, j: int, chosen: bytes, answered: bytes, shared: bytes) -> bytes:
    """A key of base transfer `j`: a hash of both sides' points and a Diffie–Hellman value."""
    return derive(context, b"base key", bytes([j]), chosen, answered, shared)
