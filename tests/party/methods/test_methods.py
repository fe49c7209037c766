"""A method or a loss that is only partly added must let nothing leave."""

import ast
import asyncio
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import pytest

from pride_lab.in_memory import plan_for
from pride_lab.study import Study, draft_alone
from pride_party.config import Dataset
from pride_party.methods.descriptions import DESCRIPTIONS
from pride_party.methods.mechanisms import MECHANISMS
from pride_party.methods.releasing import charge_for, make_release
from pride_party.methods.sketches.fit import SKETCH_REFITS
from pride_party.methods.sketches.mechanisms import Noiseless, Paper, Pride
from pride_party.methods.sums.mechanism import Sums
from pride_party.methods.sums.refit import sums_refits
from pride_party.model.losses import LOSSES
from pride_party.privacy import release
from pride_party.privacy.charge import Allowance
from pride_party.privacy.release import Product, add_noise
from pride_protocol.choices import METHOD_RULES, Loss, Method
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.question import Question
from pride_protocol.spec import RunSpec
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.coordinator_pb2 import Proceed
from tests.harness import ROOT, confounded, make_spec, sketch_of
from tests.rogue import hosted_parties

TABLE = Study.of(*confounded(30, (3,))).parties[0]
DATASET = Dataset(file="unread.csv", id="id")


@pytest.fixture
def bare():
    """What a new line in `Method` would make."""
    member = str.__new__(Method, "bare")
    member._name_, member._value_ = "BARE", "bare"
    return member


def skimping(method):
    """It takes a fiftieth of its charge, and draws all its noise from an allowance of its own."""

    def skimped(self, job):
        job.allowance.spend(Fraction(1, 50), "sketch")
        return method.release(self, replace(job, allowance=Allowance(job.allowance.multiplier)))

    return type("Skimping", (method,), {"release": skimped})()


def doubling(method):
    def doubled(self, job):
        method.release(self, job)
        return method.release(self, job)

    return type("Doubling", (method,), {"release": doubled})()


def free(method):
    return type("Free", (method,), {"multiplier": lambda self, spec: 0.0})()


def test_every_method_and_loss_has_its_entries():
    assert set(METHOD_RULES) == set(MECHANISMS) == set(DESCRIPTIONS) == set(Method)
    for method, mechanism in MECHANISMS.items():
        assert isinstance(mechanism, type(DESCRIPTIONS[method]))
    assert set(LOSSES) == set(Loss)


def test_a_bare_method_makes_no_run(bare):
    with pytest.raises(UsageError, match="no rules for the method bare"):
        RunSpec("study", "y", method=bare, epsilon=1)


@pytest.mark.parametrize("public", [False, True])
def test_a_method_without_a_mechanism_makes_no_sketch(bare, monkeypatch, public):
    monkeypatch.setitem(METHOD_RULES, bare, Method.PRIDE.rules)
    spec = RunSpec("study", "y", method=bare, epsilon=1)
    with pytest.raises(UsageError, match="cannot run the method bare"):
        sketch_of(TABLE, spec, DATASET.model_copy(update={"public": public}))


@pytest.mark.parametrize(
    ("method", "mechanism"),
    [
        (Method.PRIDE, Noiseless()),
        (Method.PRIDE, Paper()),  # Its noise is its own, and not that of the charge.
        *((Method.PRIDE, plant(Pride)) for plant in (free, skimping, doubling)),
        *((Method.SUMS, plant(Sums)) for plant in (free, skimping, doubling)),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_protected_method_releases_only_with_the_noise_of_its_charge(
    monkeypatch, method, mechanism
):
    spec = make_spec("study", epsilon=1, method=method)
    assert all(piece.sigma > 0 for piece in draft_alone(TABLE, spec, DATASET, "lab").pieces)
    monkeypatch.setitem(MECHANISMS, method, mechanism)
    with pytest.raises((UsageError, ValueError), match="noise"):
        draft_alone(TABLE, spec, DATASET, "lab")


@pytest.mark.parametrize("method", ["pride", "kernel", "sums"])
def test_a_release_with_half_the_noise_that_it_paid_for_is_refused(monkeypatch, method):
    sigma_for = release.sigma_for
    monkeypatch.setattr(release, "sigma_for", lambda *given: sigma_for(*given) // 64 * 32)
    with pytest.raises(UsageError, match="noise"):
        sketch_of(TABLE, make_spec("study", epsilon=1, method=method), DATASET)


def test_the_noise_follows_the_charge_and_not_the_runs_epsilon():
    plan = plan_for(make_spec("study", epsilon=1), ["clinic", "lab"], ["clinic"])
    charge = replace(charge_for("run", plan.spec, DATASET), multiplier=50.0)
    sketch = make_release(TABLE, plan, plan.member("lab"), DATASET, charge).sketch
    assert sketch.sigma / sketch.sensitivity == pytest.approx(50)


def test_one_charge_pays_for_its_noise_once():
    allowance, product = Allowance(1.0), Product(np.zeros((1, 1), np.int64), 1000, 1.0)
    add_noise(product, allowance, Fraction(3, 4))
    with pytest.raises(ValueError, match="does not cover"):
        add_noise(product, allowance, Fraction(1, 3))
    assert add_noise(product, allowance, Fraction(1, 4)).sigma >= 2000


@pytest.mark.parametrize(("table", "key"), [(MECHANISMS, Method.PRIDE), (LOSSES, Loss.SQUARED)])
def test_a_daemon_refuses_a_method_or_a_loss_without_its_entry(tmp_path, monkeypatch, table, key):
    monkeypatch.delitem(table, key)

    async def check():
        async with hosted_parties(tmp_path) as (rogue, _):
            plan = await rogue.plan(["clinic"], ["lab"], epsilon=1)
            for report in (await rogue.step(plan, wire.ROUND_OFFER)).values():
                assert report.failure.code == wire.ERROR_CODE_INVALID_PLAN
            for step in (wire.ROUND_MATCH, wire.ROUND_RELEASE):
                await rogue.tell("lab", proceed=Proceed(plan=plan, round=step))
            assert (await rogue.ask("lab", offer=plan)).round == wire.ROUND_OFFER
            with rogue.network.store("lab") as store:
                assert (store.sent(plan.run_id), store.ledger.charges()) == (None, [])

    asyncio.run(check())


@pytest.mark.parametrize("scope", [SKETCH_REFITS, sums_refits(["lab"])], ids=["sketch", "sums"])
def test_a_refit_cannot_change_an_option_that_its_method_has_not_listed(scope):
    @dataclass(frozen=True, kw_only=True)
    class Later(Question):
        frailty: str = ""

    run = replace(make_spec("study", epsilon=1), question=Later())
    scope.check(run, replace(run, penalty=1.0), "clinic")
    with pytest.raises(PrideError, match=r"changes --frailty.*new run"):
        scope.check(run, replace(run, question=Later(frailty="w")), "clinic")
    with pytest.raises(PrideError, match="changes --epsilon"):
        scope.check(run, replace(run, epsilon=2.0), "clinic")


def asks_which_method(source):
    """The lines that compare something with one method, or look into a release by sums."""

    def is_one_method(node):
        return isinstance(node, ast.Attribute) and ast.unparse(node.value) == "Method"

    return [
        node.lineno
        for node in ast.walk(ast.parse(source))
        if (isinstance(node, ast.Attribute) and node.attr in ("marginals", "sums"))
        or (isinstance(node, ast.Constant) and node.value == "sums" and node.col_offset > 4)
        or (isinstance(node, ast.ImportFrom) and "methods.sums" in node.module)
        or (isinstance(node, ast.Compare) and any(map(is_one_method, node.comparators)))
    ]


def test_only_the_methods_themselves_know_which_method_a_run_has():
    assert asks_which_method("if spec.method == Method.SUMS:\n    header.marginals") == [1, 2]
    folders = ["analysis", "cli", "console", "daemon", "owner", "peers", "runs", "site"]
    files = [path for name in folders for path in (ROOT / "pride_party" / name).rglob("*.py")]
    files += [ROOT / "pride_lab" / name for name in ("study.py", "in_memory.py", "effect_sweep.py")]
    found = {path.name for path in files if asks_which_method(path.read_text())}
    assert found == {"migrations.py"}  # It reads what an earlier format has stored.
