"""The parameters of a run. No invalid `RunSpec` can exist, whether typed in or received."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Self, TypeVar

from pride_protocol import capabilities
from pride_protocol.choices import Loss, Method, Solver, Unit
from pride_protocol.errors import UsageError
from pride_protocol.names import check_name
from pride_protocol.v1 import run_pb2 as wire

MIN_EPSILON, MAX_EPSILON = 1e-6, 1e9

_MOST_KERNEL_ROWS, _KERNEL_ROWS_PER_FEATURE = 5000, 50
"""The first keeps a kernel within 50 MB. Beyond the second, a sketch has the less noise."""


def favours_kernel(rows: int, features: int) -> bool:
    """Whether a party of this shape sends a kernel, when the method is `kernel`."""
    return rows <= min(_MOST_KERNEL_ROWS, _KERNEL_ROWS_PER_FEATURE * features)


def parse_penalty(text: str) -> float | None:
    """The value of --lambda. None stands for cv."""
    try:
        return None if text == "cv" else _checked_penalty(float(text))
    except ValueError:
        raise UsageError(f"--lambda must be a positive number or cv. It is {text}.") from None


def _checked_penalty(penalty: float) -> float:
    if not 0 < penalty < math.inf:
        raise UsageError(f"--lambda must be a positive number or cv. It is {penalty:g}.")
    return penalty


@dataclass(frozen=True)
class Width:
    """τ_subs: a number of columns, or a percentage of the sender's features."""

    amount: float
    percent: bool = False

    def __post_init__(self) -> None:
        whole = 1 <= self.amount < 2**32 and self.amount == int(self.amount)
        if not (0 < self.amount <= 100 if self.percent else whole):
            raise self._invalid(str(self))

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """None stands for auto."""
        if text == "auto":
            return None
        try:
            return cls(float(text.removesuffix("%")), text.endswith("%"))
        except ValueError:
            raise cls._invalid(text) from None

    @staticmethod
    def _invalid(text: str) -> UsageError:
        return UsageError(
            "--tau-subs must be auto, a whole number of columns such as 40, or a percentage "
            f"above 0 and up to 100, such as 5%. It is {text}."
        )

    def __str__(self) -> str:
        return f"{self.amount:.10g}{'%' if self.percent else ''}"

    def of(self, features: int) -> int:
        """The width of the sketch of a party with this many features."""
        columns = features * self.amount / 100 if self.percent else self.amount
        return min(features, max(1, round(columns)))


@dataclass(frozen=True)
class RunSpec:
    dataset: str
    response: str
    loss: Loss = Loss.SQUARED
    method: Method = Method.PRIDE
    unit: Unit = Unit.CELL
    epsilon: float | None = None
    delta: float = 1e-6
    tau_subs: Width | None = None
    penalty: float | None = None
    """Where `tau_subs` or `penalty` is None, each party chooses its own."""
    solver: Solver = Solver.AUTO

    def __post_init__(self) -> None:
        check_name(self.dataset, "data set")
        if not (0 < len(self.response) <= 200 and self.response.isprintable()):
            raise UsageError("--response must name a column, in up to 200 printable characters.")
        if self.epsilon is not None and not MIN_EPSILON <= self.epsilon <= MAX_EPSILON:
            raise UsageError(
                f"--epsilon must be a positive number, from {MIN_EPSILON:g} to {MAX_EPSILON:g}. "
                f"It is {self.epsilon:g}."
            )
        if not 0 < self.delta < 0.5:
            raise UsageError(f"--delta must be above 0 and below 0.5. It is {self.delta:g}.")
        if self.penalty is not None:
            _checked_penalty(self.penalty)
        rules = self.method.rules
        if rules.adds_noise and self.epsilon is None:
            raise UsageError(
                f"--method {self.method} adds noise, so it needs --epsilon, such as --epsilon 1. "
                "A smaller ε is more private and less accurate."
            )
        if self.unit not in rules.units:
            raise UsageError(
                f"--method {self.method} cannot protect a {self.unit}. Use --method pride."
            )
        if not rules.adds_noise:
            object.__setattr__(self, "epsilon", None)

    def __str__(self) -> str:
        terms = [f"{self.response} in {self.dataset}", f"{self.loss} loss"]
        terms.append("λ by cross-validation" if self.penalty is None else f"λ = {self.penalty:g}")
        terms.append(f"method {self.method}")
        if self.epsilon is not None:
            terms += [f"ε = {self.epsilon:g}", f"δ = {self.delta:g}", f"unit {self.unit}"]
        if (rules := self.method.rules).releases:
            terms.append(f"τ_subs = {self.tau_subs or 'auto'}")
        return ", ".join(terms) + (f" ({rules.caveat})" if rules.caveat else "")

    def to_wire(self) -> wire.RunSpec:
        """The message, which also says what the run needs of its members."""
        message = wire.RunSpec(
            dataset=self.dataset,
            response=self.response,
            loss=wire.Loss.Value(f"LOSS_{self.loss.name}"),
            method=wire.Method.Value(f"METHOD_{self.method.name}"),
            unit=wire.Unit.Value(f"UNIT_{self.unit.name}"),
            epsilon=self.epsilon,
            delta=self.delta,
            penalty=self.penalty,
            solver=wire.Solver.Value(f"SOLVER_{self.solver.name}"),
        )
        if self.tau_subs and self.tau_subs.percent:
            message.tau_subs_percent = self.tau_subs.amount
        elif self.tau_subs:
            message.tau_subs_columns = int(self.tau_subs.amount)
        capabilities.write_needs(message)
        return message

    @classmethod
    def from_wire(cls, message: wire.RunSpec) -> Self:
        """Check a received `message`. Raise `UsageError` unless all of it is known and valid."""
        capabilities.check_understood(message)
        width = message.WhichOneof("tau_subs")
        spec = cls(
            dataset=message.dataset,
            response=message.response,
            loss=_choice(Loss, message.loss),
            method=_choice(Method, message.method_with_needs or message.method),
            unit=_choice(Unit, message.unit),
            epsilon=message.epsilon if message.HasField("epsilon") else None,
            delta=message.delta,
            tau_subs=Width(getattr(message, width), width == "tau_subs_percent") if width else None,
            penalty=message.penalty if message.HasField("penalty") else None,
            solver=_choice(Solver, message.solver),
        )
        capabilities.check_nothing_dropped(message, spec.to_wire())
        return spec

    def to_json(self) -> dict[str, object]:
        """The parameters as the commands print them with --json."""
        return {
            "dataset": self.dataset,
            "response": self.response,
            "loss": self.loss,
            "method": self.method,
            "unit": self.unit,
            "epsilon": self.epsilon,
            "delta": self.delta,
            "tau_subs": str(self.tau_subs or "auto"),
            "lambda": self.penalty or "cv",
            "solver": self.solver,
        }


Choice = TypeVar("Choice", bound=StrEnum)


def _choice(choices: type[Choice], number: int) -> Choice:
    try:
        return choices[getattr(wire, choices.__name__).Name(number).partition("_")[2]]
    except (KeyError, ValueError):
        raise UsageError(
            f"The run's {choices.__name__.lower()} is missing, or unknown to this version of "
            f"PrIDE. Choose one of: {', '.join(choices)}."
        ) from None
