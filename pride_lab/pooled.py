"""A private run's effect beside the unadjusted one, and beside the one that pooling gives."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pride_party.owner.result_data import Row, effect_rows, spec_of
from pride_protocol.choices import Method, Unit
from pride_protocol.errors import UsageError
from pride_protocol.spec import RunSpec, Width
from pride_protocol.terminal import format_table
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse


def pooled_spec(spec: RunSpec) -> RunSpec:
    """The same question, with whole columns sent and no noise. That gives the pooled fit."""
    if not spec.question.effect:
        raise UsageError("--pooled compares one effect. Name its column with --effect.")
    try:
        whole = Width(100, percent=True)
        return replace(
            spec,
            method=Method.DUAL_LOCO,
            unit=Unit.CELL,
            epsilon=None,
            tau_subs=whole,
            hide_members="",
        )
    except UsageError as error:
        raise UsageError(
            f"--pooled needs a run by dual-loco, which cannot do this. {error}"
        ) from None


def comparison(results: Sequence[GetCoefficientsResponse], pooled: GetCoefficientsResponse) -> str:
    """A table of one holder's `results`. It is empty if the `pooled` one has no effect."""
    spec, rows = spec_of(results[0]), []
    key = "ratio" if spec.loss.ratio else "value"
    ends = ("ratio_lower", "ratio_upper") if spec.loss.ratio else ("lower", "upper")
    private = f"private, ε = {spec.epsilon:g}" if spec.epsilon else str(spec.method)

    def line(fit: str, row: Row) -> list[str]:
        interval = [f"{row[end]:.3g}" for end in ends if row[end] is not None]
        estimate = "none" if row[key] is None else f"{row[key]:.3g}"
        return [str(row["feature"]), fit, estimate, " to ".join(interval)]

    for exact in effect_rows(pooled):
        if isinstance(alone := exact["unadjusted"], float):
            shown = math.exp(min(alone, 700)) if spec.loss.ratio else alone
            rows.append([str(exact["feature"]), "own columns alone", f"{shown:.3g}", ""])
        for result in results:
            same = (row for row in effect_rows(result) if row["feature"] == exact["feature"])
            rows += [line(private, row) for row in same]
        rows.append(line("pooled", exact))
    headings = ["effect", "fit", spec.loss.ratio or "coefficient", "95% interval"]
    return format_table(headings, rows) if rows else ""
