"""The schema: a file's columns, their kinds and their levels.

The schema decides the shape of every sketch, so it is read once and stored, with the other guesses
about the file. A later file is read by the stored schema or not at all. Otherwise one changed cell
could change that shape, or the values of other cells.

A later file's header is the first line that names the stored columns, and that line also gives the
separator. The owner's settings go before a byte-order mark, and that before the stored encoding.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import numpy as np

from pride_party.data.columns.column_type import ColumnType, guess_type, plink_columns
from pride_party.data.columns.identifiers import why_identifier
from pride_party.data.columns.kinds import Cells
from pride_party.data.formats.sheet import FileType
from pride_party.data.parsing.scan import Scan
from pride_party.data.source import StoredLayout, listing, quoted
from pride_party.data.table import DataError

ACCEPT = "See the change with `pride-party check`, and accept it with --accept."
"""The remedy that ends an error message about a file that no longer fits its stored schema."""


@dataclass(frozen=True)
class Schema:
    """A file's columns with their types, and how its text is read. Each field is a stored key."""

    header: tuple[str, ...]
    kinds: dict[str, ColumnType]
    decimal: str | None
    encoding: str | None = None
    row_names: bool | None = None
    """Whether each row starts with a name that the header lacks."""
    accepted: bool = False
    """Whether the owner has confirmed all that was guessed, with `check --accept`."""
    mends: bool = False
    """Whether each `Mend` of the file's layout is made, and not only offered."""
    as_typed: bool = False
    """Whether short numbers are read as the decimals that were typed, and SAS's tiny zero as 0."""

    @property
    def layout(self) -> StoredLayout:
        """The part of the schema that fixes how a later file's fields are read."""
        left_out = (
            name for name, kind in self.kinds.items() if kind.left_out and not kind.declared
        )
        return StoredLayout(
            frozenset(self.kinds),
            frozenset(left_out),
            self.decimal,
            self.encoding,
            self.row_names,
            self.mends,
            self.as_typed,
        )

    def to_json(self) -> str:
        """The schema as the JSON text in which it is stored."""
        plain = ColumnType()
        kinds = {name: {} if kind == plain else asdict(kind) for name, kind in self.kinds.items()}
        return json.dumps(vars(self) | {"kinds": kinds})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Read a schema that this or an earlier version has stored."""
        stored = json.loads(text)
        kinds = {
            name: ColumnType(
                **kind | ({"levels": tuple(kind["levels"])} if kind.get("levels") else {})
            )
            for name, kind in stored["kinds"].items()
        }
        return cls(**stored | {"header": tuple(stored["header"]), "kinds": kinds})


def settle_schema(scan: Scan, stored: Schema | None) -> Schema:
    """The schema of a `scan`: the `stored` one, with a type for each column that it lacks.

    Those are all columns on a first read, and later the ones that the owner's settings have since
    asked for.
    """
    choice = scan.choice
    header = tuple(name for name in scan.choice.header if name)
    decimal = str(scan.guesses["decimal"]) if "decimal" in scan.guesses else None
    encoding = str(scan.guesses.get("encoding", "utf-8"))
    row_names = scan.row_names
    kinds = {}
    accepted = False
    if stored:
        _check_fit(scan, stored, header, decimal)
        kinds = dict(stored.kinds)
        decimal = decimal or stored.decimal
        accepted = stored.accepted
        encoding = scan.source.encoding or stored.encoding or encoding
        row_names = row_names or bool(stored.row_names)
    is_numeric = np.isfinite(np.fmax.reduce(scan.numbers)) & ~scan.has_words()
    coded = {*scan.labels, *(name for name, kind in scan.types.items() if kind != FileType())}
    of_plink = plink_columns(choice)
    wanted = _wanted_columns(scan)
    for place, name in enumerate(choice.features):
        if name in choice.levels:
            kinds[name] = ColumnType(choice.levels[name], declared=name in choice.categories)
        elif name not in kinds or kinds[name].declared != (name in choice.categories):
            if name in of_plink:
                kinds[name] = ColumnType(left_out="it is one of PLINK's leading columns")
            elif name not in wanted and (reason := _why_no_feature(scan, place, name)):
                kinds[name] = ColumnType(left_out=reason)
            elif is_numeric[place] and name not in coded:
                kinds[name] = ColumnType()
            else:
                kinds[name] = guess_type(Cells(scan, place, name), len(scan.ids))
            accepted = False
    source = scan.source
    return Schema(
        header, kinds, decimal, encoding, row_names, accepted, source.mends, source.as_typed
    )


def _wanted_columns(scan: Scan) -> set[str]:
    """The columns that the owner has named as features, however much they look like IDs."""
    names = scan.choice.names
    included = {name for each in scan.source.include for name in names.find(each)}
    return {*included, *scan.choice.categories, *names.any_of(scan.source.as_is, "as_is")}


def _why_no_feature(scan: Scan, place: int, name: str) -> str | None:
    """Why a column is no measurement, as far as that shows before its type is guessed."""
    if name in scan.left_out:
        return scan.left_out[name]
    codes = None if scan.codes is None else scan.codes[:, place]
    return why_identifier(name, scan.numbers[:, place], codes)


def _check_fit(scan: Scan, stored: Schema, header: tuple[str, ...], decimal: str | None) -> None:
    """Refuse a file that has new or lost columns, or another decimal mark than the `stored` one."""
    file = scan.source.file
    before, now = set(stored.header), set(header)
    if added := [name for name in scan.choice.features if name not in before]:
        raise DataError(f"{file} has new columns: {listing(added)}. {ACCEPT}")
    if gone := [name for name in stored.kinds if name not in now]:
        raise DataError(f"{file} has lost the columns {listing(gone)}. {ACCEPT}")
    if decimal not in (None, stored.decimal or ".") and not scan.source.decimal:
        raise DataError(
            f'{file} seems to have changed its decimal mark to "{decimal}". {ACCEPT} Or set '
            "`decimal`."
        )


def differences(stored: Schema, fresh: Schema) -> list[str]:
    """A sentence on each way in which a `fresh` schema differs from the `stored` one."""
    found = [
        f"{quoted(name)} is {kind}. It was {stored.kinds.get(name, 'not a feature')}."
        for name, kind in fresh.kinds.items()
        if stored.kinds.get(name) != kind
    ]
    found += [f"{quoted(name)} is gone." for name in sorted(stored.kinds.keys() - {*fresh.header})]
    for subject, now, before in (
        ("decimal mark", fresh.decimal, stored.decimal or "."),
        ("encoding", fresh.encoding, stored.encoding),
    ):
        if now and before and now != before:
            found.append(f'The {subject} is "{now}". It was "{before}".')
    if fresh.row_names and stored.row_names is False:
        found.append("Each row starts with a row name, which the header lacks.")
    return found


def unsettled(file: Path, questions: Sequence[str]) -> str:
    """The message for a first read that cannot be used until its owner settles the `questions`."""
    return (
        f"{file}: {'. '.join(questions)}. Or see the guess with `pride-party check`, and confirm "
        "it with --accept."
    )


def unaccepted(file: Path) -> str:
    """The message for a data set that is not ready until its owner accepts the schema."""
    return (
        f"The columns and levels of {file} wait for your word, because of "
        "`require_accepted_schema`. Read them with `pride-party check`, and confirm them with "
        "--accept."
    )
