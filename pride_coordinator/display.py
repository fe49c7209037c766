"""How the coordinator's commands list parties and runs."""

from collections.abc import Sequence

from pride_protocol.asking import Asking
from pride_protocol.plan import state_name
from pride_protocol.spec import RunSpec
from pride_protocol.terminal import format_table
from pride_protocol.v1.coordinator_pb2 import PartyStatus, RunStatus


def party_json(party: PartyStatus) -> dict[str, object]:
    """One entry of `parties --json`."""
    return {
        "name": party.name,
        "online": party.online,
        "address": party.hello.address or None,
        "relay": party.hello.relay,
        "version": party.hello.version or None,
        "certificate_expires": party.certificate_expires or None,
        "datasets": {d.name: {"responses": list(d.responses)} for d in party.hello.datasets},
    }


def parties_table(parties: Sequence[PartyStatus]) -> str:
    """A row for each party, with its address, version, certificate and data sets."""
    return format_table(
        ["party", "state", "address", "version", "certificate until", "data sets (responses)"],
        (
            [
                party.name,
                "online" if party.online else "offline",
                party.hello.address or (_dialling(party) if party.HasField("hello") else ""),
                party.hello.version[:20] or ("0.1.0" if party.HasField("hello") else ""),
                party.certificate_expires.partition("T")[0],
                "; ".join(
                    d.name + (f" ({', '.join(d.responses)})" if d.responses else "")
                    for d in party.hello.datasets
                ),
            ]
            for party in parties
        ),
    )


def _dialling(party: PartyStatus) -> str:
    return "dials out, or by relay" if party.hello.relay else "dials out"


def runs_table(runs: Sequence[RunStatus]) -> str:
    """A row for each run."""
    rows = []
    for status in runs:
        spec = RunSpec.from_wire(status.plan.spec)
        parties = ", ".join(member.name for member in status.plan.members)
        run = [status.plan.run_id, status.started, state_name(status.state)]
        rows.append([*run, spec.dataset, spec.response, spec.method, spec.epsilon, parties])
        rows[-1].append(Asking.stored_in(status.plan).party or "operator")
    header = ["run", "started", "state", "data set", "response", "method", "ε", "parties", "asker"]
    return format_table(header, rows)
