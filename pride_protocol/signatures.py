"""Decorators that give a command its flags, or a client's method its keywords, for a question.

The decorated function takes the options as `**question`. Its signature then lists them one by one.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, Any, TypeVar, cast

import typer

from pride_protocol.option_kinds import ChoiceOption, ColumnsOption, Option, PartyOption
from pride_protocol.question import OPTIONS

_Decorated = TypeVar("_Decorated", bound=Callable[..., Any])


def question_flags(
    before: str,
    is_refit: bool = False,
    only: Collection[str] = OPTIONS,
    further: Mapping[str, object] | None = None,
) -> Callable[[_Decorated], _Decorated]:
    """Add a flag for each option, or `only` for some, and then the `further` flags.

    The help has them `before` that parameter.
    """

    def annotation(option: Option) -> object:
        kind: Any = option.choices if isinstance(option, ChoiceOption) else str
        metavar = option.metavar
        example = ""
        if isinstance(option, PartyOption | ColumnsOption):
            kind = list[str]
        if isinstance(option, PartyOption):
            metavar = f"[PARTY=]{metavar}" if is_refit else f"PARTY={metavar}"
            example = repr(option.example if is_refit else f"clinic={option.example}")
        flag = typer.Option(metavar=metavar, help=_help_text(option, example, is_refit))
        return Annotated[kind | None, flag]

    annotations = {name: annotation(OPTIONS[name]) for name in only} | dict(further or {})
    return lambda command: _with_keywords(command, annotations, before)


def question_keywords(is_refit: bool = False) -> Callable[[_Decorated], _Decorated]:
    """Add a keyword for each option, and describe it at the end of the docstring's `Args`."""
    annotations: dict[str, object] = {}
    lines = []
    for name, option in OPTIONS.items():
        several = isinstance(option, ColumnsOption)
        annotations[name] = str | Sequence[str] | None if several else str | None
        example = ""
        if isinstance(option, PartyOption):
            by_party = Mapping[str, str]
            annotations[name] = str | by_party | None if is_refit else by_party | None
            example = repr(option.example if is_refit else {"clinic": option.example})
        line = f"{name}: {_help_text(option, example, is_refit)}"
        lines.append(textwrap.fill(line, 92, initial_indent=" " * 4, subsequent_indent=" " * 8))

    def decorate(method: _Decorated) -> _Decorated:
        decorated = _with_keywords(method, annotations, before="question")
        decorated.__doc__ = "\n".join([inspect.getdoc(method) or "", *lines])
        return decorated

    return decorate


def _help_text(option: Option, example: str, is_refit: bool) -> str:
    meaning = (
        f"{option.meaning.removesuffix('.')}, such as {example}." if example else option.meaning
    )
    return f"{meaning} {option.in_refit if is_refit else option.in_run}".strip()


def _with_keywords(
    function: _Decorated, annotations: Mapping[str, object], before: str
) -> _Decorated:
    """The `function` with these keywords in place of `**question`. Any other is a `TypeError`."""
    keyword = inspect.Parameter.KEYWORD_ONLY
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())
    split = list(signature.parameters).index(before)
    added = [
        inspect.Parameter(name, keyword, default=None, annotation=annotation)
        for name, annotation in annotations.items()
    ]
    later = [each.replace(kind=keyword) for each in parameters[split:-1]]
    signature = signature.replace(parameters=[*parameters[:split], *added, *later])

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        signature.bind(*arguments, **keywords)
        return function(*arguments, **keywords)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return cast(_Decorated, checked)
