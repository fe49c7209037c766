"""Imputations of all peers' features that have a holder's noisy sums, and the noise in those."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from pride_party.methods.sums.received import HeldSums, feature_slopes, peer_columns
from pride_party.model.gap import Cancelled
from pride_party.model.imputation.combined_fit import SumsNoise
from pride_party.model.imputation.logit import PRIOR_VARIANCE, ColumnSums, draw_imputations
from pride_party.privacy import sums

_DRAWN_ROWS, _LEAST_DRAWS, _MOST_DRAWS = 90_000, 3, 10
"""More draws of the stand-ins would gain under a tenth of a standard error."""

_LONG_TAIL, _TAIL_FIDELITY = 3.5, 0.95
"""Where a column is still clipped so many standard deviations out, its farthest rows are too few
for a noisy histogram to show. It is then taken to have lost a tenth of its variance, as a lognormal
or an exponential column about does."""

_SQUARE_ERROR = 0.05
"""The relative error of a square's variance, which no sum has. A histogram's bins cause it."""


class ImputedTables:
    """Several `tables` of stand-ins for all features that the peers released, and their `noise`."""

    def __init__(self, held: HeldSums, cancelled: Cancelled) -> None:
        request, rows = held.request, int(held.request.fitted.sum())
        numbers = np.ones((rows, len(request.weights)), np.float32, "F")
        numbers[:, 1:] = request.rounded[request.fitted] / np.float32(sums.ROUNDED_LIMIT)
        columns, pair_errors = peer_columns(held)
        count = min(max(_DRAWN_ROWS // rows, _LEAST_DRAWS), _MOST_DRAWS)
        self.tables = list[NDArray[np.float32]]()
        for draw in draw_imputations(numbers, columns, count, cancelled):
            pairs, aimed = [*zip(columns, draw[0], strict=True)], draw[1]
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
            numbers,
            missed @ slopes,
            request.weights[0] / np.array(request.weights, float),
            errors.T @ errors,
            between / np.sqrt(1 + between**2 / PRIOR_VARIANCE),
            np.array(fidelities)[column_of],
        )


def _fidelity(column: ColumnSums, drawn: NDArray[np.intp]) -> float:
    """Of a clipped column in the fitted rows. A subgroup can lie where it is clipped most."""
    if column.linear > 1:
        return 1.0
    counts = np.bincount(drawn, minlength=len(column.counts))
    spread = np.cov(column.scores[:, 0], column.features[:, 0], aweights=counts, ddof=0) + 1e-12
    fidelity = max(spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1]), 0.1)
    values = column.features[:, 0]
    distances = np.abs(values - np.average(values, weights=counts)) / np.sqrt(spread[1, 1])
    has_tail = np.any((np.abs(values) > 1) & (distances > _LONG_TAIL) & (counts > 0))
    return float(min(fidelity, _TAIL_FIDELITY) if has_tail else fidelity)
