"""The features of each contributor that one analysis uses, and what is known of their columns."""

from dataclasses import dataclass

import numpy as np

from pride_party.analysis.selection import is_effect
from pride_party.methods.envelope import columns_in, printable
from pride_party.methods.sums.messages import feature_count
from pride_party.methods.sums.received import HeldSums, PeerSums
from pride_party.methods.sums.refit import column_labels, features_kept
from pride_party.model.arrays import Floats, Mask
from pride_party.model.received import PeerColumn
from pride_protocol.spec import RunSpec
from pride_protocol.v1.peer_pb2 import Marginal, SketchHeader

_TWO_VALUES_SHARE = 0.97
"""The share of a histogram that two points must have for its column to count as having two values.
The noise leaves a little in the bins beside them."""

_SEEN_SDS = 3.0
"""A level's count or sum above which it surely has people, in standard deviations of the noise."""

_MOST_UNSEEN_SHARE = 0.02
"""The largest share of the rows that the noise may hide in a level that counts as empty."""


@dataclass(frozen=True)
class KeptFeatures:
    """The features of one contributor that a fit uses. It may leave some out."""

    name: str
    kept: list[int]
    """The kept features' places among that contributor's features."""
    column_of: list[int]
    """For each of them, the place of its column among that contributor's."""
    labels: list[str]
    """The label of each column that has one of them."""
    first_feature: int
    """The place of the contributor's first feature among all contributors' features."""
    first_column: int
    """The place of the contributor's first column among all contributors' columns."""
    lacking_levels: tuple[str, ...]
    """The effect's first levels that the sums show nobody to have. The next is its reference."""
    empty_references: tuple[str, ...]
    """The reference levels of other columns that the sums show nobody to have."""

    @property
    def places(self) -> list[int]:
        """The kept features' places among all contributors' features."""
        return [self.first_feature + place for place in self.kept]

    @property
    def column_places(self) -> list[int]:
        """The kept columns' places among all contributors' columns."""
        return [self.first_column + place for place in dict.fromkeys(self.column_of)]

    def labels_where(self, is_marked: Mask) -> tuple[str, ...]:
        """The labels of the kept columns that are marked among all contributors' columns."""
        marks = zip(self.labels, is_marked[self.column_places], strict=True)
        return tuple(label for label, is_so in marks if is_so)

    def described(self, header: SketchHeader, means: Floats) -> tuple[PeerColumn, ...]:
        """The kept columns, for imputations from which these `means` have been taken off."""
        shared = columns_in(header)
        columns = []
        for place, label in zip(dict.fromkeys(self.column_of), self.labels, strict=True):
            marginal = header.marginals[place]
            first = self.column_of.index(place)
            places = range(first, first + self.column_of.count(place))
            if not shared:
                numbered = tuple(f"level {number + 1}" for number in range(marginal.levels))
                origins = means[places] if numbered else None
                columns.append(PeerColumn(label, places, numbered, origins))
                continue
            column = shared[place]
            scale = header.scales[self.kept[first]]
            origin = header.shared_columns[place].origins[0]
            values = tuple(origin + scale * point for point in _two_points(marginal))
            origins = origin + scale * means[places]
            levels = column.levels[-len(places) - 1 :]
            columns.append(PeerColumn(column.name, places, levels, origins, values))
        return tuple(columns)


def kept_features(held: HeldSums, spec: RunSpec) -> list[KeptFeatures]:
    """Each contributor's features in the analysis with this `spec`."""
    peers = []
    first_feature = first_column = 0
    for name, peer in held.peers.items():
        kept = features_kept(held.spec, spec, name, peer.header)
        lacking, empty = list[str](), list[str]()
        party, effect = spec.question.effect_among(held.peers)
        for place, column in enumerate(columns_in(peer.header)):
            if column.places[0] not in kept or not (count := _empty_first_levels(peer, place)):
                continue
            levels = [f"{column.name}={level}" for level in column.levels[:count]]
            if party in (None, name) and is_effect(effect, column.name):
                kept = [feature for feature in kept if feature not in column.places[:count]]
                lacking += levels
            else:  # A few people whom the noise hides could still confound the effect.
                empty.append(levels[0])
        labels = column_labels(held.spec, name, peer.header)
        counts = [*map(feature_count, peer.header.marginals)]
        column_of = np.repeat(range(len(labels)), counts)[kept].tolist()
        named = [printable(labels[place]) for place in dict.fromkeys(column_of)]
        firsts = first_feature, first_column
        peers.append(KeptFeatures(name, kept, column_of, named, *firsts, (*lacking,), (*empty,)))
        first_feature += peer.header.features
        first_column += len(labels)
    return peers


def _empty_first_levels(peer: PeerSums, place: int) -> int:
    """How many of a column's first levels have nobody, as far as the noise lets that be told."""
    if peer.header.marginals[place].levels <= 2:
        return 0
    counts, largest_sums = peer.level_evidence(place)
    if counts.sum() * _MOST_UNSEEN_SHARE < _SEEN_SDS:
        return 0
    is_seen = np.maximum(counts, largest_sums) > _SEEN_SDS
    return int(is_seen.argmax()) if is_seen.sum() > 1 else 0


def _two_points(marginal: Marginal) -> list[float]:
    """The two points that have nearly all of a histogram, if there are such."""
    largest = np.argsort(marginal.shares)[-2:]
    is_enough = sum(marginal.shares[place] for place in largest) >= _TWO_VALUES_SHARE
    return sorted(marginal.points[place] for place in largest) if is_enough else []
