"""A federation whose members may ask, and its consoles as real processes."""

import csv
import subprocess
from contextlib import contextmanager

import numpy as np
import tomlkit

from pride_party.owner.asking import ask_request
from tests.harness import Network, command_line, wait_until

MARKUP = "<script>alert(1)</script><b id=injected>\"'&"
"""Text that would run or show as an element, if a page did not escape it."""


def write_study(folder, level="high"):
    """A clinic's and a registry's file. Income confounds the effect of therapy, which is 1."""
    random = np.random.default_rng(7)
    rows = 1500
    income, age = random.normal(40, 10, rows), random.uniform(30, 80, rows)
    therapy = income + random.normal(0, 10, rows) > 40
    outcome = therapy + 0.1 * income + random.normal(size=rows)
    files = {
        "clinic": {"outcome": outcome, "therapy": np.where(therapy, "Yes", "No"), "age": age},
        "registry": {"income": income, "school": random.choice(["basic", "middle", level], rows)},
    }
    for name, columns in files.items():
        with (folder / f"{name}.csv").open("w") as file:
            writer = csv.writer(file)
            writer.writerow(["id", *columns])
            writer.writerows(zip((f"p{n}" for n in range(rows)), *columns.values(), strict=True))


def let_members_ask(network):
    settings = tomlkit.parse(network.path("coordinator").read_text())
    settings["members_may_ask"] = True
    network.path("coordinator").write_text(tomlkit.dumps(settings))


@contextmanager
def asking_network(folder, level="high", **settings):
    """Both sites offer `study`, which their owners approve, and `free`, which they need not."""
    write_study(folder, level)
    with Network(folder, seeded=True) as network:
        let_members_ask(network)
        for name in ("clinic", "registry"):
            free = {"file": folder / f"{name}.csv", "budget": {"epsilon": np.inf}}
            free |= {"responses": ["outcome"]} if name == "clinic" else {"share_schema": True}
            free |= {"serve_hidden_peers": True, "methods": ["sums", "pride", "local"]}
            study = free | {"approval": "manual", "budget": {"epsilon": 10}}
            network.add(name, {"study": study, "free": free}, **settings)
        network.start("coordinator", "clinic", "registry")
        yield network


def start_asking(network, dataset="study", site="clinic", person="Ana", **options):
    """Ask for the effect of therapy, and give the run's ID without waiting."""
    options = {"response": "outcome", "effect": "therapy", "epsilon": 2.0} | options
    request = ask_request(network.config(site), person, None, dataset=dataset, **options)
    return network.owner(site, "ask", request).plan.run_id


def wait_for_request(network, site, run_id):
    return wait_until(
        lambda: [r for r in network.owner(site, "runs") if r.request and r.plan.run_id == run_id]
    )[0]


@contextmanager
def console(network, site, *options):
    """The link of a running console."""
    line = command_line("party", "console", "--config", network.path(site), *options)
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()
