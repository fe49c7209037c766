"""Numbers that a file keeps with few binary digits, read as the decimals that were typed.

These are Stata's `float`, Parquet's float32 and SAS's numbers of fewer than eight bytes. Reading
them so makes a stored 5.7 equal to the 5.7 of a test or a level. A Parquet file that stays on disk
keeps its float32 values, since it is only sketched.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_TINY_ZERO = (5.39e-79, 5.41e-79)
"""The spellings of 16⁻⁶⁵, which some programs read for the 0 of a SAS transport file."""

_BLOCK_CELLS = 2**15
"""Cells that are converted at a time, so that the steps' arrays stay in the processor's cache."""

_POWERS_OF_TEN = np.array([float(10**power) for power in range(120)])


@dataclass(frozen=True)
class Precision:
    """How a file stores the numbers of one column."""

    bits: int
    """The binary digits that are kept. Whole numbers below 2 to this power are exact."""
    is_cut: bool = False
    """Whether the further digits are cut off, as SAS does, and not rounded."""
    digit_bits: int = 1
    """The bits in a digit of the number's base, which is 16 in a SAS transport file."""

    @property
    def is_short(self) -> bool:
        return self.bits < DOUBLE.bits

    @property
    def sure_digits(self) -> int:
        """The most significant digits with which every decimal can be told from its neighbours."""
        return int((self.bits - self.digit_bits) * math.log10(2))

    def as_typed(self, stored: NDArray[np.float64], further: int = 3) -> NDArray[np.float64]:
        """For each `stored` number, the shortest decimal that the file would store as that.

        A number stays as it is if that decimal has over so many `further` digits beyond the sure
        ones. The steps are the same for any numbers.
        """
        typed = stored.flatten("F")
        with np.errstate(all="ignore"):
            for start in range(0, len(typed), _BLOCK_CELLS):
                block = typed[start : start + _BLOCK_CELLS]
                np.copysign(self._shortest(np.abs(block), further), block, out=block)
        return typed.reshape(stored.shape, order="F")

    def _shortest(self, sizes: NDArray[np.float64], further: int) -> NDArray[np.float64]:
        exponents = -(-np.frexp(sizes)[1] // self.digit_bits) * self.digit_bits
        step = np.ldexp(1.0, exponents - self.bits)
        low = sizes if self.is_cut else sizes - step / 2
        middle, high = low + step / 2, low + step
        magnitudes = np.nan_to_num(np.floor(np.log10(sizes)), posinf=0, neginf=0).astype(int)
        shortest = sizes
        for digits in range(self.sure_digits + further, self.sure_digits - 1, -1):
            # Powers up to 10²² are exact, and give the very number that a parser would.
            up, down = (
                _POWERS_OF_TEN.take(sign * (digits - 1 - magnitudes), mode="clip")
                for sign in (1, -1)
            )
            decimal = np.rint(middle * up / down) * down / up
            shortest = np.where((low <= decimal) & (decimal < high), decimal, shortest)
        # A whole number in the exact range was typed as it is, and so was 0.
        return np.where((step <= 1) & (sizes == np.floor(sizes)), sizes, shortest)


DOUBLE = Precision(53)
SINGLE = Precision(24)
"""Stata's `float`, and Parquet's float32."""


def are_tiny_zeros(numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether each of the `numbers` is what became of a 0 in a SAS transport file."""
    return np.asarray((numbers > _TINY_ZERO[0]) & (numbers < _TINY_ZERO[1]))
