"""This version beside daemons of each release, which come from the repository's history."""

import asyncio
import io
import subprocess
import tarfile

import numpy as np
import pytest

from pride_protocol import capabilities
from pride_protocol.errors import PrideError
from pride_protocol.v1 import run_pb2 as wire
from tests.harness import (
    EXACT,
    ROOT,
    Network,
    confounded,
    distance,
    output_json,
    pooled_fit,
    standardized,
    write_csv,
)
from tests.rogue import rogue_coordinator

pytestmark = pytest.mark.slow

RELEASES = ["8d7bcdf", "ff94fe0"]
METHODS = ["pride", "kernel", "paper", "dual-loco", "local"]
"""Those that every release knows."""
BLOCKS, RESPONSE = confounded(60, (2, 3))
POOLED = pooled_fit(np.hstack(BLOCKS)[:50], RESPONSE[:50], "squared", 0.1)[0]
SPANS = {"a": slice(2), "b": slice(2, 5)}


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)  # noqa: S607
    if archive.returncode:
        pytest.skip("the history is absent")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder := tmp_path_factory.mktemp(request.param), filter="data")
    return folder


@pytest.mark.parametrize("old", [["a"], ["b"], ["coordinator"], ["coordinator", "a"]], ids=str)
def test_sites_can_upgrade_one_at_a_time(tmp_path, released, old):
    """Party a comes first in a plan, so it is the hub unless the coordinator knows better."""
    with Network(tmp_path, code=dict.fromkeys(old, released)) as network:
        studies = {}
        for name, block, rows in zip(SPANS, BLOCKS, (50, 60), strict=True):
            held = {"y": RESPONSE[:rows], f"only_{name}": RESPONSE[:rows]}
            file = write_csv(tmp_path / f"{name}.csv", range(rows), block[:rows], **held)
            studies[name] = {"file": file, "responses": [*held], "methods": METHODS}
            network.add(name, {"study": studies[name]})
        network.start("coordinator", *SPANS)

        def assert_pooled(response, holders):
            status = network.run("study", response, penalty=0.1, **EXACT)
            assert status.state == wire.RUN_STATE_DONE, status.failure
            for name in holders:
                found = standardized(network.result(name, status))
                assert distance(found, POOLED[SPANS[name]]) < 1e-4

        assert_pooled("only_a", "a")
        assert_pooled("only_b", "b")
        if old == ["coordinator", "a"] and released.name.startswith(RELEASES[0]):
            # A hub of that release insists on comparing.
            status = network.run("study", penalty=0.1, **EXACT)
            assert "compare_responses = true" in network.site_error("b", status)
            network.configure("b", {"study": studies["b"] | {"compare_responses": True}})
        assert_pooled("y", "ab")

        new = next(name for name in SPANS if name not in old)
        network.configure(new, {"study": studies[new] | {"min_epsilon": 2}})
        run_id = network.run("study", epsilon=1).plan.run_id
        shown = output_json(network.command("coordinator", "runs", "--json"))["runs"][-1]
        assert (shown["run_id"], shown["error"]["code"]) == (run_id, "declined")


@pytest.mark.parametrize("released", RELEASES[1:], indirect=True)
@pytest.mark.parametrize("old", ["a", "b", "coordinator"])
def test_sums_work_with_a_released_daemon_in_any_role(tmp_path, released, old):
    """Party a holds the response. Party b also sends it a sketch, since it is not the last."""
    blocks, response = confounded(3000, (2, 2, 1))
    pooled = np.linalg.lstsq(np.column_stack([*blocks, np.ones(3000)]), response)[0][0]
    alone = np.linalg.lstsq(np.column_stack([blocks[0], np.ones(3000)]), response)[0][0]
    code = dict.fromkeys([old, "c"] if old == "b" else [old], released)
    with Network(tmp_path, code=code) as network:
        for name, block in zip("abc", blocks, strict=True):
            held = {"y": response} if name == "a" else {}
            file = write_csv(tmp_path / f"{name}.csv", range(3000), block, **held)
            study = {"file": file, "responses": [*held], "methods": ["sums"]}
            network.add(name, {"study": study | {"budget": {"epsilon": 100.0}}})
        network.start("coordinator", *"abc")
        status = network.run("study", effect="x0", epsilon=50)
        assert status.state == wire.RUN_STATE_DONE, status.failure
        found = network.result("a", status).fit.coefficients[0].value
    assert abs(found - pooled) < abs(alone - pooled) / 2


@pytest.mark.parametrize("released", RELEASES[:1], indirect=True)
def test_released_daemons_refuse_a_run_that_needs_more(tmp_path, released, monkeypatch):
    """λ stands in for a later parameter, which they would ignore."""
    monkeypatch.setattr(capabilities, "FIRST_RELEASE", capabilities.FIRST_RELEASE - {"penalty"})
    file = write_csv(tmp_path / "a.csv", range(60), BLOCKS[0], y=RESPONSE)
    with Network(tmp_path, code=dict.fromkeys(["coordinator", *SPANS], released)) as network:
        for name in SPANS:
            network.add(name, {"study": {"file": file, "responses": ["y"]}})
        network.start("coordinator")
        with pytest.raises(PrideError, match="unknown to this version"):
            network.run("study", epsilon=1, penalty=1)
        network.stop("coordinator")

        async def offer(**options):
            plan = await rogue.plan("ab", "", epsilon=1, **options)
            return (await rogue.ask("a", offer=plan)).failure.code

        with asyncio.Runner() as runner:
            context = rogue_coordinator(network)
            rogue = runner.run(context.__aenter__())
            network.launch(*SPANS)
            codes = [runner.run(offer()), runner.run(offer(penalty=1))]
            runner.run(context.__aexit__(None, None, None))
    assert codes == [wire.ERROR_CODE_UNSPECIFIED, wire.ERROR_CODE_INVALID_PLAN]


@pytest.mark.parametrize("hidden", ["a", "b"])
def test_a_run_with_hidden_members_is_refused_beside_an_older_daemon(tmp_path, released, hidden):
    with Network(tmp_path, code={"b": released}) as network:
        own = write_csv(tmp_path / "a.csv", range(60), BLOCKS[0], y=RESPONSE)
        network.add("a", {"study": {"file": own, "responses": ["y"], "serve_hidden_peers": True}})
        network.add("b", {"study": {"file": write_csv(tmp_path / "b.csv", range(60), BLOCKS[1])}})
        network.start("coordinator", *SPANS)
        with pytest.raises(PrideError, match="b has an older PrIDE, which lacks 'hide_members'"):
            network.run("study", method="local", hide_members=hidden)
        assert not network.operator("runs")
