"""From a fitted model to the result that its owner reads."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pride_party.analysis import fit_warnings, verdict
from pride_party.analysis.selection import is_effect
from pride_party.model.arrays import Floats
from pride_party.model.fit import Model
from pride_party.model.gap import Solution
from pride_party.model.intervals import QUANTILE, Inference
from pride_party.model.received import PeerColumns
from pride_protocol.spec import RunSpec
from pride_protocol.v1 import owner_pb2 as wire


@dataclass(frozen=True, repr=False)
class _PartyFeatures:
    """One party's features, among the columns of all."""

    party: str
    names: list[str]
    sds: Floats | None
    """Each feature's standard deviation, in its own units. Without them, the coefficients mean
    nothing to the owner."""


def describe_fit(
    model: Model,
    solution: Solution,
    penalty: float,
    names: list[str],
    received: Mapping[str, PeerColumns],
    spec: RunSpec,
    party: str,
) -> wire.Fit:
    """The coefficients, the peers and the verdict of a `solution` at this `penalty`.

    `names` are those of the `party`'s own features.
    """
    blocks = [
        _PartyFeatures(party, names, model.sds),
        *(_peer_features(*r) for r in received.items()),
    ]
    labels = names + [f"{b.party}: {name}" for b in blocks[1:] for name in b.names]
    weights = model.by_feature(solution)
    own = slice(len(names))
    alone = model.fit_alone(penalty, spec.solver) if received else weights[own]
    if not np.isfinite([*solution.weights, solution.intercept, solution.duality_gap]).all():
        raise OverflowError
    fit = wire.Fit(penalty=penalty, intercept=solution.intercept)
    inference = None
    found = model.infer(penalty)
    if isinstance(found, str):
        fit.no_intervals = found
    else:
        inference = found
        weights = np.where(np.isnan(weights), found.centres, weights)
        fit.warnings.extend(fit_warnings.on_size(model.objective, len(labels)))
    if inference or not penalty:
        collinear, separated = model.without_estimate()
        unpenalized_weights = model.by_feature(model.fit(0))
        fit.warnings[:0] = fit_warnings.on_missing_estimates(
            labels, collinear, separated, unpenalized_weights
        )
        if not penalty:
            weights = np.where(collinear | separated, np.nan, weights)
            alone = alone if received else weights[own]
    without_peers = inference and (model.infer_alone() if received else inference)
    if inference and np.isnan(inference.centres[own]).all():
        fit.no_intervals = "no feature has an estimate without a penalty"

    effect_party, effect = spec.question.effect_among([block.party for block in blocks])
    effects = list[int]()
    start = 0
    for block in blocks:
        places = range(start, start + len(block.names))
        start = places.stop
        rows = fit.coefficients
        if block.party != party:
            sketch = received[block.party]
            peer = fit.peers.add(name=block.party, feature_count=sketch.features)
            peer.features[:] = sketch.names or ()
            peer.has_noise = sketch.has_noise
            for column, share in sketch.missing_shares or ():
                peer.missing.add(column=column, share=share)
            rows = peer.coefficients
        if block.sds is None or (block.party != party and np.isnan(weights[places]).all()):
            continue
        is_wanted = bool(effect) and effect_party in (None, block.party) and not effects
        for place, name, sd in zip(places, block.names, block.sds, strict=True):
            row = coefficient(name, place, sd, weights, alone, inference, without_peers)
            rows.append(row)
            if is_wanted and is_effect(effect, row.feature):
                rows[-1].is_effect = True
                effects.append(place)
    if inference:
        _add_crude(fit, model)
    if effect and not effects:
        fit.warnings.append(
            f'This fit has no coefficient for the effect "{spec.question.effect}". If it is this '
            "site's, check its spelling, its level and --terms. A peer's needs `share_schema` "
            "there, and an uncompressed sketch with ranges."
        )

    shrunk = fit_warnings.on_shrinkage(penalty, weights[own], inference, model.objective)
    is_final = solution.converged and not (shrunk and fit.no_intervals)
    fitted = {name: each[model.fitted] for name, each in received.items()}
    width = verdict.Width.of(inference, labels, effects or range(len(names))) if inference else None
    judged, fit.verdict_reason = verdict.judge(fitted, model, weights, width, is_final)
    fit.verdict = wire.Verdict.Value(f"VERDICT_{judged.name}")
    unseen = [name for name, each in received.items() if each.missing_shares is None]
    fit.warnings.extend(
        shrunk + fit_warnings.on_drowned(fitted) + fit_warnings.on_unseen_missing(unseen)
    )
    fit.warnings.extend(fit_warnings.on_peers_logarithms(spec, unseen))
    fit.warnings.extend(fit_warnings.on_lacking_levels(received))
    return fit


def plain_effects(coefficients: Iterable[wire.Coefficient]) -> list[int]:
    """The places of the effect's `coefficients`, without those of its interactions."""
    orders = {n: c.feature.count(":") for n, c in enumerate(coefficients) if c.is_effect}
    return [place for place, order in orders.items() if order == min(orders.values())]


def whole_columns(coefficients: Sequence[wire.Coefficient], places: Sequence[int]) -> list[int]:
    """The `places`, with those of the other levels of any category that they have a level of."""

    def column_of(place: int) -> str:
        return re.sub("=[^:]*", "", coefficients[place].feature)

    columns = set(map(column_of, places))
    return [place for place in range(len(coefficients)) if column_of(place) in columns]


def _add_crude(fit: wire.Fit, model: Model) -> None:
    """Give the `fit`'s own effect the estimates that it has with no other column."""
    if not (places := plain_effects(fit.coefficients)):
        return
    places = whole_columns(fit.coefficients, places)
    crude = model.infer_alone(places)
    for place, centre, error in zip(places, crude.centres, crude.standard_errors, strict=True):
        if error > 0 and (row := fit.coefficients[place]).is_effect:
            ends = centre + QUANTILE * error * np.array([0, -1, 1])
            row.crude, row.crude_lower, row.crude_upper = ends / model.sds[place]


def _peer_features(party: str, sketch: PeerColumns) -> _PartyFeatures:
    columns = sketch.values.shape[1]
    numbered = [f"column {number}" for number in range(1, columns + 1)]
    names = list(sketch.names) if sketch.names and not sketch.is_compressed else numbered
    return _PartyFeatures(
        party, names, None if sketch.scales is None else sketch.scales * sketch.attenuation
    )


def coefficient(
    name: str,
    place: int,
    sd: float,
    weights: Floats,
    alone: Floats,
    inference: Inference | None,
    without_peers: Inference | None,
) -> wire.Coefficient:
    """The result's row for the feature at this `place`, whose standard deviation is `sd`.

    An interval is for the estimate without a penalty. It is stretched to hold a shrunk one.
    """
    weight = weights[place]
    unadjusted = alone[place] if place < len(alone) else np.nan
    if math.isinf(weight / sd) or math.isinf(unadjusted / sd):
        raise OverflowError
    row = wire.Coefficient(
        feature=name,
        value=weight / sd,
        standardized=weight,
        unadjusted=unadjusted / sd,
        unadjusted_standardized=unadjusted,
    )
    if inference and (error := inference.standard_errors[place]) > 0:
        row.lower, row.upper = inference.interval(place, weight) / sd
        row.standard_error = error / sd
        row.p_value = inference.p_value(place)
    if without_peers and place < len(alone) and without_peers.standard_errors[place] > 0:
        row.unadjusted_lower, row.unadjusted_upper = without_peers.interval(place, unadjusted) / sd
    return row
