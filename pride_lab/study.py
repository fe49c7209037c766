"""A whole run in one process, by the production code, on columns that the lab holds together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from pride_lab.in_memory import exchanged, plan_for
from pride_party.analysis.adjustment import FitJob
from pride_party.analysis.outcome import loss_of, outcome_for
from pride_party.analysis.solving import chosen_penalty
from pride_party.config import Dataset, Range
from pride_party.data.alignment import Alignment
from pride_party.data.reader import read_table
from pride_party.data.source import Source
from pride_party.data.table import Column, Table
from pride_party.methods.envelope import Draft, unpack_values
from pride_party.methods.interface.receipts import Receipts
from pride_party.methods.mechanisms import mechanism_of
from pride_party.methods.releasing import charge_for, make_release
from pride_party.methods.sketches.fit import SketchAdjustment
from pride_party.methods.sketches.header import as_received
from pride_party.model.arrays import Floats
from pride_party.model.fit import Model
from pride_party.model.outcome import Outcome
from pride_party.model.received import Received
from pride_protocol.errors import UsageError
from pride_protocol.hiding import padded_length
from pride_protocol.spec import RunSpec
from pride_protocol.v1.owner_pb2 import Fit

_NO_POLICY = Dataset(file=Path(), id="", share_schema=True)


@dataclass(frozen=True)
class Study:
    """A party's name is its number. Any of them can fit the response of its table."""

    parties: Sequence[Table]
    ranges: Mapping[str, Range] = field(default_factory=dict)
    """The ranges that the parties other than the holder declare, by their columns' names."""

    @classmethod
    def of(cls, blocks: Sequence[Floats], response: Floats) -> "Study":
        """A party for each of the `blocks` of columns, all with this `response`."""
        ids = [str(row) for row in range(len(response))]
        names = ([Column(f"x{j}") for j in range(block.shape[1])] for block in blocks)
        return cls(
            [Table(ids, tuple(n), b, {"y": response}) for n, b in zip(names, blocks, strict=True)]
        )

    @classmethod
    def read(cls, source: Source, parties: int) -> "Study":
        """Cut a file into blocks of adjacent columns."""
        _, _, table = read_table(source, None)
        if len(table.columns) < parties:
            raise UsageError(
                f"{source.file} has {len(table.columns)} features. Use fewer --parties."
            )
        cuts = [slice(c[0], c[-1] + 1) for c in np.array_split(range(len(table.columns)), parties)]
        return cls(
            [replace(table, columns=table.columns[c], cells=table.cells[:, c]) for c in cuts]
        )

    @cached_property
    def pooled(self) -> "Study":
        columns = tuple(column for party in self.parties for column in party.columns)
        cells = np.hstack([party.cells for party in self.parties])
        return Study([replace(self.parties[0], columns=columns, cells=cells)])

    def outcome(self, spec: RunSpec) -> Outcome:
        """The outcome as the loss of the `spec` takes it."""
        return outcome_for(self.parties[0], spec, _NO_POLICY)

    def release(self, number: int, spec: RunSpec) -> Received:
        """The sketch of the party with this `number`, under a method that sends one."""
        draft = draft_alone(self.parties[number], spec, _NO_POLICY, str(number))
        return as_received(unpack_values(draft.values, draft.header), draft.header)

    def exchange(self, spec: RunSpec) -> list[dict[str, Received]]:
        """The sketches that each party receives, if all of them hold the response."""
        sent, numbers = {}, range(len(self.parties))
        if spec.method.rules.releases and len(self.parties) > 1:
            sent = {str(number): self.release(number, spec) for number in numbers}
        return [{k: v for k, v in sent.items() if k != str(me)} for me in numbers]

    def result(self, spec: RunSpec, holder: int = 0) -> Fit:
        """What the owner of the party with the number `holder` would read."""
        tables = {str(number): table for number, table in enumerate(self.parties)}
        me = str(holder)
        dataset = _NO_POLICY.model_copy(update={"responses": tuple(tables[me].responses)})
        job = FitJob(replace(tables[me], cells=tables[me].cells.copy()), spec, me, dataset)
        if len(tables) == 1:
            return mechanism_of(spec).fit(Receipts(spec, {}, {}, Path()), job)[0]
        of_peers = _NO_POLICY.model_copy(update={"ranges": self.ranges})
        datasets = dict.fromkeys(tables, of_peers) | {me: dataset}
        hidden = tables[spec.hide_members].is_absent if spec.hide_members else None
        padded_ids = 0 if hidden is None else padded_length(int((~hidden).sum()), None)
        plan = plan_for(spec, [*tables], [me])
        with exchanged(plan, tables, datasets, padded_ids=padded_ids) as receipts:
            return mechanism_of(spec).fit(receipts[me], job.on_members())[0]

    def take(self, rows: Sequence[int]) -> "Study":
        """The study of these `rows` alone."""
        return Study([party.aligned(Alignment.of(rows)) for party in self.parties])

    def run(self, spec: RunSpec) -> Floats:
        """All parties' standardized coefficients, one party after another."""
        outcome, coefficients = self.outcome(spec), []
        penalty = self.penalty_for(spec)
        for table, received in zip(self.parties, self.exchange(spec), strict=True):
            model = build_model(table.encode(), outcome, received, spec)
            weights = model.fit(penalty).weights
            coefficients.append(weights[: len(model.sds)])
        return np.concatenate(coefficients)

    def penalty_for(self, spec: RunSpec) -> float:
        """The λ of the `spec`, or else the one that cross-validation picks for the pooled table."""
        if spec.penalty is not None:
            return spec.penalty
        model = build_model(self.pooled.parties[0].encode(), self.outcome(spec), {}, spec)
        return chosen_penalty(model.validate())


def draft_alone(table: Table, spec: RunSpec, dataset: Dataset, party: str) -> Draft:
    """The `party`'s release of a `table` to one holder, which is neither stored nor sent."""
    others = sorted({*spec.question.terms, *spec.question.where, "holder"} - {party})
    plan = plan_for(spec, [*others, party], [*spec.question.where] or ["holder"])
    charge = charge_for(plan.run_id, spec, dataset)
    return make_release(table, plan, plan.members[-1], dataset, charge)


def build_model(
    features: Floats, outcome: Outcome, sketches: Mapping[str, Received], spec: RunSpec
) -> Model:
    """The model of a party's own `features` beside the `sketches` that it has received."""
    adjustment = SketchAdjustment(sketches, mechanism_of(spec).corrects_noise)
    return adjustment.beside(features, loss_of(spec).of(outcome))


def relative_error(found: Floats, reference: Floats) -> float:
    """The squared distance of `found` from `reference`, over the squared norm of that."""
    return float(np.sum((found - reference) ** 2) / np.sum(reference**2))
