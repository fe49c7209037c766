"""The words for a sketch, and for each method that sends one."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

from pride_party.methods.envelope import schema_in
from pride_party.methods.interface.description import Description, Export, Figures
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
        if header.is_kernel:
            return f"a kernel of how alike each two of {header.rows:,} people are"
        return f"{sketch_phrase(header.columns)} for each of {header.rows:,} people"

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
        self, header: SketchHeader, summary: Release, follow_ups: Mapping[str, bytes]
    ) -> Export:
        moments: dict[str, object] = {
            "slopes": list(header.slopes),
            "correlations": list(header.correlations),
            "doubt": header.doubt,
            "tail": header.tail,
            "fidelities": list(header.fidelities),
        }
        details = (moments if header.correlations else {}) | schema_in(header)
        tables = {"correlations": _correlation_rows(header, summary), "names": name_rows(header)}
        noise = f"Each value of the sketch has noise of the standard deviation {header.sigma:.4g}."
        return Export(tables, details, [noise] * bool(header.sigma))


def name_rows(header: SketchHeader) -> Figures:
    """The features' names and scales, which leave only with `share_schema`."""
    scales = header.scales or [None] * len(header.names)
    return [{"feature": name, "scale": s} for name, s in zip(header.names, scales, strict=True)]


def _correlation_rows(header: SketchHeader, summary: Release) -> Figures:
    """The noisy correlation of each two features. They have names if each column is one."""
    names = header.names or summary.column_names
    is_named = len(names) == header.columns
    labels = names if is_named else [f"feature {place + 1}" for place in range(header.columns)]
    pairs = combinations_with_replacement(labels, 2)
    return [
        {"feature": first, "with": second, "noisy_correlation": correlation}
        for (first, second), correlation in zip(pairs, header.correlations, strict=False)
    ]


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
        return "The sketch has no noise, so the holders may recover your values"


class LocalDescription(SketchDescription):
    def describe_offer(self, spec: RunSpec, features: int) -> str:
        return "no sketch"

    def describe_protection(self, spec: RunSpec) -> str:
        return "Nothing is released"
