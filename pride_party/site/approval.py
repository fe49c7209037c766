"""An offer in plain words, for an owner who must approve it."""

import math
from collections.abc import Mapping, Sequence

from pride_party.analysis.membership import PRESENT
from pride_party.config import Dataset
from pride_party.data.source import fold, listing, quoted
from pride_party.data.table import Column
from pride_party.methods.mechanisms import mechanism_of, sending_mechanism
from pride_party.privacy.calibration import epsilon_of, guess_rate
from pride_party.privacy.charge import Charge
from pride_party.site.hiding import effort_at
from pride_party.site.keys import pin
from pride_party.site.ledger import Ledger, cost_of, largest_epsilon
from pride_party.site.policy import MOST_ATTEMPTS, compares_responses
from pride_protocol.forecast import forecast
from pride_protocol.hiding import TYPICAL_FEATURES, padded_length
from pride_protocol.plan import Member, Plan
from pride_protocol.v1.owner_pb2 import RequestPart
from pride_protocol.v1.run_pb2 import ROUND_MATCH

_Parts = dict[str, list[str]]
"""The lines of some parts of a request, by their labels. A part without lines is left out."""

NOT_COVERED = "Outside the budget, and without noise, others learn"
"""The label of the part of a request that lists what the guarantee does not cover."""

_MOST_COLUMNS_NAMED = 200
"""The most columns that a request for approval lists by name."""


def describe_request(
    plan: Plan,
    me: Member,
    dataset: Dataset,
    columns: Sequence[Column],
    people: int,
    charge: Charge,
    ledger: Ledger,
) -> list[RequestPart]:
    """What an owner is asked to approve: who asks and why, for what, and at what cost.

    `columns` are those that the run uses, or none if it only serves a stored release. `people` is
    the number of rows in the site's file.
    """
    spec = plan.spec
    asking = plan.asking
    gets = "no result of your own"
    if me.holds_response:
        penalty = "by cross-validation" if spec.penalty is None else f"= {spec.penalty:g}"
        gets = (
            "the coefficients of your own features, and of any that a peer names "
            f"(λ {penalty}, solver {spec.solver})"
        )
    features = sum(len(column.features) for column in columns)
    parts: _Parts = {
        "": [
            f'Run {plan.run_id}: {asking.asker} asks to use your data set "{charge.dataset}" to '
            f'explain "{dataset.response_column(spec.response)}" ({spec.loss} loss, method '
            f"{spec.method})."
        ],
        "Purpose": [f"“{asking.purpose}”" if asking.purpose else "none is given."],
        "Reference": [f"“{asking.reference}”" if asking.reference else "none is given."],
        "Source": ["who asks, and why, is the coordinator's word. This site cannot check it."],
        "Question": spec.question.described() + spec.further_described(),
        "With": [pin(member.certificate) for member in plan.members if member != me],
        "People": [f"your file has {people:,}."] * bool(people),
        "You get": [f"{gets}."],
    }
    parts |= _hiding_lines(plan, me, dataset, people, features)
    parts |= _release_lines(plan, me, dataset, columns, charge, ledger)
    releases = bool(plan.receivers_of(me))
    knows_rows = people and (me.holds_response or not spec.hide_members)
    if spec.method.rules.is_protected and knows_rows and not (releases and dataset.public):
        found = forecast(spec, people, [features if releases else 1])
        whose = "your" if releases else "a peer's few"
        parts["Forecast"] = [
            f"at best {found.verdict}. If all your {people:,} people are shared, up to "
            f"{found.share:.0%} of the adjustment for {whose} features comes through the noise."
        ]
    parts[NOT_COVERED] = _outside_budget(
        plan, me, dataset, columns, people, ledger.matches(charge.dataset)
    )
    return [RequestPart(label=label, lines=lines) for label, lines in parts.items() if lines]


def request_text(parts: Sequence[RequestPart]) -> str:
    """The `parts` of a request, for a terminal."""
    lines = []
    for part in parts:
        if part.label == NOT_COVERED:
            lines += [f"{part.label}:", *(f"  - {line}" for line in part.lines)]
        else:
            lines.append(
                (part.label and f"{part.label}:".ljust(12)) + f"\n{'':12}".join(part.lines)
            )
    return "\n".join(lines)


def _release_lines(
    plan: Plan,
    me: Member,
    dataset: Dataset,
    columns: Sequence[Column],
    charge: Charge,
    ledger: Ledger,
) -> _Parts:
    """What the site would release, and what that costs."""
    spec = plan.spec
    if not (names := ", ".join(member.name for member in plan.receivers_of(me))):
        return {
            "You send": [
                f"no release. Only {mechanism_of(spec).describe_traffic()} leave the site."
            ],
            "Columns": [f"{_column_list(columns)}, which stay here."] * bool(columns),
            "Cost": ["none of the budget, but see below."],
        }
    if ledger.charge_of(plan.run_id):
        stored = mechanism_of(spec).describe_stored(is_charged=bool(charge.cost))
        paid = "none, as that is already charged" if charge.cost else "UNPROTECTED"
        return {
            "You send": [f"{stored}, to {names}."],
            "Cost": [f"{paid}. See it with: pride-party sent {plan.run_id}"],
        }
    offer = sending_mechanism(spec, dataset).describe_offer(
        spec, sum(len(c.features) for c in columns)
    )
    sent = {"You send": [f"{offer}, to {names}."], "Columns": [f"{_column_list(columns)}."]}
    return sent | _cost_lines(plan, me, dataset, charge, ledger)


def _hiding_lines(plan: Plan, me: Member, dataset: Dataset, people: int, features: int) -> _Parts:
    """What a run with hidden members hides from whom, which people it covers, and what it takes."""
    if not plan.spec.hide_members:
        return {}
    [peer] = [member.name for member in plan.members if member != me]
    whole_file = f"your whole file of {people:,} people" if people else "your whole file"
    if plan.is_hidden(me):
        hidden = (
            f"which people you have, from {peer} and the coordinator. You learn which of yours "
            f"{peer} has"
        )
        covered = (
            f"The release covers {whole_file}, as far as {peer} lists them. Each other person on "
            'its list gets your `absent` values, and "present" tells the two apart'
        )
    else:
        hidden = (
            f"which people {peer} has, from you and the coordinator. You will not learn which of "
            "yours are in the study, or how many, so `min_rows` cannot be checked"
        )
        covered = (
            f"The release covers {whole_file}. Everyone is in its histograms, and {peer} chooses "
            "unseen who is in its sums, which may be one person"
        )
    parts = {"Hidden": [f"{hidden}."], "Covers": [f"{covered}."] * bool(plan.receivers_of(me))}
    if people and plan.spec.method.rules.has_links and not plan.is_hidden(me):
        effort = effort_at(plan, me, people, features)
        parts["It takes"] = [f"{effort}, if {peer} has {TYPICAL_FEATURES} features."]
    return parts


def _column_list(columns: Sequence[Column]) -> str:
    names = ", ".join(
        (f"log({quoted(column.name)})" if column.is_logged else quoted(column.name))
        + (f" ({len(column.levels)} levels)" if column.levels else "")
        for column in columns[:_MOST_COLUMNS_NAMED]
    )
    more = len(columns) - _MOST_COLUMNS_NAMED
    return names + (f" and {more:,} more, which `pride-party check --json` lists" * (more > 0))


def _outside_budget(
    plan: Plan,
    me: Member,
    dataset: Dataset,
    columns: Sequence[Column],
    people: int,
    counts: Mapping[str, int],
) -> list[str]:
    """A phrase for each thing that others learn without noise, which the budget does not cover.

    `counts` has each peer's number of matches so far.
    """
    response = dataset.response_column(plan.spec.response)
    most = "" if dataset.max_peer_ids is None else f", up to {dataset.max_peer_ids:,},"
    so_far = ", ".join(f"{counts.get(m.name, 0)} with {m.name}" for m in plan.members if m != me)
    facts = [
        f"which of the IDs that a peer lists{most} are in your file. The run may try "
        f"that up to {MOST_ATTEMPTS[ROUND_MATCH]} times (matches so far: {so_far})",
        "how many people and how many features you have",
    ]
    if plan.is_hidden(me):
        padded = padded_length(people, dataset.pad_to)
        facts = [f"that you have at most {padded:,} people, and how many features you have"]
        if plan.receivers_of(me) and (undeclared := _undeclared(columns, dataset)):
            facts.append(
                f"how many levels {listing(undeclared)} had when the file was first read. A level "
                "that one person alone has shows that person, unless `levels` declares them all"
            )
    if any(
        me.name in {*each.terms, *each.where, *(column.party for column in each.by_columns)}
        or (each.effect and me.holds_response)
        for each in (analysis.question for analysis in plan.spec.analyses)
    ):
        facts.append(
            "that you have the columns which the question names, and of what kind they are"
        )
    if me.holds_response:
        facts += mechanism_of(plan.spec).told_by_holder()
    if dataset.share_schema and plan.receivers_of(me):
        facts.append(
            "the names, levels and units of the features that you send, and so their noisy "
            "coefficients and means"
        )
    if me.holds_response:
        for analysis in plan.spec.analyses:
            outcome = '" with "'.join(map(dataset.response_column, analysis.outcome_columns))
            facts.append(f'that "{outcome}", over your whole file, suits {analysis.loss} loss')
    if compares_responses(plan, me, dataset):
        facts.append(
            f'whether your "{response}" equals theirs in the shared rows. A peer chooses those, so '
            "each match can tell it a person's response"
        )
    if me.holds_response:
        how = "by probing this machine's load, roughly " * (
            dataset.hide_solve_time or plan.is_hidden(me)
        )
        cause = "the shared rows' cells and responses"
        cause += ", and on how many there are" * plan.is_hidden(me)
        facts.append(f"{how}how long your solve takes, which depends on {cause}")
    return list(dict.fromkeys(facts))


def _undeclared(columns: Sequence[Column], dataset: Dataset) -> list[str]:
    """The names of the categories whose levels come from the file's cells."""
    declared = {*map(fold, dataset.levels)}
    return [c.name for c in columns if c.levels and c != PRESENT and fold(c.name) not in declared]


def _cost_lines(plan: Plan, me: Member, dataset: Dataset, charge: Charge, ledger: Ledger) -> _Parts:
    spec = plan.spec
    budget = dataset.budget
    protection = sending_mechanism(spec, dataset).describe_protection(spec)
    if not charge.cost:
        return {"Cost": [f"UNPROTECTED. {protection}."]}
    spent, held = ledger.spent(charge.dataset), ledger.held(charge.dataset)
    limit, left = "no limit", []
    if math.isfinite(budget.epsilon):
        limit = f"a budget of {budget.epsilon:g}"
        fits = largest_epsilon(cost_of(budget.epsilon, budget.delta) - spent - held, budget.delta)
        left = [f"room for a further run of ε = {fits:g}." if fits else "room for no further run."]
    together = "That"
    if held > charge.cost:
        together = "With the other runs that are waiting or under way, that"
    beside = ". It hides no ID and no response"
    if plan.is_hidden(me):
        beside = ", and whether that person is in your file at all"
    return {
        "Cost": [
            f"ε = {spec.epsilon:g} at δ = {spec.delta:g}. {together} takes the data set from ε = "
            f"{epsilon_of(spent, budget.delta):.3g} to {epsilon_of(spent + held, budget.delta):.3g}"
            f", with {limit} (δ = {budget.delta:g}). It cannot be taken back."
        ],
        "Then left": left,
        "It hides": [f"{protection}{beside}."],
        "What ε is": [
            "take a peer who knows your whole file but one fact about one patient, and must guess "
            "between two equally likely answers. Without any release it is right 50% of the time. "
            f"With this one it is right at most {guess_rate(charge.cost):.0%} of the time, and "
            f"with all of this data set's releases at most {guess_rate(spent + held):.0%}."
        ],
    }
