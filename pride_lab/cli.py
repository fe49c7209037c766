"""The `pride-lab` command."""

import asyncio
import math
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from pride_lab.folder import DATASET
from pride_lab.pooled import comparison, pooled_spec
from pride_party.data.source import Source
from pride_party.data.table import DataError
from pride_party.machine import ensure_cache, explain_old_processor
from pride_party.owner.result_data import result_json
from pride_party.owner.study_text import result_text, study_table
from pride_protocol import run_flags
from pride_protocol.analysis_plan import planned_options, spec_for
from pride_protocol.choices import Loss, Method
from pride_protocol.errors import UsageError
from pride_protocol.question import OUTCOME_OPTIONS
from pride_protocol.run_forecast import forecast_json, forecast_text
from pride_protocol.signatures import question_flags
from pride_protocol.spec import MAX_EPSILON, MIN_EPSILON
from pride_protocol.terminal import JsonFlag, format_table, new_app, print_json, run_app

if TYPE_CHECKING:
    from pride_lab.trial import Trial

app = new_app("Try PrIDE on one machine, with real daemons and files that you may hold together.")


@app.command()
def demo(as_json: JsonFlag = False) -> None:
    """Compare the methods on the paper's simulation, and on a small study. It needs no file."""
    from pride_lab.demo import describe, measure_errors  # Loads Numba.
    from pride_lab.demo_study import describe_ratios, measure_ratios

    errors, ratios = asyncio.run(measure_errors()), asyncio.run(measure_ratios())
    if as_json:
        print_json({"errors": errors, "odds_ratios": ratios})
    else:
        print(describe(errors))
        print(describe_ratios(ratios))
        print("Try your own files next: pride-lab run --help")


@app.command()
@question_flags(before="absent", further=run_flags.RELEASE_FLAGS)
def run(
    party: Annotated[list[str], Option(metavar="NAME=FILE", help="Once for each party.")],
    id_columns: Annotated[
        list[str],
        Option("--id", metavar="COLUMN", help="The ID column of all files. Repeat it for several."),
    ],
    response: run_flags.ResponseOption = None,
    plan: run_flags.PlanOption = None,
    absent: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN=VALUE",
            help="For a hidden contributor: what a person has whom it lacks.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option(metavar="NAME=FILE", help="TOML with settings of that party's data set."),
    ] = None,
    repeat: Annotated[int, Option(min=1, metavar="N", help="How many independent runs.")] = 1,
    pooled: Annotated[
        bool, Option("--pooled", help="Also run without noise, and compare the --effect.")
    ] = False,
    budget: Annotated[
        float | None, Option(metavar="EPSILON", help="Each site's lifetime ε, at the run's δ.")
    ] = None,
    folder: Annotated[
        Path | None,
        Option("--dir", metavar="DIR", help="Keep configurations and state here, and reuse them."),
    ] = None,
    as_json: JsonFlag = False,
    **options: Any,
) -> None:
    """Start a coordinator and a daemon for each file, run, and print every party's result."""
    asked = planned_options(plan, dataset=DATASET, response=response, **options)
    # Under another loss, an exposure is only kept in the configuration, for later fits.
    exposure = asked.get("exposure")
    spec = spec_for(asked if asked.get("loss") == Loss.POISSON else asked | {"exposure": None})
    if budget is not None and not (MIN_EPSILON <= budget <= MAX_EPSILON or budget == math.inf):
        raise UsageError(f"--budget must be a positive ε, such as 10. It is {budget:g}.")
    from pride_lab.trial import party_files, run_trials  # Loads Polars.

    exact = pooled_spec(spec) if pooled else None
    parties = party_files(party, id_columns, spec, exposure, folder, absent or (), settings or ())
    finished: list[Trial] = []
    try:
        asyncio.run(run_trials(parties, [spec] * repeat, exact, budget, folder, finished))
    finally:
        if finished:
            _print_runs(finished[:repeat], finished[repeat:], as_json)


@app.command()
@question_flags(before="loss", only=OUTCOME_OPTIONS)
def sweep(
    file: Annotated[Path, Argument(metavar="FILE", help="A pooled or stand-in table.")],
    id_column: Annotated[str, Option("--id", metavar="COLUMN", help="Its ID column.")],
    response: run_flags.ResponseOption,
    parties: Annotated[int, Option(min=2, metavar="K", help="Blocks of adjacent columns.")] = 2,
    effect: Annotated[
        str | None, Option(metavar="NAME", help="Plot this coefficient, with the pooled interval.")
    ] = None,
    loss: run_flags.LossOption = None,
    epsilons: Annotated[str, Option("--epsilon", metavar="E,E,…")] = "0.5,1,2,5,10,20",
    delta: run_flags.DeltaOption = None,
    tau_subs: run_flags.TauOption = None,
    penalty: run_flags.LambdaOption = None,
    repeat: Annotated[int, Option(min=1, metavar="N", help="Runs for each point.")] = 5,
    out: Annotated[Path, Option(metavar="FILE", help="PNG, SVG or PDF.")] = Path("sweep.png"),
    as_json: JsonFlag = False,
    **question: Any,
) -> None:
    """Plot each method's error against ε, to choose an ε before any is spent."""
    try:
        grid = sorted({float(text) for text in epsilons.split(",")})
    except ValueError:
        raise UsageError("--epsilon takes numbers and commas, such as 0.5,1,5") from None
    asked = planned_options(
        None,
        dataset=DATASET,
        response=response,
        loss=loss,
        method=Method.PRIDE,
        epsilon=1,
        delta=delta,
        tau_subs=tau_subs,
        penalty=penalty,
        effect=effect,
        **question,
    )
    spec = spec_for(asked)
    for epsilon in grid:
        replace(spec, epsilon=epsilon)  # Refuses a bad one before the work begins.
    if out.suffix not in (".png", ".svg", ".pdf") or not out.parent.is_dir():
        raise UsageError("--out must end in .png, .svg or .pdf, and lie in a folder that exists.")
    from pride_lab import effect_sweep, sweeps  # Loads Numba and Matplotlib.
    from pride_lab.study import Study

    study = Study.read(Source(file, id_column, spec.outcome_columns), parties)
    plot = effect_sweep.sweep_effect if effect else sweeps.sweep_errors
    found = plot(study, spec, grid, repeat, f"{file.name} in {parties} parties", out)
    if as_json:
        print_json(found.to_json())
    else:
        print(f"{found}\n\nWrote {out}.")


@app.command()
def paper(
    figure5: Annotated[
        Path | None, Option(metavar="FILE", help="Stands in for the climate.")
    ] = None,
    figure6: Annotated[Path | None, Option(metavar="FILE", help="Stands in for the genes.")] = None,
    id_column: Annotated[str, Option("--id", metavar="COLUMN", help="Of those files.")] = "id",
    response: Annotated[str, Option(metavar="COLUMN", help="Of those files.")] = "y",
    repeat: Annotated[int, Option(min=1, metavar="N", help="Runs for each point.")] = 3,
    out: Annotated[Path, Option(metavar="DIR", help="Where the figures go.")] = Path(),
) -> None:
    """Redraw the paper's Figure 4, and given files its Figures 5 and 6 and its Table E.1."""
    from pride_lab import figures, validation_table  # Loads Numba and Matplotlib.

    for path in figures.redraw({5: figure5, 6: figure6}, id_column, response, repeat, out):
        print(f"Wrote {path}.")
    for file in filter(None, (figure5, figure6)):
        for table in validation_table.measure(file, id_column, response, repeat):
            print(f"\n{table}")


def _print_runs(trials: list["Trial"], pooled: list["Trial"], as_json: bool) -> None:
    """`pooled` has the run without noise, if there was one."""
    exact = pooled[0].results if pooled else {}
    if as_json:
        shown = [
            {
                "run_id": trial.status.plan.run_id,
                "parties": {name: result_json(result) for name, result in trial.results.items()},
                "forecast": forecast_json(trial.status),
            }
            for trial in trials
        ]
        beside = {"pooled": {name: result_json(each) for name, each in exact.items()}}
        print_json({"runs": shown} | (beside if pooled else {}))
        return
    for trial in trials:
        for name, result in trial.results.items():
            print(f"\n{name}, run {trial.status.plan.run_id}\n{result_text(result)}")
    if forecast := forecast_text(trials[-1].status):
        print(forecast.removeprefix("\n"))
    for name, result in exact.items():
        if table := comparison([trial.results[name] for trial in trials], result):
            print(f"\nAt {name}, beside the pooled fit:\n{table}")
        headings, rows = study_table(result)
        if rows:
            print(
                f"\nAt {name}, the pooled subgroups and analyses:\n{format_table(headings, rows)}"
            )


def main() -> None:
    """Run the command, and exit with its status."""
    explain_old_processor()
    with TemporaryDirectory(prefix="pride-cache-") as scratch:
        ensure_cache(Path(scratch))
        run_app(app, DataError)
