"""A plan as its author writes it: all options of a run, and further analyses, in one TOML file."""

import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import Field, StrictFloat, StrictInt, ValidationError, create_model

from pride_protocol.asking import Asking
from pride_protocol.choices import Loss, Method, Solver, Unit
from pride_protocol.errors import UsageError
from pride_protocol.option_kinds import ChoiceOption, PartyOption
from pride_protocol.question import OPTIONS, OUTCOME_OPTIONS
from pride_protocol.settings import Settings, problem_text, settings_text
from pride_protocol.spec import RunSpec, naming_analysis

Options = dict[str, Any]
"""Options by the names of the clients' keywords."""

PlanSource = str | Path | Mapping[str, Any]
"""The path of a plan's file, or the keys and values that such a file has."""

MOST_PLAN_BYTES = 100_000
"""The size of the largest file of a plan."""

_ANALYSIS_KEYS: Options = {
    "response": str,
    "loss": Loss,
    "lambda": StrictFloat | str,
    **{n: o.choices if isinstance(o, ChoiceOption) else o.type_in_plan for n, o in OPTIONS.items()},
}
"""The type of each key that a further analysis may change."""

_RUN_KEYS: Options = {
    "dataset": str,
    "parties": list[str],
    "method": Method,
    "unit": Unit,
    "epsilon": StrictFloat,
    "delta": StrictFloat,
    "tau_subs": StrictInt | str,
    "solver": Solver,
    "hide_members": str,
    "purpose": str,
    "reference": str,
    "also": list[dict[str, Any]],
}
"""The type of each key that holds for all analyses."""


def _read_plan(source: PlanSource | None) -> Options:
    """The keys and values of a plan, with their types checked. No plan has none."""
    if source is None:
        return {}
    plan = _checked(source if isinstance(source, Mapping) else _document(Path(source)), True)
    for number, analysis in enumerate(plan.get("also", ()), 1):
        if not (isinstance(name := analysis.get("name"), str) and name.strip()):
            raise UsageError(f"The plan's further analysis number {number} needs a `name`.")
        with naming_analysis(name):
            if shared := sorted(analysis.keys() & _RUN_KEYS):
                raise UsageError(f"`{shared[0]}` holds for the whole run. Move it to the top.")
            plan["also"][number - 1] = _checked(analysis, False)
    return plan


def planned_options(source: PlanSource | None, **given: Any) -> Options:
    """The options of the plan at the `source`, but for those that are `given` and not None.

    Each further analysis then gets the main one's options, but for those that it names.
    """
    plan = _read_plan(source)
    main = _changed(_as_keywords(plan), {k: v for k, v in given.items() if v not in (None, {})})
    shared = {key: value for key, value in main.items() if key not in _RUN_KEYS}
    further = [_changed(shared, _as_keywords(each)) for each in plan.get("also", ())]
    return main | {"also": further}


def refit_options(source: PlanSource | None) -> tuple[Options, list[Options]]:
    """What a plan names for its main analysis and each further one, but for the release."""
    plan = _read_plan(source)
    main = {key: value for key, value in plan.items() if key in {*_ANALYSIS_KEYS, "solver"}}
    further = [{k: "" if v == {} else v for k, v in each.items()} for each in plan.get("also", ())]
    return _as_keywords(main), [*map(_as_keywords, further)]


def spec_for(options: Options) -> RunSpec:
    """The parameters of a run with these `planned_options`."""
    for name in ("dataset", "response"):
        if name not in options:
            raise UsageError(f"A run needs --{name}. Give it, or a --plan that has it.")
    parameters = options.keys() - {"parties", "purpose", "reference"}
    return RunSpec.from_options(**{key: options[key] for key in parameters})


def asking_for(options: Options, person: str = "") -> Asking:
    """Why this `person` asks for a run with these `planned_options`."""
    return Asking("", person, options.get("purpose", ""), options.get("reference", ""))


def parties_in(options: Options) -> list[str]:
    """The names of the parties that the `planned_options` list, each once."""
    names = (name.strip() for group in options.get("parties", ()) for name in group.split(","))
    return [*dict.fromkeys(filter(None, names))]


def _changed(options: Options, changes: Options) -> Options:
    """The `options` with these `changes`.

    A party's text replaces only that party's, and an empty text or table takes it away. A new loss
    drops the columns that only the old one takes.
    """
    loss = changes.get("loss")
    kept = {
        name: value
        for name, value in options.items()
        if not (loss and name in OUTCOME_OPTIONS) or OUTCOME_OPTIONS[name].loss in (None, loss)
    }
    changed = kept | changes
    for name in kept.keys() & changes.keys():
        if isinstance(option := OPTIONS.get(name), PartyOption):
            old, new = (option.parse(each[name], f"--{name}") for each in (kept, changes))
            changed[name] = {party: text for party, text in (old | new).items() if text and new}
    return changed


def _as_keywords(table: Options) -> Options:
    return {"penalty" if key == "lambda" else key: value for key, value in table.items()}


def _document(path: Path) -> Options:
    try:
        if not path.is_file():
            raise UsageError(f"There is no file {path}. Correct --plan.")
        if path.stat().st_size > MOST_PLAN_BYTES:
            raise UsageError(f"{path} has over {MOST_PLAN_BYTES:,} bytes, the limit for a plan.")
        return tomllib.loads(settings_text(path))
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}. Correct --plan.") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML: {error}. Correct the file.") from None


def _checked(table: Mapping[str, Any], is_main: bool) -> Options:
    model = _model(is_main)
    try:
        return model.model_validate(table).model_dump(exclude_unset=True)
    except ValidationError as error:
        raise UsageError("In the plan, " * is_main + problem_text(error, model)) from None


@cache
def _model(is_main: bool) -> type[Settings]:
    keys = _ANALYSIS_KEYS | (_RUN_KEYS if is_main else {"name": str})
    fields: Options = {
        key: (kind, Field(None, validate_default=False)) for key, kind in keys.items()
    }
    return create_model("Plan", __base__=Settings, **fields)
