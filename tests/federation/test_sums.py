"""Runs by sums through real daemons, and the refits that their sums can serve."""

import json

import numpy as np
import pytest

from pride_party.api import Party, PrideError
from pride_party.site.audit import Event
from pride_protocol.errors import code_name
from pride_protocol.v1 import run_pb2 as wire
from tests.harness import ALL_METHODS, Network, confounded, write_csv

ROWS = 2000
BLOCKS, RESPONSE = confounded(ROWS, (2, 2, 1))
BLOCKS[0][:50, 1] = np.nan
NAMES = {"clinic": ["drug", "age"], "lab": ["gene", "dose"], "registry": ["income"]}
PAIR = ["clinic", "lab"]


def write_clinic(folder, response=RESPONSE):
    return write_csv(
        folder / "clinic.csv", range(ROWS), BLOCKS[0], NAMES["clinic"], y=response, both=RESPONSE
    )


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """The registry only dials out. It and the clinic hold the response `both`."""
    with Network(folder := tmp_path_factory.mktemp("sums"), seeded=True) as network:
        policy = {"methods": ALL_METHODS, "budget": {"epsilon": float("inf")}}
        clinic = policy | {"file": write_clinic(folder), "responses": ["y", "both"]}
        lab = policy | {"file": write_csv(folder / "l.csv", range(ROWS), BLOCKS[1], NAMES["lab"])}
        file = write_csv(folder / "r.csv", range(ROWS), BLOCKS[2], NAMES["registry"], both=RESPONSE)
        registry = policy | {"file": file, "responses": ["both"]}
        wide = policy | {"file": write_csv(folder / "w.csv", range(20), np.eye(20, 51))}
        labs = {
            "study": lab,
            "public": lab | {"public": True},
            "wide": wide,
            "old": {"file": lab["file"]},
        }
        network.add("clinic", dict.fromkeys(labs, clinic))
        network.add("lab", labs)
        network.add("registry", dict.fromkeys(labs, registry), None)
        network.start("coordinator", *NAMES)
        yield network


def pooled(*columns, rows=slice(50, None)):
    """The coefficients of these columns of all blocks, and their standard errors."""
    x = np.column_stack([np.hstack(BLOCKS)[rows][:, columns], np.ones(ROWS)[rows]])
    found, squares, *_ = np.linalg.lstsq(x, RESPONSE[rows])
    return found, np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / len(x))


def assert_near(value, expected, place=0):
    assert abs(value - expected[0][place]) < 1.5 * expected[1][place]


@pytest.fixture(scope="module")
def run_id(network):
    status = network.run(
        "study", parties=PAIR, effect="drug", epsilon=200, terms={"lab": "gene + dose"}
    )
    return status.plan.run_id


def test_an_effect_is_the_pooled_one_and_the_contributor_sees_what_left(network, run_id, tmp_path):
    found = Party(network.path("clinic")).coefficients(run_id)
    assert found.verdict == "adjusted"
    assert_near(found.values[0], pooled(0, 1, 2, 3))
    assert found.frame["standard_error"][0] == pytest.approx(pooled(0, 1, 2, 3)[1][0], rel=0.2)
    assert (
        abs(found.frame["unadjusted"][0] - found.values[0]) > 3 * found.frame["standard_error"][0]
    )

    network.command("lab", "sent", run_id, "--out", tmp_path / "s.npy")
    told = json.loads((tmp_path / "s.moments.json").read_text())
    assert (len(told["marginals"]), [*told["masked_sums"]]) == (2, ["clinic"])
    with network.store("lab") as store:
        assert [charge.method for charge in store.ledger.charges() if charge.run_id == run_id] == [
            "sums"
        ]
        assert [e.peer for e in store.audit.entries(run_id) if e.event == Event.RELEASE] == [
            "",
            "clinic",
        ]


def test_a_refit_with_fewer_terms_at_either_side_or_another_lambda_is_served(
    network, run_id, tmp_path
):
    party = Party(network.path("clinic"))
    assert party.refit(run_id).values == pytest.approx(party.coefficients(run_id).values)
    assert_near(party.refit(run_id, terms="drug").values[0], pooled(0, 2, 3))
    assert_near(party.refit(run_id, terms={"lab": "dose"}).values[0], pooled(0, 1, 3))
    assert "has shrunk" in str(party.refit(run_id, penalty=1).warnings)
    assert np.isfinite(party.predictions(run_id, penalty="cv").values).sum() == ROWS - 50
    network.command("clinic", "report", run_id, "--out", tmp_path / "r.html")
    assert "oblivious transfer" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"terms": "drug + spline(age)"}, "no sums for"),
        ({"terms": {"lab": "log(gene)"}}, "released no term"),
        ({"where": "age > 0"}, "changes --where"),
        ({"missing": "mean"}, "changes --missing"),
        ({"response": "both"}, "changes --response"),
    ],
)
def test_a_refit_that_the_sums_cannot_serve_is_refused(network, run_id, change, words):
    with pytest.raises(PrideError, match=words):
        Party(network.path("clinic")).refit(run_id, **change)


def test_a_changed_response_is_not_mixed_with_the_old_sums(network, run_id):
    write_clinic(network.folder, RESPONSE + (np.arange(ROWS) == 70))
    try:
        with pytest.raises(PrideError, match='values of "y" have changed'):
            Party(network.path("clinic")).refit(run_id)
    finally:
        write_clinic(network.folder)


@pytest.mark.parametrize(("dataset", "unit"), [("study", "record"), ("public", "cell")])
def test_three_parties_with_two_holders_and_one_that_only_dials_out(network, dataset, unit):
    status = network.run(
        dataset, "both", method="sums", penalty=0, missing="drop", epsilon=1e4, unit=unit
    )
    assert status.state == wire.RUN_STATE_DONE, status.failure
    assert_near(network.result("clinic", status).fit.coefficients[0].value, pooled(*range(5)))
    assert_near(network.result("registry", status).fit.coefficients[0].value, pooled(*range(5)), 4)


def test_an_empty_subgroup_ends_like_any_run_and_only_its_owner_hears(network):
    status = network.run("study", parties=PAIR, effect="drug", epsilon=1, where="clinic=age > 1e9")
    assert status.state == wire.RUN_STATE_DONE
    with pytest.raises(PrideError, match="No shared row"):
        network.result("clinic", status)
    with pytest.raises(PrideError, match="new run"):
        Party(network.path("clinic")).refit(status.plan.run_id, where="")


@pytest.mark.parametrize(("dataset", "code"), [("wide", "too_wide"), ("old", "method_not_allowed")])
def test_a_wide_table_and_a_configuration_that_does_not_name_sums_refuse(network, dataset, code):
    status = network.run(dataset, parties=PAIR, effect="drug", epsilon=1)
    assert (status.round, code_name(status.failure.code)) == (wire.ROUND_OFFER, code)
