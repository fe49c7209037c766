"""A warning about a file, and the fits that it concerns."""

from dataclasses import dataclass
from enum import Enum, auto


class Role(Enum):
    """What a fit does with a column."""

    QUANTITY = auto()
    """It computes with the numbers, as for a feature, a response, a time or a weight."""
    STATUS = auto()
    """It takes the column to say who has had the event in a survival analysis."""
    TIME_SINCE_ENTRY = auto()
    """It takes the column as a duration: an exposure, or a time that has no entry beside it."""


@dataclass(frozen=True)
class Doubt:
    """One warning for the owner, and the columns that it is about."""

    text: str
    columns: tuple[str, ...] = ()
    """The columns that a fit must all use for the warning to concern it.

    A response goes by its name in the settings.
    """
    role: Role | None = None
    """The role that a response must have in that fit, if not every role is concerned."""
