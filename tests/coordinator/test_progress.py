import time

from pride_coordinator.planning import draw_plan
from pride_protocol import run_status
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import RunStatus
from tests.coordinator.test_planning import SPEC, party


def test_a_terminal_shows_how_long_the_round_has_taken(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    plan = draw_plan(SPEC, [], [party("a", responses=["y"]), party("b")])
    status = RunStatus(plan=plan, state=wire.RUN_STATE_RUNNING, round=wire.ROUND_MATCH)
    with run_status.progress() as show:
        for seconds in (100, 142):
            monkeypatch.setattr(time, "monotonic", lambda seconds=seconds: seconds)
            show(status)
    assert "42 s in the match round" in capsys.readouterr().err
