"""What the coordinator tells a monitoring system."""

from collections import Counter

from pride_coordinator.registry import Registry
from pride_coordinator.relay import Relay
from pride_coordinator.schedule import Schedule
from pride_protocol.certificates import expiry
from pride_protocol.metrics import Measure
from pride_protocol.plan import state_name
from pride_protocol.v1.run_pb2 import RunState

_RELAYED_STEP = 10**9
"""In bytes. A match sends 99 for each ID, so an exact count would give away the lists' lengths."""


def measures(registry: Registry, schedule: Schedule, relay: Relay) -> list[Measure]:
    """Each is in docs/operations.md."""
    parties = registry.parties()
    online = {party.name: schedule.is_online(party.name) for party in parties}
    ends = {party.name: expiry(party.certificate).timestamp() for party in parties}
    counts = Counter(status.state for status in registry.runs())
    states = {state_name(state): counts[state] for state in RunState.values() if state}
    relayed = relay.bytes_passed // _RELAYED_STEP * _RELAYED_STEP
    return [
        Measure("party_online", "Whether the party has a control stream.", online, "party"),
        Measure(
            "certificate_expiry_timestamp_seconds", "When its certificate ends.", ends, "party"
        ),
        Measure("runs", "The runs in each state.", states, "state"),
        Measure("retried_rounds_total", "Rounds that started again.", schedule.retried_rounds),
        Measure("relayed_bytes_total", "Bytes that the relay passed on, in whole GB.", relayed),
    ]
