"""A whole run in one process, by the production code, on columns that the lab holds together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from pride_party.analysis import solving
from pride_party.analysis.methods import charge_for, make_sketch, released_table
from pride_party.analysis.outcome import outcome_for
from pride_party.analysis.sketch_format import as_received
from pride_party.analysis.sums_columns import HeldSums, PeerSums
from pride_party.analysis.sums_release import Audience, Releaser
from pride_party.analysis.sums_request import Request, make_request
from pride_party.config import Dataset
from pride_party.data.alignment import Alignment
from pride_party.data.reader import read_table
from pride_party.data.source import Source
from pride_party.data.table import Column, Table
from pride_party.model.arrays import Floats
from pride_party.model.outcome import Outcome
from pride_party.model.received import Received
from pride_party.privacy.release import Unit
from pride_protocol.choices import Method
from pride_protocol.errors import UsageError
from pride_protocol.spec import RunSpec
from pride_protocol.v1.owner_pb2 import Fit

_NO_POLICY = Dataset(file=Path(), id="", share_schema=True)


@dataclass(frozen=True)
class Study:
    """A party's name is its number. Any of them can fit the response of its table."""

    parties: Sequence[Table]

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
        """What the party with this `number` sends."""
        charge = charge_for("study", spec, _NO_POLICY)
        sketch, header, _ = make_sketch(self.parties[number], spec, _NO_POLICY, charge, str(number))
        return as_received(sketch.values, header)

    def exchange(self, spec: RunSpec) -> list[dict[str, Received]]:
        """What each party receives."""
        sent, numbers = {}, range(len(self.parties))
        if spec.method.rules.releases and len(self.parties) > 1:
            sent = {str(number): self.release(number, spec) for number in numbers}
        return [{k: v for k, v in sent.items() if k != str(me)} for me in numbers]

    def result(self, spec: RunSpec, holder: int = 0) -> Fit:
        """What the owner of the party with the number `holder` would read."""
        table = replace(self.parties[holder], cells=self.parties[holder].cells.copy())
        dataset = _NO_POLICY.model_copy(update={"responses": tuple(table.responses)})
        senders = [
            n for n in range(len(self.parties)) if n != holder and spec.method.rules.releases
        ]
        if spec.method == Method.SUMS and senders:
            sums = self._sums(make_request(table, {}, spec, str(holder), dataset), senders, spec)
            return solving.solve(table, {}, spec, str(holder), dataset, sums=sums)[0]
        received = {str(number): self.release(number, spec) for number in senders}
        return solving.solve(table, received, spec, str(holder), dataset)[0]

    def _sums(self, request: Request, senders: Sequence[int], spec: RunSpec) -> HeldSums:
        """As a trusted curator would give them: with the same noise, but taken in the clear."""
        peers: dict[str, PeerSums] = {}
        charge = charge_for("study", spec, _NO_POLICY)
        for number in senders:
            table, audience = self.parties[number], Audience(1, number != senders[-1])
            sketch, header, summary = make_sketch(
                table, spec, _NO_POLICY, charge, str(number), audience=audience
            )
            numbers, weights = request.with_sketches(
                (p.sketch, p.header.sigma) for p in peers.values()
            )
            releaser = Releaser(summary.sums, weights, Unit(spec.unit), charge.multiplier or 0)
            scores = releaser.scores.of(released_table(table, spec, str(number), _NO_POLICY).blocks)
            of_bit = releaser.scores.for_bit(scores[request.fitted], weights[0]).sum(axis=0)
            of_numbers = (numbers * np.array(weights[1:])).T @ scores
            peers[str(number)] = PeerSums(
                header, sketch.values, releaser.release(of_bit, of_numbers)
            )
        return HeldSums(spec, request, peers)

    def take(self, rows: Sequence[int]) -> "Study":
        """The study of these `rows` alone."""
        return Study([party.aligned(Alignment.of(rows)) for party in self.parties])

    def run(self, spec: RunSpec) -> Floats:
        """All parties' standardized coefficients, one party after another."""
        outcome, coefficients = self.outcome(spec), []
        penalty = self.penalty_for(spec)
        for table, received in zip(self.parties, self.exchange(spec), strict=True):
            model = solving.build_model(table.encode(), outcome, received, spec)
            weights = model.fit(penalty).weights
            coefficients.append(weights[: len(model.deviations)])
        return np.concatenate(coefficients)

    def penalty_for(self, spec: RunSpec) -> float:
        """The λ of the `spec`, or else the one that cross-validation picks for the pooled table."""
        if spec.penalty is not None:
            return spec.penalty
        model = solving.build_model(self.pooled.parties[0].encode(), self.outcome(spec), {}, spec)
        return solving.chosen_penalty(model.validate())


def relative_error(found: Floats, reference: Floats) -> float:
    """The squared distance of `found` from `reference`, over the squared norm of that."""
    return float(np.sum((found - reference) ** 2) / np.sum(reference**2))
