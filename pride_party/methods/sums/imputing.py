"""Imputations of all peers' features that have a holder's noisy sums, and the noise in those."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from pride_party.methods.sums.received import HeldSums, feature_slopes, peer_columns
from pride_party.model.gap import Cancelled
from pride_party.model.imputation.combined_fit import SumsNoise
from pride_party.model.imputation.logit import PRIOR_VARIANCE, ColumnSums, draw_imputations
from pride_party.privacy import sums

_DRAWN_ROWS = 90_000
"""Rows to impute over all draws together, which sets the number of draws. More draws would gain
under a tenth of a standard error."""

_LEAST_DRAWS = 3
"""Fewest imputations, however many rows there are."""

_MOST_DRAWS = 10
"""Most imputations, however few rows there are."""

_LONG_TAIL = 3.5
"""Distance from the mean, in standard deviations, beyond which clipped values mean a long tail.
Such a column's farthest rows are too few for a noisy histogram to show."""

_TAIL_FIDELITY = 0.95
"""Largest fidelity of a column with a long tail. It is taken to have lost a tenth of its variance
to clipping, as a lognormal or an exponential column about does."""

_SQUARE_ERROR = 0.05
"""The relative error of a square's variance, which no sum has. A histogram's bins cause it."""


class ImputedTables:
    """Several imputed `tables` of all features that the peers released, and the sums' `noise`."""

    def __init__(self, held: HeldSums, cancelled: Cancelled) -> None:
        request = held.request
        rows = int(held.request.fitted.sum())
        rounded = np.ones((rows, len(request.weights)), np.float32, "F")
        rounded[:, 1:] = request.rounded[request.fitted] / np.float32(sums.ROUNDED_LIMIT)
        columns, pair_errors = peer_columns(held)
        count = min(max(_DRAWN_ROWS // rows, _LEAST_DRAWS), _MOST_DRAWS)
        self.tables = list[NDArray[np.float32]]()
        for draw in draw_imputations(rounded, columns, count, cancelled):
            drawn, aimed = draw
            pairs = [*zip(columns, drawn, strict=True)]
            self.tables.append(np.hstack([c.features.astype(np.float32)[v] for c, v in pairs]))
        self.means = self.tables[0].mean(axis=0, dtype=float)
        self.sds = np.maximum(self.tables[0].std(axis=0, dtype=float), 0.1 / np.sqrt(rows))

        marginals = [(peer, m) for peer in held.peers.values() for m in peer.header.marginals]
        slopes = block_diag(*(feature_slopes(m) for _, m in marginals)) / self.sds
        missed = np.hstack(
            [(c.sums - e)[: len(request.weights)] for c, e in zip(columns, aimed, strict=True)]
        )
        column_of = np.repeat(np.arange(len(columns)), [c.features.shape[1] for c in columns])
        errors = slopes * np.array([peer.errors[0] for peer, _ in marginals])[column_of]
        sizes = np.linalg.norm(slopes, axis=0)
        between = pair_errors[np.ix_(column_of, column_of)] * np.outer(sizes, sizes) / rows
        is_square = [
            j == 1 and m.is_spline
            for (_, m), c in zip(marginals, columns, strict=True)
            for j in range(c.features.shape[1])
        ]
        between = np.hypot(between, np.diag(is_square) * _SQUARE_ERROR)
        fidelities = [
            min(m.fidelity, _fidelity(*pair)) for (_, m), pair in zip(marginals, pairs, strict=True)
        ]
        self.noise = SumsNoise(
            rounded,
            missed @ slopes,
            request.weights[0] / np.array(request.weights, float),
            errors.T @ errors,
            between / np.sqrt(1 + between**2 / PRIOR_VARIANCE),
            np.array(fidelities)[column_of],
        )


def _fidelity(column: ColumnSums, drawn: NDArray[np.intp]) -> float:
    """The correlation of a clipped column with the whole one, among the `drawn` values.

    It is taken in the fitted rows, because a subgroup can lie where the column is clipped most.
    """
    if column.linear > 1:
        return 1.0
    counts = np.bincount(drawn, minlength=len(column.counts))
    covariance = np.cov(column.scores[:, 0], column.features[:, 0], aweights=counts, ddof=0) + 1e-12
    fidelity = max(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]), 0.1)
    values = column.features[:, 0]
    distances = np.abs(values - np.average(values, weights=counts)) / np.sqrt(covariance[1, 1])
    has_tail = np.any((np.abs(values) > 1) & (distances > _LONG_TAIL) & (counts > 0))
    return float(min(fidelity, _TAIL_FIDELITY) if has_tail else fidelity)
