"""What the words for two classes mean: which is yes, and which is the event."""

import re
from collections.abc import Collection, Sequence

_YES = frozenset(["yes", "y", "true", "t", "1", "ja", "oui", "wahr", "vrai", "si", "sí", "sim"])
"""Spellings of yes, in lower case."""

_NO = frozenset(["no", "n", "false", "f", "0", "nein", "non", "falsch", "faux", "não"])
"""Spellings of no, in lower case."""

_ANSWERS = {
    **dict.fromkeys([*_YES, "positive", "pos", "case"], True),
    **dict.fromkeys([*_NO, "negative", "neg", "control"], False),
}
"""The words that one response may mix, and whether each means the event.

Other words, such as "dead" and "relapse", are different outcomes.
"""

_EVENTS = _YES | frozenset(
    """positive pos + case cases checked selected present detected reactive confirmed abnormal
    affected diseased disease ill sick infected malignant cancer tumor tumour dead died death
    deceased expired event relapse relapsed recurred recurrence progressed progression exposed
    positiv positif krank tot verstorben malade décédé""".split()  # noqa: SIM905
)
"""Words for the class that is the event, in lower case."""

_NON_EVENTS = _NO | frozenset(
    """negative neg control controls ctrl absent healthy well normal benign alive living survived
    survivor censored none never negativ négatif gesund lebt sain vivant""".split()  # noqa: SIM905
)
"""Words for the class that is not the event, in lower case."""

_LEADING_CODE = re.compile(r"^[(\[]?-?\d+[)\]]? ?[.,:=)-]? ?(?=[^\W\d])")
"""Matches a numeric code before a label, as in "2. No" and "(1) Yes"."""

_NEGATED = re.compile(r"(?:no|not|non|never|without|did not|nicht|keine?)[-_ ](.+)|(.+)[-_ ]free")
"""Matches a negation such as "no asthma" or "disease-free", and captures the negated word."""

_NEGATING_PREFIXES = ("un", "non", "not")
"""Prefixes that negate the word to which they are joined, as in "unexposed"."""


def yes_or_no(word: str) -> bool | None:
    """True if the `word` is a plain spelling of yes, False if of no, and otherwise None."""
    word = word.casefold().rstrip(".")
    return word in _YES if word in _YES | _NO else None


def spell_yes_and_no(words: Collection[str]) -> bool:
    """Whether all `words` spell yes or no, and both answers occur.

    Two different letters for one answer do not count, since they may be other codes.
    """
    answers = [yes_or_no(word) for word in words]
    letters = {word.casefold() for word in words if len(word) == 1 and word.isalpha()}
    return set(answers) == {True, False} and len({*map(yes_or_no, letters)}) == len(letters)


def are_answers(words: Collection[str]) -> bool:
    """Whether a response may have all of these `words` beside 0 and 1."""
    return all(word.casefold().rstrip(".") in _ANSWERS for word in words)


def events_among(labels: Sequence[str]) -> list[bool] | None:
    """Whether each of the `labels` is the event, or None if their words do not tell."""
    words = [_LEADING_CODE.sub("", label.casefold()).rstrip(".") for label in labels]
    if len(words) != 2:
        events = [_ANSWERS.get(word, False) for word in words]
        return events if are_answers(words) and len(set(events)) == 2 else None
    first, second = (_is_event(word, words) for word in words)
    # Beside an unknown word, a digit or a letter could stand for anything.
    is_guess = None in (first, second) and len(words[first is None]) == 1
    if first == second or is_guess:
        return None
    is_first = not second if first is None else first
    return [is_first, not is_first]


def _is_event(word: str, others: Sequence[str]) -> bool | None:
    """Whether a `word` means the event, or None if that is not known.

    The negation of an unknown word, such as "no asthma", is not the event.
    """
    if word in _EVENTS | _NON_EVENTS:
        return word in _EVENTS
    stems = [word.removeprefix(prefix) for prefix in _NEGATING_PREFIXES if word.startswith(prefix)]
    stems = [stem for stem in stems if stem in {*_EVENTS, *_NON_EVENTS, *others} and len(stem) > 2]
    if found := _NEGATED.fullmatch(word):
        stems.insert(0, found[1] or found[2])
    return stems[0] in _NON_EVENTS if stems else None
