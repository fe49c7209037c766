"""How a party's commands show runs and predictions."""

import math
from collections.abc import Sequence

from pride_protocol.asking import Asking
from pride_protocol.errors import UsageError
from pride_protocol.plan import round_name, state_name
from pride_protocol.progress import progress_json, progress_text
from pride_protocol.spec import RunSpec
from pride_protocol.terminal import format_table
from pride_protocol.v1.owner_pb2 import Predictions, SiteRun
from pride_protocol.v1.run_pb2 import ROUND_SOLVE, RUN_STATE_RUNNING


def valid_spec(run: SiteRun) -> RunSpec | None:
    """The run's parameters, or None if they are invalid. A party keeps such refused offers too."""
    try:
        return RunSpec.from_wire(run.plan.spec)
    except UsageError:
        return None


def is_open_request_of(site: str, run: SiteRun) -> bool:
    """Whether the `site` has asked for the `run`, and that has yet to reach its solve."""
    return (
        run.plan.asking.party == site
        and run.state == RUN_STATE_RUNNING
        and run.round != ROUND_SOLVE
    )


def state_text(run: SiteRun) -> str:
    return "awaits approval" if run.request else state_name(run.state)


def run_json(run: SiteRun) -> dict[str, object]:
    """One entry of `runs --json`."""
    spec = valid_spec(run)
    return {
        "run_id": run.plan.run_id,
        "started": run.started,
        "state": state_name(run.state),
        "round": round_name(run.round),
        "awaits_approval": bool(run.request),
        "parameters": spec and spec.to_json(),
        **Asking.stored_in(run.plan).to_json(),
        "parties": [member.name for member in run.plan.members],
        "rows": run.rows or None,
        "progress": progress_json(run.progress),
        "error": run.error or None,
    }


def runs_text(runs: Sequence[SiteRun]) -> str:
    """A row for each run, and then the reason for each failure."""
    rows = []
    for run in runs:
        spec = valid_spec(run)
        asked = [spec.dataset, spec.response, spec.method, spec.epsilon] if spec else [None] * 4
        asker = Asking.stored_in(run.plan).asker
        shared = "hidden" if run.has_hidden_peer else run.rows or None
        rows.append([run.plan.run_id, run.started, state_text(run), *asked, shared, asker])
    header = [
        "run",
        "started",
        "state",
        "data set",
        "response",
        "method",
        "ε",
        "shared rows",
        "asked by",
    ]
    errors = [f"\n{run.plan.run_id}: {run.error}" for run in runs if run.error]
    advances = [
        f"\n{run.plan.run_id}: {round_name(run.round)} {progress_text(run.progress)}"
        for run in runs
        if run.HasField("progress")
    ]
    return "\n".join([format_table(header, rows), *errors, *advances])


def prediction_rows(predictions: Predictions) -> list[dict[str, str | float | None]]:
    """A row for each shared ID. What is missing or not finite is None."""
    return [
        {
            "id": person,
            "prediction": value if math.isfinite(value) else None,
            "response": None if math.isnan(response) else response,
        }
        for person, value, response in zip(
            predictions.ids, predictions.values, predictions.responses, strict=True
        )
    ]


def error_text(predictions: Predictions) -> str:
    """A sentence on the cross-validated error."""
    if not predictions.HasField("error"):
        return "There are too few rows for a cross-validated error."
    names = {"deviance": "mean deviance", "c-index": "C-index"}
    name = names.get(predictions.metric, predictions.metric.upper())
    alone = " Sums describe no one person, so predictions use this site's columns alone."
    text = f"The cross-validated {name} is {predictions.error:.4g}."
    return text + alone * predictions.is_from_own_columns
