"""Which runs can hide members, and the words for their sizes and progress."""

import pytest

from pride_lab.in_memory import plan_for
from pride_protocol import capabilities, progress
from pride_protocol.errors import UsageError
from pride_protocol.hiding import bytes_text, padded_length
from pride_protocol.progress import Meter, Pace, progress_text
from pride_protocol.spec import RunSpec


@pytest.mark.parametrize(
    ("names", "holders", "options", "words"),
    [
        ("abc", "a", {"hide_members": "a", "method": "sums"}, "two parties"),
        ("ab", "ab", {"hide_members": "a", "method": "sums"}, "one holder"),
        ("ab", "a", {"hide_members": "c", "method": "sums"}, "names no party"),
        ("ab", "a", {"hide_members": "a", "method": "pride"}, "needs --method sums"),
        ("ab", "a", {"hide_members": "a", "method": "dual-loco"}, "needs --method sums"),
        ("ab", "a", {"hide_members": "b", "method": "sums"}, "needs --unit record"),
        ("ab", "a", {"hide_members": "b", "method": "paper"}, "needs a protected method"),
    ],
)
def test_a_run_that_cannot_be_hidden_has_no_plan(names, holders, options, words):
    with pytest.raises(UsageError, match=words):
        plan_for(RunSpec.from_options("study", "y", epsilon=1, **options), [*names], [*holders])


def test_a_daemon_that_cannot_hide_members_finds_no_method():
    message = RunSpec.from_options("study", "y", method="local", hide_members="a").to_wire()
    assert not message.method
    assert capabilities.describe_lack(message, []) == "'hide_members'"


def test_a_list_is_padded_to_a_power_of_two_unless_its_site_names_a_length():
    assert [padded_length(n, None) for n in (1, 1024, 1025, 5000)] == [1024, 1024, 2048, 8192]
    assert padded_length(10, 3000) == 3000


def test_bytes_have_two_digits_and_a_unit():
    assert [*map(bytes_text, (2.24e8, 1.96e9, 1.6e14))] == ["220 MB", "2 GB", "160 TB"]


def test_each_step_of_expected_work_is_announced_once():
    shares = []
    meter = Meter(shares.append)
    meter.add(10**6)
    meter.expect(1000)
    for _ in range(1010):
        meter.add(1)
    assert shares == [step / 50 for step in range(1, 51)]


def test_the_time_left_follows_from_the_pace_since_the_first_step(monkeypatch):
    clock = [100.0]
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    pace = Pace()
    assert progress_text(pace.at(0.1)) == "10%"
    clock[0] += 60
    assert progress_text(pace.at(0.3)) == "30%, about 4 min left"
