"""A contributor's side of `--method sums`: what it pays for and fixes first, and each release."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from pride_party.data.table import Column, Table
from pride_party.privacy import release, sums
from pride_party.privacy.charge import Allowance
from pride_party.privacy.marginals import FARTHEST_POINT, Marginal, release_marginals
from pride_party.privacy.release import Sketch, Unit
from pride_party.privacy.scores import Scoring
from pride_protocol.plan import Member, Plan
from pride_protocol.shapes import MOST_SUMS_FEATURES, SumsShares
from pride_protocol.v1 import owner_pb2, peer_pb2

_MOST_POINTS = 20

_ROUNDING = 1 + 1e-9
"""The factor by which an honest peer's floating-point numbers may pass a bound."""

_ERROR_PER_DEVIATION = 1 / 3
"""The share of a correlation's error that each standard deviation in a range's width adds."""


@dataclass(frozen=True)
class Audience:
    """Who gets a contributor's release."""

    holders: int = 1
    needs_sketch: bool = False
    """Whether one of them asks a later contributor too, and needs the products between the two."""

    @classmethod
    def of(cls, plan: Plan, sender: Member) -> "Audience":
        holders = plan.receivers_of(sender)
        return cls(len(holders), any(plan.senders_to(each)[-1] != sender for each in holders))


@dataclass(frozen=True)
class FirstPart(Sketch):
    """What leaves before any sums. Its `values` are a sketch of the linear scores, or empty."""

    marginals: Sequence[Marginal] = ()
    shares: SumsShares | None = None

    def describe(
        self, columns: Sequence[Column], header: peer_pb2.SketchHeader
    ) -> owner_pb2.SumsTerms:
        """Add to the `header` what peers learn of the `columns`. Give what stays at the site."""
        shares = self.shares or SumsShares(0, 0, 0, 0, 0)
        terms = owner_pb2.SumsTerms(sums_share=shares.sums, products_share=shares.products)
        for column, marginal in zip(columns, self.marginals, strict=True):
            levels = len(column.levels or ())
            ends = {} if levels else vars(marginal.scoring)
            terms.columns.add(features=column.features, levels=levels, **ends)
            header.marginals.add(
                levels=levels,
                points=marginal.points,
                shares=marginal.shares,
                fidelity=marginal.fidelity,
                is_spline=column.has_square,
            )
        return terms


def release_first_part(
    shared: Table, scorings: Sequence[Scoring], unit: Unit, allowance: Allowance, audience: Audience
) -> FirstPart:
    """Ranges, histograms and any sketch. The rest of the `allowance` is kept for the sums."""
    rows, columns = len(shared), shared.columns
    shares = SumsShares.of(
        rows,
        allowance.multiplier * math.sqrt(len(columns) if unit is Unit.RECORD else 1),
        audience.holders,
        has_numbers=any(not column.levels for column in columns),
        has_pairs=len(columns) > 1,
        has_sketch=audience.needs_sketch,
    )
    noise = _ERROR_PER_DEVIATION * shares.correlation_error
    found = release_marginals(
        shared.blocks, scorings, unit, allowance, Fraction(shares.histograms), noise
    )
    sketch = Sketch(np.empty((rows, 0), np.float32), 0.0, 0.0)
    if shares.sketch:
        scores = sums.Scores([marginal.scoring for marginal in found])
        windows = np.array([marginal.window() for marginal in found])
        product = scores.for_sketch(scores.of(shared.blocks), windows, unit)
        sketch = release.add_noise(product, allowance, Fraction(shares.sketch))
        sketch = replace(sketch, attenuation=windows[scores.owners[scores.linear], 2])
    for _ in range(audience.holders):  # It fails if the shares could pass the charge.
        allowance.spend(Fraction(shares.sums) + Fraction(shares.products))
    scales = [_scales(column, each.scoring) for column, each in zip(columns, found, strict=True)]
    sketch = replace(sketch, scales=np.concatenate(scales))
    return FirstPart(**vars(sketch), marginals=found, shares=shares)


def _scales(column: Column, scoring: sums.Scoring) -> list[float]:
    if isinstance(scoring, sums.Levels):
        return [1.0] * (scoring.count - 1)
    half = (scoring.high - scoring.low) / 2
    return [half, half * half][: 1 + column.has_square]


def scores_of(
    columns: Sequence[owner_pb2.ScoredColumn] | Sequence[peer_pb2.Marginal],
) -> sums.Scores:
    """As the site stored them, or without their ranges, as a header tells them."""
    return sums.Scores(
        [
            sums.Levels(c.levels)
            if c.levels
            else sums.Number(c.low, c.high, c.centre)
            if isinstance(c, owner_pb2.ScoredColumn)
            else sums.Number()
            for c in columns
        ]
    )


def features_of(marginal: peer_pb2.Marginal) -> int:
    """How many features its column has in a fit."""
    return marginal.levels - 1 if marginal.levels else 1 + marginal.is_spline


def are_valid(header: peer_pb2.SketchHeader) -> bool:
    """Whether an honest contributor could have sent these marginals."""
    marginals = header.marginals
    features = sum(map(features_of, marginals))
    if header.is_kernel or not len(marginals) <= features == header.features <= MOST_SUMS_FEATURES:
        return False
    return header.columns in (0, len(scores_of(marginals).linear)) and all(
        m.levels != 1
        and 0 < m.fidelity <= 1
        and len(m.points) == len(m.shares) <= _MOST_POINTS
        and all(abs(point) <= FARTHEST_POINT * _ROUNDING for point in m.points)
        and all(0 < share <= _ROUNDING for share in m.shares)
        for m in marginals
    )


class Releaser:
    """The sums for one holder, with the `weights` that it asked for."""

    def __init__(
        self, terms: owner_pb2.SumsTerms, weights: Sequence[int], unit: Unit, multiplier: float
    ) -> None:
        """The `terms` and the `multiplier` are the stored ones, which the run's charge pays for."""
        self.scores, self.weights = scores_of(terms.columns), list(weights)
        shares = Fraction(terms.sums_share), Fraction(terms.products_share)
        self.noise = sums.Noise.of(self.scores, weights, unit, Allowance(multiplier), shares)

    def release(
        self, of_bit: NDArray[np.int64], of_numbers: NDArray[np.int64], word_bytes: int = 8
    ) -> peer_pb2.SumsRelease:
        """Add the noise to what the bit and the numbers gave. A transfer gives its negated masks.

        The result is reduced to the word, because a carry beyond it would depend on the sums.
        """
        count = len(self.scores.owners)
        noisy, products = self.noise.added_to(
            np.vstack([of_bit[:count], of_numbers]), of_bit[count:]
        )
        noisy[1:] = noisy[1:].astype(f"i{word_bytes}")
        return peer_pb2.SumsRelease(
            sums=noisy.ravel().tolist(),
            products=products.tolist(),
            sums_sigma=self.noise.sums_sigma,
            products_sigma=self.noise.products_sigma,
            weights=self.weights,
        )
