"""What an earlier version stored must open whole."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import tomlkit

from pride_coordinator.config import CoordinatorConfig
from pride_coordinator.registry import MIGRATIONS as COORDINATOR_MIGRATIONS
from pride_coordinator.registry import Registry
from pride_lab.federation import Daemon
from pride_lab.folder import free_port
from pride_party.api import Party
from pride_party.site import store
from pride_party.site.audit import AuditLog, Event
from pride_party.site.decisions import Decision
from pride_party.site.migrations import MIGRATIONS as PARTY_MIGRATIONS
from pride_protocol.state import open_database
from pride_protocol.v1.owner_pb2 import SumsTerms
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE
from tests.harness import ROOT, command, output_json, wait_until

FIXTURES = sorted(ROOT.glob("tests/fixtures/format-*"))
DATABASES = {
    "clinic/party-state/party.db": PARTY_MIGRATIONS,
    "lab/party-state/party.db": PARTY_MIGRATIONS,
    "coordinator/coordinator-state/coordinator.db": COORDINATOR_MIGRATIONS,
}
each_fixture = pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)


def contents(path):
    """The format, and each table's columns and rows."""
    with closing(sqlite3.connect(path)) as database:
        tables = {}
        for (name,) in database.execute("SELECT name FROM sqlite_schema WHERE type = 'table'"):
            columns = database.execute(f"PRAGMA table_info({name})").fetchall()
            tables[name] = columns, database.execute(f"SELECT * FROM {name}").fetchall()  # noqa: S608
        return database.execute("PRAGMA user_version").fetchone()[0], tables


def test_the_present_format_has_a_fixture():
    for name, migrations in DATABASES.items():
        header = (FIXTURES[-1] / name).read_bytes()
        assert int.from_bytes(header[60:64]) == len(migrations)


@each_fixture
@pytest.mark.parametrize("name", DATABASES)
def test_migrations_keep_every_row_and_apply_all_or_none(fixture, name, tmp_path):
    path, later = shutil.copy(fixture / name, tmp_path / "kept.db"), "CREATE TABLE later (x);"
    before = contents(path)
    with pytest.raises(sqlite3.OperationalError):
        open_database(path, [*DATABASES[name], later, "DROP TABLE absent;"])
    assert contents(path) == before

    for each in (path, path, tmp_path / "new.db"):
        open_database(each, [*DATABASES[name], later]).close()
    (version, migrated), (_, new) = contents(path), contents(tmp_path / "new.db")
    assert version == len(DATABASES[name]) + 1
    assert {table: migrated[table] for table in before[1]} == before[1]
    assert {t: columns for t, (columns, _) in migrated.items()} == {
        t: c for t, (c, _) in new.items()
    }


@each_fixture
def test_no_database_keeps_a_write_ahead_log(fixture, tmp_path):
    """With one, two processes that write can lose a commit under most versions of SQLite."""
    for name, migrations in DATABASES.items():
        path = shutil.copy(fixture / name, tmp_path / "kept.db")
        open_database(path, migrations).close()
        with closing(sqlite3.connect(path)) as database:
            assert database.execute("PRAGMA journal_mode").fetchone() == ("delete",)


def test_a_command_opens_a_database_that_an_older_daemon_has_open(tmp_path):
    name = "coordinator/coordinator-state/coordinator.db"
    path = shutil.copy(FIXTURES[0] / name, tmp_path / "kept.db")
    with closing(sqlite3.connect(path)) as older:
        [runs] = older.execute("SELECT count(*) FROM runs")
        with closing(open_database(path, DATABASES[name])) as database:
            assert database.execute("SELECT count(*) FROM runs").fetchone() == runs


def test_an_approval_of_format_1_becomes_a_stored_decision(tmp_path):
    state = shutil.copytree(FIXTURES[0] / "lab/party-state", tmp_path / "state")
    with closing(sqlite3.connect(state / "party.db", isolation_level=None)) as database:
        for run_id, detail in [("a", "approved by the owner")] * 2 + [
            ("b", "accepted by the policy")
        ]:
            AuditLog(database).record(run_id, Event.DECISION, "coordinator", detail, b"")
    with closing(store.Store(state)) as opened:
        assert [opened.decisions.latest(run_id) for run_id in "ab"] == [Decision.APPROVED, None]


@pytest.mark.parametrize("is_served", [True, False])
def test_sums_that_format_3_has_paid_for_are_owed_once(tmp_path, is_served):
    state = shutil.copytree(FIXTURES[2] / "lab/party-state", tmp_path / "state")
    with closing(sqlite3.connect(state / "party.db", isolation_level=None)) as database:
        database.execute("DELETE FROM sums_released WHERE NOT ?", (is_served,))
    with closing(store.Store(state)) as opened:
        run_id = opened.ledger.charges()[0].run_id
        terms = opened.release(run_id).sums
        assert SumsTerms.FromString(opened.method_state(run_id)).columns == terms.columns
        assert opened.ledger.holders_owed(run_id) == (set() if is_served else {"clinic"})
        left = opened.ledger.allowance_for(run_id, "clinic").shares
    assert sum(left.values()) == (0 if is_served else terms.sums_share + terms.products_share)


@each_fixture
def test_stored_state_opens(fixture, tmp_path):
    folder = shutil.copytree(fixture, tmp_path / "kept")
    [run] = json.loads((folder / "expected.json").read_text())["runs"]
    with closing(
        Registry(CoordinatorConfig.read(folder / "coordinator/coordinator.toml"))
    ) as registry:
        assert [party.name for party in registry.parties()] == ["clinic", "lab"]
        assert registry.run(run["run_id"]).state == RUN_STATE_DONE

    spent = output_json(command("party", "budget", "--json", cwd=folder / "lab"))["datasets"][
        "study"
    ]
    assert (spent["spent"], spent["budget"]) == (pytest.approx(3), 5)
    command("party", "sent", run["run_id"], "--out", "sent.npy", cwd=folder / "lab")
    is_by_sums = fixture.name >= "format-3"  # Then nothing is sent for any single row.
    values = np.load(folder / "lab/sent.npy")
    if is_by_sums:
        told = json.loads((folder / "lab/sent.moments.json").read_text())
        shares = [share for each in told["marginals"] for share in each.get("shares", ())]
        assert values[:, 2] == pytest.approx(shares)
    else:
        assert values.shape == (40, 1)

    config = folder / "clinic/party.toml"
    config.write_text(
        tomlkit.dumps(
            {
                **tomlkit.parse(config.read_text()).unwrap(),
                "coordinator": f"127.0.0.1:{free_port()}",
            }
        )
    )
    daemon = Daemon("clinic", "party", config)
    try:
        wait_until(lambda: daemon.check() or (folder / "clinic/party-state/owner-address").exists())
        stored, again = (
            Party(config).coefficients(run["run_id"]),
            Party(config).refit(run["run_id"]),
        )
    finally:
        daemon.ask_to_stop()
        daemon.wait()
    assert stored.values.tolist() == [c["value"] for c in run["parties"]["clinic"]["coefficients"]]
    assert again.features == stored.features == ["age", "town=Bern"]
    assert again.penalty == pytest.approx(stored.penalty)
    if is_by_sums:  # A refit draws its imputations anew, by today's model.
        errors = stored.frame["standard_error"].to_numpy()
        assert (np.abs(again.values - stored.values) < errors / 2).all()
    else:
        assert again.values == pytest.approx(stored.values, rel=1e-6)
        assert again.intercept == pytest.approx(stored.intercept)
    assert again.frame["unadjusted"].to_numpy() == pytest.approx(
        stored.frame["unadjusted"].to_numpy()
    )
