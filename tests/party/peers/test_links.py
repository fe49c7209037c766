"""Links between real servicers, whichever side of a pair dials."""

import asyncio
import hashlib
from contextlib import AsyncExitStack
from dataclasses import replace
from types import SimpleNamespace

import pytest

from pride_party.daemon.peer_servicer import PeerServicer
from pride_party.peers.links import Links
from pride_protocol.names import Address
from pride_protocol.plan import Member, Plan
from pride_protocol.transport import CHUNK_BYTES, listening, new_server
from pride_protocol.v1.peer_pb2_grpc import add_PeerServiceServicer_to_server
from pride_protocol.v1.run_pb2 import ROUND_MATCH
from tests.harness import Network, make_spec

NAMES = ("a", "b", "c")


class AllPairs(Plan):
    def linked_to(self, member, step):
        return [other for other in self.members if other != member]


def messages(sender, receiver):
    return [f"{sender} to {receiver}".encode(), b"", sender.encode() * (2 * CHUNK_BYTES + 1)]


async def talk(rounds, name):
    async def send(link):
        for message in messages(name, link.peer.name):
            await link.send(message)

    async def receive(link):
        assert [await link.receive(2**22) for _ in range(3)] == messages(link.peer.name, name)

    async with rounds.links.opened(rounds.plan, rounds.me, ROUND_MATCH, 1) as links:
        await asyncio.gather(*map(send, links), *map(receive, links))


@pytest.mark.parametrize("dials_only", [None, *NAMES])
def test_messages_arrive_whole_and_in_order_and_each_link_is_logged(tmp_path, dials_only):
    network = Network(tmp_path)

    async def check():
        async with AsyncExitStack() as stack:
            parties, members = {}, []
            for name in NAMES:
                network.add(name, {})
                store = stack.enter_context(network.store(name))
                site = network.site(name, store)
                rounds = SimpleNamespace(links=Links(site, lambda: None), review=lambda: None)
                parties[name], address, server = rounds, None, new_server()
                if name != dials_only:
                    servicer = PeerServicer(site, {"run": SimpleNamespace(rounds=rounds)})
                    add_PeerServiceServicer_to_server(servicer, server)
                    address = Address("127.0.0.1", 0)
                    serving = listening(server, address, site.credentials, "listen", "PeerService")
                    address = replace(address, port=await stack.enter_async_context(serving))
                members.append(Member(name, address, name == "a", site.credentials.certificate))
            plan = AllPairs("run", make_spec("study", method="local"), tuple(members))
            for name, rounds in parties.items():
                rounds.plan, rounds.me = plan, plan.member(name)
            await asyncio.gather(*(talk(rounds, name) for name, rounds in parties.items()))

    asyncio.run(check())
    with network.store("b") as store:
        opened, closed = (entry for entry in store.audit.entries() if entry.peer == "c")
    sent = b"".join(messages("b", "c"))
    assert opened.detail == "opened a link"
    assert closed.detail.startswith(f"sent {len(sent)} bytes, and received {len(sent)}: blinded")
    assert closed.sha256 == hashlib.sha256(sent).hexdigest()
