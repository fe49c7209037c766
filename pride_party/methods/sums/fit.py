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
from pride_party.methods.sums.received import HeldSums, PeerSums
from pride_party.methods.sums.refit import check_asked, check_served, features_kept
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
        imputed = ImputedTables(held, job.cancelled)
        noise = imputed.noise.of(np.concatenate([peer.places for peer in peers]))
        events = np.abs(outcome.response)
        clipped = events @ np.maximum(np.abs(imputed.tables[0]) - 1, 0) / (events.sum() or 1)
        clipped_sds = clipped / imputed.sds

        def imputations(table: NDArray[np.float32], peer: _KeptFeatures) -> Imputations:
            header = held.peers[peer.name].header
            places = peer.places
            standardized = (table[:, places] - imputed.means[places]) / imputed.sds[places]
            return Imputations(
                values=standardized.astype(np.float32),
                features=len(places),
                attenuation=imputed.sds[places],
                names=tuple(printable(header.names[j]) for j in peer.kept)
                if header.names
                else None,
                scales=np.array(header.scales)[peer.kept] if header.scales else None,
                sums_errors=imputed.noise.correlation_errors[places],
                clipped=float(clipped_sds[places].max()),
                has_ranges=all(m.levels or m.points for m in header.marginals),
            )

        exact = {name: each[own.rows] for name, each in self.exact.sketches.items()}
        draws: list[dict[str, PeerColumns]] = []
        while imputed.tables:  # Each table is freed as soon as it has been standardized.
            table = imputed.tables.pop(0)
            draws.append({**exact, **{peer.name: imputations(table, peer) for peer in peers}})
        columns = [[*draw.values()] for draw in draws]
        return ImputedModel(own.values, columns, noise, objective, job.cancelled), draws[0]


@dataclass(frozen=True)
class _KeptFeatures:
    """The features of one contributor that a fit uses. A refit may leave some out."""

    name: str
    kept: list[int]
    """The kept features' places among that contributor's features."""
    places: NDArray[np.intp]
    """The kept features' places among all contributors' features."""


def _kept_features(held: HeldSums, job: FitJob) -> list[_KeptFeatures]:
    peers = []
    start = 0
    for name, peer in held.peers.items():
        kept = features_kept(held.spec, job.spec, name, peer.header)
        peers.append(_KeptFeatures(name, kept, start + np.array(kept)))
        start += peer.header.features
    return peers
