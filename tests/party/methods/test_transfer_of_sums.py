"""A holder's request for sums and the contributor's release, between two real stores."""

import asyncio
import sqlite3
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest

from pride_lab.in_memory import PLAIN, exchange_at, exchanged, plan_for
from pride_lab.study import Study
from pride_party.config import Dataset
from pride_party.methods.interface.storage import FollowUp
from pride_party.methods.releasing import charge_for, make_release
from pride_party.methods.sums import contributor
from pride_party.methods.sums.coarsening import coarsened, coarsening_variances
from pride_party.methods.sums.contributor import SumsContributor, stored_scorer
from pride_party.methods.sums.holder import SumsHolder
from pride_party.methods.sums.request import Request, make_request
from pride_party.model.received import Received
from pride_party.oblivious.base import ProtocolError
from pride_party.oblivious.extension import CheckFailedError
from pride_party.oblivious.multiplication import OBLIVIOUS
from pride_party.privacy import noise, release, sums
from pride_party.privacy.charge import ChargePart, HolderAllowance
from pride_party.privacy.coding import Coding
from pride_party.site.follow_ups import FollowUps
from pride_party.site.store import Store
from pride_protocol.errors import UsageError
from pride_protocol.v1.peer_pb2 import SumsRelease, SumsReply, SumsRequest
from tests.harness import confounded, make_spec
from tests.party.oblivious.test_multiplication import pipes

SPEC = make_spec("study", effect="x0", epsilon=1, loss="logistic")
PLAN = replace(plan_for(SPEC, ["clinic", "lab"], ["clinic"]), run_id="run")
DATASET = Dataset(file="unread.csv", id="id", responses=["y"], ranges={"*": {"min": -1, "max": 1}})
(CLINIC, LAB), NUMBER = confounded(60, (2, 3))


CLASSES = NUMBER > 0


def request_of(classes=CLASSES, spec=SPEC):
    table = Study.of([CLINIC.copy()], classes * 1.0).parties[0]
    return make_request(table, {}, spec, "clinic", DATASET)


@dataclass
class Pair:
    clinic: Store
    lab: Store

    def pay(self, cells=LAB):
        self.table, charge = (
            Study.of([cells], cells[:, 0]).parties[0],
            charge_for("run", SPEC, DATASET),
        )
        draft = make_release(self.table, PLAN, PLAN.member("lab"), DATASET, charge)
        asyncio.run(self.lab.save_release(draft, charge, DATASET.budget))
        self.scores = stored_scorer(draft.summary.sums.columns).of(cells)
        return self

    @property
    def received(self):
        return SumsRelease.FromString(self.clinic.follow_ups.received("run")["lab"])

    async def attempt(self, request, ends=None, holder=None):
        at_clinic, at_lab = ends = ends or pipes()
        at_lab.peer, at_clinic.peer = clinic, lab = PLAN.members
        asking = exchange_at(PLAN, clinic, DATASET, None, holder or self.clinic, OBLIVIOUS)
        serving = exchange_at(PLAN, lab, DATASET, self.table, self.lab, OBLIVIOUS)
        first = {"lab": self.lab.sent("run")}
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(SumsHolder(asking, request, first).ask(at_clinic))
                group.create_task(SumsContributor(serving).serve(at_lab))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        return ends


@pytest.fixture(autouse=True)
def _repeatable(monkeypatch):
    """Noise alone gives a column a score for missing values once in 30,000 times."""
    random = np.random.default_rng(0)
    monkeypatch.setattr(noise, "random_words", lambda count: random.integers(0, 2**63, count))


@pytest.fixture
def store(tmp_path_factory, request):
    def opened():
        request.addfinalizer((made := Store(tmp_path_factory.mktemp("store"))).close)
        return made

    return opened


@pytest.fixture
def pair(store):
    return Pair(store(), store())


@pytest.mark.parametrize(("rows", "word_bytes"), [(39_000, 4), (41_000, 8)])
def test_without_noise_the_largest_sums_of_each_word_are_exact(pair, monkeypatch, rows, word_bytes):
    pair.pay(np.full((rows, 2), [1e300, -1e300]))
    monkeypatch.setattr(release, "discrete_gaussian", lambda sigma, count: np.zeros(count, int))
    request = Request(np.arange(rows) > 0, np.full((rows, 2), [-32, 31], np.int8), [1, 4, 1], [])
    seen = asyncio.run(pair.attempt(request))[0].seen
    assert SumsReply.FromString(seen[0]).word_bytes == word_bytes
    found, scores = pair.received, [256, 416, -256, 416]
    factors = [32 * (rows - 1), -128 * rows, 31 * rows]
    assert list(found.sums) == [factor * score for factor in factors for score in scores]
    assert list(found.products) == [-(256**2) * (rows - 1)]
    assert max(map(abs, SumsRelease.FromString(seen[-1]).sums[4:])) <= 2 ** (8 * word_bytes - 1)


@pytest.mark.parametrize("rows", [1, 1000, 41_000])
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_shortest_words_hold_the_largest_sums_with_the_largest_noise(
    pair, monkeypatch, rows, sign
):
    pair.pay(np.full((rows, 2), [1e300, -1e300]))
    monkeypatch.setattr(
        release,
        "discrete_gaussian",
        lambda sigma, count: np.full(count, sign * noise.REACH * sigma),
    )
    rounded = np.full((rows, 2), [-31, 31], np.int8)
    request = Request(np.ones(rows, bool), rounded, [1, 4, 1], [], bits=[5, 2])
    seen = asyncio.run(pair.attempt(request))[0].seen
    found, scores = pair.received, [256, 416, -256, 416]
    added = sign * noise.REACH * found.sums_sigma
    assert list(found.sums) == [
        rows * f * score + added for f in (32, -120, 31) for score in scores
    ]
    assert list(found.products) == [-(256**2) * rows + sign * noise.REACH * found.products_sigma]
    word_bits = [*SumsReply.FromString(seen[0]).word_bits]
    sent = SumsRelease.FromString(seen[-1]).sums[4:]
    for value, unit, bits in zip(sent, [8] * 4 + [31] * 4, word_bits[5:], strict=True):
        assert abs(value) <= unit << bits - 1  # A carry would depend on the exact sum.


@pytest.mark.parametrize(
    "changed",
    [lambda bits: bits[1:], lambda bits: b"\0" + bits[1:], lambda bits: b"\x40" + bits[1:]],
)
def test_words_that_do_not_suit_the_request_are_refused(pair, changed):
    def tampered(data):
        reply = SumsReply.FromString(data)
        reply.word_bits = changed(reply.word_bits)
        return reply.SerializeToString()

    with pytest.raises(ProtocolError, match="malformed"):
        asyncio.run(pair.pay().attempt(request_of(), pipes(from_contributor=tampered)))


def test_a_contributor_that_knows_only_the_full_coding_gets_that(pair, monkeypatch):
    request, count = request_of(), iter(range(99))

    def without_bits(data):
        if next(count):
            return data
        asked = SumsRequest.FromString(data)
        asked.ClearField("bits")
        return asked.SerializeToString()

    pair.pay()
    monkeypatch.setattr(release, "discrete_gaussian", lambda sigma, count: np.zeros(count, int))
    asyncio.run(pair.attempt(request, pipes(without_bits)))
    expected = (request.rounded * np.array(request.weights[1:])).T @ pair.scores
    assert list(pair.received.sums[pair.scores.shape[1] :]) == expected.ravel().tolist()


def test_coarse_columns_are_right_on_average_and_have_the_stated_noise():
    random = np.random.default_rng(0)
    rounded = np.clip(random.normal(5, 12, (2000, 4)), -31, 31).astype(np.int8)
    rounded[:, 3], rounded[::3] = np.where(rounded[:, 3] > 0, 31, -31), 0
    bits = [2, 3, 5, 2]
    errors = coarsened(rounded, bits) / [1, 3, 15, 1] * 31 / 32 - rounded / 32
    assert not errors[::3].any()
    assert not errors[:, 3].any()
    variances = coarsening_variances(rounded, bits)
    assert (random.normal(size=(4000, 2000)) @ errors).var(axis=0) == pytest.approx(
        variances, rel=0.15
    )
    # Plain rounding to two bits would miss these sums by 10 standard errors or more.
    related = rounded / 12 - rounded.mean(axis=0) / 12
    assert (np.abs((errors * related).sum(axis=0)) <= 3 * np.sqrt(variances)).all()


def test_the_noise_has_the_stated_size(pair):
    request = Request(np.ones(60, bool), np.zeros((60, 90), np.int8), [1] * 91, [])
    asyncio.run(pair.pay().attempt(request))
    found, charge = pair.received, pair.lab.ledger.charge_of("run")
    assert np.std(found.sums[pair.scores.shape[1] :]) == pytest.approx(found.sums_sigma, rel=0.25)
    assert found.sums_sigma > charge.multiplier * 2 * sums.SCORE_STEPS * 32 * np.sqrt(91)


def releases_seen(pair, holders, is_race):
    """The different last messages that holders with empty stores get, asking under one name."""

    async def ask(holder):
        ends = pipes()
        await asyncio.gather(pair.attempt(request_of(), ends, holder), return_exceptions=True)
        last = ends[0].seen[-1]
        return (
            SumsReply.FromString(last).stored.SerializeToString()
            if len(ends[0].seen) == 1
            else last
        )

    async def ask_all():
        return (
            await asyncio.gather(*map(ask, holders)) if is_race else [await ask(h) for h in holders]
        )

    return {message for message in asyncio.run(ask_all()) if len(message) < 1000}


@pytest.mark.parametrize("is_race", [False, True])
def test_a_second_attempt_or_a_race_gets_no_second_release(pair, store, monkeypatch, is_race):
    assert len(releases_seen(pair.pay(), [store(), store()], is_race)) == 1
    with pytest.raises(sqlite3.IntegrityError):
        pair.lab.follow_ups.save_release("run", "clinic", FollowUp(b"", ""))
    monkeypatch.setattr(FollowUps, "save_release", lambda *_: None)
    assert len(releases_seen(Pair(store(), store()).pay(), [store(), store()], is_race)) == 2


def test_a_replay_of_a_broken_attempt_fails_the_check_and_that_is_stored(pair, tmp_path):
    def all_but_the_last(data):
        if data == b"stored":
            raise ConnectionError
        return data

    with pytest.raises(ConnectionError):
        asyncio.run(pair.pay().attempt(request_of(), ends := pipes(all_but_the_last)))
    recorded = iter(ends[1].seen)
    with pytest.raises(CheckFailedError):
        asyncio.run(pair.attempt(request_of(), pipes(lambda data: next(recorded))))
    assert not pair.lab.follow_ups.released("run")
    with closing(Store(pair.lab._sketches.parent)) as restarted:
        assert restarted.follow_ups.failed_check("run") == "clinic"
        assert restarted.audit.entries("run")[-1].event == "failure"


def test_a_release_of_another_transfer_is_the_contributors_fault(pair, monkeypatch):
    def relabelled(release):
        release.context = bytes(64)
        return FollowUp(release.SerializeToString(), "")

    monkeypatch.setattr(contributor.messages, "as_follow_up", relabelled)
    with pytest.raises(ProtocolError, match="not from the transfer"):
        asyncio.run(pair.pay().attempt(request_of()))


@pytest.mark.parametrize("size", [0, 1e-30, 1e38])
@pytest.mark.filterwarnings("error")
def test_no_columns_of_a_public_peer_can_make_a_request_fail(size):
    """Whether it failed could depend on the holder's own cells, and a contributor would see it."""
    columns = np.sign(CLINIC[:, [0, 0]] - CLINIC[:, 0].mean()).astype(np.float32) * np.float32(size)
    exact = {
        "registry": Received(
            values=columns, sigma=0.0, features=2, attenuation=np.ones(2), fidelities=np.ones(2)
        )
    }
    table = Study.of([CLINIC.copy()], CLASSES * 1.0).parties[0]
    request = make_request(table, exact, SPEC, "clinic", DATASET)
    assert request.rounded.shape == (60, request_of().rounded.shape[1] + 2)


@pytest.mark.parametrize("side", ["from_holder", "from_contributor"])
@pytest.mark.parametrize("lost", range(7))
def test_a_link_that_breaks_at_any_message_loses_nothing(pair, monkeypatch, side, lost):
    count, request = iter(range(99)), request_of()

    def breaking(data):
        if next(count) == lost:
            raise ConnectionError
        return data

    pair.pay()
    monkeypatch.setattr(release, "discrete_gaussian", lambda sigma, count: np.zeros(count, int))
    with pytest.raises(ConnectionError):
        asyncio.run(pair.attempt(request, pipes(**{side: breaking})))
    for _ in range(2):
        asyncio.run(pair.attempt(request))
    units = np.array(Coding(request.weights, request.bits).units[1:])
    expected = (coarsened(request.rounded, request.bits) * units).T @ pair.scores
    assert list(pair.received.sums[pair.scores.shape[1] :]) == expected.ravel().tolist()
    assert [e.event for e in pair.lab.audit.entries("run")] == ["release", "release"]


@pytest.mark.parametrize(
    ("weights", "bits"),
    [
        ([1], []),
        ([1, 0], []),
        ([1, 5], []),
        ([1] * 201, []),
        ([1, 1], [1]),
        ([1, 1], [7]),
        ([1, 1], [2, 2]),
    ],
)
def test_weights_and_bits_beyond_the_limits_are_refused(pair, weights, bits):
    rounded = np.zeros((60, len(weights) - 1), np.int8)
    request = Request(np.ones(60, bool), rounded, weights, [], bits=bits)
    with pytest.raises(ProtocolError, match="malformed"):
        asyncio.run(pair.pay().attempt(request))


@pytest.mark.filterwarnings("error")
def test_a_contributor_sees_the_same_of_ordinary_separable_and_empty_data(store):
    empty = make_spec("study", effect="x0", epsilon=1, loss="logistic", where="clinic=x1 > 1e9")
    requests = [
        request_of(),
        request_of(CLINIC[:, 0] > CLINIC[:, 0].mean()),
        request_of(NUMBER > 99),
    ]
    requests.append(request_of(spec=empty))
    assert [request.fitted.sum() for request in requests] == [60, 60, 0, 0]

    def view(request):
        seen = asyncio.run(Pair(store(), store()).pay().attempt(request))[1].seen
        return seen[0][34:], [len(message) for message in seen]

    assert len({str(view(request)) for request in requests}) == 1
    trimmed = replace(
        requests[0],
        rounded=requests[0].rounded[:, 1:],
        weights=requests[0].weights[1:],
        bits=requests[0].bits[1:],
    )
    assert view(trimmed) != view(requests[0])


def with_own_allowance(real, query, words, exact, allowance):
    parts = [ChargePart(name, share, "clinic", False) for name, share in allowance.shares.items()]
    return real(query, words, exact, HolderAllowance(0.01, parts, "clinic"))


def with_exact_products(real, query, words, exact, allowance):
    query.add_noise(words.contents.split(exact)[0], exact[:0], allowance)
    return SumsRelease(products=words.contents.split(exact)[1].tolist())


def twice(real, *arguments):
    real(*arguments)
    return real(*arguments)


@pytest.mark.parametrize("planted", [with_own_allowance, with_exact_products, twice])
def test_sums_with_too_little_noise_or_a_second_draw_never_leave(pair, monkeypatch, planted):
    monkeypatch.setattr(contributor, "noisy_release", partial(planted, contributor.noisy_release))
    with pytest.raises((UsageError, ValueError), match="noise"):
        asyncio.run(pair.pay().attempt(request_of(), ends := pipes()))
    assert ends[1].seen[-1] == b"stored"
    assert len(ends[0].seen[-1]) > 1000  # The last batch of the transfer, and no release.
    assert not pair.lab.follow_ups.released("run")


def test_the_ledger_has_what_each_part_of_the_charge_has_used(pair):
    def drawn():
        return {(part.name, part.holder): part.is_drawn for part in pair.lab.ledger.parts("run")}

    pair.pay()
    later = [("sums", "clinic"), ("products", "clinic")]
    first = [("medians", ""), ("histograms", ""), ("outliers", "")]
    assert drawn() == dict.fromkeys(first, True) | dict.fromkeys(later, False)
    assert 0.9999 < sum(part.share for part in pair.lab.ledger.parts("run")) <= 1
    asyncio.run(pair.attempt(request_of()))
    assert all(drawn().values())
    assert not pair.lab.ledger.allowance_for("run", "clinic").shares


def test_the_labs_plain_product_gives_what_the_transfer_does(monkeypatch):
    """Two holders and a contributor, so that sketches are among the columns too."""
    blocks, response = confounded(300, (2, 1, 2))
    tables = dict(zip("abc", Study.of(blocks, response).parties, strict=True))
    plan = plan_for(make_spec("study", method="sums", epsilon=9), [*tables], ["a", "c"])
    monkeypatch.setattr(release, "discrete_gaussian", lambda sigma, count: np.arange(count))

    def sums_by(way):
        with exchanged(plan, tables, dict.fromkeys(tables, DATASET), way) as receipts:
            messages = [m for each in receipts.values() for m in each.follow_ups.values()]
        return [(m.sums[:], m.products[:]) for m in map(SumsRelease.FromString, messages)]

    assert len(plain := sums_by(PLAIN)) == 4
    assert plain == sums_by(OBLIVIOUS)
