"""A question's options are defined once, and the rest follows from that definition."""

import inspect
from collections.abc import Mapping

import pytest
from typer.main import get_command

from pride_coordinator import cli as coordinator
from pride_coordinator.api import Coordinator
from pride_lab import cli as lab
from pride_party import cli as party
from pride_party.api import Party
from pride_protocol.question import OPTIONS
from pride_protocol.v1 import owner_pb2, run_pb2

TEXT, BY_PARTY = str | None, Mapping[str, str] | None


@pytest.mark.parametrize("message", [run_pb2.RunSpec, owner_pb2.RefitRequest])
def test_each_option_is_a_field_of_a_run_and_of_a_refit(message):
    assert set(OPTIONS) <= set(message.DESCRIPTOR.fields_by_name)


@pytest.mark.parametrize(
    ("side", "name"),
    [
        (coordinator, "run"),
        (lab, "run"),
        (party, "refit"),
        (party, "predictions"),
        (party, "report"),
    ],
)
def test_each_option_is_a_flag_with_help(side, name):
    parameters = get_command(side.app).commands[name].params
    assert {f"--{option}" for option in OPTIONS} <= {p.opts[0] for p in parameters if p.help}


@pytest.mark.parametrize(
    ("method", "by_party"),
    [
        (Coordinator.run, BY_PARTY),
        (Party.refit, str | BY_PARTY),
        (Party.predictions, str | BY_PARTY),
    ],
)
def test_the_clients_keep_their_released_keywords_and_take_no_others(method, by_party):
    released = dict.fromkeys(["effect", "missing", "time", "exposure"], TEXT)
    parameters = inspect.signature(method).parameters
    for name, annotation in (released | {"terms": by_party, "where": by_party}).items():
        found = parameters[name]
        assert (found.kind, found.default, found.annotation) == (
            found.KEYWORD_ONLY,
            None,
            annotation,
        )
        assert f"\n    {name}: " in method.__doc__
    required = [None for each in parameters.values() if each.default is each.empty]
    with pytest.raises(TypeError, match="predict"):
        method(*required, predict=True)
