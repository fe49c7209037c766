"""Asking from a site: who may, what the records say of it, and what a withdrawal leaves."""

import json
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pride_coordinator import askers
from pride_party.api import Party, PrideError
from pride_party.owner.asking import ask_request
from pride_protocol.v1 import run_pb2 as wire
from tests.consoles import MARKUP, asking_network, start_asking, wait_for_request, write_study
from tests.harness import Network, assert_one_error, make_spec, output_json, wait_until

pytestmark = pytest.mark.slow

QUESTION = ("--dataset", "free", "--response", "outcome", "--effect", "therapy", "--epsilon", "5")
NOTIFIER = "import sys, time; open('notices', 'a').write(sys.stdin.read()); time.sleep(3600)"


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    notify = [sys.executable, "-c", NOTIFIER]
    with asking_network(tmp_path_factory.mktemp("asking"), notify=notify) as network:
        yield network


@pytest.fixture(scope="module")
def answer(network):
    return output_json(network.command("clinic", "ask", *QUESTION, "--user", "Ana", "--json"))


def ended(network, run_id):
    wait_until(lambda: network.owner("clinic", "status", run_id).state != wire.RUN_STATE_RUNNING)
    return network.owner("clinic", "status", run_id)


def test_one_command_asks_waits_and_prints_the_result(answer):
    [effect] = [row for row in answer["coefficients"] if row["feature"] == "therapy=Yes"]
    assert effect["lower"] < 1 < effect["upper"] < effect["unadjusted"]
    assert (answer["asker"], answer["asked_by"]) == ("clinic", "Ana")


def test_a_member_cannot_ask_unless_the_coordinator_allows_it(tmp_path):
    write_study(tmp_path)
    with Network(tmp_path) as network:
        network.add("clinic", {"free": {"file": tmp_path / "clinic.csv", "responses": ["outcome"]}})
        network.start("coordinator", "clinic")
        assert_one_error(network.command("clinic", "ask", *QUESTION), 1, "members_may_ask")
        assert not network.operator("runs")


def test_a_member_cannot_pose_as_another_or_ask_for_a_run_without_it(network):
    request = ask_request(
        network.config("clinic"), "Ana", None, dataset="free", response="outcome", method="local"
    )
    request.asking.party = "registry"
    with pytest.raises(PrideError, match="another party's name"):
        network.owner("clinic", "ask", request)
    request.asking.party = ""
    network.add("outsider", {"other": {"file": network.folder / "registry.csv"}})
    network.start("outsider")
    with pytest.raises(PrideError, match="outsider"):
        network.owner("outsider", "ask", request)


def test_only_the_asker_follows_and_cancels_a_run(network):
    run_id = start_asking(network)
    pool = ThreadPoolExecutor(1)
    pool.submit(network.operator, "run", make_spec("study", "outcome", epsilon=1), ())
    [operators] = wait_until(
        lambda: [r.plan.run_id for r in network.operator("runs") if not r.plan.asking.party]
    )
    for site, other in (("registry", run_id), ("clinic", operators)):
        for call in ("cancel_asked", "status"):
            with pytest.raises(PrideError):
                network.owner(site, call, other)
    wait_for_request(network, "clinic", run_id)
    assert "was cancelled" in network.command("clinic", "cancel", run_id).stdout
    assert network.operator("status", operators).state == wire.RUN_STATE_RUNNING
    network.operator("cancel", operators)
    pool.shutdown()


def test_a_flood_of_requests_is_refused_at_the_limit(network):
    waiting = [start_asking(network, epsilon=0.5) for _ in range(askers.MOST_OPEN_REQUESTS)]
    with pytest.raises(PrideError, match=str(askers.MOST_OPEN_REQUESTS)):
        start_asking(network, epsilon=0.5)
    for run_id in waiting:
        network.owner("clinic", "cancel_asked", run_id)


def test_the_records_name_the_asker_and_whoever_decided(network):
    run_id = start_asking(network, purpose=MARKUP, reference="EC 41")
    for site in ("clinic", "registry"):
        wait_for_request(network, site, run_id)
        shown = network.command(
            site, "approve", run_id, "--yes", "--user", "Ruth", "--reason", "Fine"
        )
        assert all(words in shown.stdout for words in ("Ana at clinic", MARKUP, "EC 41"))
    assert ended(network, run_id).state == wire.RUN_STATE_DONE  # Though the notifiers hang.
    entries = output_json(network.command("registry", "audit", run_id, "--json"))["entries"]
    [decision] = [entry for entry in entries if entry["event"] == "decision"]
    asked = {"asker": "clinic", "asked_by": "Ana", "purpose": MARKUP, "reference": "EC 41"}
    assert decision.items() >= (asked | {"decided_by": "Ruth", "reason": "Fine"}).items()
    assert "approved by Ruth: “Fine”" in network.command("registry", "audit", run_id).stdout
    budget = output_json(network.command("registry", "budget", "--json"))["datasets"]["study"]
    assert budget["releases"][-1].items() >= (asked | {"approved_by": "Ruth"}).items()


def test_the_notice_has_the_plan_and_no_link(network):
    network.stop("registry")  # Its earlier notifiers hang, and a new one would wait for its turn.
    network.start("registry")
    run_id = start_asking(network, purpose=MARKUP)
    notices = network.path("registry").with_name("notices")
    wait_until(lambda: notices.exists() and run_id in notices.read_text())
    [notice] = [line for line in notices.read_text().splitlines() if run_id in line]
    assert (json.loads(notice)["purpose"], "http" in notice) == (MARKUP, False)
    network.owner("clinic", "cancel_asked", run_id)


def test_the_asker_hears_of_a_refusal_but_not_its_reason(network):
    run_id = start_asking(network)
    wait_for_request(network, "registry", run_id)
    network.command("registry", "approve", run_id, "--decline", "--reason", "Too vague")
    status = ended(network, run_id)
    assert (status.failure.code, status.failure.limit) == (
        wire.ERROR_CODE_DECLINED,
        wire.LIMIT_OWNER,
    )
    error = network.site_error("clinic", status)
    assert "declined" in error
    assert "vague" not in error + str(status) + network.log("coordinator")


@pytest.mark.parametrize(
    ("purpose", "words"), [("x" * 1001, "takes 1,000"), ("a\x1b[2J", "control")]
)
def test_a_purpose_is_short_and_no_terminal_obeys_it(network, purpose, words):
    assert_one_error(network.command("clinic", "ask", *QUESTION, "--purpose", purpose), 2, words)


def test_sums_are_described_as_what_they_are(network, answer, tmp_path):
    run_id = answer["run_id"]
    logs = [
        output_json(network.command(s, "audit", run_id, "--json"))["entries"]
        for s in ("registry", "clinic")
    ]
    released, received = (
        next(e for e in log if e["event"] in ("release", "receipt")) for log in logs
    )
    assert (
        "1 noisy histogram ahead of the sums, from the columns income, school" in released["detail"]
    )
    assert released["sha256"] == received["sha256"]
    assert not released["sha256"].startswith("e3b0c442")  # That is the SHA-256 of nothing.
    tables = output_json(
        network.command("registry", "sent", run_id, "--json", "--out", tmp_path / "s.npy")
    )["tables"]
    points = tables["histograms"]
    assert sum(p["value"] * p["noisy_share"] for p in points) == pytest.approx(40, abs=2)
    assert np.load(tmp_path / "s.npy")[:, 2] == pytest.approx([p["noisy_share"] for p in points])
    assert "income × school=middle" in [row["sum_of"] for row in tables["masked_sums"]]
    assert "masked messages of the oblivious" in network.command("clinic", "sent", run_id).stdout


def test_after_a_withdrawal_nobody_is_put_back(network, answer, tmp_path):
    party = Party(network.path("clinic"))
    sketched = party.ask("outcome", dataset="free", effect="therapy", method="pride", epsilon=8)
    file = network.folder / "clinic.csv"
    kept = shutil.copy(file, tmp_path / "extract.csv")
    try:
        file.write_text(re.sub(r"(?m)^p3,.*", "p3,,,", kept.read_text()))
        blanked = party.refit(sketched.run_id)
        file.write_text(re.sub(r"(?m)^p3,.*\n", "", kept.read_text()))
        refused = network.command("clinic", "refit", answer["run_id"])
        assert_one_error(refused, 1, "a new run", "--file", "own result still opens")
        assert "back" not in refused.stderr
        stored = party.coefficients(answer["run_id"])
        assert party.refit(answer["run_id"], file=kept).values == pytest.approx(stored.values)
        with pytest.raises(PrideError, match="is not the file that run"):
            party.refit(answer["run_id"], file=file)
        refitted = party.refit(sketched.run_id)
        assert refitted.values == pytest.approx(blanked.values, abs=1e-3)
        assert any("lacks 1 of the run's people" in warning for warning in refitted.warnings)
        assert {*party.predictions(sketched.run_id).ids} == {f"p{n}" for n in range(1500)} - {"p3"}
    finally:
        shutil.copy(kept, file)


def test_the_asker_can_tell_a_timeout_from_a_refusal(network):
    network.stop("registry")
    impatient = (
        "import runpy, pride_party.runs.run as run; run.APPROVAL_DAYS = 0; "
        "runpy.run_module('pride_lab.daemon', run_name='__main__')"
    )
    words = [
        sys.executable,
        "-c",
        impatient,
        "party",
        "serve",
        "--config",
        network.path("registry"),
    ]
    network.processes["registry"] = subprocess.Popen(words, stdin=subprocess.PIPE)
    wait_until(lambda: "registry" in network.online())
    asked = network.command("clinic", "ask", *QUESTION, "--dataset", "study", "--epsilon", "1")
    assert (asked.returncode, "It was not declined" in asked.stderr) == (1, True)
    network.stop("registry")
    network.start("registry")
