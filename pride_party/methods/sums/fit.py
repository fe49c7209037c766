"""From the sums that a holder has stored to models of its terms beside its peers' features."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pride_party.analysis.adjustment import Adjustment, FitJob, PeerDraws
from pride_party.analysis.outcome import loss_of, unchecked_outcome
from pride_party.analysis.own_columns import OwnColumns, passes
from pride_party.methods.envelope import printable
from pride_party.methods.interface.receipts import Receipts
from pride_party.methods.sketches.fit import SketchAdjustment
from pride_party.methods.sums.cohort import in_cohort
from pride_party.methods.sums.fingerprints import fingerprints_of
from pride_party.methods.sums.imputing import ImputedTables
from pride_party.methods.sums.kept_features import KeptFeatures, kept_features
from pride_party.methods.sums.received import HeldSums, PeerSums
from pride_party.methods.sums.refit import check_asked, check_served_by_any
from pride_party.methods.sums.request import Request
from pride_party.model.arrays import Floats, Mask
from pride_party.model.imputation.combined_fit import ImputedModel
from pride_party.model.imputation.imputations import Imputations
from pride_party.model.objective import Objective
from pride_party.model.outcome import Outcome
from pride_party.model.received import PeerColumns
from pride_protocol.v1.peer_pb2 import SumsRelease


def adjustment_from(receipts: Receipts, job: FitJob) -> Adjustment:
    """Read the `receipts` from disk: the contributors' sums, and the columns of `public` peers."""
    public = {n: each for n, each in receipts.releases.items() if n not in receipts.follow_ups}
    exact = SketchAdjustment.load(replace(receipts, releases=public), corrects_noise=True)
    peers = {
        name: PeerSums(each.header, each.load(), SumsRelease.FromString(receipts.follow_ups[name]))
        for name, each in receipts.releases.items()
        if name not in public
    }
    if not peers:
        return exact
    request = Request.load(receipts.folder)
    check_asked(request)
    if job.members is not None:
        request = request[job.members]
        peers = {name: in_cohort(peer, len(request.fitted)) for name, peer in peers.items()}
    return SumsAdjustment(HeldSums(receipts.spec, request, peers), exact, job)


@dataclass(frozen=True, repr=False)
class SumsAdjustment(Adjustment):
    """The `held` sums of the contributors, and the `exact` columns of any `public` peers."""

    held: HeldSums
    exact: SketchAdjustment
    whole_job: FitJob
    """The job with all its analyses, which share one set of imputations."""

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

    def draws(self, own: OwnColumns, outcome: Outcome, job: FitJob) -> PeerDraws:
        """The imputations in the rows of the `own` columns."""
        held = self.held
        check_served_by_any(held, fingerprints_of(own, outcome), job.spec, job.party)
        peers = kept_features(held, job.spec)
        imputed = self._imputed
        is_fitted = np.zeros(len(held.request.fitted), bool)
        is_fitted[own.rows] = True
        rows = is_fitted[held.request.fitted]
        has_long_tail = imputed.has_long_tail(rows, outcome.response)
        missing = np.mean([each[rows].mean(axis=0) for each in imputed.are_missing], axis=0)
        exact = self.exact.draws(own, outcome, job).first
        draws = []
        for number in range(len(imputed.tables)):
            drawn = {p.name: self._imputations(p, number, has_long_tail, missing) for p in peers}
            draws.append({**exact, **{name: each[rows] for name, each in drawn.items()}})
        kept = np.concatenate([peer.places for peer in peers])
        hidden = imputed.clipped_shares[kept], imputed.overlaps[np.ix_(kept, kept)]

        def model(
            features: Floats, objective: Objective, columns: Sequence[Sequence[PeerColumns]]
        ) -> ImputedModel:
            return ImputedModel(features, columns, *hidden, objective, job.cancelled)

        return PeerDraws(draws, model)

    @cached_property
    def _imputed(self) -> ImputedTables:
        job = self.whole_job
        events = []
        for spec in job.spec.analyses:
            if loss_of(spec).is_quadratic and not spec.question.weights:
                continue
            outcome = unchecked_outcome(job.shared, spec, job.dataset)
            inside = outcome.is_known & self.held.request.fitted
            for comparison in spec.question.test_of(job.party):
                inside &= passes(job.shared, comparison, job.dataset)
            is_event = outcome.response > outcome.response[inside].sum() / max(inside.sum(), 1)
            events.append(np.where(inside, is_event, np.nan)[self.held.request.fitted])
        return ImputedTables(self.held, events, job.cancelled)

    def _imputations(
        self, peer: KeptFeatures, number: int, has_long_tail: Mask, missing_shares: Floats
    ) -> Imputations:
        """The `peer`'s part of the table with this `number`, in all rows of the request."""
        imputed = self._imputed
        received = self.held.peers[peer.name]
        header, whole = received.header, received.whole_list
        places = peer.places
        columns = peer.described(header, imputed.means[places])
        shares = missing_shares[peer.column_places].tolist()
        drawn = Imputations(
            values=imputed.tables[number][:, _as_slice(places)],
            features=len(places),
            attenuation=imputed.sds[places],
            names=tuple(printable(header.names[j]) for j in peer.kept) if header.names else None,
            scales=np.array(header.scales)[peer.kept] if header.scales else None,
            columns=columns,
            means=imputed.means[places],
            is_missing=imputed.are_missing[number][:, _as_slice(peer.column_places)],
            outside=imputed.outside[:, _as_slice(peer.column_places)],
            sums_errors=imputed.correlation_errors[places],
            long_tailed=peer.labels_where(has_long_tail),
            has_ranges=all(m.levels or m.points for m in header.marginals),
            missing_shares=tuple(zip(peer.labels, shares, strict=True))
            if received.shows_missing
            else None,
            with_outliers=peer.labels_where(imputed.has_outliers),
            too_narrow=peer.labels_where(np.array(whole.is_narrow)) if whole else (),
            lacking_levels=(*(whole.lacking_levels if whole else ()), *peer.lacking_levels),
            empty_references=peer.empty_references,
        )
        has_all_rows = self.held.request.fitted.all() and not received.whole_list
        return drawn if has_all_rows else drawn.in_subgroup()


def _as_slice(places: Sequence[int]) -> slice | list[int]:
    """Ascending `places` as a slice if they are adjacent, so that choosing them copies nothing."""
    is_adjacent = places[-1] - places[0] == len(places) - 1
    return slice(places[0], places[-1] + 1) if is_adjacent else list(places)
