"""The verdict on a fit: whether its effect can be published, and if not, why."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pride_party.data.source import listing
from pride_party.model.arrays import Floats
from pride_party.model.fit import Model
from pride_party.model.intervals import Inference
from pride_party.model.received import PeerColumns, is_noisy_sketch
from pride_party.model.strata import MOST_SEPARATE_STRATA
from pride_protocol.choices import Verdict
from pride_protocol.forecast import WIDEST_ADJUSTED, share_through, verdict_on
from pride_protocol.terms import Function

_LESS_NOISE = "A larger ε, more shared rows or fewer --terms would help."

_MOST_WITHOUT_LOGARITHM = 0.05
"""The largest share of missing values in a peer's log() term for the verdict "adjusted". No release
tells a value that is missing from a 0, which is not missing at random."""

_MOST_HIDDEN_OVERLAP = 0.03
"""The largest `Model.hidden_overlap` for the verdict "adjusted". It is about the share of the
adjustment that may be lacking, and more where the peers' features predict the effect's well."""

_MOST_SHARED_TAIL = 0.015
"""The largest `Model.shared_tail` for the verdict "adjusted". Beside a strong confounder, a skewed
feature such as a gamma one has about a third of it, and a lognormal one three times as much."""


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
    shares = {name: adjusted_share(each, model.corrects_noise) for name, each in received.items()}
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
        for column, share in each.missing_shares or ():
            if column.startswith(f"{Function.LOG}(") and share > _MOST_WITHOUT_LOGARITHM:
                return (
                    f"At {name}, {share:.0%} of the people have no {column}. If those are values "
                    "of 0 or less, they were wrongly imputed as typical ones. Ask for spline() of "
                    "that column, or ask its owner for a column of log(1 + x)."
                )
        if each.too_narrow:
            return (
                f"At {name}, the fitted rows fill only a small part of the range of "
                f"{listing(each.too_narrow)}, within which the release shows too little. Ask its "
                "owner for a data set of that part alone, such as one band of ages."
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


def adjusted_share(received: PeerColumns, is_corrected: bool) -> float:
    """The share of the adjustment for a moderate confounder that comes through a peer's noise.

    Any of the features may be the confounder, so the share is their mean. In an uncorrected fit,
    the share is their reliability.
    """
    if not is_corrected and is_noisy_sketch(received):
        return 1 / (1 + len(received.values) * received.relative_noise**2)
    return float(np.mean([share_through(noise) for noise in received.correlation_errors]))
