"""What a party tells a monitoring system. Nothing here depends on a cell, or on a solve."""

from collections.abc import Mapping

from pride_party.privacy.calibration import epsilon_of
from pride_party.runs.run import Run
from pride_party.site.site import Site
from pride_protocol.certificates import expiry
from pride_protocol.metrics import Measure


def measures(site: Site, runs: Mapping[str, Run], is_connected: bool) -> list[Measure]:
    """The party's metrics, each of which is described in docs/operations.md.

    `runs` are those that the coordinator has not ended.
    """
    budgets = {name: dataset.budget for name, dataset in site.policy.last_read.datasets.items()}
    spent = {
        name: epsilon_of(site.store.ledger.spent(name), budget.delta)
        for name, budget in budgets.items()
    }
    limits = {name: budget.epsilon for name, budget in budgets.items()}
    end = expiry(site.credentials.certificate).timestamp()
    waiting = sum(run.awaits_owner for run in runs.values())
    return [
        Measure("connected", "Whether the party has its control stream.", is_connected),
        Measure("certificate_expiry_timestamp_seconds", "When its certificate ends.", end),
        Measure("runs_under_way", "The runs that have not ended.", len(runs)),
        Measure("runs_awaiting_approval", "The runs that wait for the owner.", waiting),
        Measure("epsilon_spent", "What the data set has spent.", spent, "dataset"),
        Measure("epsilon_budget", "What the data set may spend.", limits, "dataset"),
    ]
