"""The `pride-lab` command."""

import asyncio
import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pride_coordinator import options
from pride_lab.folder import DATASET
from pride_lab.trial import Results, party_files, run_trials
from pride_party.data.table import DataError
from pride_party.owner.display import result_json, result_text
from pride_protocol.errors import UsageError
from pride_protocol.spec import MAX_EPSILON, MIN_EPSILON, RunSpec, Width, parse_penalty
from pride_protocol.terminal import JsonFlag, new_app, print_json, run_app

app = new_app("Try PrIDE on one machine, with real daemons and files that you may hold together.")


@app.command()
def demo(as_json: JsonFlag = False) -> None:
    """Compare the methods on the paper's simulation. It needs no file."""
    from pride_lab.demo import describe, measure_errors  # Loads Numba.

    errors = asyncio.run(measure_errors())
    if as_json:
        print_json({"errors": errors})
    else:
        print(describe(errors))


@app.command()
def run(
    party: Annotated[list[str], Option(metavar="NAME=FILE", help="Once for each party.")],
    id_column: Annotated[str, Option("--id", metavar="COLUMN", help="The ID column of all files.")],
    response: options.ResponseOption,
    loss: options.LossOption = RunSpec.loss,
    method: options.MethodOption = RunSpec.method,
    unit: options.UnitOption = RunSpec.unit,
    epsilon: options.EpsilonOption = None,
    delta: options.DeltaOption = RunSpec.delta,
    tau_subs: options.TauOption = "auto",
    penalty: options.LambdaOption = "cv",
    solver: options.SolverOption = RunSpec.solver,
    exposure: Annotated[
        str | None, Option(metavar="COLUMN", help="For Poisson loss: the time or size at risk.")
    ] = None,
    repeat: Annotated[int, Option(min=1, metavar="N", help="How many independent runs.")] = 1,
    budget: Annotated[
        float | None, Option(metavar="EPSILON", help="Each site's lifetime ε, at the run's δ.")
    ] = None,
    folder: Annotated[
        Path | None,
        Option("--dir", metavar="DIR", help="Keep configurations and state here, and reuse them."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Start a coordinator and a daemon for each file, run, and print every party's result."""
    width, ridge = Width.parse(tau_subs), parse_penalty(penalty)
    spec = RunSpec(DATASET, response, loss, method, unit, epsilon, delta, width, ridge, solver)
    if budget is not None and not (MIN_EPSILON <= budget <= MAX_EPSILON or budget == math.inf):
        raise UsageError(f"--budget must be a positive ε, such as 10. It is {budget:g}.")
    parties = [
        replace(p, exposure=exposure) for p in party_files(party, id_column, response, folder)
    ]
    finished: list[Results] = []
    try:
        asyncio.run(run_trials(parties, spec, repeat, budget, folder, finished))
    finally:
        if finished:
            _print_runs(finished, as_json)


@app.command()
def sweep(
    file: Annotated[Path, Argument(metavar="FILE", help="A pooled or stand-in table.")],
    id_column: Annotated[str, Option("--id", metavar="COLUMN", help="Its ID column.")],
    response: options.ResponseOption,
    parties: Annotated[int, Option(min=2, metavar="K", help="Blocks of adjacent columns.")] = 2,
    loss: options.LossOption = RunSpec.loss,
    epsilons: Annotated[str, Option("--epsilon", metavar="E,E,…")] = "0.5,1,2,5,10,20",
    delta: options.DeltaOption = RunSpec.delta,
    tau_subs: options.TauOption = "auto",
    penalty: options.LambdaOption = "cv",
    repeat: Annotated[int, Option(min=1, metavar="N", help="Runs for each point.")] = 5,
    out: Annotated[Path, Option(metavar="FILE", help="PNG, SVG or PDF.")] = Path("sweep.png"),
    as_json: JsonFlag = False,
) -> None:
    """Plot each method's error against ε, to choose an ε before any is spent."""
    try:
        grid = sorted({float(text) for text in epsilons.split(",")})
    except ValueError:
        raise UsageError("--epsilon takes numbers and commas, such as 0.5,1,5") from None
    width, ridge = Width.parse(tau_subs), parse_penalty(penalty)
    spec = RunSpec(DATASET, response, loss, epsilon=1, delta=delta, tau_subs=width, penalty=ridge)
    for epsilon in grid:
        replace(spec, epsilon=epsilon)  # Refuses a bad one before the work begins.
    from pride_lab import sweeps  # Loads Numba and Matplotlib.

    found = sweeps.sweep_file(file, id_column, parties, spec, grid, repeat, out)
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
    """Redraw the paper's Figure 4, and given files its Figures 5 and 6, with our methods added."""
    from pride_lab import figures  # Loads Numba and Matplotlib.

    for path in figures.redraw({5: figure5, 6: figure6}, id_column, response, repeat, out):
        print(f"Wrote {path}.")


def _print_runs(runs: list[Results], as_json: bool) -> None:
    named = {next(iter(results.values())).run.plan.run_id: results for results in runs}
    if as_json:
        shown = [
            {"run_id": run_id, "parties": {name: result_json(r) for name, r in results.items()}}
            for run_id, results in named.items()
        ]
        print_json({"runs": shown})
        return
    for run_id, results in named.items():
        for name, result in results.items():
            print(f"\n{name}, run {run_id}\n{result_text(result)}")


def main() -> None:
    """Run the command, and exit with its status."""
    run_app(app, DataError)
