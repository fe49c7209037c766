"""Columns that name or count people, and the measurements that look like them."""

import numpy as np
import pytest

from pride_party.config import Dataset
from pride_party.data.reader import read_table
from pride_party.data.warnings.doubts import doubts_about

ROWS = 400
RANDOM = np.random.default_rng(0)


def reading(folder, name, cells, stored=None, **settings):
    rows = "".join(f"p{row};{row % 7};{cell}\n" for row, cell in enumerate(cells))
    (file := folder / "a.csv").write_text(f"id;x;{name}\n{rows}")
    return read_table(Dataset(file=file, id="id", **settings).source, stored)


def whole(low, high):
    return RANDOM.integers(low, high, ROWS)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("X", range(1, ROWS + 1)),
        ("obs", RANDOM.permutation(ROWS) * 10 + 5000),
        ("kept", RANDOM.choice(3 * ROWS, ROWS, replace=False)),
        ("gappy", [row if row % 9 else "" for row in range(ROWS)]),
        ("contact", whole(13_800_000_000, 13_900_000_000)),
        ("contact", [f"+41 79 {n} {n % 89 + 10} {n % 83 + 10}" for n in range(100, 100 + ROWS)]),
        ("Phone", [n if n % 4 else f"555-{n}" for n in whole(5_000_000, 6_000_000)]),
        ("HouseholdID", whole(1000, 1200)),
    ],
)
def test_a_counter_or_a_second_id_is_left_out(tmp_path, name, cells):
    _, schema, table = reading(tmp_path, name, cells)
    assert table.features == ["x"]
    assert schema.kinds[name].left_out
    assert reading(tmp_path, name, cells, schema)[2].features == ["x"]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("income", RANDOM.lognormal(11, 1, ROWS).astype(int)),
        ("days", whole(0, 2 * ROWS)),
        ("followed", whole(0, 2 * ROWS)),
        ("number", whole(0, 200)),
        ("lipid", whole(100, 300)),
        ("phone_minutes", whole(0, 5000)),
        ("year", range(1600, 1600 + ROWS)),
        ("turnover", RANDOM.lognormal(22, 2, ROWS).astype(int)),
    ],
)
def test_a_measurement_in_whole_numbers_stays(tmp_path, name, cells):
    scan, schema, table = reading(tmp_path, name, cells)
    assert table.features == ["x", name]
    assert not doubts_about(scan, schema, table)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("contact", [f"0{number}" for number in whole(790_000_000, 799_999_999)]),
        ("hospital_no", whole(1000, 10**7)),
        ("brain_volume", whole(1_100_000, 1_700_000)),
        ("reads", whole(200_000_000, 900_000_000)),
    ],
)
def test_what_may_be_an_id_or_a_measurement_stays_with_a_warning(tmp_path, name, cells):
    scan, schema, table = reading(tmp_path, name, cells)
    assert table.features == ["x", name]
    assert ["`exclude`" in doubt.text for doubt in doubts_about(scan, schema, table)] == [True]


def test_the_owner_or_a_stored_schema_keeps_a_counter(tmp_path):
    for settings in ({"as_is": ["rank"]}, {"include": ["x", "rank"]}):
        _, schema, table = reading(tmp_path, "rank", range(ROWS), **settings)
        assert table.features == ["x", "rank"]
    under_stored = reading(tmp_path, "rank", range(ROWS), schema)
    assert under_stored[2].features == ["x", "rank"]
    assert "If it is an ID" in doubts_about(*under_stored)[0].text


@pytest.mark.parametrize(
    ("name", "values", "is_code"),
    [
        ("centre", [1001, 2001, 4002], True),
        ("job", [101, 102, 201, 202, 301], True),
        ("site_id", range(1, 9), True),
        ("dose", [10, 50, 250, 1000], False),
        ("wave", [1971, 1993, 2020], False),
        ("score", range(10, 40), False),
    ],
)
def test_a_few_widely_spaced_codes_get_a_warning(tmp_path, name, values, is_code):
    found = doubts_about(*reading(tmp_path, name, np.resize(values, ROWS)))
    assert ["`categories`" in doubt.text for doubt in found] == [True] * is_code
