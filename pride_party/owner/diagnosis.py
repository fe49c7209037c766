"""What `pride-party check` finds out about the certificate, the clock and the network."""

import asyncio
import time
from dataclasses import dataclass
from datetime import UTC, datetime

import grpc

from pride_party.config import PartyConfig
from pride_party.peers.dialling import channel_to
from pride_party.site.keys import party_credentials, pin
from pride_protocol.certificates import COORDINATOR, Credentials, expiry
from pride_protocol.errors import PrideError
from pride_protocol.plan import Member
from pride_protocol.transport import call_failed, dial
from pride_protocol.v1.coordinator_pb2 import DescribeRequest
from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceStub

_SECONDS = 5
_MOST_SKEW = 300
"""In seconds. A clock that is further off is surely not kept by NTP."""


@dataclass(frozen=True)
class Finding:
    subject: str
    ok: bool
    detail: str


async def diagnose(config: PartyConfig) -> list[Finding]:
    """Test the certificate, the listener, the coordinator, the clock and each peer."""
    try:
        credentials = party_credentials(config.state)
    except PrideError:
        return [Finding("certificate", False, "None yet. Run: pride-party join INVITATION")]
    end = expiry(credentials.certificate)
    detail = f"{pin(credentials.certificate)}, valid until {end:%Y-%m-%d}."
    if end < datetime.now(UTC):
        return [Finding("certificate", False, f"{detail} Join again, with a new invitation.")]
    found = [Finding("certificate", True, detail), _inbound(config)]
    try:
        async with dial(config.coordinator, COORDINATOR, credentials, config.proxy) as channel:
            reply = await CoordinatorServiceStub(channel).Describe(
                DescribeRequest(), timeout=_SECONDS
            )
    except grpc.aio.AioRpcError as error:
        reason = call_failed(error, config.coordinator, "pride-coordinator serve")
        advice = f"{reason} Allow outbound TCP to {config.proxy or config.coordinator}."
        return [*found, Finding("coordinator", False, advice)]
    skew = time.time() - reply.time
    advice = "" if abs(skew) < _MOST_SKEW else " Set it by NTP, or certificates and logs go wrong."
    return [
        *found,
        Finding("coordinator", True, f"Reached at {config.coordinator}."),
        Finding("clock", not advice, f"{skew:+.0f} s from the coordinator's.{advice}"),
        *await asyncio.gather(
            *(_reach(Member.from_wire(p), credentials, config) for p in reply.peers)
        ),
    ]


def _inbound(config: PartyConfig) -> Finding:
    if config.listen is None:
        return Finding("listening", True, "This party only dials out. Open no inbound port.")
    if config.listen.is_loopback and not config.advertise:
        return Finding("listening", True, f"On {config.listen}, which only this machine can reach.")
    if not config.listen.port:
        return Finding(
            "listening", False, "On a new port at each start. Give `listen` a fixed one."
        )
    detail = f"The firewall must let peers in to TCP {config.advertise or config.listen}."
    return Finding("listening", True, detail)


async def _reach(peer: Member, credentials: Credentials, config: PartyConfig) -> Finding:
    subject = f"peer {peer.name}"
    if peer.address is None:
        advice = "" if config.listen else " So does this party, so no sketch can pass between them."
        return Finding(subject, not advice, f"It only dials out.{advice}")
    async with channel_to(peer, credentials, config.proxy) as channel:
        try:
            await asyncio.wait_for(channel.channel_ready(), _SECONDS)
        except TimeoutError:
            advice = f"If it is running, allow TCP to {peer.address}: outbound here, inbound there."
            return Finding(subject, False, f"No answer. {advice}")
    return Finding(subject, True, f"Reached at {peer.address}.")
