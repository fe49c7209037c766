"""What the owner says about a file, and how those settings find their columns."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TypeVar

from pride_party.data.table import DataError

Value = TypeVar("Value")

FEW_ROWS = 5
"""The number of rows below which a level is rare, and a guess needs the owner's word."""


@dataclass(frozen=True)
class StoredLayout:
    """What a stored schema fixes about reading, so that no cell decides how another is read."""

    columns: frozenset[str]
    """The stored columns. The header is the first line that names them all, and the ID column."""
    left_out: frozenset[str]
    """The columns that the schema leaves out, whose cells are never taken as numbers."""
    decimal: str | None
    """The decimal mark, or None if no number had one. The mark is then a point."""
    encoding: str | None
    """The text's encoding. A schema of stored format 1 lacks it until its file is next read."""
    row_names: bool | None
    """Whether rows start with a name that the header lacks. Stored format 1 has None for it.

    Like the `encoding`, it is filled in when the file is next read.
    """
    mends: bool
    """Whether each `Mend` is made. A schema stored without this field keeps its old reading."""
    as_typed: bool
    """Whether short numbers are read as the decimals that were typed, and SAS's tiny zero as 0."""


@dataclass(frozen=True)
class Source:
    """A data file, and the owner's settings for reading it.

    docs/data.md describes each field as the setting of the same name. None means "detect".
    """

    file: Path
    id: str | Sequence[str]
    responses: Sequence[str] = ()
    include: Sequence[str] = ("*",)
    exclude: Sequence[str] = ()
    categories: Sequence[str] = ()
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    reference: Mapping[str, str] = field(default_factory=dict)
    event: Mapping[str, Sequence[str]] = field(default_factory=dict)
    missing: Mapping[str, Sequence[str]] = field(default_factory=dict)
    substitute: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    as_is: Sequence[str] = ()
    ignore_id_case: bool = False
    ignore_id_zeros: bool = False
    encoding: str | None = None
    separator: str | None = None
    quote: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    stored: StoredLayout | None = None
    """What the stored schema fixes, or None on a first read. It is no setting."""
    may_lack_features: bool = False
    """Whether IDs alone will do, as for a registry whose list is the fact. It is no setting."""

    @property
    def id_columns(self) -> Sequence[str]:
        """The names of the columns that together identify a person."""
        return [self.id] if isinstance(self.id, str) else self.id

    @property
    def quote_mark(self) -> str:
        return '"' if self.quote is None else self.quote

    @property
    def mends(self) -> bool:
        """Whether each `Mend` is made, and not only offered."""
        return self.stored is None or self.stored.mends

    @property
    def as_typed(self) -> bool:
        """Whether numbers that the file has stored inexactly are read as they were typed."""
        return self.stored is None or self.stored.as_typed


@dataclass(frozen=True)
class Mend:
    """A correction of a file's layout that is beyond doubt. No feature cell has a say in it."""

    found: str
    """What is amiss in the file, in words for the owner."""
    remedy: str
    """What is done about the fault, such as "skipped"."""

    def describe(self, source: Source) -> str:
        """A sentence that tells the owner what was found, and whether it has been corrected."""
        if source.mends:
            return f"{self.found}: {self.remedy}."
        return f"{self.found}. After `pride-party check --accept`: {self.remedy}."


def tidy(text: str) -> str:
    """The `text` without unseen differences: extra spaces, padding, and an accent's two forms."""
    return unicodedata.normalize("NFC", " ".join(text.strip("\0\x1a\ufeff\u200b").split()))


def fold(name: str) -> str:
    """A key that is equal for names which differ only in case or spacing."""
    return unicodedata.normalize("NFKC", tidy(name)).replace(" ", "").casefold()


class Names:
    """The columns of a file, as settings refer to them."""

    def __init__(self, file: Path, names: Iterable[str]) -> None:
        self._file = file
        self._folded = {name: fold(name) for name in names}
        self._by_fold: dict[str, list[str]] = {}
        for name, folded in self._folded.items():
            self._by_fold.setdefault(folded, []).append(name)

    def find(self, name: str) -> list[str]:
        """The column of exactly this name, or else those that differ in case or spacing."""
        return [name] if name in self._folded else self._by_fold.get(fold(name), [])

    def one(self, name: str, setting: str) -> str:
        """The one column that `name` means. An error names the `setting` that it comes from."""
        found = self.find(name)
        if len(found) == 1:
            return found[0]
        problem = "several columns like" if found else "no column"
        raise DataError(
            f'{self._file} has {problem} "{name}". Correct `{setting}`, or the header. '
            f"Its columns are: {listing(found or list(self._folded))}."
        )

    def matching(self, pattern: str, setting: str, kind: str = "column") -> list[str]:
        """The columns that match a `pattern` of a `setting`. Matching none is an error.

        Such a pattern is a mistake, and in `exclude` it would be a leak.
        """
        if pattern == "*":
            return list(self._folded)
        wanted = fold(pattern)
        found = self.find(pattern) or [n for n, f in self._folded.items() if fnmatchcase(f, wanted)]
        if not found:
            raise DataError(
                f'`{setting}` has "{pattern}", which matches no {kind} of {self._file}. '
                "Correct or remove it."
            )
        return found

    def assign(
        self, values: Mapping[str, Value], setting: str, kind: str = "column"
    ) -> dict[str, Value]:
        """Each column's value of a `setting`, whose `values` are keyed by names or patterns.

        A column's own name goes before patterns, and an earlier pattern before a later one.
        """
        assigned: dict[str, Value] = {}
        for pattern in sorted(values, key=lambda pattern: not self.find(pattern)):
            for name in self.matching(pattern, setting, kind):
                assigned.setdefault(name, values[pattern])
        return assigned

    def any_of(self, patterns: Iterable[str], setting: str) -> set[str]:
        """The columns that match any of the `patterns` of a `setting`."""
        return {name for pattern in patterns for name in self.matching(pattern, setting)}


def listing(names: Sequence[str], most: int = 8) -> str:
    """The first `most` of the `names`, quoted, for a message."""
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def quoted(text: str) -> str:
    """The `text` in quotes for a message: short, and without a terminal's control characters."""
    plain = "".join(character if character.isprintable() else "�" for character in text[:40])
    return f'"{plain}{"…" * (len(text) > 40)}"'
