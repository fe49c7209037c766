"""Which releases each party has made, so that it can notice when its own state has lost one."""

from collections.abc import Iterable, Iterator

from pride_protocol.spec import RunSpec
from pride_protocol.v1.coordinator_pb2 import PastRelease, Released, Report, RunStatus
from pride_protocol.v1.run_pb2 import ROUND_EXCHANGE, ROUND_RELEASE


def note_release(status: RunStatus, party: str, released: Released) -> None:
    """Add to a run's `status` what a member says that it has `released`. Nothing is taken back."""
    names = [member.name for member in status.plan.members]
    if party in names:
        known = status.releases[party]
        known.served[:] = [name for name in names if name in (*known.served, *released.served)]


def note_exchange(status: RunStatus, party: str) -> None:
    """Add what follows if this `party` holds the response, and has finished the exchange."""
    if any(member.name == party and member.holds_response for member in status.plan.members):
        for sender in status.plan.members:
            if sender.name != party and _has_releases(status):
                note_release(status, sender.name, Released(served=[party]))


def _has_releases(status: RunStatus) -> bool:
    return RunSpec.from_wire(status.plan.spec).method.rules.releases


def past_releases(party: str, runs: Iterable[RunStatus]) -> Iterator[PastRelease]:
    """The `party`'s releases in these `runs`.

    Its reports show them too, which covers older daemons and a note that was lost on the way.
    """
    for status in runs:
        peers = [member for member in status.plan.members if member.name != party]
        holders = [member.name for member in peers if member.holds_response]
        finished = status.reports.get(party, Report()).round
        if not (holders and (party in status.releases or finished >= ROUND_RELEASE)):
            continue
        if _has_releases(status):
            noted = status.releases.get(party, Released()).served
            yield PastRelease(
                released=Released(
                    run_id=status.plan.run_id,
                    served=holders if finished >= ROUND_EXCHANGE else noted,
                ),
                started=status.started,
                spec=status.plan.spec,
                peers=[member.name for member in peers],
            )
