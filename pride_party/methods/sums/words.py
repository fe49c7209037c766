"""The words in which a transfer adds up each sum, and the moduli that the release then has.

All values of a sum are multiples of a public factor f, such as 256 for a category of two levels. So
the transfer adds up the quotients, in a word of w bits that holds any honest holder's sum with its
noise. The holder's f·(quotients + masks) and the contributor's noise − f·masks then add up to the
noisy sum, modulo f·2ʷ. The release is reduced by that modulus, because a carry beyond it would
depend on the exact sum.

The words follow from the number of rows, the parameters and the first release, and never from a
cell. A holder that fills more rows makes its own noisy sums wrap around, and learns no more.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pride_party.oblivious.base import ProtocolError
from pride_party.oblivious.multiplication import Shape
from pride_party.oblivious.packing import MOST_PACKED_BITS, Words
from pride_party.privacy.charge import HolderAllowance
from pride_party.privacy.coding import Coding
from pride_party.privacy.cohort_counts import COUNT_STEPS, CohortBins
from pride_party.privacy.noise import REACH
from pride_party.privacy.scores import Integers
from pride_party.privacy.sums import RowScorer, SumsQuery

_LARGEST_MODULUS = 2**62
"""The largest modulus but for 2⁶⁴ itself. A masked sum plus a release then cannot overflow."""


@dataclass(frozen=True)
class Contents:
    """The sums of one transfer in one flat order.

    Those with the holder's bit come first: of the scores, of their products, and of the `bins`.
    Then come those of the scores with each column in turn.
    """

    scorer: RowScorer
    bins: CohortBins
    coding: Coding

    def joined(self, sums: Integers, products: Integers, counts: Integers) -> Integers:
        """The flat order of the three parts of a release. `sums` has a row for each weight."""
        return np.concatenate([sums[0], products, counts, sums[1:].ravel()]).astype(np.int64)

    def split(self, flat: Integers) -> tuple[Integers, Integers, Integers]:
        """The three parts that were `joined`."""
        lengths = len(self.scorer.column_of), len(self.scorer.pairs[0]), self.bins.length
        of_scores, products, counts, of_columns = np.split(flat, np.cumsum(lengths))
        return np.r_[of_scores, of_columns].reshape(-1, lengths[0]), products, counts

    @property
    def bit_length(self) -> int:
        """The number of sums with the holder's bit."""
        return len(self.scorer.column_of) + len(self.scorer.pairs[0]) + self.bins.length

    @property
    def divisors(self) -> Integers:
        """What each score is divided by before the transfer."""
        divisors = self.scorer.divisors
        return divisors if self.coding.bits else np.ones_like(divisors)

    @property
    def factors(self) -> Integers:
        """The factor f of each sum."""
        counts = np.full(self.bins.length, COUNT_STEPS if self.coding.bits else 1)
        sums = np.outer(self.coding.units, self.divisors)
        return self.joined(sums, self.scorer.products(self.divisors), counts)

    def for_bit(self, scores: Integers, in_bins: Integers) -> Integers:
        """The vectors that the holder's bit multiplies, for rows with these `scores`."""
        quotients = self.for_columns(scores)
        weighted = self.coding.place_values[0][0] * quotients
        counts = in_bins * (1 if self.coding.bits else COUNT_STEPS)
        return np.hstack([weighted, self.scorer.products(quotients), counts])

    def for_columns(self, scores: Integers) -> Integers:
        """The vectors that the bits of the holder's columns multiply."""
        return np.rint(scores * (1 / self.divisors)).astype(np.int64)  # Exact, and faster than //.


@dataclass(frozen=True, eq=False)
class TransferWords:
    """The word of each of the `contents`' sums, by its number of `bits`."""

    contents: Contents
    bits: Integers

    def __post_init__(self) -> None:
        factors = self.contents.factors
        if len(self.bits) != len(factors) or not all(
            (0 < bits <= MOST_PACKED_BITS and factor << bits <= _LARGEST_MODULUS)
            or (bits == 64 and not self.contents.coding.bits)
            for factor, bits in zip(factors.tolist(), self.bits.tolist(), strict=True)
        ):
            raise ProtocolError("the words of its transfer are malformed")

    @classmethod
    def fitting(cls, query: SumsQuery, bins: CohortBins, rows: int, paid: HolderAllowance) -> Self:
        """The shortest words that hold each sum over so many `rows` with its `paid` noise."""
        scorer = query.scorer
        contents = Contents(scorer, bins, query.coding)
        of_sums, of_products = query.sigmas(paid)
        sums = rows * np.outer(query.coding.reaches, scorer.largest) + REACH * of_sums
        if not query.coding.bits:
            return cls.whole(contents, 4 if sums[1:].max() < 2**31 else 8)
        products = rows * scorer.products(scorer.largest) + REACH * of_products
        counts = np.full(bins.length, rows * COUNT_STEPS + REACH * bins.sigma(query.unit, paid))
        quotients = contents.joined(sums, products, counts) // contents.factors + 1
        return cls(contents, np.array([each.bit_length() + 1 for each in quotients.tolist()]))

    @classmethod
    def whole(cls, contents: Contents, word_bytes: int) -> Self:
        """The words of the full coding: 8 bytes for the bit, and `word_bytes` for the columns."""
        is_with_bit = np.arange(len(contents.factors)) < contents.bit_length
        return cls(contents, np.where(is_with_bit, 64, 8 * word_bytes))

    def shapes(self, rows: int) -> tuple[Shape, Shape]:
        """The shape of the multiplication with the holder's bit, and of that with its columns."""
        of_bit, of_columns = np.split(self.bits, [self.contents.bit_length])
        bits = tuple(map(len, self.contents.coding.place_values[1:]))
        lag = int(bool(self.contents.coding.bits))  # A peer with only the full coding has none.
        with_bit = Shape(rows, (1,), of_bit[None], lag)
        return with_bit, Shape(rows, bits, of_columns.reshape(len(bits), -1), lag)

    def multiplied(self, with_bit: Words, with_columns: Words) -> Integers:
        """The masks or the masked sums of the two multiplications, times their factors."""
        flat = np.concatenate([with_bit.ravel(), with_columns.ravel()]).astype(np.int64)
        return np.asarray(self.contents.factors * flat)

    def reduced(self, flat: Integers) -> Integers:
        """Each value less the multiple of its modulus that brings it nearest to 0."""
        is_whole = self.bits == 64
        moduli = self.contents.factors << np.where(is_whole, 1, self.bits)
        return np.where(is_whole, flat, (flat % moduli + moduli // 2) % moduli - moduli // 2)
