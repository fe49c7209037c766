"""The form for a question, and the request that its answers make."""

import tomllib
from collections.abc import Mapping
from typing import Any

from pride_party.config import PartyConfig
from pride_party.owner.asking import ask_request, site_name
from pride_protocol.choices import Method
from pride_protocol.errors import UsageError
from pride_protocol.option_kinds import split_party
from pride_protocol.v1.asking_pb2 import AskRequest

_PLAIN_FIELDS = (
    "dataset",
    "response",
    "loss",
    "time",
    "effect",
    "unit",
    "hide_members",
    "purpose",
    "reference",
)
"""The fields that are the run's options of the same names."""

FIELDS = (*_PLAIN_FIELDS, "terms", "peer_terms", "by", "epsilon", "plan")


def request_for(
    config: PartyConfig, person: str, answers: Mapping[str, str], is_forecast: bool
) -> AskRequest:
    """The `person`'s request for a run. A forecast's run is the same, but releases nothing."""
    given = {name: answers.get(name, "").strip() for name in FIELDS}
    options: dict[str, Any] = {name: given[name] or None for name in _PLAIN_FIELDS}
    peer_terms = [*filter(None, map(str.strip, given["peer_terms"].splitlines()))]
    if not all(split_party(line)[0] for line in peer_terms):
        raise UsageError("Start each line of the peers' terms with a site's name and “=”.")
    site = site_name(config)
    options |= {
        "terms": [f"{site}={given['terms']}"] * bool(given["terms"]) + peer_terms or None,
        "by": [*filter(None, map(str.strip, given["by"].split(",")))] or None,
    }
    plan = _plan(given["plan"])
    if is_forecast:
        options["method"] = Method.LOCAL
        plan = {key: value for key, value in plan.items() if key != "epsilon"}
    else:
        options["epsilon"] = _epsilon(given["epsilon"])
    return ask_request(config, person, plan, **options)


def _plan(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"The further options are not valid TOML: {error}.") from None


def _epsilon(text: str) -> float | None:
    try:
        return float(text) if text else None
    except ValueError:
        raise UsageError("ε must be a number, such as 1.5.") from None
