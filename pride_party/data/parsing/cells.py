"""From fields of text to numbers, gaps and words."""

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

_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([,' ’][0-9]{3})+(\.[0-9]*)?")
_SWAP_MARKS = str.maketrans(".,", ",.")

Floats = NDArray[np.float64]
Codes = NDArray[np.int32]


class CellParser:
    """Numbers become floats. Each other text gets a code from 1 on, and a gap gets neither."""

    def __init__(self, source: Source, points_may_group: bool) -> None:
        """The owner's decimal mark goes first, then the stored one, and only then the vote."""
        stored = source.stored.decimal if source.stored else None
        self._fixed_mark = source.decimal or stored or ("." if source.stored else None)
        self.vote = None if source.decimal else DecimalVote(source.file, points_may_group, stored)
        self.words, self.has_na = {"": 0}, False
        self.kept = MISSING & {tidy(level) for each in source.levels.values() for level in each}
        """Spellings of a gap that some column declares as a level. They get codes too."""

    @property
    def _mark(self) -> str:
        return self._fixed_mark or (self.vote and self.vote.mark) or "."

    def parse(
        self, fields: pl.Series, as_words: NDArray[np.bool_], lines: NDArray[np.int64]
    ) -> tuple[Floats, Codes | None]:
        """`fields` is a row for each line. The columns in `as_words` are never taken as numbers."""
        width = len(as_words)
        words = np.tile(as_words, len(lines))
        if self.vote and not (self._fixed_mark and self.vote.mark):
            self.vote.count(fields, words, lines)
        numbers = self._cast(fields)
        numbers[words] = np.nan
        codes = None
        if len(odd := np.flatnonzero(~np.isfinite(numbers))):
            texts = fields.gather(odd).str.strip_chars()
            numbers[odd] = self._cast(texts)
            left = words[odd] | ~np.isfinite(numbers[odd])
            codes = np.zeros(len(fields), np.int32)
            for is_word in (False, True):
                some = left & (words[odd] == is_word)
                found = self._interpret(texts.filter(pl.Series(some)), is_word)
                numbers[odd[some]], codes[odd[some]] = found
        shape = (len(lines), width)
        return numbers.reshape(shape), codes.reshape(
            shape
        ) if codes is not None and codes.any() else None

    def _cast(self, fields: pl.Series) -> Floats:
        if self._mark == ",":
            fields = fields.str.replace_many([".", ","], [",", "."])
        return fields.cast(pl.Float64, strict=False).to_numpy(writable=True)

    def _interpret(self, texts: pl.Series, is_word: bool) -> tuple[Floats, Codes]:
        """The slow way, once for each distinct text."""
        distinct = texts.unique(maintain_order=True)
        numbers, codes = np.full(len(distinct), np.nan), np.zeros(len(distinct), np.int32)
        for place, text in enumerate(map(tidy, distinct)):
            if is_word:
                text = re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", text)
            elif (number := number_in(text, self._mark)) is not None:
                numbers[place] = number
                continue
            self.has_na |= text == "NA"
            if text not in MISSING or (is_word and text in self.kept):
                codes[place] = self.words.setdefault(text, len(self.words))
        places = texts.cast(pl.Enum(distinct)).to_physical().to_numpy()
        return numbers[places], codes[places]

    def missing_number(self, spelling: str) -> float | None:
        """The number that a spelling in `missing` stands for. It may have either decimal mark."""
        own, other = (number_in(spelling, mark) for mark in (".," if self._mark == "." else ",."))
        if self.vote and None not in (own, other) and own != other:
            self.vote.count_ambiguous_setting()
        return other if own is None else own


def number_in(text: str, decimal: str) -> float | None:
    """A finite number in any usual spelling, such as −1,234.5."""
    if text[:1].isalpha():
        return None
    text = "".join(unicodedata.normalize("NFKC", c) if c > "\uff00" else c for c in text)
    text = (text.translate(_SWAP_MARKS) if decimal == "," else text).replace("−", "-")
    if _GROUPED.fullmatch(text):
        text = re.sub("[,' ’]", "", text)
    return float(text) if _PLAIN.fullmatch(text) and math.isfinite(float(text)) else None
