"""The table of a hidden contributor: a value for each person whom it lacks, and `present`.

The columns follow from the schema, the settings and the terms. Each row's cells depend on that
row alone, so a person more or less in the file changes one row.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pride_party.analysis.scoring import scorings_for
from pride_party.analysis.selection import columns_used, select
from pride_party.config import Dataset
from pride_party.data.columns.kinds import level_key
from pride_party.data.source import Names, fold, listing, quoted
from pride_party.data.table import Column, DataError, Table
from pride_party.privacy.scores import Declared
from pride_protocol.errors import RoundError
from pride_protocol.terms import Term

PRESENT = Column("present", ("no", "yes"), is_indicator=True)
"""The column that says whether a person is in the hidden contributor's file."""


@dataclass(frozen=True)
class _Filled:
    """One column with its absent rows filled in."""

    column: Column
    value: float = np.nan
    """The cell of an absent row."""
    shift: int = 0
    """What is added to each other cell, to make room for a new first level."""


class Membership:
    """How a hidden contributor fills the rows that its file lacks."""

    def __init__(
        self, columns: Sequence[Column], terms: Sequence[Term] | None, dataset: Dataset
    ) -> None:
        """The `columns` are the file's. A setting that does not suit them raises `DataError`."""
        if taken := [column.name for column in columns if fold(column.name) == PRESENT.name]:
            raise DataError(
                f"{dataset.file} has a column {quoted(taken[0])}, and a run that hides this site's "
                "members adds one of that name. Rename it, or add it to `exclude`."
            )
        self._dataset = dataset
        self._file_columns = columns
        names = Names(dataset.file, (column.name for column in columns))
        self._values = names.assign(dataset.absent, "absent", "feature")
        has_present = True
        with suppress(RoundError):  # The policy refuses such terms, and says why.
            has_present = PRESENT in columns_used(select([*columns, PRESENT], terms, dataset))
        self._filled = [self._fill(column, has_present) for column in columns]

    @property
    def columns(self) -> tuple[Column, ...]:
        """The columns that a run's terms can name."""
        return (*(each.column for each in self._filled), PRESENT)

    def check_released(self, released: Sequence[Column]) -> None:
        """Refuse a release of these columns unless each has a value for an absent person."""
        released = [column for column in released if column != PRESENT]
        if lacking := [column.name for column in released if column.name not in self._values]:
            raise DataError(
                f"`absent` has no value for {listing(lacking)}. Say what a person has who is not "
                'in the file, as in absent = { stage = "none", admissions = 0 }.'
            )
        for column in released:
            if column.is_logged and float(self._values[column.name]) <= 0:
                raise DataError(
                    f"`absent` gives {quoted(column.name)} a value without a logarithm. Ask for "
                    "the column without log()."
                )

    def table(self, aligned: Table) -> Table:
        """The `aligned` table of the run's rows, with no row left absent."""
        is_absent = np.zeros(len(aligned), bool) if aligned.is_absent is None else aligned.is_absent
        cells = np.empty((len(aligned), len(self._filled) + 1), order="F")
        for place, each in enumerate(self._filled):
            cells[:, place] = np.where(is_absent, each.value, aligned.cells[:, place] + each.shift)
        cells[:, -1] = ~is_absent
        return replace(aligned, columns=self.columns, cells=cells)

    def warnings(self, whole_file: Table) -> list[str]:
        """For the owner alone: each column of the `whole_file` that would repeat `present`."""
        found = []
        for place, (column, filled) in enumerate(
            zip(self._file_columns, self._filled, strict=True)
        ):
            is_declared = column.levels and column == filled.column and not np.isnan(filled.value)
            if is_declared and filled.value not in whole_file.blocks[:, place : place + 1]:
                found.append(
                    f"Nobody in the file has the level that `absent` gives {quoted(column.name)}, "
                    'so its other levels add up to "present", which then has no estimate. Take '
                    "that level out of `levels`, and keep it in `absent`."
                )
        return found

    def _fill(self, column: Column, has_present: bool) -> _Filled:
        """A level that the file lacks becomes the reference.

        Beside `present` it shares that place with the file's own reference. Otherwise the other
        levels would add up to `present`, and none of them would have an estimate.
        """
        if (value := self._values.get(column.name)) is None:
            return _Filled(column)
        if not column.levels:
            return _Filled(column, self._number(column, value))
        level = value if isinstance(value, str) else f"{value:.15g}"
        keys = [level_key(each) for each in column.levels]
        if level in column.levels or level_key(level) in keys:
            known = column.levels.index(level) if level in column.levels else None
            return _Filled(column, keys.index(level_key(level)) if known is None else known)
        reference, *others = column.levels
        if has_present:
            return _Filled(replace(column, levels=(f"{reference} or {level}", *others)), 0)
        return _Filled(replace(column, levels=(level, *column.levels)), 0, shift=1)

    def _number(self, column: Column, value: float | str) -> float:
        name = quoted(column.name)
        if isinstance(value, str):
            raise DataError(
                f"{name} is numeric, and `absent` gives it {quoted(value)}. Give a number."
            )
        [scoring] = scorings_for(self._file_columns, self._dataset, [column])
        if isinstance(scoring, Declared) and not scoring.low <= value <= scoring.high:
            raise DataError(
                f"`absent` gives {name} the value {value:g}, which `ranges` would clip. Widen that "
                "range."
            )
        return value
