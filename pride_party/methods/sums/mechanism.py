"""The method `sums` as the rest of the party calls it. Each step has its own file."""

import asyncio
from collections.abc import Sequence

from pride_party.analysis.adjustment import FitJob
from pride_party.analysis.selection import planned_features
from pride_party.analysis.solving import Fitted, solve
from pride_party.methods.envelope import Draft
from pride_party.methods.interface.exchange import Exchange, PeerLink
from pride_party.methods.interface.mechanism import Mechanism, Offer, ReleaseJob
from pride_party.methods.interface.receipts import Receipts, RefitScope, never_arrived
from pride_party.methods.interface.storage import RunStorage
from pride_party.methods.sketches.fit import SKETCH_REFITS
from pride_party.methods.sketches.header import has_each_feature
from pride_party.methods.sums.contributor import SumsContributor
from pride_party.methods.sums.description import SumsDescription
from pride_party.methods.sums.first_release import release_first
from pride_party.methods.sums.fit import adjustment_from
from pride_party.methods.sums.holder import SumsHolder
from pride_party.methods.sums.layout import Layout
from pride_party.methods.sums.messages import are_valid_marginals, promises_sums
from pride_party.methods.sums.refit import sums_refits
from pride_party.oblivious.base import ProtocolError
from pride_protocol.errors import RoundError
from pride_protocol.plan import Member, Plan
from pride_protocol.shapes import MOST_SUMS_FEATURES
from pride_protocol.spec import RunSpec
from pride_protocol.v1.peer_pb2 import SketchHeader
from pride_protocol.v1.run_pb2 import ERROR_CODE_TOO_WIDE

_MOST_REQUEST_COLUMNS = 150
"""The most columns of a holder's own in its request. Each costs bytes, and adds to all noise."""


class Sums(SumsDescription, Mechanism):
    """Ranges and histograms for all holders, and then noisy sums of products for each."""

    corrects_noise = True

    def check(self, offer: Offer) -> None:
        """A holder counts the most features that its terms can have, since no cell may decide."""
        features = sum(len(column.features) for column in offer.used)
        columns = 0
        if offer.me.holds_response:
            layout = Layout(offer.plan.spec, offer.columns, offer.me.name, offer.dataset)
            features = sum(planned_features(layout.terms))
            columns = len(layout.weights())
        if features > MOST_SUMS_FEATURES:
            raise RoundError(
                ERROR_CODE_TOO_WIDE,
                f"This site's terms make up to {features:,} features, and --method sums takes "
                f"{MOST_SUMS_FEATURES}. Ask for fewer with --terms, or for --method kernel or "
                "pride.",
            )
        if columns > _MOST_REQUEST_COLUMNS:
            raise RoundError(
                ERROR_CODE_TOO_WIDE,
                f"The run's terms, subgroups and analyses need sums with {columns:,} columns of "
                f"this site, and the limit is {_MOST_REQUEST_COLUMNS}. Ask for fewer analyses, or "
                "give some of them `by = []`.",
            )

    def release(self, job: ReleaseJob) -> Draft:
        return release_first(job)

    def accepts(self, header: SketchHeader, spec: RunSpec) -> bool:
        if promises_sums(header):
            return are_valid_marginals(header)
        is_exact = has_each_feature(header) and not header.sigma  # A `public` data set's columns.
        return is_exact and not spec.hide_members and 1 <= header.features <= MOST_SUMS_FEATURES

    async def exchange(self, exchange: Exchange, links: Sequence[PeerLink]) -> None:
        """A transfer for each holder and contributor. The first failure stops them all."""
        holder = await SumsHolder.prepared(exchange) if exchange.me.holds_response else None
        contributor = SumsContributor(exchange)

        async def on_link(link: PeerLink) -> None:
            """If both ends hold the response, the earlier one in the plan asks first."""
            try:
                for asker in exchange.plan.holders:
                    if asker.name == link.peer.name:
                        await contributor.serve(link)
                    elif asker.name == exchange.me.name and holder:
                        await holder.ask(link)
            except ProtocolError as error:
                raise link.broken(str(error)) from None

        try:
            async with asyncio.TaskGroup() as group:
                for link in links:
                    group.create_task(on_link(link))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    def load(self, storage: RunStorage, plan: Plan, me: Member) -> Receipts:
        receipts = super().load(storage, plan, me)
        for sender, stored in receipts.releases.items():
            if promises_sums(stored.header) and sender not in receipts.follow_ups:
                raise never_arrived(sender)
        return receipts

    def fit(self, receipts: Receipts, job: FitJob) -> Fitted:
        return solve(job, adjustment_from(receipts, job))

    def refit_scope(self, receipts: Receipts) -> RefitScope:
        """If all peers are `public`, the holder has their columns and no sums."""
        return sums_refits(receipts.follow_ups) if receipts.follow_ups else SKETCH_REFITS
