"""What the other party and the coordinator see of lists that overlap fully, once, or not at all."""

import asyncio
import contextvars
import re
from contextlib import asynccontextmanager

import pytest

from pride_party.daemon.metrics import measures
from pride_party.data.table import Table
from pride_party.matching.one_sided import Answer
from pride_party.methods.sums import contributor, holder
from pride_party.privacy.sums import RowScorer
from pride_party.runs import permit, rounds, run
from pride_party.site.cohorts import Cohort, StoredCohort
from pride_protocol.plan import ROUNDS
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import ConnectRequest, End
from tests import hiding
from tests.harness import Network, wait_until
from tests.hiding import OPEN, SERVING
from tests.recorder import read_recording
from tests.rogue import hosted

PEOPLE = hiding.with_disease(hiding.population(400), 0.25)
OVERLAPS = {"aaa": (100, 100), "bbb": (60, 1), "ccc": (30, 0)}
"""For each data set, how many people the hidden party has, and how many of those the other has."""
ASKED = {
    "clinic": {"hide_members": "clinic", "effect": "treated", "epsilon": 1},
    "registry": {"hide_members": "registry", "effect": "present", "epsilon": 1, "unit": "record"},
}


def datasets(folder, hidden, overlaps=OVERLAPS):
    """Each party's data sets. All columns that are released are categories, so no size is noisy."""
    found = {"clinic": {}, "registry": {}}
    for key, (people, shared) in overlaps.items():
        own = PEOPLE[PEOPLE.present == 1][:people]
        own = own.assign(id=[*own.id[:shared], *("x" + own.id[shared:])])
        if hidden == "clinic":
            clinic = hiding.clinic_file(folder / f"{key}.csv", own) | OPEN
            registry = hiding.registry_file(folder / "all.csv", PEOPLE) | {"include": ["region"]}
        else:
            clinic = hiding.clinic_file(folder / "all.csv", PEOPLE) | SERVING
            registry = hiding.register_file(folder / f"{key}.csv", own, ["stage"])
        found["clinic"][key], found["registry"][key] = clinic, registry | SERVING
    return found


def without_names(text, status):
    """The `text` without the run's ID, its data set's name, times and checksums."""
    text = text.replace(status.plan.run_id, "").replace(status.plan.spec.dataset, "")
    return re.sub(r"\d{4}-\d\d-\d\d[T ][\d:,.]+Z?|\d\d:\d\d:\d\d", "", text)


def view(network, hidden, dataset):
    """All that the coordinator and the other party hold of one run, but for its random bytes."""
    [other] = ASKED.keys() - {hidden}
    watchers = "coordinator", other
    for name in watchers:
        network.recording(name).write_text("")
    before = {name: len(network.log(name)) for name in watchers}
    status = network.run(dataset, **ASKED[hidden])
    run_id = status.plan.run_id
    wait_until(lambda: "done in solve" in network.log("coordinator")[before["coordinator"] :])
    seen = {
        name: [
            (method, way, len(data))
            for method, way, data in read_recording(network.recording(name))
            if method in ("Connect", "Match", "FetchSketch", "DeliverSketch")
        ]
        for name in watchers
    }
    news = [
        str(ConnectRequest.FromString(data))
        for method, way, data in read_recording(network.recording("coordinator"))
        if (method, way) == ("Connect", "in")
    ]
    with network.store(other) as store:
        record = store.run(run_id)
        stored = [
            *(
                f"{entry.event} {entry.peer} {entry.detail}"
                for entry in store.audit.entries(run_id)
            ),
            *(f"{file.name} {file.stat().st_size}" for file in store.folder(run_id).iterdir()),
            f"{record.rows} {record.notes} {store.ledger.parts(run_id)}",
        ]
        site = network.site(other, store)
        spent = [m.value[dataset] for m in measures(site, {}, True) if m.name == "epsilon_spent"]
    logs = [line for name in watchers for line in network.log(name)[before[name] :].splitlines()]
    reports = {name: (r.rows, r.columns, r.padded_ids) for name, r in status.reports.items()}
    texts = sorted(without_names(text, status) for text in [*news, *stored, *logs])
    return status.state, reports, {name: sorted(each) for name, each in seen.items()}, texts, spent


@pytest.mark.slow
@pytest.mark.parametrize("hidden", ASKED)
def test_others_see_the_same_whatever_the_overlap(tmp_path, hidden):
    """The hidden party only dials out, so the other's server has all that crosses."""
    with Network(tmp_path) as network:
        for name, offered in datasets(tmp_path, hidden).items():
            network.add(name, offered, None if name == hidden else "127.0.0.1:0")
        network.start("coordinator", *ASKED, recorded=True)
        first, *others = (view(network, hidden, dataset) for dataset in OVERLAPS)
        assert first[0] == wire.RUN_STATE_DONE
        assert others == [first, first]
        assert [r.rows for r in network.owner(hidden, "runs")] == [100, 1, 0]


def reports_by_overlap(folder, hidden, method="sums"):
    """The hidden party's reports to a coordinator that has each run offered and matched twice."""

    async def lead():
        found = []
        async with hosted(folder, datasets(folder, hidden)) as rogue:
            for dataset in OVERLAPS:
                asked = ASKED[hidden] | {"method": method}
                plan = await rogue.plan(["clinic"], ["registry"], dataset, **asked)
                found.append(reports := [])
                for steps in (ROUNDS, ROUNDS[:2]):
                    for step in steps:
                        report = (await rogue.step(plan, step))[hidden]
                        reports.append((report.failure.code, report.rows, report.padded_ids))
                        if report.failure.code:
                            return found
                    for name in ASKED:
                        await rogue.tell(
                            name, end=End(run_id=plan.run_id, state=wire.RUN_STATE_DONE)
                        )
        return found

    return asyncio.run(lead())


@pytest.fixture
def quick_padding(monkeypatch):
    monkeypatch.setattr(permit, "seconds_for_cells", lambda *_: 1e-3)


@pytest.mark.usefixtures("quick_padding")
@pytest.mark.parametrize("guard", [None, "count", "min_rows"])
def test_the_reports_are_the_same_unless_a_guard_is_removed(tmp_path, monkeypatch, guard):
    def shared_people(phase):
        return getattr(getattr(phase, "reading", None), "matched", None)

    if guard == "count":
        monkeypatch.setattr(run, "shared_rows_in", shared_people)
    if guard == "min_rows":
        check = permit.Permit.check

        def check_with_rows(self, phase, dataset=None):
            check(self, phase, dataset)
            if (people := shared_people(phase)) is not None:
                permit.policy.check_rows(self.dataset, people)

        monkeypatch.setattr(permit.Permit, "check", check_with_rows)
    first, *others = reports_by_overlap(tmp_path, "clinic", "local")
    assert (others == [first, first]) == (guard is None)


@pytest.mark.slow
@pytest.mark.parametrize("is_guarded", [True, False])
@pytest.mark.parametrize("hidden", ASKED)
def test_all_work_on_the_overlap_has_its_time_padded(tmp_path, monkeypatch, hidden, is_guarded):
    """`benchmarks.hidden_timing` measures the times themselves."""
    period, periods = contextvars.ContextVar("period", default=0), {}

    @asynccontextmanager
    async def noting_the_period(seconds, wait=None):
        token = period.set(seconds)
        yield
        period.reset(token)

    def watch(owner, name, is_of_hidden_party):
        work = getattr(owner, name)

        def watched(*arguments, **keywords):
            if is_of_hidden_party(*arguments):
                periods.setdefault(name, set()).add(period.get())
            return work(*arguments, **keywords)

        monkeypatch.setattr(owner, name, watched)

    for module in (permit, holder, contributor):
        monkeypatch.setattr(module, "padded_time", noting_the_period)
    if not is_guarded:
        monkeypatch.setattr(permit, "seconds_for_cells", lambda *_: 0)
    watch(Answer, "rows", lambda *_: True)
    watch(Table, "aligned", lambda table, *_: 0 < len(table.ids) <= 100)
    watch(Cohort, "encode", lambda cohort, *_: cohort.list_digest)
    watch(StoredCohort, "load", lambda stored: f"/{hidden}/" in str(stored.path))
    watch(holder, "make_hidden_request", lambda *_: True)
    watch(rounds, "make_release", lambda *_: hidden == "registry")
    watch(RowScorer, "of", lambda *_: hidden == "registry")
    first, *others = reports_by_overlap(tmp_path, hidden)
    assert others == [first, first]
    own = {"make_hidden_request", "load"} if hidden == "clinic" else {"make_release", "of"}
    assert periods.keys() == {"rows", "aligned", "encode", *own}
    assert all(min(found) > 0 for found in periods.values()) == is_guarded
