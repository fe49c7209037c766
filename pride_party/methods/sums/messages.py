"""What a holder and a contributor agree on: the header, and the messages of a transfer.

    holder        SumsRequest   its weights and bits, or nothing if it has its sums
    contributor   SumsReply     the sizes of the words, or the release that it has stored
    both                        the multiplication with the bit, and then with the rounded columns
    holder        STORED        its masked sums are on disk
    contributor   SumsRelease   its noise less its masks, once that is on disk

Until the contributor stores its last message, all that it has sent is masked, so a broken attempt
starts again with new keys. After that it only ever sends that same message.
"""

import hashlib
from typing import TypeVar

from google.protobuf.message import DecodeError

from pride_party.methods.interface.exchange import PeerLink
from pride_party.methods.interface.storage import FollowUp
from pride_party.oblivious.base import ProtocolError
from pride_party.privacy.cohort_counts import CohortBins
from pride_party.privacy.marginals import FARTHEST_POINT
from pride_party.privacy.sums import CategoricalScoring, NumericScoring, RowScorer
from pride_protocol.plan import Plan
from pride_protocol.shapes import MOST_SUMS_FEATURES
from pride_protocol.v1.peer_pb2 import Marginal, SketchHeader, SumsRelease, SumsReply, SumsRequest

_Message = TypeVar("_Message", SumsRequest, SumsReply, SumsRelease)

NONCE_BYTES = 32
"""The length of each side's random contribution to a transfer's context."""

STORED = b"stored"
"""The holder's word that its masked sums are on disk."""

MOST_WEIGHT = 4
"""The largest weight that a holder may give one of its columns. The least is 1."""

_MOST_MESSAGE_BYTES = 2**24
"""The longest of the three messages. The sums of the widest run take well under this."""

_MOST_HISTOGRAM_POINTS = 32
"""The most points of one column's histogram. An honest contributor merges its bins to that."""

_BOUND_MARGIN = 1 + 1e-9
"""The factor by which rounding may take an honest peer's floating-point numbers past a bound."""


def promises_sums(header: SketchHeader) -> bool:
    """Whether sums follow this header. None do if a `public` data set has sent its columns."""
    return bool(header.marginals)


def scorer_of(header: SketchHeader, scores_missing: bool) -> RowScorer:
    """The contributor's scores as a holder knows them: each numeric range runs from −1 to 1.

    Missing values have scores of their own only where the holder has asked for `scores_missing`.
    """
    return RowScorer(
        [
            CategoricalScoring(m.levels)
            if m.levels
            else NumericScoring(scores_missing=scores_missing and m.scores_missing)
            for m in header.marginals
        ]
    )


def bins_of(header: SketchHeader, plan: Plan) -> CohortBins:
    """The bins in which the holder's fitted rows are counted. Only a hidden holder has any."""
    return CohortBins([list(m.points) for m in header.marginals] * plan.hides_holder)


def feature_count(marginal: Marginal) -> int:
    """How many features the `marginal`'s column has in a fit."""
    return marginal.levels - 1 if marginal.levels else 1 + marginal.is_spline


def are_valid_marginals(header: SketchHeader) -> bool:
    """Whether an honest contributor could have sent the `header`'s marginals."""
    marginals = header.marginals
    features = sum(map(feature_count, marginals))
    if header.is_kernel or not len(marginals) <= features == header.features <= MOST_SUMS_FEATURES:
        return False
    shapes = [(len(column.levels), len(column.origins)) for column in header.shared_columns]
    if shapes and shapes != [(m.levels, feature_count(m)) for m in marginals]:
        return False
    return header.columns in (0, len(scorer_of(header, scores_missing=False).linear)) and all(
        m.levels != 1
        and 0 < m.fidelity <= 1
        and 0 <= m.missing_share <= 1
        and len(m.points) == len(m.shares) <= _MOST_HISTOGRAM_POINTS
        and all(abs(point) <= FARTHEST_POINT * _BOUND_MARGIN for point in m.points)
        and all(0 < share <= _BOUND_MARGIN for share in m.shares)
        for m in marginals
    )


def transfer_context(
    run_id: str, holder: str, contributor: str, request: SumsRequest, reply: SumsReply
) -> bytes:
    """The key of every hash in one attempt at a transfer.

    No name has a space and both nonces have one length, so different inputs cannot run together.
    """
    names = f"{run_id} {holder} {contributor} ".encode()
    layout = bytes([reply.word_bytes, *request.weights])
    if reply.word_bits:  # No weight is 0, and no column has 0 bits.
        layout += bytes([0, *request.bits, 0]) + reply.word_bits
    return hashlib.blake2b(
        names + request.nonce + reply.nonce + layout, person=b"pride sums v1"
    ).digest()


def as_follow_up(release: SumsRelease) -> FollowUp:
    """A `release` as either side stores and logs it."""
    description = f"{len(release.sums)} noisy sums with the holder's columns"
    description += f", and {len(release.products)} of products between the released columns"
    description += f", and {len(release.counts)} noisy counts" * bool(release.counts)
    return FollowUp(release.SerializeToString(), description)


async def receive_message(link: PeerLink, kind: type[_Message]) -> _Message:
    """The peer's next message, which must be of this `kind`."""
    try:
        return kind.FromString(await link.receive(_MOST_MESSAGE_BYTES))
    except DecodeError:
        raise ProtocolError("it sent a malformed message") from None
