import asyncio
import random

import pytest

from pride_party.matching.intersection import Query, intersect_at_hub, intersect_at_spoke


class Pipe:
    def __init__(self, inbox, outbox, tamper=lambda data: data):
        self.inbox, self.outbox, self.tamper, self.seen = inbox, outbox, tamper, []

    async def send(self, data):
        self.outbox.put_nowait(self.tamper(data))

    async def receive(self, limit):
        self.seen.append(await self.inbox.get())
        if len(self.seen[-1]) > limit:
            raise self.broken("too long")
        return self.seen[-1]

    def broken(self, reason):
        return ConnectionError(reason)


def intersect(lists, abstaining=(), limit=1000, needs_all=False, **faults):
    """Each party's shared items, and the two ends of each link."""

    async def run():
        queues = [(asyncio.Queue(), asyncio.Queue()) for _ in lists[1:]]
        at_hub = [Pipe(up, down) for up, down in queues]
        at_spokes = [Pipe(down, up, **faults) for up, down in queues]
        places = await asyncio.gather(
            intersect_at_hub(
                Query(lists[0], b"salt", limit, abstaining, needs_all=needs_all), at_hub
            ),
            *(
                intersect_at_spoke(
                    Query(items, b"salt", limit), link, len(queues), link is at_spokes[-1]
                )
                for items, link in zip(lists[1:], at_spokes, strict=True)
            ),
        )
        shared = [{items[i] for i in found} for items, found in zip(lists, places, strict=True)]
        return shared, at_hub, at_spokes

    return asyncio.run(run())


def cohorts(parties, seed):
    draw = random.Random(seed)
    people = [b"person %d" % number for number in range(80)]
    return [draw.sample(people, draw.choice([1, 40, 70, 75, 80])) for _ in range(parties)]


@pytest.mark.parametrize("parties", [2, 3, 4, 5])
def test_every_party_gets_the_plain_intersection(parties):
    for seed in range(8):
        lists = cohorts(parties, seed)
        assert intersect(lists)[0] == [set(lists[0]).intersection(*lists)] * parties


@pytest.mark.parametrize("absent", [0, 1, 2])
def test_an_empty_list_counts_unless_its_party_is_meant_to_abstain(absent):
    lists = [[b"same"], [b"same"]]
    lists.insert(absent, [])
    assert intersect(lists, [absent])[0] == [set(items) for items in lists]
    assert intersect(lists)[0] == [set()] * 3


@pytest.mark.parametrize("absent", [0, 1, 2])
def test_a_comparison_that_needs_all_tells_nothing_if_one_stays_out(absent):
    lists = [[b"one"], [b"another"]]
    lists.insert(absent, [])
    assert intersect(lists, needs_all=True)[0] == [set(items) for items in lists]
    assert intersect(lists, [absent], needs_all=True)[0] == [set()] * 3


def test_no_spoke_sees_a_point_twice_and_no_run_repeats_another():
    lists = [[b"%d" % number for number in range(33)]] * 4

    def points(link):
        whole = [data for data in link.seen if len(data) == 33 * 32]
        return [data[start : start + 32] for data in whole for start in range(0, len(data), 32)]

    seen = [point for _ in range(2) for link in intersect(lists)[2] for point in points(link)]
    assert len(set(seen)) == len(seen) == 2 * 3 * 3 * 33


def test_the_hubs_list_comes_back_in_an_order_that_the_hub_does_not_know():
    people = [b"%d" % number for number in range(100)]
    _, at_hub, at_spokes = intersect([people, people[:50], people])
    shuffled, restored = at_spokes[-1].seen[-1], at_hub[-1].seen[-1]
    assert sum(shuffled) == sum(restored) == 50
    assert shuffled != restored


@pytest.mark.parametrize(
    ("tamper", "reason"),
    [
        (lambda data: bytes(len(data)), "low order"),
        (lambda data: data[:-1], "part of a point"),
        (lambda data: data[32:], "another length"),
        (lambda data: b"\1\1" if len(data) == 2 else data, "number of shared"),
    ],
)
def test_a_broken_message_is_an_error(tamper, reason):
    with pytest.raises(ConnectionError, match=reason):
        intersect([[b"a", b"b"], [b"b", b"c"]], tamper=tamper)


def test_points_with_zero_bytes_anywhere_are_matched_like_others():
    people = [b"%d" % number for number in range(6000)]  # Some tens of their points end in 0.
    shared, _, _ = intersect([people[:5000], people[1000:]], limit=5000)
    assert shared == [set(people[1000:5000])] * 2
