"""The sums that a holder has stored, sorted by the peers' columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from pride_party.methods.sums.coarsening import coarsening_variances
from pride_party.methods.sums.columns import categorical_column, numeric_column
from pride_party.methods.sums.messages import scorer_of
from pride_party.methods.sums.request import Request, sketch_range
from pride_party.methods.sums.rounding import LARGEST_ROUNDED
from pride_party.model.arrays import Floats
from pride_party.model.imputation.column_sums import ColumnSums
from pride_party.privacy import sums
from pride_party.privacy.coding import ROUNDED_LIMIT, Coding, largest_value
from pride_protocol.spec import RunSpec
from pride_protocol.v1.peer_pb2 import SketchHeader, SumsRelease

_WINDOW_ERROR = 0.05
"""Relative error of a covariance that comes through a sketch. The sketch clips each column to a
narrow window, and undoing that by one slope is exact only for a linear relation."""

_LEAST_ERROR_PER_ROOT_ROWS = 0.003
"""Floor of a sum's standard error, over √n. Rounding the scores and grouping the values leave so
much even without noise, and a fit that tried to match the sums more closely would diverge."""


@dataclass(frozen=True)
class WholeList:
    """How a contributor's whole list differs from the cohort of a hidden holder."""

    outside: Sequence[float]
    """For each column, the share of the list that lies beyond its range."""
    lacking_levels: Sequence[str]
    """The levels of which the sums show nobody in the cohort."""
    is_narrow: Sequence[bool]
    """For each column, whether the cohort fills too little of its range for counts to show how."""


@dataclass(frozen=True, repr=False)
class PeerSums:
    """One contributor's release to this holder."""

    header: SketchHeader
    sketch: NDArray[np.float32]
    release: SumsRelease
    """The noisy sums and products, with the transfer's masks taken off."""
    whole_list: WholeList | None = None
    """Present if the `header` and the `release` have been narrowed to a hidden holder's cohort."""

    @property
    def outside(self) -> Sequence[float]:
        """For each column, the share of the rows for which its range was chosen that lie beyond."""
        if self.whole_list:
            return self.whole_list.outside
        return [float(np.dot(m.shares, np.abs(m.points) > 1)) for m in self.header.marginals]

    @cached_property
    def scorer(self) -> sums.RowScorer:
        return scorer_of(self.header, self.release.scores_missing)

    @cached_property
    def sums(self) -> Floats:
        """The sums of products, with a row for each weight and a column for each score.

        Their unit is that of a rounded column, from −1 to 1, times that of a score.
        """
        found: Floats = np.array(self.release.sums, float).reshape(len(self._steps), -1)
        return np.asarray(found / self._steps[:, None], float)

    @cached_property
    def errors(self) -> Floats:
        """The standard error of each row of `sums`."""
        return np.asarray(np.hypot(self.release.sums_sigma / self._steps, self._least_error))

    def level_evidence(self, place: int) -> tuple[Floats, Floats]:
        """How far each level of the category at this `place` shows through the noise.

        That is its count, and its largest sum with one of the holder's heaviest columns, both in
        standard errors. The category has three levels or more.
        """
        in_errors = self.sums[:, self.scorer.column_of == place] / self.errors[:, None]
        weights = np.array(self.release.weights)
        return in_errors[0], np.abs(in_errors[weights == weights[1:].max()]).max(axis=0)

    @property
    def product_error(self) -> float:
        """The standard error of the sum of the products of two linear scores."""
        return math.hypot(self.release.products_sigma / sums.SCORE_STEPS**2, self._least_error)

    @property
    def shows_missing(self) -> bool:
        """Whether the sums tell missing values apart. With an earlier version they cannot."""
        numeric = [marginal for marginal in self.header.marginals if not marginal.levels]
        return self.release.scores_missing or not numeric

    @cached_property
    def sketched(self) -> NDArray[np.intp]:
        """The places of the scores that a sketch has: the linear ones, but for missing values."""
        scorer = self.scorer
        plain = scorer.without_missing().scorings
        pairs = zip(scorer.scorings, plain, strict=True)
        return np.flatnonzero([n < less.linear_width for s, less in pairs for n in range(s.width)])

    @property
    def _least_error(self) -> float:
        return _LEAST_ERROR_PER_ROOT_ROWS * math.sqrt(self.header.rows)

    @property
    def _steps(self) -> Floats:
        coding = Coding(self.release.weights, self.release.bits)
        return np.array([sums.SCORE_STEPS * scale for scale in coding.scales], float)


@dataclass(frozen=True, repr=False)
class HeldSums:
    """All that a holder has from a run by sums."""

    spec: RunSpec
    """The run's parameters, which a refit can change only in part."""
    request: Request
    peers: Mapping[str, PeerSums]
    """Each contributor's release by its name, in the order of the plan."""


def peer_columns(held: HeldSums) -> list[ColumnSums]:
    """What the sums show of each of all peers' columns, in the order of the plan."""
    first = len(held.request.weights)
    columns = list[ColumnSums]()
    earlier = list[PeerSums]()
    for peer in held.peers.values():
        scorer = peer.scorer
        found = [peer.sums[:first]]
        coarsening = np.r_[0, coarsening_variances(held.request.rounded, peer.release.bits)]
        of_scores = _score_variances(peer, int(held.request.fitted.sum()))
        variances = [peer.errors[:first, None] ** 2 + np.outer(coarsening, of_scores)]
        start = first
        for other in earlier:
            part = slice(start, start + other.sketch.shape[1])
            start = part.stop
            products, variance = _products_across(other, peer, part, held.request)
            found.append(products[other.scorer.linear])
            variances.append(variance[other.scorer.linear])

        products = np.zeros((len(scorer.column_of),) * 2)
        variance = np.full(products.shape, np.inf)
        products[scorer.pairs] = np.array(peer.release.products) / sums.SCORE_STEPS**2
        variance[scorer.pairs] = peer.product_error**2
        for place, marginal in enumerate(peer.header.marginals):
            mine = scorer.column_of == place
            before = scorer.linear[scorer.column_of[scorer.linear] < place]
            its_sums = np.vstack([*found, products[before]])[:, mine]
            its_variances = np.vstack([*variances, variance[before]])[:, mine]
            of_numbers = partial(numeric_column, is_cohort=bool(peer.whole_list))
            make = categorical_column if marginal.levels else of_numbers
            columns.append(make(marginal, its_sums, its_variances, held.request.fitted))
        earlier.append(peer)
    return columns


def _products_across(
    earlier: PeerSums, later: PeerSums, part: slice, request: Request
) -> tuple[Floats, Floats]:
    """The sums of products of two contributors' scores, and the variances of their errors.

    They come from the `later` one's sums with the `earlier` one's sketch, which are this `part` of
    its sums. The variance is infinite for a pair that those do not show.
    """
    shape = len(earlier.scorer.column_of), len(later.scorer.column_of)
    products = np.zeros(shape)
    variances = np.full(shape, np.inf)
    if not (width := earlier.sketch.shape[1]):
        return products, variances
    rows = int(request.fitted.sum())
    reach = sketch_range(earlier.header.sigma)
    means = later.sums[0] / rows
    rounded = request.with_sketches([(earlier.sketch, earlier.header.sigma)]).rounded[:, -width:]
    if later.release.bits:  # As the transfer had them.
        rounded = rounded.clip(min=-LARGEST_ROUNDED)
    totals = rounded.sum(axis=0, dtype=float) * reach / ROUNDED_LIMIT
    slopes = np.array(earlier.header.slopes)[:, None]
    covariances = (later.sums[part] * reach - np.outer(totals, means)) / slopes
    products[earlier.sketched] = covariances + np.outer(earlier.sums[0, earlier.sketched], means)
    # A linear score's variance sets what the sketch's noise adds to a product with it.
    score_variances = _score_variances(later, rows)[later.scorer.linear]
    bits = later.release.bits[part.start - 1 : part.start]
    coarsening = sum((reach / largest_value(each)) ** 2 / 6 for each in bits)
    from_sums = (later.errors[part.start] * reach) ** 2
    from_sketch = (earlier.header.sigma**2 + coarsening) * rows * score_variances
    variances[np.ix_(earlier.sketched, later.scorer.linear)] = (from_sums + from_sketch) / slopes**2
    variances[earlier.sketched] += (_WINDOW_ERROR * covariances) ** 2
    return products, variances


def _score_variances(peer: PeerSums, rows: int) -> Floats:
    """The variance of each of the `peer`'s scores in the fitted `rows`, or for a square a bound."""
    means = peer.sums[0] / max(rows, 1)
    # A score that is 0 or its largest value has this mean square, and no other has more.
    squares = means * peer.scorer.largest / sums.SCORE_STEPS
    for place, marginal in enumerate(peer.header.marginals):
        if marginal.levels <= 2:
            own = np.flatnonzero(peer.scorer.column_of == place)
            squares[own[0]] = means[own[-1]] / sums.SQUARE_WEIGHT
    return np.asarray(np.clip(squares - means**2, 0.01, 1))
