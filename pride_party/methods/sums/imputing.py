"""Imputations of all peers' features that have a holder's noisy sums."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from pride_party.methods.sums.columns import CURVED_PRIOR_SHARE
from pride_party.methods.sums.received import HeldSums, peer_columns
from pride_party.model.arrays import Floats, Mask, Rows
from pride_party.model.gap import Cancelled
from pride_party.model.imputation.column_sums import ColumnSums, Covariates
from pride_party.model.imputation.drawing import Imputer
from pride_party.privacy.coding import ROUNDED_LIMIT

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


class ImputedTables:
    """Several imputed `tables` of all features that the peers released, standardized."""

    def __init__(self, held: HeldSums, events: Sequence[Floats], cancelled: Cancelled) -> None:
        """Draw the tables, which have the request's rows. `events` are as for `Imputer`."""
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
        marginals = [m for peer in held.peers.values() for m in peer.header.marginals]
        pairs = min(max(_ROWS_IN_ALL_PAIRS // rows, _LEAST_PAIRS), _MOST_PAIRS)
        # A subgroup may differ from the histograms, so the bit has a wider prior.
        priors = np.r_[
            len(request.fitted) / rows, np.where(request.is_curved, CURVED_PRIOR_SHARE, 1)
        ]
        imputer = Imputer(rounded, excess, priors, columns, events, cancelled)
        self.tables = []
        self.are_missing = []
        """For each table, the rows and columns in which it has its peer lack the value."""
        drawn = np.zeros(len(columns))
        outside = np.zeros((rows, len(columns)), np.uint8, "F")
        for each in imputer.imputations(pairs):
            self.tables.append(each.features)
            none = np.broadcast_to(False, outside.shape)  # It takes no memory.
            self.are_missing.append(each.is_missing if each.is_missing.any() else none)
            drawn += each.clipped_shares / (2 * pairs)
            outside += each.is_outside
        del imputer
        of_all_rows = np.concatenate([peer.outside for peer in held.peers.values()])
        self.outside = outside.astype(np.float16)
        self.outside /= 2 * pairs
        self.outside -= of_all_rows.astype(np.float16)
        """As in `Imputations`."""
        stated = [1 - marginal.fidelity**2 for marginal in marginals]
        widths = [column.features.shape[1] for column in columns]
        self.clipped_shares = np.repeat(np.maximum(drawn, stated), widths)
        """For each feature, the share of its variance that clipping hides from the sums."""
        self.overlaps = _hidden_overlaps(held, self.tables[0], columns)
        self.has_outliers = np.array([marginal.has_outliers for marginal in marginals])
        self._first_features = np.cumsum(widths) - widths
        self.means = self.tables[0].mean(axis=0, dtype=float)
        sds = np.mean([table.std(axis=0, dtype=float) for table in self.tables], axis=0)
        self.sds = np.maximum(sds, 0.1 / np.sqrt(rows))
        for table in self.tables:
            for column, mean, sd in zip(table.T, self.means, self.sds, strict=True):
                column[:] = (column - mean) / sd

        errors = np.repeat(_covariance_errors(held, rounded, columns), widths)
        self.correlation_errors = errors / (rows * self.sds)
        """The standard error of each feature's correlation with the other parties' columns."""

    def has_long_tail(self, rows: Rows, response: Floats) -> Mask:
        """For each column, whether clipping takes much off it in the `rows` with a `response`."""
        events = np.abs(response)

        def is_long(place: int) -> bool:
            scaled = self.tables[0][rows, place] * self.sds[place] + self.means[place]
            beyond = np.maximum(np.abs(scaled) - 1, 0)
            return bool(events @ beyond > _MOST_CLIPPED * self.sds[place] * events.sum())

        return np.array([*map(is_long, self._first_features)])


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
