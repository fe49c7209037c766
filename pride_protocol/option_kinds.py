"""The kinds of option that a question has, and how each is typed in, checked, sent and shown.

An option's name is the same as a keyword, a flag, a JSON key and a field of the protos.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, ClassVar

from pride_protocol.choices import Loss, choice_from_wire, choice_to_wire
from pride_protocol.errors import UsageError
from pride_protocol.names import check_column, check_name

ByParty = Mapping[str, str] | Iterable[str] | str
"""A text for each of some parties: by their names, or each as PARTY=TEXT."""


@dataclass(frozen=True, kw_only=True)
class Option:
    """An option whose value is the name of a column, or empty. Other kinds extend it."""

    meaning: str
    """A sentence for the commands' help and the clients' docstrings."""
    phrase: str
    """How a description of the run states the option, with {} for its value."""
    metavar: str | None = "COLUMN"
    in_run: str = ""
    """A sentence on the option's defaults in a new run."""
    in_refit: str = ""
    """A sentence on what is special to a refit."""
    type_in_plan: ClassVar[Any] = str
    """The type of the option's value in a plan."""

    def parse(self, given: Any, flag: str) -> Any:
        """The value for what a user has `given`. The `flag` is for an error's message."""
        return given

    def check(self, value: Any, flag: str) -> None:
        """Raise `UsageError` unless the `value` is valid."""
        if value:
            check_column(value, flag)

    def to_wire(self, value: Any) -> Any:
        """The `value` as a field of the message `RunSpec`."""
        return value

    def from_wire(self, field: Any) -> Any:
        """The value of a `field` of the message `RunSpec` that is set."""
        return field

    def to_refit(self, given: Any) -> Any:
        """What a user has `given`, as a field of the message `RefitRequest`."""
        return given

    def to_json(self, value: Any) -> object:
        """The `value` as the commands print it with --json."""
        return value or None

    def phrases(self, value: Any) -> list[str]:
        """How a description of the run states a `value` that is not the default."""
        return [self.phrase.format(value)]


@dataclass(frozen=True, kw_only=True)
class OutcomeOption(Option):
    """An option that names a further column of the outcome, which must be a listed response."""

    loss: Loss | None = None
    """The one loss that takes this option, unless all do."""


@dataclass(frozen=True, kw_only=True)
class ColumnsOption(Option):
    """An option with a few columns, each as NAME or PARTY:NAME."""

    most: int
    type_in_plan = str | list[str]

    def parse(self, given: str | Iterable[str], flag: str) -> tuple[str, ...]:
        texts = [given] if isinstance(given, str) else given
        return tuple(text.strip() for text in texts if text.strip())

    def check(self, value: tuple[str, ...], flag: str) -> None:
        if len(value) > self.most:
            raise UsageError(f"{flag} has {len(value)} columns, and takes {self.most}. Name fewer.")
        if len({PartyColumn.parse(text.casefold(), flag) for text in value}) < len(value):
            raise UsageError(f"{flag} has one column twice. Name each once.")

    def from_wire(self, field: Iterable[str]) -> tuple[str, ...]:
        return tuple(field)

    def to_refit(self, given: str | Iterable[str] | None) -> list[str]:
        """What a user has `given`, for a refit. One empty text stands for no column."""
        return [] if given is None else list(self.parse(given, "")) or [""]

    def to_json(self, value: tuple[str, ...]) -> object:
        return list(value)

    def phrases(self, value: tuple[str, ...]) -> list[str]:
        return [self.phrase.format(" and ".join(value))]


@dataclass(frozen=True)
class PartyColumn:
    """A column's `name`, with its `party` if that was given."""

    party: str | None
    name: str

    @classmethod
    def parse(cls, text: str, flag: str = "--by") -> "PartyColumn":
        """Read NAME or PARTY:NAME. A name that has a colon needs backticks."""
        found = re.fullmatch(r"(?:([\w-]+):)? *(?:`(.*)`|(.*))", text, re.DOTALL)
        party, quoted, plain = found.groups() if found else (None, None, text)
        return cls(party, check_column(quoted or plain or "", flag))


@dataclass(frozen=True, kw_only=True)
class ChoiceOption(Option):
    """An option whose value is one of a few `choices`, which are also an enum of the protos."""

    choices: type[StrEnum]
    metavar: str | None = None

    def parse(self, given: str, flag: str) -> StrEnum:
        return self.choices(given)

    def to_wire(self, value: StrEnum) -> Any:
        return choice_to_wire(value)

    def to_refit(self, given: str | None) -> Any:
        return choice_to_wire(self.choices(given)) if given else None

    def from_wire(self, field: int) -> StrEnum:
        return choice_from_wire(self.choices, field)


@dataclass(frozen=True, kw_only=True)
class PartyOption(Option):
    """An option with a text for each of some parties, such as that party's terms."""

    example: str
    joiner: str
    """What stands between two texts for the same party."""
    may_repeat: bool
    """Whether a new run may give several texts for one party."""
    type_in_plan = dict[str, str]

    def parse(self, given: ByParty, flag: str) -> dict[str, str]:
        if isinstance(given, Mapping):
            return {party: text.strip() for party, text in given.items()}
        texts: dict[str, str] = {}
        for argument in [given] if isinstance(given, str) else given:
            party, text = split_party(argument)
            if party is None:
                raise UsageError(
                    f"{flag} starts with a party's name and =, as in {flag} "
                    f"'clinic={self.example}'."
                )
            if party in texts and not self.may_repeat:
                raise UsageError(
                    f"{flag} names {party} twice. Give its {flag.lstrip('-')} once, joined by "
                    f"{self.joiner.strip()}."
                )
            texts[party] = texts[party] + self.joiner + text if party in texts else text
        return texts

    def check(self, value: Mapping[str, str], flag: str) -> None:
        for party in value:
            check_name(party, "party")

    def from_wire(self, field: Mapping[str, str]) -> dict[str, str]:
        return dict(field)

    def to_refit(self, given: ByParty | None) -> list[str]:
        """What a user has `given`, as the texts of a field of the message `RefitRequest`.

        A text without a party's name is the site's own. An empty text clears the option.
        """
        if isinstance(given, Mapping):
            return [f"{party}={text}" for party, text in given.items()]
        return [given] if isinstance(given, str) else list(given or ())

    def to_json(self, value: Mapping[str, str]) -> object:
        return dict(value)

    def phrases(self, value: Mapping[str, str]) -> list[str]:
        return [self.phrase.format(f"{party}: {text}") for party, text in sorted(value.items())]


def split_party(argument: str) -> tuple[str | None, str]:
    """PARTY=TEXT as its two parts. The party is None if the `argument` has no such start."""
    found = re.match(r" *([\w-]+) *=(?!=)", argument)
    return (found[1], argument[found.end() :].strip()) if found else (None, argument.strip())
