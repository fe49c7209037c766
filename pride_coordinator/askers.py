"""What a member may ask of the coordinator: its own runs, and not too many of them."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import grpc

from pride_protocol.transport import RefusalError
from pride_protocol.v1.coordinator_pb2 import RunStatus
from pride_protocol.v1.run_pb2 import RUN_STATE_RUNNING

MOST_OPEN_REQUESTS = 5
"""The most runs of one asker that may be under way. Each may be waiting for other sites' owners."""

MOST_DAILY_REQUESTS = 100
"""The most runs that one asker may start in 24 hours. Each is in every member's audit log."""


def check_may_ask(members_may_ask: bool) -> None:
    """Refuse a member's request, unless the coordinator's setting allows those."""
    if not members_may_ask:
        raise RefusalError(
            "Only the role operator may start runs here. For a site to ask, the coordinator's "
            "operator must set `members_may_ask = true`, and restart the coordinator."
        )


def check_not_flooding(party: str, runs: Sequence[RunStatus]) -> None:
    """Refuse another request of this `party` if it has reached a limit, among all `runs`."""
    own = [run for run in runs if run.plan.asking.party == party]
    under_way = [run.plan.run_id for run in own if run.state == RUN_STATE_RUNNING]
    since = datetime.now(UTC) - timedelta(days=1)
    if len(under_way) >= MOST_OPEN_REQUESTS:
        reason = (
            f"{party} has {MOST_OPEN_REQUESTS} requests under way, which is the limit. Wait for "
            f"one, or stop one with: pride-party cancel {under_way[0]}"
        )
    elif sum(datetime.fromisoformat(run.started) > since for run in own) >= MOST_DAILY_REQUESTS:
        reason = (
            f"{party} has asked for {MOST_DAILY_REQUESTS} runs in 24 hours, which is the limit. "
            "Ask again tomorrow."
        )
    else:
        return
    raise RefusalError(reason, grpc.StatusCode.RESOURCE_EXHAUSTED)
