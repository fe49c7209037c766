"""From a scan and a schema to a table."""

import numpy as np

from pride_party.data import limits
from pride_party.data.columns.classes import are_answers, events_among
from pride_party.data.columns.column_type import BLANK
from pride_party.data.columns.kinds import Cells, level_key
from pride_party.data.columns.schema import Schema
from pride_party.data.parsing.cells import Floats
from pride_party.data.parsing.scan import Scan
from pride_party.data.source import Source, listing, quoted, tidy
from pride_party.data.table import Column, DataError, Table


def build_table(scan: Scan, schema: Schema) -> Table:
    """Read the scan by the schema. The table takes over the scan's memory."""
    source = scan.source
    choice = scan.choice
    references = {
        choice.names.one(name, "reference"): level for name, level in source.reference.items()
    }
    has_words = scan.has_words()
    columns = []
    kept = []
    for place, name in enumerate(choice.features):
        kind = schema.kinds[name]
        if kind.left_out:
            continue
        levels = _with_reference(name, kind.levels, references.get(name), source)
        if levels:
            values = Cells(scan, place, name).as_levels(levels)
            blank = levels.index(BLANK) if kind.is_checkbox else np.nan
            scan.numbers[:, place] = np.nan_to_num(values, nan=blank)
        elif has_words[place] or kind.unit:
            scan.numbers[:, place] = Cells(scan, place, name).as_numbers(kind.unit, kind.decimal)
        columns.append(Column(name, levels))
        kept.append(place)
    if not (columns or source.may_lack_features):
        raise DataError(
            f"{source.file} has no feature: no column besides the ID and the responses is included "
            "and usable. See how it is read with: pride-party check"
        )
    limits.check_shape(source.file, len(scan.numbers), sum(len(c.features) for c in columns))

    responses = {}
    labels = {}
    for place, (listed, name) in enumerate(choice.responses.items(), len(choice.features)):
        cells = Cells(scan, place, name)
        has_classes = name in references or bool(cells.words and are_answers(cells.words))
        has_classes |= name in scan.labels and len(cells.values) == 2 and cells.is_coded()
        if not has_classes and (unit := cells.unit()):
            responses[listed] = cells.as_numbers(*unit).copy()
        elif not has_classes and cells.is_numeric():
            responses[listed] = cells.as_numbers().copy()
        else:
            declared = choice.levels.get(name)
            reference = references.get(name)
            labels[listed], responses[listed] = _classes(cells, declared, reference, source)
    keeps_all = len(kept) == len(choice.features)
    table = scan.numbers[:, : len(kept)] if keeps_all else scan.numbers[:, kept]
    return Table(scan.ids, tuple(columns), table, responses, labels)


def _with_reference(
    name: str, levels: tuple[str, ...] | None, reference: str | None, source: Source
) -> tuple[str, ...] | None:
    """The `levels` of a column, with the owner's `reference` level moved to the front."""
    if reference is None:
        return levels
    alike = [level for level in levels or () if level_key(level) == level_key(tidy(reference))]
    if not alike or levels is None:
        remedy = f"Its levels are {listing(levels)}" if levels else "Add it to `categories`"
        raise DataError(
            f'{quoted(name)} in {source.file} has no level "{reference}", which `reference` names. '
            f"{remedy}."
        )
    first = reference if reference in alike else alike[0]
    return (first, *(level for level in levels if level != first))


def _classes(
    cells: Cells, declared: tuple[str, ...] | None, reference: str | None, source: Source
) -> tuple[tuple[str, ...], Floats]:
    """A response's labels, the negative one first, and the index of each cell's label."""
    levels = declared or cells.levels()
    values = cells.as_levels(levels)
    events = events_among(levels) if source.mends or are_answers(levels) else None
    if events and not declared:
        values = np.append(events, np.nan)[np.nan_to_num(values, nan=-1).astype(int)]
        levels = (levels[events.index(False)], levels[events.index(True)])
    ordered = _with_reference(cells.name, levels, reference, source) or ()
    renumbered = np.append([ordered.index(level) for level in levels], np.nan)
    return ordered, renumbered[np.nan_to_num(values, nan=-1).astype(int)]
