"""Whole imputations of the peers' features, one column after another.

Imputations come in pairs with the same random numbers, whose sums are shifted by opposite noise.
The difference within a pair shows the effect of the noise, and the pair's mean cancels that.

No sum shows how a relation goes on where either side has clipped its column. So each pair
continues it there by another share of its slope, and their spread shows whether that matters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, product

import numpy as np
from numpy.typing import NDArray

from pride_party.model.arrays import Floats, Mask, Rows
from pride_party.model.gap import Cancelled
from pride_party.model.imputation.calibration import calibrating_shift, can_be_calibrated
from pride_party.model.imputation.column_sums import ColumnSums, Covariates
from pride_party.model.imputation.logit import Logit
from pride_party.model.imputation.missing_values import fill_missing
from pride_party.model.imputation.spread import NOISE_STEP

Values = NDArray[np.intp]
"""For each row, the index of its value among those that a column may take."""

_LEAST_OBSERVED = 2
"""Fewest rows in which a column is drawn, even if its peer seems to lack all of its values."""

_EXTENSIONS = 0.25, 1.5
"""The least and the largest share of its slope by which a relation goes on beyond the clipping."""

FAR_SDS = 3
"""Distance from the mean, in standard deviations, beyond which a value counts as far."""


@dataclass(frozen=True, repr=False)
class Imputation:
    """One table of all peers' `features`."""

    features: NDArray[np.float32]
    is_missing: Mask
    """For each row and column, whether the peer lacks the value."""
    clipped_shares: Floats
    """For each column, the share of its variance that its clipped score does not explain."""
    is_outside: Mask
    """For each row and column, whether the value lies beyond the column's range."""


class Imputer:
    """The logits of the peers' `columns`, given the holder's `rounded` ones and their `excess`.

    `prior_shares` scales the prior variance of each rounded column's weights. `events` has a
    column for each analysis that is not by least squares: 1 where the response is above its mean, 0
    in its other rows, and NaN in those that it does not fit.
    """

    def __init__(
        self,
        rounded: Covariates,
        excess: NDArray[np.floating],
        prior_shares: Floats,
        columns: Sequence[ColumnSums],
        events: Sequence[Floats],
        cancelled: Cancelled,
    ) -> None:
        self._events = events
        self._columns = columns
        self._cancelled = cancelled
        self._logits: dict[ColumnSums, Logit] = {}
        rows, self._own = rounded.shape
        width = self._own + sum(c.linear + (c.missing.linear if c.missing else 0) for c in columns)
        self._covariates = np.empty((rows, width), np.float32, order="F")
        self._covariates[:, : self._own] = rounded
        self._prior_shares = np.r_[prior_shares, np.ones(width - self._own)]
        self._extended = self._covariates.copy(order="F")
        self._gram = np.zeros((width, width))
        self._gram[: self._own, : self._own] = rounded.T @ rounded
        # The part of the excess that the rounded columns explain is in the sums already.
        gram = self._gram[: self._own, : self._own]
        slopes = np.linalg.lstsq(gram, rounded.T @ excess, rcond=1e-5)[0].astype(np.float32)
        self._excess = (excess - rounded @ slopes).astype(np.float16)
        ends = accumulate((column.features.shape[1] for column in columns), initial=0)
        self._spans = [slice(*pair) for pair in pairwise(ends)]

    def imputations(self, pairs: int) -> Iterator[Imputation]:
        """Yield so many `pairs` of imputations. The seeds are fixed, so a refit gets the same."""
        self._draw(0, 0, np.random.default_rng(pairs))  # Each logit is fitted on this draw.
        least, most = _EXTENSIONS
        for number, noise in product(range(pairs), (NOISE_STEP, -NOISE_STEP)):
            random = np.random.default_rng(number)
            imputation = self._draw(least + (most - least) * (number + 0.5) / pairs, noise, random)
            fill_missing(imputation.features, self._spans, self._extended[:, : self._own], random)
            yield imputation

    def _draw(self, extension: float, noise: float, random: np.random.Generator) -> Imputation:
        """Draw each column in turn, as `Logit.draw` says. A value that its peer lacks is NaN."""
        covariates = self._covariates
        extended = self._extended
        end = self._own
        extended[:, 1:end] = covariates[:, 1:end] + np.float32(extension) * self._excess
        features = np.empty((len(covariates), self._spans[-1].stop), np.float32, order="F")
        clipped_shares = np.zeros(len(self._columns))
        are_missing, is_outside = (
            np.zeros((len(features), len(self._columns)), bool, "F") for _ in range(2)
        )

        def draw(column: ColumnSums, rows: Rows, is_feature: bool) -> tuple[Values, Floats]:
            given = covariates[rows, :end]
            if is_new := column not in self._logits:
                priors = self._prior_shares[:end]
                self._logits[column] = Logit(column, given, priors, self._cancelled)
            logit = self._logits[column]
            values, lacking = logit.draw(given, extended[rows, :end], extension, noise, random)
            if is_new:
                logit.is_calibrated = is_feature and all(
                    can_be_calibrated(column, values, each[rows]) for each in self._events
                )
            return values, lacking

        for place, column in enumerate(self._columns):
            is_missing = are_missing[:, place]
            if column.missing:
                is_missing[:] = draw(column.missing, slice(None), False)[0] == 1
                is_missing[:_LEAST_OBSERVED] &= (~is_missing).sum() >= _LEAST_OBSERVED
            rows: Rows = np.flatnonzero(~is_missing) if column.missing else slice(None)
            values, lacking = draw(column, rows, True)
            clipped_shares[place] = _clipped_share(column, values, not self._events)
            is_outside[rows, place] = column.excess.any(axis=1).take(values)
            linear = _looked_up(column.scores[:, : column.linear], values)
            observed = _looked_up(column.features, values)
            if self._logits[column].is_calibrated:
                left_out = covariates[is_missing, :end]
                shift = calibrating_shift(
                    linear,
                    covariates[rows, :end],
                    self._gram[:end, :end] - left_out.T @ left_out,
                    lacking[:, : column.linear] @ column.to_coding,
                    lacking[0] @ column.to_squares @ column.to_coding,
                )
                linear += shift
                observed += shift @ column.to_features.astype(np.float32)
            features[rows, self._spans[place]] = observed
            features[is_missing, self._spans[place]] = np.nan
            excess = _looked_up(extension * column.excess[:, : column.linear], values)
            end = self._add_covariates(end, rows, linear, linear + excess)
            if column.missing and column.missing.linear:
                indicator = is_missing[:, None].astype(np.float32)
                end = self._add_covariates(end, slice(None), indicator, indicator)
        return Imputation(features, are_missing, clipped_shares, is_outside)

    def _add_covariates(
        self, start: int, rows: Rows, plain: Covariates, extended: Covariates
    ) -> int:
        """Put in covariates from `start` on, which are 0 but in these `rows`. Give their end."""
        end = start + plain.shape[1]
        new = slice(start, end)
        for table, values in ((self._covariates, plain), (self._extended, extended)):
            table[:, new] = 0
            table[rows, new] = values
        self._gram[:end, new] = self._covariates[:, :end].T @ self._covariates[:, new]
        self._gram[new, :end] = self._gram[:end, new].T
        return int(end)


def _looked_up(table: Floats, values: Values) -> NDArray[np.float32]:
    """The row of the `table` for each of the `values`."""
    return np.asarray(table.astype(np.float32).take(values, axis=0))


def _clipped_share(column: ColumnSums, values: Values, is_least_squares: bool) -> float:
    """1 − r², for the correlation r of a numeric column's drawn `values` with their clipped score.

    Only least squares takes nothing of a far value but its sums. Under any other loss it matters in
    which row that value is, so the far values within the range count as clipped too.
    """
    if not column.is_numeric:
        return 0.0
    counts = np.bincount(values, minlength=len(column.counts))
    whole = column.features[:, 0]
    clipped = column.scores[:, 0]
    if not is_least_squares:
        mean = np.average(whole, weights=counts)
        reach = FAR_SDS * np.sqrt(np.average((whole - mean) ** 2, weights=counts))
        clipped = np.clip(clipped, mean - reach, mean + reach)
    moments = np.cov(clipped, whole, aweights=counts, ddof=0) + 1e-12
    return float(1 - moments[0, 1] ** 2 / (moments[0, 0] * moments[1, 1]))
