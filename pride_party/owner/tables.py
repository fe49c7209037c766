"""The tables of a result, each with a row for one thing, as CSV files and data frames have them."""

from collections.abc import Callable
from enum import StrEnum

from pride_party.owner import result_data
from pride_party.owner.result_data import Row, rows_of, spec_of
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse as Result

PER_UNIT = "per unit"
"""The level of the row that has an effect's change for each unit of a number."""

FITS = {"crude": "crude", "own columns": "unadjusted", "all columns": "value"}
"""The fits of an effect, from the least adjusted, each with its key in a coefficient's row."""


class TableName(StrEnum):
    COEFFICIENTS = "coefficients"
    EFFECTS = "effects"
    SUBGROUPS = "subgroups"
    ANALYSES = "analyses"
    BASELINE = "baseline"
    PEOPLE = "people"


def table_of(result: Result, name: TableName) -> list[Row]:
    """The rows of one of the `result`'s tables. There are none if it lacks that table."""
    makers: dict[TableName, Callable[[Result], list[Row]]] = {
        TableName.COEFFICIENTS: result_data.table_rows,
        TableName.EFFECTS: lambda whole: _of_each(every_analysis(whole), effect_fits),
        TableName.SUBGROUPS: lambda whole: _of_each(every_analysis(whole), subgroup_rows),
        TableName.ANALYSES: lambda whole: _of_each(
            every_analysis(whole)[1:], result_data.table_rows
        ),
        TableName.BASELINE: result_data.baseline_rows,
        TableName.PEOPLE: lambda whole: _of_each(every_analysis(whole), _people_rows),
    }
    return makers[name](result) if result.HasField("fit") else []


def every_analysis(result: Result) -> list[Result]:
    """The `result`, and then that of each further analysis which has a fit."""
    return [result, *(each for each in result_data.further_results(result) if each.HasField("fit"))]


def _of_each(results: list[Result], rows: Callable[[Result], list[Row]]) -> list[Row]:
    """The `rows` of all `results`, each with the name of its analysis. The main one has none."""
    return [
        {"analysis": result.run.plan.spec.name or None} | row
        for result in results
        for row in rows(result)
    ]


def effect_fits(result: Result) -> list[Row]:
    """A row for each of the effect's features in each of the `FITS` that has an estimate of it."""
    loss = spec_of(result).loss
    rows = []
    for effect in result_data.effect_rows(result):
        for fit, key in FITS.items():
            start = "" if key == "value" else f"{key}_"
            found = {"value": effect[key]} | {
                end: effect[start + end] for end in ("lower", "upper")
            }
            row = {"feature": effect["feature"], "peer": effect["peer"], "fit": fit} | found
            row |= result_data.ratios_of(loss, *found.values())
            row["verdict"] = effect["verdict"] if key == "value" else None
            rows += [row] * (key == "value" or found["value"] is not None)
    return rows


def subgroup_rows(result: Result) -> list[Row]:
    """A row for each of the effect's features at each level of each column in `by`."""
    rows = []
    noisy = {peer.name for peer in result.fit.peers if peer.has_noise}
    for subgroups in result.fit.subgroups:
        by: Row = {"by": subgroups.by, "by_peer": subgroups.peer or None}
        by |= result_data.optional_fields(subgroups, "p_interaction")
        by["rows_are_noisy"] = subgroups.peer in noisy
        for level in subgroups.levels:
            where = {"level": level.level} | result_data.optional_fields(level, "rows")
            rows += [by | where | row for row in result_data.level_rows(result, level)]
        per_unit = rows_of(result, subgroups.per_unit, result_data.effects_peer(result.fit))
        rows += [by | {"level": PER_UNIT, "rows": None} | row for row in per_unit]
    return rows


def flow_of_people(result: Result) -> dict[str, int]:
    """The counts of people from the shared rows to the fitted ones, by label."""
    fit = result.fit
    left_out = {
        "outside the subgroup": fit.rows_outside,
        "dropped for a gap in a term": fit.dropped_rows,
    }
    rest = result.run.rows - sum(left_out.values()) - fit.fitted_rows
    return {
        "in the file" if result.run.has_hidden_peer else "shared": result.run.rows,
        **left_out,
        "without a response": rest,
        "fitted": fit.fitted_rows,
    }


def _people_rows(result: Result) -> list[Row]:
    counts: dict[str, float] = {**flow_of_people(result)}
    if result.fit.HasField("events"):
        counts["events"] = result.fit.events
    return [{"step": step, "count": count} for step, count in counts.items()]
