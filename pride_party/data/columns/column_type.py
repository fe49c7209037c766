"""What a schema says of one column, and how a first read guesses that."""

from dataclasses import dataclass

from pride_party.data.columns.classes import spell_yes_and_no, yes_or_no
from pride_party.data.columns.kinds import Cells
from pride_party.data.parsing.scan import Choice
from pride_party.data.source import FEW_ROWS, listing, quoted

BLANK = "(blank)"

_PLINK = ("FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE")
"""The columns with which its .raw and .ped files start."""


@dataclass(frozen=True)
class ColumnType:
    """Numeric, unless it has levels or a reason to be left out."""

    levels: tuple[str, ...] | None = None
    left_out: str | None = None
    declared: bool = False
    unit: str | None = None
    """With which its numbers are written. "" allows brackets for a negative one."""
    decimal: str | None = None
    """Of the numbers with that unit."""
    is_checkbox: bool = False
    """Whether a gap is the first of its two levels."""

    def __str__(self) -> str:
        if self.left_out:
            return f"left out, as {self.left_out}"
        if self.levels is not None:
            return f"a category of {listing(self.levels)}"
        if self.unit is None:
            return "numeric"
        return f"numeric, in {self.unit}" if self.unit else "numeric, and negative in brackets"


def plink_columns(choice: Choice) -> set[str]:
    """Those of a PLINK file that are neither genotypes nor the sex."""
    leading = choice.header[: len(_PLINK)]
    is_plink = tuple(name.lstrip("#") for name in leading) == _PLINK
    return {*leading} - {"SEX", *choice.categories} if is_plink else set()


def guess_type(cells: Cells, rows: int) -> ColumnType:
    """From the `cells` of all `rows`, and from what the file declares."""
    if cells.is_coded():
        return ColumnType(cells.levels())
    if found := cells.unit():
        return ColumnType(unit=found[0], decimal=found[1])
    if cells.is_numeric():
        return ColumnType()
    if reason := cells.why_unusable():
        return ColumnType(left_out=reason, declared=cells.declared)
    if len(levels := cells.levels()) > 2 and not cells.declared and spell_yes_and_no(levels):
        answers = ([w for w in levels if yes_or_no(w) is answer] for answer in (False, True))
        return ColumnType(tuple(max(words, key=len) for words in answers))
    if len(levels) > 1:
        return ColumnType(levels, declared=cells.declared)
    if min(ticked := cells.words.total(), rows - ticked) >= FEW_ROWS and levels != (BLANK,):
        return ColumnType((BLANK, *levels), declared=cells.declared, is_checkbox=True)
    return ColumnType(left_out=f"its only value is {quoted(levels[0])}", declared=cells.declared)
