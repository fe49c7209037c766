"""What an owner must know before trusting a fit, beside its verdict."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from pride_party.analysis.verdict import adjusted_share
from pride_party.data.source import listing
from pride_party.model.arrays import Floats, Mask
from pride_party.model.gap import Solution
from pride_party.model.intervals import Inference
from pride_party.model.objective import Objective
from pride_party.model.outcome import Outcome
from pride_party.model.received import PeerColumns
from pride_party.model.validation import Curve
from pride_protocol.choices import Loss, Verdict
from pride_protocol.forecast import verdict_on
from pride_protocol.spec import RunSpec
from pride_protocol.terms import Function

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


def on_missing_times(outcome: Outcome) -> list[str]:
    """A warning if some people of a survival `outcome` have a status and no time."""
    if outcome.time is None:
        return []
    censored, events = (np.isnan(outcome.time[outcome.response == n]).sum() for n in (0, 1))
    return [
        f"{censored:,} censored people and {events:,} with the event have no time, and are left "
        "out. Unless times are missing as often in both groups, that biases every hazard ratio. "
        "Give the censored the time of their last follow-up."
    ] * bool(censored + events)


def on_design(outcome: Outcome, objective: Objective) -> list[str]:
    """Warnings on rows that lack the `outcome`'s time or design, and on few fitted clusters."""
    found = on_missing_times(outcome)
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
    shares = {name: adjusted_share(each, is_corrected=True) for name, each in received.items()}
    drowned = [n for n, share in shares.items() if verdict_on(share, True) == Verdict.NOT_ADJUSTED]
    return [
        f"What {' and '.join(drowned)} sent is mostly noise, so this result is hardly adjusted "
        "for it. More shared rows, a larger ε, or narrow declared ranges there would help."
    ] * bool(drowned)


def on_lacking_levels(received: Mapping[str, PeerColumns]) -> list[str]:
    """Warnings on the levels of each peer that the fitted people seem not to have."""
    found = []
    for name, each in received.items():
        start = f"What {name} sent shows none of this site's people with"
        if each.lacking_levels:
            found.append(
                f"{start} {listing(each.lacking_levels)}, so the fit leaves those levels out. Each "
                "category's first other level is its reference."
            )
        if each.empty_references:
            found.append(
                f"{start} {listing(each.empty_references)}, so the coefficients against that "
                "reference mean little. To compare the other levels, refit with their column as "
                "the --effect."
            )
    return found
