"""What the report's tables of a study show: the effects, the baseline and the forest plots."""

from dataclasses import dataclass
from itertools import groupby

from pride_party.owner.report.charts import Line
from pride_party.owner.result_data import Row, effect_rows, spec_of
from pride_party.owner.result_text import feature_text, p_text
from pride_party.owner.study_text import by_text, estimate_text, rows_text
from pride_party.owner.tables import FITS, PER_UNIT, effect_fits, every_analysis, subgroup_rows
from pride_protocol.choices import Verdict
from pride_protocol.v1.owner_pb2 import BaselineValue
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse as Result

_SMALLEST_SHOWN_SHARE = 0.0005
"""The least share of missing values that shows at one decimal of a percentage."""


@dataclass(frozen=True)
class BaselineRow:
    """One feature of the baseline table."""

    feature: str
    peer: str
    is_noisy: bool
    cells: list[tuple[str, str]]
    """For each group, its mean and standard deviation or its share, and any standard error."""
    difference: str
    missing: str


def effect_table(result: Result) -> list[list[str]]:
    """For each analysis and feature of the effect: their names, the scale and the three fits."""
    table = []
    for each in every_analysis(result):
        spec = spec_of(each)
        for feature, rows in groupby(effect_fits(each), feature_text):
            fits = {row["fit"]: row for row in rows}
            estimates = [estimate_text(fits[fit]) if fit in fits else "" for fit in FITS]
            verdict = fits["all columns"]["verdict"]
            estimates[-1] += "" if verdict == Verdict.ADJUSTED else " †"
            table.append(
                [spec.name or "Main", feature, spec.loss.ratio or "coefficient", *estimates]
            )
    return table


def baseline_table(result: Result) -> tuple[list[tuple[str, int]], list[BaselineRow]]:
    """Each group's heading and number of people, and a row for each feature."""
    features = [
        [*values] for _, values in groupby(result.fit.baseline, lambda v: (v.peer, v.feature))
    ]
    groups = (
        [(v.group if v.HasField("group") else "All", v.rows) for v in features[0]]
        if features
        else []
    )
    noisy = {peer.name for peer in result.fit.peers if peer.has_noise}
    rows = []
    for values in features:
        whole = values[0]
        differences = [
            v.standardized_difference for v in values if v.HasField("standardized_difference")
        ]
        has_missing = whole.missing >= _SMALLEST_SHOWN_SHARE
        rows.append(
            BaselineRow(
                whole.feature,
                whole.peer,
                whole.peer in noisy,
                [_baseline_cell(value, whole) for value in values],
                f"{max(differences, key=abs):z.2f}" if differences else "",
                f"{whole.missing:.1%}"
                if has_missing
                else "0"
                if whole.HasField("missing")
                else "?",
            )
        )
    return groups, rows


def _baseline_cell(value: BaselineValue, whole: BaselineValue) -> tuple[str, str]:
    """The texts of one group's `value`, with the digits that suit that of the `whole`."""
    if not value.HasField("mean"):
        return "", ""
    if value.is_share:
        return f"{value.mean:.1%}", f"{100 * value.mean_error:.1f}" * bool(value.mean_error)
    digits = f"{whole.sd or whole.mean:.2e}".partition("e")[2]
    shown = f"z,.{max(2 - int(digits), 0)}f" if abs(int(digits)) < 7 else ".3g"
    error = f"{value.mean_error:{shown}}" * bool(value.mean_error)
    return f"{value.mean:{shown}} ({value.sd:{shown}})", error


def forest_lines(result: Result) -> dict[str, list[Line]]:
    """The lines of a forest plot for each scale, by its name. Ratios share one plot."""
    analyses = every_analysis(result)
    if len(analyses) == 1 and not any(each.levels for each in result.fit.subgroups):
        return {}
    plots: dict[str | None, list[Line]] = {}
    scales: dict[str | None, list[str]] = {}
    for each in analyses:
        spec = spec_of(each)
        key = None if spec.loss.ratio else spec.response
        scales.setdefault(key, []).append(spec.loss.ratio or f"coefficient for {spec.response}")
        lines = plots.setdefault(key, [])
        effects = effect_rows(each)
        several = len(effects) > 1 or spec.question.effect != spec_of(result).question.effect
        people = f"{each.fit.fitted_rows:,}"
        lines += [_line(spec.name or "Main analysis", people, row, several, 0) for row in effects]
        for by, rows in groupby(subgroup_rows(each), by_text):
            levels = [row for row in rows if row["level"] != PER_UNIT]
            test = p_text(levels[0]["p_interaction"], "p = ")
            lines.append(Line(f"By {by}", 1, note=test and f"interaction {test}"))
            lines += [_line(str(row["level"]), rows_text(row), row, several, 2) for row in levels]
    return {" or ".join(dict.fromkeys(scales[key])): lines for key, lines in plots.items() if lines}


def _line(label: str, people: str, row: Row, names_feature: bool, depth: int) -> Line:
    value, lower, upper = (row[key] for key in ("value", "lower", "upper"))
    is_adjusted = row["verdict"] == Verdict.ADJUSTED
    return Line(
        f"{label}: {feature_text(row)}" if names_feature else label,
        depth,
        people,
        value if isinstance(value, float) else None,
        (lower, upper) if isinstance(lower, float) and isinstance(upper, float) else None,
        estimate_text(row) + " †" * (not is_adjusted),
        is_adjusted,
    )
