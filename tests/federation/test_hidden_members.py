"""Runs with hidden members through real daemons: their results, refusals and records."""

import csv
import io
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from pride_coordinator.api import Coordinator
from pride_party.owner.result_data import result_json
from pride_protocol.errors import PrideError, explain
from pride_protocol.run_status import outcome, run_json
from pride_protocol.v1 import run_pb2 as wire
from tests import hiding
from tests.harness import Network, assert_one_error, make_spec, output_json, wait_until
from tests.hiding import OPEN, SERVING, effect_of, pooled

PEOPLE = hiding.population(4000)
COHORT = hiding.frailest(PEOPLE, 600)
ILL = hiding.with_disease(PEOPLE, 0.1)
ADJUSTED = "y ~ treated + bmi + age + income + region"
HOLDER = {"hide_members": "clinic", "effect": "treated", "epsilon": 1000}
CONTRIBUTOR = {"hide_members": "registry", "effect": "present", "epsilon": 1000, "unit": "record"}

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """Both sites only dial out, so every run goes through the relay."""
    folder = tmp_path_factory.mktemp("hidden")
    strangers = COHORT[:50].assign(id="x" + COHORT.id[:50])
    cohort = hiding.clinic_file(folder / "cohort.csv", hiding.pd.concat([COHORT, strangers]))
    cohort |= OPEN | {"hide_members": True}
    everyone = hiding.clinic_file(folder / "everyone.csv", ILL) | SERVING
    registry = hiding.registry_file(folder / "registry.csv", PEOPLE) | SERVING
    register = hiding.register_file(folder / "register.csv", ILL) | OPEN
    ranged = register | {"ranges": {"admissions": {"min": 0, "max": 10}}}
    pairs = {
        "cohort": (cohort, registry),
        "strangers": (hiding.clinic_file(folder / "strangers.csv", strangers) | OPEN, registry),
        "disease": (everyone, ranged),
        "list": (everyone, hiding.register_file(folder / "list.csv", ILL, ()) | OPEN),
        "manual": (cohort | {"approval": "manual"}, registry | {"approval": "manual"}),
        "manual-disease": (everyone, register | {"approval": "manual"}),
        "unwilling": (cohort, registry | {"serve_hidden_peers": False}),
        "public": (cohort, registry | {"public": True}),
        "few-guesses": (cohort, registry | {"max_peer_ids": 1000}),
        "no-matches": (cohort, registry | {"max_matches": 0}),
        "other-rules": (cohort, registry | {"ignore_id_case": True}),
        "huge": (cohort | {"pad_to": 10**7}, registry),
        "outgrown": (cohort | {"pad_to": 100}, registry),
        "unpadded": (everyone, {key: v for key, v in register.items() if key != "pad_to"}),
        "unfilled": (everyone, register | {"absent": {"stage": "none"}}),
        "misfilled": (everyone, register | {"absent": {"stage": "none", "admissions": "none"}}),
    }
    with Network(folder, relay=True) as network:
        for side, name in enumerate(("clinic", "registry")):
            network.add(name, {key: pair[side] for key, pair in pairs.items()}, listen=None)
        network.start("coordinator", "clinic", "registry")
        yield network


@pytest.fixture(scope="module")
def hidden_holder(network):
    status = network.run("cohort", **HOLDER)
    assert status.state == wire.RUN_STATE_DONE, status.failure
    return status


def test_a_hidden_cohort_gets_the_effect_that_pooling_gives_on_its_people(network, hidden_holder):
    result = network.result("clinic", hidden_holder)
    value, error = pooled(COHORT, ADJUSTED, "treated")
    found = effect_of(result.fit)
    assert abs(found.value - value) < 0.5 * error < abs(found.unadjusted - value) / 2
    shown = result_json(result)
    assert (shown["verdict"], shown["rows"], shown["fitted_rows"]) == ("adjusted", 600, 600)
    assert shown["notes"] == ["600 of this site's 650 rows matched."]
    [age] = [row for row in shown["baseline"] if (row["feature"], row["group"]) == ("age", None)]
    assert age["mean"] == pytest.approx(COHORT.age.mean(), abs=0.3)


def test_a_level_that_the_cohort_lacks_is_left_out_and_named(network, hidden_holder):
    shown = result_json(network.result("clinic", hidden_holder))
    coefficients = {row["feature"]: row for row in shown["peers"]["registry"]["coefficients"]}
    assert [*coefficients] == ["age", "income", "region=south", "region=west"]
    value, error = pooled(COHORT, ADJUSTED, "region[T.west]")
    assert coefficients["region=west"]["value"] == pytest.approx(value, abs=error)
    assert any('"region=east"' in warning for warning in shown["warnings"])


def test_only_the_hidden_site_has_the_number_and_the_ids_of_shared_people(network, hidden_holder):
    run_id = hidden_holder.plan.run_id
    seen = run_json(hidden_holder)["parties"]
    assert {(each["rows"], each["padded_ids"]) for each in seen.values()} == {(4000, 1024)}
    assert network.result("registry", hidden_holder).run.rows == 4000
    own = csv.DictReader(io.StringIO(network.command("clinic", "ids", run_id).stdout))
    assert sorted(row["id"] for row in own) == sorted(COHORT.id)
    assert_one_error(network.command("registry", "ids", run_id), 1, "hides the members of clinic")
    with network.store("registry") as store:
        details = "\n".join(entry.detail for entry in store.audit.entries(run_id))
        parts = store.ledger.parts(run_id)
    assert "members of clinic hidden" in details
    assert "a peer's list has 1024 IDs" in details
    assert all(part.is_drawn for part in parts)
    assert 0.999 < sum(part.share for part in parts) <= 1
    assert "counts" in {part.name for part in parts}


def test_a_hidden_holder_refits_predicts_and_reports_on_its_own_people(network, hidden_holder):
    run_id = hidden_holder.plan.run_id
    refit = output_json(network.command("clinic", "refit", run_id, "--terms", "treated", "--json"))
    value, error = pooled(COHORT, "y ~ treated + age + income + region", "treated")
    assert refit["effect"][0]["value"] == pytest.approx(value, abs=error / 2)
    predicted = output_json(network.command("clinic", "predictions", run_id, "--json"))
    assert sorted(row["id"] for row in predicted["predictions"]) == sorted(COHORT.id)
    for name, words in (("clinic", "only clinic learned"), ("registry", "Only clinic knows")):
        page = network.folder / f"{name}.html"
        assert network.command(name, "report", run_id, "--out", page).returncode == 0
        assert words in page.read_text()


def test_a_plan_hides_the_members_in_all_its_analyses(network):
    plan = HOLDER | {"dataset": "cohort", "response": "y", "by": ["registry:region"]}
    plan["also"] = [{"name": "second", "response": "second"}]
    run_id = Coordinator(network.path("coordinator")).run(plan=plan)
    fit = network.owner("clinic", "result", run_id).fit
    value, error = pooled(COHORT, ADJUSTED.replace("y", "second", 1), "treated")
    assert effect_of(fit.analyses[0].fit).value == pytest.approx(value, abs=error / 2)
    assert [level.level for level in fit.subgroups[0].levels] == ["north", "south", "west"]


def test_an_empty_overlap_fails_only_in_the_owners_solve(network):
    status = network.run("strangers", **HOLDER)
    assert status.state == wire.RUN_STATE_DONE
    with pytest.raises(PrideError, match="has none of this site's people"):
        network.result("clinic", status)


@pytest.mark.parametrize(
    ("dataset", "method", "formula"),
    [
        ("disease", "sums", "I(stage == 'II') + I(stage == 'III') + admissions"),
        ("list", "sums", "1"),
        ("list", "pride", "1"),
    ],
)
def test_a_hidden_register_gives_the_effect_of_being_in_it(network, dataset, method, formula):
    status = network.run(dataset, **CONTRIBUTOR | {"method": method, "epsilon": 1e5})
    assert status.state == wire.RUN_STATE_DONE, status.failure
    result = network.result("clinic", status)
    value, error = pooled(ILL, f"y ~ present + treated + bmi + {formula}", "present")
    found = effect_of(result.fit)
    assert (found.feature, result.run.rows) == ("present", 4000)
    assert found.value == pytest.approx(value, abs=error / 2)
    assert network.result("registry", status).run.rows == 400


@pytest.mark.parametrize(
    ("dataset", "options", "party", "words"),
    [
        ("cohort", HOLDER | {"hide_members": ""}, "clinic", "Add --hide-members clinic"),
        ("cohort", {"method": "local"}, "clinic", "Add --hide-members clinic"),
        ("cohort", CONTRIBUTOR | {"method": "local"}, "clinic", "Add --hide-members clinic"),
        ("unwilling", HOLDER, "registry", "`serve_hidden_peers = true`"),
        ("public", HOLDER, "registry", "without noise"),
        ("no-matches", HOLDER, "registry", "`max_matches`"),
        ("huge", HOLDER, "clinic", "over 2,097,152 IDs with any padding"),
        ("huge", HOLDER, "clinic", "would take about 55 GB"),
        ("outgrown", HOLDER, "clinic", "not ready"),
        ("unpadded", CONTRIBUTOR, "registry", "needs `pad_to`"),
        ("unfilled", CONTRIBUTOR, "registry", "a value in `absent`"),
        ("misfilled", CONTRIBUTOR, "registry", "not ready"),
        (
            "disease",
            CONTRIBUTOR | {"terms": {"registry": "present + log(admissions)"}},
            "registry",
            "`absent`",
        ),
        ("list", {"method": "local"}, "registry", "not ready"),
    ],
)
def test_a_site_refuses_at_the_offer_what_it_cannot_hide(network, dataset, options, party, words):
    status = network.run(dataset, **options)
    assert (status.round, status.failure.party) == (wire.ROUND_OFFER, party)
    assert words in explain(status.failure, status.plan.spec)
    for name in ("clinic", "registry"):
        with network.store(name) as store:
            assert "match" not in {entry.event for entry in store.audit.entries(status.plan.run_id)}


def test_the_limits_and_rules_of_a_match_apply(network):
    assert network.run("few-guesses", **HOLDER).failure.limit == wire.LIMIT_MAX_PEER_IDS
    assert network.run("other-rules", **HOLDER).failure.code == wire.ERROR_CODE_ID_RULES_DIFFER


def test_a_local_run_hides_the_same_members_and_forecasts_the_bytes(network, hidden_holder):
    status = network.run("cohort", hide_members="clinic", method="local")
    forecasts = run_json(status)["forecast"]
    assert {each["method"] for each in forecasts} == {"sums"}
    assert "at 100 Mbit/s" in outcome(status)
    assert network.result("clinic", status).fit.fitted_rows == 600
    with network.store("clinic") as store:
        ends = [
            e.detail for e in store.audit.entries(hidden_holder.plan.run_id) if "bytes" in e.detail
        ]
    crossed = sum(int(word) for end in ends for word in re.findall(r"\d+", end))
    assert 0.7 < forecasts[0]["bytes"] / crossed < 1.6


@pytest.mark.parametrize(
    ("dataset", "options", "told"),
    [
        (
            "manual",
            HOLDER,
            {
                "clinic": ["which people you have, from registry", "at most 1,024 people"],
                "registry": ["clinic has, from you", "whole file of 4,000 people", "It takes: "],
            },
        ),
        (
            "manual-disease",
            CONTRIBUTOR,
            {"registry": ["whole file of 400 people", "in your file at all", '"present"']},
        ),
    ],
)
def test_an_owner_is_told_what_is_hidden_from_whom(network, dataset, options, told):
    def waiting(name):
        return wait_until(lambda: [run for run in network.owner(name, "runs") if run.request])[0]

    with ThreadPoolExecutor(1) as pool:
        ending = pool.submit(network.operator, "run", make_spec(dataset, **options), ())
        requests = {name: waiting(name) for name in told}
        network.owner("registry", "decide", requests["registry"].plan.run_id, False)
        assert ending.result(60).failure.code == wire.ERROR_CODE_DECLINED
    for name, phrases in told.items():
        text = requests[name].request
        assert [phrase for phrase in phrases if phrase not in text] == []
        assert ("which of the IDs that a peer lists" in text) == (name != options["hide_members"])
    wait_until(lambda: not any(run.request for run in network.owner("clinic", "runs")))


def test_a_refit_keeps_present_beside_a_category(network):
    status = network.run("disease", **CONTRIBUTOR)
    refused = network.command("clinic", "refit", status.plan.run_id, "--terms", "registry=stage")
    assert_one_error(refused, 1, "Keep `present`")
