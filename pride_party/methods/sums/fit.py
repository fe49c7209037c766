"""From the sums that a holder has stored to a model of its terms beside its peers' features."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pride_party.analysis.own_columns import OwnColumns
from pride_party.analysis.solving import Adjustment, FitJob
from pride_party.methods.envelope import printable
from pride_party.methods.interface.receipts import Receipts
from pride_party.methods.sketches.fit import SketchAdjustment
from pride_party.methods.sums.imputing import ImputedTables
from pride_party.methods.sums.messages import feature_count
from pride_party.methods.sums.received import HeldSums, PeerSums
from pride_party.methods.sums.refit import check_asked, check_served, column_labels, features_kept
from pride_party.methods.sums.request import Request, fingerprints_of
from pride_party.model.arrays import Mask
from pride_party.model.imputation.combined_fit import ImputedModel
from pride_party.model.imputation.imputations import Imputations
from pride_party.model.objective import Objective
from pride_party.model.outcome import Outcome
from pride_party.model.received import PeerColumns
from pride_protocol.v1.peer_pb2 import SumsRelease


def adjustment_from(receipts: Receipts) -> Adjustment:
    """Read the `receipts` from disk: the contributors' sums, and the columns of `public` peers."""
    public = {n: each for n, each in receipts.releases.items() if n not in receipts.follow_ups}
    exact = SketchAdjustment.load(public, corrects_noise=True)
    peers = {
        name: PeerSums(each.header, each.load(), SumsRelease.FromString(receipts.follow_ups[name]))
        for name, each in receipts.releases.items()
        if name not in public
    }
    if not peers:
        return exact
    request = Request.load(receipts.folder)
    check_asked(request)
    return SumsAdjustment(HeldSums(receipts.spec, request, peers), exact)


@dataclass(frozen=True, repr=False)
class SumsAdjustment(Adjustment):
    """The `held` sums of the contributors, and the `exact` columns of any `public` peers."""

    held: HeldSums
    exact: SketchAdjustment

    @property
    def rows(self) -> Mask | None:
        """The rows of the request. If it had none, the fit goes on to tell the owner why."""
        fitted = self.held.request.fitted
        return fitted if fitted.any() else None

    @property
    def sketch_columns(self) -> int:
        return self.exact.sketch_columns

    @property
    def describes_people(self) -> bool:
        """False: an imputation says nothing of one person, and contains that person's response."""
        return False

    def model(
        self, own: OwnColumns, outcome: Outcome, objective: Objective, job: FitJob
    ) -> tuple[ImputedModel, Mapping[str, PeerColumns]]:
        """The model on all imputations, and each peer's columns in the first of them."""
        held = self.held
        check_served(held.request.fingerprints, fingerprints_of(own, outcome), job.spec.response)
        peers = _kept_features(held, job)
        is_event = (
            None if objective.is_least_squares else outcome.response > outcome.response.mean()
        )
        imputed = ImputedTables(held, is_event, job.cancelled)
        has_long_tail = imputed.has_long_tail(outcome.response)

        def imputations(table: NDArray[np.float32], peer: _KeptFeatures) -> Imputations:
            header = held.peers[peer.name].header
            places = peer.places
            standardized = (table[:, places] - imputed.means[places]) / imputed.sds[places]
            shares = tuple(
                (label, float(imputed.missing_shares[peer.first_column + place]))
                for place, label in peer.columns.items()
            )
            return Imputations(
                values=standardized.astype(np.float32),
                features=len(places),
                attenuation=imputed.sds[places],
                names=tuple(printable(header.names[j]) for j in peer.kept)
                if header.names
                else None,
                scales=np.array(header.scales)[peer.kept] if header.scales else None,
                sums_errors=imputed.correlation_errors[places],
                long_tailed=peer.labels_where(has_long_tail),
                has_ranges=all(m.levels or m.points for m in header.marginals),
                missing_shares=shares if held.peers[peer.name].shows_missing else None,
                with_outliers=peer.labels_where(imputed.has_outliers),
                at_edge=peer.labels_where(imputed.is_at_edge),
            )

        exact = {name: each[own.rows] for name, each in self.exact.sketches.items()}
        draws: list[dict[str, PeerColumns]] = []
        while imputed.tables:  # Each table is freed as soon as it has been standardized.
            table = imputed.tables.pop(0)
            draws.append({**exact, **{peer.name: imputations(table, peer) for peer in peers}})
        kept = np.concatenate([peer.places for peer in peers])
        hidden = imputed.clipped_shares[kept], imputed.overlaps[np.ix_(kept, kept)]
        columns = [[*draw.values()] for draw in draws]
        return ImputedModel(own.values, columns, *hidden, objective, job.cancelled), draws[0]


@dataclass(frozen=True)
class _KeptFeatures:
    """The features of one contributor that a fit uses. A refit may leave some out."""

    name: str
    kept: list[int]
    """The kept features' places among that contributor's features."""
    places: NDArray[np.intp]
    """The kept features' places among all contributors' features."""
    columns: dict[int, str]
    """The label of each column that has one of them, by its place among the contributor's."""
    first_column: int
    """The place of the contributor's first column among all contributors' columns."""

    def labels_where(self, is_marked: Mask) -> tuple[str, ...]:
        """The labels of the kept columns that are marked among all contributors' columns."""
        marked = is_marked[self.first_column :]
        return tuple(label for place, label in self.columns.items() if marked[place])


def _kept_features(held: HeldSums, job: FitJob) -> list[_KeptFeatures]:
    peers = []
    first_feature = first_column = 0
    for name, peer in held.peers.items():
        kept = features_kept(held.spec, job.spec, name, peer.header)
        labels = column_labels(held.spec, name, peer.header)
        column_of = np.repeat(range(len(labels)), [*map(feature_count, peer.header.marginals)])
        columns = {int(place): printable(labels[place]) for place in column_of[kept]}
        peers.append(
            _KeptFeatures(name, kept, first_feature + np.array(kept), columns, first_column)
        )
        first_feature += peer.header.features
        first_column += len(labels)
    return peers
