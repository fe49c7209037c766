"""Whether the times of a run's rounds tell a hidden list's overlap.

The hidden lists have the same padded length. Runs on them take turns, first on an idle machine and
then beside a busy process for each core.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.stats import kruskal

from benchmarks.studies import show
from pride_protocol.plan import ROUNDS, round_name
from tests import hiding
from tests.harness import Network, make_spec
from tests.hiding import OPEN, SERVING

PEOPLE = hiding.with_disease(hiding.population(10_000), 0.2)
OVERLAPS = {"all": 2000, "one": 1, "none": 0}
ASKED = {
    "clinic": {"effect": "treated"},
    "registry": {"effect": "present", "unit": "record"},
}


def datasets(folder, hidden):
    found = {"clinic": {}, "registry": {}}
    for key, shared in OVERLAPS.items():
        own = PEOPLE[PEOPLE.present == 1]
        own = own.assign(id=[*own.id[:shared], *("x" + own.id[shared:].str[1:])])
        if hidden == "clinic":
            clinic = hiding.clinic_file(folder / f"{key}.csv", own) | OPEN
            registry = hiding.registry_file(folder / "everyone.csv", PEOPLE) | SERVING
        else:
            clinic = hiding.clinic_file(folder / "everyone.csv", PEOPLE) | SERVING
            registry = hiding.register_file(folder / f"{key}.csv", own, pad_to=2048) | OPEN
        found["clinic"][key], found["registry"][key] = clinic, registry
    return found


def round_times(network, dataset, hidden):
    """The seconds of each round, as the operator sees them."""
    starts = {}
    spec = make_spec(dataset, epsilon=2, hide_members=hidden, **ASKED[hidden])
    network.operator(
        "run", spec, (), lambda status: starts.setdefault(status.round, time.perf_counter())
    )
    ended = time.perf_counter()
    network.command("clinic", "runs")  # It waits for the solve, which would load the next run.
    return np.diff([*(starts[step] for step in ROUNDS), ended])


def measure(hidden, is_loaded, runs):
    times = defaultdict(list)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        network = stack.enter_context(Network(folder, gives_way=not is_loaded))
        for name, offered in datasets(folder, hidden).items():
            network.add(name, offered)
        network.start("coordinator", *ASKED)
        round_times(network, "all", hidden)
        for _ in range(os.cpu_count() * is_loaded):
            busy = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(busy.kill)
        for dataset in [*OVERLAPS] * runs:
            times[dataset].append(round_times(network, dataset, hidden))
    for place, step in enumerate(ROUNDS):
        groups = [np.array(each)[:, place] for each in times.values()]
        medians = [f"{np.median(group):.3f} s" for group in groups]
        show(
            hidden,
            "loaded" if is_loaded else "idle",
            round_name(step),
            *medians,
            kruskal(*groups).pvalue,
        )


def main(runs=12):
    show("Hidden", "Machine", "Round", *OVERLAPS, "p")
    for hidden in ASKED:
        for is_loaded in (False, True):
            measure(hidden, is_loaded, runs)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
