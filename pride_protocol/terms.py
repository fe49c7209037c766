"""Reading the terms of a model and the test of a subgroup. The text is untrusted, and never run.

terms    = crossing {"+" crossing}      test       = comparison {"and" comparison}
crossing = term {"*" term}              comparison = name operator value
term     = atom {":" atom}
atom     = name | pattern | function "(" name ")" | "log(" pattern ")"

As in R, a * b stands for a + b + a:b. Without spaces that is also a pattern, so only the party's
columns can tell which is meant.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import chain, combinations

from pride_protocol.errors import UsageError

MOST_CHARACTERS = 10_000
"""The most characters in one party's terms, or in the test of its subgroup."""

MOST_PATTERNS = 20
"""The most patterns in one party's terms. Each costs a pass over the names of all its columns."""

MOST_COMPARISONS = 10
"""The most comparisons in one party's test. Each costs a pass over the names of all its columns."""

MOST_ATOMS = 3
"""The most columns in one interaction."""

_LONGEST_NAME = 200
"""The most characters in a column's name or in a pattern."""

_PLAIN_NAME = re.compile(r"[\w.]+")
"""A column's name that needs no backticks, and is no pattern."""

_NAME_OR_PATTERN = re.compile(r"`([^`]+)`|([\w.*?]+)")
"""A name in backticks, or else a plain name or a pattern with * and ?."""

_CROSSED_NAMES = re.compile(r"[\w.]+(\*[\w.]+){1,2}")
"""A pattern that can also be read as two or three names that are crossed."""

_NAME_BEFORE_STAR = re.compile(
    r"[\w.]{1,200}(?=\*([\w.*]{0,400}\w *[(:]|[\w.*]{0,400}(`| +[\w`*])))"
)
"""A name before a * that cannot belong to a pattern, as in sex*log(age) or sex* age."""

_JOINED_NAME = re.compile(r"[\w.]{1,200}(?=\* *[\w.`])")
"""A name before a * and another name."""

_FUNCTION_START = re.compile(r"(\w+) *\(")
_OPERATOR = re.compile(r"[<>!=]=|[<>=]")

_VALUE = re.compile(r"""`([^`]*)`|"([^"]*)"|'([^']*)'|([^ &|<>=!"'`()]+)""")
"""The value in a comparison: in any of three kinds of quotes, or bare."""

_PLUS = re.compile(r"\+")
_STAR = re.compile(r"\*")
_COLON = re.compile(":")
_CLOSE = re.compile(r"\)")
_AND = re.compile(r"&&?|(?i:and) ")
_END = re.compile("$")

_ADVICE = {
    "--terms": "Join terms by +, as in: age + log(income) + spline(bmi) + factor(site) + age*sex. "
    "Put an unusual name in backticks.",
    "--where": 'Write a test such as "age >= 65", or "sex == F and age < 40". Put an unusual name '
    "in backticks, and such a level in quotes.",
}
"""The sentences that end each syntax error, by the option that has the error."""


class Function(StrEnum):
    """A function that a term may apply to a column."""

    LOG = "log"
    SPLINE = "spline"
    FACTOR = "factor"


@dataclass(frozen=True)
class Atom:
    """A column, or all that a pattern matches, as it is or under a function."""

    name: str
    function: Function | None = None
    is_pattern: bool = False

    def __str__(self) -> str:
        name = (
            self.name if self.is_pattern or _PLAIN_NAME.fullmatch(self.name) else f"`{self.name}`"
        )
        return f"{self.function}({name})" if self.function else name

    @property
    def crossed_names(self) -> list[str]:
        """The names in a pattern such as a*b, which may stand for a * b. Other atoms have none."""
        may_cross = self.is_pattern and not self.function and _CROSSED_NAMES.fullmatch(self.name)
        return self.name.split("*") if may_cross else []


Term = tuple[Atom, ...]
"""One term of a model: a single atom, or the interaction of several."""


@dataclass(frozen=True)
class Comparison:
    """One condition of a subgroup's test, such as age >= 65."""

    name: str
    operator: str
    """The operator, which is one of == != < <= > >=."""
    value: str

    @property
    def number(self) -> float | None:
        """The value, if it is a finite number."""
        try:
            return number if math.isfinite(number := float(self.value)) else None
        except ValueError:
            return None


def term_text(term: Term) -> str:
    """The `term` as a user would type it."""
    return ":".join(map(str, term))


class _Reader:
    """A cursor in an option's text. It only moves forward, so parsing takes linear time."""

    def __init__(self, text: str, option: str) -> None:
        if len(text) > MOST_CHARACTERS:
            raise UsageError(
                f"{option} has {len(text):,} characters for one party, and the limit is "
                f"{MOST_CHARACTERS:,}. Shorten it."
            )
        self._text = text.strip()
        self._option = option
        self._place = 0
        if not self._text.isprintable():
            raise UsageError(f"{option} has a line break or a control character. Take it out.")

    def take(self, token: re.Pattern[str]) -> re.Match[str] | None:
        """Skip spaces, and consume the `token` if it comes next."""
        while self._text.startswith(" ", self._place):
            self._place += 1
        if found := token.match(self._text, self._place):
            self._place = found.end()
        return found

    def expect(self, token: re.Pattern[str], wanted: str) -> re.Match[str]:
        """Consume the `token`, or raise an error that says what was `wanted`."""
        if found := self.take(token):
            return found
        rest = self._text[self._place :]
        place = f'at "{rest[:30]}"' if rest else "at its end"
        raise self.fault(f"needs {wanted} {place}")

    def name(self) -> Atom:
        quoted, plain = self.expect(_NAME_OR_PATTERN, "a column's name").groups()
        if len(quoted or plain) > _LONGEST_NAME:
            raise self.fault(f"has a name of more than {_LONGEST_NAME} characters")
        return Atom(quoted or plain, is_pattern=not (quoted or _PLAIN_NAME.fullmatch(plain)))

    def fault(self, problem: str) -> UsageError:
        return UsageError(f"{self._option} {problem}. {_ADVICE[self._option]}")


def parse_terms(text: str) -> tuple[Term, ...]:
    """The terms in their order. Raise `UsageError` unless the `text` is well formed."""
    reader = _Reader(text, "--terms")
    crossings = [_crossing(reader)]
    while reader.take(_PLUS):
        crossings.append(_crossing(reader))
    reader.expect(_END, "a +, a * or a :")
    terms = expanded(crossings)
    if sum(term[0].is_pattern for term in terms) > MOST_PATTERNS:
        raise reader.fault(f"has more than {MOST_PATTERNS} patterns")
    return terms


def expanded(crossings: Sequence[Sequence[Term]]) -> tuple[Term, ...]:
    """The terms of each of the `crossings`, and their interactions. A crossing repeats no term."""
    present = {frozenset(crossing[0]) for crossing in crossings if len(crossing) == 1}
    terms = []
    for crossing in crossings:
        for size in range(1, len(crossing) + 1):
            for chosen in combinations(crossing, size):
                term = tuple(chain(*chosen))
                if len(crossing) == 1 or frozenset(term) not in present:
                    terms.append(term)
                present.add(frozenset(term))
    return tuple(terms)


def _crossing(reader: _Reader) -> list[Term]:
    """Terms that are joined by *."""
    crossing = [_term(reader)]
    while reader.take(_STAR):
        crossing.append(_term(reader, is_crossed=True))
        _check_interaction(reader, [*chain(*crossing)])
    return crossing


def _term(reader: _Reader, is_crossed: bool = False) -> Term:
    atoms = [_atom(reader, is_crossed)]
    while reader.take(_COLON):
        atoms.append(_atom(reader, is_joined=True))
        _check_interaction(reader, atoms)
    return tuple(atoms)


def _check_interaction(reader: _Reader, atoms: Sequence[Atom]) -> None:
    if len(atoms) > MOST_ATOMS:
        raise reader.fault(f"has an interaction of more than {MOST_ATOMS} columns")
    if any(atom.is_pattern for atom in atoms):
        raise reader.fault("has a pattern in an interaction")


def _atom(reader: _Reader, is_joined: bool) -> Atom:
    """The next atom. If it `is_joined` to an earlier one, a * within it crosses two names."""
    if plain := reader.take(_JOINED_NAME if is_joined else _NAME_BEFORE_STAR):
        return Atom(plain[0])
    if not (call := reader.take(_FUNCTION_START)):
        return reader.name()
    if call[1] not in set(Function):
        raise reader.fault(f"has {call[1][:30]}(), and its functions are {', '.join(Function)}")
    inner = reader.name()
    function = Function(call[1])
    reader.expect(_CLOSE, "a )")
    if inner.is_pattern and function != Function.LOG:
        raise reader.fault(f"has a pattern in {function}()")
    return Atom(inner.name, function, inner.is_pattern)


def parse_test(text: str) -> tuple[Comparison, ...]:
    """The comparisons that must all hold. Raise `UsageError` unless the `text` is well formed."""
    reader = _Reader(text, "--where")
    comparisons = [_comparison(reader)]
    while reader.take(_AND):
        comparisons.append(_comparison(reader))
    reader.expect(_END, 'an "and"')
    if len(comparisons) > MOST_COMPARISONS:
        raise reader.fault(f"has more than {MOST_COMPARISONS} comparisons")
    return tuple(comparisons)


def _comparison(reader: _Reader) -> Comparison:
    if (column := reader.name()).is_pattern:
        raise reader.fault("has a pattern")
    operator = reader.expect(_OPERATOR, "one of == != < <= > >=")[0]
    value = "".join(filter(None, reader.expect(_VALUE, "a number or a level").groups()))
    comparison = Comparison(column.name, "==" if operator == "=" else operator, value)
    if comparison.operator not in ("==", "!=") and comparison.number is None:
        raise reader.fault(f"needs a number after {operator}")
    return comparison
