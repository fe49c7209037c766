"""The bounds and the padding on which hidden members rest."""

import asyncio
import itertools
from fractions import Fraction

import numpy as np
import pytest

from pride_lab.in_memory import plan_for
from pride_party.analysis.membership import PRESENT, Membership
from pride_party.config import Dataset
from pride_party.data.alignment import ABSENT, NO_ID, Alignment
from pride_party.data.table import Column, DataError, Table
from pride_party.methods.releasing import charge_for, make_release
from pride_party.methods.sums.contributor import noisy_release, stored_scorer
from pride_party.methods.sums.messages import bins_of
from pride_party.methods.sums.words import Contents, TransferWords
from pride_party.privacy import padded_time, release
from pride_party.privacy.charge import HolderAllowance
from pride_party.privacy.coding import Coding
from pride_party.privacy.cohort_counts import COUNT_STEPS, CohortBins
from pride_party.privacy.release import Unit
from pride_party.privacy.sums import CategoricalScoring, NumericScoring, RowScorer, SumsQuery
from pride_party.site.cohorts import Cohort, StoredCohort
from pride_protocol.terms import parse_terms
from tests.harness import make_spec

COLUMNS = (Column("stage", ("I", "II", "III")), Column("admissions"))
CELLS = [np.nan, -np.inf, -1e300, -1, -0.3, 0, 0.4, 1, 9, np.inf]


def dataset(**settings):
    return Dataset(
        file="unread.csv", id="id", **{"absent": {"stage": "none", "admissions": 0}} | settings
    )


@pytest.mark.parametrize("unit", Unit)
@pytest.mark.parametrize("scores_missing", [False, True])
def test_no_neighbour_moves_the_cohorts_counts_beyond_their_sensitivity(unit, scores_missing):
    bins = CohortBins([[-2, -0.5, 0.5, 3], [], [-1, 1]])
    scorings = [
        NumericScoring(scores_missing=scores_missing),
        CategoricalScoring(3),
        NumericScoring(),
    ]
    rows = np.array([(a, 1, b) for a in CELLS for b in CELLS])
    vectors = COUNT_STEPS * bins.for_bit(bins.of(rows, scorings))
    differs = ~((rows[:, None] == rows) | (np.isnan(rows[:, None]) & np.isnan(rows)))
    are_neighbours = differs.sum(axis=2) <= (1 if unit is Unit.CELL else 3)
    reach = np.linalg.norm(vectors[:, None] - vectors, axis=2)[are_neighbours].max()
    assert 0.99 * bins.sensitivity(unit) < reach <= bins.sensitivity(unit)
    assert set(vectors.sum(axis=1) // COUNT_STEPS) == {2, 2 - scores_missing}


@pytest.mark.parametrize("unit", ["cell", "record"])
def test_a_release_to_a_hidden_holder_costs_no_more_than_the_run(monkeypatch, unit):
    draws, sigma_for = [], release.sigma_for
    monkeypatch.setattr(
        release, "sigma_for", lambda s, *a: draws.append((s, sigma_for(s, *a))) or draws[-1][1]
    )
    cells = np.random.default_rng(0).integers(0, 3, (20_000, 2)) * 1.0
    spec = make_spec("study", method="sums", epsilon=2, unit=unit, hide_members="clinic")
    plan = plan_for(spec, ["clinic", "registry"], ["clinic"])
    charge = charge_for("run", spec, dataset())
    table = Table([], COLUMNS, cells, {})
    draft = make_release(table, plan, plan.members[1], dataset(), charge, padded_ids=1024)
    scorer, bins = stored_scorer(draft.summary.sums.columns), bins_of(draft.header, plan)
    allowance = HolderAllowance(charge.multiplier, draft.charge_parts, "clinic")
    query = SumsQuery(scorer, Coding([3, 4]), Unit(unit))
    words = TransferWords.whole(Contents(scorer, bins, query.coding), 4)
    sent = noisy_release(query, words, 0 * words.bits, allowance)
    assert not allowance.shares
    assert any(sent.counts)
    assert 0.9 * charge.cost < sum(Fraction(*draw) ** 2 for draw in draws) <= charge.cost


@pytest.mark.parametrize("terms", [None, "stage + admissions"])
def test_a_person_more_or_less_changes_one_row_within_the_records_bound(terms):
    membership = Membership(COLUMNS, terms and parse_terms(terms), dataset())
    levels = [len(column.levels or ()) for column in membership.columns]
    scorer = RowScorer([CategoricalScoring(n) if n else NumericScoring() for n in levels])
    others = np.array([[0, 3], [2, np.nan]])

    def scores(cells, rows):
        table = Table([], COLUMNS, cells, {}).aligned(Alignment.of(rows))
        return scorer.of(membership.table(table).cells).astype(int)

    without = scores(others, [1, ABSENT, ABSENT, 0])
    for person in itertools.product([np.nan, 0, 1, 2], CELLS):
        change = scores(np.vstack([others, person]), [1, 2, ABSENT, 0]) - without
        assert change.any(axis=1).tolist() == [False, True, False, False]
        assert np.square(change).sum() <= scorer.change(Unit.RECORD)


@pytest.mark.parametrize(
    ("absent", "terms", "levels", "cells"),
    [
        ("none", None, ("I or none", "II", "III"), [2, 0]),
        ("none", "stage", ("none", "I", "II", "III"), [3, 0]),
        ("ii", None, ("I", "II", "III"), [2, 1]),
    ],
)
def test_an_absent_level_never_makes_a_category_repeat_present(absent, terms, levels, cells):
    membership = Membership(
        COLUMNS[:1], terms and parse_terms(terms), dataset(absent={"st*": absent})
    )
    table = Table([], COLUMNS[:1], np.array([[2.0]]), {}).aligned(Alignment.of([0, ABSENT]))
    assert membership.columns == (Column("stage", levels), PRESENT)
    assert membership.table(table).cells.T.tolist() == [cells, [1, 0]]


@pytest.mark.parametrize(
    ("columns", "settings", "words"),
    [
        ((Column("Present"),), {"absent": {}}, "adds one of that name"),
        (COLUMNS, {"absent": {"stadium": 0}}, "matches no feature"),
        (COLUMNS, {"absent": {"admissions": "few"}}, "Give a number"),
        (COLUMNS, {"ranges": {"admissions": {"min": 1, "max": 9}}}, "would clip"),
    ],
)
def test_settings_that_do_not_suit_the_file_are_explained(columns, settings, words):
    with pytest.raises(DataError, match=words):
        Membership(columns, None, dataset(**settings))


def test_a_hidden_partys_stored_rows_have_one_size_for_any_overlap():
    own = [f"person {number}" * (1 + number % 3) for number in range(50)]
    cohorts = [Cohort(own[:n] + [NO_ID] * (80 - n), "digest", 1024, "list") for n in (0, 1, 50)]
    assert len({len(cohort.encode(own)) for cohort in cohorts}) == 1
    assert len({len(cohort.encode()) for cohort in cohorts}) == 3


@pytest.mark.parametrize(("seconds", "end"), [(0.1, 2), (1.9, 2), (2.5, 4)])
@pytest.mark.parametrize("fails", [False, True])
def test_padded_work_ends_at_a_multiple_of_its_period(monkeypatch, seconds, end, fails):
    clock = [0.0]

    async def wait(pause):
        clock[0] += pause

    async def work():
        async with padded_time.padded_time(2, wait):
            await wait(seconds)
            if fails:
                raise DataError

    monkeypatch.setattr(padded_time, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    try:
        asyncio.run(work())
    except DataError:
        assert fails
    assert clock[0] == pytest.approx(end)


def test_the_period_for_reading_stored_rows_does_not_show_the_lists_length(tmp_path):
    found = set()
    for people in (1, 1000):
        own = [f"person {number}" for number in range(people)]
        cohort = Cohort([own[0], NO_ID, NO_ID], "digest", 1024, "list")
        (tmp_path / "cohort").write_bytes(cohort.encode(own))
        found.add(StoredCohort(tmp_path / "cohort").public_rows)
    assert found == {1027}
