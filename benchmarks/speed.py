"""The speed table of docs/performance.md. Name the rows to measure, or none for all."""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from sklearn.linear_model import LogisticRegression

from benchmarks.data_folder import data_files
from benchmarks.timing import best, show
from benchmarks.transfer import transfer
from pride_party.model import sdca
from pride_party.model.gap import TOLERANCE
from pride_party.model.losses import Logistic
from pride_party.model.matrix import Matrix
from pride_party.model.newton import Newton
from pride_party.model.outcome import Outcome
from pride_party.model.threads import threads_for
from pride_party.privacy.kernel import kernel_product
from pride_party.privacy.noise import discrete_gaussian
from pride_party.privacy.projection import draw_projection
from pride_party.privacy.scores import GRID, Ranks, Scores, score_table
from pride_party.site.audit import Event
from tests.harness import ROOT, Network, distance
from tests.party.matching.test_intersection import intersect

SECRETFLOW = ROOT / "build/secretflow/bin/python"
RANDOM = np.random.default_rng(0)
CREDIT = [f"fate/default_credit_hetero_{party}.csv" for party in ("guest", "host")]


def by_daemons(guest, host, code=ROOT, **options):
    """The time of a logistic run and its result, and the bytes that each side sent on its links."""
    policy = {"methods": ["sums" if "effect" in options else "pride"], "budget": {"epsilon": 100}}
    checkouts = dict.fromkeys(["coordinator", "guest", "host"], code)
    with tempfile.TemporaryDirectory() as folder, Network(Path(folder), code=checkouts) as network:
        network.add("guest", {"study": policy | {"file": guest, "responses": ["y"]}})
        network.add("host", {"study": policy | {"file": host}})
        network.start("coordinator", "guest", "host")

        def run():
            result = network.result(
                "guest", network.run("study", loss="logistic", epsilon=5, **options)
            )
            assert result.fit.coefficients

        seconds = best(run, 7)
        with network.store("guest") as store:
            return seconds, [e.detail for e in store.audit.entries() if e.event == Event.TRANSFER]


def secretflow(work, ours, *files):
    if SECRETFLOW.exists():
        script = [SECRETFLOW, ROOT / "benchmarks/secretflow_glm.py", *files]
        said = subprocess.check_output(script, cwd=ROOT / "build", text=True)  # It leaves a log.
        show(work, ours, "SecretFlow's SS-GLM", float(re.search(r"steps: (\S+)", said)[1]))


@contextmanager
def ten_a_side():
    """Files with the first ten features of each side of default_credit, if that is there.

    Every other feature becomes a category of two levels, which are split at its mean.
    """
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for source, width in zip(data_files(*CREDIT) or (), (12, 11), strict=False):
            table = pd.read_csv(source).iloc[:, :width].copy()
            for name in table.columns[-9::2]:
                table[name] = np.where(table[name] > table[name].mean(), "high", "low")
            files.append(Path(folder, source.name))
            table.to_csv(files[-1], index=False)
        yield files


def by_sums(files, code=ROOT):
    """The time of an effect by sums on these `files`, and the megabytes of its transfer."""
    seconds, transfers = by_daemons(*files, code, effect="guest:x0")
    return seconds, sum(map(int, re.findall(r"\d+", transfers[-1]))) / 1e6


def sums():
    with ten_a_side() as files:
        if files:
            ours, megabytes = by_sums(files)
            print(f"By sums: {ours:.3g} s, and {megabytes:.3g} MB.")
            secretflow("An effect by `sums` on default_credit, with intervals", ours, *files)


def pooled_job(guest, host):
    def work():
        table = pd.read_csv(guest).merge(pd.read_csv(host), on="id")
        x = table.drop(columns=["id", "y"])
        LogisticRegression(C=1 / (0.1 * len(x))).fit((x - x.mean()) / x.std(), table["y"])

    return best(work, 7)


def from_cold(guest, host, code=ROOT):
    """The time of `pride-lab run`, from the checkout at `code`."""
    words = [sys.executable, "-c", "from pride_lab.cli import main; main()", "run", "--id=id"]
    words += [f"--party=guest={guest}", f"--party=host={host}", "--response=y"]
    words += ["--loss=logistic", "--epsilon=5", "--lambda=0.1"]
    options = {"cwd": code, "env": os.environ | {"PYTHONPATH": str(code)}, "capture_output": True}
    return best(lambda: subprocess.run(words, check=True, **options), 5)


def whole_run():
    if not (files := data_files(*CREDIT)):
        return
    ours = by_daemons(*files, penalty=0.1)[0]
    peer = "pandas and scikit-learn, pooled"
    show("A logistic run on default_credit", ours, peer, pooled_job(*files))
    secretflow("The same", ours, *files)
    print(f"| The same by `pride-lab run`, from cold | {from_cold(*files):.3g} s | | | |")


def noise():
    import opendp.prelude as dp

    dp.enable_features("contrib")
    theirs = dp.m.make_gaussian(
        dp.vector_domain(dp.atom_domain(T="i64")), dp.l2_distance(T=float), 2.0**28
    )
    ours = best(lambda: discrete_gaussian(2**28, 10**7)) / 100
    show("100,000 discrete Gaussian draws", ours, "OpenDP", best(lambda: theirs([0] * 10**5), 2))


def products():
    values = RANDOM.integers(-2 * GRID, 2 * GRID, (50_000, 2000)).T
    floats, dense = values.astype(float), RANDOM.choice([-1.0, 1.0], (50_000, 2500))
    ours = best(lambda: draw_projection(50_000, 2500).apply([values], 2000))
    show(
        "SRHT of 2,000 × 50,000 to 2,500",
        ours,
        "NumPy's dense product",
        best(lambda: floats @ dense, 1),
    )
    scores = Scores(lambda: iter(np.hsplit(values, 50)), values.shape, (Ranks().bounds(2000),))
    ours = best(lambda: kernel_product(scores), 2)
    show(
        "Exact kernel of 2,000 × 50,000",
        ours,
        "NumPy's `S @ S.T`",
        best(lambda: floats @ floats.T, 2),
    )


def ranks():
    for shape in ((2000, 10_000), (1_000_000, 20)):
        table = RANDOM.normal(size=shape)
        ours = best(lambda table=table: score_table(table, [Ranks()] * table.shape[1]).values)
        theirs = best(lambda table=table: rankdata(table, axis=0), 1)
        show("Rank scores of {:,} × {:,}".format(*shape), ours, "`scipy.stats.rankdata`", theirs)


def logistic(rows, columns):
    x = RANDOM.normal(size=(rows, columns)) + 0.5 * RANDOM.normal(size=(rows, 1))
    signal = x @ RANDOM.normal(size=columns) / np.sqrt(columns)
    return x, Logistic.of(Outcome((RANDOM.logistic(size=rows) < signal) * 1.0))


def at_equal_accuracy(make, x, target, expected):
    """The peer's time at the loosest tolerance that brings it as near the solution as ours."""
    for tolerance in 10.0 ** -np.arange(1, 13):
        model = make(tolerance)
        if distance(model.fit(x, target.y).coef_.ravel(), expected) < TOLERANCE:
            return best(lambda model=model: model.fit(x, target.y), 2)
    return np.inf


def solvers():
    compare_solvers(100_000, 360, 1e-3)
    compare_solvers(500, 5000, 0.1)


def compare_solvers(rows, columns, penalty):
    from glum import GeneralizedLinearRegressor as Glum

    def scikit(**options):
        return lambda tol: LogisticRegression(
            C=1 / (rows * penalty), tol=tol, max_iter=10**4, **options
        )

    (x, target), name = logistic(rows, columns), f"logistic, {rows:,} × {columns:,}"
    expected = Newton(Matrix.of(x), target).solve(penalty, tolerance=1e-9).weights
    peers = {
        "scikit-learn": scikit(),
        "glum": lambda tol: Glum(family="binomial", alpha=penalty, l1_ratio=0, gradient_tol=tol),
    }
    if rows > columns:
        peers["scikit-learn's `newton-cholesky`"] = scikit(solver="newton-cholesky")
    times = {peer: at_equal_accuracy(make, x, target, expected) for peer, make in peers.items()}
    with threads_for(min(rows, columns)):
        ours = best(lambda: Newton(Matrix.of(x), target).solve(penalty), 2)
    show(f"`auto`, {name}", ours, *min(times.items(), key=lambda item: item[1]))
    if rows > columns:  # liblinear penalizes its intercept, so it is judged against its own fit.
        dual = scikit(solver="liblinear", dual=True)
        theirs = at_equal_accuracy(dual, x, target, dual(1e-9).fit(x, target.y).coef_.ravel())
        ours = best(lambda: sdca.solve(Matrix.of(x), target, penalty), 2)
        show(f"SDCA, {name}", ours, "liblinear's dual solver", theirs)


OPENMINED = """
import private_set_intersection.python as psi
client, server = psi.client.CreateWithNewKey(True), psi.server.CreateWithNewKey(True)
ours, theirs = [str(i) for i in range(100_000)], [str(i) for i in range(50_000, 150_000)]
setup = server.CreateSetupMessage(1e-9, len(ours), theirs, psi.DataStructure.RAW)
reply = server.ProcessRequest(client.CreateRequest(ours))
assert len(client.GetIntersection(setup, reply)) == 50_000
"""


def matching():
    lists = [[b"%d" % i for i in range(start, start + 100_000)] for start in (0, 50_000)]
    ours = best(lambda: intersect(lists, limit=10**6), 1)
    theirs = best(
        lambda: subprocess.run([ROOT / "build/psi/bin/python", "-c", OPENMINED], check=True), 1
    )
    show("Intersection of 100,000 IDs, half shared", ours, "openmined-psi", theirs)


def main(names=()):
    rows = {
        f.__name__: f
        for f in (sums, whole_run, noise, products, ranks, solvers, matching, transfer)
    }
    for name in names or rows:
        rows[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
