"""The commands that read the state folder, whether or not the daemon runs."""

import csv
import hashlib
import io
import json
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from pride_party.cli.options import CONFIG, Config
from pride_party.config import PartyConfig
from pride_party.methods.descriptions import description_of
from pride_party.owner.spending import Spending
from pride_party.site.audit import Event
from pride_party.site.keys import owner_credentials
from pride_party.site.lost_releases import RECOVER
from pride_party.site.store import Store
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.spec import RunSpec
from pride_protocol.state import open_private
from pride_protocol.terminal import (
    JsonFlag,
    RunId,
    csv_text,
    format_table,
    print_json,
    tell,
    write_output,
)
from pride_protocol.v1.run_pb2 import ROUND_SOLVE, RUN_STATE_RUNNING


def _open_store(config: PartyConfig) -> closing[Store]:
    owner_credentials(config.state)  # A mistyped `state` must not pass for an empty ledger.
    return closing(Store(config.state))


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
    with _open_store(settings) as store:
        if recover:
            _recover(store, settings, yes, tell if as_json else print)
        lack = store.lost.describe()
        unrecovered = [release.released.run_id for release in store.lost.uncharged()]
        names = [*settings.datasets, *(charge.dataset for charge in store.ledger.charges())]
        found = [
            Spending(
                name,
                settings.datasets.get(name),
                store.ledger.charges(name),
                store.ledger.matches(name),
            )
            for name in dict.fromkeys(names)
        ]
    if as_json:
        datasets = {spending.name: spending.to_json() for spending in found}
        print_json({"datasets": datasets, "unrecovered_runs": unrecovered})
    else:
        print("\n\n".join(map(str, found)) or "The configuration names no data set.")
        if lack:
            print(f"\nTHESE FIGURES ARE TOO LOW. {lack}")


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
    out: Annotated[Path, Option(metavar="FILE.npy", help="Where to write the sketch.")],
    config: Config = CONFIG,
) -> None:
    """Write out exactly the sketch that the peers received."""
    with _open_store(PartyConfig.read(config)) as store:
        if (run := store.run(run_id)) is None:
            raise PrideError(f"This party has no run {run_id!r}. See its runs: pride-party audit")
        if (release := store.sent(run_id)) is None:
            raise PrideError(f"This party released nothing in run {run_id}, so there is no sketch.")
        follow_ups = store.follow_ups.released(run_id)
        receivers = {e.peer for e in store.audit.entries(run_id) if e.event == Event.DOWNLOAD}
    if not release.path.exists():
        raise PrideError(f"The sketch of run {run_id} was pruned. `audit` still has its checksum.")
    if hashlib.sha256(release.path.read_bytes()).digest() != release.header.sha256:
        raise PrideError(f"{release.path} has changed since it was sent. Restore it from a backup.")
    with open_private(out, "wb") as file:
        np.save(file, release.load())
    sent_to = f"Sent to: {', '.join(sorted(receivers)) or 'nobody'}."
    beside = out.with_suffix(".moments.json")
    description = description_of(RunSpec.from_wire(run.plan.spec))
    export = description.export(release.header, follow_ups, sent_to, out, beside)
    if export.details:
        write_output(beside, json.dumps(export.details))
    print(*export.lines, sep="\n")


def ids(
    run_id: RunId,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Where to write them.")] = None,
    config: Config = CONFIG,
) -> None:
    """Give the IDs that all parties of a run share, as CSV."""
    with _open_store(PartyConfig.read(config)) as store:
        if (run := store.run(run_id)) is None:
            raise PrideError(f"This party has no run {run_id!r}. See its runs: pride-party audit")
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
    with _open_store(PartyConfig.read(config)) as store:
        entries = store.audit.entries(run_id)
    if run_id and not entries:
        raise PrideError(f"The log has no run {run_id!r}. Leave out RUN_ID to see all of it.")
    if out:
        write_output(out, csv_text([asdict(entry) for entry in entries]))
    if as_json:
        print_json({"entries": [asdict(entry) for entry in entries]})
    elif out:
        print(f"Wrote {len(entries)} entries to {out}.")
    else:
        lines = [[e.time, e.run_id, e.event, e.peer, e.sha256[:12], e.detail] for e in entries]
        print(format_table(["time", "run", "event", "peer", "SHA-256", "detail"], lines))


def prune(
    days: Annotated[
        int, Option("--older-than", min=0, max=10**5, metavar="DAYS", help="Of a run's start.")
    ] = 90,
    config: Config = CONFIG,
) -> None:
    """Delete old runs' sketches and matches. Their results, the ledger and the audit log stay."""
    limit = datetime.now(UTC) - timedelta(days)
    with _open_store(PartyConfig.read(config)) as store:
        # A peer can tell what was pruned, so that must not depend on how a solve has gone.
        ended = [r for r in store.runs() if r.state != RUN_STATE_RUNNING or r.round == ROUND_SOLVE]
        sizes = [
            store.prune(r.plan.run_id) for r in ended if datetime.fromisoformat(r.started) <= limit
        ]
    count = sum(size > 0 for size in sizes)
    print(f"Deleted {sum(sizes):,} bytes of {count} runs at least {days} days old.")
    if count:
        print("Those runs can no longer be refitted or resumed.")
