"""How a run's status is shown to whoever has started it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.text import Text

from pride_protocol.asking import Asking
from pride_protocol.choices import Method, Unit
from pride_protocol.errors import code_name, explain, limit_name
from pride_protocol.plan import ROUNDS, round_name, state_name
from pride_protocol.progress import STEPS, progress_json, progress_text
from pride_protocol.run_forecast import forecast_json, forecast_text
from pride_protocol.shapes import favours_kernel
from pride_protocol.spec import RunSpec
from pride_protocol.terminal import format_table, tell
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import Report, RunStatus

_STEPS_PER_LINE = 5
"""The steps of long work between two lines of a log, which cannot be redrawn as a terminal can."""


def finished_round(status: RunStatus, party: str) -> wire.Round.ValueType:
    """The last round that the `party` has reported as done."""
    report = status.reports.get(party, Report())
    return wire.ROUND_UNSPECIFIED if report.awaits_approval else report.round


def run_json(status: RunStatus) -> dict[str, object]:
    """The object that `run`, `status` and `runs` print with --json."""
    parties = {}
    for member in status.plan.members:
        report = status.reports.get(member.name, Report())
        finished = finished_round(status, member.name)
        parties[member.name] = {
            "holds_response": member.holds_response,
            "finished_round": round_name(finished) if finished else None,
            "awaits_approval": member.name in undecided(status),
            "columns": report.columns or None,
            "rows": report.rows or None,
            "padded_ids": report.padded_ids or None,
            "progress": progress_json(status.progress.get(member.name)),
        }
    error = None
    if status.HasField("failure"):
        error = {
            "code": code_name(status.failure.code),
            "party": status.failure.party or None,
            "limit": limit_name(status.failure.limit),
            "message": explain(status.failure, status.plan.spec),
        }
    return {
        "run_id": status.plan.run_id,
        "started": status.started,
        "state": state_name(status.state),
        "round": round_name(status.round),
        "parameters": RunSpec.from_wire(status.plan.spec).to_json(),
        **Asking.stored_in(status.plan).to_json(),
        "parties": parties,
        "error": error,
        "forecast": forecast_json(status),
    }


def heading(status: RunStatus) -> str:
    """The run's ID and parameters, on one line."""
    return f"Run {status.plan.run_id}: {RunSpec.from_wire(status.plan.spec)}"


def rounds_table(status: RunStatus) -> str:
    """A row for each party and a column for each round."""

    def mark(party: str, step: int) -> str:
        if step <= finished_round(status, party):
            return "done"
        if step > status.round:
            return "-"
        if status.state == wire.RUN_STATE_RUNNING:
            return "waiting" if party in undecided(status) else "working"
        return "failed" if party == status.failure.party else "stopped"

    rows = []
    for member in status.plan.members:
        report = status.reports.get(member.name, Report())
        marks = [mark(member.name, step).ljust(7) for step in ROUNDS]
        rows.append([member.name, *marks, report.columns or None, report.rows or None])
    counted = "rows" if status.plan.spec.hide_members else "shared rows"
    return format_table(["party", *map(round_name, ROUNDS), "features", counted], rows)


def outcome(status: RunStatus) -> str:
    """How the run ended or where it stands, and what to do next."""
    run_id, step = status.plan.run_id, round_name(status.round)
    if status.state == wire.RUN_STATE_DONE:
        holders = [member.name for member in status.plan.members if member.holds_response]
        commands = (f"  at {name}:  pride-party coefficients {run_id}" for name in holders)
        done = "\n".join(["Done. Each owner reads its own result at its site:", *commands])
        return done + forecast_text(status)
    if status.state == wire.RUN_STATE_FAILED:
        reason = explain(status.failure, status.plan.spec)
        if status.round >= wire.ROUND_RELEASE:
            who = "the coordinator's operator can " * bool(status.plan.asking.party)
            reason += f"\nThen {who}go on at no new cost with: pride-coordinator resume {run_id}"
        return f"Run {run_id} failed in the {step} round. {reason}"
    if status.state == wire.RUN_STATE_CANCELLED:
        spent = "Nothing was released." if status.round < wire.ROUND_RELEASE else _STAYS
        return f"Run {run_id} was cancelled in the {step} round. {spent}"
    return "\n".join([f"Run {run_id} is in the {step} round.", *_waits(status), *_advances(status)])


def _advances(status: RunStatus, every: int = 1) -> list[str]:
    """A line for each party in the middle of long work, if it is at one of `every` few steps."""
    return [
        f"  {party}: {round_name(status.round)} {progress_text(progress)}"
        for party, progress in sorted(status.progress.items())
        if progress.share < 1 and round(progress.share * STEPS) % every == 0
    ]


def undecided(status: RunStatus) -> list[str]:
    """The parties at which the run waits for an approval."""
    running = status.state == wire.RUN_STATE_RUNNING
    return sorted(name for name, r in status.reports.items() if r.awaits_approval and running)


def _waits(status: RunStatus) -> list[str]:
    return [
        f"  {party} waits for its owner:  pride-party approve {status.plan.run_id}"
        for party in undecided(status)
    ] + [
        f"  {party} is offline. The run waits for its owner to start: pride-party serve"
        for party in status.offline
        if status.state == wire.RUN_STATE_RUNNING
    ]


_STAYS = "What a party had released stays charged to its budget."


def _advice(status: RunStatus) -> list[str]:
    """It needs the number of shared rows, so it comes after the match and before any release."""
    spec, members = RunSpec.from_wire(status.plan.spec), status.plan.members
    favoured = [
        name
        for name, report in sorted(status.reports.items())
        if report.rows and favours_kernel(report.rows, report.columns)
        if any(member.holds_response and member.name != name for member in members)
    ]
    if spec.method not in (Method.PRIDE, Method.LOCAL) or spec.unit != Unit.CELL or not favoured:
        return []
    if spec.question.effect or spec.hide_members:  # A kernel gives no intervals, and hides no row.
        return []
    return ["Note: at this shape, --method kernel is usually more accurate for the same ε."]


@contextmanager
def progress() -> Iterator[Callable[[RunStatus], None]]:
    """Show a run on standard error: as a live table on a terminal, and line by line elsewhere."""
    console, table = Console(stderr=True), ""
    since: dict[str, float] = {}
    running: str | None = None
    told: set[str] = set()

    def drawn() -> Text:
        """A round can take minutes, and a clock shows that the command is alive."""
        if running is None:
            return Text(table)
        return Text(f"{table}\n{time.monotonic() - since[running]:.0f} s in the {running} round")

    live = Live(console=console, get_renderable=drawn, refresh_per_second=1, redirect_stdout=False)

    def show(status: RunStatus) -> None:
        nonlocal table, running
        lines = [heading(status)]
        if not console.is_terminal:
            lines += [
                f"  {party}: {round_name(step)} done"
                for step in ROUNDS
                for party in sorted(status.reports)
                if step <= finished_round(status, party)
            ]
            lines += _waits(status) + _advances(status, _STEPS_PER_LINE)
        for line in lines + _advice(status):
            if line not in told:
                told.add(line)
                tell(line)
        if console.is_terminal:
            table = "\n".join([rounds_table(status), *_waits(status), *_advances(status)])
            since.setdefault(name := round_name(status.round), time.monotonic())
            running = name if status.state == wire.RUN_STATE_RUNNING else None
            live.start()
            live.refresh()

    try:
        yield show
    finally:
        live.stop()
