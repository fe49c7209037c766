"""The awkward files of trials, through the commands."""

import json
import re
import subprocess

import numpy as np
import pytest

from pride_party.api import Party
from pride_protocol.errors import PrideError
from tests.harness import (
    Network,
    command,
    command_line,
    confounded,
    shared_file,
    write_csv,
)

pytestmark = pytest.mark.slow

REFUSED_OR_WARNED = ["cox-cnsr", "cox-competing-event", "cox-date", "cox-time-only-for-events"]
REFUSED_OR_WARNED += ["float-ids", "labelled-gap-in-response", "spss-por", "xpt-two-members"]
FITTED = ["dta-far-date", "float32-where", "reference-not-shared", "second-id", "xpt-tiny-zero"]


def lab_run(case, *options):
    folder = shared_file(f"inputs/trials/{case}")
    parties = [f"--party={file.stem}={file}" for file in sorted(folder.iterdir())]
    return command("lab", "run", *parties, "--id", "id", *options)


def effects(done):
    return json.loads(done.stdout)["runs"][0]["parties"]["clinic"]["effect"]


@pytest.mark.parametrize("name", REFUSED_OR_WARNED + FITTED)
def test_a_case_gives_its_value_or_names_its_trouble(name):
    case = json.loads(shared_file("inputs/trials/cases.json").read_text())[name]
    done = lab_run(name, "--method", "dual-loco", *case["options"], *["--json"] * (name in FITTED))
    if name in FITTED:
        values = {row["feature"]: row["value"] for row in effects(done)}
        assert values[case["feature"]] == pytest.approx(case["value"], abs=1e-4)
    else:
        assert re.search(
            f"(WARNING|Error|At clinic|At registry):.*({case['told']})", done.stdout + done.stderr
        )


def test_a_peers_level_without_events_leaves_the_effect_right():
    options = ["--response=y", "--effect=x", "--loss=logistic", "--epsilon=50", "--json"]
    [effect] = effects(lab_run("peer-level-without-events", *options))
    assert effect["value"] == pytest.approx(0.599, abs=0.166)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    (_, lab), response = confounded(300, (1, 2))
    rows = (
        f"{row},{y},{row % 2},{row / 7},{'red' if row % 3 else 'x' + chr(27) + '[31m'}\n"
        for row, y in enumerate(response)
    )
    with Network(tmp_path_factory.mktemp("trials")) as network:
        (file := network.folder / "c.csv").write_text("id,y,x,w,g\n" + "".join(rows))
        clinic = {"file": file, "responses": ["y"], "methods": ["sums"]}
        network.add("clinic", {"study": clinic, "manual": clinic | {"approval": "manual"}})
        peer = {
            "file": write_csv(network.folder / "l.csv", np.arange(300), lab),
            "methods": ["sums"],
        }
        network.add("lab", {"study": peer, "manual": peer})
        network.start("coordinator", "clinic", "lab")
        yield network


@pytest.fixture(scope="module")
def run_id(network):
    status = network.run("study", effect="g", epsilon=5)
    network.result("clinic", status)
    return status.plan.run_id


def test_no_escape_in_a_level_reaches_the_terminal(network, run_id):
    for arguments in (["coefficients", run_id], ["refit", run_id, "--terms", "g"], ["check"]):
        done = network.command("clinic", *arguments)
        assert "[31m" in done.stdout
        assert chr(27) not in done.stdout + done.stderr


def test_a_refit_with_no_terms_for_a_peer_is_refused(network, run_id):
    with pytest.raises(PrideError, match="no term for lab"):
        Party(network.path("clinic")).refit(run_id, terms="lab=")


def test_an_owner_hears_of_a_factor_with_too_many_values_before_approving(network):
    arguments = ["run", "--dataset=manual", "--response=y", "--effect=x", "--epsilon=5"]
    arguments += ["--terms=clinic=x + factor(w)", "--config", network.path("coordinator")]
    with subprocess.Popen(
        command_line("coordinator", *arguments), stderr=subprocess.PIPE, text=True
    ) as asking:
        run_id = next(line for line in asking.stderr if "pride-party approve" in line).split()[-1]
        request = network.command("clinic", "approve").stdout
        status = network.operator("cancel", run_id)
    assert '"w" has 300 values in your file' in request
    assert "300 values" not in str(status)
