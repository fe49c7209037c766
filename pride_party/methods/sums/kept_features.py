"""The features of each contributor that one analysis uses, and what is known of their columns."""

from dataclasses import dataclass

import numpy as np

from pride_party.methods.envelope import columns_in, printable
from pride_party.methods.sums.messages import feature_count
from pride_party.methods.sums.received import HeldSums
from pride_party.methods.sums.refit import column_labels, features_kept
from pride_party.model.arrays import Floats, Mask
from pride_party.model.received import PeerColumn
from pride_protocol.spec import RunSpec
from pride_protocol.v1.peer_pb2 import Marginal, SketchHeader

_TWO_VALUES_SHARE = 0.97
"""The share of a histogram that two points must have for its column to count as having two values.
The noise leaves a little in the bins beside them."""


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
            columns.append(PeerColumn(column.name, places, column.levels, origins, values))
        return tuple(columns)


def kept_features(held: HeldSums, spec: RunSpec) -> list[KeptFeatures]:
    """Each contributor's features in the analysis with this `spec`."""
    peers = []
    first_feature = first_column = 0
    for name, peer in held.peers.items():
        kept = features_kept(held.spec, spec, name, peer.header)
        labels = column_labels(held.spec, name, peer.header)
        counts = [*map(feature_count, peer.header.marginals)]
        column_of = np.repeat(range(len(labels)), counts)[kept].tolist()
        named = [printable(labels[place]) for place in dict.fromkeys(column_of)]
        peers.append(KeptFeatures(name, kept, column_of, named, first_feature, first_column))
        first_feature += peer.header.features
        first_column += len(labels)
    return peers


def _two_points(marginal: Marginal) -> list[float]:
    """The two points that have nearly all of a histogram, if there are such."""
    largest = np.argsort(marginal.shares)[-2:]
    is_enough = sum(marginal.shares[place] for place in largest) >= _TWO_VALUES_SHARE
    return sorted(marginal.points[place] for place in largest) if is_enough else []
