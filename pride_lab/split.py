"""A study in the setting of the paper's experiments: its split of the rows, its δ and its runs."""

from dataclasses import replace

import numpy as np

from pride_lab.folder import DATASET
from pride_lab.study import Study, relative_error
from pride_party.model.arrays import Floats, Rows
from pride_protocol.choices import Method
from pride_protocol.spec import RunSpec, Width


class Split:
    """Four fifths of the rows to fit on, and the rest to test on, as in the paper."""

    def __init__(self, study: Study, response: str, percent: float) -> None:
        spec = RunSpec(DATASET, response, epsilon=1, delta=0.05)
        self._y = study.outcome(spec).response
        order = np.random.default_rng(0).permutation(np.flatnonzero(~np.isnan(self._y)))
        self.testing, self.training = np.split(order, [len(order) // 5])
        self.study = study.take(self.training.tolist())
        spec = replace(spec, penalty=self.study.penalty_for(spec))
        self.specs = [
            replace(spec, method=m, tau_subs=None if m.rules.is_protected else Width(percent, True))
            for m in Method
            if m.rules.has_width  # The paper compares sketches.
        ]
        table = study.pooled.parties[0].encode()
        table = np.nan_to_num(table - np.nanmean(table[self.training], axis=0))
        deviations = table[self.training].std(axis=0)
        self._x = table / np.where(deviations > 0, deviations, 1)

    def error(self, coefficients: Floats, rows: Rows) -> float:
        """The mean squared error, over that of a constant."""
        return relative_error(
            self._x[rows] @ coefficients, self._y[rows] - self._y[self.training].mean()
        )
