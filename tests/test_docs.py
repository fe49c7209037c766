"""The manual's commands and examples, as a reader would type them."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack

import numpy as np
import pytest

from benchmarks.study_files import build_study
from benchmarks.study_recipes import RECIPES
from pride_coordinator.config import CoordinatorConfig
from pride_lab.folder import edit_dataset, free_port
from pride_party.config import Dataset, PartyConfig
from pride_party.site.strictness import STRICT, loose_settings
from pride_protocol.certificates import COORDINATOR
from pride_protocol.errors import code_name, explain
from pride_protocol.v1.run_pb2 import ErrorCode, Failure, Limit, RunSpec
from tests.harness import (
    ROOT,
    Network,
    command,
    command_line,
    confounded,
    wait_until,
    write_csv,
)

PAGES = [ROOT / "README.md", ROOT / "benchmarks" / "README.md", *ROOT.glob("docs/*.md")]
SITES = ("clinic", "lab")


def follow(page, folder, daemons):
    """Run each block of commands in the folder of the role that its paragraph starts with.

    A block of TOML replaces the settings that it names in that role's data set.
    """
    pattern = r"^\*\*The (\w+)\*\*.*?```(sh|toml)\n(.*?)```"
    printed, runs = "", []
    for role, language, block in re.findall(pattern, page.read_text(), re.S | re.M):
        if language == "toml":
            for name, key in re.findall(r"(\w+)@([0-9a-f]{64})", printed):
                block = block.replace(f"{name}@FINGERPRINT", f"{name}@{key}")
            with edit_dataset(folder / role / "party.toml") as dataset:
                dataset.update(tomllib.loads(block))
            continue
        for line in block.replace("\\\n", "").splitlines():
            if "coefficients" in line:  # A reader waits for the run to end.
                printed += "".join(run.stdout.read() for run in runs)
            if "RUN_ID" in line:
                line = line.replace("RUN_ID", re.findall(r"approve (\d+-\S+)", printed)[-1])
            if line.startswith("pride-coordinator init"):
                line += f" --listen 127.0.0.1:{free_port()}"
            line, _, target = line.partition(" >") if "'" not in line else (line, "", "")
            program, *arguments = shlex.split(line.removesuffix("&"), comments=True)
            words = command_line(program.removeprefix("pride-"), *arguments)
            if line.endswith("serve &"):
                start_daemon(words, folder / role, daemons)
            elif line.endswith("&"):
                runs.append(start_run(words, folder / role, daemons))
                waiting = (said for said in runs[-1].stdout if "waits for its owner" in said)
                printed += next(waiting) + next(waiting)
            elif line.startswith("pride-party ask"):
                printed += approved(start_run(words, folder / role, daemons), folder)
            else:
                done = subprocess.run(words, cwd=folder / role, capture_output=True, text=True)
                assert done.returncode == 0, done.stderr
                printed += done.stdout
                if target:
                    (folder / role / target).write_text(done.stdout)
    return printed + "".join(run.stdout.read() for run in runs)


def approved(run, folder):
    """All that a command prints, while each owner approves the run that it has asked for."""
    printed = ""
    for said in run.stdout:
        printed += said
        if found := re.search(r"(\w+) waits for its owner: +pride-party approve (\S+)", said):
            command("party", "approve", found[2], "--yes", cwd=folder / found[1])
    assert run.wait() == 0, printed
    return printed


def start_run(words, folder, daemons):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    run = daemons.enter_context(subprocess.Popen(words, cwd=folder, **options))
    daemons.callback(run.terminate)
    return run


def start_daemon(words, folder, daemons):
    log = daemons.enter_context((folder / "log").open("w"))
    daemon = daemons.enter_context(subprocess.Popen(words, cwd=folder, stderr=log))
    daemons.callback(daemon.terminate)
    wait_until(lambda: re.search("listens on|Connected", (folder / "log").read_text()))


def lay_out(tmp_path):
    for role in ("coordinator", "clinic", "lab"):
        (tmp_path / role).mkdir()
    (clinic, lab), response = confounded(200, (2, 3))
    write_csv(tmp_path / "clinic" / "clinic.csv", range(200), clinic, ["age", "bmi"], y=response)
    write_csv(tmp_path / "lab" / "lab.csv", range(200), lab)
    pooled, names = np.hstack([clinic, lab]), ["age", "bmi", "x0", "x1", "x2"]
    write_csv(tmp_path / "clinic" / "stand-in.csv", range(200), pooled, names, y=response)


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    """The folder in which the operator's page has been followed, and all that this printed."""
    lay_out(folder := tmp_path_factory.mktemp("federation"))
    with ExitStack() as daemons:
        yield folder, follow(ROOT / "docs" / "operations.md", folder, daemons)


@pytest.mark.slow
def test_the_operators_page_sets_up_parties_that_only_dial_out(federation):
    _, printed = federation
    assert "This party only dials out" in printed
    assert re.search(r"peer clinic +ok .*relay", printed)
    assert printed.count("Approved") == 2
    assert re.search(r"^bmi +-?\d", printed, re.M)


@pytest.mark.slow
def test_the_analysts_page_makes_a_study_within_the_strict_budget(federation):
    folder, _ = federation
    page = ROOT / "docs" / "guide.md"
    with ExitStack() as runs:
        printed = follow(page, folder, runs)
    assert re.search(r"^bmi +-?\d", printed, re.M)
    assert "has spent ε = 2 of 3" in printed
    made = ("lab/sent.npy", "clinic/report.html", "clinic/predictions.csv")
    assert all((folder / name).exists() for name in made)
    for site in SITES:  # A script prints no run's ID for an owner to approve.
        with edit_dataset(folder / site / "party.toml") as dataset:
            dataset["approval"] = "automatic"
    [script] = re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
    assert "bmi" in subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True)


@pytest.mark.slow
def test_the_readmes_opening_example(tmp_path):
    [block] = re.findall(r"```console\n\$ (.*?)```", (ROOT / "README.md").read_text(), re.S)
    typed, _, shown = block.replace("\\\n", "").partition("\n…\n")
    build_study(RECIPES["whickham"], tmp_path)
    printed = command("lab", *shlex.split(typed)[1:], cwd=tmp_path).stdout.splitlines()[-4:]
    for line, expected in zip(printed, shown.splitlines(), strict=True):
        words = 5 if "private" in expected else None  # Its numbers have noise.
        assert line.split()[:words] == expected.split()[:words]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_file_and_heading_that_the_manual_names_exists():
    for page in PAGES:
        text = page.read_text()
        for link, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            target = page.parent / link if link else page
            assert target.exists(), (page, link)
            assert not anchor or anchor in anchors(target), (page, link, anchor)
        for picture in re.findall(r'<img src="(.+?)"', text):
            assert (page.parent / picture).exists(), (page, picture)
        for path in re.findall(r"`((?:tests|pride_\w+|deploy|benchmarks)/[\w./-]+)`", text):
            assert (ROOT / path).exists(), (page, path)


def test_the_strict_policy_allows_every_examples_epsilon():
    text = "".join(page.read_text() for page in PAGES)
    typed = re.findall(r"(?:--epsilon |(?<![_\w])epsilon ?= ?)(\d[\d.]*(?:,\d[\d.]*)*)", text)
    epsilons = {float(each) for values in typed for each in values.split(",")}
    assert STRICT.min_epsilon <= min(epsilons) <= max(epsilons) <= STRICT.budget.epsilon


@pytest.mark.slow
def test_the_rpc_example_needs_only_the_proto_files(tmp_path):
    page = (ROOT / "docs" / "rpc.md").read_text()
    generate, script = (text for _, text in re.findall(r"```(sh|python)\n(.*?)```", page, re.S))
    lay_out(tmp_path)
    with Network(tmp_path) as network:
        network.add("clinic", {"study": {"file": "clinic.csv", "responses": ["y"]}})
        network.add("lab", {"study": {"file": "lab.csv"}})
        network.start("coordinator", "clinic", "lab")
        fit = network.result("clinic", network.run("study", epsilon=5)).fit
        shutil.copytree(ROOT / "protos", (site := tmp_path / "clinic") / "protos")
        subprocess.run([sys.executable, *generate.split()[1:]], cwd=site, check=True)
        without_pride = "import sys; sys.modules.update(pride_protocol=None, pride_party=None)\n"
        words = [sys.executable, "-c", without_pride + script]
        printed = subprocess.check_output(words, cwd=site, text=True)
    assert printed.splitlines() == [
        f"{c.feature} {c.value} {c.lower} {c.upper}" for c in fit.coefficients
    ]
    assert f"`{COORDINATOR.hostname}`" in page
    assert all(
        (network.coordinator.state / name).exists() for name in re.findall(r"`(operator\S+)`", page)
    )


def test_the_page_of_errors_quotes_every_message_beside_its_code():
    page = (ROOT / "docs" / "errors.md").read_text()
    rows = {row: re.findall(r'"(.+?)"', row) for row in page.splitlines()}
    by_code = {code: explain(Failure(code=code), RunSpec()) for code in ErrorCode.values()[1:]}
    by_limit = [explain(Failure(limit=limit), RunSpec()) for limit in Limit.values()[1:]]
    quotes = [quote for found in rows.values() for quote in found]
    for code, message in by_code.items():
        beside = [quote for row in rows if f"`{code_name(code)}`" in row for quote in rows[row]]
        assert any(quote in message for quote in beside), message
    assert [message for message in by_limit if not any(q in message for q in quotes)] == []
    messages = "\n".join([*by_code.values(), *by_limit])
    assert [quote for quote in quotes if quote not in messages] == []


def test_the_manual_has_every_setting():
    text = "".join(page.read_text() for page in PAGES)
    keys = {*CoordinatorConfig.model_fields, *PartyConfig.model_fields, *Dataset.model_fields}
    assert [key for key in keys if not re.search(rf"`\[?{key}\b", text)] == []


def test_the_deployed_examples_are_valid():
    party = PartyConfig.read(ROOT / "deploy" / "party.toml")
    assert party.datasets["study"].peers[0].fingerprint
    assert loose_settings(party) == []
    assert CoordinatorConfig.read(ROOT / "deploy" / "coordinator.toml").listen.is_wildcard


def test_the_deployed_services_keep_their_keys_apart_and_outlast_their_worker():
    party, coordinator = (
        (ROOT / f"deploy/pride-{side}.service").read_text() for side in ("party", "coordinator")
    )
    assert len(set(re.findall(r"^User=(.+)", party + coordinator, re.M))) == 2
    assert "\nOOMPolicy=continue\n" in party
    assert "ulimits: { core: 0 }" in (ROOT / "deploy/compose.yaml").read_text()
