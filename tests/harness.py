"""Real daemons on loopback, and the files and reference fits that tests compare them with."""

import asyncio
import json
import os
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

from pride_coordinator.client import operate
from pride_coordinator.config import create_federation
from pride_coordinator.registry import Registry
from pride_lab.folder import enrol, free_port
from pride_party.config import PartyConfig
from pride_party.owner.client import own
from pride_party.owner.enrolment import create_site
from pride_party.site.keys import party_credentials
from pride_party.site.policy_file import PolicyFile
from pride_party.site.store import Store
from pride_protocol.choices import Loss, Method, Solver, Unit
from pride_protocol.errors import PrideError
from pride_protocol.names import Address
from pride_protocol.question import OPTIONS
from pride_protocol.spec import RunSpec, Width
from pride_protocol.state import write_private

ROOT = Path(__file__).parent.parent
ALL_METHODS = [str(method) for method in Method]
EXACT = {"method": "dual-loco", "tau_subs": "100%"}


def shared_file(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is absent")
    return path


def command_line(side, *arguments):
    return [str(Path(sys.executable).with_name(f"pride-{side}")), *map(str, arguments)]


def command(side, *arguments, cwd=None, **variables):
    return subprocess.run(
        command_line(side, *arguments),
        cwd=cwd,
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=150,
    )


def output_json(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_one_error(done, status, *words):
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    assert done.stderr.count("Error:") == 1, done.stderr
    for word in words:
        assert word in done.stderr.partition("Error:")[2]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.03)
    return result


def make_spec(dataset, response="y", **options):
    parsers = {
        "loss": Loss,
        "method": Method,
        "unit": Unit,
        "solver": Solver,
        "tau_subs": Width.parse,
    }
    if options.keys() & {*OPTIONS, "hide_members"}:
        return RunSpec.from_options(dataset, response, **options)
    parsed = {key: parsers.get(key, lambda same: same)(value) for key, value in options.items()}
    return RunSpec(dataset, response, **parsed)


def sketch_of(table, spec, dataset, party="lab"):
    """The production release, for the charge that a daemon would make."""
    from pride_lab.study import draft_alone  # Loads Numba.

    return draft_alone(table, spec, dataset, party).sketch


def write_csv(path, ids, features, names=None, **responses):
    names = names or [f"x{j}" for j in range(features.shape[1])]
    lines = [",".join(["id", *responses, *names])]
    for person, row in zip(ids, np.column_stack([*responses.values(), features]), strict=True):
        lines.append(",".join([str(person), *("" if v != v else repr(float(v)) for v in row)]))
    path.write_text("\n".join(lines) + "\n")
    return path


def confounded(rows, widths, seed=0):
    """Blocks of columns on all sorts of scales that share one factor, and a response."""
    random = np.random.default_rng(seed)
    table = random.normal(size=(rows, sum(widths))) + random.normal(size=(rows, 1))
    response = table @ random.normal(size=sum(widths)) / np.sqrt(sum(widths))
    response += random.normal(size=rows)
    table = table * random.uniform(0.1, 30, sum(widths)) + random.normal(size=sum(widths)) * 20
    return np.hsplit(table, np.cumsum(widths)[:-1]), response


def pooled_fit(table, response, loss, penalty):
    """scikit-learn's standardized coefficients and intercept, on the rows with a response."""
    table = np.where(np.isnan(table), np.nanmean(table, axis=0), table)
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    known = ~np.isnan(response)
    model = Ridge(alpha=known.sum() * penalty)
    if loss == "poisson":
        model = PoissonRegressor(alpha=penalty, tol=1e-12, solver="newton-cholesky", max_iter=1000)
    if loss == "logistic":
        model = LogisticRegression(
            C=1 / (known.sum() * penalty), tol=1e-12, solver="newton-cholesky"
        )
    model.fit(table[known], response[known])
    return model.coef_.ravel(), float(np.ravel(model.intercept_)[0])


def distance(found, expected):
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)


def standardized(result):
    return [coefficient.standardized for coefficient in result.fit.coefficients]


@dataclass
class Network:
    """A federation in a folder. Its daemons stop when the test process does, whatever happens."""

    folder: Path
    gated: bool = False
    seeded: bool = False
    proxy: str | None = None
    relay: bool = False
    code: dict[str, Path] = field(default_factory=dict)
    """The checkout from which a daemon runs, if it is not this one."""
    gives_way: bool = False
    """Whether solves have the lowest priority. They then take minutes on a busy machine."""

    def __post_init__(self):
        address = Address("127.0.0.1", free_port())
        self.coordinator = create_federation(self.path("coordinator"), address, None, self.relay)
        self.processes = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop(*self.processes)

    def path(self, name):
        return self.folder / name / "config.toml"

    def config(self, name):
        return PartyConfig.read(self.path(name))

    def credentials(self, name):
        return party_credentials(self.config(name).state)

    def store(self, name):
        return closing(Store(self.config(name).state))

    def site(self, name, store):
        """A party in this process."""
        from pride_party.site.site import Site  # Loads Numba.
        from pride_party.site.solves import Solves
        from tests.thread_worker import ThreadWorker

        policy, solves = PolicyFile(self.path(name)), Solves(store, ThreadWorker())
        return Site(policy.read(), self.credentials(name), store, policy, solves)

    def log(self, name):
        return self.path(name).with_name("log").read_text()

    def add(self, name, datasets, listen="127.0.0.1:0", **settings):
        """Enrol a party. A data set is its settings, with `id` left out."""
        create_site(self.path(name), Address("127.0.0.1", 0))
        self.configure(name, datasets, listen, **settings)
        with closing(Registry(self.coordinator)) as registry:
            enrol(registry, name, self.path(name))

    def configure(self, name, datasets, listen="127.0.0.1:0", **settings):
        site = {"listen": listen, "proxy": self.proxy, "relay": self.relay} | settings
        document = {"coordinator": str(self.coordinator.listen)}
        document |= {key: value for key, value in site.items() if value}
        document["datasets"] = {
            key: {"id": "id", **settings, "file": str(settings["file"])}
            for key, settings in datasets.items()
        }
        write_private(self.path(name), tomlkit.dumps(document).encode())

    def launch(self, *names, recorded=False):
        for name in names:
            side = "coordinator" if name == "coordinator" else "party"
            module = ["tests.recorder", self.recording(name)] if recorded else ["pride_lab.daemon"]
            if self.gated and side == "party":
                module = ["tests.faults.gate", self.gate(name)]
            if self.seeded and side == "party":
                module = ["tests.seeded"]
            serve = [side, "serve", "--config", self.path(name)]
            if side == "party" and not (self.gives_way or name in self.code):
                serve.append("--normal-priority")
            with self.path(name).with_name("log").open("a") as log:
                self.processes[name] = subprocess.Popen(
                    [sys.executable, "-m", *module, *serve],
                    cwd=self.code.get(name, ROOT),
                    stdin=subprocess.PIPE,
                    stdout=log,
                    stderr=log,
                )

    def start(self, *names, recorded=False):
        self.launch(*names, recorded=recorded)

        def ready():
            for name in names:
                assert self.processes[name].poll() is None, self.log(name)
            online = self.online()
            return online is not None and set(names) - {"coordinator"} <= online

        wait_until(ready)

    def stop(self, *names, kill=False):
        stopping = [self.processes.pop(name) for name in names]
        for process in stopping:
            process.kill() if kill else process.terminate()
        for process in stopping:
            process.communicate(timeout=30)
        return [process.returncode for process in stopping]

    def gate(self, name):
        return self.path(name).with_name("gate")

    def recording(self, name):
        return self.path(name).with_name("traffic")

    def online(self):
        try:
            return {party.name for party in self.operator("parties") if party.online}
        except PrideError:
            return None

    def operator(self, call, *arguments):
        async def ask():
            async with operate(self.coordinator) as operator:
                return await getattr(operator, call)(*arguments)

        return asyncio.run(ask())

    def owner(self, name, call, *arguments):
        async def ask():
            async with own(self.config(name)) as owner:
                return await getattr(owner, call)(*arguments)

        return asyncio.run(ask())

    def run(self, dataset, response="y", parties=(), **options):
        return self.operator("run", make_spec(dataset, response, **options), parties)

    def result(self, name, status):
        return self.owner(name, "result", status.plan.run_id)

    def site_error(self, name, status):
        def error():
            runs = self.owner(name, "runs")
            return next((r.error for r in runs if r.plan.run_id == status.plan.run_id), "")

        return wait_until(error)

    def command(self, name, *arguments, **variables):
        side = "coordinator" if name == "coordinator" else "party"
        return command(side, *arguments, "--config", self.path(name), **variables)
