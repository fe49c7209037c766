"""The words for a sketch, and for each method that sends one."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from pride_party.methods.envelope import schema_in
from pride_party.methods.interface.description import Description, Export
from pride_protocol.spec import RunSpec
from pride_protocol.v1.owner_pb2 import Release
from pride_protocol.v1.peer_pb2 import SketchHeader


def sketch_phrase(columns: int) -> str:
    """A sketch of so many `columns`, as part of a sentence."""
    return f"a sketch of {columns:,} column{'s' * (columns > 1)}"


class SketchDescription(Description):
    """A sketch with the guarantee. The other descriptions here say how theirs differs."""

    def describe_offer(self, spec: RunSpec, features: int) -> str:
        width = f"up to {features}" if spec.tau_subs is None else spec.tau_subs.of(features)
        return f"a sketch of your {features} features, {width} numbers for each shared person"

    def describe_stored(self, is_charged: bool) -> str:
        return "the sketch that this run has stored"

    def told_by_holder(self) -> list[str]:
        return []

    def describe_shape(self, header: SketchHeader) -> str:
        return f"{header.rows} × {header.columns}"

    def describe_release(self, summary: Release) -> str:
        form = sketch_phrase(summary.columns)
        if summary.is_kernel:
            form = f"a kernel of {summary.columns:,} × {summary.columns:,}"
        elif summary.has_correlations:
            form += " and its features' correlations"
        if not summary.HasField("epsilon"):
            return f"This party released {form} WITHOUT NOISE."
        terms = f"ε = {summary.epsilon:g}, δ = {summary.delta:g} (σ = {summary.sigma:.4g})"
        return f"This party released {form} at {terms}."

    def form_of(self, summary: Release) -> str:
        return "kernel" if summary.is_kernel else "sketch"

    def export(
        self,
        header: SketchHeader,
        follow_ups: Mapping[str, bytes],
        sent_to: str,
        values_file: Path,
        details_file: Path,
    ) -> Export:
        details = self._export_details(header, follow_ups)
        beside = (
            f"Wrote {details_file}: the noisy moments or sums, and any names, that were sent too."
        )
        lines = [
            f"Wrote {values_file}: {header.rows} × {header.columns} float32 values, "
            f"σ = {header.sigma:.6g}.",
            f"{sent_to} SHA-256: {header.sha256.hex()}",
        ]
        return Export(details, [beside] * bool(details) + lines)

    def _export_details(
        self, header: SketchHeader, follow_ups: Mapping[str, bytes]
    ) -> dict[str, object]:
        """What the `header` tells of the cells and the schema, under its names on the wire."""
        moments: dict[str, object] = {
            "slopes": list(header.slopes),
            "correlations": list(header.correlations),
            "doubt": header.doubt,
            "tail": header.tail,
            "fidelities": list(header.fidelities),
        }
        return (moments if header.correlations else {}) | schema_in(header)


class KernelDescription(SketchDescription):
    def describe_offer(self, spec: RunSpec, features: int) -> str:
        return f"how alike each two shared people are in your {features} features, or else a sketch"


class PaperDescription(SketchDescription):
    def describe_protection(self, spec: RunSpec) -> str:
        return "The noise is no guarantee unless your columns' ranges are public"

    def describe_for_paper(self, spec: RunSpec, peers: Sequence[str]) -> list[str]:
        return [f"{' and '.join(peers)} sent a noisy sketch, {spec.method.rules.caveat}."]


class NoiselessDescription(SketchDescription):
    def describe_protection(self, spec: RunSpec) -> str:
        return "The sketch has no noise, so its receivers may recover your values"


class LocalDescription(SketchDescription):
    def describe_offer(self, spec: RunSpec, features: int) -> str:
        return "no sketch"

    def describe_protection(self, spec: RunSpec) -> str:
        return "Nothing is released"
