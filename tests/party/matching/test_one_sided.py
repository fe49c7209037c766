"""The one-sided match, between honest parties and against dishonest ones."""

import asyncio
import os

import numpy as np
import pytest
from nacl import bindings
from scipy.stats import chisquare, spearmanr

from pride_party.matching import one_sided
from pride_party.matching.one_sided import Answer, OneSidedMatch, answer, ask
from tests.party.matching.test_intersection import Pipe

ABSENT = -1
PEOPLE = [f"person {number:03d}" for number in range(200)]
with_and_without_guard = pytest.mark.parametrize("is_guarded", [True, False])


def match(hidden_ids, other, length=32, **faults):
    """The hidden party's rows, what `other` gives for its end of the link, and that end."""

    async def run():
        up, down = asyncio.Queue(), asyncio.Queue()
        theirs = OneSidedMatch(Pipe(up, down, **faults), b"salt", 1000)
        found, answered = await asyncio.gather(
            ask(OneSidedMatch(Pipe(down, up), b"salt", 1000), hidden_ids, length), other(theirs)
        )
        return found.rows(ABSENT), answered, theirs.link

    return asyncio.run(run())


def honest(ids):
    return lambda side: answer(side, ids)


def points_in(message):
    return [message[start : start + 32] for start in range(0, len(message), 32)]


@pytest.mark.parametrize("hidden", [PEOPLE[:32], PEOPLE[90:110], PEOPLE[99:120], PEOPLE[150:151]])
def test_the_hidden_party_finds_its_people_in_the_others_order(hidden):
    rows, (order, length), _ = match(hidden, honest(PEOPLE[:100]))
    assert (length, sorted(order)) == (32, [*range(100)])
    expected = [PEOPLE[row] if PEOPLE[row] in hidden else None for row in order]
    assert [None if row == ABSENT else hidden[row] for row in rows] == expected


@with_and_without_guard
def test_the_order_of_rows_is_new_in_each_run_and_not_the_files(monkeypatch, is_guarded):
    if not is_guarded:
        monkeypatch.setattr(one_sided, "_random_scalar", lambda: bytes([7]) + bytes(31))
    first, second = (match(PEOPLE[:5], honest(PEOPLE))[1][0] for _ in range(2))
    assert abs(spearmanr(first, range(200)).statistic) < 0.45  # Over six standard errors.
    assert (abs(spearmanr(np.argsort(first), np.argsort(second)).statistic) < 0.45) == is_guarded


def test_the_order_of_the_others_file_leaves_no_trace_in_its_message(monkeypatch):
    monkeypatch.setattr(one_sided, "_random_scalar", lambda: bytes([7]) + bytes(31))
    sent = []
    for ids in (PEOPLE, PEOPLE[::-1]):
        match(PEOPLE[:5], honest(ids), tamper=lambda data: sent.append(data) or data)
    assert sent[1] == sent[3]


def odd_points(link):
    """How many of the first message's points a peer who knows all IDs can set apart."""
    points = points_in(link.seen[0])
    known = {*map(one_sided._point_of, OneSidedMatch(None, b"salt", 0).digests(PEOPLE))}
    return sum(
        point in known
        or points.count(point) > 1
        or not bindings.crypto_core_ed25519_is_valid_point(point)
        for point in points
    )


@pytest.mark.parametrize("people", [1, 200])
def test_padding_cannot_be_told_from_ids(people):
    link = match(PEOPLE[:people], honest(PEOPLE[:3]), length=256)[2]
    assert (len(link.seen), len(link.seen[0]), odd_points(link)) == (1, 256 * 32, 0)
    middles = np.frombuffer(link.seen[0], np.uint8).reshape(256, 32)[:, :31]
    assert chisquare(np.bincount(middles.ravel(), minlength=256)).pvalue > 1e-9


def test_padding_can_be_told_from_ids_without_blinding(monkeypatch):
    monkeypatch.setattr(one_sided, "_blinding_scalars", lambda n: [b"\1" + bytes(31)] * n)
    assert odd_points(match(PEOPLE[:20], honest(PEOPLE[:3]))[2]) == 20


@with_and_without_guard
def test_a_person_is_at_no_known_place_of_the_padded_list(monkeypatch, is_guarded):
    """The peer answers only the first place properly, and lists only the first person."""
    if not is_guarded:
        monkeypatch.setattr(one_sided, "permutation", np.arange)

    def spoil_the_rest(data):
        return data[:32] * (len(data) // 32) if len(data) > 16 else data

    found = [
        match(PEOPLE[:1], honest(PEOPLE[:1]), 16, tamper=spoil_the_rest)[0][0] for _ in range(12)
    ]
    assert (found != [0] * 12) == is_guarded


def rows_by_listed_tag(self, absent):
    """A lookup from the other's list, which places a person as often as that lists them."""
    own = dict(zip(self.own_tags.tolist(), self.file_rows.tolist(), strict=True))
    return np.array([own.get(tag, absent) for tag in self.listed_tags.tolist()])


def rows_changed_by_one_person(peer):
    """How many more rows are filled with the first person in the file, in an average run."""
    with_one, without = (
        np.mean([(match(ids, peer, 8)[0] != ABSENT).sum() for _ in range(6)])
        for ids in (PEOPLE[:8], PEOPLE[1:8])
    )
    return with_one - without


@with_and_without_guard
def test_a_person_who_is_listed_many_times_fills_one_row(monkeypatch, is_guarded):
    if not is_guarded:
        monkeypatch.setattr(Answer, "rows", rows_by_listed_tag)
    changed = rows_changed_by_one_person(honest([PEOPLE[0]] * 50 + PEOPLE[5:20]))
    assert changed == (1 if is_guarded else 50)


async def answer_with_multiples_of_one_point(side):
    """Answer place j with j + 1 times the first point, and list each person for every place.

    Under one shared scalar, all hidden people match if the first place has the target.
    """
    points = points_in(await side.link.receive(10**6))
    factors = [bytes([j + 1]) + bytes(31) for j in range(len(points))]
    await side.link.send(b"".join(one_sided._times(factor, points[0]) for factor in factors))
    target, *others = side.digests(PEOPLE[:8])
    guesses = [one_sided._times(factor, one_sided._point_of(target)) for factor in factors]
    tags = [one_sided._tag(digest, guess) for digest in (target, *others) for guess in guesses]
    await side.link.send(b"".join(sorted(tags)))


@with_and_without_guard
def test_multiples_of_one_point_do_not_hang_all_rows_on_one_person(monkeypatch, is_guarded):
    monkeypatch.setattr(one_sided, "permutation", np.arange)  # The peer's luckiest shuffle.
    if not is_guarded:
        scalar = one_sided._random_scalar()
        monkeypatch.setattr(one_sided, "_blinding_scalars", lambda count: [scalar] * count)
    assert rows_changed_by_one_person(answer_with_multiples_of_one_point) == (
        1 if is_guarded else 8
    )


def with_part_of_order_two(point):
    return bindings.crypto_core_ed25519_add(point, b"\xec" + b"\xff" * 30 + b"\x7f")


BAD_POINTS = {
    "identity": lambda point: b"\1" + bytes(31),
    "off the curve": lambda point: b"\2" + bytes(31),
    "not canonical": lambda point: b"\xff" * 31 + b"\x7f",
    "mixed order": with_part_of_order_two,
}


@pytest.mark.parametrize("spoil", BAD_POINTS.values(), ids=list(BAD_POINTS))
@pytest.mark.parametrize("people", [0, 32])
def test_the_hidden_party_refuses_a_bad_point_whether_or_not_that_is_padding(spoil, people):
    def tamper(data):
        return data[:-32] + spoil(data[-32:]) if len(data) == 32 * 32 else data

    with pytest.raises(ConnectionError, match="invalid point"):
        match(PEOPLE[:people], honest(PEOPLE[:3]), tamper=tamper)


@pytest.mark.parametrize("spoil", BAD_POINTS.values(), ids=list(BAD_POINTS))
def test_the_other_party_multiplies_no_bad_point(spoil):
    async def run():
        inbox, outbox = asyncio.Queue(), asyncio.Queue()
        inbox.put_nowait(spoil(one_sided._point_of(os.urandom(32))))
        with pytest.raises(ConnectionError, match="invalid point"):
            await answer(OneSidedMatch(Pipe(inbox, outbox), b"salt", 10), PEOPLE[:3])
        return outbox.empty()

    assert asyncio.run(run())


@pytest.mark.parametrize(
    ("tamper", "reason"),
    [
        (lambda data: data[16:] + data[:16] if len(data) == 48 else data, "not sorted"),
        (lambda data: b"" if len(data) == 48 else data, "empty"),
        (lambda data: data[32:] if len(data) > 48 else data, "another length"),
        (lambda data: data[1:], "part of a point"),
    ],
)
def test_a_malformed_answer_is_refused(tamper, reason):
    with pytest.raises(ConnectionError, match=reason):
        match(PEOPLE[:5], honest(PEOPLE[:3]), tamper=tamper)
