"""What a site accepts of runs with hidden members. No decision here depends on the overlap."""

from collections.abc import Sequence

from pride_party.analysis.membership import Membership
from pride_party.config import Dataset
from pride_party.data.table import Column, DataError
from pride_protocol.errors import RoundError
from pride_protocol.hiding import MOST_IDS, TYPICAL_FEATURES, Effort, bytes_text, padded_length
from pride_protocol.plan import Member, Plan
from pride_protocol.v1 import run_pb2 as wire


def check_plan(plan: Plan, me: Member, dataset: Dataset) -> None:
    """Refuse a `plan` unless it hides whom the settings say, and no other."""
    hidden = plan.spec.hide_members
    releases = bool(plan.receivers_of(me))
    if dataset.hide_members and not plan.is_hidden(me):
        detail = "The run would show which people this site has, and `hide_members` is set."
        raise _declined(wire.LIMIT_HIDE_MEMBERS, detail)
    if hidden and not (plan.is_hidden(me) or dataset.serve_hidden_peers):
        detail = f"The run hides the members of {hidden}, which needs `serve_hidden_peers = true`."
        raise _declined(wire.LIMIT_SERVE_HIDDEN_PEERS, detail)
    if hidden and releases and dataset.public:
        detail = "A run with hidden members takes no release without noise, and `public` is set."
        raise _declined(wire.LIMIT_PUBLIC, detail)
    if plan.is_hidden(me) and releases and dataset.pad_to is None:
        detail = (
            "A release with hidden members needs `pad_to`, so that the list's length does not "
            "depend on any one person. Set it to a round number that the file will not outgrow."
        )
        raise _declined(wire.LIMIT_HIDDEN_RELEASE, detail)
    if plan.is_hidden(me) and dataset.pad_to:
        _check_length(plan, me, dataset.pad_to, TYPICAL_FEATURES)


def check_list(plan: Plan, me: Member, dataset: Dataset, people: int, features: int) -> None:
    """Refuse a file of so many `people` if the run cannot take it."""
    if plan.is_hidden(me):
        check_padding(dataset, people)
        _check_length(plan, me, padded_length(people, dataset.pad_to), features)
    elif plan.spec.hide_members:
        _check_length(plan, me, people, features)


def check_padding(dataset: Dataset, people: int) -> None:
    """Refuse a file of so many `people` if it has outgrown `pad_to`."""
    if dataset.pad_to and people > dataset.pad_to:
        raise DataError(
            f"{dataset.file} has {people:,} people, and `pad_to` is {dataset.pad_to:,}. Raise it "
            "to a round number that the file will not outgrow."
        )


def membership_in(
    plan: Plan, me: Member, dataset: Dataset, columns: Sequence[Column]
) -> Membership | None:
    """How this party fills the rows that it lacks, if it is the run's hidden contributor."""
    if me.holds_response or not plan.is_hidden(me):
        return None
    return Membership(columns, plan.spec.question.terms_of(me.name), dataset)


def check_released(membership: Membership, released: Sequence[Column]) -> None:
    """Refuse a hidden contributor's release unless `absent` suits all `released` columns."""
    try:
        membership.check_released(released)
    except DataError as error:
        raise _declined(wire.LIMIT_HIDDEN_RELEASE, str(error)) from None


def effort_at(plan: Plan, me: Member, length: int, features: int) -> Effort:
    """What the run takes, as far as a party with a list of this `length` can tell at the offer.

    The other's list is taken to be as long, or to be a usual cohort if it is the hidden one.
    """
    shape = (features, TYPICAL_FEATURES) if me.holds_response else (TYPICAL_FEATURES, features)
    padded = length if plan.is_hidden(me) else padded_length(min(length, 10_000), None)
    return Effort.of(length, padded, plan.hides_holder, shape)


def _check_length(plan: Plan, me: Member, length: int, features: int) -> None:
    if length > MOST_IDS:
        size = float(f"{effort_at(plan, me, length, features).bytes:.2g}")
        detail = (
            f"This site's list has {length:,} IDs with any padding, and a run with hidden members "
            f"takes {MOST_IDS:,}. It would send about {bytes_text(size)}, if the peer has "
            f"{TYPICAL_FEATURES} features. Offer a part that everyone knows of, such as one region."
        )
        raise RoundError(wire.ERROR_CODE_DECLINED, detail, limit=wire.LIMIT_HIDDEN_LIST, size=size)


def _declined(limit: wire.Limit.ValueType, detail: str) -> RoundError:
    return RoundError(wire.ERROR_CODE_DECLINED, detail, limit=limit)
