import numpy as np
import pytest
from scipy.stats import norm

from pride_party.privacy.charge import Allowance
from pride_party.privacy.noise import MAX_SIGMA
from pride_party.privacy.projection import NoProjection, Srht
from pride_party.privacy.release import Product, Unit, add_noise, project
from pride_party.privacy.scores import GRID, Bounds, Category, Declared, Ranks, Scores, score_table

NAN, INF = np.nan, np.inf


def test_ranks_are_clipped_normal_scores_with_ties_averaged_and_gaps_at_zero():
    table = norm.ppf((np.arange(30) + 0.5) / 30).clip(-2, 2)
    scores = Ranks().score(np.array([NAN, 1e300, 5, 5, *range(-27, 0)]))
    expected = [0, 2, table[27:29].mean(), table[27:29].mean(), *table[:27]]
    assert scores / GRID == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_the_bound_for_ranks_covers_every_number_of_observed_cells():
    counts = [*range(1, 2000), 10**4, 10**6]
    tables = (norm.ppf((np.arange(k) + 0.5) / k).clip(-2, 2) for k in counts)
    bounds = [np.sqrt(np.ptp(table) ** 2 + np.sum(np.diff(table) ** 2)) for table in tables]
    for rows, bound in zip(counts, np.maximum.accumulate(bounds), strict=True):
        assert bound <= Ranks().bounds(rows).change / GRID < bound + 1e-3
    assert max(bounds) == pytest.approx(4.128, abs=5e-4)


def test_neither_nan_nor_infinity_slips_past_clipping():
    cells = np.array([NAN, INF, -INF, 1.7e308, -1.7e308, 5e-324, 30])
    assert (Declared(0, 100, 20, 10).score(cells) / GRID).tolist() == [0, 8, -2, 8, -2, -2, 1]
    assert np.abs(Ranks().score(cells)).max() <= 2 * GRID
    assert not Category(4).score(np.append(cells, [1.5, -1, 4, 0])).any()


@pytest.mark.parametrize(
    "limits",
    [
        *((0, INF, 0, 1), (NAN, 1, 0, 1), (0, 1, NAN, 1), (0, 1, 0, NAN), (0, 1, 0, INF)),
        *((1, 0, 0.5, 1), (1, 1, 1, 1), (0, 1, 2, 1), (0, 1, 0, 0), (0, 1, 0, -1), (0, 1, 0, 1e-9)),
        *((-1e308, 1e308, 0, 1e308), (0, 5e-324, 0, 0)),
    ],
)
def test_a_range_that_bounds_nothing_is_refused(limits):
    with pytest.raises(ValueError, match="range"):
        Declared(*limits)


@pytest.mark.parametrize("unit", Unit)
def test_the_widest_sum_of_the_largest_scores_is_exact(unit):
    columns = 2**17
    scores = score_table(np.full((1, columns), INF), [Declared(0, 1000, 0, 1)] * columns)
    product = project(
        scores, Srht(np.ones(columns, np.int64), np.arange(columns), np.array([0])), unit
    )
    whole = columns * 1000 * GRID
    expected = whole if unit is Unit.CELL else pytest.approx(product.sensitivity / 2, rel=1e-5)
    assert int(product.values[0, 0]) == expected


def test_a_sum_or_a_noise_that_could_overflow_is_refused_whatever_the_cells():
    with pytest.raises(OverflowError):
        project(
            Scores(list, (1, 4), (Bounds(2**60, 0, 0, 0, False),)),
            NoProjection(4),
            Unit.CELL,
        )
    with pytest.raises(OverflowError):
        add_noise(Product(np.zeros((1, 1), np.int64), MAX_SIGMA, 1.0), Allowance(1.0))


def test_the_unit_record_refuses_ranks():
    scores = score_table(np.zeros((3, 2)), [Declared(0, 1, 0, 1), Ranks()])
    with pytest.raises(ValueError, match="ranks"):
        project(scores, NoProjection(2), Unit.RECORD)


@pytest.mark.parametrize("rows", [1, 2, 7, 500, 8192, 8193])
def test_columns_ranked_together_get_the_scores_that_each_gets_alone(rows):
    random = np.random.default_rng(rows)
    odd = [0.0, -0.0, 5e-324, -5e-324, np.inf, -np.inf, 1e308, 0.3, 0.1 + 0.2]
    columns = np.array(
        [
            random.normal(size=rows),
            random.normal(size=rows).round(1),
            np.zeros(rows),
            random.choice(odd, rows),
            random.choice(odd[:2], rows),
            random.choice([*odd[4:7], np.nan, -np.nan], rows),
            2.0**52 + random.permutation(rows),
            -(2.0**52) - np.arange(rows),
        ]
    )
    assert np.array_equal(Ranks().score_all(columns), [Ranks().score(c) for c in columns])
