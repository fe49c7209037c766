"""What a site accepts. It trusts nothing in a plan, and no decision here reads a cell."""

from collections.abc import Collection, Mapping, Sequence

from pride_party.analysis.checking import checked_selections, concerning
from pride_party.analysis.outcome import loss_of
from pride_party.analysis.scoring import scorings_for
from pride_party.analysis.selection import (
    columns_released,
    columns_used,
    has_effect,
    select,
)
from pride_party.config import Dataset, PartyConfig
from pride_party.data.columns.schema import unaccepted
from pride_party.data.source import fold
from pride_party.data.table import Column, DataError
from pride_party.methods.interface.mechanism import Offer
from pride_party.methods.mechanisms import mechanism_of
from pride_party.methods.releasing import PUBLIC
from pride_party.privacy.calibration import epsilon_of, total_cost
from pride_party.privacy.charge import Charge
from pride_party.site import hiding
from pride_party.site.ledger import cost_of, largest_epsilon
from pride_protocol.certificates import fingerprint
from pride_protocol.errors import RoundError
from pride_protocol.plan import Member, Plan
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.peer_pb2 import SketchHeader

MOST_ATTEMPTS = {wire.ROUND_MATCH: 6, wire.ROUND_RELEASE: 6, wire.ROUND_EXCHANGE: 20}
"""How often a run may begin each round before its owner must approve it, or approve it again.

A round that breaks is tried again. But each match lets a peer test guesses, and each release or
exchange lets it time work on the cells. The coordinator gives up after three attempts in a row.
"""


def check_plan(plan: Plan, me: Member, config: PartyConfig) -> Dataset:
    """The data set that the `plan` asks for, if the configuration allows all of the plan."""
    spec = plan.spec
    if (dataset := config.offered.get(spec.dataset)) is None:
        raise RoundError(
            wire.ERROR_CODE_UNKNOWN_DATASET, f'The configuration has no data set "{spec.dataset}".'
        )
    for number, analysis in enumerate(spec.analyses):
        for option, name in analysis.outcome.items() if me.holds_response else ():
            with concerning(spec, number, option):
                _check_listed(name, option, dataset)
        if not dataset.share_schema:
            _check_schema_stays(plan, me, dataset, number)
        loss_of(analysis)
    mechanism_of(spec)
    if spec.method not in dataset.methods:
        raise RoundError(
            wire.ERROR_CODE_METHOD_NOT_ALLOWED,
            f"The run asks for the method {spec.method}, which `methods` does not list.",
        )
    for member in plan.members:
        if member != me:
            _check_peer(member, dataset)
    hiding.check_plan(plan, me, dataset)
    _check_least_epsilon(plan, dataset)
    if plan.receivers_of(me) and not dataset.public:
        _check_release(plan, dataset)
    return dataset


def check_route(plan: Plan, me: Member, config: PartyConfig) -> None:
    """Refuse a `plan` whose addresses send this party through the relay, unless it allows that."""
    if not (config.relay or me.address) and any(me.name in pair for pair in plan.relayed):
        detail = "The run sends this party through the relay, and `relay` is off here."
        raise RoundError(wire.ERROR_CODE_INVALID_PLAN, detail)


def check_edit(before: Dataset, now: Dataset, is_accepted_automatically: bool) -> None:
    """Refuse a run under way if an edit of the configuration needs a new offer to take effect."""
    if now.approval == "manual" and is_accepted_automatically:
        detail = "`approval` became manual after the offer. Ask for the run again, and approve it."
        raise RoundError(wire.ERROR_CODE_DECLINED, detail)
    old, new = ((d.source, d.response_names, d.absent, d.pad_to) for d in (before, now))
    if new != old:
        detail = "The settings for reading the file changed after the offer. Start the run again."
        raise RoundError(wire.ERROR_CODE_NOT_READY, detail)


def check_accepted(dataset: Dataset, is_accepted: bool) -> None:
    """Refuse a schema that the owner must accept, unless it `is_accepted`."""
    if dataset.require_accepted_schema and not is_accepted:
        raise RoundError(wire.ERROR_CODE_NOT_READY, unaccepted(dataset.file))


def check_matches(dataset: Dataset, peers: Sequence[str], counts: Mapping[str, int]) -> None:
    """Refuse another match if any of the `peers` has reached `max_matches`, by their `counts`."""
    for peer in peers:
        if dataset.max_matches is not None and counts.get(peer, 0) >= dataset.max_matches:
            detail = (
                f"{peer} has had {counts.get(peer, 0)} matches with this data set, and "
                f"`max_matches` is {dataset.max_matches}. Raise it to allow more."
            )
            raise RoundError(wire.ERROR_CODE_DECLINED, detail, peer, wire.LIMIT_MAX_MATCHES)


def check_peer_list(dataset: Dataset, length: int) -> None:
    """Refuse to match a peer's list of this `length` if it exceeds `max_peer_ids`."""
    if dataset.max_peer_ids is not None and length > dataset.max_peer_ids:
        detail = (
            f"A peer's list has {length:,} IDs, and `max_peer_ids` is {dataset.max_peer_ids:,}. "
            "Raise it only if that peer really has so many people."
        )
        raise RoundError(wire.ERROR_CODE_DECLINED, detail, limit=wire.LIMIT_MAX_PEER_IDS)


def compares_responses(plan: Plan, me: Member, dataset: Dataset) -> bool:
    """Whether this site lets the other holders test that its response equals theirs."""
    return dataset.compare_responses and me.holds_response and len(plan.holders) > 1


def columns_in_run(
    plan: Plan, me: Member, dataset: Dataset, columns: Sequence[Column]
) -> tuple[Column, ...]:
    """The data set's `columns` that the run releases, or that it fits if it releases none.

    A run with an analysis that does not suit them is refused.
    """
    spec = plan.spec
    question = spec.question
    if not (spec.also or question.by or me.name in {*question.terms, *question.where}):
        return tuple(columns)
    selections = checked_selections(plan, me, dataset, columns)
    if not plan.receivers_of(me):
        return columns_used([term for selection in selections for term in selection])
    with concerning(spec, 0, "terms"):
        return columns_released(selections[0], spec.method)


def offers_effect(plan: Plan, me: Member, dataset: Dataset, columns: Sequence[Column]) -> bool:
    """Whether a holder can get the run's effect from this site's terms, as far as is known yet."""
    spec = plan.spec
    party, effect = spec.question.effect_among(plan.names)
    if not effect or party not in (None, me.name):
        return False
    if not me.holds_response:
        features = sum(len(c.features) for c in columns_in_run(plan, me, dataset, columns))
        is_whole = not spec.tau_subs or spec.tau_subs.of(features) == features
        if not (dataset.share_schema and plan.receivers_of(me) and is_whole):
            return False
    return has_effect(effect, select(columns, spec.question.terms_of(me.name), dataset))


def check_columns(plan: Plan, me: Member, dataset: Dataset, columns: Sequence[Column]) -> None:
    """Refuse a `plan` whose analyses or method do not suit the data set's `columns`.

    These are the checks that need the schema. They also refuse a response that is a feature.
    """
    if not columns:
        raise DataError(
            f"{dataset.file} has IDs and no feature. That will do only in a run that hides this "
            "site's members."
        )
    used = columns_in_run(plan, me, dataset, columns)
    features = {fold(column.name) for column in used}
    for number, analysis in enumerate(plan.spec.analyses):
        for option in filter(analysis.outcome.get, ("response", "time", "exposure")):
            with concerning(plan.spec, number, option):
                _check_no_feature(dataset.response_column(analysis.outcome[option]), features)
    scorings = scorings_for(columns, dataset, used)
    mechanism_of(plan.spec).check(Offer(plan, me, dataset, columns, used, scorings))


def check_rows(dataset: Dataset, rows: int) -> None:
    """Refuse a finished match of so many `rows` if they are fewer than `min_rows` is now."""
    if rows < dataset.min_rows:
        detail = f"The run has {rows} shared IDs, and `min_rows` is {dataset.min_rows}."
        raise RoundError(wire.ERROR_CODE_TOO_FEW_ROWS, detail)


def check_sent(dataset: Dataset, header: SketchHeader) -> None:
    """Refuse to send a release whose `header` has features' names, unless `share_schema` is on."""
    if header.names and not dataset.share_schema:
        detail = "The run's stored release has its features' names, and `share_schema` is now off."
        raise RoundError(wire.ERROR_CODE_SCHEMA_NOT_SHARED, detail)


def check_charge(dataset: Dataset, charge: Charge) -> None:
    """Refuse a release whose `charge` is that of a public data set, unless it is still `public`.

    Such a release has no noise.
    """
    if charge.method == PUBLIC and not dataset.public:
        detail = "The run's stored sketch has no noise, and the data set is not `public`."
        raise RoundError(wire.ERROR_CODE_METHOD_NOT_ALLOWED, detail)


def _check_no_feature(response: str, features: Collection[str]) -> None:
    if fold(response) in features:
        raise RoundError(
            wire.ERROR_CODE_RESPONSE_NOT_LISTED,
            f'The response "{response}" is a feature here, so it would be used to explain itself. '
            "Add it to `responses`, or to `exclude`.",
        )


def _check_listed(name: str, option: str, dataset: Dataset) -> None:
    if not dataset.has_response(name):
        raise RoundError(
            wire.ERROR_CODE_RESPONSE_NOT_LISTED,
            f'The run asks for "{name}" in --{option}, which `responses` does not list.',
        )


def _check_schema_stays(plan: Plan, me: Member, dataset: Dataset, number: int) -> None:
    """Refuse the analysis with this `number` if it needs a schema that the site does not share.

    Whether a pattern matches, and how many features it gives, could spell out a column's name.
    """
    question = plan.spec.analyses[number].question
    releases = bool(plan.receivers_of(me))
    terms = question.terms_of(me.name)
    main_terms = plan.spec.question.terms_of(me.name)
    # Sums have a histogram for each term, so a holder can tell the named ones apart by their order.
    are_told_apart = main_terms and plan.spec.method.rules.has_links and not dataset.public
    is_contributor = not me.holds_response
    if any(t[0].is_pattern and (releases or not t[0].crossed_names) for t in terms or ()):
        option, need = "terms", "a pattern in this site's --terms"
    elif releases and terms != main_terms and not are_told_apart:
        option, need = "terms", "only some of the columns that this site releases"
    elif is_contributor and question.effect_among(plan.names)[0] == me.name:
        option, need = "effect", "the effect of one of this site's columns"
    elif is_contributor and me.name in {column.party for column in question.by_columns}:
        option, need = "by", "subgroups by one of this site's columns"
    else:
        return
    with concerning(plan.spec, number, option):
        raise RoundError(
            wire.ERROR_CODE_SCHEMA_NOT_SHARED,
            f"The run asks for {need}, which needs `share_schema = true` here.",
        )


def _check_peer(member: Member, dataset: Dataset) -> None:
    """Refuse a `member` that `peers` does not list, or whose key is not pinned as required."""
    if dataset.peers is None and not dataset.require_pins:
        return
    pins = [peer.fingerprint for peer in dataset.peers or () if peer.name == member.name]
    key = fingerprint(member.certificate)
    if not pins:
        reason = f"The run includes {member.name}, which `peers` does not list."
    elif dataset.require_pins and not any(pins):
        reason = (
            f"The run includes {member.name}, whose key `peers` does not pin, and `require_pins` "
            "is set. Ask its owner for the NAME@FINGERPRINT that `pride-party check` shows there."
        )
    elif any(pins) and key not in pins:
        reason = (
            f"The run includes {member.name}@{key}, and `peers` pins another key for that name. "
            "Ask its owner, not the coordinator, whether its key has changed."
        )
    else:
        return
    raise RoundError(wire.ERROR_CODE_PEER_NOT_ALLOWED, reason, member.name)


def _check_least_epsilon(plan: Plan, dataset: Dataset) -> None:
    """Refuse a run that costs less than `min_epsilon`.

    A large ε with a tiny δ is cheap too, so costs are compared, at the budget's δ.
    """
    spec = plan.spec
    delta = dataset.budget.delta
    if dataset.min_epsilon is None or spec.epsilon is None:
        return
    if (cost := cost_of(spec.epsilon, spec.delta)) < cost_of(dataset.min_epsilon, delta):
        raise RoundError(
            wire.ERROR_CODE_DECLINED,
            f"The run would cost ε = {epsilon_of(cost, delta):.4g} at the budget's δ = {delta:g}, "
            f"and `min_epsilon` is {dataset.min_epsilon:g}. The least run allowed has "
            f"--epsilon {dataset.min_epsilon:g} --delta {delta:g}.",
            limit=wire.LIMIT_MIN_EPSILON,
        )


def _check_release(plan: Plan, dataset: Dataset) -> None:
    """Refuse a release for a unit that `units` does not list, or that costs over `max_epsilon`."""
    spec = plan.spec
    if spec.unit not in dataset.units:
        raise RoundError(
            wire.ERROR_CODE_UNIT_NOT_ALLOWED,
            f"The run asks for the unit {spec.unit}, which `units` does not list.",
        )
    if dataset.max_epsilon is None or spec.epsilon is None:
        return
    # A small ε with a large δ is not cheap, so costs are compared, at the budget's δ.
    cost = total_cost([mechanism_of(spec).multiplier(spec)])
    if cost > (limit := cost_of(dataset.max_epsilon, dataset.budget.delta)):
        raise RoundError(
            wire.ERROR_CODE_EPSILON_TOO_LARGE,
            f"The run would cost ε = {epsilon_of(cost, dataset.budget.delta):.4g} at the budget's "
            f"δ = {dataset.budget.delta:g}, and `max_epsilon` is {dataset.max_epsilon:g}. With its "
            f"δ, a run may have up to --epsilon {largest_epsilon(limit, spec.delta):g}.",
        )
