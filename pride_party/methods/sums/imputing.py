"""Imputations of all peers' features that have a holder's noisy sums."""

from itertools import islice

import numpy as np
from numpy.typing import NDArray

from pride_party.methods.sums.columns import CURVED_PRIOR_SHARE
from pride_party.methods.sums.received import HeldSums, peer_columns
from pride_party.model.arrays import Floats, Mask
from pride_party.model.gap import Cancelled
from pride_party.model.imputation.column_sums import ColumnSums, Covariates
from pride_party.model.imputation.drawing import Imputer
from pride_party.privacy.sums import ROUNDED_LIMIT

_ROWS_IN_ALL_PAIRS = 120_000
"""The number of pairs of imputations times the rows. With more rows, the noise counts for less
beside the sampling error, and fewer pairs measure it well enough."""

_LEAST_PAIRS = 2
"""Fewest pairs of imputations, however many rows there are."""

_MOST_PAIRS = 10
"""Most pairs of imputations, however few rows there are."""

_MOST_CLIPPED = 0.05
"""What clipping must take off a column at an average event for its tail to count as long, in
standard deviations."""

_EDGE_SHARE = 0.1
"""The share of a subgroup that may lie beyond a column's range, on top of that of all rows. The
sums show nothing of how those rows differ from each other."""


class ImputedTables:
    """Several imputed `tables` of all features that the peers released."""

    def __init__(self, held: HeldSums, is_event: Mask | None, cancelled: Cancelled) -> None:
        request = held.request
        rows = int(request.fitted.sum())
        rounded = np.ones((rows, len(request.weights)), np.float32, "F")
        rounded[:, 1:] = request.rounded[request.fitted] / np.float32(ROUNDED_LIMIT)
        excess = (
            np.zeros((rows, 1), np.float16)
            if request.excess is None
            else request.excess[request.fitted]
        )
        columns = peer_columns(held)
        pairs = min(max(_ROWS_IN_ALL_PAIRS // rows, _LEAST_PAIRS), _MOST_PAIRS)
        priors = np.ones(len(request.weights))
        priors[len(priors) - request.further :] = CURVED_PRIOR_SHARE
        priors[0] = len(request.fitted) / rows  # A subgroup may differ from the histograms.
        imputer = Imputer(rounded, excess, priors, columns, is_event, cancelled)
        imputations = [*imputer.imputations(pairs)]
        self.tables = [each.features for each in imputations]
        self.missing_shares = np.mean([each.missing_shares for each in imputations], axis=0)
        """For each column, the share of the rows in which its peer lacks the value."""
        drawn = np.mean([each.clipped_shares for each in imputations], axis=0)
        marginals = [m for peer in held.peers.values() for m in peer.header.marginals]
        stated = [1 - marginal.fidelity**2 for marginal in marginals]
        widths = [column.features.shape[1] for column in columns]
        self.clipped_shares = np.repeat(np.maximum(drawn, stated), widths)
        """For each feature, the share of its variance that clipping hides from the sums."""
        self.overlaps = _hidden_overlaps(held, self.tables[0], columns)
        self.has_outliers = np.array([marginal.has_outliers for marginal in marginals])
        self._first_features = np.cumsum(widths) - widths
        outside = np.mean([each.outside_shares for each in imputations], axis=0)
        of_all_rows = [np.dot(m.shares, np.abs(m.points) > 1) for m in marginals]
        self.is_at_edge = (outside - of_all_rows > _EDGE_SHARE) & (not request.fitted.all())
        """For each column, whether its range clips far more of the fitted rows than of all."""
        self.means = self.tables[0].mean(axis=0, dtype=float)
        sds = np.mean([table.std(axis=0, dtype=float) for table in self.tables], axis=0)
        self.sds = np.maximum(sds, 0.1 / np.sqrt(rows))

        errors = np.repeat(_covariance_errors(held, rounded, columns), widths)
        self.correlation_errors = errors / (rows * self.sds)
        """The standard error of each feature's correlation with the other parties' columns."""

    def has_long_tail(self, response: Floats) -> Mask:
        """For each column, whether clipping takes much off it in the rows with a `response`."""
        events = np.abs(response)
        beyond = np.maximum(np.abs(self.tables[0][:, self._first_features]) - 1, 0)
        limits = _MOST_CLIPPED * self.sds[self._first_features] * events.sum()
        return np.asarray(events @ beyond > limits)


def _hidden_overlaps(
    held: HeldSums, table: NDArray[np.float32], columns: list[ColumnSums]
) -> Floats:
    """The correlation that two features of the `table` owe to rows in which both are set.

    That counts where the noise hides whether there is any such row. Rare indicators may exclude
    each other, as those of one category do, and imputations that overlap then all err the same way.
    """
    means = table.mean(axis=0, dtype=float)
    sds = table.std(axis=0, dtype=float) + 1e-9
    ends = np.vstack([np.column_stack([c.features.min(0), c.features.max(0)]) for c in columns])
    usual = np.where(means - ends[:, 0] < ends[:, 1] - means, ends[:, 0], ends[:, 1])
    is_rare = np.abs(means - usual) < sds
    offsets = table[:, is_rare] - usual[is_rare].astype(np.float32)
    overlaps = np.zeros((len(means), len(means)))
    overlaps[np.ix_(is_rare, is_rare)] = offsets.T @ offsets
    column_of = np.repeat(range(len(columns)), [c.features.shape[1] for c in columns])
    units = np.array([c.to_features.max() for c in columns])[column_of]
    error = max(peer.product_error for peer in held.peers.values()) * np.outer(units, units)
    is_hidden = (np.abs(overlaps) < 2 * error) & (column_of[:, None] != column_of)
    return np.asarray(is_hidden * overlaps / (len(table) * np.outer(sds, sds)))


def _covariance_errors(held: HeldSums, rounded: Covariates, columns: list[ColumnSums]) -> Floats:
    """For each column, the standard error of its features' sums with a standardized covariate.

    That is one of the holder's heaviest columns, or else a typical one of an earlier contributor's,
    if those sums are worse.
    """
    weights = np.array(held.request.weights[1:])
    main = 1 + np.flatnonzero(weights == weights.max())
    main_variance = max(float(rounded[:, main].var(axis=0, dtype=float).mean()), 1e-18)
    errors = []
    across = slice(rounded.shape[1], rounded.shape[1])
    score_variances = list[float]()
    remaining = iter(columns)
    for peer in held.peers.values():
        its_columns = list(islice(remaining, len(peer.header.marginals)))
        for column in its_columns:
            variance = column.variances[main[0], 0] / main_variance
            if score_variances:
                typical = column.variances[across, 0].min()
                variance = max(variance, typical / max(float(np.median(score_variances)), 1e-18))
            errors.append(np.sqrt(variance) * column.to_features.max())
        across = slice(across.start, across.stop + len(peer.scorer.linear))
        score_variances += [
            float(np.cov(c.scores[:, 0], aweights=c.counts, ddof=0)) for c in its_columns
        ]
    return np.array(errors)
