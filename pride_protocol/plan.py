"""A run's plan: its parameters, its members, and who talks to whom."""

import re
from dataclasses import dataclass, field
from typing import Self

from pride_protocol.asking import Asking
from pride_protocol.certificates import Identity, Role, fingerprint, single
from pride_protocol.choices import Unit
from pride_protocol.errors import UsageError
from pride_protocol.names import Address, check_name
from pride_protocol.question import Question
from pride_protocol.spec import RunSpec, naming_analysis
from pride_protocol.terms import Atom, Function, Term, term_text
from pride_protocol.v1 import run_pb2 as wire

MAX_MEMBERS = 256
"""The most parties that one run may have."""

APPROVAL_DAYS = 14
"""How long an owner has to approve a run, in days."""

OFFER_SECONDS = (APPROVAL_DAYS + 1) * 24 * 3600
"""The longest wait for all members to accept a run, in seconds: a day more than an owner has."""

ROUND_SECONDS = 48 * 3600
"""The longest time that a round after the offer may take, in seconds."""

ROUNDS = (
    wire.ROUND_OFFER,
    wire.ROUND_MATCH,
    wire.ROUND_RELEASE,
    wire.ROUND_EXCHANGE,
    wire.ROUND_SOLVE,
)
"""The rounds of a run, in their order."""


def round_name(number: wire.Round.ValueType) -> str:
    """The name of a round, as messages and JSON spell it."""
    return wire.Round.Name(number).removeprefix("ROUND_").lower()


def state_name(number: wire.RunState.ValueType) -> str:
    """The name of a run's state, as messages and JSON spell it."""
    return wire.RunState.Name(number).removeprefix("RUN_STATE_").lower()


def is_run_id(text: str) -> bool:
    """Whether the `text` may be a run's ID. That names a folder at each site, so it is plain."""
    return re.fullmatch(r"[a-z0-9][a-z0-9-]{0,63}", text) is not None


@dataclass(frozen=True)
class Member:
    """One party in a run's plan. Its `address` is None if it only dials out."""

    name: str
    address: Address | None
    holds_response: bool
    certificate: bytes
    relay: bool = False
    """Whether this member and the coordinator both allow the relay."""
    keeps_matches: bool = False
    """Whether this member's version can use an earlier run's match again."""

    @property
    def identity(self) -> Identity:
        return Identity(self.name, Role.PARTY)

    @classmethod
    def from_wire(cls, message: wire.Member) -> Self:
        """Check a received `message`. Raise `UsageError` unless it is valid."""
        name = check_name(message.name, "party")
        try:
            certificate = single(message.certificate)
            genuine = Identity.of(certificate) == Identity(name, Role.PARTY)
        except ValueError:
            genuine = False
        if not genuine:
            raise UsageError(f"The plan has no valid certificate for {name}.")
        address = Address.parse(message.address) if message.address else None
        return cls(
            name, address, message.holds_response, certificate, message.relay, message.keeps_matches
        )


def listener(first: Member, second: Member) -> Member | None:
    """Which of two members the other one dials. None if neither can be reached.

    This is the one rule for who dials whom: the `first` if it listens, or else the `second` if it
    does, or else the `first` through the relay. For a release, its sender comes first.
    """
    relayed = first if first.relay and second.relay else None
    return next((member for member in (first, second) if member.address), relayed)


@dataclass(frozen=True)
class Plan:
    """All that a party is asked to accept for a run. Making an invalid one raises `UsageError`."""

    run_id: str
    spec: RunSpec
    members: tuple[Member, ...]
    asking: Asking = field(default_factory=Asking)

    def __post_init__(self) -> None:
        if not is_run_id(self.run_id):
            raise UsageError("A run's ID is up to 64 lowercase letters, digits and hyphens.")
        if not 2 <= len(self.members) == len({m.name.lower() for m in self.members}) <= MAX_MEMBERS:
            raise UsageError(f"A run needs from 2 to {MAX_MEMBERS} different parties.")
        if not self.holders:
            raise UsageError(f'No party in the run holds the response "{self.spec.response}".')
        if self.asking.party not in ("", *self.names):
            raise UsageError(f"{self.asking.party} can ask only for a run that it is in.")
        if self.spec.hide_members:
            self._check_can_hide(self.spec.hide_members)
        for first, second in reversed(self._pairs()):
            if listener(first, second) is None:
                raise UsageError(
                    f"{first.name} and {second.name} both only dial out, so they cannot reach each "
                    "other. One of them must set `listen` in its configuration, or both of them "
                    "and the coordinator must set `relay = true`."
                )
        for analysis in self.spec.analyses:
            with naming_analysis(analysis.name):
                self._check_question(analysis.question)
                self._check_by(analysis.question)
                self._check_narrower(analysis.question)

    def _check_can_hide(self, name: str) -> None:
        """Refuse a run that could not keep the members of the party with this `name` hidden."""
        spec = self.spec
        rules = spec.method.rules
        if name not in self.names:
            problem = f"names no party in the run. The parties are: {', '.join(self.names)}"
        elif len(self.members) > 2:
            problem = f"needs a run of two parties, and this has {len(self.members)}. Use --parties"
        elif len(self.holders) > 1:
            problem = (
                f'needs one holder of the response, and both parties list "{spec.response}". Take '
                "it out of `responses` at one site, and exclude it there"
            )
        elif not rules.releases:
            return
        elif self.holders[0].name == name:
            if rules.serves_hidden_holder:
                return
            problem = f"needs --method sums, because {name} holds the response"
        elif not rules.is_protected:
            problem = f"needs a protected method, and {spec.method} would show them. Use sums"
        elif spec.unit != Unit.RECORD:
            problem = (
                f"needs --unit record, because being in the file of {name} changes a whole row"
            )
        else:
            return
        raise UsageError(f"--hide-members {name} {problem}.")

    def is_hidden(self, member: Member) -> bool:
        """Whether the run hides which people this `member` has."""
        return member.name == self.spec.hide_members

    @property
    def hides_holder(self) -> bool:
        """Whether the run hides which people the holder of the response has."""
        return self.is_hidden(self.holders[0])

    def most_fitted_rows(self, rows: int, padded_ids: int) -> int:
        """How many of the run's `rows` a holder can have, if the hidden list has `padded_ids`."""
        return min(rows, padded_ids) if self.hides_holder else rows

    def _pairs(self) -> list[tuple[Member, Member]]:
        """The pairs of members that talk to each other, in the exchange or in the match."""
        pairs = [(sender, holder) for holder in self.holders for sender in self.senders_to(holder)]
        return pairs + [(self.hub, spoke) for spoke in self.ring[1:]]

    @property
    def relayed(self) -> set[frozenset[str]]:
        """The names of each pair that talks through the relay."""
        return {
            frozenset((first.name, second.name))
            for first, second in self._pairs()
            if not (first.address or second.address)
        }

    def _check_question(self, question: Question) -> None:
        for option, names in (("--terms", question.terms), ("--where", question.where)):
            if unknown := sorted(set(names) - set(self.names)):
                raise UsageError(
                    f'{option} starts with "{unknown[0]}=", which is no party in the run. The '
                    f"parties are: {', '.join(self.names)}."
                )
        for member in self.members:
            if member.name in question.where and not member.holds_response:
                raise UsageError(
                    f"--where names {member.name}, which does not hold the response. A subgroup "
                    f"can only be chosen by a column of {self.holders[0].name} or another holder."
                )
            if self.receivers_of(member):
                question.check_releasable(member.name, self.spec.method)

    def _check_by(self, question: Question) -> None:
        holders = [holder.name for holder in self.holders]
        for column in question.by_columns:
            if column.party not in self.names and (column.party or len(holders) > 1):
                raise UsageError(
                    f'--by must say whose column "{column.name}" is, as PARTY:NAME. The parties '
                    f"are: {', '.join(self.names)}."
                )
            if column.party in (None, *holders):
                continue
            if not self.spec.method.rules.knows_peer_columns:
                raise UsageError(
                    f"--by a column of {column.party}, which does not hold the response, needs "
                    "--method sums."
                )
            if question.effect_among(self.names)[0] not in (None, *holders):
                raise UsageError(
                    "--effect and --by cannot both be columns of parties without the response, as "
                    "no release has their product with it. Use a holder's column for one."
                )

    def _check_narrower(self, question: Question) -> None:
        """Refuse a further analysis whose `question` needs more of a party than it releases."""
        main = self.spec.question
        for member in self.members:
            terms, released = question.terms_of(member.name), main.terms_of(member.name)
            if terms == released or not self.receivers_of(member):
                continue
            if not self.spec.method.rules.knows_peer_columns:
                raise UsageError(f"Other --terms of {member.name} need --method sums.")
            allowed = {_plain(term) for term in released or terms or ()}
            allowed |= {_plain((Atom(t[0].name),)) for t in released or () if _is_spline(t)}
            has_pattern = any(term[0].is_pattern for term in released or ())
            is_named = terms is not None and not any(term[0].is_pattern for term in terms)
            if not (is_named and (has_pattern or allowed.issuperset(map(_plain, terms or ())))):
                raise UsageError(
                    f"The --terms of {member.name} must name some of those in the main analysis, "
                    "which are all that it releases, and have no pattern."
                )

    @classmethod
    def from_wire(cls, message: wire.Plan) -> Self:
        """Check a received `message`. Raise `UsageError` unless it is valid."""
        members = tuple(Member.from_wire(member) for member in message.members)
        return cls(
            message.run_id,
            RunSpec.from_wire(message.spec),
            members,
            Asking.from_wire(message.asking),
        )

    @property
    def terms(self) -> object:
        """The part of the plan that a party accepts, and that must stay equal throughout the run.

        Addresses may change, and so may certificates as long as their keys do not.
        """
        keys = [(m.name, m.holds_response, fingerprint(m.certificate)) for m in self.members]
        return self.run_id, self.spec, keys, self.asking

    @property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    @property
    def hub(self) -> Member:
        """The member through which the IDs are matched."""
        return next((member for member in self.members if member.address), self.members[0])

    @property
    def ring(self) -> list[Member]:
        """The order of the match: the hub, and then its spokes."""
        hub = self.hub
        return sorted(self.members, key=lambda member: member != hub)

    @property
    def holders(self) -> list[Member]:
        return [member for member in self.members if member.holds_response]

    def member(self, name: str) -> Member | None:
        """The member with this `name`, if there is one."""
        return next((member for member in self.members if member.name == name), None)

    def linked_to(self, member: Member, step: wire.Round.ValueType) -> list[Member]:
        """The members with which this `member` has a link in the round `step`.

        In the match, the hub has one with each spoke. In the exchange of a method that has links, a
        holder has one with each sender.
        """
        if step == wire.ROUND_MATCH:
            return self.ring[1:] if member == self.hub else [self.hub]
        partners = [*self.senders_to(member), *self.receivers_of(member)]
        return [m for m in self.members if m in partners and self.spec.method.rules.has_links]

    def link_listener(self, one: Member, other: Member) -> Member | None:
        """Which end of a link is dialled. The earlier one in the ring comes first."""
        return listener(*sorted((one, other), key=self.ring.index))

    def receivers_of(self, sender: Member) -> list[Member]:
        """The only members that may have the `sender`'s release."""
        if not self.spec.method.rules.releases:
            return []
        return [member for member in self.holders if member != sender]

    def senders_to(self, receiver: Member) -> list[Member]:
        """The members whose releases the `receiver` gets."""
        gets_sketches = receiver.holds_response and self.spec.method.rules.releases
        return [member for member in self.members if gets_sketches and member != receiver]


def _plain(term: Term) -> str:
    """The `term`'s text, without the differences in case and spacing that names may have."""
    return "".join(term_text(term).replace("`", "").casefold().split())


def _is_spline(term: Term) -> bool:
    return term[0].function == Function.SPLINE
