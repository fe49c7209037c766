"""What a schema says of one column, and how a first read guesses that."""

from dataclasses import dataclass

from pride_party.data.columns.classes import spell_yes_and_no, yes_or_no
from pride_party.data.columns.kinds import Cells
from pride_party.data.parsing.scan import Choice
from pride_party.data.source import FEW_ROWS, listing, quoted

BLANK = "(blank)"
"""The name of the level that a checkbox column's empty cells have."""

_PLINK_COLUMNS = ("FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE")
"""The columns with which PLINK's .raw and .ped files start."""


@dataclass(frozen=True)
class ColumnType:
    """A column's type in the schema: numeric, unless it has levels or a reason to be left out."""

    levels: tuple[str, ...] | None = None
    left_out: str | None = None
    """Why the column is no feature, in words for the owner."""
    declared: bool = False
    """Whether the owner's `categories` names the column."""
    unit: str | None = None
    """The unit that the column's numbers are written with. "" allows brackets for negatives."""
    decimal: str | None = None
    """The decimal mark of the numbers that are written with the `unit`."""
    is_checkbox: bool = False
    """Whether a missing value counts as the first of the column's two levels."""

    def __str__(self) -> str:
        if self.left_out:
            return f"left out, as {self.left_out}"
        if self.levels is not None:
            return f"a category of {listing(self.levels)}"
        if self.unit is None:
            return "numeric"
        return f"numeric, in {self.unit}" if self.unit else "numeric, and negative in brackets"


def plink_columns(choice: Choice) -> set[str]:
    """The leading columns of a PLINK file, which are no genotypes, apart from the sex."""
    leading = choice.header[: len(_PLINK_COLUMNS)]
    is_plink = tuple(name.lstrip("#") for name in leading) == _PLINK_COLUMNS
    return {*leading} - {"SEX", *choice.categories} if is_plink else set()


def guess_type(cells: Cells, rows: int) -> ColumnType:
    """Guess a column's type from its `cells` in all `rows`, and from what the file declares."""
    if cells.is_coded():
        return ColumnType(cells.levels())
    if found := cells.unit():
        return ColumnType(unit=found[0], decimal=found[1])
    if cells.is_numeric():
        return ColumnType()
    if reason := cells.why_unusable():
        return ColumnType(left_out=reason, declared=cells.declared)
    levels = cells.levels()
    if len(levels) > 2 and not cells.declared and spell_yes_and_no(levels):
        answers = ([w for w in levels if yes_or_no(w) is answer] for answer in (False, True))
        return ColumnType(tuple(max(words, key=len) for words in answers))
    if len(levels) > 1:
        return ColumnType(levels, declared=cells.declared)
    ticked = cells.words.total()
    if min(ticked, rows - ticked) >= FEW_ROWS and levels != (BLANK,):
        return ColumnType((BLANK, *levels), declared=cells.declared, is_checkbox=True)
    return ColumnType(left_out=f"its only value is {quoted(levels[0])}", declared=cells.declared)
