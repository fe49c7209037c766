"""The commands that give a run's result. None of them costs privacy or needs a peer."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from pride_party.cli.options import CONFIG, Config
from pride_party.cli.runs import ask_after_solve
from pride_party.owner import display
from pride_party.owner.client import refit_request
from pride_party.owner.result_data import result_json
from pride_party.owner.result_text import refit_text, verdict_text
from pride_party.owner.study_text import result_text, warnings_in
from pride_party.owner.tables import TableName, table_of
from pride_protocol.choices import Loss, Solver
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.signatures import question_flags
from pride_protocol.spec import RunSpec
from pride_protocol.terminal import (
    JsonFlag,
    RunId,
    csv_text,
    format_table,
    print_json,
    tell,
    write_output,
)
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse, RefitResponse

Penalty = Annotated[str | None, Option("--lambda", metavar="0|0.1|cv", help="Default: the run's.")]
NewLoss = Annotated[Loss | None, Option("--loss", help="Default: the run's.")]
NewResponse = Annotated[
    str | None, Option("--response", metavar="COLUMN", help="Another listed one.")
]
NewSolver = Annotated[Solver | None, Option("--solver", help="Default: the run's.")]
CsvFlag = Annotated[bool, Option("--csv", help="Print only CSV on standard output.")]
Out = Annotated[Path | None, Option(metavar="FILE", help="Write CSV, or JSON if it ends in .json.")]
NewPlan = Annotated[
    Path | None,
    Option(metavar="FILE", help="A plan, whose further analyses replace the run's."),
]
Extract = Annotated[
    Path | None,
    Option("--file", metavar="EXTRACT", help="A kept copy of the file that the run read."),
]
Which = Annotated[
    TableName | None, Option("--table", help="Show or save this table alone, not the whole result.")
]

_REFIT_IS_FREE = (
    "This used what the site had already received. It cost no privacy, and no peer heard of it."
)
"""The closing remark of each command that refits."""


def coefficients(
    run_id: RunId,
    config: Config = CONFIG,
    as_json: JsonFlag = False,
    as_csv: CsvFlag = False,
    out: Out = None,
    table: Which = None,
) -> None:
    """Show this party's coefficients from a run, before and after the adjustment."""
    result = ask_after_solve(config, run_id, lambda owner: owner.result(run_id))
    if not show_result(result, as_json, as_csv, out, table):
        print(f"Another question costs no privacy: pride-party refit {run_id} --help")


@question_flags(before="penalty", is_refit=True)
def refit(
    run_id: RunId,
    penalty: Penalty = None,
    loss: NewLoss = None,
    response: NewResponse = None,
    solver: NewSolver = None,
    plan: NewPlan = None,
    file: Extract = None,
    config: Config = CONFIG,
    as_json: JsonFlag = False,
    as_csv: CsvFlag = False,
    out: Out = None,
    table: Which = None,
    **question: Any,
) -> None:
    """Fit again on a run's releases, at no cost in privacy. The run's own result is kept."""
    request = refit_request(
        run_id, penalty, loss, response, solver, plan=plan, file=file, **question
    )
    found = ask_after_solve(config, run_id, lambda owner: owner.refit(request))
    show_result(found.result, as_json, as_csv, out, table)
    tell(_REFIT_IS_FREE)


@question_flags(before="penalty", is_refit=True)
def predictions(
    run_id: RunId,
    penalty: Penalty = None,
    loss: NewLoss = None,
    response: NewResponse = None,
    file: Extract = None,
    config: Config = CONFIG,
    as_json: JsonFlag = False,
    as_csv: CsvFlag = False,
    out: Out = None,
    **question: Any,
) -> None:
    """Predict every shared row, with a cross-validated error. It costs no privacy."""
    request = refit_request(run_id, penalty, loss, response, predict=True, file=file, **question)
    reply = ask_after_solve(config, run_id, lambda owner: owner.refit(request))
    found = reply.predictions
    rows = display.prediction_rows(found)
    error = found.error if found.HasField("error") else None
    whole = {"metric": found.metric, "cross_validated": error, "predictions": rows}
    if not _export(whole, rows, as_json, as_csv, out):
        print(format_table(list(rows[0]), [list(row.values()) for row in rows]))
    tell(f"{refit_text(reply.result.fit)} {display.error_text(found)} {_REFIT_IS_FREE}".strip())


@question_flags(before="penalty", is_refit=True)
def report(
    run_id: RunId,
    out: Annotated[Path, Option(metavar="FILE.html", help="Where to write it.")] = Path(
        "report.html"
    ),
    penalty: Penalty = None,
    loss: NewLoss = None,
    response: NewResponse = None,
    plan: NewPlan = None,
    file: Extract = None,
    config: Config = CONFIG,
    **question: Any,
) -> None:
    """Write one self-contained page on a run. It costs no privacy."""
    from pride_party.owner.report.page import render  # Loads Jinja2.

    request = refit_request(
        run_id, penalty, loss, response, predict=True, plan=plan, file=file, **question
    )
    is_refit = request != refit_request(run_id, predict=True, file=file)
    no_validation = ""
    try:
        found = ask_after_solve(config, run_id, lambda owner: owner.refit(request))
        if changes := found.result.fit.changes:
            no_validation = f"A refit now differs from it, because {' and '.join(changes)}."
    except PrideError as error:
        if is_refit or file:
            raise
        no_validation = str(error)
    if no_validation and not is_refit:
        stored = ask_after_solve(config, run_id, lambda owner: owner.result(run_id))
        found = RefitResponse(result=stored)
    no_validation = f"The stored result is shown without a new validation. {no_validation}" * bool(
        no_validation and not is_refit
    )
    write_output(out, render(found, no_validation))
    print(f"Wrote {out}. Its coefficients are not differentially private, so share it with care.")


def show_result(
    result: GetCoefficientsResponse,
    as_json: bool,
    as_csv: bool,
    out: Path | None,
    table: TableName | None,
    further: Mapping[str, object] | None = None,
) -> bool:
    """Print or export the `result` or one `table`. Say whether no whole fit was printed.

    The JSON of a whole result gets the `further` fields too.
    """
    rows = table_of(result, table or TableName.COEFFICIENTS)
    if (table or as_csv or (out and out.suffix != ".json")) and not result.HasField("fit"):
        raise PrideError("This party does not hold the response, so it has no coefficients.")
    if table and not rows:
        raise PrideError(
            f"This result has no table of {table}. Effects and the baseline need --effect, "
            "subgroups need --by, and further analyses a --plan."
        )
    whole = {str(table): rows} if table else result_json(result) | dict(further or {})
    if (is_exported := _export(whole, rows, as_json, as_csv, out)) or table:
        if not is_exported:
            cells = [
                [float(f"{v:.4g}") if isinstance(v, float) else v for v in r.values()] for r in rows
            ]
            print(format_table(list(rows[0]), cells))
        if rows:
            tell(f"{refit_text(result.fit)} VERDICT: {verdict_text(result.fit)}".strip())
        for warning in warnings_in(result):
            tell(f"WARNING: {warning}")
        return True
    print(f"Run {result.run.plan.run_id}: {RunSpec.from_wire(result.run.plan.spec)}")
    print(result_text(result))
    return not rows


def _export(
    whole: object,
    rows: Sequence[Mapping[str, object]],
    as_json: bool,
    as_csv: bool,
    out: Path | None,
) -> bool:
    """Write the `whole` as JSON or the `rows` as CSV, if asked to. Say whether either was asked."""
    if as_json and as_csv:
        raise UsageError("Give one of --json and --csv.")
    if out:
        write_output(out, json.dumps(whole, indent=2) if out.suffix == ".json" else csv_text(rows))
        tell(f"Wrote {out}.")
    if as_json:
        print_json(whole)
    elif as_csv:
        print(csv_text(rows), end="")
    return bool(as_json or as_csv or out)
