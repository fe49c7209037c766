"""The part of a run's parameters that says what is asked of the data.

`Question` is the one definition of these options. The commands' flags, the clients' keywords, the
wire, the JSON, a run's description and the guard of a refit all follow from its fields.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Self, get_type_hints

from pride_protocol.choices import Loss, Method, Missing
from pride_protocol.errors import UsageError
from pride_protocol.option_kinds import (
    ChoiceOption,
    ColumnsOption,
    Option,
    OutcomeOption,
    PartyColumn,
    PartyOption,
)
from pride_protocol.terms import Comparison, Term, parse_terms, parse_test, term_text
from pride_protocol.v1 import run_pb2 as wire


@dataclass(frozen=True, kw_only=True)
class Question:
    """What a run asks of the data. The defaults ask for all columns and all rows."""

    effect: Annotated[
        str,
        Option(
            meaning="The column whose effect is wanted, as NAME or PARTY:NAME.",
            in_run="The defaults are then --method sums, --lambda 0 and --missing drop.",
            in_refit="If the run had none, the defaults are then --lambda 0 and --missing drop.",
            metavar="[PARTY:]NAME",
            phrase="effect of {}",
        ),
    ] = ""
    terms: Annotated[
        Mapping[str, str],
        PartyOption(
            meaning="A party's terms.",
            in_run="Default: all its columns.",
            example="smoker + spline(age)",
            metavar="TERMS",
            phrase="terms of {}",
            joiner=" + ",
            may_repeat=False,
        ),
    ] = field(default_factory=dict)
    where: Annotated[
        Mapping[str, str],
        PartyOption(
            meaning="A holder's subgroup.",
            in_refit="An empty one stands for all rows.",
            example="age >= 65",
            metavar="TEST",
            phrase="subgroup of {}",
            joiner=" and ",
            may_repeat=True,
        ),
    ] = field(default_factory=dict)
    missing: Annotated[
        Missing,
        ChoiceOption(
            meaning="For missing values in a holder's terms: fill in the mean, or drop the row.",
            in_run="Default: mean, or drop with an effect.",
            phrase="rows with gaps dropped",
            choices=Missing,
        ),
    ] = Missing.MEAN
    time: Annotated[
        str,
        OutcomeOption(
            meaning="For Cox loss: the listed response with the time of the event or censoring.",
            phrase="time {}",
            loss=Loss.COX,
        ),
    ] = ""
    exposure: Annotated[
        str,
        OutcomeOption(
            meaning="For Poisson loss: the listed response with the person-time at risk.",
            phrase="exposure {}",
            loss=Loss.POISSON,
        ),
    ] = ""
    entry: Annotated[
        str,
        OutcomeOption(
            meaning="For Cox loss: the listed response with the time of a delayed entry.",
            phrase="entry {}",
            loss=Loss.COX,
        ),
    ] = ""
    strata: Annotated[
        str,
        OutcomeOption(
            meaning="For Cox loss: the listed response whose levels each have a baseline hazard.",
            phrase="strata {}",
            loss=Loss.COX,
        ),
    ] = ""
    weights: Annotated[
        str,
        OutcomeOption(
            meaning="The listed response with sampling or inverse-probability weights.",
            phrase="weights {}",
        ),
    ] = ""
    cluster: Annotated[
        str,
        OutcomeOption(
            meaning="The listed response that names clusters, for the standard errors.",
            phrase="clusters {}",
        ),
    ] = ""
    by: Annotated[
        tuple[str, ...],
        ColumnsOption(
            meaning="Give the effect at each level of this column, and test for an interaction. "
            "Up to three.",
            in_refit="An empty one stands for none.",
            metavar="[PARTY:]NAME",
            phrase="subgroups by {}",
            most=3,
        ),
    ] = ()

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            option.check(getattr(self, name), f"--{name}")
        for party in [*self.terms, *self.where]:
            self.terms_of(party)
            self.test_of(party)
        if self.by and not self.effect:
            raise UsageError("--by gives an effect in subgroups, so it needs --effect. Add that.")

    @classmethod
    def from_options(cls, **given: Any) -> Self:
        """The question for these options as a user gives them. None stands for a default."""
        if unknown := given.keys() - OPTIONS.keys():
            raise TypeError(f"There is no option {', '.join(sorted(unknown))}.")
        return cls._with_defaults(
            {name: OPTIONS[name].parse(text, f"--{name}") for name, text in given.items() if text}
        )

    @classmethod
    def from_wire(cls, message: wire.RunSpec) -> Self:
        """The question of a received `message`. Raise `UsageError` unless it is valid."""
        sent = {name: value for name in OPTIONS if (value := getattr(message, name))}
        return cls._with_defaults({name: OPTIONS[name].from_wire(sent[name]) for name in sent})

    @classmethod
    def _with_defaults(cls, values: dict[str, Any]) -> Self:
        """The question with these `values`, and defaults for the other options.

        Imputing the mean would bias an effect, so with an effect the default is to drop rows.
        """
        defaults: dict[str, Any] = {"missing": Missing.DROP} if "effect" in values else {}
        return cls(**defaults | values)

    def to_wire(self) -> dict[str, Any]:
        """The fields of the message `RunSpec`. Defaults are left out, for older daemons' sake."""
        names = [*self.differences(Question()), *(["missing"] if self.effect else [])]
        return {name: OPTIONS[name].to_wire(getattr(self, name)) for name in names}

    def to_json(self) -> dict[str, object]:
        """The options as the commands print them with --json."""
        return {name: option.to_json(getattr(self, name)) for name, option in OPTIONS.items()}

    def differences(self, other: "Question") -> list[str]:
        """The names of the options that have another value in the `other` question."""
        return [name for name, value in vars(self).items() if value != getattr(other, name)]

    def described(self) -> list[str]:
        """A phrase for each option that is not at its default, those of the outcome first."""
        names = sorted(self.differences(Question()), key=lambda name: name not in OUTCOME_OPTIONS)
        return [phrase for name in names for phrase in OPTIONS[name].phrases(getattr(self, name))]

    @property
    def outcome_columns(self) -> dict[str, str]:
        """The columns of the outcome beside the response, by the options that name them."""
        return {name: column for name in OUTCOME_OPTIONS if (column := getattr(self, name))}

    @property
    def by_columns(self) -> list[PartyColumn]:
        """The columns at whose levels the effect is wanted."""
        return [PartyColumn.parse(text) for text in self.by]

    def terms_of(self, party: str) -> tuple[Term, ...] | None:
        """The `party`'s parsed terms. None stands for all of its columns."""
        return parse_terms(self.terms[party]) if party in self.terms else None

    def test_of(self, party: str) -> tuple[Comparison, ...]:
        """The comparisons that define the `party`'s subgroup. There are none for all rows."""
        return parse_test(self.where[party]) if party in self.where else ()

    def effect_among(self, parties: Collection[str]) -> tuple[str | None, str]:
        """The effect's party, or None unless it names one of the `parties`, and its column."""
        party, _, name = self.effect.partition(":")
        return (party, name) if name and party in parties else (None, self.effect)

    def check_releasable(self, party: str, method: Method) -> None:
        """Refuse terms of a `party` that releases by this `method`, if no file could allow them."""
        terms = self.terms_of(party) or ()
        functions = method.rules.functions
        for term in terms:
            if len(term) > 1 or term[0].function not in (None, *functions):
                raise UsageError(
                    f"{party} releases its columns in this run, so its --terms can only be names, "
                    f"patterns and {'() or '.join(functions)}(), and not {term_text(term)}. Change "
                    "that term. Only a sole holder of the response releases nothing."
                )
        for name, count in Counter(term[0].name for term in terms).items():
            if count > 1:
                raise UsageError(
                    f'The --terms of {party} would release "{name}" twice, and each column may '
                    "enter a release only once. Keep one of them."
                )


OPTIONS: dict[str, Option] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Question, include_extras=True).items()
}
"""Each option of a question, by its name."""

OUTCOME_OPTIONS = {
    name: option for name, option in OPTIONS.items() if isinstance(option, OutcomeOption)
}
"""The options that name a further column of the outcome."""
