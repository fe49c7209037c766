"""What a finished run that released nothing shows of the runs that could follow it."""

from dataclasses import dataclass, replace

from pride_protocol.choices import Unit
from pride_protocol.forecast import MODERATE_CORRELATION, Forecast, forecasts, least_epsilon
from pride_protocol.hiding import Effort
from pride_protocol.plan import Plan
from pride_protocol.spec import RunSpec
from pride_protocol.terminal import format_table
from pride_protocol.v1.coordinator_pb2 import RunStatus
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE


@dataclass(frozen=True)
class _Case:
    forecast: Forecast
    least_epsilon: float | None
    """The least ε that the forecast's method needs for the verdict "adjusted"."""
    effort: Effort | None
    """The bytes and the time of a transfer with hidden members."""


def _cases(status: RunStatus) -> list[_Case]:
    """Each protected method that the run's members could use, at a few ε."""
    spec = RunSpec.from_wire(status.plan.spec)
    if status.state != RUN_STATE_DONE or spec.method.rules.releases:
        return []
    plan = Plan.from_wire(status.plan)
    senders = [status.reports[m.name] for m in plan.members if plan.holders != [m]]
    features = [report.columns for report in senders]
    rows = min(report.rows for report in senders)
    effort = None
    if spec.hide_members:
        padded_ids = max(report.padded_ids for report in status.reports.values())
        shape = status.reports[plan.holders[0].name].columns, features[0]
        effort = Effort.of(rows, padded_ids, plan.hides_holder, shape)
        rows = plan.most_fitted_rows(rows, padded_ids)
        spec = spec if plan.hides_holder else replace(spec, unit=Unit.RECORD)
    return [
        _Case(each, least_epsilon(each.spec, rows, features), effort if rules.has_links else None)
        for each in (forecasts(spec, rows, features) if rows else [])
        if (rules := each.spec.method.rules).serves_hidden_holder or not plan.hides_holder
    ]


def forecast_json(status: RunStatus) -> list[dict[str, object]] | None:
    """What each protected method would give, if the run was a local one.

    `width` is the multiple of pooling's interval, or None if there will be no interval.
    `least_epsilon` is the method's smallest ε up to 20 for the verdict "adjusted", if there is one.
    With hidden members, sums also have their `bytes`, and their `seconds` on two cores.
    """
    return [
        {
            "method": case.forecast.spec.method,
            "epsilon": case.forecast.spec.epsilon,
            "share": case.forecast.share,
            "verdict": case.forecast.verdict,
            "width": case.forecast.width,
            "least_epsilon": case.least_epsilon,
            "bytes": case.effort and round(case.effort.bytes),
            "seconds": case.effort and case.effort.seconds,
        }
        for case in _cases(status)
    ] or None


def forecast_text(status: RunStatus) -> str:
    """A local run's forecasts as a table, after an empty line. It is empty for any other run."""
    rows: dict[float | None, dict[str, Forecast]] = {}
    needs: dict[str, str] = {}
    for case in (cases := _cases(status)):
        spec = case.forecast.spec
        needs[spec.method] = (
            f"ε = {case.least_epsilon:g}" if case.least_epsilon else "no ε up to 20"
        )
        rows.setdefault(spec.epsilon, {})[spec.method] = case.forecast
    if not rows:
        return ""
    table = format_table(
        ["ε", *next(iter(rows.values()))], [[key, *row.values()] for key, row in rows.items()]
    )
    return (
        "\n\nForecast from the shapes alone: the verdict, how much of the adjustment for a "
        f"moderate\nconfounder (correlation {MODERATE_CORRELATION}) would come through the noise, "
        "and how many times as wide as\npooling's an interval would be. Rare levels, long tails "
        f"and collinear columns do worse.\n\n{table}\n\nLikely to give `adjusted`: "
        f"{'; '.join(f'{method} at {need}' for method, need in needs.items())}."
    ) + _hiding_text(status, cases[0].effort)


def _hiding_text(status: RunStatus, effort: Effort | None) -> str:
    if not (hidden := status.plan.spec.hide_members):
        return ""
    best = f"It is for --unit record, and does worse if {hidden} has few of the people."
    if Plan.from_wire(status.plan).hides_holder:
        best = (
            f"That is at best: it takes {hidden} to fill its padded list with shared people, who "
            f"are\nlike the others. Only the owner of {hidden} sees how many are shared."
        )
    return f"\n{best}" + f"\nBy sums, the run takes {effort}." * bool(effort)
