"""What `pride-party budget --recover` charges for the releases that a restored state lacks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pride_party.config import Dataset, PartyConfig
from pride_party.methods.releasing import charge_for
from pride_party.privacy.charge import Charge
from pride_party.site.store import Store
from pride_protocol.spec import RunSpec
from pride_protocol.terminal import format_table
from pride_protocol.v1.coordinator_pb2 import PastRelease

_RETIRED = Dataset(file=Path(), id="")
"""The settings assumed for a data set that is no longer in the configuration."""


@dataclass(frozen=True)
class Arrear:
    """A lost release that is not on the ledger, and the charge that it owes."""

    release: PastRelease
    charge: Charge


def arrears(store: Store, config: PartyConfig) -> list[Arrear]:
    """Each uncharged release, with its cost to the section that now has the run's data set."""
    found = []
    for release in store.lost.uncharged():
        run_id = release.released.run_id
        spec = RunSpec.from_wire(release.spec)
        record = store.run(run_id)
        section = (record and record.section) or config.section_named(spec.dataset) or spec.dataset
        charge = charge_for(run_id, spec, config.datasets.get(section, _RETIRED))
        found.append(Arrear(release, replace(charge, dataset=section, time=release.started)))
    return found


def arrears_text(owed: Sequence[Arrear]) -> str:
    """A table of the releases that are `owed`, for the owner who must confirm them."""
    rows = []
    for arrear in owed:
        charge = arrear.charge
        peers = ", ".join(arrear.release.peers)
        cost = (
            [charge.unit, charge.epsilon, charge.delta]
            if charge.cost
            else ["unprotected", None, None]
        )
        rows.append([charge.run_id, charge.time, charge.dataset, charge.method, *cost, peers])
    table = format_table(["run", "started", "data set", "method", "unit", "ε", "δ", "with"], rows)
    return f"By the coordinator's word, the ledger lacks these releases:\n\n{table}\n"
