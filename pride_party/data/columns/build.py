"""From a scan and a schema to a table."""

import numpy as np

from pride_party.data import limits
from pride_party.data.columns.column_type import BLANK
from pride_party.data.columns.kinds import Cells, with_reference
from pride_party.data.columns.responses import read_responses
from pride_party.data.columns.schema import Schema
from pride_party.data.parsing.scan import Scan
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
        levels = with_reference(name, kind.levels, references.get(name), source)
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

    responses, labels = read_responses(scan, references)
    keeps_all = len(kept) == len(choice.features)
    table = scan.numbers[:, : len(kept)] if keeps_all else scan.numbers[:, kept]
    return Table(scan.ids, tuple(columns), table, responses, labels)
