"""Poisson loss and λ stand in for later additions, by being taken out of the first release."""

import pytest

from pride_coordinator.planning import draw_plan, refresh_plan
from pride_protocol import capabilities
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.spec import RunSpec
from pride_protocol.v1 import run_pb2 as wire
from tests.coordinator.test_planning import party
from tests.harness import make_spec

NEW = {"LOSS_POISSON", "penalty"}
SPEC = make_spec("study", loss="poisson", epsilon=1, penalty=0.5)


@pytest.fixture
def _additions(monkeypatch):
    monkeypatch.setattr(capabilities, "FIRST_RELEASE", capabilities.FIRST_RELEASE - NEW)


def test_a_run_that_needs_nothing_new_is_sent_as_the_first_release_sent_it():
    message = SPEC.to_wire()
    assert message.method == wire.METHOD_PRIDE
    assert max(field.number for field, _ in message.ListFields()) <= 11


@pytest.mark.usefixtures("_additions")
def test_a_run_states_its_needs_and_hides_its_method_from_the_first_release():
    message = SPEC.to_wire()
    assert (set(message.needs), message.method) == (NEW, wire.METHOD_UNSPECIFIED)
    assert RunSpec.from_wire(message) == SPEC
    assert not make_spec("study", epsilon=1).to_wire().needs


@pytest.mark.usefixtures("_additions")
def test_a_member_that_lacks_a_need_is_refused_by_name():
    parties = [party("clinic", responses=["y"]), party("lab")]
    for each in parties:
        each.hello.capabilities[:] = capabilities.supported()
    plan = draw_plan(SPEC, [], parties)
    parties[1].hello.capabilities.remove("penalty")
    for again in (lambda: draw_plan(SPEC, [], parties), lambda: refresh_plan(plan, parties)):
        with pytest.raises(PrideError, match=r"lab has an older PrIDE.*'penalty'.*upgrade"):
            again()
    assert draw_plan(make_spec("study", epsilon=1), [], parties).members


def test_a_field_or_a_need_from_a_later_version_is_not_ignored():
    field_99 = b"\x9a\x06\x03age"
    with pytest.raises(UsageError, match="Upgrade"):
        RunSpec.from_wire(wire.RunSpec.FromString(SPEC.to_wire().SerializeToString() + field_99))
    message = SPEC.to_wire()
    message.needs.append("frailty")
    with pytest.raises(UsageError, match=r"needs 'frailty'.*Upgrade"):
        RunSpec.from_wire(message)


def test_a_field_that_the_protos_know_and_the_code_drops_is_not_ignored(monkeypatch):
    message = SPEC.to_wire()
    monkeypatch.setattr(RunSpec, "__post_init__", lambda spec: vars(spec).update(penalty=None))
    with pytest.raises(UsageError, match="Upgrade"):
        RunSpec.from_wire(message)
