"""What an owner must know before trusting a fit: its verdict, and its warnings."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pride_party.data.source import listing
from pride_party.model.arrays import Floats, Mask
from pride_party.model.fit import Model
from pride_party.model.gap import Solution
from pride_party.model.intervals import Inference
from pride_party.model.objective import Objective
from pride_party.model.outcome import Outcome
from pride_party.model.received import PeerColumns, is_noisy_sketch
from pride_party.model.strata import MOST_SEPARATE_STRATA
from pride_party.model.validation import Curve
from pride_protocol.choices import Loss, Verdict
from pride_protocol.forecast import WIDEST_ADJUSTED, share_through, verdict_on
from pride_protocol.spec import RunSpec
from pride_protocol.terms import Function

_LESS_NOISE = "A larger ε, more shared rows or fewer --terms would help."

_MOST_HIDDEN_OVERLAP = 0.03
"""The largest `Model.hidden_overlap` for the verdict "adjusted". It is about the share of the
adjustment that may be lacking, and more where the peers' features predict the effect's well."""

_MOST_SHARED_TAIL = 0.015
"""The largest `Model.shared_tail` for the verdict "adjusted". Beside a strong confounder, a skewed
feature such as a gamma one has about a third of it, and a lognormal one three times as much."""

_NOTABLE_SHRINKAGE = 0.05
"""Share of the estimates that a penalty must take away for the verdict to mention it."""

_RUNAWAY_SHARE = 0.2
"""Share of the largest standardized coefficient that separation has driven up, from which a feature
is named as a cause of the separation."""

_ROWS_PER_FEATURE = 20
"""Fewest rows for each feature without a warning. With fewer, estimates are far from normal."""

_EVENTS_PER_FEATURE = 10
"""Fewest rows with the rarer outcome for each feature without a warning: the usual rule of ten.
With fewer, estimates are far from normal."""

_ENOUGH_CLUSTERS = 30
"""Fewest clusters without a warning. With fewer, a cluster-robust standard error is too small."""

_LIKE_PERSON_TIME = re.compile(
    r"(person|patient|^p)[-_. ]?(years?|yrs?|months?|days?|time)|follow[-_. ]?up|exposure|at.?risk"
    r"|^(years|time|futime|py)$",
    re.I,
)
"""A pattern for the names of columns that seem to hold person-time."""


@dataclass(frozen=True)
class Width:
    """The interval that decides a verdict: the widest of the effect's, or else of the own ones."""

    feature: str
    place: int
    factor: float
    """How many times as wide it is as pooling's."""
    is_mostly_noise: bool

    @classmethod
    def of(
        cls, inference: Inference, names: Sequence[str], places: Sequence[int]
    ) -> "Width | None":
        """The widest interval at these `places`, or None if none of them has one."""
        factors = (inference.standard_errors / inference.sampling_errors)[list(places)]
        if np.isnan(factors).all():
            return None
        place = places[int(np.nanargmax(factors))]
        is_noise = inference.is_mostly_noise is None or inference.is_mostly_noise[place]
        return cls(names[place], place, float(np.nanmax(factors)), bool(is_noise))


def judge(
    received: Mapping[str, PeerColumns],
    model: Model,
    weights: Floats,
    width: Width | None,
    is_final: bool,
) -> tuple[Verdict, str]:
    """The verdict on a fit beside the `received` releases, and its reason in one or two sentences.

    A fit is adjusted if it can be published: its interval holds the pooled estimate, and its
    `width` is moderate. It `is_final` unless it did not converge, or is shrunk without intervals.
    """
    if not received:
        reason = "The fit has this site's own columns alone, so a peer's may still confound it."
        return Verdict.NOT_ADJUSTED, reason
    shares = {name: _adjusted_share(each, model.corrects_noise) for name, each in received.items()}
    weakest = min(shares, key=shares.__getitem__)
    by_share = verdict_on(shares[weakest], is_complete=True)
    through = (
        f"About {shares[weakest]:.0%} of the adjustment for a moderate confounder at {weakest} "
        "comes through the noise"
    )
    if by_share == Verdict.NOT_ADJUSTED:
        return by_share, f"{through}, so read the estimates as unadjusted ones. {_LESS_NOISE}"
    if shortfall := _shortfall(received, model, weights, width, is_final):
        return Verdict.PARTLY_ADJUSTED, shortfall
    if by_share == Verdict.PARTLY_ADJUSTED:
        return by_share, f"{through}, which may leave some confounding. {_LESS_NOISE}"
    if width and any(each.has_noise for each in received.values()):
        return by_share, (
            f"The interval of {width.feature} allows for the noise, and is about "
            f"{width.factor:.1f} times as wide as pooling's."
        )
    return by_share, "The peers' columns came without noise."


def _shortfall(
    received: Mapping[str, PeerColumns],
    model: Model,
    weights: Floats,
    width: Width | None,
    is_final: bool,
) -> str | None:
    """Why a fit is only partly adjusted although enough came through, and what to do about it."""
    if compressed := [name for name, each in received.items() if each.is_compressed]:
        return (
            f"What {' and '.join(compressed)} sent is compressed, which leaves some confounding. "
            "For an effect, use --method sums."
        )
    if rough := [name for name, each in received.items() if each.is_rough]:
        return (
            "The noise hid the spread or the correlations of the columns at "
            f"{' and '.join(rough)}, which leaves some confounding. {_LESS_NOISE}"
        )
    for name, each in received.items():
        if each.with_outliers:
            return (
                f"At {name}, a few values of {listing(each.with_outliers)} lie far beyond the "
                "rest, and the release does not show their effect. Ask its owner to check them, "
                "or ask for a logarithm in --terms."
            )
        if each.at_edge:
            return (
                f"At {name}, many of the fitted rows lie beyond the range of "
                f"{listing(each.at_edge)}, which was chosen for all rows. A larger ε widens that "
                "range, or else widen the subgroup."
            )
        if model.objective.fits_expected_values and each.has_long_tail:
            return (
                f"At {name}, the long tail of {listing(each.long_tailed) or 'a feature'} is "
                "clipped, which can bias this loss. Ask for a logarithm in --terms, or ask its "
                "owner for a transformed column."
            )
    if model.objective.row_weights is not None and any(map(is_noisy_sketch, received.values())):
        return (
            "The correction for a sketch's noise allows for the weights only in part, which can "
            "bias the estimates. Use --method sums."
        )
    strata = model.objective.stratum_count
    if strata > MOST_SEPARATE_STRATA and any(each.has_noise for each in received.values()):
        return (
            f"There are {strata:,} strata, and the releases show how the peers' columns differ "
            f"between {MOST_SEPARATE_STRATA} at most. Merge some, if the study allows that."
        )
    if model.hidden_overlap(weights) > _MOST_HIDDEN_OVERLAP:
        return (
            "Several of the peers' features are rare, and the noise hides whether the same people "
            "have them. Ask for one category in place of its indicators, or use a larger ε."
        )
    if width and model.shared_tail(width.place) > _MOST_SHARED_TAIL:
        return (
            f"A few far values have much of the variance of {width.feature}, and the sums do not "
            "show the peers' values in those rows. Ask for logarithms in --terms."
        )
    if width is None and any(each.has_noise for each in received.values()):
        return "Without intervals, nothing shows how far the noise moved the estimates."
    if not is_final:
        return "The fit is shrunk or has not converged, which leaves confounding. See its warnings."
    if width and width.factor > WIDEST_ADJUSTED:
        wide = (
            f"The interval of {width.feature} is about {width.factor:.1f} times as wide as "
            "pooling's"
        )
        if width.is_mostly_noise:
            return f"{wide}, because of the noise. {_LESS_NOISE}"
        return (
            f"{wide}, because the release says little of the peers' far or missing values, or of "
            "how strong confounders combine. Logarithms or fewer --terms may help."
        )
    return None


def _adjusted_share(received: PeerColumns, is_corrected: bool) -> float:
    """The share of the adjustment for a moderate confounder that comes through a peer's noise.

    Any of the features may be the confounder, so the share is their mean. In an uncorrected fit,
    the share is their reliability.
    """
    if not is_corrected and is_noisy_sketch(received):
        return 1 / (1 + len(received.values) * received.relative_noise**2)
    return float(np.mean([share_through(noise) for noise in received.correlation_errors]))


def on_shrinkage(
    penalty: float, weights: Floats, inference: Inference | None, objective: Objective
) -> list[str]:
    """A sentence, if the `penalty` has shrunk these own `weights` by much."""
    if not penalty:
        return []
    if inference is None:  # Correlated features only lose more than this, or make up for it.
        lost = penalty / (penalty + objective.typical_curvature)
        how = "" if lost > _NOTABLE_SHRINKAGE else None
    else:
        centres = inference.centres[: len(weights)]
        lost = np.sqrt(np.nansum((centres - weights) ** 2) / np.nansum(centres**2))
        is_far = np.abs(centres - weights) > inference.sampling_errors[: len(weights)]
        how = f" by {lost:.0%}" if lost > _NOTABLE_SHRINKAGE else "" if is_far.any() else None
    if how is None:
        return []
    return [
        f"λ = {penalty:g} has shrunk the estimates{how}, which suits prediction. For effects, "
        "refit with --lambda 0."
    ]


def on_missing_estimates(
    names: Sequence[str], collinear: Mask, separated: Mask, weights: Floats
) -> list[str]:
    """Warnings that name the features which have no estimate without a penalty.

    Separation can leave all of them without one. Its causes are those whose `weights` ran away.
    """
    found = []
    if named := [*compress(names, collinear)]:
        problem = "does not vary" if len(named) == 1 else "are collinear, or do not vary,"
        found.append(
            f"{listing(named, 20)} {problem} in the fitted rows, so no effect can be told apart "
            "there. Refit with --terms that leave one out."
        )
    if separated.any():
        sizes = np.where(separated, np.abs(weights), 0)
        causes = [*compress(names, sizes >= _RUNAWAY_SHARE * sizes.max())]
        found.append(
            f"There is separation: {listing(causes, 20)} can predict the outcome perfectly in "
            f"some rows, which leaves {separated.sum():,} of the coefficients without a finite "
            "estimate. Merge rare levels, refit with other --terms, or use a --lambda above 0."
        )
    return found


def on_size(objective: Objective, features: int) -> list[str]:
    """A warning, if intervals for so many `features` of all parties rest on too little."""
    for count, least, things in (
        (len(objective), _ROWS_PER_FEATURE, "rows"),
        # Kish's effective number of rows.
        (
            len(objective) / np.mean(objective.weights**2),
            _ROWS_PER_FEATURE,
            "effective rows, by their weights,",
        ),
        (objective.events, _EVENTS_PER_FEATURE, "rows with the rarer outcome"),
    ):
        if count < least * features:
            return [
                f"There are only {count:,.0f} {things} for {features:,} features, so the intervals "
                "may be too narrow. Fewer --terms would help."
            ]
    return []


def on_design(outcome: Outcome, objective: Objective) -> list[str]:
    """Warnings on rows that the `outcome`'s design leaves out, and on few fitted clusters."""
    found = []
    plain = replace(outcome, entry=None, weights=None, clusters=None, strata=None)
    if lost := plain.is_known.sum() - outcome.is_known.sum():
        found.append(
            f"{lost:,} rows with a response are left out. Their weight, cluster, stratum or entry "
            "is missing, their weight is 0, or they enter at their exit."
        )
    count = 0 if objective.clusters is None else objective.cluster_numbers.max() + 1
    if 1 < count < _ENOUGH_CLUSTERS:
        found.append(
            f"There are only {count} clusters, so the intervals may be too narrow. With so few, "
            "make the cluster a term instead."
        )
    return found


def on_exposure(spec: RunSpec, has_exposure: bool, names: Sequence[str]) -> list[str]:
    """A warning, if person-time seems to be among the features with these `names`."""
    alike = [name for name in names if _LIKE_PERSON_TIME.search(name) and "log(" not in name]
    if spec.loss != Loss.POISSON or has_exposure or not alike:
        return []
    return [
        f"The counts have no exposure, and {listing(alike)} is a covariate. If that is "
        "person-time, these are no rate ratios. List it in `responses`, and refit with --exposure."
    ]


def on_unseen_missing(peers: Sequence[str]) -> list[str]:
    """A warning for these `peers`, whose releases do not show their missing values."""
    return [
        f"What {' and '.join(peers)} sent does not show its missing values. They count as a "
        "central value, so a column with many is adjusted for only in part. Ask its owner how many "
        "there are, or use --method sums with the present version at both sites."
    ] * bool(peers)


def on_peers_logarithms(spec: RunSpec, peers: Iterable[str]) -> list[str]:
    """A warning for each peer with a log() term, as only it knows if that made missing values."""
    return [
        f"If {peer} has values of 0 or less under log(), they count as missing, and the fit is "
        "adjusted less for that column. Only its owner can tell."
        for peer in peers
        if any(term[0].function == Function.LOG for term in spec.question.terms_of(peer) or ())
    ]


def on_solver(solution: Solution, curve: Curve | None, spec: RunSpec, penalty: float) -> list[str]:
    """Warnings on convergence, and on the `penalty` that the `curve` chose, if it did."""
    found = []
    if not solution.converged:
        found.append(
            f"The fit did not converge (duality gap {solution.duality_gap:.2g}), so these numbers "
            "are not final. Refit with a larger --lambda, or another --solver."
        )
    if spec.penalty is not None:
        return found
    if curve is None:
        found.append(
            f"There are too few rows, or too few of one outcome, to cross-validate. λ is "
            f"{penalty:g}. Refit with a --lambda of your own."
        )
    elif curve.best == 0:
        found.append(
            "λ is at the top end of its path: the features predict the response no better than a "
            "constant, so every coefficient is shrunk to about 0."
        )
    elif curve.best == len(curve.penalties) - 1:
        found.append("λ is at the bottom end of its path: the fit is best with almost no penalty.")
    return found


def on_drowned(received: Mapping[str, PeerColumns]) -> list[str]:
    """A warning that names the peers whose releases hardly adjust anything."""
    shares = {name: _adjusted_share(each, is_corrected=True) for name, each in received.items()}
    drowned = [n for n, share in shares.items() if verdict_on(share, True) == Verdict.NOT_ADJUSTED]
    return [
        f"What {' and '.join(drowned)} sent is mostly noise, so this result is hardly adjusted "
        "for it. More shared rows, a larger ε, or narrow declared ranges there would help."
    ] * bool(drowned)
