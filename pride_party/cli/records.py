"""The commands that read the state folder, whether or not the daemon runs."""

import csv
import io
import json
import sys
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from pride_party.cli.options import CONFIG, Config
from pride_party.config import PartyConfig
from pride_party.owner.records import audit_rows, budgets, detail_text, open_store, stored_run
from pride_party.owner.sent import Sent
from pride_party.site.lost_releases import RECOVER
from pride_party.site.store import Store
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.state import open_private
from pride_protocol.terminal import (
    JsonFlag,
    RunId,
    csv_text,
    format_table,
    print_json,
    rows_text,
    tell,
    write_output,
)
from pride_protocol.v1.run_pb2 import ROUND_SOLVE, RUN_STATE_RUNNING

_MOST_SHOWN_ROWS = 40
"""The most rows of one table of a release that a terminal gets."""


def budget(
    recover: Annotated[
        bool, Option("--recover", help="Charge the releases that a restored backup lacks.")
    ] = False,
    yes: Annotated[bool, Option("--yes", help="Recover without being asked.")] = False,
    config: Config = CONFIG,
    as_json: JsonFlag = False,
) -> None:
    """Show what each data set has spent, on which runs, and what still fits."""
    if yes and not recover:
        raise UsageError("--yes answers --recover. Give both, or neither.")
    settings = PartyConfig.read(config)
    with open_store(settings) as store:
        if recover:
            _recover(store, settings, yes, tell if as_json else print)
        found = budgets(store, settings)
    if as_json:
        datasets = {spending.name: spending.to_json() for spending in found.datasets}
        print_json({"datasets": datasets, "unrecovered_runs": found.unrecovered_runs})
    else:
        print("\n\n".join(map(str, found.datasets)) or "The configuration names no data set.")
        if found.warning:
            print(f"\nTHESE FIGURES ARE TOO LOW. {found.warning}")


def _recover(store: Store, config: PartyConfig, yes: bool, say: Callable[[str], None]) -> None:
    """Show the lost releases, and charge them to the budget once the owner has confirmed."""
    from pride_party.owner.recovery import arrears, arrears_text  # Loads Numba.

    if not (owed := arrears(store, config)):
        say(
            "The ledger lacks no release that the coordinator has told of. It tells the daemon "
            "as that connects, so after restoring a backup, start `pride-party serve` first.\n"
        )
        return
    say(arrears_text(owed))
    if not yes:
        tell("Charge them to the budget? That cannot be taken back. [y/N]")
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise PrideError(
                f"Nothing was charged, so paid runs are still refused. To confirm: {RECOVER} --yes"
            )
    for arrear in owed:
        store.lost.recover(arrear.release, arrear.charge)
    say("They are charged, and the site takes paid runs again as far as its budget allows.\n")


def sent(
    run_id: RunId,
    out: Annotated[
        Path | None, Option(metavar="FILE.npy", help="Also write the values to this file.")
    ] = None,
    config: Config = CONFIG,
    as_json: JsonFlag = False,
) -> None:
    """Show exactly what left this site in a run."""
    with open_store(PartyConfig.read(config)) as store:
        found = Sent.of(store, run_id)
    if out:
        _write_sent(found, out, tell if as_json else print)
    if as_json:
        print_json(found.to_json())
        return
    print(*found.sentences, sep="\n")
    for title, rows in found.tables.items():
        print(f"\n{title.replace('_', ' ').capitalize()}:\n{rows_text(rows[:_MOST_SHOWN_ROWS])}")
        if len(rows) > _MOST_SHOWN_ROWS:
            print(f"and {len(rows) - _MOST_SHOWN_ROWS:,} more, which --json has.")


def _write_sent(found: Sent, out: Path, say: Callable[[str], None]) -> None:
    """Write the release's values to `out`, and all else that left to a JSON file beside it."""
    values = found.values()
    with open_private(out, "wb") as file:
        np.save(file, values)
    say(f"Wrote {out}: {values.shape[0]} × {values.shape[1]} float32 values.")
    if found.export and found.export.details:
        beside = out.with_suffix(".moments.json")
        write_output(beside, json.dumps(found.export.details | {"tables": found.tables}))
        say(f"Wrote {beside}: the noisy moments, histograms or sums, and any names that were sent.")


def ids(
    run_id: RunId,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Where to write them.")] = None,
    config: Config = CONFIG,
) -> None:
    """Give the IDs that all parties of a run share, as CSV."""
    with open_store(PartyConfig.read(config)) as store:
        run = stored_run(store, run_id)
        if run.has_hidden_peer:
            hidden = run.plan.spec.hide_members
            raise PrideError(
                f"Run {run_id} hides the members of {hidden}. Only that site has them."
            )
        if not (run.rows or store.has_cohort(run_id)):
            raise PrideError(f"Run {run_id} has not matched any IDs. See it with: pride-party runs")
        shared = store.cohort(run_id).load().people
    # They are the site's own, and an apostrophe against formulas would spoil a join on them.
    csv.writer(lines := io.StringIO(), lineterminator="\n").writerows(zip(["id", *shared]))
    text = lines.getvalue()
    if out:
        write_output(out, text)
        tell(f"Wrote {out}. It names people, so keep it at the site.")
    else:
        print(text, end="")


def audit(
    run_id: Annotated[str | None, Argument(metavar="RUN_ID", help="By default, all runs.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Export to this file.")] = None,
    config: Config = CONFIG,
    as_json: JsonFlag = False,
) -> None:
    """Show or export every offer, decision, match, release and download."""
    with open_store(PartyConfig.read(config)) as store:
        entries = audit_rows(store, run_id)
    if run_id and not entries:
        raise PrideError(f"The log has no run {run_id!r}. Leave out RUN_ID to see all of it.")
    if out:
        write_output(out, csv_text(entries))
    if as_json:
        print_json({"entries": entries})
    elif out:
        print(f"Wrote {len(entries)} entries to {out}.")
    else:
        lines = [
            [e["time"], e["run_id"], e["event"], e["peer"], str(e["sha256"])[:12], detail_text(e)]
            for e in entries
        ]
        print(format_table(["time", "run", "event", "peer", "SHA-256", "detail"], lines))


def prune(
    days: Annotated[
        int, Option("--older-than", min=0, max=10**5, metavar="DAYS", help="Of a run's start.")
    ] = 90,
    config: Config = CONFIG,
) -> None:
    """Delete old runs' sketches and matches. Their results, the ledger and the audit log stay."""
    limit = datetime.now(UTC) - timedelta(days)
    with open_store(PartyConfig.read(config)) as store:
        # A peer can tell what was pruned, so that must not depend on how a solve has gone.
        ended = [r for r in store.runs() if r.state != RUN_STATE_RUNNING or r.round == ROUND_SOLVE]
        sizes = [
            store.prune(r.plan.run_id) for r in ended if datetime.fromisoformat(r.started) <= limit
        ]
    count = sum(size > 0 for size in sizes)
    print(f"Deleted {sum(sizes):,} bytes of {count} runs at least {days} days old.")
    if count:
        print("Those runs can no longer be refitted or resumed.")
