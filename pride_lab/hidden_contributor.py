"""The lab's settings for a hidden party without the response, and the pooled fit beside its run."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pride_lab.folder import DATASET, PartyFile, party_path
from pride_party.config import PartyConfig
from pride_party.data.alignment import ABSENT, Alignment
from pride_party.data.reader import read_table
from pride_party.data.source import Source
from pride_protocol.errors import UsageError
from pride_protocol.hiding import padded_length
from pride_protocol.spec import RunSpec
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse, SiteRun
from pride_protocol.v1.run_pb2 import Plan


def hidden_contributor(party: PartyFile, source: Source, absent: Sequence[str]) -> PartyFile:
    """The `party` with a padded length for its file, and the values of each COLUMN=VALUE."""
    values: dict[str, float | str] = {}
    for argument in absent:
        column, _, value = (part.strip() for part in argument.partition("="))
        if not (column and value):
            raise UsageError(f"--absent takes COLUMN=VALUE, such as stage=none, not {argument!r}.")
        values[column] = value
        with suppress(ValueError):
            values[column] = float(value)
    people = len(read_table(replace(source, may_lack_features=True), None)[2])
    return replace(party, pad_to=padded_length(people, None), absent=values)


def pooled_results(
    folder: Path, parties: Sequence[PartyFile], spec: RunSpec
) -> dict[str, GetCoefficientsResponse]:
    """The holder's result under the `spec`, beside the hidden party's columns in the clear."""
    from pride_lab.in_memory import exchanged, plan_for  # Loads Numba.
    from pride_party.analysis.adjustment import FitJob
    from pride_party.analysis.membership import Membership
    from pride_party.methods.mechanisms import mechanism_of

    holder, hidden = (party.name for party in sorted(parties, key=lambda party: bool(party.pad_to)))
    datasets = {
        n: PartyConfig.read(party_path(folder, n)).datasets[DATASET] for n in (holder, hidden)
    }
    own, theirs = (read_table(dataset.source, None)[2] for dataset in datasets.values())
    rows = {person: row for row, person in enumerate(theirs.ids)}
    aligned = theirs.aligned(Alignment.of([rows.get(person, ABSENT) for person in own.ids]))
    membership = Membership(theirs.columns, spec.question.terms_of(hidden), datasets[hidden])
    tables = {holder: own, hidden: membership.table(aligned)}
    with exchanged(plan_for(spec, [holder, hidden], [holder]), tables, datasets) as receipts:
        job = FitJob(own, spec, holder, datasets[holder])
        fit = mechanism_of(spec).fit(receipts[holder], job)[0]
    run = SiteRun(plan=Plan(spec=spec.to_wire()), rows=len(own))
    return {holder: GetCoefficientsResponse(run=run, fit=fit)}
