"""Checksums of the columns that a request was made from, which any change of a cell would move."""

import math

import numpy as np

from pride_party.analysis.own_columns import OwnColumns
from pride_party.model.arrays import Floats, Mask
from pride_party.model.outcome import Outcome

_DESIGN = ("entry", "weights", "clusters", "strata")
"""The parts of an outcome with fingerprints of their own. Large codes would swamp the response."""


class Fingerprints:
    """The fingerprints of one analysis in its `fitted` rows, whatever other rows there are."""

    def __init__(self, outcome: Outcome, fitted: Mask) -> None:
        self._probe = (2 + np.cos(np.cumsum(fitted) - 1)) * fitted
        self.by_name: dict[str, float] = {}
        """Each feature's, by its name. The empty name stands for the outcome."""
        columns = outcome.columns
        for name in [name for name in _DESIGN if name in columns]:
            self.add(f"the rows' {name}", columns.pop(name))
        # Each other column gets its own power of π, so that no two changes cancel.
        parts = (math.pi**power * column for power, column in enumerate(columns.values()))
        self.add("", np.asarray(sum(parts)))

    def add(self, name: str | None, column: Floats) -> None:
        """Note a feature. A spare one has no `name`, and takes the same work."""
        fingerprint = float(self._probe @ np.arcsinh(np.nan_to_num(column, nan=math.e)))
        self.by_name |= {} if name is None else {name: fingerprint}


def fingerprints_of(own: OwnColumns, outcome: Outcome) -> dict[str, float]:
    """The fingerprints of a fit's `own` columns and its `outcome`."""
    fingerprints = Fingerprints(outcome, np.ones(len(own.values), bool))
    for name, column in zip(own.names, own.values.T, strict=True):
        fingerprints.add(name, column)
    return fingerprints.by_name
