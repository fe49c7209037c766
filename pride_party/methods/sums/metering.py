"""Counting the bytes of a long transfer, so that its progress can be shown."""

from collections.abc import Sequence
from dataclasses import dataclass

from pride_party.oblivious.multiplication import Link, Shape
from pride_protocol.progress import Meter

_LEAST_METERED_BYTES = 10**8
"""The smallest transfer that shows its progress. A smaller one takes under 8 s at 100 Mbit/s."""


@dataclass(frozen=True)
class _MeteredLink:
    link: Link
    meter: Meter

    async def send(self, data: bytes) -> None:
        await self.link.send(data)
        self.meter.add(len(data))

    async def receive(self, limit: int) -> bytes:
        data = await self.link.receive(limit)
        self.meter.add(len(data))
        return data


def metered(link: Link, meter: Meter, shapes: Sequence[Shape]) -> Link:
    """The `link` for multiplications of these `shapes`. It counts their bytes if those are many."""
    total = sum(shape.rows * shape.row_bytes for shape in shapes)
    if total < _LEAST_METERED_BYTES:
        return link
    meter.expect(total)
    return _MeteredLink(link, meter)
