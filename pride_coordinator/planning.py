"""From a request for a run to its plan: who takes part, and who holds the response."""

import secrets
from collections.abc import Sequence
from datetime import UTC, datetime

from pride_coordinator.registry import Party
from pride_protocol.asking import Asking
from pride_protocol.capabilities import KEPT_MATCHES, OPTIONAL_COMPARISON, RELAY, describe_lack
from pride_protocol.certificates import fingerprint
from pride_protocol.errors import PrideError, in_analysis
from pride_protocol.plan import Plan
from pride_protocol.spec import RunSpec
from pride_protocol.v1 import run_pb2 as wire


def draw_plan(
    spec: RunSpec, names: Sequence[str], registered: Sequence[Party], asking: Asking | None = None
) -> wire.Plan:
    """Plan a run of the named parties, or else of all that offer the data set, online or not."""
    parties = _named(names, registered) if names else _offering(spec.dataset, registered)
    for party in parties:
        if party.hello is None:
            raise PrideError(
                f"{party.name} is offline: it has joined but has never connected. Ask its owner to "
                "start `pride-party serve`, or name the other parties with --parties."
            )
        if spec.dataset not in _offers(party):
            raise PrideError(
                f'{party.name} does not offer a data set named "{spec.dataset}". '
                f"It offers: {', '.join(_offers(party)) or 'none'}."
            )
    if len(parties) < 2:
        raise PrideError(
            f"A run needs at least two parties, and this one has only {parties[0].name}. See who "
            f'offers "{spec.dataset}" with: pride-coordinator parties'
        )
    listed = {response for party in parties for response in _offers(party)[spec.dataset]}
    if spec.response not in listed:
        raise PrideError(
            f'No party lists "{spec.response}" as a response of "{spec.dataset}". They list: '
            f"{', '.join(sorted(listed)) or 'none'}. An owner can add a column to `responses` in "
            "its configuration."
        )
    for party in parties:
        offered = _offers(party)[spec.dataset]
        for analysis in spec.analyses if spec.response in offered else ():
            if unlisted := [each for each in analysis.outcome.items() if each[1] not in offered]:
                option, column = unlisted[0]
                raise PrideError(
                    f'{in_analysis(analysis.name)}{party.name} does not list "{column}" as a '
                    f'response of "{spec.dataset}", as --{option} needs, so that it is never a '
                    f"feature. It lists: {', '.join(offered)}. Its owner can add the column to "
                    "`responses`."
                )
    if sum(spec.response in _offers(party)[spec.dataset] for party in parties) > 1:
        parties.sort(key=_insists_on_comparing)  # The first that listens is the hub.
    plan = wire.Plan(
        run_id=f"{datetime.now(UTC):%Y%m%d}-{secrets.token_hex(4)}",
        spec=spec.to_wire(),
        members=[
            wire.Member(
                name=party.name,
                address=party.hello.address if party.hello else "",
                holds_response=spec.response in _offers(party)[spec.dataset],
                certificate=party.certificate,
                relay=party.relay,
                keeps_matches=KEPT_MATCHES in _capabilities(party),
            )
            for party in parties
        ],
        asking=asking.to_wire() if asking else None,
    )
    for party in parties:
        _check_capable(party, plan.spec)
    if Plan.from_wire(plan).relayed:  # Reading it refuses what every party would refuse.
        for party in parties:
            if RELAY not in _capabilities(party):
                raise _too_old(party, "the relay")
    return plan


def refresh_plan(plan: wire.Plan, registered: Sequence[Party]) -> None:
    """Put in the members' present addresses and certificates."""
    parties = {party.name: party for party in registered}
    for member in plan.members:
        party = parties.get(member.name)
        if party is None or fingerprint(party.certificate) != fingerprint(member.certificate):
            raise PrideError(f"{member.name} has been removed, or has a new key. Start a new run.")
        _check_capable(party, plan.spec)
        member.address = party.hello.address if party.hello else ""
        member.certificate, member.relay = party.certificate, party.relay
        member.keeps_matches = KEPT_MATCHES in _capabilities(party)


def _check_capable(party: Party, spec: wire.RunSpec) -> None:
    if lacking := describe_lack(spec, _capabilities(party)):
        raise _too_old(party, lacking)


def _too_old(party: Party, lacking: str) -> PrideError:
    return PrideError(
        f"{party.name} has an older PrIDE, which lacks {lacking} for this run. Ask its owner to "
        "upgrade, or leave it out with --parties."
    )


def _capabilities(party: Party) -> Sequence[str]:
    return party.hello.capabilities if party.hello else ()


def _insists_on_comparing(party: Party) -> bool:
    return OPTIONAL_COMPARISON not in _capabilities(party)


def _offers(party: Party) -> dict[str, Sequence[str]]:
    return {d.name: d.responses for d in party.hello.datasets} if party.hello else {}


def _named(names: Sequence[str], registered: Sequence[Party]) -> list[Party]:
    known = [party.name for party in registered]
    for name in names:
        if name not in known:
            raise PrideError(
                f'No party named "{name}" has joined. These have: {", ".join(known) or "none"}.'
            )
    return [party for party in registered if party.name in names]


def _offering(dataset: str, registered: Sequence[Party]) -> list[Party]:
    """A party that has never connected may offer the data set too, so it is not left out."""
    parties = [party for party in registered if party.hello is None or dataset in _offers(party)]
    if not parties:
        offered = sorted({name for party in registered for name in _offers(party)})
        raise PrideError(
            f'No party offers a data set named "{dataset}". They offer: '
            f"{', '.join(offered) or 'none'}. See: pride-coordinator parties"
        )
    return parties
