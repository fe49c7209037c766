"""What an analyst does after a run, with the coordinator and the peer stopped."""

import asyncio
import csv

import numpy as np
import pytest

from pride_coordinator.api import Coordinator
from pride_party.api import Party, PrideError
from tests.harness import (
    ALL_METHODS,
    Network,
    assert_one_error,
    confounded,
    distance,
    output_json,
    pooled_fit,
    write_csv,
)

ROWS = 150
(CLINIC, LAB), NUMBER = confounded(ROWS, (2, 3))
NUMBER[7] = np.nan
COUNTS = np.random.default_rng(0).poisson(np.exp(np.nan_to_num(NUMBER) / 2)) * 1.0
NAMES = ["=1+1", "<script>alert(1)</script>"]
TABLE = np.hstack([CLINIC, LAB])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("analysis")) as network:
        responses = {
            "y": NUMBER,
            "visits": COUNTS,
            "sick": (COUNTS > 1) * 1.0,
            "years": COUNTS * 0 + 2,
        }
        clinic = write_csv(network.folder / "c.csv", range(ROWS), CLINIC, NAMES, **responses)
        settings = {"responses": ["y", "visits", "sick"], "exposures": {"visits": "years"}}
        network.add("clinic", {"study": {"file": clinic, "methods": ALL_METHODS, **settings}})
        lab = write_csv(network.folder / "l.csv", range(ROWS), LAB)
        network.add("lab", {"study": {"file": lab, "methods": ALL_METHODS}})
        network.start("coordinator", "clinic", "lab")
        coordinator = Coordinator(network.path("coordinator"))
        with pytest.raises(PrideError, match="budget"):
            coordinator.run("study", "y", epsilon=100)
        run_id = coordinator.run("study", "y", method="dual-loco")
        network.stop("coordinator", "lab")
        before = records(network)
        yield network, run_id, Party(network.path("clinic"))
        assert records(network) == before


def records(network):
    with network.store("clinic") as clinic, network.store("lab") as lab:
        return [(store.ledger.charges(), store.audit.entries()) for store in (clinic, lab)]


def test_a_refit_is_the_pooled_fit_of_the_new_model_and_keeps_the_original(study):
    network, run_id, party = study
    original = output_json(network.command("clinic", "coefficients", run_id, "--json"))
    changes = ["--lambda", 0.3, "--loss", "logistic", "--response", "sick", "--json"]
    done = network.command("clinic", "refit", run_id, *changes)
    shown = output_json(done)
    assert "no privacy" in done.stderr
    assert (shown.keys(), shown["lambda"]) == (original.keys(), 0.3)
    for key, table in (("standardized", TABLE), ("unadjusted_standardized", CLINIC)):
        expected = pooled_fit(table, (COUNTS > 1) * 1.0, "logistic", 0.3)[0][:2]
        assert distance([c[key] for c in shown["coefficients"]], expected) < 1e-4
    assert shown["coefficients"][0]["ratio"] == pytest.approx(
        np.exp(shown["coefficients"][0]["value"])
    )
    assert party.coefficients(run_id).values.tolist() == [
        c["value"] for c in original["coefficients"]
    ]


def test_counts_with_an_exposure(study):
    _, run_id, party = study
    found = party.refit(run_id, penalty=0.1, loss="poisson", response="visits")
    expected, intercept = pooled_fit(TABLE, COUNTS, "poisson", 0.1)
    assert distance(found.standardized, expected[:2]) < 1e-4
    assert found.intercept == pytest.approx(intercept - np.log(2), abs=1e-4)
    with pytest.raises(PrideError, match="negative value"):
        party.refit(run_id, loss="poisson")
    with pytest.raises(PrideError, match="not a response"):
        party.refit(run_id, response="years")


def test_every_shared_row_is_predicted_also_from_a_running_event_loop(study):
    _, run_id, party = study

    async def in_a_notebook():
        return party.predictions(run_id, penalty=0.1)

    found = asyncio.run(in_a_notebook())
    weights, intercept = pooled_fit(TABLE, NUMBER, "squared", 0.1)
    expected = intercept + (TABLE - TABLE.mean(axis=0)) / TABLE.std(axis=0) @ weights
    assert distance(found.values, expected[[int(i) for i in found.ids]]) < 1e-4
    assert found.frame.filter(id="7")["response"].to_list() == [None]
    assert found.metric == "rmse"
    assert 1 < found.cross_validated / np.sqrt(np.nanmean((expected - NUMBER) ** 2)) < 1.1


def test_names_stay_text_in_a_spreadsheet_and_in_the_report(study, tmp_path):
    network, run_id, _ = study
    rows = csv.DictReader(
        network.command("clinic", "coefficients", run_id, "--csv").stdout.splitlines()
    )
    assert [row["feature"] for row in rows] == ["'=1+1", NAMES[1]]
    assert network.command("clinic", "report", run_id, "--out", tmp_path / "r.html").returncode == 0
    page = (tmp_path / "r.html").read_text()
    assert "&lt;script&gt;" in page
    assert page.count("<svg") == 2
    assert not [word for word in ("<script", "http:", "https:", "src=") if word in page]


def test_a_changed_file_is_not_mixed_with_the_runs_sketches(study, tmp_path):
    network, run_id, party = study
    file = network.folder / "c.csv"
    original = file.read_text()
    file.write_text(original.replace("\n3,", "\n999,"))
    assert "It lacks 1 of the run's people" in network.command("clinic", "refit", run_id).stdout
    network.command("clinic", "report", run_id, "--out", tmp_path / "r.html")
    assert "has changed since" in (tmp_path / "r.html").read_text()
    file.write_text(original.replace("\n", "\nx").removesuffix("x"))
    assert_one_error(network.command("clinic", "refit", run_id), 1, "no longer read as in run")
    file.write_text(original)
    assert party.refit(run_id).values == pytest.approx(party.coefficients(run_id).values)
