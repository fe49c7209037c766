"""Whether a column is numeric, a category or neither, and its cells read as that kind."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pride_party.data import limits
from pride_party.data.columns.classes import spell_yes_and_no, yes_or_no
from pride_party.data.columns.identifiers import HOLDS_IDS
from pride_party.data.formats.sheet import FileType
from pride_party.data.parsing import quantities
from pride_party.data.parsing.cells import Floats, number_in
from pride_party.data.parsing.scan import HOLDS_DATES, Scan
from pride_party.data.source import Source, listing, quoted, tidy
from pride_party.data.table import DataError

MOST_GUESSED_LEVELS = 100
"""The most different words in a column that is guessed to be a category.

More are more likely codes or names than a category that anyone would fit.
"""

_LONGEST_LEVEL = 100
"""The most characters in a guessed level. A longer word is free text."""

_MOST_LABELLED_QUANTITIES = 12
"""The most different values such as "<5" or "10 mg" that are levels, and not measurements."""

_MOST_NUMBERS_AMONG_LEVELS = 5
"""The most different numbers in a category, as in 0, 1, 2 and "3 or more".

More mean a numeric column.
"""

_MOST_QUOTED_CODES = 12
"""The most different whole numbers in quotes that are taken as a factor's levels.

More mean a careless export.
"""

_MISSING_AMONG_NUMBERS = re.compile(r"[-–—?]+|\.[a-z_]|missing|unknown|na", re.I)
"""Matches a word that could be a level among words, but is a missing value among numbers."""

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
"""Matches a month's English name, whole or shortened."""

_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?|(19|20)\d\d[-/](0\d|1[0-2])|(0?\d|1[0-2])/(19|20)\d\d"
    rf"|\d{{1,2}}[-. ]*{_MONTH}[-., ]*\d{{2,4}}([ :].*)?|{_MONTH}[-. ]+\d{{1,4}}(,? \d{{4}}.*)?"
    r"|\d{1,2}:\d\d(:\d\d[.\d]*)?( ?[ap]m)?",
    re.I,
)
"""Matches a date or a time of day, in the usual spellings."""

_TELEPHONE = re.compile(r"(?![1-9]\d{0,2}([. ]\d{3})+$)\+?([(]?\d[ )./-]{0,2}){9,15}")
"""Matches nine to fifteen digits in groups, but for a number whose thousands are set apart."""

_LOOKS_LIKE_QUANTITY = re.compile(
    r"[<>≤≥=$€£ ]*[-+]?\d[\d.,' ]*(%|[$€£]| ?[a-zµ°][a-zµ/²]{0,6})?", re.I
)
"""Matches a number with any comparison sign, currency or short unit, such as "<5" or "10 mg"."""


def level_key(word: str) -> str:
    """A key that is equal for two spellings of one level, such as "Male" and "male."."""
    return unicodedata.normalize("NFKC", word).casefold().rstrip(".") or word


def with_reference(
    name: str, levels: tuple[str, ...] | None, reference: str | None, source: Source
) -> tuple[str, ...] | None:
    """The `levels` of a column, with the owner's `reference` level moved to the front."""
    if reference is None:
        return levels
    alike = [level for level in levels or () if level_key(level) == level_key(tidy(reference))]
    if not alike or levels is None:
        remedy = f"Its levels are {listing(levels)}" if levels else "Add it to `categories`"
        raise DataError(
            f'{quoted(name)} in {source.file} has no level "{reference}", which `reference` names. '
            f"{remedy}."
        )
    first = reference if reference in alike else alike[0]
    return (first, *(level for level in levels if level != first))


def is_date(word: str) -> bool:
    """Whether a `word` is a date or a time of day."""
    return bool(_DATE.fullmatch(word[:60]))


def _natural_order(word: str) -> tuple[float, list[object], str]:
    """A sort key: numbers by value, then words whatever their case or accents, with 2 before 10."""
    number = float(word) if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", word) else math.inf
    plain = "".join(c for c in unicodedata.normalize("NFKD", word) if not unicodedata.combining(c))
    parts = re.split(r"([0-9]{1,18})", plain.casefold())
    return number, [int(part) if i % 2 else part for i, part in enumerate(parts)], word


def _looked_up(values: Mapping[Any, float], keys: NDArray[np.number]) -> Floats:
    """The value of each of the `keys`, or NaN for one that has none."""
    known = sorted(values)
    places = np.searchsorted(known, keys)
    found = np.array([*(values[key] for key in known), np.nan])[places]
    return np.where(np.array([*known, np.nan])[places] == keys, found, np.nan)


class Cells:
    """The cells of one column of a scan: what kind they are, and their values as that kind."""

    def __init__(self, scan: Scan, place: int, name: str) -> None:
        self._scan = scan
        self.name = name
        self.declared = name in scan.choice.categories
        self._is_feature = place < len(scan.choice.features)
        self._type = scan.types.get(name, FileType())
        self._labels = scan.labels.get(name, {})
        self._numbers = scan.numbers[:, place]
        self._codes = (
            np.zeros(len(scan.ids), np.int32) if scan.codes is None else scan.codes[:, place]
        )
        self.number_count = int(np.isfinite(self._numbers).sum())
        found, counts = np.unique(self._codes[self._codes > 0], return_counts=True)
        self._code_of = {scan.words[code]: code for code in found.tolist()}
        self.words = Counter(dict(zip(self._code_of, counts.tolist(), strict=True)))

    @cached_property
    def _texts(self) -> Counter[str]:
        """The count of each word that would not be a missing value in a numeric column."""
        return Counter(
            {w: n for w, n in self.words.items() if not _MISSING_AMONG_NUMBERS.fullmatch(w)}
        )

    @cached_property
    def values(self) -> Floats:
        """The column's different numbers, in ascending order."""
        return np.unique(self._numbers[np.isfinite(self._numbers)])

    def is_numeric(self) -> bool:
        """Whether the column is mostly numbers. Any text in it is then a mistake."""
        return self.number_count >= max(self._texts.total(), 1)

    def is_coded(self) -> bool:
        """Whether the file says that the column's numbers are codes for a few classes."""
        if (
            not (self._labels or self._type != FileType())
            or not 1 < len(self.values) <= limits.MAX_LEVELS
        ):
            return False
        if self._labels:
            return all(value in self._labels for value in self.values.tolist())
        if self._type.is_category:
            return True
        least, most = (2, MOST_GUESSED_LEVELS) if self._type.padded_to else (3, _MOST_QUOTED_CODES)
        return (
            self._type.is_text
            and least <= len(self.values) <= min(most, self.number_count / 2)
            and not (self._texts or (self.values % 1).any())
        )

    def unit(self) -> tuple[str, str] | None:
        """The unit that most of the column's cells are written with, and their decimal mark.

        The unit is "" for numbers of which some are in brackets. A few doses stay a category.
        """
        units = Counter[str | None]()
        for word, count in islice(self._texts.items(), 1000):
            units[quantities.unit_of(word)] += count
        unit = units.most_common(1)[0][0] if units else None
        if self.declared or unit is None:
            return None
        most = (
            _MOST_LABELLED_QUANTITIES if quantities.is_measure(unit) else _MOST_NUMBERS_AMONG_LEVELS
        )
        is_varied = len(self._texts) + len(self.values) > most
        if not is_varied or (self.is_numeric() if unit else not self.number_count):
            return None
        scan = self._scan
        # Dollars and pounds go with a point, unless some number of the file has a decimal comma.
        has_point = unit in ("$", "US$", "£") and scan.guesses.get("decimal") != ","
        usual = scan.firm_decimal or ("." if has_point else None)
        mark = scan.source.decimal or quantities.decimal_of(self._texts, unit, usual)
        if mark is None:
            raise self._fault(
                f'has numbers in {unit or "brackets"}, whose "." or "," could mark decimals or '
                'thousands. Set `decimal = "."` or `decimal = ","`'
            )
        return unit, mark

    def why_unusable(self) -> str | None:
        """Why a column that is not numeric is no category either."""
        count = self.words.total()
        distinct = len(self.words)
        if not count:
            return "it is empty"
        if self.declared:
            return None
        if len(self.values) > _MOST_NUMBERS_AMONG_LEVELS and all(
            map(quantities.is_limit, self.words)
        ):
            raise self._not_a_number(next(iter(self.words)))
        if self._share(_DATE) > 0.5:
            return HOLDS_DATES
        if self._share(_TELEPHONE) > 0.5 and distinct > count / 2:
            return HOLDS_IDS
        distinct_numbers = len(self.values)
        if (
            self._share(_LOOKS_LIKE_QUANTITY) > 0.9
            and distinct + distinct_numbers > _MOST_LABELLED_QUANTITIES
        ):
            raise self._not_a_number(next(iter(self.words)))
        if distinct > count / 2 or max(map(len, self.words)) > _LONGEST_LEVEL:
            return "it holds free text or IDs"
        if distinct > MOST_GUESSED_LEVELS:
            return f"it has {distinct:,} different values"
        if distinct_numbers > _MOST_NUMBERS_AMONG_LEVELS:
            raise self._not_a_number(next(iter(self.words)))
        return None

    def levels(self) -> tuple[str, ...]:
        """The column's levels, each in its most frequent spelling.

        The levels come in the file's order if it has one, or else in their natural order.
        """
        spellings: dict[str, str] = {}
        for word, _ in sorted(self._all_words().items(), key=lambda item: (-item[1], item[0])):
            key = self._key(word)
            first = spellings.setdefault(key, word)
            if first != word and len(key) < 3 and yes_or_no(key) is None:
                raise self._fault(
                    f"has {quoted(first)} and, on {self._place_of(word)}, {quoted(word)}. If they "
                    "mean the same, spell them the same. If not, add the column to `categories`"
                )
        if len(spellings) > limits.MAX_LEVELS and self._is_feature:
            raise self._fault(
                f"has more than {limits.MAX_LEVELS} levels, the limit. Add it to `exclude`"
            )
        levels = sorted(spellings.values(), key=_natural_order)
        order = self._type.order or self._labels.values()
        places = {word: place for place, word in enumerate(order)}
        levels.sort(key=lambda level: places.get(level, len(places)))
        width = self._type.padded_to if self._type.is_text and not self.words else 0
        return tuple(level.zfill(width) for level in levels)

    def as_numbers(self, unit: str | None = None, decimal: str | None = None) -> Floats:
        """The cells as numbers. A word must mean missing, or have this `unit` and `decimal`."""
        by_code = {}
        decimal = self._scan.source.decimal or decimal or "."
        for word in self._texts:
            value = None if unit is None else quantities.value_of(word, unit, decimal)
            if value is None:
                raise self._not_a_number(word)
            by_code[self._code_of[word]] = np.nan if value in self._missing_numbers else value
        if unit and len(bare := np.flatnonzero(self._lack_their_unit())):
            raise self._fault(
                f"is in {unit}, but {self._scan.place(bare[0])} has a number without that unit. "
                "Write all of its cells alike, or declare that number in `missing`"
            )
        if not by_code:
            return self._numbers
        return np.where(self._codes > 0, _looked_up(by_code, self._codes), self._numbers)

    def mean_missing(self) -> NDArray[np.bool_]:
        """Whether each cell is a word that, among the column's numbers, means a missing value."""
        words = self.words.keys() - self._texts.keys() if self.is_numeric() else ()
        return np.isin(self._codes, [self._code_of[word] for word in words])

    def _lack_their_unit(self) -> NDArray[np.bool_]:
        """Whether each cell is a bare number that needs a unit. 0 and substitutes need none."""
        given = [value for each in self._scan.source.substitute.values() for value in each.values()]
        return np.asarray(np.isfinite(self._numbers) & ~np.isin(self._numbers, [0, *given]))

    @cached_property
    def _missing_numbers(self) -> set[float | None]:
        """The numbers that the owner's `missing` lists for this column."""
        names = self._scan.choice.names
        missing = self._scan.source.missing
        patterns = [each for each in missing if self.name in names.matching(each, "missing")]
        return {number_in(spelling, ".") for each in patterns for spelling in missing[each]}

    def as_levels(self, levels: Sequence[str]) -> Floats:
        """The index of each cell's level. An exact spelling goes before a similar one."""
        exact = {level: index for index, level in enumerate(levels)}
        similar = {self._key(level): index for level, index in reversed(exact.items())}
        answers = {}
        if self.name not in self._scan.choice.as_words:
            similar = {re.sub("^0+(?=[0-9]+$)", "", key): n for key, n in similar.items()} | similar
            if len(levels) == 2 and spell_yes_and_no(levels):
                answers = {yes_or_no(level): index for level, index in exact.items()}
        else:  # Such a column's cells have lost a closing ".0".
            similar = {re.sub(r"[.,]0+$", "", key): n for key, n in similar.items()} | similar
        indices = {}
        for word in self._all_words():
            index = exact.get(word, similar.get(self._key(word), answers.get(yes_or_no(word))))
            if index is None:
                kind = "stored"
                remedy = "or accept the change with: pride-party check --accept"
                if self.name in self._scan.choice.levels:
                    kind = "declared"
                    remedy = "or add it to `levels` or to `missing`"
                raise self._fault(
                    f"has {quoted(word)} on {self._place_of(word)}, which is not among its {kind} "
                    f"levels, {listing(levels)}. Correct the cell, {remedy}"
                )
            indices[word] = index
        by_code = {code: indices[word] for word, code in self._code_of.items()}
        by_number = {n: indices[word] for word, numbers in self._spelled.items() for n in numbers}
        return np.fmax(_looked_up(by_code, self._codes), _looked_up(by_number, self._numbers))

    def _all_words(self) -> Counter[str]:
        """The count of each word, where a number counts as its label or its spelling."""
        counts = {word: sum(numbers.values()) for word, numbers in self._spelled.items()}
        return self.words + Counter(counts)

    @cached_property
    def _spelled(self) -> dict[str, dict[float, int]]:
        """The column's numbers with their counts, by the label or spelling of each.

        One number's label can be another's spelling, so a word may have several numbers.
        """
        found, counts = np.unique(self._numbers[np.isfinite(self._numbers)], return_counts=True)
        spelled: dict[str, dict[float, int]] = {}
        for number, count in zip(found.tolist(), counts.tolist(), strict=True):
            plain = f"{number + 0:.17g}" if number.is_integer() else repr(number)
            spelled.setdefault(self._labels.get(number, plain), {})[number] = count
        return spelled

    def _key(self, word: str) -> str:
        return word if self.declared else level_key(word)

    def _rows_of(self, word: str) -> NDArray[np.intp]:
        """The rows that hold this `word`, as text or as a number.

        Under a decimal comma, "1.5" is both a word and the spelling of a number.
        """
        found = self._codes == self._code_of.get(word, -1)
        for number in self._spelled.get(word, ()):
            found |= self._numbers == number
        return np.flatnonzero(found)

    def _place_of(self, word: str) -> str:
        return self._scan.place(self._rows_of(word)[0])

    def _share(self, pattern: re.Pattern[str]) -> float:
        """The share of cells that match the `pattern`, among those of the first 1,000 words."""
        some = list(self.words.items())[:1000]
        return sum(n for word, n in some if pattern.fullmatch(word[:60])) / sum(n for _, n in some)

    def _not_a_number(self, word: str) -> DataError:
        """The error for a `word` in a numeric column, with the remedy that suits the word."""
        place = self._place_of(word)
        name = quoted(self.name)
        if re.fullmatch(r"[-+]?(inf|infinity|∞|[\d.]+e\+?\d{3,})", word, re.I):
            return self._fault(f"on {place} is not finite. Correct the cell, or empty it")
        if quantities.is_limit(word):
            line = quantities.substitutes_for(self.name, [*filter(quantities.is_limit, self.words)])
            classes = f". Or, if the column has classes, set `categories = [{name}]`"
            return self._fault(
                f"has {quoted(word)} on {place}, which looks like a detection limit. Give it a "
                f"value, such as half of a lower limit: {line}{classes * self._is_feature}"
            )
        if self._rows_of(word)[0] == 0 and not re.search("[0-9]", self._scan.ids[0] + word):
            return self._fault(
                f"is numeric but {place} holds text, {quoted(word)}. If that is a second row of "
                "the header, delete it. Otherwise correct the cell, or declare it in `missing`"
            )
        mark = ", or set `decimal`" if re.fullmatch(r"[-+]?[\d.,]+", word) else ""
        other = f", or the column categorical with `categories = [{name}]`"
        if not self._is_feature:
            other += " if it has classes. A time that is missing drops the person, so give the "
            other += "censored their time of follow-up"
        return self._fault(
            f"is numeric but {place} holds text, {quoted(word)}. Correct the cell{mark}. Or "
            f"declare it missing with `missing = {{ {name} = [{quoted(word)}] }}`{other}"
        )

    def _fault(self, problem: str) -> DataError:
        return DataError(f"{self._scan.source.file}: {quoted(self.name)} {problem}.")
