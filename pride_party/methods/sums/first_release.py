"""What a contributor releases to all holders before any sums, and how it divides its charge."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from pride_party.data.table import Column
from pride_party.methods.envelope import Draft
from pride_party.methods.interface.mechanism import ReleaseJob
from pride_party.model.arrays import Floats
from pride_party.privacy import release
from pride_party.privacy.charge import COUNTS_PART, PRODUCTS_PART, SUMS_PART
from pride_party.privacy.marginals import NoisyMarginal, release_marginals
from pride_party.privacy.release import Noisy, Unit
from pride_party.privacy.sums import CategoricalScoring, NumericScoring, RowScorer, RowScoring
from pride_protocol.shapes import SumsShares
from pride_protocol.v1.owner_pb2 import Release, ScoredColumn, SumsTerms
from pride_protocol.v1.peer_pb2 import SketchHeader

_RANGE_ERROR_SHARE = 1 / 3
"""The share of a correlation's error that each standard deviation in a range's width adds."""

_PADDING = 2
"""How many times as long as its cohort a hidden holder's padded list is taken to be. That is the
most for a power of two, and the noise counts for as much more."""


def release_first(job: ReleaseJob) -> Draft:
    """Release ranges, histograms and any sketch, and set aside the cost of each holder's sums."""
    columns = job.shared.columns
    unit = Unit(job.spec.unit)
    shares = _shares(job)
    marginals, counts = release_marginals(
        job.shared.blocks,
        job.scorings,
        unit,
        job.allowance,
        Fraction(shares.histograms),
        _RANGE_ERROR_SHARE * shares.correlation_error * (_PADDING if job.plan.hides_holder else 1),
        job.most_fitted_rows if job.plan.hides_holder else None,
        has_absent=job.plan.is_hidden(job.me),
    )
    header = _header(len(job.shared), columns, marginals)
    sketch = None
    if shares.sketch:
        sketch, slopes = _sketch(job, marginals, Fraction(shares.sketch))
        header.columns = sketch.values.shape[1]
        header.sigma = sketch.sigma
        header.slopes[:] = slopes.tolist()
    for holder in job.plan.receivers_of(job.me):
        job.allowance.set_aside(Fraction(shares.sums), SUMS_PART, holder.name)
        if shares.products:
            job.allowance.set_aside(Fraction(shares.products), PRODUCTS_PART, holder.name)
        if shares.counts and any(marginal.points for marginal in marginals):
            job.allowance.set_aside(Fraction(shares.counts), COUNTS_PART, holder.name)
    scorings = [marginal.scoring for marginal in marginals]
    scored = [*map(_scored_column, columns, scorings)]
    terms = SumsTerms(columns=scored, sums_share=shares.sums, products_share=shares.products)
    return Draft(
        header,
        sketch,
        counts,
        scales=np.concatenate([*map(_feature_scales, columns, scorings)]),
        origins=np.concatenate([*map(_feature_origins, columns, scorings)]),
        summary=Release(sums=terms),
        method_state=SumsTerms(columns=scored).SerializeToString(),
    )


def _shares(job: ReleaseJob) -> SumsShares:
    """How the charge is divided, which follows from the schema and the plan alone.

    A holder needs the products between two contributors' columns too. So each contributor but a
    holder's last one also sends a sketch, which that holder multiplies with the later ones.
    """
    columns = job.shared.columns
    holders = job.plan.receivers_of(job.me)
    changed_columns = len(columns) if Unit(job.spec.unit) is Unit.RECORD else 1
    return SumsShares.of(
        job.most_fitted_rows,
        job.allowance.multiplier * math.sqrt(changed_columns),
        len(holders),
        has_numbers=any(not column.levels for column in columns),
        columns=len(columns),
        has_sketch=any(job.plan.senders_to(holder)[-1] != job.me for holder in holders),
        hides_holder=job.plan.hides_holder,
    )


def _header(
    rows: int, columns: Sequence[Column], marginals: Sequence[NoisyMarginal]
) -> SketchHeader:
    """What peers learn of the `columns`. Their ranges leave only with a shared schema."""
    features = sum(len(column.features) for column in columns)
    header = SketchHeader(rows=rows, features=features, slopes=[1.0])
    for column, marginal in zip(columns, marginals, strict=True):
        header.marginals.add(
            levels=len(column.levels or ()),
            points=marginal.points,
            shares=marginal.shares,
            fidelity=marginal.fidelity,
            is_spline=column.has_square,
            missing_share=marginal.missing_share,
            scores_missing=_scores_missing(marginal.scoring),
            has_outliers=marginal.has_outliers,
        )
    return header


def _sketch(
    job: ReleaseJob, marginals: Sequence[NoisyMarginal], share: Fraction
) -> tuple[Noisy, Floats]:
    """Each row's linear scores with noise, and the slope of each sketched column on its score."""
    scorer = RowScorer([marginal.scoring for marginal in marginals]).without_missing()
    windows = np.array([marginal.window() for marginal in marginals])
    product = scorer.for_sketch(scorer.of(job.shared.blocks), windows, Unit(job.spec.unit))
    slopes = windows[scorer.column_of[scorer.linear], 2]
    return release.add_noise(product, job.allowance, share), slopes


def _scores_missing(scoring: RowScoring) -> bool:
    return isinstance(scoring, NumericScoring) and scoring.scores_missing


def _scored_column(column: Column, scoring: RowScoring) -> ScoredColumn:
    if isinstance(scoring, CategoricalScoring):
        return ScoredColumn(features=column.features, levels=scoring.count)
    return ScoredColumn(
        features=column.features,
        low=scoring.low,
        high=scoring.high,
        centre=scoring.centre,
        scores_missing=scoring.scores_missing,
    )


def _feature_scales(column: Column, scoring: RowScoring) -> list[float]:
    """How far each of the `column`'s features moves, in its own units, as its score moves by 1."""
    if isinstance(scoring, CategoricalScoring):
        return [1.0] * (scoring.count - 1)
    half_width = (scoring.high - scoring.low) / 2
    return [half_width, half_width * half_width][: 1 + column.has_square]


def _feature_origins(column: Column, scoring: RowScoring) -> list[float]:
    """The value of each of the `column`'s features at the score 0. A spline's square has none."""
    middle = scoring.low / 2 + scoring.high / 2 if isinstance(scoring, NumericScoring) else 0.0
    return [middle, *[0.0] * (len(column.features) - 1)]
