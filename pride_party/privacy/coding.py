"""How a holder's bits code its columns, and so how large a dishonest holder can make those.

A column of b bits has the place values 1, 2, …, 2ᵇ⁻² and −L, where L = 2ᵇ⁻¹ − 1. Any choice of
bits then lies from −L to L. Its unit brings L close to 31 times the column's weight.

A peer may know only the full coding, in which each column has six bits in two's complement.
"""

from collections.abc import Sequence
from dataclasses import dataclass

MOST_BITS = 6
"""The most bits in a value of a holder's column. Each bit takes one oblivious transfer."""

LEAST_BITS = 2
"""The fewest bits in a value: one for each sign, and neither in a row that is not fitted."""

ROUNDED_LIMIT = 2 ** (MOST_BITS - 1)
"""The integer that stands for 1 in a holder's rounded columns, whose values lie below it."""


def largest_value(bits: int) -> int:
    """The L of a column with so many `bits`."""
    return (1 << bits - 1) - 1


@dataclass(frozen=True)
class Coding:
    """What the holder's bit and each of its columns multiply a row's scores by."""

    weights: Sequence[int]
    """The weight of the bit, and then of each column."""
    bits: Sequence[int] = ()
    """The bits of each column. The full coding has none."""

    @property
    def place_values(self) -> list[list[int]]:
        """For the bit and then each column, the value of each of its bits, in its `units`."""
        if self.bits:
            low = ([1 << place for place in range(bits - 1)] for bits in self.bits)
            return [[1], *([*places, -sum(places)] for places in low)]
        places = [*(1 << place for place in range(MOST_BITS - 1)), -ROUNDED_LIMIT]
        of_bit, *of_columns = self.weights
        return [[ROUNDED_LIMIT * of_bit], *([w * place for place in places] for w in of_columns)]

    @property
    def units(self) -> list[int]:
        """The factor of the `place_values` of the bit and of each column."""
        if not self.bits:
            return [1] * len(self.weights)
        pairs = zip(self.weights[1:], map(largest_value, self.bits), strict=True)
        of_columns = (round((ROUNDED_LIMIT - 1) * weight / largest) for weight, largest in pairs)
        return [ROUNDED_LIMIT * self.weights[0], *of_columns]

    @property
    def reaches(self) -> list[int]:
        """For the bit and each column, the largest magnitude that any choice of bits gives."""
        return [
            unit * max(sum(p for p in places if p > 0), -sum(p for p in places if p < 0))
            for unit, places in zip(self.units, self.place_values, strict=True)
        ]

    @property
    def scales(self) -> list[float]:
        """For the bit and each column, the integer that stands for a rounded value of 1."""
        of_bit, *of_columns = self.reaches
        stretch = ROUNDED_LIMIT / (ROUNDED_LIMIT - 1) if self.bits else 1
        return [of_bit, *(stretch * reach for reach in of_columns)]
