"""A file's chosen columns as numbers and words, before anything is decided about their types."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pride_party.data import limits
from pride_party.data.formats.sheet import FileType, Sheet
from pride_party.data.parsing.cells import CellParser, Codes, Floats
from pride_party.data.parsing.ids import (
    TRANSPOSE_REMEDY,
    clean_ids,
    id_columns,
    named_columns,
    people_among,
)
from pride_party.data.parsing.precision import are_tiny_zeros
from pride_party.data.source import Mend, Names, Source, fold, quoted, tidy
from pride_party.data.table import DataError

HOLDS_DATES = "it holds dates or times"
"""The reason for which a column of dates is no feature."""


@dataclass(frozen=True)
class Choice:
    """The columns that the owner's settings pick from a header."""

    header: list[str]
    ids: list[str]
    features: list[str]
    responses: dict[str, str]
    """Each response's name in the file, by its name in the settings."""
    categories: set[str]
    levels: dict[str, tuple[str, ...]]
    """The levels that the owner declares, by column."""
    as_words: set[str]
    """The columns whose cells are never taken as numbers."""
    names: Names

    @property
    def columns(self) -> list[str]:
        return [*self.features, *self.responses.values()]


def choose_columns(header: list[str], source: Source) -> Choice:
    """Apply the owner's settings in `source` to a file's `header`."""
    limits.check_shape(source.file, 0, len(header))
    names = named_columns(header, source)
    id_names = id_columns(header, source)
    responses = {name: names.one(name, "responses") for name in source.responses}
    picked = names.any_of(source.include, "include") - names.any_of(source.exclude, "exclude")
    picked -= {*id_names, *responses.values()}
    used = {*id_names, *responses.values(), *picked}
    for name, count in Counter(header).items():
        if count > 1 and name in used:
            raise DataError(
                f"{source.file} has {count} columns named {quoted(name)}. Rename them"
                + (", or add the name to `exclude`." if name in picked else ".")
            )
    if len({*id_names, *responses.values()}) < len(id_names) + len(responses):
        raise DataError("`id` and `responses` name one column twice. List each once.")
    categories = names.any_of(source.categories, "categories")
    features = [name for name in header if name in picked]
    declared = {pattern: tuple(map(tidy, listed)) for pattern, listed in source.levels.items()}
    levels = names.assign(declared, "levels")
    as_words = {*categories, *levels}
    if source.stored:
        as_words |= source.stored.left_out & picked
    return Choice(header, id_names, features, responses, categories, levels, as_words, names)


@dataclass(frozen=True, repr=False)
class Scan:
    """A file's chosen columns as numbers and words, before any column has a type.

    A cell is a number, or else NaN with the code of a word, or else missing: NaN with the code 0.
    """

    source: Source
    choice: Choice
    ids: list[str]
    lines: NDArray[np.int64]
    """The number of the file's line on which each row starts."""
    numbers: Floats
    codes: Codes | None
    """Each cell's index into `words`. None if no cell is a word."""
    words: list[str]
    guesses: dict[str, str | int]
    row: str = "line"
    """The word for a row of this kind of file, in an error message."""
    questions: Sequence[str] = ()
    """A question for each guess that a few cells decide, with the setting that settles it."""
    row_names: bool = False
    mends: Sequence[Mend] = ()
    types: Mapping[str, FileType] = field(default_factory=dict)
    labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    """Value labels: for each column, the words that the file gives for its numbers."""
    has_na: bool = False
    """Whether any cell is spelled "NA"."""
    firm_decimal: str | None = None
    """The decimal mark, if the owner, the stored schema or many rows have settled it."""
    left_out: Mapping[str, str] = field(default_factory=dict)
    """Why a column is no feature, for those whose cells the scan does not have."""
    durations: Sequence[str] = ()
    """The responses that the file stores as durations, and that are read as days."""
    is_inexact: bool = False
    """Whether the file has short numbers or SAS's tiny zero."""

    def has_words(self) -> NDArray[np.bool_]:
        """For each column, whether any of its cells is a word."""
        if self.codes is None:
            return np.zeros(self.numbers.shape[1], bool)
        return np.asarray(self.codes.any(axis=0))

    def place(self, row: int) -> str:
        """Where the `row` is in the file, in the words of an error."""
        return f"{self.row} {self.lines[row]}"


def scan_sheet(sheet: Sheet, source: Source) -> Scan:
    """Read the chosen columns of a text file or a workbook whole."""
    sheet = _unless_transposed(sheet, source)
    choice = choose_columns(sheet.header, source)
    width = len(sheet.header)
    places = {name: place for place, name in enumerate(sheet.header)}
    chosen = np.array([places[name] for name in choice.columns], np.int64)
    as_words = np.array([name in choice.as_words for name in choice.columns], bool)
    parser = CellParser(source, sheet.guesses.get("separator") == ";")
    ids: list[list[str]] = [[] for _ in choice.ids]
    lines = []
    numbers = []
    codes = []
    count = 0
    for batch in sheet.batches:
        starts = np.arange(len(batch.lines)) * width
        kept = ~_blank_rows(batch.fields, starts, places[choice.ids[0]], width)
        starts = starts[kept]
        _check_unnamed(batch.fields, starts, batch.lines[kept], choice, source)
        count += len(starts)
        limits.check_shape(source.file, count, len(chosen))
        for texts, name in zip(ids, choice.ids, strict=True):
            texts += batch.fields.gather(starts + places[name]).to_list()
        lines.append(batch.lines[kept])
        fields = batch.fields.gather((starts[:, None] + chosen).ravel())
        some_numbers, some_codes = parser.parse(fields, as_words, lines[-1])
        numbers.append(some_numbers)
        codes.append(some_codes)
    all_ids = [pl.Series(texts, dtype=pl.String) for texts in ids]
    all_lines = np.concatenate([np.empty(0, np.int64), *lines])
    sizes = [len(n) for n in lines]
    people, mends = people_among(all_ids[0], all_lines, source)
    all_lines = all_lines[people]
    if not len(all_lines):
        raise DataError(f"{source.file} has no rows below its header. Export it again.")
    cleaned, id_mends = clean_ids([each[people] for each in all_ids], all_lines, source, "line")
    shape = (count, len(chosen))
    has_words = any(some is not None for some in codes)
    scan = Scan(
        source,
        choice,
        cleaned,
        all_lines,
        _stack(numbers, sizes, np.zeros(shape))[people],
        _stack(codes, sizes, np.zeros(shape, np.int32))[people] if has_words else None,
        list(parser.words),
        sheet.guesses,
        questions=sheet.questions,
        row_names=sheet.row_names,
        mends=[*sheet.mends, *mends, *id_mends],
        types=sheet.types,
    )
    return finish(scan, parser)


def _unless_transposed(sheet: Sheet, source: Source) -> Sheet:
    """Refuse a `sheet` that has a response among its first rows, and not among its columns."""
    absent = {fold(name) for name in source.responses} - set(map(fold, sheet.header))
    if not absent or (first := next(sheet.batches, None)) is None:
        return sheet
    if found := absent & set(map(fold, first.fields.gather_every(len(sheet.header)))):
        raise DataError(
            f"{source.file} has {quoted(min(found))} as a row, and so people as columns. "
            f"{TRANSPOSE_REMEDY}"
        )
    return replace(sheet, batches=chain([first], sheet.batches))


def finish(scan: Scan, parser: CellParser) -> Scan:
    """Apply the owner's settings for single cells, and add what the `parser` has found."""
    source = scan.source
    choice = scan.choice
    numbers = scan.numbers
    codes = scan.codes

    def codes_of(spelling: str) -> list[int]:
        return [code for word, code in parser.words.items() if word.lower() == spelling.lower()]

    def columns_matching(pattern: str, setting: str) -> NDArray[np.bool_]:
        named = set(choice.names.matching(pattern, setting))
        return np.array([name in named for name in choice.columns], bool)

    is_tiny = are_tiny_zeros(numbers)
    if source.as_typed:
        np.copyto(numbers, 0, where=is_tiny)
    is_inexact = scan.is_inexact or bool(is_tiny.any())
    del is_tiny
    for word in parser.kept & parser.words.keys() - {""}:
        lacking = np.array([word not in choice.levels.get(name, ()) for name in choice.columns])
        if codes is not None:
            codes[(codes == parser.words[word]) & lacking] = 0
    for pattern, spellings in source.missing.items():
        columns = columns_matching(pattern, "missing")
        for spelling in map(tidy, spellings):
            number = parser.missing_number(spelling)
            if number is not None:
                numbers[(numbers == number) & columns] = np.nan
            if codes is not None:
                codes[np.isin(codes, codes_of(spelling)) & columns] = 0
            for place in np.flatnonzero(columns) if scan.labels else ():
                labels = scan.labels.get(choice.columns[place], {})
                alike = [value for value in labels if labels[value].lower() == spelling.lower()]
                numbers[np.isin(numbers[:, place], alike), place] = np.nan
                if codes is not None and number is not None and number in labels:
                    codes[np.isin(codes[:, place], codes_of(labels[number])), place] = 0
    for pattern, values in source.substitute.items():
        columns = columns_matching(pattern, "substitute")
        for spelling, value in values.items():
            if codes is not None:
                cells = np.isin(codes, codes_of(tidy(spelling))) & columns
                numbers[cells] = value
                codes[cells] = 0
    vote = parser.vote
    guesses = scan.guesses
    decimal = vote.mark if vote else source.decimal
    if decimal:
        guesses = guesses | {"decimal": decimal}
    firm = vote.firm_mark if vote else None
    question = vote.question() if vote and not source.stored else None
    return replace(
        scan,
        guesses=guesses,
        has_na=parser.has_na,
        is_inexact=is_inexact,
        questions=[*scan.questions, *filter(None, [question])],
        firm_decimal=source.decimal or (source.stored.decimal if source.stored else firm),
    )


def _blank_rows(
    fields: pl.Series, starts: NDArray[np.int64], id_place: int, width: int
) -> NDArray[np.bool_]:
    """Whether all fields are blank, for each row of `width` fields that begins at `starts`."""
    blank = _is_blank(fields.gather(starts + id_place))
    whole = (starts[blank, None] + np.arange(width)).ravel()
    blank[blank] = _is_blank(fields.gather(whole)).reshape(-1, width).all(axis=1)
    return blank


def _check_unnamed(
    fields: pl.Series,
    starts: NDArray[np.int64],
    lines: NDArray[np.int64],
    choice: Choice,
    source: Source,
) -> None:
    """Refuse a value in an unnamed column, but for those at the left, which are row numbers."""
    first_named = next(place for place, name in enumerate(choice.header) if name)
    for place, name in enumerate(choice.header):
        if not name and place > first_named:
            filled = lines[~_is_blank(fields.gather(starts + place))]
            if len(filled):
                raise DataError(
                    f"{source.file}: line {filled[0]} has a value in column {place + 1}, which has "
                    "no name. Name the column, or delete it."
                )


def _is_blank(fields: pl.Series) -> NDArray[np.bool_]:
    return (fields.str.strip_chars() == "").to_numpy(writable=True)


def _stack(blocks: list[Any], sizes: Sequence[int], whole: NDArray[Any]) -> NDArray[Any]:
    """Copy the `blocks` into `whole`, one below another. A block that is None leaves its rows.

    Each block is let go as soon as it is copied, so the table is never in memory twice.
    """
    start = 0
    for size in sizes:
        if (block := blocks.pop(0)) is not None:
            whole[start : start + size] = block
        start += size
    return whole
