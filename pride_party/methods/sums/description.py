"""The words for a release by sums. A `public` data set sends a plain sketch, and is told as one."""

from collections.abc import Mapping, Sequence

from google.protobuf.json_format import MessageToDict

from pride_party.methods.envelope import schema_in
from pride_party.methods.interface.description import Export
from pride_party.methods.sketches.description import SketchDescription, sketch_phrase
from pride_party.methods.sums import released_tables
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
        if not header.marginals:
            return super().describe_shape(header)
        sketch = f", and {super().describe_shape(header)}" * bool(header.columns)
        histograms = sum(not marginal.levels for marginal in header.marginals)
        return f"{histograms} noisy histogram{'s' * (histograms != 1)} ahead of the sums{sketch}"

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
        self, header: SketchHeader, summary: Release, follow_ups: Mapping[str, bytes]
    ) -> Export:
        of_sketch = super().export(header, summary, follow_ups)
        if not header.marginals:
            return of_sketch
        releases = {holder: SumsRelease.FromString(sent) for holder, sent in follow_ups.items()}
        tables = of_sketch.tables | {
            "columns": released_tables.column_rows(header, summary),
            "histograms": released_tables.histogram_rows(header, summary),
            "masked_sums": released_tables.sum_rows(header, summary, releases),
        }
        remarks = [
            "The histograms went without names or units, on a scale from −1 to 1. Below, "
            "they have your own."
            if not header.names
            else "",
            "The sums have their noise, and also masks that only the holder's side of the transfer "
            "cancels. So they look random here.",
        ]
        details = self._wire_details(header, releases)
        points = [
            (number, point, share)
            for number, marginal in enumerate(header.marginals, 1)
            for point, share in zip(marginal.points, marginal.shares, strict=True)
        ]
        return Export(tables, details, [*of_sketch.remarks, *filter(None, remarks)], points)

    def _wire_details(
        self, header: SketchHeader, releases: Mapping[str, SumsRelease]
    ) -> dict[str, object]:
        marginals = [MessageToDict(m, preserving_proto_field_name=True) for m in header.marginals]
        masked_sums = {
            holder: MessageToDict(release, preserving_proto_field_name=True)
            for holder, release in releases.items()
        }
        details = {"marginals": marginals, **schema_in(header), "masked_sums": masked_sums}
        return {name: value for name, value in details.items() if value or name == "scales"}
