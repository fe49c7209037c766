"""IDs are text. They lose only what no person would count as a difference."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pride_party.data.cells import MISSING
from pride_party.data.source import Source
from pride_party.data.table import DataError

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


def clean_ids(texts: pl.Series, lines: NDArray[np.int64], source: Source, row: str) -> list[str]:
    """`row` is the word for a row of this kind of file. No message quotes an ID."""

    def refuse(wrong: pl.Series, problem: str) -> None:
        if wrong.any():
            raise DataError(
                f"{source.file}: the ID on {row} {lines[wrong.arg_true()[0]]} {problem}."
            )

    ids = texts.fill_null("").str.strip_chars().str.strip_chars("\0\ufeff\u200b").str.strip_chars()
    ids = ids.str.normalize()
    refuse(ids.is_in(list(MISSING)), "is empty. Fill it in, or delete the row")
    refuse(
        ids.str.contains(r"^[0-9]([.,][0-9]+[eE]\+?|[eE]\+)[0-9]+$"),
        "is a number in scientific notation, so it may have lost digits. Export the IDs as text",
    )
    refuse(
        ids.str.to_lowercase().is_in(_SUMMARIES) & pl.Series(lines == lines[-1]),
        "shows that the row is a summary and not a person. Delete the row",
    )
    ids = ids.str.replace(r"^(-?[0-9]+)[.,]0+$", "$1")
    ignored = []
    if source.ignore_id_case:
        ids = pl.Series([text.casefold() for text in ids])
        ignored.append("case")
    if source.ignore_id_zeros:
        ids = ids.str.replace(r"^0+(.)", "$1")
        ignored.append("leading zeros")
    if (repeats := ~ids.is_first_distinct()).any():
        first = lines[(ids == ids.filter(repeats)[0]).arg_true()[0]]
        given = f", with {' and '.join(ignored)} ignored" if ignored else ""
        refuse(repeats, f"repeats {row} {first}{given}. Keep one row for each person")
    return ids.to_list()
