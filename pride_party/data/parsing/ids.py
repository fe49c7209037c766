"""Finding and cleaning IDs. An ID is text, and loses only what nobody counts as a difference."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pride_party.data.parsing.cells import MISSING
from pride_party.data.source import Mend, Names, Source, listing, quoted
from pride_party.data.table import DataError

_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
"""Words that, as the last row's ID, show that the row is no person."""

_SUMMARY = re.compile(
    rf"({'|'.join(_TOTALS)}|avg|median|mode|min|max|minimum|maximum|range|n|count|var|variance|iqr"
    r"|s\.?[de]|sem|st(an)?d(ard)?\.? ?(dev(iation)?|err(or)?)?|stdev|summe|mittelwert|moyenne"
    r"|q[13]|[27]5%|50%|(1st|3rd) qu(artile)?)"
    r"( ?[(±].*)?[.:]?",
    re.I,
)
"""Matches the name of a summary statistic in place of an ID, such as "Mean" or "Std. dev."."""

_MOST_SUMMARY_ROWS = 12
"""The most rows at the end of a file that are skipped as summaries."""

_QUALTRICS = re.compile(r"\{[\"']ImportId")
"""Matches the start of each cell in the second of Qualtrics' two further rows of header."""

_SAMPLE_ACCESSION = re.compile(r"GSM\d+|TCGA-\w\w-\w+.*")
"""Matches a sample's name in GEO or TCGA. A header full of them has people as its columns."""

_SHORTENED_ID = r"^[1-9][0-9]{0,14}e[0-9]{1,2}$"
"""Matches 3e3, as readr writes 3000. Unlike a spreadsheet's 1.23E+15, it has lost no digit."""

_DATE_AT_MIDNIGHT = r"^([0-9]{4}-[0-9]{2}-[0-9]{2})[ T]00:00(:00(\.0+)?)?$"
"""Matches an ISO date with the time of day that a workbook or a timestamp adds to it."""

TRANSPOSE_REMEDY = "PrIDE needs a row for each person, so transpose the table, as with t() in R."
"""The advice that ends an error message about a table with people as its columns."""


def named_columns(header: Sequence[str], source: Source) -> Names:
    """The `header`'s columns. One without a name counts only if it is to give the IDs."""
    return Names(source.file, (name for name in header if name or "" in source.id_columns))


def id_columns(header: Sequence[str], source: Source, setting: str = "id") -> list[str]:
    """The names in the `header` of the columns with the IDs, which `setting` has named."""
    if sum(bool(_SAMPLE_ACCESSION.fullmatch(name)) for name in header) > len(header) / 2:
        raise DataError(f"{source.file} has people or samples as its columns. {TRANSPOSE_REMEDY}")
    names = named_columns(header, source)
    if header and not header[0] and not names.find(first := source.id_columns[0]):
        empty = '--id ""' if setting.startswith("-") else '`id = ""`'
        raise DataError(
            f'{source.file} has no column "{first}". Its first column has no name, like R\'s '
            f"row names. If those are the IDs, set {empty}, or give them a name in the header. The "
            f"other columns are: {listing(header[1:])}."
        )
    found = [names.one(name, setting) for name in source.id_columns]
    if len(set(found)) < len(found):
        raise DataError(f"`{setting}` names one column of {source.file} twice. List each once.")
    return found


def people_among(
    texts: pl.Series, lines: NDArray[np.int64], source: Source
) -> tuple[slice, list[Mend]]:
    """The rows between further rows of header and closing summaries, to judge by the IDs alone."""
    mends = []
    end = len(texts)
    start = next((n for n, text in enumerate(texts[:2], 1) if _QUALTRICS.match(text.strip())), 0)
    if start:
        mends.append(Mend(f"Qualtrics' header goes on to line {lines[start - 1]}", "skipped"))
    while end > max(start, len(texts) - _MOST_SUMMARY_ROWS) and _SUMMARY.fullmatch(
        texts[end - 1].strip()
    ):
        end -= 1
    has_digit = texts.str.contains("[0-9]")
    if start < end and has_digit[start:end].all() and not has_digit[end:].all():
        found = f"The rows {listing(texts[end:].to_list())} from line {lines[end]} on are summaries"
        mends.append(Mend(found, "skipped"))
    else:
        end = len(texts)
    return slice(start, end) if source.mends else slice(None), mends


def clean_ids(
    columns: Sequence[pl.Series], lines: NDArray[np.int64], source: Source, row: str
) -> tuple[list[str], list[Mend]]:
    """Each row's ID in the form that is matched, and the corrections that this took.

    An ID that is empty, repeated or may have lost digits is an error, and no message quotes an ID.
    `row` is the word for a row of this kind of file.
    """
    is_composite = len(columns) > 1
    parts = []
    mends = []
    for name, texts in zip(source.id_columns, columns, strict=True):
        subject = f"the ID's {quoted(name)}" if is_composite else "the ID"
        part, found = _cleaned(texts, lines, source, row, subject)
        if is_composite:  # Formats differ in whether a date has a time of day.
            part = part.str.replace(_DATE_AT_MIDNIGHT, "$1").str.replace_all(r"([|\\])", r"\$1")
        parts.append(part)
        mends += found
    ids = pl.select(pl.concat_str(parts, separator="|")).to_series() if is_composite else parts[0]
    if (repeats := ~ids.is_first_distinct()).any():
        first = lines[(ids == ids.filter(repeats)[0]).arg_true()[0]]
        ignored = ["case"] * source.ignore_id_case + ["leading zeros"] * source.ignore_id_zeros
        given = f", with {' and '.join(ignored)} ignored" if ignored else ""
        raise DataError(
            f"{source.file}: the ID on {row} {lines[repeats.arg_true()[0]]} repeats {row} "
            f"{first}{given}. Keep one row for each person."
        )
    return ids.to_list(), mends


def _cleaned(
    texts: pl.Series, lines: NDArray[np.int64], source: Source, row: str, subject: str
) -> tuple[pl.Series, list[Mend]]:
    """One column of the IDs, which errors call their `subject`."""

    def refuse(wrong: pl.Series, problem: str) -> None:
        if wrong.any():
            raise DataError(
                f"{source.file}: {subject} on {row} {lines[wrong.arg_true()[0]]} {problem}."
            )

    ids = texts.fill_null("").str.strip_chars().str.strip_chars("\0\ufeff\u200b").str.strip_chars()
    ids = ids.str.normalize()
    refuse(ids.is_in(list(MISSING)), "is empty. Fill it in, or delete the row")
    refuse(
        ids.str.contains(r"^[0-9]([.,][0-9]+[eE]\+?|[eE]\+)[0-9]+$"),
        "is a number in scientific notation, so it may have lost digits. Export the IDs as text",
    )
    refuse(
        ids.str.to_lowercase().is_in(_TOTALS) & pl.Series(lines == lines[-1]),
        "shows that the row is a summary and not a person. Delete the row",
    )
    ids = ids.str.replace(r"^(-?[0-9]+)[.,]0+$", "$1")
    mends = []
    shortened = ids.str.contains(_SHORTENED_ID)
    if 0 < shortened.sum() < len(ids) / 2 and ids.filter(~shortened).str.contains("^[0-9]+$").all():
        places = shortened.arg_true()
        found = f"The ID on {row} {lines[places[0]]} is a number in the form 3e3"
        mends.append(Mend(found, "such IDs are written out, as 3000"))
        if source.mends:
            parts = (text.split("e") for text in ids.gather(places))
            ids = ids.scatter(places, [digits + "0" * int(zeros) for digits, zeros in parts])
    if source.ignore_id_case:
        ids = pl.Series([text.casefold() for text in ids])
    if source.ignore_id_zeros:
        ids = ids.str.replace(r"^0+(.)", "$1")
    return ids, mends
