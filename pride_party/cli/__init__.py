"""The `pride-party` command."""

from pride_party.cli import asking, check, console, daemon, records, results, runs
from pride_party.data.table import DataError
from pride_party.machine import explain_old_processor
from pride_protocol.terminal import new_app, run_app

app = new_app("Run a PrIDE party beside your own data, and read its results.")
for _command in (
    *(daemon.init, daemon.add, daemon.join, check.check, daemon.serve),
    *(asking.ask, runs.approve, runs.runs, runs.cancel, console.console),
    *(results.coefficients, results.refit, results.predictions, results.report),
    *(records.budget, records.sent, records.ids, records.audit, records.prune),
):
    app.command()(_command)


def main() -> None:
    """Run the command, and exit with its status."""
    explain_old_processor()
    run_app(app, DataError)
