"""A statistician's question through real daemons: refusals, shared schemas, refits and reports."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

from pride_coordinator.api import Coordinator
from pride_lab.folder import edit_dataset
from pride_party.api import Party, PrideError
from pride_protocol import run_status
from pride_protocol.errors import code_name
from pride_protocol.v1 import run_pb2 as wire
from tests.harness import ALL_METHODS, EXACT, Network, output_json, wait_until, write_csv
from tests.party.model.test_cox import survival
from tests.rogue import hosted_parties

ROWS = 400
(CLINIC, LAB), EVENTS, TIMES = survival(ROWS, (2, 3), 1)
COX = {"response": "dead", "loss": "cox", "time": "days"}


def write_clinic(network, table=CLINIC, names=("smoker", "age")):
    held = {"dead": EVENTS, "days": TIMES, "offset": TIMES - 0.1}
    return write_csv(network.folder / "c.csv", range(ROWS), table, [*names], **held)


def lab_settings(network, **changes):
    lab = {"file": network.folder / "l.csv", "methods": ALL_METHODS, "exclude": ["secret"]}
    lab["budget"] = {"epsilon": 100}
    return {"study": lab, "open": lab | {"share_schema": True} | changes}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("questions")) as network:
        clinic = {"file": write_clinic(network), "methods": ALL_METHODS, "hide_solve_time": False}
        clinic["responses"] = ["dead", "days", "offset"]
        network.add("clinic", {"study": clinic, "open": clinic})
        write_csv(network.folder / "l.csv", range(ROWS), LAB, ["gene_1", "gene_2", "secret"])
        network.add("lab", lab_settings(network))
        network.start("coordinator", "clinic", "lab")
        yield network


@pytest.fixture(scope="module")
def run_id(network):
    terms = {"clinic": "smoker", "lab": "gene_*"}
    coordinator = Coordinator(network.path("coordinator"))
    return coordinator.run("open", **COX, **EXACT, effect="smoker", terms=terms)


def pooled(*columns, rows=slice(None)):
    table = np.column_stack([*columns, LAB[:, :2]])
    return PHReg(TIMES[rows], table[rows], EVENTS[rows], ties="efron").fit()


def charges(network):
    with network.store("lab") as store:
        return store.ledger.charges()


@pytest.mark.parametrize(
    ("dataset", "options", "code", "told", "details"),
    [
        (
            "study",
            {"terms": {"lab": "gene_3"}},
            "unknown_column",
            "'gene_3'",
            '"gene_1", "gene_2".',
        ),
        ("study", {"terms": {"lab": "secret"}}, "unknown_column", "'secret'", '"secret"'),
        ("study", {"where": {"clinic": "sex = 1"}}, "unknown_column", "'sex = 1'", '"sex"'),
        ("study", {"where": {"clinic": "age = old"}}, "unsuitable_term", "age = old", "numeric"),
        ("study", {"terms": {"lab": "gene_*"}}, "schema_not_shared", "pattern", "share_schema"),
        ("study", {"terms": {"lab": "none_*"}}, "schema_not_shared", "pattern", "share_schema"),
        ("study", {"effect": "lab:gene_1"}, "schema_not_shared", "--effect", "share_schema"),
        ("study", {"effect": "gene_1"}, "unknown_effect", '"gene_1"', None),
        (
            "open",
            {"effect": "gene_1", "method": "pride", "tau_subs": 1},
            "unknown_effect",
            "uncompressed",
            None,
        ),
        (
            "open",
            {"terms": {"lab": "gene_* + gene_2"}},
            "released_twice",
            "twice",
            '"gene_2" twice',
        ),
        ("study", {"time": "offset"}, "not_ready", "not ready", "has a negative value"),
    ],
)
def test_a_bad_question_gets_one_message_and_costs_nothing(
    network, dataset, options, code, told, details
):
    before = charges(network)
    status = network.run(dataset, **COX | options, epsilon=1)
    assert (status.round, code_name(status.failure.code)) == (wire.ROUND_OFFER, code)
    assert told in run_status.outcome(status)
    assert details is None or details in network.site_error(status.failure.party, status)
    assert charges(network) == before


def test_the_effect_and_the_peers_coefficients_are_the_pooled_ones(network, run_id):
    shown = output_json(network.command("clinic", "coefficients", run_id, "--json"))
    expected, lab = pooled(CLINIC[:, 0]), shown["peers"]["lab"]
    assert (shown["verdict"], shown["lambda"], shown["events"]) == ("adjusted", 0, EVENTS.sum())
    assert (shown["effect"], lab["features"]) == (shown["coefficients"], ["gene_1", "gene_2"])
    keys = ("value", "standard_error", "p_value", "ratio_lower", "ratio_upper")
    found = [[row[key] for key in keys] for row in shown["coefficients"] + lab["coefficients"]]
    columns = [expected.params, expected.bse, expected.pvalues, np.exp(expected.conf_int())]
    assert found == pytest.approx(np.column_stack(columns), rel=1e-3)


@pytest.mark.parametrize("method", ["pride", "sums"])
def test_a_site_that_does_not_share_its_schema_sends_no_name_and_no_scale(network, method):
    status = network.run("study", **COX, effect="smoker", method=method, epsilon=10)
    with network.store("clinic") as store:
        header = store.received(status.plan.run_id, "lab").header
    assert header.correlations or header.marginals
    assert not header.names
    assert not header.scales
    found = Party(network.path("clinic")).coefficients(status.plan.run_id)
    assert (found.peer_features, len(found.peer_frame)) == ({"lab": None}, 0)


def test_the_effect_may_be_a_peers_and_that_peer_sees_what_it_told(network, tmp_path):
    status = network.run("open", **COX, effect="gene_2", epsilon=10)
    found = Party(network.path("clinic")).coefficients(status.plan.run_id)
    assert found.frame.filter(is_effect=True).select("peer", "feature").rows() == [
        ("lab", "gene_2")
    ]
    network.command("lab", "sent", status.plan.run_id, "--out", tmp_path / "s.npy")
    assert json.loads((tmp_path / "s.moments.json").read_text())["names"] == ["gene_1", "gene_2"]


def test_others_see_the_same_whether_or_not_the_subgroup_is_empty(network):
    def view(test):
        status = network.run("study", **COX, **EXACT, where={"clinic": test}, effect="smoker")
        reports = {name: (r.round, r.rows, r.columns) for name, r in status.reports.items()}
        return status, (status.state, reports)

    (empty, seen), (_, expected) = view("age > 1e9"), view("age > 0")
    assert seen == expected == (wire.RUN_STATE_DONE, {"clinic": (5, ROWS, 2), "lab": (5, ROWS, 2)})
    with pytest.raises(PrideError, match="No shared row has age > 1e9"):
        network.result("clinic", empty)
    assert "shared row" not in network.log("clinic")
    mended = Party(network.path("clinic")).refit(empty.plan.run_id, where="")
    assert mended.values == pytest.approx(pooled(CLINIC).params[:2], rel=1e-4)


def test_a_refit_takes_other_own_terms_and_a_subgroup_but_not_a_peers_terms(network, run_id):
    party, rows = Party(network.path("clinic")), CLINIC[:, 1] < -9
    found = party.refit(run_id, terms="smoker + smoker:age", where={"clinic": "age < -9"})
    expected = pooled(CLINIC[:, 0], CLINIC.prod(axis=1), rows=rows)
    assert found.values == pytest.approx(expected.params[:2], rel=1e-4)
    predicted = party.predictions(run_id, where="age < -9")
    assert np.isfinite(predicted.values).sum() == rows.sum() < ROWS
    assert predicted.metric == "c-index"
    assert 0.55 < predicted.cross_validated < 0.9
    assert party.refit(run_id, loss="logistic").verdict == "adjusted"
    with pytest.raises(PrideError, match="need a new run"):
        party.refit(run_id, terms={"lab": "gene_1"})


def test_a_new_column_can_be_fitted_and_every_second_answer_says_why(network, run_id, tmp_path):
    extra = np.random.default_rng(1).normal(size=ROWS)
    write_clinic(network, np.column_stack([CLINIC, extra]), ("smoker", "age", "bmi"))
    try:
        options = ["--terms", "clinic=smoker + bmi"]
        shown = output_json(network.command("clinic", "refit", run_id, *options, "--json"))
        network.command("clinic", "report", run_id, *options, "--out", tmp_path / "r.html")
        assert code_name(network.run("open", **COX, epsilon=1).failure.code) == "not_ready"
    finally:
        write_clinic(network)
    values = [row["value"] for row in shown["coefficients"]]
    assert values == pytest.approx(pooled(CLINIC[:, 0], extra).params[:2], rel=1e-4)
    assert shown["changes"] == [
        '--terms is "smoker + bmi", and was "smoker"',
        "this site's file has changed since the run",
    ]
    page = (tmp_path / "r.html").read_text()
    parts = ["This is a refit", "Verdict", "forest plot", "Events", "gene_1, gene_2", "Efron"]
    assert [page.index(part) for part in parts] == sorted(page.index(part) for part in parts)
    assert "without a privacy guarantee" in page


def test_a_local_run_ends_with_a_forecast_and_an_approval_has_its_own_line(network):
    status = network.run("study", **COX, method="local")
    [line] = [line for line in run_status.outcome(status).splitlines() if line.startswith("10 ")]
    [entry] = [
        f
        for f in run_status.run_json(status)["forecast"]
        if (f["method"], f["epsilon"]) == ("pride", 10)
    ]
    assert f"{entry['verdict']} ({entry['share']:.0%}, width {entry['width']:.1f})" in line
    least = {f["method"]: f["least_epsilon"] for f in run_status.run_json(status)["forecast"]}
    assert f"ε = {least['sums']:g}" in run_status.outcome(status)

    network.configure("lab", lab_settings(network, approval="manual"))
    with ThreadPoolExecutor() as pool:
        pool.submit(network.run, "open", **COX, epsilon=10, terms={"lab": "gene_1 + log(gene_2)"})
        [waiting] = wait_until(lambda: [r for r in network.owner("lab", "runs") if r.request])
        network.owner("lab", "decide", waiting.plan.run_id, False)
    request = waiting.request
    network.configure("lab", lab_settings(network))
    assert f"at best {entry['verdict']}. If all your 400 people" in request
    assert f"{entry['share']:.0%} of the adjustment" in request
    assert 'Columns:    "gene_1", log("gene_2").' in request
    assert "the names, levels and units" in request


def test_stored_names_do_not_leave_once_the_site_stops_sharing_its_schema(tmp_path):
    async def check():
        async with hosted_parties(tmp_path, share_schema=True) as (rogue, _):
            plan = await rogue.plan(["lab"], ["clinic"], epsilon=1)
            await rogue.lead(plan, wire.ROUND_RELEASE)
            with edit_dataset(tmp_path / "clinic/config.toml") as dataset:
                dataset["share_schema"] = False
            fetched = await rogue.take(plan, wire.ROUND_EXCHANGE, "lab")
            own = await rogue.take(plan, wire.ROUND_EXCHANGE, "clinic")
            return fetched.HasField("failure"), code_name(own.failure.code)

    assert asyncio.run(check()) == (True, "schema_not_shared")
