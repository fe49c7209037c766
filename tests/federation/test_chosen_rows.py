"""A peer chooses the shared rows by editing its own IDs, and tries to read a clinic's response."""

import numpy as np
import pytest

from pride_protocol.errors import PrideError
from pride_protocol.v1 import run_pb2 as wire
from tests.harness import Network, confounded, wait_until, write_csv

ROWS = 60
(CLINIC, LAB), _ = confounded(ROWS, (2, 1))
RESPONSES = {"first": np.repeat([0, 1, np.nan], ROWS // 3)}
RESPONSES["second"] = np.random.default_rng(0).permutation(RESPONSES["first"])
YEARS = np.where(np.arange(ROWS) == ROWS - 1, 0, 1.0)
"""The last person has no exposure, and has a count at the second clinic only."""
CHOICES = [np.r_[:12], np.r_[:11, 20], np.r_[45:60], np.r_[:ROWS], np.r_[:3]]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("chosen")) as network:
        datasets = {}
        for name, response in RESPONSES.items():
            path = network.folder / f"{name}.csv"
            write_csv(path, range(ROWS), CLINIC, y=response, both=response, years=YEARS)
            datasets[name] = {"file": path, "responses": ["y", "both"], "exposures": {"y": "years"}}
            datasets[name]["ranges"] = {"*": {"min": -99, "max": 99}}
            datasets[f"{name}-compared"] = datasets[name] | {"compare_responses": True}
        network.add("clinic", datasets)
        peer = {"file": choose(network, CHOICES[0]), "responses": ["both"]}
        network.add("peer", dict.fromkeys(datasets, peer | {"compare_responses": True}))
        network.start("coordinator", "clinic", "peer")
        yield network


def choose(network, rows):
    """The peer's copy of the response is its guess: that of the first clinic, and two others."""
    guess = np.r_[RESPONSES["first"][rows], 0, 1]
    return write_csv(network.folder / "peer.csv", [*rows, "a", "b"], LAB[[*rows, 0, 1]], both=guess)


def view(network, dataset, response, loss):
    """What the coordinator and the peer see of a run."""
    status = network.run(dataset, response, loss=loss, epsilon=0.1, penalty=1)

    def ended():
        record = network.owner("peer", "runs")[-1]
        return record.state != wire.RUN_STATE_RUNNING and record

    if status.failure.code == wire.ERROR_CODE_TOO_FEW_ROWS:  # Either side may say so first.
        return status.state, status.round
    reports = {name: (r.round, r.rows, r.columns) for name, r in status.reports.items()}
    record = wait_until(ended)
    return status.state, status.round, status.failure.code, reports, record.state, record.round


@pytest.mark.parametrize(
    ("response", "loss"), [("y", "logistic"), ("y", "poisson"), ("both", "squared")]
)
def test_no_choice_of_rows_tells_two_clinics_apart(network, response, loss):
    assert not np.isnan(RESPONSES["second"][-1])
    states = []
    for rows in CHOICES:
        choose(network, rows)
        first, second = (view(network, name, response, loss) for name in RESPONSES)
        assert first == second
        states.append(first[0])
    assert states == [wire.RUN_STATE_DONE] * 4 + [wire.RUN_STATE_FAILED]


def test_a_comparison_that_every_holder_allows_does_tell_them_apart(network):
    choose(network, CHOICES[0])
    first, second = (network.run(f"{name}-compared", "both", method="local") for name in RESPONSES)
    assert first.state == wire.RUN_STATE_DONE
    assert second.failure.code == wire.ERROR_CODE_RESPONSES_DIFFER


def test_only_the_owner_hears_that_the_shared_rows_have_one_class(network):
    choose(network, CHOICES[0])
    status = network.run("first", loss="logistic", method="local")
    assert status.state == wire.RUN_STATE_DONE
    with pytest.raises(PrideError, match="a single class among the shared rows"):
        network.result("clinic", status)
    with network.store("clinic") as store:
        details = [entry.detail for entry in store.audit.entries(status.plan.run_id)]
    assert not [text for text in [*details, network.log("clinic")] if "class" in text]


def test_what_is_pruned_does_not_show_whether_a_solve_has_failed(network):
    ended = []
    for rows in CHOICES[:2]:  # The first have one class, and the second two.
        choose(network, rows)
        ended.append(network.run("first", loss="logistic", method="local").plan.run_id)
    network.command("clinic", "prune", "--older-than", 0)
    with network.store("clinic") as store:
        assert [store.has_cohort(run_id) for run_id in ended] == [False, False]


def test_an_offer_that_the_policy_refuses_tells_nothing_of_the_response(network):
    """The peer declares no range, and its response suits squared loss alone."""
    write_csv(network.folder / "peer.csv", range(12), LAB[:12], both=np.arange(12) - 1.0)
    for loss in ("squared", "logistic", "poisson"):
        status = network.run("first", "both", loss=loss, epsilon=0.1, unit="record")
        assert status.failure.code == wire.ERROR_CODE_RANGES_NOT_DECLARED
        assert "declared range" in network.site_error("peer", status)
