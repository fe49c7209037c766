"""What a user waits for, under an earlier commit and under this checkout, in one sitting."""

import io
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks import speed
from benchmarks.data_folder import data_files
from benchmarks.scale import CASES, measure
from tests.harness import ROOT

COMPARED = ("sums", "tall", "match", "tall-cv", "capped", "wide-both")
"""Cases of the scale table. Each is timed under both versions in turn, as the machine varies."""


def show(work, before, now, unit="s"):
    print(f"| {work} | {before:.3g} {unit} | {now:.3g} {unit} | {before / now:.3g}× |", flush=True)


def main(commit, *names):
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)  # noqa: S607
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(earlier := Path(folder), filter="data")

        for shape in ({"rows": 20_000}, {"rows": 100, "columns": 5000}):  # These compile its loops.
            measure(replace(CASES["tall-both"], **shape), earlier)
        print(f"| Work | {commit} | Now | Gain |\n|---|---|---|---|")
        with speed.ten_a_side() as files:
            if files:
                before, now = (speed.by_sums(files, code) for code in (earlier, ROOT))
                show("An effect by `sums` on default_credit", before[0], now[0])
                show("Its transfer", before[1], now[1], "MB")
        for name in names or COMPARED:
            before, now = (measure(CASES[name], code) for code in (earlier, ROOT))
            for number, pair in enumerate(zip(before.seconds, now.seconds, strict=True), 1):
                show(f"{CASES[name]}, run {number}", *pair)
            peaks = (found.peaks.replace(" | ", " and ") for found in (before, now))
            print("| Its parties' memory | {} | {} | |".format(*peaks))
        if files := data_files(*speed.CREDIT):
            runs = (speed.by_daemons(*files, code, penalty=0.1)[0] for code in (earlier, ROOT))
            show("A logistic run on default_credit", *runs)
            show("The same from cold", *(speed.from_cold(*files, code) for code in (earlier, ROOT)))
            print(f"The pooled job takes {speed.pooled_job(*files):.3g} s.")


if __name__ == "__main__":
    main(*sys.argv[1:])
