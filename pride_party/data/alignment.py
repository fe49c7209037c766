"""Which row of a party's file is which row of a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

ABSENT = -1
"""The marker in `Alignment.file_rows` for a row of the run that this party's file lacks."""

NO_ID = ""
"""The ID of a run row that this party lacks. No file may have it as an ID."""


@dataclass(frozen=True, repr=False, eq=False)
class Alignment:
    """The run's rows in their order, each as a row of the file or as `ABSENT`.

    No row of the file comes twice, since every sensitivity takes a person to be one row.
    """

    file_rows: NDArray[np.intp]

    def __post_init__(self) -> None:
        if np.bincount(self.file_rows[self.file_rows != ABSENT]).max(initial=0) > 1:
            raise ValueError("A row of the file is placed twice in the run.")

    @classmethod
    def of(cls, file_rows: ArrayLike) -> Self:
        """The alignment that has these `file_rows`, in this order."""
        return cls(np.asarray(file_rows, np.intp))

    @classmethod
    def by_ids(cls, file_ids: Sequence[str], run_ids: Sequence[str]) -> Self:
        """Find the `run_ids` among the `file_ids`. One that the file has lost is `ABSENT`."""
        rows = {person: row for row, person in enumerate(file_ids)}
        return cls.of([rows.get(person, ABSENT) for person in run_ids])

    def __len__(self) -> int:
        return len(self.file_rows)

    @cached_property
    def is_absent(self) -> NDArray[np.bool_]:
        """For each row of the run, whether the file lacks it."""
        return np.asarray(self.file_rows == ABSENT)

    def ids(self, file_ids: Sequence[str]) -> list[str]:
        """The ID of each row of the run. `by_ids` finds the rows again from these."""
        return [NO_ID if row == ABSENT else file_ids[row] for row in self.file_rows.tolist()]

    def values(self, file_values: NDArray[np.number]) -> NDArray[np.float64]:
        """One column of the file in the run's order. An absent row has a missing value."""
        return np.where(self.is_absent, np.nan, file_values[self.file_rows])

    def then(self, other: Self) -> Self:
        """The composition of two alignments: `other` picks among the rows that this one gives."""
        return self.of(np.where(other.is_absent, ABSENT, self.file_rows[other.file_rows]))
