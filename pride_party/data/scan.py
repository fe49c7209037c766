"""A file's chosen columns as numbers and words, before anything is decided about their types."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pride_party.data import limits
from pride_party.data.cells import CellParser, Codes, Floats
from pride_party.data.ids import clean_ids
from pride_party.data.sheet import Sheet
from pride_party.data.source import Names, Source, quoted, tidy
from pride_party.data.table import DataError


@dataclass(frozen=True)
class Choice:
    """The columns that the owner's settings pick from a header."""

    header: list[str]
    id: str
    features: list[str]
    responses: dict[str, str]
    """From the name in the settings to that in the file."""
    categories: set[str]
    levels: dict[str, tuple[str, ...]]
    """The declared ones."""
    as_words: set[str]
    """The columns whose cells are never taken as numbers."""
    names: Names

    @property
    def columns(self) -> list[str]:
        return [*self.features, *self.responses.values()]


def choose(header: list[str], source: Source) -> Choice:
    """Apply the owner's settings in `source` to a file's `header`."""
    limits.check_shape(source.file, 0, len(header))
    names = Names(source.file, (name for name in header if name or not source.id))
    id_column = names.one(source.id, "id")
    responses = {name: names.one(name, "responses") for name in source.responses}
    picked = names.any_of(source.include, "include") - names.any_of(source.exclude, "exclude")
    picked -= {id_column, *responses.values()}
    used = {id_column, *responses.values(), *picked}
    for name, count in Counter(header).items():
        if count > 1 and name in used:
            raise DataError(
                f"{source.file} has {count} columns named {quoted(name)}. Rename them, or add the "
                "name to `exclude`."
            )
    if id_column in responses.values() or len(set(responses.values())) < len(responses):
        raise DataError("`id` and `responses` name one column twice. List each once.")
    categories = names.any_of(source.categories, "categories")
    features = [name for name in header if name in picked]
    declared = {pattern: tuple(map(tidy, listed)) for pattern, listed in source.levels.items()}
    levels = names.assign(declared, "levels")
    as_words = {*categories, *levels}
    if source.stored:
        as_words |= source.stored.left_out & picked
    return Choice(header, id_column, features, responses, categories, levels, as_words, names)


@dataclass(frozen=True, repr=False)
class Scan:
    """A cell is a number, or else NaN with the code of a word, or else NaN with the code 0."""

    source: Source
    choice: Choice
    ids: list[str]
    lines: NDArray[np.int64]
    numbers: Floats
    codes: Codes | None
    words: list[str]
    guesses: dict[str, str | int]
    row: str = "line"
    questions: Sequence[str] = ()
    """One for each guess that a few cells decide, with the setting that settles it."""
    row_names: bool = False

    def has_words(self) -> NDArray[np.bool_]:
        """For each column."""
        if self.codes is None:
            return np.zeros(self.numbers.shape[1], bool)
        return np.asarray(self.codes.any(axis=0))

    def place(self, row: int) -> str:
        """Where the `row` is in the file, in the words of an error."""
        return f"{self.row} {self.lines[row]}"


def scan_sheet(sheet: Sheet, source: Source) -> Scan:
    """Read the chosen columns of a text file or a workbook whole."""
    choice, width = choose(sheet.header, source), len(sheet.header)
    places = {name: place for place, name in enumerate(sheet.header)}
    chosen = np.array([places[name] for name in choice.columns], np.int64)
    as_words = np.array([name in choice.as_words for name in choice.columns], bool)
    parser = CellParser(source, sheet.guesses.get("separator") == ";")
    ids, lines, numbers, codes, count = [], [], [], [], 0
    for batch in sheet.batches:
        starts = np.arange(len(batch.lines)) * width
        kept = ~_blank_rows(batch.fields, starts, places[choice.id], width)
        starts = starts[kept]
        _check_unnamed(batch.fields, starts, batch.lines[kept], choice, source)
        limits.check_shape(source.file, count := count + len(starts), len(chosen))
        ids.append(batch.fields.gather(starts + places[choice.id]).to_list())
        lines.append(batch.lines[kept])
        fields = batch.fields.gather((starts[:, None] + chosen).ravel())
        some_numbers, some_codes = parser.parse(fields, as_words, lines[-1])
        numbers.append(some_numbers)
        codes.append(some_codes)
    if not count:
        raise DataError(f"{source.file} has no rows below its header. Export it again.")
    all_lines, sizes = np.concatenate(lines), [len(some) for some in lines]
    all_ids = pl.Series([text for some in ids for text in some])
    worded = any(some is not None for some in codes)
    scan = finish(
        source,
        choice,
        parser,
        clean_ids(all_ids, all_lines, source, "line"),
        all_lines,
        _stack(numbers, sizes, np.zeros((count, len(chosen)))),
        _stack(codes, sizes, np.zeros((count, len(chosen)), np.int32)) if worded else None,
        sheet.guesses,
    )
    return replace(scan, questions=[*sheet.questions, *scan.questions], row_names=sheet.row_names)


def finish(
    source: Source,
    choice: Choice,
    parser: CellParser,
    ids: list[str],
    lines: NDArray[np.int64],
    numbers: Floats,
    codes: Codes | None,
    guesses: dict[str, str | int],
    row: str = "line",
) -> Scan:
    """Blank the cells that the owner declares missing, and put the scan together."""
    for pattern, spellings in source.missing.items():
        named = set(choice.names.matching(pattern, "missing"))
        columns = np.array([name in named for name in choice.columns], bool)
        for spelling in map(tidy, spellings):
            if (number := parser.missing_number(spelling)) is not None:
                numbers[(numbers == number) & columns] = np.nan
            if codes is not None:
                alike = [c for word, c in parser.words.items() if word.lower() == spelling.lower()]
                codes[np.isin(codes, alike) & columns] = 0
    if decimal := parser.vote.mark if parser.vote else source.decimal:
        guesses = guesses | {"decimal": decimal}
    question = parser.vote.question() if parser.vote and not source.stored else None
    words, questions = list(parser.words), [question] if question else []
    return Scan(source, choice, ids, lines, numbers, codes, words, guesses, row, questions)


def _blank_rows(
    fields: pl.Series, starts: NDArray[np.int64], id_place: int, width: int
) -> NDArray[np.bool_]:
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
    """Unnamed columns at the left are row numbers. One among the others must be empty."""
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
    """Each block is let go as soon as it is copied, so the table is never in memory twice."""
    start = 0
    for size in sizes:
        if (block := blocks.pop(0)) is not None:
            whole[start : start + size] = block
        start += size
    return whole
