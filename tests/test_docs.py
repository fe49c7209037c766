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
from pride_party.config import PartyConfig
from pride_party.site.strictness import loose_settings
from pride_protocol.certificates import COORDINATOR
from pride_protocol.v1.run_pb2 import ErrorCode
from tests.harness import (
    ROOT,
    Network,
    command,
    command_line,
    confounded,
    wait_until,
    write_csv,
)


def follow(page, folder):
    """Run each block of commands in the folder of the role that its paragraph starts with.

    A block of TOML replaces the settings that it names in that role's data set.
    """
    pattern = r"^\*\*The (\w+)\*\*.*?```(sh|toml)\n(.*?)```"
    printed, runs = "", []
    with ExitStack() as daemons:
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
                    run_id = re.findall(r"(?:coefficients|approve) (\d+-\S+)", printed)[-1]
                    line = line.replace("RUN_ID", run_id)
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
                else:
                    done = subprocess.run(words, cwd=folder / role, capture_output=True, text=True)
                    assert done.returncode == 0, done.stderr
                    printed += done.stdout
                    if target:
                        (folder / role / target).write_text(done.stdout)
        printed += "".join(run.stdout.read() for run in runs)
        for script in re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
            printed += subprocess.check_output(
                [sys.executable, "-c", script], cwd=folder, text=True
            )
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


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md"])
@pytest.mark.slow
def test_the_manuals_commands(tmp_path, page):
    lay_out(tmp_path)
    printed = follow(ROOT / page, tmp_path)
    assert re.search(r"^bmi +-?\d", printed, re.M)
    assert "has spent ε = 5 of 10" in printed
    if page == "docs/guide.md":
        assert all((tmp_path / made).exists() for made in ("lab/sent.npy", "clinic/report.html"))


@pytest.mark.slow
def test_the_readmes_opening_example(tmp_path):
    [block] = re.findall(r"```console\n\$ (.*?)```", (ROOT / "README.md").read_text(), re.S)
    typed, _, shown = block.replace("\\\n", "").partition("\n…\n")
    build_study(RECIPES["whickham"], tmp_path)
    printed = command("lab", *shlex.split(typed)[1:], cwd=tmp_path).stdout.splitlines()[-4:]
    for line, expected in zip(printed, shown.splitlines(), strict=True):
        words = 5 if "private" in expected else None  # Its numbers have noise.
        assert line.split()[:words] == expected.split()[:words]


def test_every_file_that_the_manual_names_exists():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = page.read_text()
        for link in re.findall(r"\]\(([\w./-]+)[#)]", text):
            assert (page.parent / link).exists(), (page, link)
        for path in re.findall(r"`((?:tests|pride_\w+|deploy|benchmarks)/[\w./-]+)`", text):
            assert (ROOT / path).exists(), (page, path)


@pytest.mark.slow
def test_the_operators_page_makes_a_study_between_parties_that_only_dial_out(tmp_path):
    lay_out(tmp_path)
    printed = follow(ROOT / "docs" / "operations.md", tmp_path)
    assert "This party only dials out" in printed
    assert re.search(r"peer clinic +ok .*relay", printed)
    assert printed.count("Approved") == 2
    assert re.search(r"^bmi +-?\d", printed, re.M)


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


def test_the_operators_page_has_every_error_code():
    page = (ROOT / "docs" / "operations.md").read_text()
    codes = [name.removeprefix("ERROR_CODE_").lower() for name in ErrorCode.keys()[1:]]
    assert [code for code in codes if f"`{code}`" not in page] == []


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
