import asyncio
import sqlite3
from contextlib import closing

import dp_accounting
import numpy as np
import pytest

from pride_party.config import Budget
from pride_party.methods.envelope import Draft
from pride_party.privacy.calibration import noise_multiplier
from pride_party.privacy.charge import Charge
from pride_party.privacy.release import Noisy
from pride_party.site.ledger import cost_of, largest_epsilon
from pride_party.site.store import Store
from pride_protocol.errors import RoundError
from pride_protocol.v1.peer_pb2 import SketchHeader

BUDGET = Budget(epsilon=3, delta=1e-6)


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path)) as store:
        yield store


def charge(run_id, epsilon, dataset="study"):
    multiplier = noise_multiplier(epsilon, 1e-6)
    return Charge(run_id, dataset, "", "pride", "cell", epsilon, 1e-6, multiplier)


def release(store, run_id, epsilon, value=0.0):
    draft = Draft(SketchHeader(rows=2, columns=2), Noisy(np.full((2, 2), value, np.float32), 1, 1))
    asyncio.run(store.save_release(draft, charge(run_id, epsilon), BUDGET))


def test_releases_fit_for_as_long_as_their_composition_does(store):
    sigma = dp_accounting.get_sigma_gaussian
    fitting = int((sigma(1, 1e-6) / sigma(3, 1e-6)) ** 2)
    assert fitting == 7  # Adding up ε would allow three.
    for number in range(fitting):
        release(store, f"run-{number}", 1)
    with pytest.raises(RoundError, match=r"to 3\.1\d+, and the budget is 3 .* --epsilon 0\.68"):
        release(store, "last", 1)
    assert store.sent("last") is None
    store.ledger.reserve(charge("other", 3, "another data set"), BUDGET)


def test_one_run_may_spend_the_whole_budget_and_then_none_fits(store):
    release(store, "all", 3)
    with pytest.raises(RoundError, match="No run fits"):
        release(store, "more", 1e-6)


def test_a_reservation_holds_the_budget_until_its_run_ends(store):
    store.ledger.reserve(charge("first", 2.5), BUDGET)
    with pytest.raises(RoundError, match="runs under way"):
        store.ledger.reserve(charge("second", 2.5), BUDGET)
    store.ledger.unreserve("first")
    store.ledger.reserve(charge("second", 2.5), BUDGET)


def test_a_charge_is_checked_against_the_disk_and_not_against_memory(store, tmp_path):
    store.ledger.reserve(charge("first", 2.5), BUDGET)
    with closing(Store(tmp_path)) as other:
        release(other, "second", 2.5)
    with pytest.raises(RoundError):
        release(store, "first", 2.5)


def test_a_sketch_is_not_served_unless_its_charge_was_stored(store, tmp_path):
    with closing(sqlite3.connect(tmp_path / "party.db")) as database:
        database.execute(
            "CREATE TRIGGER full BEFORE INSERT ON charges BEGIN SELECT RAISE(FAIL, 'full'); END"
        )
    with pytest.raises(sqlite3.Error):
        release(store, "run", 1)
    assert store.sent("run") is None


def test_a_run_cannot_get_a_second_sketch(store):
    release(store, "run", 1, value=7.0)
    with pytest.raises(FileExistsError):
        release(store, "run", 1, value=8.0)
    assert store.sent("run").load()[0, 0] == 7
    assert len(store.ledger.charges()) == 1


@pytest.mark.parametrize("epsilon", [0.001, 0.1, 0.7, 1, 1.23, 10, 999])
def test_the_largest_epsilon_that_is_shown_does_fit(epsilon):
    assert largest_epsilon(cost_of(epsilon, 1e-6), 1e-6) == epsilon
    assert 0.98 * epsilon < largest_epsilon(cost_of(epsilon * 0.9999, 1e-6), 1e-6) < epsilon
