"""The outcome of a regression: the response, and all else that a loss takes for each row."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from pride_party.model.arrays import Floats, Mask, Rows


@dataclass(frozen=True, repr=False)
class Outcome:
    """A response and what goes with it. Each array has a value for each row, or NaN if missing."""

    response: Floats
    """A quantity, a count, 1 for the positive class, or 1 for an event and 0 for censoring."""
    time: Floats | None = None
    """When the event or the censoring came."""
    entry: Floats | None = None
    """When the person began to be at risk."""
    exposure: Floats | None = None
    """The person-time over which a count was taken."""
    weights: Floats | None = None
    clusters: Floats | None = None
    """A number that is equal for rows whose errors may be correlated."""
    strata: Floats | None = None
    """A number that is equal for rows with the same baseline hazard."""
    positive_class: str | None = None
    """The file's word for the class or the event that is coded as 1."""

    @property
    def columns(self) -> dict[str, Floats]:
        """The arrays that are given, by their names, with the response first."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: each for name, each in values.items() if isinstance(each, np.ndarray)}

    def __len__(self) -> int:
        return len(self.response)

    def __getitem__(self, rows: Rows) -> Self:
        chosen = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, **chosen)  # type: ignore[arg-type]

    @property
    def is_known(self) -> Mask:
        """The rows in which nothing is missing."""
        return np.asarray(~np.any([np.isnan(each) for each in self.columns.values()], axis=0))
