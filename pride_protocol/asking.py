"""Who asks for a run, and why."""

from dataclasses import dataclass
from typing import Self

from pride_protocol.errors import UsageError
from pride_protocol.names import check_name
from pride_protocol.v1 import run_pb2 as wire

LONGEST_PERSON = 60
"""The most characters in the name of a person."""

LONGEST_PURPOSE = 1000
"""The most characters in a run's purpose, and in the reason for a decision."""

LONGEST_REFERENCE = 200
"""The most characters in a run's reference."""


def one_line(text: str | None, option: str, longest: int) -> str:
    """The `text` of an `option` as one line, which no terminal takes for a command."""
    line = " ".join((text or "").split())
    if len(line) > longest:
        raise UsageError(
            f"{option} has {len(line):,} characters, and takes {longest:,}. Shorten it."
        )
    if not line.isprintable():
        raise UsageError(f"{option} has a control character, or an invisible one. Type it anew.")
    return line


@dataclass(frozen=True)
class Asking:
    """Who asks for a run, and why. Making an invalid one raises `UsageError`."""

    party: str = ""
    """The member that asks, unless the coordinator's operator does."""
    person: str = ""
    purpose: str = ""
    reference: str = ""

    def __post_init__(self) -> None:
        if self.party:
            check_name(self.party, "party")
        for name, option, longest in (
            ("person", "--user", LONGEST_PERSON),
            ("purpose", "--purpose", LONGEST_PURPOSE),
            ("reference", "--reference", LONGEST_REFERENCE),
        ):
            object.__setattr__(self, name, one_line(getattr(self, name), option, longest))

    @classmethod
    def from_wire(cls, message: wire.Asking) -> Self:
        """Check a received `message`. Raise `UsageError` unless it is valid."""
        return cls(message.party, message.person, message.purpose, message.reference)

    @classmethod
    def stored_in(cls, plan: wire.Plan) -> Self:
        """The asking of a stored `plan`. It is empty if that was invalid, as in a refused offer."""
        try:
            return cls.from_wire(plan.asking)
        except UsageError:
            return cls()

    def to_wire(self) -> wire.Asking:
        return wire.Asking(**vars(self))

    @property
    def asker(self) -> str:
        """Who asks, in words."""
        place = self.party or "the coordinator"
        return f"{self.person} at {place}" if self.person else place

    def to_json(self) -> dict[str, str | None]:
        """The fields that the commands print with --json. The operator is no `asker`."""
        return {
            "asker": self.party or None,
            "asked_by": self.person or None,
            "purpose": self.purpose or None,
            "reference": self.reference or None,
        }

    def __str__(self) -> str:
        given = {"purpose": self.purpose, "reference": self.reference}
        return "; ".join([f"asked by {self.asker}", *(f"{k} “{v}”" for k, v in given.items() if v)])
