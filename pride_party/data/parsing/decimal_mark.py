"""Which decimal mark a file's numbers show, and whether enough of them show it."""

from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pride_party.data.source import FEW_ROWS, quoted
from pride_party.data.table import DataError

_AMBIGUOUS = r"^[-+]?[1-9][0-9]{0,2}[P][0-9]{3}$"
"""Matches a number such as 1P234, whose mark P could set off decimals or thousands."""

_FRACTION = r"^[-+]?[0-9]*[P][0-9]+([eE][-+]?[0-9]+)?$"
"""Matches a number with decimals, where P stands for the decimal mark."""

_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2}(([G][0-9]{3})+[P][0-9]+|([G][0-9]{3}){2}([G][0-9]{3})*)$"
"""Matches 1G234P5 or 1G234G567, where G groups thousands and P stands for the decimal mark."""

_OTHER_MARK = {".": ",", ",": "."}
"""The mark that groups thousands, for each decimal mark."""

_DECIMAL_REMEDY = 'Set `decimal = "."` or `decimal = ","`'
"""The advice that ends a message about a doubtful decimal mark."""


class DecimalVote:
    """A count of the evidence for a decimal point and for a decimal comma in a file.

    0,25 and 1.234,5 prove a decimal comma. 1,234 is ambiguous, and proves neither mark.

    The first batch of fields with a mark decides. Later batches are counted until the lead is
    too large for one person's cells to have made it.
    """

    def __init__(self, file: Path, points_may_group: bool, stored: str | None) -> None:
        self._file = file
        self._never_assumed = _OTHER_MARK[stored] if stored else ",." if points_may_group else ","
        """The marks with which an ambiguous number is an error, unless another proves the mark."""
        self._proofs = Counter[str]()
        self._ambiguous = Counter[str]()
        self._proving_lines: dict[str, list[int]] = {".": [], ",": []}
        self.mark: str | None = None
        """The decimal mark, or None for as long as no number has had a mark in it."""

    def count(self, fields: pl.Series, words: NDArray[np.bool_], lines: NDArray[np.int64]) -> None:
        """Count the `fields`, a row for each of the `lines`. Fields among `words` have no vote."""
        if any(map(self._is_firm, _OTHER_MARK)):
            return
        marked = np.flatnonzero(fields.str.contains_any([*".,．，"]).to_numpy() & ~words)
        texts = fields.gather(marked).str.normalize("NFKC")
        texts = texts.str.replace_all(r"[\s'’]", "").str.replace("−", "-")
        ambiguous = {}
        for mark, other in _OTHER_MARK.items():
            either, fraction, thousands = (
                texts.str.contains(pattern.replace("P", mark).replace("G", other)).to_numpy()
                for pattern in (_AMBIGUOUS, _FRACTION, _THOUSANDS)
            )
            proofs = marked[(fraction & ~either) | thousands]
            ambiguous[mark] = marked[either]
            self._proofs[mark] += len(proofs)
            self._ambiguous[mark] += len(ambiguous[mark])
            proving = lines[proofs * len(lines) // len(fields)]
            known = np.union1d(np.array(self._proving_lines[mark], np.int64), proving)
            self._proving_lines[mark] = known[:FEW_ROWS].tolist()
        if self.mark is not None:
            return
        if self._proofs.total():
            self.mark = "," if self._proofs[","] > self._proofs["."] else "."
            return
        for mark in self._never_assumed:
            for place in ambiguous[mark][:1].tolist():
                raise DataError(
                    f"{self._file}: line {lines[place * len(lines) // len(fields)]} has "
                    f'{quoted(fields[place])}, where "{mark}" could mark decimals or thousands. '
                    f"{_DECIMAL_REMEDY}."
                )
        self.mark = next((mark for mark in _OTHER_MARK if len(ambiguous[mark])), None)

    def count_ambiguous_setting(self) -> None:
        """Count a spelling in `missing`, such as 9.999, that blanks other cells under each mark."""
        self._ambiguous["."] += 1

    def question(self) -> str | None:
        """What the owner must settle, if a few rows decide how the other numbers are read."""
        if self.mark is None or self._is_firm(self.mark):
            return None
        doubtful = self._never_assumed if self.mark == "." else ",."
        if not self._proofs[_OTHER_MARK[self.mark]] + sum(
            self._ambiguous[mark] for mark in doubtful
        ):
            return None
        line = min(self._proving_lines[","] or self._proving_lines["."], default=None)
        example = f", such as one on line {line}," if line else ""
        return (
            f'A few cells{example} decide whether "." or "," marks the decimals of other '
            f"numbers. {_DECIMAL_REMEDY}"
        )

    @property
    def firm_mark(self) -> str | None:
        """The decimal mark, if more than a few rows prove it."""
        return self.mark if self.mark and self._is_firm(self.mark) else None

    def _is_firm(self, mark: str) -> bool:
        lead = self._proofs[mark] - self._proofs[_OTHER_MARK[mark]]
        return min(lead, len(self._proving_lines[mark])) >= FEW_ROWS
