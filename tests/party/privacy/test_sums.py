"""The neighbour search for sums, against a holder that sets its bits as it likes."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

from pride_lab.in_memory import plan_for
from pride_party.config import Dataset
from pride_party.data.table import Column, Table
from pride_party.methods.releasing import charge_for, make_release
from pride_party.methods.sums.contributor import noisy_release, stored_scorer
from pride_party.methods.sums.words import Contents, TransferWords
from pride_party.privacy import moments, release, sums
from pride_party.privacy.charge import HolderAllowance
from pride_party.privacy.coding import Coding
from pride_party.privacy.cohort_counts import CohortBins
from pride_party.privacy.noise import STEPS
from pride_party.privacy.ranges import OutlierLimits
from pride_party.privacy.release import Product, Unit
from pride_party.privacy.sums import CategoricalScoring, NumericScoring, RowScorer
from tests.harness import make_spec
from tests.party.privacy.test_sensitivity import reach_of

SCHEMAS = {
    "numbers": [
        NumericScoring(0, 3, 0.1),
        NumericScoring(-1e9, 1e9, 1e9),
        NumericScoring(1, 1 + 1e-9, 1),
        NumericScoring(),
    ],
    "missing values": [NumericScoring(0, 2, 1, scores_missing=True)] * 3,
    "two levels": [CategoricalScoring(2)] * 2,
    "categories": [CategoricalScoring(5), CategoricalScoring(3)],
    "mixed": [CategoricalScoring(4), NumericScoring(0, 1, 0.5), CategoricalScoring(2)],
    "mixed, with missing values": [CategoricalScoring(3), NumericScoring(0, 1, 0, True)] * 2,
}
NUMBERS = [np.nan, 1e308, -1e308, np.inf, 0.0, 0.36, 1.0, 2.0]
WEIGHTS = [3, 4, 1, 2]


CODINGS = {"full": Coding(WEIGHTS), "few bits": Coding(WEIGHTS, [5, 2, 4])}


def parts(scores, row, unit, coding):
    """Of one row, whose numbers all have their largest size. Other rows add the same to both."""
    values = scores.of(np.array([row], float))
    wide, contents = values.astype(np.int64), Contents(scores, CohortBins(), coding)
    lowest = [[sum(p for p in places if p < 0)] for places in coding.place_values[1:]]
    of_bit = contents.for_bit(wide, np.zeros((1, 0), int))[0]
    transferred = np.r_[of_bit, np.ravel(lowest * contents.for_columns(wide))]
    found, products, _ = contents.split(contents.factors * transferred)
    windows, sketched = np.full((len(row), 2), [0.3, 0.2]), scores.without_missing()
    return (
        Product(found, scores.sums_sensitivity(coding, unit), 1),
        Product(products, scores.products_sensitivity(unit), 1),
        sketched.for_sketch(sketched.of(np.array([row], float)), windows, unit),
    )


def search(schema, unit, coding="few bits"):
    scores, random = RowScorer(SCHEMAS[schema]), np.random.default_rng(0)
    choices = [
        [np.nan, *range(s.count)] if isinstance(s, CategoricalScoring) else NUMBERS
        for s in scores.scorings
    ]
    if unit is Unit.RECORD:
        rows = [*itertools.product(*(cells[:3] for cells in choices))]
        groups = [rows + [[random.choice(cells) for cells in choices] for _ in range(40)]]
    else:
        rows = [
            [cells[1] for cells in choices],
            *([*map(random.choice, choices)] for _ in range(8)),
        ]
        groups = [
            [[*r[:j], c, *r[j + 1 :]] for c in cells]
            for r in rows
            for j, cells in enumerate(choices)
        ]
    found = ([parts(scores, row, unit, CODINGS[coding]) for row in group] for group in groups)
    return np.max(
        [[reach_of(part) for part in zip(*group, strict=True)] for group in found], axis=0
    )


@pytest.mark.parametrize("unit", Unit)
@pytest.mark.parametrize("schema", SCHEMAS)
@pytest.mark.parametrize("coding", CODINGS)
def test_no_neighbour_passes_a_sensitivity_and_some_come_within_a_tenth(schema, unit, coding):
    assert search(schema, unit, coding).min() > 0.9


@pytest.mark.parametrize("weight", [1, 2, 3, 4])
@pytest.mark.parametrize("bits", [(), (2,), (3,), (4,), (5,), (6,)])
def test_no_choice_of_bits_passes_a_columns_reach(weight, bits):
    coding = Coding([1, weight], bits)
    places = coding.place_values[1]
    choices = itertools.product((0, 1), repeat=len(places))
    assert max(abs(coding.units[1] * np.dot(c, places)) for c in choices) == coding.reaches[1]
    assert coding.reaches[1] == pytest.approx(31 * weight, rel=0.1)


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("change", lambda scores, unit: max(scoring.change for scoring in scores.scorings)),
        ("sums_sensitivity", lambda scores, coding, unit: 2 * 2 * sums.SCORE_STEPS * 31 * 5),
        ("products_sensitivity", lambda scores, unit: 3 * sums.SCORE_STEPS**2),
    ],
)
def test_the_search_catches_a_bound_that_is_too_small(monkeypatch, name, fault):
    monkeypatch.setattr(RowScorer, name, fault)
    with pytest.raises(AssertionError):
        search("numbers", Unit.RECORD)


@pytest.mark.parametrize("unit", Unit)
def test_the_search_catches_a_missing_value_that_scores_too_far_out(monkeypatch, unit):
    search("missing values", unit)  # The bounds are now those of the true scores.
    table = sums._scores_with_missing().copy()
    table[-1, 2] = 0
    monkeypatch.setattr(sums, "_scores_with_missing", lambda: table)
    with pytest.raises(AssertionError):
        search("missing values", unit)


def test_no_cell_passes_the_sensitivity_of_the_counts_of_missing_values_and_outliers():
    others = np.random.default_rng(0).normal(size=20)
    tables = [np.r_[others, cell][:, None] for cell in [*NUMBERS, -np.inf, 4.0, 11.0]]
    neighbours = [moments.sorted_columns(table, [0]) for table in tables]
    counts = [moments.with_missing(moments.histograms(c, np.zeros(1)), c, 21) for c in neighbours]
    assert [each.values[0, -1] * each.step for each in counts[:2]] == [1, 0]
    assert reach_of(counts) > 0.99
    for limits in (
        OutlierLimits(0, 3, 3),
        OutlierLimits(1, 1e-300, 0),
        OutlierLimits(9, 1, np.inf),
    ):
        assert reach_of([moments.outliers(columns, [limits]) for columns in neighbours]) > 0.99
    assert not any(moments.outliers(c, [OutlierLimits()]).values.any() for c in neighbours)


@pytest.mark.parametrize("unit", Unit)
@pytest.mark.parametrize(("holders", "later"), [("a", []), ("abc", ["registry"])])
def test_all_parts_for_all_holders_together_cost_no_more_than_the_run(
    monkeypatch, unit, holders, later
):
    """Each part's cost is taken from its σ, and from what a neighbour really changes in it."""
    products, sigmas, add_noise, sigma_for = [], [], release.add_noise, release.sigma_for
    monkeypatch.setattr(release, "add_noise", lambda p, *a: products.append(p) or add_noise(p, *a))
    monkeypatch.setattr(
        release, "sigma_for", lambda s, *a: sigmas.append((s, sigma_for(s, *a))) or sigmas[-1][1]
    )
    columns = (Column("a"), Column("b"), Column("c"), Column("kind", ("p", "q", "r")))
    table = Table([""] * 500, columns, np.random.default_rng(0).integers(0, 3, (500, 4)) * 1.0, {})
    dataset = Dataset(file="unread.csv", id="id", ranges={"c": {"min": 0, "max": 2}})
    spec = make_spec("study", method="sums", epsilon=2, unit=unit.value)
    charge = charge_for("run", spec, dataset)
    plan = plan_for(spec, [*holders, "lab", *later], [*holders])
    draft = make_release(table, plan, plan.member("lab"), dataset, charge)
    assert bool(draft.sketch) == bool(later)
    scorer = stored_scorer(draft.summary.sums.columns)
    query = sums.SumsQuery(scorer, CODINGS["few bits"], unit)
    words = TransferWords(
        contents := Contents(scorer, CohortBins(), query.coding), np.full(len(contents.factors), 30)
    )
    for holder in holders:
        allowance = HolderAllowance(charge.multiplier, draft.charge_parts, holder)
        noisy_release(query, words, 0 * words.bits, allowance)
    spent, unrounded = (
        sum(Fraction(s, sigma - less) ** 2 for s, sigma in sigmas) for less in (0, STEPS)
    )
    assert spent <= charge.cost < unrounded

    changed = 1 if unit is Unit.CELL else 3
    low, high = (
        [np.array([value if j < changed else 0.0]) for j in range(3)] for value in (-9.0, 9.0)
    )
    limits = [OutlierLimits(-9, 1, 1)] * 3
    for count, made in (
        (lambda cells: moments.votes(cells, np.zeros(3)), products[0]),
        (lambda cells: moments.histograms(cells, np.zeros(3)), products[64]),
        (lambda cells: moments.outliers(cells, limits), products[65]),
    ):
        neighbours = [count(cells).values for cells in (low, high)]
        assert reach_of([Product(values, made.sensitivity, 1) for values in neighbours]) > 0.99
