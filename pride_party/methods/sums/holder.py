"""The holder's side of a transfer, by which it gets noisy sums Σ aᵢsᵢᵀ over the rows.

The holder is the party with the response. Its aᵢ are in its `Request`, which never leaves the site:
a bit that is 1 in the rows that it fits, and its rounded columns. A contributor has the scores sᵢ.

The multiplication gives the holder the sums plus random masks, each modulo its word. The
contributor then sends its noise less those masks, and adding the two gives the noisy sums.
"""

import asyncio
import io
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Self

import numpy as np

from pride_party.methods.envelope import StoredRelease
from pride_party.methods.interface.exchange import Exchange, PeerLink
from pride_party.methods.interface.receipts import Receipts
from pride_party.methods.sketches.header import as_received
from pride_party.methods.sums import messages
from pride_party.methods.sums.coarsening import codes_of
from pride_party.methods.sums.layout import Layout
from pride_party.methods.sums.metering import metered
from pride_party.methods.sums.request import (
    REQUEST_FILE,
    Request,
    make_hidden_request,
    make_request,
    seconds_for_request,
)
from pride_party.methods.sums.words import Contents, TransferWords
from pride_party.model.received import Received
from pride_party.oblivious.base import ProtocolError
from pride_party.privacy.coding import Coding
from pride_party.privacy.cohort_counts import CohortBins
from pride_party.privacy.padded_time import padded_time, seconds_for_cells
from pride_party.privacy.sums import RowScorer
from pride_protocol.errors import RoundError
from pride_protocol.v1.peer_pb2 import SketchHeader, SumsRelease, SumsReply, SumsRequest
from pride_protocol.v1.run_pb2 import ERROR_CODE_STORAGE


class SumsHolder:
    """One holder's requests to all its contributors, in one attempt at the exchange."""

    def __init__(
        self, exchange: Exchange, request: Request, releases: Mapping[str, StoredRelease]
    ) -> None:
        """The `releases` are those that all senders have made first, in the order of the plan."""
        self._exchange = exchange
        self._storage = exchange.storage
        self._request = request
        self._releases = releases

    @classmethod
    async def prepared(cls, exchange: Exchange) -> Self:
        """The holder with the run's one request, which is made now unless it is stored."""
        releases = Receipts.of(exchange.storage, exchange.plan, exchange.me).releases
        await exchange.once(partial(_store_request, exchange, releases))
        return cls(exchange, Request.load(exchange.storage.folder), releases)

    async def ask(self, link: PeerLink) -> None:
        """Get and store the sums of the peer at the other end of the `link`, if it has any."""
        sender = link.peer.name
        header = self._releases[sender].header
        if not messages.promises_sums(header):
            return
        if sender in self._storage.follow_ups_received():
            await link.send(SumsRequest().SerializeToString())
            return
        request = await asyncio.to_thread(self._request_to, sender)
        release = await self._transfer(link, request, header)
        if not (masked := self._storage.file(_masked_file(sender))):
            detail = (
                f"{sender} has made its release, but this site's half of those sums is not in its "
                "state folder. Start a new run."
            )
            raise RoundError(ERROR_CODE_STORAGE, detail)
        # A stored release may have been asked for by an earlier version of this site.
        scorer = messages.scorer_of(header, release.scores_missing)
        bins = messages.bins_of(header, self._exchange.plan)
        unmasked = _unmasked(release, masked, scorer, bins, request.weights)
        self._storage.save_follow_up_from(sender, messages.as_follow_up(unmasked))

    def _request_to(self, sender: str) -> Request:
        """The columns to multiply with the `sender`'s: the own ones, and earlier peers' sketches.

        The sums with those sketches show how the different contributors' columns are related.
        """
        earlier = [*self._releases.values()][: [*self._releases].index(sender)]
        return self._request.with_sketches(
            (each.load(), each.header.sigma)
            for each in earlier
            if messages.promises_sums(each.header)
        )

    async def _transfer(
        self, link: PeerLink, request: Request, header: SketchHeader
    ) -> SumsRelease:
        """The contributor's release. The masked sums of its attempt are on disk before it comes."""
        asked = SumsRequest(
            nonce=os.urandom(messages.NONCE_BYTES),
            weights=request.weights,
            bits=request.bits,
            scores_missing=True,
        )
        await link.send(asked.SerializeToString())
        reply = await messages.receive_message(link, SumsReply)
        if reply.HasField("stored"):
            return reply.stored
        is_full = not reply.word_bits  # The contributor may not know of any other coding.
        if len(reply.nonce) != messages.NONCE_BYTES or reply.word_bytes not in (
            (4, 8) if is_full else (0,)
        ):
            raise ProtocolError("its reply to the request for sums is malformed")
        exchange = self._exchange
        context = messages.transfer_context(
            exchange.plan.run_id, exchange.me.name, link.peer.name, asked, reply
        )
        scorer, bins = messages.scorer_of(header, True), messages.bins_of(header, exchange.plan)
        coding = Coding(request.weights, () if is_full else request.bits)
        contents = Contents(scorer, bins, coding)
        words = (
            TransferWords.whole(contents, reply.word_bytes)
            if is_full
            else TransferWords(contents, np.array([*reply.word_bits]))
        )
        with_bit, with_columns = shapes = words.shapes(len(request.fitted))
        codes = await asyncio.to_thread(codes_of, request.rounded, coding.bits)
        side = await exchange.multiplication.holder(metered(link, exchange.meter, shapes), context)
        masked = io.BytesIO()
        np.savez(
            masked,
            context=np.frombuffer(context, np.uint8),
            of_bit=await side.multiply(with_bit, request.fitted[:, None].view(np.uint8)),
            of_numbers=await side.multiply(with_columns, codes),
            bits=np.array(coding.bits, int),
            word_bits=words.bits,
        )
        self._storage.save_file(_masked_file(link.peer.name), masked.getvalue())
        await link.send(messages.STORED)
        return await messages.receive_message(link, SumsRelease)


async def _store_request(exchange: Exchange, releases: Mapping[str, StoredRelease]) -> None:
    """Make and store the holder's request, in a time that shows nothing of its cells.

    The work is the same for any cells. As a second guard, its time is padded to a multiple of a
    period that depends on the table's shape alone.
    """
    shared = exchange.table
    if exchange.storage.file(REQUEST_FILE):
        return
    exact = {
        name: as_received(each.load(), each.header)
        for name, each in releases.items()
        if not messages.promises_sums(each.header)
    }
    question = exchange.plan.spec, exchange.me.name, exchange.dataset
    rows = exchange.most_fitted_rows
    columns = len(Layout(question[0], shared.columns, *question[1:]).weights(_width(exact)))
    period = seconds_for_request(rows, columns, exchange.plan.spec)
    make = partial(make_request, shared, exact, *question)
    if exchange.plan.hides_holder:
        period += seconds_for_cells(len(shared), columns)
        make = partial(make_hidden_request, shared, rows, *question)
    async with padded_time(period, exchange.wait):
        request = await asyncio.to_thread(lambda: make().to_bytes())
    # Only now, or a peer could break the link to skip the wait.
    exchange.storage.save_file(REQUEST_FILE, request)


def _width(sketches: Mapping[str, Received]) -> int:
    return sum(each.values.shape[1] for each in sketches.values())


def _masked_file(sender: str) -> str:
    return f"masked-{sender}.npz"


def _unmasked(
    release: SumsRelease, masked: bytes, scorer: RowScorer, bins: CohortBins, weights: Sequence[int]
) -> SumsRelease:
    """The noisy sums: the `release` plus the holder's `masked` sums of the same attempt."""
    stored = np.load(io.BytesIO(masked))
    if stored["context"].tobytes() != release.context:
        raise ProtocolError("its sums are not from the transfer that this site has stored")
    bits = stored.get("bits", np.array([])).tolist()
    contents = Contents(scorer, bins, Coding(weights, bits))
    words = (
        TransferWords(contents, stored["word_bits"])
        if "word_bits" in stored
        else TransferWords.whole(contents, stored["of_numbers"].itemsize)
    )
    if (
        stored["of_bit"].size != contents.bit_length
        or len(release.sums) != len(weights) * len(scorer.column_of)
        or len(release.products) != len(scorer.pairs[0])
        or len(release.counts) != bins.length
        or bool(release.counts_sigma) != bool(release.counts)
        or (list(release.weights), list(release.bits)) != (list(weights), bits)
        or not (release.sums_sigma and bool(release.products_sigma) == bool(release.products))
    ):
        raise ProtocolError("its sums have the wrong shape")
    sums, products, counts = (
        np.array(part, np.int64) for part in (release.sums, release.products, release.counts)
    )
    sent = contents.joined(sums.reshape(len(weights), -1), products, counts)
    own = words.multiplied(stored["of_bit"], stored["of_numbers"])
    sums, products, counts = contents.split(words.reduced(sent + own))
    unmasked = SumsRelease()
    unmasked.CopyFrom(release)
    unmasked.sums[:] = sums.ravel().tolist()
    unmasked.products[:] = products.tolist()
    unmasked.counts[:] = counts.tolist()
    return unmasked
