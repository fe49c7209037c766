"""Kills in each round of a run with hidden members."""

import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from pride_protocol.v1 import run_pb2 as wire
from tests import hiding
from tests.faults.stage import disturbed, held_run, kill_one
from tests.harness import Network, make_spec, wait_until
from tests.hiding import OPEN, SERVING, effect_of, pooled

pytestmark = pytest.mark.slow

PEOPLE = hiding.with_disease(hiding.population(2000), 0.2)
COHORT = hiding.frailest(PEOPLE, 400)
ASKED = {
    "cohort": {"hide_members": "clinic", "effect": "treated"},
    "disease": {"hide_members": "registry", "effect": "present", "unit": "record"},
}
POOLED = {
    "cohort": pooled(COHORT, "y ~ treated + bmi + age + income + region", "treated"),
    "disease": pooled(PEOPLE, "y ~ present + treated + bmi + admissions", "present"),
}
POINTS = [
    "after offer",
    "before match",
    "after match",
    "after release",
    "after exchange",
    "before solve",
]
KILLS = [
    ("cohort", "clinic", "after match"),
    ("cohort", "registry", "after match"),
    ("cohort", "registry", "after release"),
    ("cohort", "clinic", "after exchange"),
    ("disease", "registry", "after release"),
    ("disease", "registry", "after sums"),
    ("disease", "clinic", "before solve"),
]
KILLS += [
    pytest.param(dataset, victim, point, marks=pytest.mark.soak)
    for dataset in ASKED
    for victim in ("clinic", "registry", "coordinator")
    for point in POINTS + ["before sums", "within sums", "after sums"] * (victim != "clinic")
    if (dataset, victim, point) not in KILLS
]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hidden")
    with Network(folder, gated=True) as network:
        clinic = {
            "cohort": hiding.clinic_file(folder / "cohort.csv", COHORT) | OPEN,
            "disease": hiding.clinic_file(folder / "everyone.csv", PEOPLE) | SERVING,
        }
        registry = {
            "cohort": hiding.registry_file(folder / "registry.csv", PEOPLE) | SERVING,
            "disease": hiding.register_file(folder / "register.csv", PEOPLE, ["admissions"]) | OPEN,
        }
        network.add("clinic", clinic)
        network.add("registry", registry)
        network.start("coordinator", "clinic", "registry")
        yield network


def starter(dataset):
    return lambda network: network.run(dataset, epsilon=1e5, **ASKED[dataset])


def assert_whole(network, dataset, status):
    """The pooled effect, from rows that line up, for one charge and one release."""
    assert status.state == wire.RUN_STATE_DONE, status.failure
    run_id = status.plan.run_id
    value, error = POOLED[dataset]
    assert effect_of(network.result("clinic", status).fit).value == pytest.approx(
        value, abs=error / 2
    )
    with network.store("clinic") as clinic, network.store("registry") as registry:
        assert [charge.run_id for charge in registry.ledger.charges()].count(run_id) == 1
        assert sum(entry.event == "release" for entry in registry.audit.entries(run_id)) == 2
        rows = zip(*(store.cohort(run_id).load().ids for store in (clinic, registry)), strict=True)
        assert sum(own == theirs for own, theirs in rows) == 400
    assert network.result(ASKED[dataset]["hide_members"], status).run.rows == 400


@pytest.mark.parametrize(("dataset", "victim", "point"), KILLS)
def test_a_kill_loses_nothing_and_charges_once(network, dataset, victim, point):
    party = "registry" if victim == "coordinator" else victim
    with held_run(network, party, point, starter(dataset)) as ending:
        network.stop(victim, kill=True)
        network.gate(party).unlink()
        network.start(victim)
        status = ending.result(90)
    assert_whole(network, dataset, status)


@pytest.mark.parametrize("dataset", ASKED)
def test_a_resumed_run_has_the_same_rows(network, dataset):
    with held_run(network, "registry", "after release", starter(dataset)) as ending:
        run_id = network.operator("runs")[-1].plan.run_id
        network.operator("cancel", run_id)
        assert ending.result(60).state == wire.RUN_STATE_CANCELLED
    files = [*network.folder.glob(f"*/*/sketches/{run_id}/cohort.json")]
    before = [file.read_bytes() for file in files]
    network.stop("clinic", "registry")
    network.start("clinic", "registry")
    assert_whole(network, dataset, network.operator("resume", run_id))
    assert (len(files), [file.read_bytes() for file in files]) == (2, before)


@pytest.mark.soak
@pytest.mark.timeout(900)
def test_random_kills_lose_nothing(network):
    draw, kills, parties = random.Random(0), Counter(), ("clinic", "registry")
    with ThreadPoolExecutor(1) as pool:
        while kills.total() < 20:
            spec = make_spec(dataset := draw.choice([*ASKED]), epsilon=1e5, **ASKED[dataset])
            faults = [lambda: kill_one(network, draw, parties)] * 2
            status, met = disturbed(network, pool, draw, spec, faults)
            assert_whole(network, dataset, status)
            wait_until(lambda: network.online() == set(parties))
            kills.update(met)
    print(f"\n{kills.total()} kills in hidden runs: {dict(sorted(kills.items()))}")
