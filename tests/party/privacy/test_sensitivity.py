"""A seeded search for the neighbouring tables whose exact integer products lie furthest apart."""

import itertools
import math

import numpy as np
import pytest

from pride_party.config import Dataset
from pride_party.data.alignment import Alignment
from pride_party.data.table import Column, Table
from pride_party.privacy import moments, release, scores
from pride_party.privacy.kernel import kernel_product
from pride_party.privacy.projection import NoProjection, Srht
from pride_party.privacy.release import Unit, project
from pride_party.privacy.scores import Category, Declared, Ranks, score_table
from tests.harness import make_spec, sketch_of

EXTREMES = [np.nan, 1e300, -1e300, np.inf, -np.inf, 0.0, 1.0, 2.0, 3.0, 4.0]
SCHEMAS = {
    "ranks": [Ranks()] * 3,
    "declared": [Declared(0, 3, 0.1, 0.7), Declared(-1, 1, 0, 0.5), Declared(-1e9, 1e9, 1e9, 1e9)],
    "two levels": [Category(2)] * 3,
    "categories": [Category(5), Category(3), Category(1)],
    "declared and categories": [Category(4), Declared(0, 1, 0.5, 0.25), Category(2)],
    "all": [Category(4), Ranks(), Declared(0, 1, 0.5, 0.5)],
}


def draw_column(random, rows):
    shapes = [
        random.normal(size=rows),
        random.integers(0, 5, rows),
        np.full(rows, 1),
        np.full(rows, np.nan),
        random.choice(EXTREMES, rows),
        np.where(random.random(rows) < 0.9, 0, random.normal(size=rows)),
        np.where(random.random(rows) < 0.5, np.nan, random.normal(size=rows)),
    ]
    return shapes[random.integers(len(shapes))].astype(float)


def draw_projection(random, columns):
    if random.random() < 0.3:
        return NoProjection(columns)
    size = 2 ** math.ceil(math.log2(columns))
    kept = random.permutation(size)[: random.integers(1, columns)]
    return Srht(random.choice([-1, 1], columns), np.arange(columns), kept)


def reach(tables, kinds, projection, unit):
    """The distance between the two furthest products, over the sensitivity that each states."""
    return reach_of([project(score_table(table, kinds), projection, unit) for table in tables])


def reach_of(products):
    [sensitivity] = {product.sensitivity for product in products}
    squares = []
    for first, second in itertools.combinations(products, 2):
        change = first.values - second.values
        squares.append(sum(step * step for step in change[change != 0].tolist()))
    assert max(squares) <= sensitivity**2
    return math.sqrt(max(squares)) / sensitivity


def with_cells(table, place, values):
    for value in values:
        neighbour = table.copy()
        neighbour[place] = value
        yield neighbour


@pytest.mark.parametrize("schema", SCHEMAS)
@pytest.mark.parametrize("rows", [2, 3, 23, 200])
def test_one_cell_never_passes_the_sensitivity_and_comes_within_a_tenth(schema, rows):
    random, kinds = np.random.default_rng(rows), SCHEMAS[schema]
    columns = score_table(np.zeros((1, 3)), kinds).values.shape[1]
    for _ in range(4):  # Each projection has its own sensitivity, and each must be nearly reached.
        projection, furthest = draw_projection(random, columns), 0
        for trial in range(12):
            table = np.column_stack([draw_column(random, rows) for _ in kinds])
            if trial == 0:
                table = random.normal(size=table.shape)
            for column in range(3):
                place = (random.integers(rows), column)
                tables = with_cells(table, place, [*EXTREMES, *random.choice(table[:, column], 2)])
                furthest = max(furthest, reach(tables, kinds, projection, Unit.CELL))
        assert furthest > 0.9


def searched(schema, rows, make_product):
    """How near the search comes. Equal, extreme cells are the worst for a product of scores."""
    random, kinds, furthest = np.random.default_rng(rows), SCHEMAS[schema], 0
    for trial in range(12):
        table = np.column_stack([draw_column(random, rows) for _ in kinds])
        if trial < 4:
            table[:] = [random.normal(size=table.shape), 1, -1e300, 1e300][trial]
        for column in range(3):
            tables = with_cells(table, (random.integers(rows), column), EXTREMES)
            furthest = max(
                furthest, reach_of([make_product(score_table(t, kinds)) for t in tables])
            )
    return furthest


@pytest.mark.parametrize("schema", SCHEMAS)
@pytest.mark.parametrize("rows", [2, 3, 23, 150])
def test_one_cell_never_passes_a_kernels_sensitivity(schema, rows):
    assert searched(schema, rows, kernel_product) > (0.9 if rows == 150 else 0)


@pytest.mark.parametrize("schema", [name for name in SCHEMAS if Ranks() not in SCHEMAS[name]])
def test_one_cell_never_passes_the_sensitivity_of_the_cross_products(schema):
    assert searched(schema, 5, lambda scores: moments.cross_products(scores, scores.values)) > 0.25


@pytest.mark.parametrize("count", [moments.votes, moments.histograms])
def test_one_cell_never_passes_the_sensitivity_of_a_count_and_reaches_it(count):
    random, furthest = np.random.default_rng(0), 0
    for centre in [0, 1, 1e308, -1e308, 1e-300] * 8:
        neighbours = with_cells(draw_column(random, 9), 0, EXTREMES)
        columns = [np.sort(cells[~np.isnan(cells)]) for cells in neighbours]
        furthest = max(furthest, reach_of([count([c], np.array([centre])) for c in columns]))
    assert furthest > 0.99


def test_ranks_keep_their_bound_on_every_small_column():
    kinds, furthest = [Ranks()], 0
    for rows in range(2, 7):
        for others in itertools.combinations_with_replacement([np.nan, *range(rows - 1)], rows - 1):
            table = np.array([[0, *others]], float).T
            values = [np.nan, *np.arange(-0.5, rows - 1, 0.5)]
            furthest = max(
                furthest, reach(with_cells(table, 0, values), kinds, NoProjection(1), Unit.CELL)
            )
    assert furthest > 0.999


@pytest.mark.parametrize("kind", [Ranks(), Declared(-1, 1, 0, 0.5), Category(3)])
def test_a_million_rows_that_are_mostly_tied(kind):
    random = np.random.default_rng(0)
    table = np.zeros((1_000_000, 1))
    table[:60_000, 0] = random.normal(size=60_000)
    table[60_000:300_000] = 1
    tables = with_cells(table, 0, [np.nan, -1e300, 0, 1, 2, 1e300])
    assert reach(tables, [kind], NoProjection(kind.width), Unit.CELL) > 0.9


@pytest.mark.parametrize("schema", [name for name in SCHEMAS if Ranks() not in SCHEMAS[name]])
@pytest.mark.parametrize("rows", [2, 3, 50])
def test_one_record_never_passes_the_sensitivity(schema, rows):
    random, kinds = np.random.default_rng(rows), SCHEMAS[schema] * 4
    columns = score_table(np.zeros((1, 12)), kinds).values.shape[1]
    furthest = 0
    for _ in range(40):
        table = np.column_stack([draw_column(random, rows) for _ in kinds])
        records = [*random.choice(EXTREMES, (10, 12)), *EXTREMES]
        tables = with_cells(table, random.integers(rows), records)
        furthest = max(
            furthest, reach(tables, kinds, draw_projection(random, columns), Unit.RECORD)
        )
    assert furthest > 0.7


def test_a_cohort_that_is_a_small_part_of_the_file(monkeypatch):
    """Were the whole file ranked, the cohort's rows would move when a row outside it changed."""
    products, add_noise = [], release.add_noise
    monkeypatch.setattr(release, "add_noise", lambda p, a: products.append(p) or add_noise(p, a))
    random = np.random.default_rng(0)
    cells, cohort = random.normal(size=(5000, 1)), range(30)
    dataset = Dataset(file="unread.csv", id="id")

    def product(table):
        whole = Table([str(i) for i in range(5000)], (Column("x"),), table, {})
        sketch_of(whole.aligned(Alignment.of(cohort)), make_spec("study", epsilon=1), dataset)
        return products[-1]

    low, high = (product(table) for table in with_cells(cells, 0, [-1e300, 1e300]))
    assert 0.9 < np.linalg.norm(high.values - low.values) / high.sensitivity <= 1
    low, high = (product(table) for table in with_cells(cells, 100, [-1e300, 1e300]))
    assert np.array_equal(low.values, high.values)


def test_the_search_catches_a_bound_that_leaves_out_the_other_rows(monkeypatch):
    monkeypatch.setattr(scores, "_max_rank_change", lambda rows: 4 * 2**24)
    tables = with_cells(np.arange(23.0)[:, None], 0, [-1e300, 1e300])
    with pytest.raises(AssertionError):
        reach(tables, [Ranks()], NoProjection(1), Unit.CELL)
