"""An empirical audit: how well can many releases of two neighbours be told apart?

Under (ε, δ), any test with the rates TPR and FPR has ε ≥ log((TPR − δ) / FPR). The test looks along
the neighbours' difference. A pilot sample picks its threshold, and a fresh one bounds its rates by
Clopper and Pearson's intervals. δ is large because an audit of this size sees nothing rarer.
"""

import functools
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from scipy import stats

from pride_lab.study import draft_alone
from pride_party.config import Dataset
from pride_party.data.table import Column, Table
from pride_party.methods.sums.contributor import noisy_release, stored_scorer
from pride_party.methods.sums.words import TransferWords
from pride_party.privacy import moments, release
from pride_party.privacy.calibration import noise_multiplier
from pride_party.privacy.charge import HolderAllowance
from pride_party.privacy.coding import Coding
from pride_party.privacy.cohort_counts import CohortBins
from pride_party.privacy.scores import GRID, Declared
from pride_party.privacy.sums import SumsQuery
from tests.harness import make_spec, sketch_of

pytestmark = [pytest.mark.audit, pytest.mark.timeout(1200)]

EPSILON, DELTA = 1.0, 0.05
PILOT, RELEASES = 3000, 20_000
RISK = 1e-9

NUMBERS = tuple(Column(f"x{j}") for j in range(3))
RANGES = {"x*": {"min": -1, "max": 1, "centre": 0}}
CASES = {  # The columns, their ranges, the first row of each neighbour, and the run's options.
    "ranks": (NUMBERS, {}, [-50, 0, 0], [50, 0, 0], {}),
    "ranks, projected": (NUMBERS, {}, [-50, 0, 0], [50, 0, 0], {"tau_subs": "2"}),
    "declared": (NUMBERS, RANGES, [-50, 0, 0], [50, 0, 0], {}),
    "category": ((Column("c", ("a", "b", "c")),), {}, [1], [2], {}),
    "kernel": (NUMBERS, RANGES, [-50, 0, 0], [50, 0, 0], {"method": "kernel"}),
    "kernel of ranks": (NUMBERS, {}, [-50, 0, 0], [50, 0, 0], {"method": "kernel"}),
    "record": (NUMBERS, RANGES, [-50] * 3, [50] * 3, {"unit": "record", "tau_subs": "2"}),
    "sums": (NUMBERS[:2], RANGES, [-50, 50], [50, 50], {"method": "sums"}),
    "sums of a category": ((Column("c", ("a", "b", "c")),), {}, [1], [2], {"method": "sums"}),
    "sums, missing or far": (NUMBERS[:2], RANGES, [np.nan, 50], [1e6, 50], {"method": "sums"}),
    "sums, record": (
        NUMBERS[:2],
        RANGES,
        [-50, -50],
        [50, 50],
        {"method": "sums", "unit": "record"},
    ),
}


@pytest.fixture(autouse=True)
def _known_projection(monkeypatch):
    """The guarantee holds against a peer who knows the projection, so the auditor gets one."""
    monkeypatch.setattr(release, "draw_projection", functools.cache(release.draw_projection))


def sums_of(table, spec, dataset):
    """All counts, the sums and the products, each in units of its noise.

    The holder gives the first row the largest numbers, and each other row zeros.
    """
    draft, coding = draft_alone(table, spec, dataset, "lab"), Coding([3, 4, 1], [5, 2])
    scorer = stored_scorer(draft.summary.sums.columns)
    if not np.isnan(table.cells).any():  # Noise alone may offer a further score, however seldom.
        scorer = scorer.without_missing()
    first = scorer.of(table.cells[:1])[0].astype(np.int64)
    query = SumsQuery(scorer, coding, release.Unit(spec.unit))
    allowance = HolderAllowance(noise_multiplier(EPSILON, DELTA), draft.charge_parts, "holder")
    words = TransferWords.fitting(query, CohortBins(), len(table), allowance)
    exact = words.contents.joined(np.outer(coding.reaches, first), scorer.products(first), [])
    found = noisy_release(query, words, exact, allowance)
    return np.concatenate(
        [
            *(piece.values.ravel() / piece.sigma for piece in draft.pieces),
            np.divide(found.sums, found.sums_sigma),
            np.divide(found.products, found.products_sigma or 1),
        ]
    )


def lower_bound(case, count=RELEASES):
    columns, ranges, *first_rows, options = CASES[case]
    dataset = Dataset(file="unread.csv", id="id", ranges=ranges)
    spec = make_spec("study", epsilon=EPSILON, delta=DELTA, **options)
    others = 9 * np.random.default_rng(0).normal(size=(39 if "kernel" in case else 3, len(columns)))
    if "missing" in case:  # So many that the histogram shows the spread and the missing values.
        others = np.resize([-0.5, 0.5, np.nan], (180, 2))

    def released(first_row):
        table = Table([""] * (len(others) + 1), columns, np.vstack([first_row, others]), {})
        if spec.method == "sums":
            return sums_of(table, spec, dataset)
        return sketch_of(table, spec, dataset).values.ravel()

    with patch.object(release, "discrete_gaussian", lambda sigma, n: np.zeros(n, np.int64)):
        low, high = map(released, first_rows)
    null, alternative, known = (
        np.array([released(row) @ (high - low) for _ in range(PILOT + count)])
        for row in [*first_rows, first_rows[0]]
    )
    # The second test subtracts a release of a known table, which cancels any noise that is reused.
    return max(bound_from(null, alternative), bound_from(null - known, alternative - known))


def bound_from(null, alternative):
    def bound(threshold, rows):
        false, true, count = (
            (null[rows] > threshold).sum(),
            (alternative[rows] > threshold).sum(),
            len(null[rows]),
        )
        most_false = stats.beta.isf(RISK, false + 1, max(count - false, 1e-9))
        least_true = stats.beta.ppf(RISK, max(true, 1e-9), count - true + 1)
        return np.log(max(least_true - DELTA, 1e-9) / most_false)

    thresholds = np.quantile(null[:PILOT], np.linspace(0.5, 1, 51))
    return bound(max(thresholds, key=lambda t: bound(t, slice(PILOT))), slice(PILOT, None))


@pytest.mark.parametrize("case", CASES)
def test_the_release_stays_below_its_claim(case):
    found = lower_bound(case)
    print(f"\n{case}: ε ≥ {found:.2f}, claimed {EPSILON}")
    assert 0.3 * EPSILON < found < EPSILON


def halve_the_noise(monkeypatch):
    sample = release.discrete_gaussian
    monkeypatch.setattr(
        release, "discrete_gaussian", lambda sigma, n: sample(sigma // 64 * 32 or 32, n)
    )


def skip_the_clipping(monkeypatch):
    def score(self, cells):
        return np.rint((cells - self.centre) / self.scale * GRID).astype(np.int64)

    monkeypatch.setattr(Declared, "score", score)


def understate_the_histograms(monkeypatch):
    count = moments.histograms

    def understated(*arguments):
        product = count(*arguments)
        return replace(product, sensitivity=product.sensitivity // 4)

    monkeypatch.setattr(moments, "histograms", understated)


def understate_the_outliers(monkeypatch):
    count = moments.outliers

    def understated(*arguments):
        product = count(*arguments)
        return replace(product, sensitivity=product.sensitivity // 6)

    monkeypatch.setattr(moments, "outliers", understated)


def reuse_the_noise(monkeypatch):
    """Each table gets the same sequence of draws, so its releases alone still look sound."""
    sample, draws, calls = release.discrete_gaussian, {}, iter(range(10**9))

    def reused(sigma, count):
        return draws.setdefault(next(calls) % (PILOT + 4000), sample(sigma, count)).copy()

    monkeypatch.setattr(release, "discrete_gaussian", reused)


@pytest.mark.parametrize(
    ("plant", "case"),
    [
        *((plant, "declared") for plant in (halve_the_noise, skip_the_clipping, reuse_the_noise)),
        (halve_the_noise, "sums of a category"),
        (halve_the_noise, "sums"),
        (understate_the_histograms, "sums"),
        (understate_the_outliers, "sums, missing or far"),
    ],
)
def test_the_audit_catches_a_planted_fault(plant, case, monkeypatch):
    plant(monkeypatch)
    found = lower_bound(case, 4000)
    print(f"\n{plant.__name__}, {case}: ε ≥ {found:.2f}, claimed {EPSILON}")
    assert found > EPSILON
