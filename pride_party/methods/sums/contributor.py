"""The contributor's side of a transfer, by which a holder gets noisy sums Σ aᵢsᵢᵀ over the rows.

The scores sᵢ are this party's cells, clipped to the ranges of its first release and coded as
integers. The holder's aᵢ are a bit, which is 1 in the rows that it fits, and its rounded columns.
Each is multiplied by a public weight from 1 to 4, which sets its share of the precision.

The multiplication leaves the holder with the sums plus random masks, each modulo its word, and
leaves this party with the masks. This party then sends its noise less the masks.
"""

import asyncio
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pride_party.analysis.selection import released_table
from pride_party.data.table import DataError
from pride_party.methods.interface.exchange import Exchange, PeerLink
from pride_party.methods.interface.storage import FollowUp
from pride_party.methods.sums import messages
from pride_party.methods.sums.metering import metered
from pride_party.methods.sums.words import TransferWords
from pride_party.oblivious.base import ProtocolError
from pride_party.oblivious.extension import CheckFailedError
from pride_party.oblivious.multiplication import receive_exactly
from pride_party.privacy.charge import HolderAllowance
from pride_party.privacy.coding import LEAST_BITS, MOST_BITS, Coding
from pride_party.privacy.cohort_counts import CohortBins
from pride_party.privacy.padded_time import padded_time, seconds_for_cells
from pride_party.privacy.release import Unit
from pride_party.privacy.scores import Integers
from pride_party.privacy.sums import (
    CategoricalScoring,
    NumericScoring,
    RowScorer,
    SumsQuery,
)
from pride_protocol.shapes import MOST_SUMS_FEATURES
from pride_protocol.v1.owner_pb2 import ScoredColumn, SumsTerms
from pride_protocol.v1.peer_pb2 import SumsRelease, SumsReply, SumsRequest


@dataclass(frozen=True, repr=False)
class _ScoredRows:
    """Each row's cells as integer `scores`, and as the numbers of their `bins`."""

    scores: NDArray[np.int16]
    bins: NDArray[np.int16]


class SumsContributor:
    """One party's answers to all its holders, in one attempt at the exchange."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._storage = exchange.storage
        self._scored: dict[int, _ScoredRows] = {}
        """The rows by their number of scores, which is greater with those for missing values."""
        self._scoring_turn = asyncio.Lock()

    async def serve(self, link: PeerLink) -> None:
        """Answer the holder at the other end of the `link`, if this party has promised it sums."""
        sent = self._storage.sent()
        if not (sent and messages.promises_sums(sent.header)):
            return
        try:
            request = await messages.receive_message(link, SumsRequest)
            if not request.nonce:  # The holder has its sums.
                return
            if stored := self._storage.follow_ups_sent().get(link.peer.name):
                reply = SumsReply(stored=SumsRelease.FromString(stored))
                await link.send(reply.SerializeToString())
            else:
                await self._transfer(
                    link, request, messages.bins_of(sent.header, self._exchange.plan)
                )
        finally:  # The coordinator must hear of a release even if the link then breaks.
            self._exchange.announce()

    async def _transfer(self, link: PeerLink, request: SumsRequest, bins: CohortBins) -> None:
        """Multiply with the holder's columns, store the noisy release, and only then send it."""
        plan = self._exchange.plan
        holder = link.peer.name
        _check_request(request, len(plan.members))
        if not (allowance := self._storage.allowance_for(holder)).shares:
            raise ProtocolError("it asked for sums that have not been paid for")
        scorer = stored_scorer(self._columns)
        scorer = scorer if request.scores_missing else scorer.without_missing()
        coding = Coding(list(request.weights), list(request.bits))
        query = SumsQuery(scorer, coding, Unit(plan.spec.unit))
        rows = await self._scored_rows(scorer, bins)
        words = TransferWords.fitting(query, bins, self._exchange.most_fitted_rows, allowance)
        reply = SumsReply(nonce=os.urandom(messages.NONCE_BYTES))
        if coding.bits:
            reply.word_bits = bytes(words.bits.tolist())
        else:
            reply.word_bytes = words.bits[-1] // 8
        await link.send(reply.SerializeToString())

        me = self._exchange.me.name
        context = messages.transfer_context(plan.run_id, holder, me, request, reply)
        try:
            masks = await self._multiply(link, context, words, rows)
        except CheckFailedError:
            self._storage.save_failed_check(holder)
            raise
        if await receive_exactly(link, len(messages.STORED)) != messages.STORED:
            raise ProtocolError("it did not ask for the release")
        self._exchange.review()  # The site's policy may have changed during the transfer.

        def draw(allowance: HolderAllowance) -> FollowUp:
            release = noisy_release(query, words, -masks, allowance)
            release.context = context
            release.scores_missing = request.scores_missing
            return messages.as_follow_up(release)

        await link.send(self._storage.release_follow_up(holder, draw))

    async def _multiply(
        self, link: PeerLink, context: bytes, words: TransferWords, scored: _ScoredRows
    ) -> Integers:
        """The masks of all sums, times their factors."""
        contents = words.contents
        with_bit, with_columns = shapes = words.shapes(len(scored.scores))

        def for_bit(rows: slice) -> Integers:
            in_bins = contents.bins.for_bit(scored.bins[rows])
            return contents.for_bit(scored.scores[rows].astype(np.int64), in_bins)

        def for_columns(rows: slice) -> Integers:
            return contents.for_columns(scored.scores[rows].astype(np.int64))

        exchange = self._exchange
        side = await exchange.multiplication.contributor(
            metered(link, exchange.meter, shapes), context
        )
        return words.multiplied(
            await side.multiply(with_bit, [[1]], for_bit),
            await side.multiply(with_columns, contents.coding.place_values[1:], for_columns),
        )

    @cached_property
    def _columns(self) -> Sequence[ScoredColumn]:
        """Each released column's levels or range, as stored when its histogram was released."""
        return SumsTerms.FromString(self._storage.method_state()).columns

    async def _scored_rows(self, scorer: RowScorer, bins: CohortBins) -> _ScoredRows:
        """The rows' scores and bins, which are computed once for all holders."""
        exchange = self._exchange
        shape = len(exchange.table), len(scorer.column_of)
        period = seconds_for_cells(*shape) * exchange.plan.is_hidden(exchange.me)
        async with self._scoring_turn:
            if (width := len(scorer.column_of)) not in self._scored:
                async with padded_time(period, exchange.wait):
                    scored = await asyncio.to_thread(self._score, scorer, bins)
                await exchange.check_file()
                self._scored[width] = scored
            return self._scored[width]

    def _score(self, scorer: RowScorer, bins: CohortBins) -> _ScoredRows:
        exchange = self._exchange
        table = released_table(
            exchange.table, exchange.plan.spec, exchange.me.name, exchange.dataset
        )
        if [c.features for c in table.columns] != [list(c.features) for c in self._columns]:
            raise DataError(
                "The data set's columns are no longer those of the run's ranges. Put the "
                "settings back, or start a new run."
            )
        return _ScoredRows(scorer.of(table.blocks), bins.of(table.blocks, scorer.scorings))


def stored_scorer(columns: Sequence[ScoredColumn]) -> RowScorer:
    """The scorer for these `columns`, with the ranges that the first release has fixed."""
    return RowScorer(
        [
            CategoricalScoring(c.levels)
            if c.levels
            else NumericScoring(c.low, c.high, c.centre, c.scores_missing)
            for c in columns
        ]
    )


def noisy_release(
    query: SumsQuery, words: TransferWords, exact: Integers, allowance: HolderAllowance
) -> SumsRelease:
    """Add the noise to all `exact` sums, or to their negated masks, each modulo its own word."""
    contents = words.contents
    sums, products, counts = contents.split(exact)
    noisy = query.add_noise(sums, products, allowance)
    counts, counts_sigma = contents.bins.add_noise(counts, query.unit, allowance)
    flat = words.reduced(contents.joined(noisy.sums, noisy.products, counts))
    sums, products, counts = contents.split(flat)
    return SumsRelease(
        sums=sums.ravel().tolist(),
        products=products.tolist(),
        sums_sigma=noisy.sums_sigma,
        products_sigma=noisy.products_sigma,
        weights=query.coding.weights,
        bits=query.coding.bits,
        counts=counts.tolist(),
        counts_sigma=counts_sigma,
    )


def _check_request(request: SumsRequest, members: int) -> None:
    """Refuse a `request` that no honest holder in a run of so many `members` could make."""
    if not (
        len(request.nonce) == messages.NONCE_BYTES
        and 2 <= len(request.weights) <= 2 * MOST_SUMS_FEATURES * members
        and all(1 <= weight <= messages.MOST_WEIGHT for weight in request.weights)
        and len(request.bits) in (0, len(request.weights) - 1)
        and all(LEAST_BITS <= bits <= MOST_BITS for bits in request.bits)
    ):
        raise ProtocolError("its request for sums is malformed")
