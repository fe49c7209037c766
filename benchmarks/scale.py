"""The scale table of docs/performance.md: whole runs through real daemons, with their memory."""

import re
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from pride_protocol.v1.run_pb2 import RUN_STATE_DONE
from tests.harness import ROOT, Network


@dataclass(frozen=True)
class Case:
    """Of each of two parties."""

    rows: int
    columns: int
    kind: str = "parquet"
    remark: str = ""
    shared: float = 1
    both_hold: bool = False
    penalty: float | None = 0.1
    method: str = "pride"
    cap: int | None = None
    runs: int = 1
    hidden: int = 0
    """The number of people that the first party has, if its members are hidden."""

    def __str__(self):
        return f"{self.rows:,} × {self.columns:,}, {self.kind}{self.remark}"


TALL, WIDE = (1_000_000, 50), (2000, 100_000)
CASES = {
    "sums-small": Case(100_000, 10, remark=", `sums`", penalty=0, method="sums"),
    "sums": Case(1_000_000, 10, remark=", `sums`", penalty=0, method="sums"),
    **{
        name: Case(rows, 10, remark=", 5,000 hidden", penalty=0, method="sums", hidden=5000)
        for name, rows in {"hidden-small": 100_000, "hidden": 200_000, "hidden-tall": 10**6}.items()
    },
    "tall-small": Case(100_000, 50),
    "tall": Case(*TALL, runs=2),
    "tall-cv": Case(*TALL, remark=", cv", penalty=None),
    "tall-both": Case(*TALL, remark=", cv, both hold", penalty=None, both_hold=True),
    "tall-small-csv": Case(100_000, 50, "csv"),
    "tall-csv": Case(*TALL, "csv"),
    "capped": Case(*WIDE, remark=", capped", cap=1500 * 10**6),
    "wide-both": Case(*WIDE, remark=", cv, both hold", penalty=None, both_hold=True),
    "wide-csv": Case(*WIDE, "csv"),
    "match-small": Case(100_000, 50, remark=", 90% of IDs shared", shared=0.9, runs=2),
    "match": Case(*TALL, remark=", 90% of IDs shared", shared=0.9, runs=2),
}


def write(path, case, is_first):
    values = np.random.default_rng(int(is_first)).standard_normal((case.columns, case.rows), "f4")
    ids = np.arange(case.rows) + is_first * round(case.rows * (1 - case.shared))
    frame = {"id": ids} | {f"x{j}": column.round(3) for j, column in enumerate(values)}
    if is_first or case.both_hold:
        first_column = np.random.default_rng(1).standard_normal(case.rows, "f4")
        frame["y"] = first_column + np.random.default_rng(2).standard_normal(case.rows)
    table = pl.DataFrame(frame)
    table = table.sample(case.hidden, seed=0) if is_first and case.hidden else table
    getattr(table, f"write_{case.kind}")(path)
    study = {"file": path, "responses": ["y"] * ("y" in frame), "methods": [case.method]}
    return study | ({"serve_hidden_peers": True} if case.hidden else {})


def megabytes(daemon):
    """The resident sizes of a daemon and its worker, and any table on its way between them."""
    size = sum(each.memory_info().rss for each in [daemon, *daemon.children()])
    for path in Path(f"/proc/{daemon.pid}/fd").iterdir():
        size += path.stat().st_size * ("memfd:" in str(path.readlink()))
    return size / 1e6


@contextmanager
def watching_memory(processes):
    """Give a list that afterwards has the peak of each of these daemons, with its worker."""
    daemons, is_over = [psutil.Process(each.pid) for each in processes], threading.Event()
    peaks = [0.0] * len(daemons)

    def watch():
        while not is_over.wait(0.02):
            with suppress(OSError, psutil.Error):  # A file or a process has just gone.
                peaks[:] = map(max, peaks, [*map(megabytes, daemons)])

    (thread := threading.Thread(target=watch)).start()
    try:
        yield peaks
    finally:
        is_over.set()
        thread.join()
    for place, daemon in enumerate(daemons):  # A short peak can fall between two looks.
        status = Path(f"/proc/{daemon.pid}/status").read_text()
        own = int(re.search(r"VmHWM:\s+(\d+) kB", status)[1]) * 1024 / 1e6
        peaks[place] = max(peaks[place], own)


@dataclass(frozen=True)
class Measurement:
    seconds: list[float]
    """Of each run."""
    peaks: str


def measure(case, code):
    """Runs on new daemons, which start from the checkout at `code`."""
    names, seconds = ("first", "second"), []
    with (
        tempfile.TemporaryDirectory() as folder,
        Network(Path(folder), code=dict.fromkeys(["coordinator", *names], code)) as network,
    ):
        for name in names:
            network.add(name, {"study": write(Path(folder, f"{name}.data"), case, name == "first")})
        network.start("coordinator", *names)
        if case.cap:  # On private memory, which is where a table would go.
            second = psutil.Process(network.processes["second"].pid)
            second.rlimit(psutil.RLIMIT_DATA, (case.cap, case.cap))
        with watching_memory(network.processes[name] for name in names) as found:
            for _ in range(case.runs):
                started = time.perf_counter()
                asked = {"method": case.method, "epsilon": 5, "penalty": case.penalty}
                asked |= {"hide_members": "first"} if case.hidden else {}
                status = network.run("study", **asked)
                assert status.state == RUN_STATE_DONE, status.failure
                assert len(network.result("first", status).fit.coefficients) == case.columns
                network.result("second", status)  # A solve outlasts its run.
                seconds.append(time.perf_counter() - started)
        peaks = " | ".join(f"{peak:,.0f} MB" for peak in found)
    return Measurement(seconds, peaks)


def show(case):
    found = measure(case, ROOT)
    copies = 10 if case.method == "sums" else 2
    aim = (copies * case.rows * case.columns * 8 / 1e6 + 600) * (2 if case.kind == "csv" else 1)
    times = ", then ".join(f"{seconds:.1f} s" for seconds in found.seconds)
    print(f"| {case} | {times} | {found.peaks} | {aim:,.0f} MB |", flush=True)


def main(names=()):
    for name in names or CASES:
        show(CASES[name])


if __name__ == "__main__":
    main(sys.argv[1:])
