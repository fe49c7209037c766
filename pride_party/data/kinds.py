"""What kind a column is: numbers, a category, or neither. And its cells as that kind."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pride_party.data import limits
from pride_party.data.cells import Floats
from pride_party.data.scan import Scan
from pride_party.data.source import listing, quoted
from pride_party.data.table import DataError

MOST_GUESSED_LEVELS = 100
"""More different words are more likely codes or names than a category that anyone would fit."""

_LONGEST_LEVEL = 100
"""In characters. A longer one is free text."""

_MOST_LABELLED_QUANTITIES = 12
"""Values such as "<5" or "10 mg" are levels if they are few, and numbers with units if many."""

_MOST_NUMBERS_AMONG_LEVELS = 5
"""A category may have a few, as in 0, 1, 2 and "3 or more". More mean a numeric column."""

YES = frozenset(["yes", "y", "true", "t", "positive", "pos", "case", "ja", "oui", "wahr", "vrai"])
NO = frozenset(
    ["no", "n", "false", "f", "negative", "neg", "control", "nein", "non", "falsch", "faux"]
)

# Among words each of these could be a level, but among numbers it can only be a gap.
_GAP_IN_NUMBERS = re.compile(r"[-–—?]+|\.[a-z_]|missing|unknown|na", re.I)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?|(19|20)\d\d[-/](0\d|1[0-2])|(0?\d|1[0-2])/(19|20)\d\d"
    rf"|\d{{1,2}}[-. ]*{_MONTH}[-., ]*\d{{2,4}}([ :].*)?|{_MONTH}[-. ]+\d{{1,4}}(,? \d{{4}}.*)?"
    r"|\d{1,2}:\d\d(:\d\d[.\d]*)?( ?[ap]m)?",
    re.I,
)
_QUANTITY = re.compile(r"[<>≤≥=$€£ ]*[-+]?\d[\d.,' ]*(%|[$€£]| ?[a-zµ°][a-zµ/²]{0,6})?", re.I)


def level_key(word: str) -> str:
    """Equal for two spellings of one level, such as "Male" and "male."."""
    return unicodedata.normalize("NFKC", word).casefold().rstrip(".") or word


def _natural(word: str) -> tuple[float, list[object], str]:
    """Numbers by value, and then words without regard to case or accents, with 2 before 10."""
    number = float(word) if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", word) else math.inf
    plain = "".join(c for c in unicodedata.normalize("NFKD", word) if not unicodedata.combining(c))
    parts = re.split(r"([0-9]{1,18})", plain.casefold())
    return number, [int(part) if i % 2 else part for i, part in enumerate(parts)], word


class Cells:
    """One column of a scan."""

    def __init__(self, scan: Scan, place: int, name: str) -> None:
        self._scan, self.name = scan, name
        self.declared = name in scan.choice.categories
        self._numbers = scan.numbers[:, place]
        self._codes = (
            np.zeros(len(scan.ids), np.int32) if scan.codes is None else scan.codes[:, place]
        )
        self.number_count = int(np.isfinite(self._numbers).sum())
        found, counts = np.unique(self._codes[self._codes > 0], return_counts=True)
        self._code_of = {scan.words[code]: code for code in found.tolist()}
        self.words = Counter(dict(zip(self._code_of, counts.tolist(), strict=True)))

    def is_numeric(self) -> bool:
        """Whether it is mostly numbers. Any text in it is then a mistake."""
        texts = sum(n for word, n in self.words.items() if not _GAP_IN_NUMBERS.fullmatch(word))
        return self.number_count >= max(texts, 1)

    def why_unusable(self) -> str | None:
        """Why a column that is not numeric is no category either."""
        count, distinct = self.words.total(), len(self.words)
        if not count:
            return "it is empty"
        if self.declared:
            return None
        if self._share(_DATE) > 0.5:
            return "it holds dates or times"
        numbers = len(np.unique(self._numbers[np.isfinite(self._numbers)]))
        if self._share(_QUANTITY) > 0.9 and distinct + numbers > _MOST_LABELLED_QUANTITIES:
            raise self._not_a_number(next(iter(self.words)))
        if distinct > count / 2 or max(map(len, self.words)) > _LONGEST_LEVEL:
            return "it holds free text or IDs"
        if distinct > MOST_GUESSED_LEVELS:
            return f"it has {distinct:,} different values"
        if numbers > _MOST_NUMBERS_AMONG_LEVELS:
            raise self._not_a_number(next(iter(self.words)))
        return None

    def levels(self) -> tuple[str, ...]:
        """In their natural order, each in its most frequent spelling."""
        spellings: dict[str, str] = {}
        for word, _ in sorted(self._all_words().items(), key=lambda item: (-item[1], item[0])):
            first = spellings.setdefault(key := self._key(word), word)
            if first != word and len(key) < 3 and key not in YES | NO:
                raise self._fault(
                    f"has {quoted(first)} and, on {self._place_of(word)}, {quoted(word)}. If they "
                    "mean the same, spell them the same. If not, add the column to `categories`"
                )
        if len(spellings) > limits.MAX_LEVELS:
            raise self._fault(
                f"has more than {limits.MAX_LEVELS} levels, the limit. Add it to `exclude`"
            )
        return tuple(sorted(spellings.values(), key=_natural))

    def as_numbers(self) -> Floats:
        """The cells as numbers. Any word that is not a gap is an error."""
        wrong = [word for word in self.words if not _GAP_IN_NUMBERS.fullmatch(word)]
        if wrong:
            raise self._not_a_number(wrong[0])
        return self._numbers

    def as_levels(self, levels: Sequence[str]) -> Floats:
        """The number of each cell's level. An exact spelling goes before a similar one."""
        exact = {level: number for number, level in enumerate(levels)}
        similar = {self._key(level): number for level, number in reversed(exact.items())}
        values = np.full(len(self._codes), np.nan)
        for word in self._all_words():
            if (number := exact.get(word, similar.get(self._key(word)))) is None:
                kind, remedy = "stored", "or accept the change with: pride-party check --accept"
                if self.name in self._scan.choice.levels:
                    kind, remedy = "declared", "or add it to `levels` or to `missing`"
                raise self._fault(
                    f"has {quoted(word)} on {self._place_of(word)}, which is not among its {kind} "
                    f"levels, {listing(levels)}. Correct the cell, {remedy}"
                )
            values[self._rows_of(word)] = number
        return values

    def _all_words(self) -> Counter[str]:
        return self.words + Counter({word: count for word, (_, count) in self._spelled.items()})

    @cached_property
    def _spelled(self) -> dict[str, tuple[float, int]]:
        """Each number as a word, with its value and its count."""
        found, counts = np.unique(self._numbers[np.isfinite(self._numbers)], return_counts=True)
        return {
            f"{number + 0:.17g}" if number.is_integer() else repr(number): (number, count)
            for number, count in zip(found.tolist(), counts.tolist(), strict=True)
        }

    def _key(self, word: str) -> str:
        return word if self.declared else level_key(word)

    def _rows_of(self, word: str) -> NDArray[np.intp]:
        """Under a decimal comma, "1.5" is both a word and the spelling of a number."""
        found = self._codes == self._code_of.get(word, -1)
        if word in self._spelled:
            found |= self._numbers == self._spelled[word][0]
        return np.flatnonzero(found)

    def _place_of(self, word: str) -> str:
        return self._scan.place(self._rows_of(word)[0])

    def _share(self, pattern: re.Pattern[str]) -> float:
        some = list(self.words.items())[:1000]
        return sum(n for word, n in some if pattern.fullmatch(word[:60])) / sum(n for _, n in some)

    def _not_a_number(self, word: str) -> DataError:
        place, name = self._place_of(word), quoted(self.name)
        if re.fullmatch(r"[-+]?(inf|infinity|∞|[\d.]+e\+?\d{3,})", word, re.I):
            return self._fault(f"on {place} is not finite. Correct the cell, or empty it")
        mark = ", or set `decimal`" if re.fullmatch(r"[-+]?[\d.,]+", word) else ""
        return self._fault(
            f"is numeric but {place} holds text, {quoted(word)}. Correct the cell{mark}. Or "
            f"declare it missing with `missing = {{ {name} = [{quoted(word)}] }}`, or the column "
            f"categorical with `categories = [{name}]`"
        )

    def _fault(self, problem: str) -> DataError:
        return DataError(f"{self._scan.source.file}: {quoted(self.name)} {problem}.")
