"""From fields of text to numbers, missing values and words."""

import math
import re
import unicodedata

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pride_party.data.parsing.decimal_mark import DecimalVote
from pride_party.data.source import Source, tidy

MISSING = frozenset(
    r",.,NA,na,N/A,n/a,N/a,N.A.,n.a.,#N/A,<NA>,NaT,\N,NaN,nan,NAN,NULL,null,Null,#NULL!".split(",")  # noqa: SIM905
)
"""The spellings of a missing value in any column, the empty one included."""

_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
"""Matches a number with an optional decimal point and exponent, such as -1234.5 or 1e-3."""

_GROUPED_NUMBER = re.compile(r"[-+]?[1-9][0-9]{0,2}([,' ’][0-9]{3})+(\.[0-9]*)?")
"""Matches a number whose thousands are set apart, such as 1,234.5 or 1'234."""

_TINY_ZERO = re.compile(r"5[.,](39[0-9]*|40*)[eE]-0?79")
"""Matches what some programs write for the 0 of a SAS transport file."""

_SWAP_MARKS = str.maketrans(".,", ",.")
"""A translation table that swaps points and commas."""

Floats = NDArray[np.float64]
Codes = NDArray[np.int32]


class CellParser:
    """A parser that turns numbers into floats, and gives each other text a code from 1 on.

    A missing value gets neither a float nor a code.
    """

    def __init__(self, source: Source, points_may_group: bool) -> None:
        """Take the owner's decimal mark, or else the stored one, and only then the vote's."""
        stored = source.stored.decimal if source.stored else None
        self._fixed_mark = source.decimal or stored or ("." if source.stored else None)
        self.vote = None if source.decimal else DecimalVote(source.file, points_may_group, stored)
        self._as_typed = source.as_typed
        self.words = {"": 0}
        self.has_na = False
        self.kept = MISSING & {tidy(level) for each in source.levels.values() for level in each}
        """Spellings of a missing value that a column declares as a level, which get codes too."""

    @property
    def _mark(self) -> str:
        return self._fixed_mark or (self.vote and self.vote.mark) or "."

    def parse(
        self, fields: pl.Series, as_words: NDArray[np.bool_], lines: NDArray[np.int64]
    ) -> tuple[Floats, Codes | None]:
        """The number and the word's code of each field. The codes are None if there is no word.

        `fields` has a row for each of the `lines`, end to end. The columns in `as_words` are never
        taken as numbers.
        """
        width = len(as_words)
        words = np.tile(as_words, len(lines))
        if self.vote and not (self._fixed_mark and self.vote.mark):
            self.vote.count(fields, words, lines)
        numbers = self._cast(fields)
        numbers[words] = np.nan
        codes = None
        unparsed = np.flatnonzero(~np.isfinite(numbers))
        if len(unparsed):
            texts = fields.gather(unparsed).str.strip_chars()
            numbers[unparsed] = self._cast(texts)
            left = words[unparsed] | ~np.isfinite(numbers[unparsed])
            codes = np.zeros(len(fields), np.int32)
            for is_word in (False, True):
                selected = left & (words[unparsed] == is_word)
                found = self._interpret(texts.filter(pl.Series(selected)), is_word)
                numbers[unparsed[selected]], codes[unparsed[selected]] = found
        shape = (len(lines), width)
        word_codes = codes.reshape(shape) if codes is not None and codes.any() else None
        return numbers.reshape(shape), word_codes

    def _cast(self, fields: pl.Series) -> Floats:
        if self._mark == ",":
            fields = fields.str.replace_many([".", ","], [",", "."])
        return fields.cast(pl.Float64, strict=False).to_numpy(writable=True)

    def _interpret(self, texts: pl.Series, is_word: bool) -> tuple[Floats, Codes]:
        """The numbers and codes of `texts`, parsed slowly but once for each distinct text."""
        distinct = texts.unique(maintain_order=True)
        numbers = np.full(len(distinct), np.nan)
        codes = np.zeros(len(distinct), np.int32)
        for place, text in enumerate(map(tidy, distinct)):
            if is_word:
                text = re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", text)
                if self._as_typed and _TINY_ZERO.fullmatch(text):
                    text = "0"
            elif (number := number_in(text, self._mark)) is not None:
                numbers[place] = number
                continue
            self.has_na |= text == "NA"
            if text not in MISSING or (is_word and text in self.kept):
                codes[place] = self.words.setdefault(text, len(self.words))
        places = texts.cast(pl.Enum(distinct)).to_physical().to_numpy()
        return numbers[places], codes[places]

    def missing_number(self, spelling: str) -> float | None:
        """The number that a `spelling` in `missing` stands for, with either decimal mark."""
        own, other = (number_in(spelling, mark) for mark in (".," if self._mark == "." else ",."))
        if self.vote and None not in (own, other) and own != other:
            self.vote.count_ambiguous_setting()
        return other if own is None else own


def number_in(text: str, decimal: str) -> float | None:
    """The finite number that `text` spells in any usual way, such as −1,234.5, or else None."""
    if text[:1].isalpha():
        return None
    text = "".join(unicodedata.normalize("NFKC", c) if c > "\uff00" else c for c in text)
    text = (text.translate(_SWAP_MARKS) if decimal == "," else text).replace("−", "-")
    if _GROUPED_NUMBER.fullmatch(text):
        text = re.sub("[,' ’]", "", text)
    return float(text) if _PLAIN_NUMBER.fullmatch(text) and math.isfinite(float(text)) else None
