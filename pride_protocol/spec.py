"""The parameters of a run. No invalid `RunSpec` can exist, whether typed in or received."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

from pride_protocol import capabilities
from pride_protocol.choices import (
    Loss,
    Method,
    Solver,
    Unit,
    choice_from_wire,
    choice_to_wire,
)
from pride_protocol.errors import UsageError, in_analysis
from pride_protocol.names import check_column, check_name
from pride_protocol.question import OUTCOME_OPTIONS, Question
from pride_protocol.v1 import run_pb2 as wire

MIN_EPSILON = 1e-6
"""The least ε that a run or a budget may state."""

MAX_EPSILON = 1e9
"""The largest ε that a run may state, and the largest finite one of a budget."""

MOST_FURTHER_ANALYSES = 8
"""The most analyses that a run may have beside its main one."""

_MOST_PLAN_CHARACTERS = 30_000
"""The most characters in the terms and subgroups of all analyses, if a run has further ones."""

_LONGEST_ANALYSIS_NAME = 60
"""The most characters in the name of a further analysis."""


@contextmanager
def naming_analysis(name: str) -> Iterator[None]:
    """Add the `name` of a further analysis to a `UsageError`. The main one has no name."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{in_analysis(name)}{error}") from None


def parse_penalty(text: str) -> float | None:
    """The value of --lambda. None stands for cv."""
    try:
        return None if text == "cv" else _checked_penalty(float(text))
    except ValueError:
        raise UsageError(f"--lambda must be 0, a positive number or cv. It is {text}.") from None


def default_method(effect: str | None) -> Method:
    """The method of a run that names none: `sums` with an `effect`, and otherwise `pride`.

    Sums estimate an effect far better than a sketch does, but give no row-by-row values.
    """
    return Method.SUMS if effect else Method.PRIDE


def default_penalty(effect: str | None) -> float | None:
    """The λ of a run that names none: 0 with an `effect`, which a penalty would bias.

    Without an effect it is None, which stands for cross-validation.
    """
    return 0.0 if effect else None


def _checked_penalty(penalty: float) -> float:
    if not 0 <= penalty < math.inf:
        raise UsageError(f"--lambda must be 0, a positive number or cv. It is {penalty:g}.")
    return penalty


@dataclass(frozen=True)
class Width:
    """A sketch's width τ_subs: a number of columns, or a percentage of the sender's features."""

    amount: float
    percent: bool = False

    def __post_init__(self) -> None:
        whole = 1 <= self.amount < 2**32 and self.amount == int(self.amount)
        if not (0 < self.amount <= 100 if self.percent else whole):
            raise self._invalid(str(self))

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """Read the value of --tau-subs. None stands for auto."""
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
    """The parameters of a run. Making invalid ones raises `UsageError`."""

    dataset: str
    response: str
    loss: Loss = Loss.SQUARED
    method: Method = Method.PRIDE
    unit: Unit = Unit.CELL
    epsilon: float | None = None
    delta: float = 1e-6
    tau_subs: Width | None = None
    """The width of each sketch. If it is None, each sender chooses its own."""
    penalty: float | None = None
    """The ridge penalty λ. If it is None, each holder chooses its own by cross-validation."""
    solver: Solver = Solver.AUTO
    question: Question = field(default_factory=Question)
    also: tuple["RunSpec", ...] = ()
    """Further analyses. Each keeps its name, response, loss, penalty and question, and is given
    this one's other parameters, which are those of the release."""
    name: str = ""
    """What a further analysis is called."""
    hide_members: str = ""
    """The party whose list of people nobody else may learn, if there is one."""

    @classmethod
    def from_options(
        cls,
        dataset: str,
        response: str,
        *,
        loss: str = Loss.SQUARED,
        method: str | None = None,
        unit: str = Unit.CELL,
        epsilon: float | None = None,
        delta: float = 1e-6,
        tau_subs: int | str = "auto",
        penalty: float | str | None = None,
        solver: str = Solver.AUTO,
        hide_members: str = "",
        also: Sequence[Mapping[str, Any]] = (),
        **question: Any,
    ) -> Self:
        """The parameters for these options as a user gives them.

        The `question` has the options of `Question`. If `method` or `penalty` is None, its default
        depends on whether the question has an effect. Each of `also` has all options of a further
        analysis that may differ from the main one's.
        """
        asked = Question.from_options(**question)
        further = []
        for options in map(dict, also):
            with naming_analysis(name := options.pop("name")):
                further.append(
                    replace(cls.from_options(dataset, method="local", **options), name=name)
                )
        return cls(
            dataset,
            response,
            penalty=default_penalty(asked.effect)
            if penalty is None
            else parse_penalty(str(penalty)),
            loss=Loss(loss),
            method=Method(method or default_method(asked.effect)),
            unit=Unit(unit),
            epsilon=epsilon,
            delta=delta,
            tau_subs=Width.parse(str(tau_subs)),
            solver=Solver(solver),
            question=asked,
            also=tuple(further),
            hide_members=hide_members,
        )

    def __post_init__(self) -> None:
        check_name(self.dataset, "data set")
        check_column(self.response, "--response")
        if self.hide_members:
            check_name(self.hide_members, "party")
        self._check_question()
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
        self._check_further()
        object.__setattr__(self, "also", tuple(map(self._beside, self.also)))

    def _check_further(self) -> None:
        _check_count(self.also)
        questions = [each.question for each in (self, *self.also)]
        texts = [
            text for each in questions for text in (*each.terms.values(), *each.where.values())
        ]
        if self.also and (size := sum(map(len, texts))) > _MOST_PLAN_CHARACTERS:
            raise UsageError(
                f"The `terms` and `where` of all analyses have {size:,} characters together, and "
                f"the limit is {_MOST_PLAN_CHARACTERS:,}. Shorten them, or ask for fewer analyses."
            )
        names = [analysis.name for analysis in self.also]
        if len(self.name) > _LONGEST_ANALYSIS_NAME or not self.name.isprintable():
            raise UsageError(
                f"`name` may have {_LONGEST_ANALYSIS_NAME} printable characters. Shorten it."
            )
        if len(set(map(str.strip, names)) - {""}) < len(names):
            raise UsageError("Each further analysis needs a `name` of its own. Give it one.")

    def _beside(self, analysis: "RunSpec") -> "RunSpec":
        """The further `analysis` with this run's release."""
        own = {key: getattr(analysis, key) for key in ("response", "loss", "penalty", "question")}
        with naming_analysis(analysis.name):
            return replace(self, also=(), name=analysis.name, **own)

    @property
    def analyses(self) -> list["RunSpec"]:
        """The main analysis, and then each further one. None of them has further ones."""
        return [replace(self, also=()), *self.also] if self.also else [self]

    def _check_question(self) -> None:
        if self.loss == Loss.COX and not self.question.time:
            raise UsageError(
                "--loss cox needs --time, the column with the time of each person's event or "
                "censoring. --response is then the event."
            )
        for name, column in self.question.outcome_columns.items():
            if (loss := OUTCOME_OPTIONS[name].loss) not in (None, self.loss):
                raise UsageError(f"--{name} is for --loss {loss}. Add that, or leave it out.")
            if column == self.response:
                raise UsageError(f"--{name} must name another column than --response.")
        if self.question.by and self.loss == Loss.SMOOTH_HINGE:
            raise UsageError("--by needs intervals, and the hinge has none. Use --loss logistic.")
        if self.question.entry and self.question.entry == self.question.time:
            raise UsageError("--entry must name another column than --time.")
        if self.loss not in self.method.rules.losses:
            raise UsageError(
                f"--method {self.method} cannot fit the {self.loss} loss. Use --method pride."
            )
        if self.tau_subs and not self.method.rules.has_width:
            raise UsageError(
                f"--method {self.method} has no --tau-subs. Leave it out, or use --method pride."
            )
        if self.penalty == 0 and self.solver == Solver.SDCA:
            raise UsageError("--solver sdca needs a --lambda above 0. Give one, or leave it out.")

    @property
    def outcome_columns(self) -> list[str]:
        """Each analysis's response and further columns. A holder must list all as responses."""
        return list({name: None for each in self.analyses for name in each.outcome.values()})

    @property
    def outcome(self) -> dict[str, str]:
        """The main analysis's response and its further columns, by the options that name them."""
        return {"response": self.response} | self.question.outcome_columns

    def changes_in(self, analysis: "RunSpec") -> dict[str, object]:
        """The options in which a further `analysis` differs, as --json prints them."""
        main = self.analyses[0].to_json()
        return {key: value for key, value in analysis.to_json().items() if value != main[key]}

    def further_described(self) -> list[str]:
        """A phrase for each further analysis, with all that it changes."""
        return [
            f'also "{each.name}" with {json.dumps(self.changes_in(each), ensure_ascii=False)}'
            for each in self.also
        ]

    def differences(self, other: "RunSpec") -> list[str]:
        """The names of the parameters, and of the question's options, that the `other` changes."""
        own = [name for name, value in vars(self).items() if value != getattr(other, name)]
        asked = self.question.differences(other.question)
        return [name for name in own if name != "question"] + asked

    def __str__(self) -> str:
        terms = [f"{self.response} in {self.dataset}", f"{self.loss} loss"]
        terms += self.question.described()
        terms += self.further_described()
        terms.append("λ by cross-validation" if self.penalty is None else f"λ = {self.penalty:g}")
        terms += [f"members of {self.hide_members} hidden"] * bool(self.hide_members)
        terms.append(f"method {self.method}")
        if self.epsilon is not None:
            terms += [f"ε = {self.epsilon:g}", f"δ = {self.delta:g}", f"unit {self.unit}"]
        if (rules := self.method.rules).releases and rules.has_width:
            terms.append(f"τ_subs = {self.tau_subs or 'auto'}")
        return ", ".join(terms) + (f" ({rules.caveat})" if rules.caveat else "")

    def to_wire(self) -> wire.RunSpec:
        """The parameters as a message, which also says what the run needs of its members."""
        message = wire.RunSpec(
            dataset=self.dataset,
            response=self.response,
            loss=choice_to_wire(self.loss),
            method=choice_to_wire(self.method),
            unit=choice_to_wire(self.unit),
            epsilon=self.epsilon,
            delta=self.delta,
            penalty=self.penalty,
            solver=choice_to_wire(self.solver),
            cross_validate=self.penalty is None and bool(self.question.effect),
            also=[analysis.to_wire() for analysis in self.also],
            name=self.name,
            hide_members=self.hide_members,
            **self.question.to_wire(),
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
        _check_count(message.also)
        further = []
        for analysis in message.also:
            with naming_analysis(analysis.name):
                if analysis.also:
                    raise UsageError("A further analysis cannot have further ones.")
                further.append(cls.from_wire(analysis))
        width = message.WhichOneof("tau_subs")
        method = message.method_with_needs or message.method
        penalty = None if message.cross_validate else default_penalty(message.effect)
        spec = cls(
            dataset=message.dataset,
            response=message.response,
            loss=choice_from_wire(Loss, message.loss),
            method=default_method(message.effect)
            if message.effect and not method
            else choice_from_wire(Method, method),
            unit=choice_from_wire(Unit, message.unit),
            epsilon=message.epsilon if message.HasField("epsilon") else None,
            delta=message.delta,
            tau_subs=Width(getattr(message, width), width == "tau_subs_percent") if width else None,
            penalty=message.penalty if message.HasField("penalty") else penalty,
            solver=choice_from_wire(Solver, message.solver),
            question=Question.from_wire(message),
            also=tuple(further),
            name=message.name,
            hide_members=message.hide_members,
        )
        if list(spec.also) != further:
            raise UsageError("A further analysis must have the main one's data set and release.")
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
            "lambda": "cv" if self.penalty is None else self.penalty,
            "solver": self.solver,
            "hide_members": self.hide_members or None,
            **self.question.to_json(),
            "also": [{"name": each.name} | self.changes_in(each) for each in self.also],
        }


def _check_count(further_analyses: Sequence[object]) -> None:
    if len(further_analyses) > MOST_FURTHER_ANALYSES:
        raise UsageError(
            f"The plan has {len(further_analyses)} further analyses, and a run takes "
            f"{MOST_FURTHER_ANALYSES}. Leave some out, or ask for them in another run."
        )
