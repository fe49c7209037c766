"""Subgroups and further analyses for people, and the whole result for a terminal."""

import textwrap

from pride_party.owner.result_data import (
    Row,
    effect_rows,
    spec_of,
    verdict_of,
)
from pride_party.owner.result_text import (
    coefficient_table,
    effect_notes,
    effect_text,
    feature_text,
    fit_facts,
    matched_text,
    p_text,
    peer_text,
    people,
    refit_text,
    release_text,
    verdict_text,
)
from pride_party.owner.tables import PER_UNIT, every_analysis, subgroup_rows
from pride_protocol.choices import Verdict
from pride_protocol.errors import in_analysis
from pride_protocol.terminal import format_table
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse

_LINE_WIDTH = 100
"""The width to which the verdict and the effect are wrapped in a terminal, in characters."""


def estimate_text(row: Row) -> str:
    """The `row`'s estimate with its interval, as a ratio if it has one."""
    is_ratio = row["ratio"] is not None
    keys = ("ratio", "ratio_lower", "ratio_upper") if is_ratio else ("value", "lower", "upper")
    value, lower, upper = (row[key] for key in keys)
    if not isinstance(value, float):
        return "no estimate"
    has_interval = isinstance(lower, float) and isinstance(upper, float)
    return _digits(value) + (f" ({_digits(lower)} to {_digits(upper)})" if has_interval else "")


def _digits(value: object) -> str:
    """A number with three significant digits, of which a last 0 is kept."""
    return f"{value:#.3g}".replace(".e", "e").rstrip(".")


def by_text(row: Row) -> str:
    """The column that gives a subgroup's `row`. A peer's has that peer's name in front."""
    return f"{row['by_peer']}: {row['by']}" if row["by_peer"] else str(row["by"])


def rows_text(row: Row) -> str:
    """The number of people in a subgroup's `row`, which is marked if it is a peer's noisy one."""
    return "" if row["rows"] is None else f"{'≈' * bool(row['rows_are_noisy'])}{row['rows']:,}"


def study_table(result: GetCoefficientsResponse) -> tuple[list[str], list[list[object]]]:
    """The headings and rows of the effect in each further analysis and each subgroup."""
    rows: list[list[object]] = []
    for each in every_analysis(result):
        name = each.run.plan.spec.name
        scale = spec_of(each).loss.ratio or "coefficient"
        for row in effect_rows(each) if name else ():
            found = [feature_text(row), scale, estimate_text(row), row["verdict"], ""]
            rows.append([name, "all", f"{each.fit.fitted_rows:,}", *found])
        for row in subgroup_rows(each):
            is_change = row["level"] == PER_UNIT
            subgroup = f"{by_text(row)}{', ' if is_change else ' = '}{row['level']}"
            found = [feature_text(row), f"change in {scale}" if is_change else scale]
            found += [estimate_text(row), row["verdict"], p_text(row["p_interaction"])]
            rows.append([name or "main", subgroup, rows_text(row), *found])
    headings = ["analysis", "subgroup", "people", "effect", "scale", "estimate (95% interval)"]
    return [*headings, "verdict", "p of interaction"], rows


def warnings_in(result: GetCoefficientsResponse) -> list[str]:
    """The main analysis's warnings, and faults and lower verdicts of others and of subgroups."""
    main = result.fit
    found = [*main.warnings]
    found += [f"{in_analysis(each.name)}{each.error}" for each in main.analyses if each.error]
    for each in every_analysis(result):
        fit = each.fit
        texts = []
        if name := each.run.plan.spec.name:
            texts += [verdict_text(fit)] * (verdict_of(fit) != Verdict.ADJUSTED)
            texts += [warning for warning in fit.warnings if warning not in main.warnings]
        for subgroups in fit.subgroups:
            if subgroups.error:
                texts.append(f"There are no subgroups by {subgroups.by}. {subgroups.error}")
            texts += [
                f"At {subgroups.by} = {level.level}: {verdict_text(level)}"
                for level in subgroups.levels
                if verdict_of(level) != Verdict.ADJUSTED
                and level.verdict_reason != fit.verdict_reason
            ]
        found += [f"{in_analysis(name)}{text}" for text in texts]
    return found


def result_text(result: GetCoefficientsResponse) -> str:
    """The whole result, for a terminal."""
    facts = [f"{matched_text(result)} {release_text(result)}", *result.run.notes]
    if not result.HasField("fit"):
        return "\n".join([*facts, "It does not hold the response, so it has no coefficients."])
    fit = result.fit
    top = [refit_text(fit), f"VERDICT: {verdict_text(fit)}"]
    top += [f"EFFECT of {effect_text(result, row)}" for row in effect_rows(result)]
    facts.append(f"People: {', '.join(f'{n} {label}' for label, n in people(result).items())}.")
    facts += [f"From {peer.name}, the fit has: {peer_text(result, peer)}." for peer in fit.peers]
    facts += [*fit_facts(result), *(f"WARNING: {warning}" for warning in warnings_in(result))]
    wrapped = [textwrap.fill(line, _LINE_WIDTH, subsequent_indent="  ") for line in top if line]
    table = format_table(*coefficient_table(result))
    headings, rows = study_table(result)
    study = ["", format_table(headings, rows)] * bool(rows)
    return "\n".join([*wrapped, *effect_notes(result), *study, "", table, "", *facts])
