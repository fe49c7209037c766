"""The words for a release by sums. A `public` data set sends a plain sketch, and is told as one."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from google.protobuf.json_format import MessageToDict

from pride_party.methods.envelope import schema_in
from pride_party.methods.interface.description import Export
from pride_party.methods.sketches.description import SketchDescription, sketch_phrase
from pride_protocol.spec import RunSpec
from pride_protocol.v1.owner_pb2 import Release
from pride_protocol.v1.peer_pb2 import SketchHeader, SumsRelease


class SumsDescription(SketchDescription):
    def describe_offer(self, spec: RunSpec, features: int) -> str:
        return (
            f"noisy histograms of your {features} features, and noisy sums of their products with "
            "each other and with a holder's columns"
        ) + " (beside another contributor, perhaps also a noisy sketch)" * (not spec.hide_members)

    def describe_traffic(self) -> str:
        return f"{super().describe_traffic()} and masked messages for the oblivious transfer"

    def describe_stored(self, is_charged: bool) -> str:
        if not is_charged:
            return super().describe_stored(is_charged)
        return "the histograms that this run has stored, and the sums that it has paid for"

    def told_by_holder(self) -> list[str]:
        return [
            "how many features your terms and subgroups can have, and how many are the effect's"
        ]

    def describe_shape(self, header: SketchHeader) -> str:
        shape = super().describe_shape(header)
        if not header.marginals:
            return shape
        return f"{len(header.marginals)} columns for sums, sketch {shape}"

    def describe_release(self, summary: Release) -> str:
        if not summary.HasField("sums"):
            return super().describe_release(summary)
        count = sum(len(column.features) for column in summary.sums.columns)
        form = f"noisy histograms and sums of {count:,} feature{'s' * (count != 1)}"
        if summary.columns:
            form += f", and {sketch_phrase(summary.columns)},"
        return f"This party released {form} at ε = {summary.epsilon:g}, δ = {summary.delta:g}."

    def form_of(self, summary: Release) -> str:
        return "sums" if summary.HasField("sums") else super().form_of(summary)

    def describe_for_paper(self, spec: RunSpec, peers: Sequence[str]) -> list[str]:
        return [
            *super().describe_for_paper(spec, peers),
            "A release was a set of histograms, and of sums of products that were computed by "
            "oblivious transfer. As in multiple imputation, we drew the unseen columns several "
            "times to agree with it, fitted the model to each draw, and combined the fits.",
        ]

    def export(
        self,
        header: SketchHeader,
        follow_ups: Mapping[str, bytes],
        sent_to: str,
        values_file: Path,
        details_file: Path,
    ) -> Export:
        with_sketch = super().export(header, follow_ups, sent_to, values_file, details_file)
        if header.columns:
            return with_sketch
        lines = [
            f"Wrote {details_file}: the noisy histograms and the masked noisy sums. {sent_to}",
            f"This run sent no row for any person, so {values_file} is an empty array.",
        ]
        return Export(with_sketch.details, lines)

    def _export_details(
        self, header: SketchHeader, follow_ups: Mapping[str, bytes]
    ) -> dict[str, object]:
        marginals = [MessageToDict(m, preserving_proto_field_name=True) for m in header.marginals]
        masked_sums = {
            holder: MessageToDict(SumsRelease.FromString(sent), preserving_proto_field_name=True)
            for holder, sent in follow_ups.items()
        }
        details = {"marginals": marginals, **schema_in(header), "masked_sums": masked_sums}
        return {name: value for name, value in details.items() if value or name == "scales"}
