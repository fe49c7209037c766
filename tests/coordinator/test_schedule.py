"""How long the schedule waits for a party that is away, and what it remembers of releases."""

import asyncio
from contextlib import ExitStack, closing

import pytest

from pride_coordinator import schedule as module
from pride_coordinator.registry import Registry
from pride_coordinator.releases import past_releases
from pride_coordinator.schedule import Schedule
from pride_protocol.plan import ROUNDS
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import Released, Report
from tests.harness import Network, make_spec
from tests.rogue import until


class Stage:
    """One run of a clinic, which holds the response, and a lab."""

    def __init__(self, registry, method):
        self.registry, self.schedule, self.streams = registry, Schedule(registry), {}
        members = [wire.Member(name="clinic", holds_response=True), wire.Member(name="lab")]
        for member in members:
            self.connect(member.name)
        spec = make_spec("study", method=method, epsilon=1).to_wire()
        self.schedule.start(wire.Plan(run_id="run", spec=spec, members=members))

    @property
    def status(self):
        return self.registry.run("run")

    def connect(self, name):
        self.streams[name] = ExitStack()
        self.streams[name].enter_context(self.schedule.connected(name, [], ""))

    def report(self, *names, step=wire.ROUND_OFFER, **fields):
        for name in names:
            attempt = self.status.attempt
            self.schedule.report(name, Report(run_id="run", round=step, attempt=attempt, **fields))

    def lead(self, last):
        for step in ROUNDS[: ROUNDS.index(last) + 1]:
            self.report("clinic", "lab", step=step)

    async def outwait_the_grace(self):
        """Timers fire in their order, so this ends after any that is due within the grace."""
        for _ in range(3):
            await asyncio.sleep(2 * module.GRACE_SECONDS)

    def told(self, name):
        return [list(each.released.served) for each in past_releases(name, self.registry.runs())]


@pytest.fixture
def play(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "GRACE_SECONDS", 0.01)

    def play(scene, method="sums"):
        async def run():
            await scene(Stage(registry, method))

        with closing(Registry(Network(tmp_path).coordinator)) as registry:
            asyncio.run(run())

    return play


@pytest.mark.parametrize("restarts", [False, True])
def test_a_run_waits_for_a_site_that_is_down_before_and_after_an_owner_approves(play, restarts):
    async def scene(stage):
        stage.report("lab")
        stage.report("clinic", awaits_approval=True)
        stage.streams["lab"].close()
        await until(lambda: stage.status.offline == ["lab"] or stage.status.failure.code)
        stage.report("clinic")
        if restarts:
            stage.schedule.close()
            stage.schedule = Schedule(stage.registry)
            stage.connect("clinic")
            stage.report("clinic")
        await stage.outwait_the_grace()
        stage.connect("lab")
        stage.report("lab")
        status = stage.status
        assert (status.state, status.round) == (wire.RUN_STATE_RUNNING, wire.ROUND_MATCH)
        assert not status.offline

    play(scene)


@pytest.mark.parametrize("was_approved", [False, True])
def test_a_run_that_can_be_resumed_or_needed_no_approval_fails_by_name(play, was_approved):
    async def scene(stage):
        if was_approved:
            stage.report("clinic", awaits_approval=True)
            stage.lead(wire.ROUND_MATCH)
        stage.streams["lab"].close()
        await stage.outwait_the_grace()
        assert stage.status.failure == wire.Failure(code=wire.ERROR_CODE_OFFLINE, party="lab")

    play(scene)


@pytest.mark.parametrize(
    ("method", "last", "told"),
    [
        ("sums", wire.ROUND_MATCH, []),
        ("sums", wire.ROUND_RELEASE, [[]]),
        ("sums", wire.ROUND_EXCHANGE, [["clinic"]]),
        ("local", wire.ROUND_SOLVE, []),
    ],
)
def test_reports_show_what_an_older_daemon_has_released(play, method, last, told):
    async def scene(stage):
        stage.lead(last)
        assert (stage.told("lab"), stage.told("clinic"), stage.told("other")) == (told, [], [])

    play(scene, method)


def test_a_note_of_a_release_counts_after_its_run_has_ended_and_is_never_taken_back(play):
    async def scene(stage):
        stage.lead(wire.ROUND_MATCH)
        stage.schedule.cancel("run")
        for name, served in (("lab", ["clinic", "x"]), ("lab", []), ("other", [])):
            stage.schedule.note_release(name, Released(run_id="run", served=served))
        assert (stage.told("lab"), stage.told("other")) == ([["clinic"]], [])

    play(scene)


def test_a_holders_report_shows_that_it_has_had_its_sums_also_after_a_new_attempt(play):
    async def scene(stage):
        stage.lead(wire.ROUND_RELEASE)
        stage.report("clinic", step=wire.ROUND_EXCHANGE)
        stage.streams["lab"].close()
        stage.connect("lab")
        stage.report("lab")
        assert stage.told("lab") == [["clinic"]]

    play(scene)
