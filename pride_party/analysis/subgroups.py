"""An effect at each level of another column, from one model with their interaction.

All other coefficients are common to the levels. The model has no penalty.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pride_party.analysis import verdict
from pride_party.analysis.adjustment import FitJob, PeerDraws
from pride_party.analysis.modifiers import Draw, Modifier, own_modifier, peers_modifier
from pride_party.analysis.own_columns import OwnColumns
from pride_party.analysis.results import coefficient, plain_effects, whole_columns
from pride_party.analysis.selection import is_effect, named_part
from pride_party.data.table import DataError
from pride_party.model.arrays import Floats, Mask, Rows
from pride_party.model.fit import Model
from pride_party.model.imputation.interactions import (
    with_chance,
    with_common_bias,
    without_interaction,
)
from pride_party.model.intervals import Inference
from pride_party.model.objective import Objective
from pride_party.model.received import PeerColumns, Received, is_noisy_sketch
from pride_protocol.choices import Verdict
from pride_protocol.option_kinds import PartyColumn
from pride_protocol.v1 import owner_pb2 as wire


@dataclass(frozen=True, repr=False)
class FittedAnalysis:
    """An analysis whose `own` values have been standardized by its `model`, and its `fit`."""

    job: FitJob
    own: OwnColumns
    objective: Objective
    peers: PeerDraws
    model: Model
    fit: wire.Fit


@dataclass(frozen=True, repr=False)
class _Effect:
    """The effect's features, without its interactions. One level comes with all the others."""

    peer: str | None
    names: list[str]
    places: list[int]
    """Their places among the features of their party."""
    sds: Floats
    features: Callable[[Draw], Floats]
    """Their standardized values in one draw."""
    asked: list[int]
    """Which of them were asked for."""


def subgroups_by(by: PartyColumn, analysis: FittedAnalysis) -> wire.Subgroups:
    """The effect of the `analysis` at the levels of the column `by`, or else why it has none."""
    job = analysis.job
    peer = None if by.party == job.party else by.party
    found = wire.Subgroups(by=by.name, peer=peer or "")
    fitted = ~np.isnan(analysis.objective.y + analysis.objective.offset)
    try:
        if peer:
            modifier = peers_modifier(peer, by.name, analysis.peers, fitted)
        else:
            part = named_part(job.shared.columns, by.name, job.dataset, "--by")
            cells = job.shared.cells[analysis.own.rows, part.place]
            modifier = own_modifier(part.column, cells, fitted)
        found.by = modifier.name
        _check_pair(effect := _effect_of(analysis), modifier, analysis.peers.first)
        _Interaction(analysis, effect, modifier).describe(found)
    except DataError as error:
        found.error = str(error)
    return found


def _effect_of(analysis: FittedAnalysis) -> _Effect:
    fit = analysis.fit
    peer = next((each for each in fit.peers if plain_effects(each.coefficients)), None)
    coefficients = peer.coefficients if peer else fit.coefficients
    wanted = plain_effects(coefficients)
    places = whole_columns(coefficients, wanted)
    columns = analysis.peers.first[peer.name] if peer else None
    if not places or (columns and is_noisy_sketch(columns)):
        raise DataError("The fit has no effect to split. A peer's needs --method sums.")
    sds = analysis.model.sds
    if columns and columns.scales is not None:
        sds = columns.scales * columns.attenuation

    def features(draw: Draw) -> Floats:
        return np.asarray((draw[peer.name] if peer else analysis.own).values[:, places], float)

    names = [coefficients[place].feature for place in places]
    asked = [places.index(place) for place in wanted]
    return _Effect(peer.name if peer else None, names, places, sds[places], features, asked)


def _check_pair(effect: _Effect, modifier: Modifier, peers: Draw) -> None:
    if (
        effect.peer
        and modifier.peer
        and any(peers[e.peer].has_noise for e in (effect, modifier) if e.peer)
    ):
        raise DataError("It and the effect are both a peer's, and no sums have their product.")
    if effect.peer == modifier.peer and is_effect(modifier.name, effect.names[0]):
        raise DataError("It is part of the effect itself. Name another column in --by.")


class _Interaction:
    """The model of the own columns, the effect's products with a modifier, and the peers'."""

    def __init__(self, analysis: FittedAnalysis, effect: _Effect, modifier: Modifier) -> None:
        own = analysis.own
        self._effect = effect
        self._modifier = modifier
        self._peers = peers = analysis.peers
        self._rows: Rows = slice(None) if modifier.is_known.all() else modifier.is_known
        self._objective = analysis.objective[self._rows]
        crossed = [f"{name}:{modifier.name}" for name in effect.names]
        kept = [
            n for n, name in enumerate(own.names) if not any(is_effect(c, name) for c in crossed)
        ]
        blocks = [own.values[self._rows][:, kept]]
        if not modifier.peer:  # If it is a term too, the two are collinear, which does no harm.
            blocks.append(modifier.features(peers.first)[self._rows])
        start = sum(block.shape[1] for block in blocks)
        self._products = range(start, start + len(effect.places) * modifier.at_levels.shape[1])
        """The places of the products among all columns."""
        self._places = [] if effect.peer else [kept.index(place) for place in effect.places]
        """The places of the effect's features."""
        self._others = list[int]()
        """The places of the peers' features that have no part in the products."""
        start = self._products.stop
        for name, columns in peers.first.items():
            self._places += [start + place for place in effect.places] * (name == effect.peer)
            self._others += (start + np.flatnonzero(~self._in_products(name, columns))).tolist()
            start += columns.values.shape[1]
        self._has_own_products = not (modifier.peer or effect.peer)
        self._is_imputed = not self._has_own_products and len(peers.draws) > 1
        if self._has_own_products:
            features = np.hstack([*blocks, self._products_in(peers.first)])
            self._model = peers[self._rows].model(features, self._objective)
        else:
            features = np.hstack(blocks)
            draws = [self._with_products(analysis, n, features) for n in range(len(peers.draws))]
            self._model = peers.build(features, self._objective, draws)
        self._units = np.r_[self._model.sds, np.ones(start - len(self._model.sds))]
        """What each column was divided by when the model standardized it."""

    def _products_in(self, draw: Draw) -> Floats:
        effect, modifier = (
            each.features(draw)[self._rows] for each in (self._effect, self._modifier)
        )
        return np.asarray((effect[:, :, None] * modifier[:, None]).reshape(len(effect), -1))

    def _in_products(self, peer: str, columns: PeerColumns) -> Mask:
        """Which of the `peer`'s `columns` have a part in the products."""
        places = [
            p for each in (self._effect, self._modifier) if each.peer == peer for p in each.places
        ]
        return np.isin(range(columns.values.shape[1]), places)

    def _with_products(
        self, analysis: FittedAnalysis, number: int, own: Floats
    ) -> list[PeerColumns]:
        """The products in the draw with this `number`, and then that draw's columns."""
        draw = analysis.peers.draws[number]
        products = self._products_in(draw)
        columns = {name: each[self._rows] for name, each in draw.items()}
        if self._is_imputed:
            are_used = {name: self._in_products(name, each) for name, each in columns.items()}
            plain = np.hstack([own, *(each.values[:, are_used[n]] for n, each in columns.items())])
            curvatures = np.maximum(analysis.model.curvatures(number)[self._rows], 0)
            for name, each in columns.items():
                if (are_others := ~are_used[name]).any():
                    values = each.values.copy()
                    others = values[:, are_others].astype(float)
                    values[:, are_others] = without_interaction(others, products, plain, curvatures)
                    columns[name] = replace(each, values=values)
        return [_exact(products), *columns.values()]

    def describe(self, found: wire.Subgroups) -> None:
        """Put the levels' effects and the test of interaction into what was `found`."""
        model = self._model
        modifier = self._modifier
        if isinstance(inference := model.infer(0), str):
            raise DataError(f"Subgroups need intervals, and there are none: {inference}.")
        inference = with_common_bias(inference, self._products)
        if self._is_imputed:
            share = model.variance_if_omitted(self._others)
            inference = with_chance(inference, self._products, share)
        alone = model.infer_alone() if self._has_own_products else None
        tested = np.reshape(self._products, (len(self._places), -1))[self._effect.asked]
        if (p_value := inference.joint_p_value(tested.ravel().tolist())) is not None:
            found.p_interaction = p_value
        if modifier.unit:
            per_unit = self._contrasts(np.array([modifier.unit]), plain=0)
            found.per_unit.extend(self._coefficients(per_unit, inference, alone))
        for number, label in enumerate(modifier.labels):
            contrasts = self._contrasts(modifier.at_levels[number], plain=1)
            rows = modifier.rows[number] if modifier.rows else None
            judged, reason = self._judged(inference.combined(contrasts), rows)
            found.levels.add(
                level=label,
                rows=None if rows is None else rows.sum(),
                effect=self._coefficients(contrasts, inference, alone),
                verdict=wire.Verdict.Value(f"VERDICT_{judged.name}"),
                verdict_reason=reason,
            )

    def _contrasts(self, at: Floats, plain: float) -> Floats:
        """For each of the effect's features: its `plain` weight plus those of its products `at`."""
        count = len(self._places)
        contrasts = np.zeros((count, len(self._units)))
        contrasts[range(count), self._places] = plain
        contrasts[:, self._products] = np.kron(np.eye(count), at)
        return np.asarray(contrasts / self._units)

    def _coefficients(
        self, contrasts: Floats, inference: Inference, alone: Inference | None
    ) -> Sequence[wire.Coefficient]:
        whole = inference.combined(contrasts)
        own = alone and alone.combined(contrasts[:, : len(alone.centres)])
        unadjusted = own.centres if own else np.empty(0)
        effect = self._effect
        rows = [
            coefficient(name, place, effect.sds[place], whole.centres, unadjusted, whole, own)
            for place, name in enumerate(effect.names)
            if place in effect.asked
        ]
        for row in rows:
            row.is_effect = True
        return rows

    def _judged(self, at_level: Inference, rows: Rows | None) -> tuple[Verdict, str]:
        if (width := verdict.Width.of(at_level, self._effect.names, self._effect.asked)) is None:
            reason = "There is no estimate here, as the effect or the outcome does not vary enough."
            return Verdict.NOT_ADJUSTED, reason
        first = self._peers.first
        received = first if rows is None else {name: each[rows] for name, each in first.items()}
        solution = self._model.fit(0)
        return verdict.judge(
            received,
            self._model,
            self._model.by_feature(solution),
            replace(width, place=self._places[width.place]),
            solution.converged,
        )


def _exact(values: Floats) -> Received:
    """Columns that a model takes as they are."""
    ones = np.ones(values.shape[1])
    return Received(
        values=values.astype(np.float32),
        features=len(ones),
        attenuation=ones,
        sigma=0,
        fidelities=ones,
    )
