"""The ledger: each data set's releases and matches, kept by its section in the configuration."""

import math
import sqlite3
from collections.abc import Iterable
from dataclasses import astuple
from decimal import ROUND_FLOOR, Context
from fractions import Fraction

from pride_party.config import Budget
from pride_party.privacy.calibration import epsilon_of, noise_multiplier, total_cost
from pride_party.privacy.charge import Charge, ChargePart, HolderAllowance
from pride_protocol.errors import RoundError
from pride_protocol.spec import MIN_EPSILON
from pride_protocol.state import transaction
from pride_protocol.v1.run_pb2 import ERROR_CODE_OVER_BUDGET

SCHEMA = """
CREATE TABLE IF NOT EXISTS charges (
    run_id TEXT PRIMARY KEY, dataset TEXT NOT NULL, time TEXT NOT NULL, method TEXT NOT NULL,
    unit TEXT NOT NULL, epsilon REAL, delta REAL NOT NULL, multiplier REAL);
"""

MATCHES_SCHEMA = """
CREATE TABLE matches (
    run_id TEXT NOT NULL, dataset TEXT NOT NULL, peer TEXT NOT NULL);
"""

PARTS_SCHEMA = """
CREATE TABLE charge_parts (
    run_id TEXT NOT NULL, name TEXT NOT NULL, holder TEXT NOT NULL, share TEXT NOT NULL,
    is_drawn INTEGER NOT NULL, PRIMARY KEY (run_id, name, holder));
"""


def cost_of(epsilon: float, delta: float) -> Fraction:
    """The privacy cost of a run at (ε, δ), which is also all that a budget of (ε, δ) allows."""
    return total_cost([noise_multiplier(epsilon, delta)])


def largest_epsilon(cost: Fraction, delta: float) -> float:
    """The largest --epsilon, in three digits, of a run within this `cost`. 0 if there is none."""
    digits = Context(prec=3, rounding=ROUND_FLOOR)
    epsilon = digits.next_plus(digits.create_decimal_from_float(epsilon_of(cost, delta)))
    while epsilon >= MIN_EPSILON and cost_of(float(epsilon), delta) > cost:
        epsilon = digits.next_minus(epsilon)
    return float(epsilon) if epsilon >= MIN_EPSILON else 0.0


class Ledger:
    """The privacy accounts of a site's data sets.

    Charges and counts of matches are in the database. Reservations are in memory only.
    """

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._reserved: dict[str, Charge] = {}

    def charges(self, dataset: str | None = None) -> list[Charge]:
        """The charges of one `dataset`, or else of all data sets, oldest first."""
        query = "SELECT * FROM charges WHERE ?1 IS NULL OR dataset = ?1 ORDER BY rowid"
        return [Charge(*row) for row in self._database.execute(query, (dataset,))]

    def charge_of(self, run_id: str) -> Charge | None:
        """The run's charge, if it has released anything."""
        row = self._database.execute("SELECT * FROM charges WHERE run_id = ?", (run_id,)).fetchone()
        return Charge(*row) if row else None

    def parts(self, run_id: str) -> list[ChargePart]:
        """What the run's charge has paid for, and what it has set aside."""
        query = "SELECT name, share, holder, is_drawn FROM charge_parts WHERE run_id = ?"
        return [
            ChargePart(name, Fraction(share), holder, bool(is_drawn))
            for name, share, holder, is_drawn in self._database.execute(query, (run_id,))
        ]

    def holders_owed(self, run_id: str) -> set[str]:
        """The holders for which the run's charge has a part that is still to be drawn."""
        return {part.holder for part in self.parts(run_id) if not part.is_drawn}

    def allowance_for(self, run_id: str, holder: str) -> HolderAllowance:
        """The noise that the run's charge still pays for, for this `holder`."""
        charge = self.charge_of(run_id)
        return HolderAllowance((charge and charge.multiplier) or 0.0, self.parts(run_id), holder)

    def mark_drawn(self, run_id: str, holder: str) -> None:
        """Note that the `holder`'s parts are used up. The caller has begun a transaction."""
        query = "UPDATE charge_parts SET is_drawn = 1 WHERE run_id = ? AND holder = ?"
        self._database.execute(query, (run_id, holder))

    def spent(self, dataset: str) -> Fraction:
        """The sum of the `dataset`'s costs."""
        return sum((charge.cost for charge in self.charges(dataset)), Fraction(0))

    def held(self, dataset: str) -> Fraction:
        """The cost that runs under way have reserved of the `dataset`'s budget."""
        return sum((c.cost for c in self._reserved.values() if c.dataset == dataset), Fraction(0))

    def reserve(self, charge: Charge, budget: Budget) -> None:
        """Hold a run's cost from its offer on, so that it cannot fail after others have paid."""
        self.unreserve(charge.run_id)
        self._check(charge, budget)
        self._reserved[charge.run_id] = charge

    def unreserve(self, run_id: str) -> None:
        """Free what the run holds, if anything."""
        self._reserved.pop(run_id, None)

    def charge(self, charge: Charge, budget: Budget, parts: Iterable[ChargePart] = ()) -> None:
        """Check the budget again and spend it. The caller holds the database's write lock."""
        self.unreserve(charge.run_id)
        self._check(charge, budget)
        self._insert_charge(charge)
        rows = [(charge.run_id, p.name, p.holder, str(p.share), p.is_drawn) for p in parts]
        self._database.executemany("INSERT INTO charge_parts VALUES (?, ?, ?, ?, ?)", rows)

    def enter_past(self, charge: Charge, peers: Iterable[str]) -> None:
        """Enter a release that has been made, whatever the budget, and its match with the `peers`.

        The caller holds the database's write lock.
        """
        self._insert_charge(charge)
        query = "SELECT 1 FROM matches WHERE run_id = ?"
        if not self._database.execute(query, (charge.run_id,)).fetchone():
            self._insert_match(charge.run_id, charge.dataset, peers)

    def matches(self, dataset: str) -> dict[str, int]:
        """How many matches each peer has had with the data set, finished or not."""
        query = "SELECT peer, count(*) FROM matches WHERE dataset = ? GROUP BY peer"
        return dict(self._database.execute(query, (dataset,)).fetchall())

    def count_match(self, run_id: str, dataset: str, peers: Iterable[str]) -> None:
        """Note one match of the `dataset` with each of the `peers`."""
        with transaction(self._database):
            self._insert_match(run_id, dataset, peers)

    def _insert_charge(self, charge: Charge) -> None:
        query = "INSERT INTO charges VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
        self._database.execute(query, astuple(charge))

    def _insert_match(self, run_id: str, dataset: str, peers: Iterable[str]) -> None:
        rows = [(run_id, dataset, peer) for peer in peers]
        self._database.executemany("INSERT INTO matches VALUES (?, ?, ?)", rows)

    def _check(self, charge: Charge, budget: Budget) -> None:
        """Refuse a `charge` that does not fit in the `budget` beside what is spent and reserved."""
        if not charge.cost or math.isinf(budget.epsilon):
            return
        held = self.held(charge.dataset)
        taken = self.spent(charge.dataset) + held
        left = cost_of(budget.epsilon, budget.delta) - taken
        if charge.cost <= left:
            return
        fits = largest_epsilon(left, charge.delta)
        raise RoundError(
            ERROR_CODE_OVER_BUDGET,
            f'Data set "{charge.dataset}" cannot afford this run: it would bring ε to '
            f"{epsilon_of(taken + charge.cost, budget.delta):.4g}"
            f"{', with the runs under way' if held else ''}, and the budget is "
            f"{budget.epsilon:g} (δ = {budget.delta:g}). "
            + (f"The largest run that fits has --epsilon {fits:g}." if fits else "No run fits.")
            + " Refitting an earlier run is free: pride-party refit --help",
        )
