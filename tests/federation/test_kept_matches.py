"""A later run on the same overlapping lists skips the match, and any change brings it back."""

import pytest

from pride_protocol.v1.run_pb2 import ERROR_CODE_DECLINED, ERROR_CODE_ID_RULES_DIFFER
from tests.harness import (
    ALL_METHODS,
    EXACT,
    Network,
    confounded,
    distance,
    pooled_fit,
    standardized,
    write_csv,
)

pytestmark = pytest.mark.slow

(TABLE,), RESPONSE = confounded(100, (3,))
LISTS = {"clinic": range(80), "lab": range(10, 90), "registry": range(5, 85)}


def configure(network, name, people=None, **settings):
    people, held = list(people or LISTS[name]), {"y": RESPONSE} if name == "clinic" else {}
    column = TABLE[people, [*LISTS].index(name), None]
    held = {key: values[people] for key, values in held.items()}
    file = write_csv(network.folder / f"{name}.csv", people, column, **held)
    study = {"file": file, "responses": [*held], "methods": ALL_METHODS} | settings
    (network.configure if network.processes else network.add)(name, {"study": study})


@pytest.fixture(scope="module")
def daemons(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("kept")) as network:
        for name in LISTS:
            configure(network, name)
        network.start("coordinator", *LISTS)
        yield network


@pytest.fixture
def network(daemons):
    """With a match of the usual lists behind it."""
    for name in LISTS:
        configure(daemons, name)
    uses_kept_match(daemons)
    return daemons


def uses_kept_match(network, shared=range(10, 80), parties=tuple(LISTS)):
    """Either way, the fit must be the pooled one of the `shared` people."""
    status = network.run("study", parties=parties, penalty=0.1, **EXACT)
    pooled = pooled_fit(TABLE[shared, : len(parties)], RESPONSE[shared], "squared", 0.1)[0]
    assert distance(standardized(network.result("clinic", status)), pooled[:1]) < 1e-4
    logs = set()
    for name in parties:
        with network.store(name) as store:
            details = " ".join(entry.detail for entry in store.audit.entries(status.plan.run_id))
        logs.add(("used an earlier match" in details, "a peer's list has" in details))
    [(is_kept, has_seen_lists)] = logs
    assert is_kept != has_seen_lists
    return is_kept


def test_unchanged_lists_in_any_order_are_not_matched_again_but_are_counted(network):
    configure(network, "lab", LISTS["lab"][::-1])
    with network.store("lab") as store:
        before = store.ledger.matches("study")["clinic"]
        assert uses_kept_match(network)
        assert store.ledger.matches("study")["clinic"] == before + 1


@pytest.mark.parametrize(
    ("name", "people", "shared"),
    [
        ("clinic", range(1, 81), range(10, 81)),
        ("lab", range(9, 89), range(9, 80)),
        ("registry", [*range(6, 85), 99], range(10, 80)),
    ],
)
def test_one_changed_id_at_any_member_brings_a_new_match(network, name, people, shared):
    configure(network, name, people)
    assert not uses_kept_match(network, shared)
    assert uses_kept_match(network, shared)


def test_each_group_of_members_has_a_match_of_its_own(network):
    assert not uses_kept_match(network, parties=["clinic", "lab"])
    assert uses_kept_match(network)


@pytest.mark.parametrize(
    ("rule", "code"),
    [
        ({"ignore_id_case": True}, ERROR_CODE_ID_RULES_DIFFER),
        ({"max_peer_ids": 50}, ERROR_CODE_DECLINED),
    ],
)
def test_a_changed_rule_is_applied(network, rule, code):
    configure(network, "lab", **rule)
    assert network.run("study", penalty=0.1, **EXACT).failure.code == code


def test_prune_deletes_it(network):
    state = network.config("lab").state
    assert list(state.rglob("match-*"))
    network.command("lab", "prune", "--older-than", 0)
    assert not list(state.rglob("match-*"))
    assert not uses_kept_match(network)
