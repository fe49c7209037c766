"""A site's records, as the terminal, the JSON and the console all show them.

They come from the state folder, whether or not the daemon runs.
"""

from contextlib import closing
from dataclasses import asdict, dataclass

from pride_party.config import PartyConfig
from pride_party.owner.spending import Spending
from pride_party.site.audit import Event
from pride_party.site.keys import owner_credentials
from pride_party.site.store import Store
from pride_protocol.asking import Asking
from pride_protocol.errors import PrideError
from pride_protocol.v1.owner_pb2 import SiteRun

AuditRow = dict[str, str | None]
"""One entry of the audit log, with who asked for its run and why."""


@dataclass(frozen=True)
class Budgets:
    """What each data set has spent."""

    datasets: list[Spending]
    unrecovered_runs: list[str]
    warning: str
    """Why the figures are too low, if a restored backup lacks some releases."""


def open_store(config: PartyConfig) -> closing[Store]:
    """The site's store, for a `with` block."""
    owner_credentials(config.state)  # A mistyped `state` must not pass for an empty ledger.
    return closing(Store(config.state))


def stored_run(store: Store, run_id: str) -> SiteRun:
    """The record of the run with this ID."""
    if (run := store.run(run_id)) is None:
        raise PrideError(f"This party has no run {run_id!r}. See its runs: pride-party audit")
    return run


def audit_rows(store: Store, run_id: str | None = None) -> list[AuditRow]:
    """The entries of one run, or else of all runs, oldest first."""
    askings = _askings(store)
    rows = []
    for entry in store.audit.entries(run_id):
        row = asdict(entry)
        decided = {"decided_by": row.pop("person") or None, "reason": row.pop("reason") or None}
        rows.append(row | askings.get(entry.run_id, Asking()).to_json() | decided)
    return rows


def detail_text(row: AuditRow) -> str:
    """An entry's detail, with the reason for a decision."""
    return f"{row['detail']}: “{row['reason']}”" if row["reason"] else str(row["detail"])


def budgets(store: Store, config: PartyConfig) -> Budgets:
    """The spending of each data set in the configuration or the ledger."""
    ledger = store.ledger
    askings = _askings(store)
    approvers = {
        entry.run_id: entry.detail.partition(" by ")[2]
        for entry in store.audit.entries()
        if entry.event == Event.DECISION and entry.detail.startswith(("approved by", "accepted by"))
    }
    names = dict.fromkeys([*config.datasets, *(charge.dataset for charge in ledger.charges())])
    found = [
        Spending(
            name,
            config.datasets.get(name),
            ledger.charges(name),
            ledger.matches(name),
            askings,
            approvers,
        )
        for name in names
    ]
    unrecovered = [release.released.run_id for release in store.lost.uncharged()]
    return Budgets(found, unrecovered, store.lost.describe() or "")


def _askings(store: Store) -> dict[str, Asking]:
    return {run.plan.run_id: Asking.stored_in(run.plan) for run in store.runs()}
