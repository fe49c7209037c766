"""Whether each analysis of a run suits a party's schema. No cell is read, so others may hear it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from pride_party.analysis.selection import (
    MOST_SUBGROUPS,
    Part,
    Selection,
    check_crossed,
    has_effect,
    named_part,
    select,
    tested_column,
)
from pride_party.config import Dataset
from pride_party.data.source import quoted
from pride_party.data.table import Column
from pride_protocol.errors import RoundError, in_analysis
from pride_protocol.plan import Member, Plan
from pride_protocol.question import Question
from pride_protocol.spec import RunSpec
from pride_protocol.terms import Function
from pride_protocol.v1 import run_pb2 as wire


@contextmanager
def concerning(run: RunSpec, number: int, option: str) -> Iterator[None]:
    """Mark a refusal as one of this `option`, in the `run`'s analysis with this `number`."""
    try:
        yield
    except RoundError as error:
        detail = f"{in_analysis(run.analyses[number].name)}{error}"
        raise RoundError(error.code, detail, analysis=number, option=option) from None


def checked_selections(
    plan: Plan, me: Member, dataset: Dataset, columns: Sequence[Column]
) -> list[Selection]:
    """This party's terms in each analysis, and then its columns in any `by`, if all suit."""
    selections: list[Selection] = []
    modifiers = Selection()
    for number, analysis in enumerate(plan.spec.analyses):
        question = analysis.question
        terms = question.terms_of(me.name)
        with concerning(plan.spec, number, "terms"):
            if not dataset.share_schema:
                check_crossed(columns, terms or (), dataset)
            selections.append(selection := select(columns, terms, dataset))
            if number and plan.receivers_of(me):
                _check_released(selection, selections[0])
        with concerning(plan.spec, number, "where"):
            for comparison in question.test_of(me.name):
                tested_column(columns, comparison, dataset)
        with concerning(plan.spec, number, "effect"):
            if _must_have_effect(plan, me, question, selections[0], is_main=not number):
                _check_effect(question.effect_among(plan.names)[1], selection)
        with concerning(plan.spec, number, "by"):
            for column in question.by_columns:
                if column.party == me.name or (me.holds_response and not column.party):
                    part = named_part(columns, column.name, dataset, "--by")
                    _check_modifier(part, plan, me, question, selection)
                    modifiers.append((part,))
    return [*selections, modifiers]


def _check_released(selection: Selection, released: Selection) -> None:
    parts = {part for term in released for part in term}
    parts |= {replace(p, function=None) for p in parts if p.function == Function.SPLINE}
    if lacking := [part for term in selection for part in term if part not in parts]:
        raise RoundError(
            wire.ERROR_CODE_UNSUITABLE_TERM,
            f"--terms has {quoted(lacking[0].label)}, which the main analysis does not release. "
            "Add it there.",
        )


def _must_have_effect(
    plan: Plan, me: Member, question: Question, main_terms: Selection, is_main: bool
) -> bool:
    """Whether the `question`'s effect has to be this party's.

    The coordinator checks that some party has the main effect. No other one is sought among peers.
    """
    party, effect = question.effect_among(plan.names)
    if party or not effect:
        return party == me.name and not is_main
    if plan.holders != [me]:
        return False
    if any(column.party not in (None, me.name) for column in question.by_columns):
        return True
    is_new = question.effect != plan.spec.question.effect
    return not is_main and (is_new or has_effect(effect, main_terms))


def _check_effect(effect: str, selection: Selection) -> None:
    if not has_effect(effect, selection):
        raise RoundError(
            wire.ERROR_CODE_UNKNOWN_EFFECT,
            f"--effect is {quoted(effect)}, which is not among this site's terms. Add it to them. "
            "A peer's column needs PARTY: in front, and cannot be split by a peer's.",
        )


def _check_modifier(
    part: Part, plan: Plan, me: Member, question: Question, selection: Selection
) -> None:
    """Refuse a column of this party in `by` that cannot split the `question`'s effect."""
    party, effect = question.effect_among(plan.names)
    name = quoted(part.column.name)
    if len(part.column.levels or ()) > MOST_SUBGROUPS:
        problem = f"{name} has over {MOST_SUBGROUPS} levels, the most for --by. Merge some"
    elif party in (None, me.name) and any(has_effect(e, [(part,)]) for e in effect.split(":")):
        problem = f"{name} is part of the effect itself. Name another column in --by"
    elif not me.holds_response and part.place not in {term[0].place for term in selection}:
        problem = f"--by has {name}, which is not among this site's terms. Add it to them"
    else:
        return
    raise RoundError(wire.ERROR_CODE_UNSUITABLE_TERM, f"{problem}.")
