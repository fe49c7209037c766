"""What `pride-party check` shows of a data set: how its file is read, and what has changed."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from pride_party.analysis.membership import Membership
from pride_party.analysis.scoring import scorings_for
from pride_party.config import Dataset
from pride_party.data.columns.identifiers import REASONS
from pride_party.data.columns.schema import Schema, differences, unaccepted, unsettled
from pride_party.data.parsing.scan import Scan
from pride_party.data.reader import read_table
from pride_party.data.source import FEW_ROWS, listing, quoted
from pride_party.data.table import DataError, Table
from pride_party.data.warnings.doubts import doubts_about
from pride_party.privacy.scores import Declared, Scoring
from pride_party.site.hiding import check_padding
from pride_protocol.terminal import format_table

_MOST_ROWS_SHOWN = 60
"""The most columns, warnings or changes that the terminal shows of one data set."""


@dataclass(frozen=True)
class ColumnReport:
    """How one column was read. `missing` counts its missing values, and `levels` its people."""

    name: str
    kind: str
    missing: int | None
    detail: str
    levels: dict[str, int] | None = None


@dataclass
class Inspection:
    """The report of `pride-party check` on one data set."""

    file: str
    rows: int | None = None
    guesses: dict[str, str | int] = field(default_factory=dict)
    columns: list[ColumnReport] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    error: str | None = None
    """Why no run can use the data set."""

    def to_json(self) -> dict[str, object]:
        """One data set's entry in `check --json`."""
        return {"ready": self.error is None, **asdict(self)}

    def __str__(self) -> str:
        if self.rows is None:
            return self.file
        read_as = ", ".join(f"{key} = {json.dumps(value)}" for key, value in self.guesses.items())
        lines = [f"{self.file}: {self.rows:,} rows" + (f", read with {read_as}" if read_as else "")]
        shown = sorted(self.columns, key=lambda column: column.kind == "numeric")[:_MOST_ROWS_SHOWN]
        rows = [[c.name, c.kind, c.missing, c.detail] for c in self.columns if c in shown]
        lines += ["", format_table(["column", "kind", "missing", "content"], rows)]
        if len(shown) < len(self.columns):
            lines.append(f"and {len(self.columns) - len(shown):,} more, which --json lists")
        for title, notes in (("Look at", self.warnings), ("Changed since stored", self.changes)):
            if notes:
                lines += ["", f"{title}:", *(f"  {note}" for note in notes[:_MOST_ROWS_SHOWN])]
            if len(notes) > _MOST_ROWS_SHOWN:
                lines.append(f"  and {len(notes) - _MOST_ROWS_SHOWN:,} more, which --json lists")
        return "\n".join(lines)


def inspect_dataset(
    dataset: Dataset, stored: Schema | None, accept: bool = False
) -> tuple[Inspection, Schema | None]:
    """The report on a data set, and the schema that its file has now, if that can be read afresh.

    The report's `error` is the one that a run would meet: under the `stored` schema, or with
    `accept` under the fresh one.
    """
    report = Inspection(str(dataset.file))
    fresh = None
    readings = list[str]()
    try:
        fresh, questions, readings = _describe_file(report, dataset, None)
        report.warnings[:0] = [f"{question}." for question in questions]
        report.changes = differences(stored, fresh) if stored else []
    except DataError as error:
        if accept or stored is None:
            report.error = str(error)
            return report, None
    if accept:
        return report, fresh
    try:
        schema = fresh
        if stored:
            schema, questions, before = _describe_file(None if fresh else report, dataset, stored)
            report.changes += [f"With --accept: {new}" for new in readings if new not in before]
        if questions:
            raise DataError(unsettled(dataset.file, questions))
        if dataset.require_accepted_schema and not (schema and schema.accepted):
            raise DataError(unaccepted(dataset.file))
    except DataError as error:
        report.error = str(error)
    return report, fresh


def _describe_file(
    report: Inspection | None, dataset: Dataset, stored: Schema | None
) -> tuple[Schema, Sequence[str], list[str]]:
    """Read the file, and fill in the `report` if there is one.

    Give the schema, the reader's open questions, and what the reader decided that the schema does
    not show.
    """
    scan, schema, table = read_table(dataset.source, stored, not dataset.responses)
    if report:
        _fill_report(report, scan, schema, table, dataset)
    readings = [mend.describe(scan.source) for mend in scan.mends]
    readings += [
        "Numbers that the file stores inexactly are read as they were typed. Earlier sums of such "
        "columns then serve no refit."
    ] * (scan.is_inexact and scan.source.as_typed)
    for name, labels in table.labels.items():
        readings += [
            f"The positive class of {quoted(name)} is {quoted(last)}." for last in labels[-1:]
        ]
    return schema, scan.questions, readings


def _fill_report(
    report: Inspection, scan: Scan, schema: Schema, table: Table, dataset: Dataset
) -> None:
    scorings = scorings_for(table.columns, dataset)
    report.rows = len(table)
    report.guesses = scan.guesses
    found = {name: ColumnReport(name, "ID", 0, "") for name in scan.choice.ids}
    blocks = table.blocks
    rare = []
    quiet = scan.choice.names.any_of(dataset.as_is, "as_is")
    doubts = doubts_about(scan, schema, table, from_disk=True)
    doubted = {doubt.columns for doubt in doubts}
    report.warnings += [doubt.text for doubt in doubts]
    report.warnings += [mend.describe(scan.source) for mend in scan.mends]
    for place, (column, scoring) in enumerate(zip(table.columns, scorings, strict=True)):
        cells = blocks[:, place : place + 1][:, 0]
        found[column.name] = _column(column.name, cells, column.levels, "", scoring)
        if (kind := schema.kinds[column.name]).unit is not None:
            found[column.name] = replace(
                found[column.name],
                detail=f"{kind}: {found[column.name].detail}".removeprefix(
                    "numeric, "
                ).removeprefix("and "),
            )
        if column.name not in quiet:
            may_be_id = not kind.unit and (column.name,) not in doubted
            report.warnings += _warnings(found[column.name], cells, scoring, may_be_id)
        if column.name not in scan.choice.levels:
            rare += _rare_levels(found[column.name])
    report.warnings[:0] = rare  # First, because they bear on privacy.
    report.warnings += _on_hiding(table, dataset)
    for listed, name in scan.choice.responses.items():
        found[name] = _column(name, table.responses[listed], table.labels.get(listed), "response")
        values = table.responses[listed]
        if listed in dataset.responses and len(np.unique(values[~np.isnan(values)])) < 2:
            report.warnings.append(f"{quoted(name)} does not vary, so no run can explain it.")
    remedy = " If it is a measurement, add it to `as_is`, and run `pride-party check --accept`."
    for name in scan.choice.features:
        if reason := schema.kinds[name].left_out:
            found[name] = ColumnReport(name, "left out", None, reason)
            report.warnings.append(
                f"{quoted(name)} is left out, as {reason}. Add it to `exclude` if that is right, "
                "or to `categories` if it is one." + remedy * (reason in REASONS)
            )
    report.columns = [found.get(n) or ColumnReport(n, "excluded", None, "") for n in schema.header]


def _on_hiding(table: Table, dataset: Dataset) -> list[str]:
    """Warnings on `pad_to` and `absent`, which only a run with hidden members would meet."""
    try:
        check_padding(dataset, len(table))
        if not dataset.absent:
            return []
        membership = Membership(table.columns, None, dataset)
        membership.check_released(table.columns)
    except DataError as error:
        return [f"A run that hides this site's members would be refused. {error}"]
    return membership.warnings(table)


def _column(
    name: str,
    cells: NDArray[np.float64],
    levels: tuple[str, ...] | None,
    role: str,
    scoring: Scoring | None = None,
) -> ColumnReport:
    known = cells[~np.isnan(cells)]
    missing = len(cells) - len(known)
    if not levels:
        detail = f"{known.min():.6g} to {known.max():.6g}" if len(known) else "no values"
        if isinstance(scoring, Declared):
            detail += f"; released clipped to {scoring.low:g} to {scoring.high:g}"
        elif scoring:
            detail += "; no declared range"
        return ColumnReport(name, role or "numeric", missing, detail)
    counts = np.bincount(known.astype(int), minlength=len(levels)).tolist()
    shown = [f"{level} ({count:,})" for level, count in zip(levels[:8], counts, strict=False)]
    detail = ", ".join(shown) + (f" and {len(levels) - 8} more" if len(levels) > 8 else "")
    detail += f"; positive: {levels[-1]}" if role else f"; reference: {levels[0]}"
    return ColumnReport(
        name, role or "category", missing, detail, dict(zip(levels, counts, strict=True))
    )


def _rare_levels(column: ColumnReport) -> list[str]:
    """A warning if the `column` has levels with few people, whose existence is not hidden."""
    rare = [level for level, count in (column.levels or {}).items() if count < FEW_ROWS]
    if not rare:
        return []
    return [
        f"{quoted(column.name)} has levels with fewer than {FEW_ROWS} people: {listing(rare)}. The "
        "guarantee does not hide that a level exists. Merge them, declare them in `missing`, or "
        "take all possible levels from a codebook and list them in `levels`."
    ]


def _warnings(
    column: ColumnReport, cells: NDArray[np.float64], scoring: Scoring, may_be_id: bool
) -> list[str]:
    name = quoted(column.name)
    found = []
    if isinstance(scoring, Declared) and (
        out := int(((cells < scoring.low) | (cells > scoring.high)).sum())
    ):
        found.append(f"{name} has {out:,} values outside its range, which sketches clip.")
    if column.levels is None and not column.missing:
        if cells.min() == cells.max():
            found.append(f"{name} is constant, so its coefficient is 0.")
        elif (
            may_be_id
            and len(cells) > 50
            and (cells % 1 == 0).all()
            and len(np.unique(cells)) == len(cells)
        ):
            found.append(
                f"{name} is a different whole number in each row. If it is an ID, exclude it."
            )
    return found
