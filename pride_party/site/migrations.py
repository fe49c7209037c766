"""The party's stored formats: how each is made from the one before."""

import sqlite3
from fractions import Fraction

from pride_party.privacy.charge import PRODUCTS_PART, SUMS_PART
from pride_party.site import audit, decisions, follow_ups, ledger, lost_releases
from pride_protocol.state import Migration, run_statements
from pride_protocol.v1.owner_pb2 import Release, SiteRun, SumsTerms

_RUNS_SCHEMA = """
CREATE TABLE IF NOT EXISTS schemas (dataset TEXT PRIMARY KEY, json BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS runs (run_id TEXT PRIMARY KEY, run BLOB NOT NULL, fit BLOB);
CREATE TABLE IF NOT EXISTS releases (
    run_id TEXT PRIMARY KEY, header BLOB NOT NULL, release BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS receipts (
    run_id TEXT NOT NULL, sender TEXT NOT NULL, header BLOB NOT NULL, PRIMARY KEY (run_id, sender));
"""

_METHOD_STATES_SCHEMA = "CREATE TABLE method_states (run_id TEXT PRIMARY KEY, state BLOB NOT NULL);"


def _add_charge_parts(database: sqlite3.Connection) -> None:
    """Make stored format 5, which has the parts of each charge and each method's state.

    Before that format, only the owner's summary of a run by sums had its shares and its ranges.
    What such a run drew for all holders was not noted, so it gets no part. Nothing more can be
    drawn from it in any case.
    """
    run_statements(database, ledger.PARTS_SCHEMA + _METHOD_STATES_SCHEMA)
    served = set(database.execute("SELECT run_id, holder FROM sums_released"))
    query = "SELECT run_id, release, run FROM releases JOIN runs USING (run_id)"
    for run_id, summary, run in database.execute(query).fetchall():
        terms = Release.FromString(summary).sums
        if not terms.columns:
            continue
        state = SumsTerms(columns=terms.columns).SerializeToString()
        database.execute("INSERT INTO method_states VALUES (?, ?)", (run_id, state))
        shares = {SUMS_PART: terms.sums_share, PRODUCTS_PART: terms.products_share}
        database.executemany(
            "INSERT INTO charge_parts VALUES (?, ?, ?, ?, ?)",
            [
                (run_id, name, holder, str(Fraction(share)), (run_id, holder) in served)
                for holder in _holders_in(database, SiteRun.FromString(run))
                for name, share in shares.items()
                if share
            ],
        )


def _holders_in(database: sqlite3.Connection, run: SiteRun) -> list[str]:
    """The other holders of the `run`. They are the peers of its matches that hold the response."""
    query = "SELECT peer FROM matches WHERE run_id = ?"
    peers = {peer for (peer,) in database.execute(query, (run.plan.run_id,))}
    return [m.name for m in run.plan.members if m.holds_response and m.name in peers]


MIGRATIONS: tuple[Migration, ...] = (
    _RUNS_SCHEMA + ledger.SCHEMA + audit.SCHEMA,
    ledger.MATCHES_SCHEMA + decisions.DECISIONS_SCHEMA,
    follow_ups.SCHEMA,
    decisions.SCHEMA + lost_releases.SCHEMA,
    _add_charge_parts,
    audit.DECIDERS_SCHEMA,
)
"""The step to each stored format, in order. Never change one that has been released: add
another."""
