"""The choices among a run's parameters, and what every role must know of each.

What a party does for a method or a loss is in `pride_party`, which the coordinator cannot import.
The methods' rules have no default, so a new method is refused until it has its entry.
"""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, TypeVar

from pride_protocol.errors import UsageError
from pride_protocol.shapes import MOST_SUMS_FEATURES
from pride_protocol.terms import Function
from pride_protocol.v1 import run_pb2 as wire

_ChoiceEnum = TypeVar("_ChoiceEnum", bound=StrEnum)


class Unit(StrEnum):
    """The unit of privacy: one cell of one person, or that person's whole record at one party."""

    CELL = "cell"
    RECORD = "record"


class Solver(StrEnum):
    """The algorithm of a fit. SDCA is stochastic dual coordinate ascent."""

    AUTO = "auto"
    SDCA = "sdca"
    NEWTON = "newton"


class Missing(StrEnum):
    """What a holder does about a missing value in its terms: impute the mean, or drop the row."""

    MEAN = "mean"
    DROP = "drop"


class Verdict(StrEnum):
    """How far a fit is adjusted for the peers' columns, given the noise in their releases."""

    ADJUSTED = "adjusted"
    PARTLY_ADJUSTED = "partly adjusted"
    NOT_ADJUSTED = "not adjusted"


class Loss(StrEnum):
    """The loss that a holder of the response minimizes, which decides the kind of regression."""

    SQUARED = "squared"
    LOGISTIC = "logistic"
    POISSON = "poisson"
    COX = "cox"
    SMOOTH_HINGE = "smooth-hinge"

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is called, if it means anything."""
        return _RATIOS.get(self)


_RATIOS = {Loss.LOGISTIC: "odds ratio", Loss.POISSON: "rate ratio", Loss.COX: "hazard ratio"}


@dataclass(frozen=True, kw_only=True)
class MethodRules:
    """What the coordinator and every party must know of one method."""

    releases: bool
    """Whether parties send anything to the holders of the response."""
    adds_noise: bool
    """Whether the method takes ε and δ."""
    is_protected: bool
    """Whether the method's release keeps the privacy guarantee, and is charged to the budget."""
    units: tuple[Unit, ...]
    """The units of privacy that a run by this method may name."""
    caveat: str
    """A warning that every description of the run must add, or an empty text."""
    has_links: bool = False
    """Whether each holder talks to each contributor on a link, once it has their releases."""
    knows_peer_columns: bool = False
    """Whether a holder can choose among a peer's columns, for `by` or for a further analysis."""
    serves_hidden_holder: bool = False
    """Whether a holder whose members are hidden may get the method's release."""
    has_width: bool = True
    """Whether the method takes τ_subs."""
    losses: tuple[Loss, ...] = tuple(Loss)
    functions: tuple[Function, ...] = (Function.LOG,)
    """The functions that a party may apply to a column that it releases."""
    most_features: float = math.inf
    """The most features that any one party may have."""


class Method(StrEnum):
    """The way in which parties release their columns to the holders of the response."""

    PRIDE = "pride"
    KERNEL = "kernel"
    SUMS = "sums"
    PAPER = "paper"
    DUAL_LOCO = "dual-loco"
    LOCAL = "local"

    @property
    def rules(self) -> MethodRules:
        """The method's entry in `METHOD_RULES`. Raise `UsageError` if it has none."""
        if self not in METHOD_RULES:
            raise UsageError(f"This version of PrIDE has no rules for the method {self}.")
        return METHOD_RULES[self]


METHOD_RULES = {
    Method.PRIDE: MethodRules(
        releases=True, adds_noise=True, is_protected=True, units=tuple(Unit), caveat=""
    ),
    Method.KERNEL: MethodRules(
        releases=True, adds_noise=True, is_protected=True, units=(Unit.CELL,), caveat=""
    ),
    Method.SUMS: MethodRules(
        releases=True,
        adds_noise=True,
        is_protected=True,
        units=tuple(Unit),
        caveat="",
        has_links=True,
        serves_hidden_holder=True,
        knows_peer_columns=True,
        has_width=False,
        losses=(Loss.SQUARED, Loss.LOGISTIC, Loss.POISSON, Loss.COX),
        # Sums have each column's square anyway, so a spline is the column and that square.
        functions=(Function.LOG, Function.SPLINE),
        most_features=MOST_SUMS_FEATURES,
    ),
    Method.PAPER: MethodRules(
        releases=True,
        adds_noise=True,
        is_protected=False,
        units=(Unit.CELL,),
        caveat="private only if means, deviations and ranges are public",
    ),
    Method.DUAL_LOCO: MethodRules(
        releases=True,
        adds_noise=False,
        is_protected=False,
        units=(Unit.CELL,),
        caveat="no noise, so no privacy guarantee",
        knows_peer_columns=True,
    ),
    Method.LOCAL: MethodRules(
        releases=False,
        adds_noise=False,
        is_protected=False,
        units=tuple(Unit),
        caveat="nothing is released",
        knows_peer_columns=True,  # So that such a run can check the names in any plan.
    ),
}


def choice_to_wire(choice: StrEnum) -> Any:
    """The number of a `choice` in the protos' enum of the same name."""
    name = type(choice).__name__
    return getattr(wire, name).Value(f"{name.upper()}_{choice.name}")


def choice_from_wire(choices: type[_ChoiceEnum], number: int) -> _ChoiceEnum:
    """The member of `choices` with this `number` in the protos. An unknown number is an error."""
    try:
        return choices[getattr(wire, choices.__name__).Name(number).partition("_")[2]]
    except (KeyError, ValueError):
        raise UsageError(
            f"The run's {choices.__name__.lower()} is missing, or unknown to this version of "
            f"PrIDE. Choose one of: {', '.join(choices)}."
        ) from None
