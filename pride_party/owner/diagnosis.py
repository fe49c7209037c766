"""What `pride-party check` finds out about the certificate, the clock, the network and the pins."""

import asyncio
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import grpc

from pride_party.config import PartyConfig
from pride_party.site.keys import party_credentials, pin
from pride_protocol.certificates import COORDINATOR, Credentials, Identity, expiry, fingerprint
from pride_protocol.errors import PrideError
from pride_protocol.plan import Member
from pride_protocol.transport import call_failed, connect, dial, dial_peer
from pride_protocol.v1.coordinator_pb2 import DescribeRequest
from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceStub

_DESCRIBE_SECONDS = 10
"""The deadline of the call that tests the coordinator, in seconds."""

_MOST_SKEW_SECONDS = 300
"""How far the site's clock may be from the coordinator's, in seconds. A clock that is further off
is surely not kept by NTP."""

_LEAST_VALIDITY_LEFT = timedelta(days=30)
"""The time left on a certificate below which it is a problem. A running daemon would have renewed
it long before, at half of its lifetime."""

_ASK_FOR_PIN = "Ask its owner for the NAME@FINGERPRINT that `pride-party check` shows there."

_NETWORK_DISKS = ("nfs", "cifs", "smb", "9p", "ceph", "lustre", "fuse.sshfs", "fuse.glusterfs")
"""How the names of network file systems start, in the table of mounts."""

_MOUNTS = Path("/proc/self/mounts")
"""Linux's table of mounted file systems."""


@dataclass(frozen=True)
class Finding:
    """The outcome of one test of `pride-party check`."""

    subject: str
    ok: bool
    detail: str
    is_next_step: bool = False
    """Whether the subject is a part of the set-up that is still to come."""

    @property
    def verdict(self) -> str:
        return "next" if self.is_next_step else "ok" if self.ok else "PROBLEM"


async def diagnose(config: PartyConfig) -> list[Finding]:
    """Test the certificate, the listener, the coordinator, the clock and each peer."""
    try:
        credentials = party_credentials(config.state)
    except PrideError:
        step = "Not joined yet. Next: pride-party join INVITATION"
        return [Finding("certificate", True, step, is_next_step=True), *_disk(config.state)]
    end = expiry(credentials.certificate)
    detail = f"{pin(credentials.certificate)}, valid until {end:%Y-%m-%d}."
    if end < datetime.now(UTC):
        return [Finding("certificate", False, f"{detail} Join again, with a new invitation.")]
    found = [_certificate(credentials.certificate, detail), *_disk(config.state), _inbound(config)]
    proxy = config.proxy_for(config.coordinator)
    try:
        async with dial(config.coordinator, COORDINATOR, credentials, proxy) as channel:
            reply = await CoordinatorServiceStub(channel).Describe(
                DescribeRequest(), timeout=_DESCRIBE_SECONDS
            )
    except grpc.aio.AioRpcError as error:
        reason = call_failed(error, config.coordinator, "pride-coordinator serve", proxy)
        return [*found, Finding("coordinator", False, str(reason))]
    route = f" through the proxy at {proxy}" if proxy else ""
    found.append(Finding("coordinator", True, f"Reached at {config.coordinator}{route}."))
    if config.relay:
        refusal = "The coordinator does not relay. Ask its operator to set `relay = true`."
        found.append(Finding("relay", reply.relay, "It is on." if reply.relay else refusal))
    skew = time.time() - reply.time
    advice = (
        ""
        if abs(skew) < _MOST_SKEW_SECONDS
        else " Set it by NTP, or certificates and logs go wrong."
    )
    peers = [Member.from_wire(peer) for peer in reply.peers]
    return [
        *found,
        Finding("clock", not advice, f"{skew:+.0f} s from the coordinator's.{advice}"),
        *await asyncio.gather(*(_reach(peer, credentials, config) for peer in peers)),
        *_pins(config, [credentials.certificate, *(peer.certificate for peer in peers)]),
    ]


def _pins(config: PartyConfig, certificates: list[bytes]) -> list[Finding]:
    """Compare `peers` with the `certificates` that runs would carry.

    The coordinator's fingerprint is not shown, because an owner who copied it would pin nothing.
    """
    keys = {Identity.of(each).name: fingerprint(each) for each in certificates}
    found: dict[str, Finding] = {}
    for section, dataset in config.datasets.items():
        for name in dict.fromkeys(peer.name for peer in dataset.peers or ()):
            pins = {peer.fingerprint for peer in dataset.peers or () if peer.name == name} - {None}
            if name not in keys:
                fault = "no party of that name has connected. Correct it, or wait for that party."
            elif pins and keys[name] not in pins:
                fault = "pins another key than the one it joined with. " + _ASK_FOR_PIN
            elif dataset.require_pins and not pins:
                fault = "does not pin its key, and `require_pins` is set. " + _ASK_FOR_PIN
            else:
                if pins:
                    found.setdefault(
                        name, Finding(f"pin of {name}", True, "It is that party's key.")
                    )
                continue
            detail = f'`peers` of "{section}" lists {name}, but {fault}'
            found[name] = Finding(f"pin of {name}", False, detail)
    return [*found.values()]


def _certificate(certificate: bytes, detail: str) -> Finding:
    if expiry(certificate) - datetime.now(UTC) > _LEAST_VALIDITY_LEFT:
        return Finding("certificate", True, detail)
    advice = "A running daemon would have renewed it. Start the daemon, or read its log."
    return Finding("certificate", False, f"{detail} {advice}")


def _disk(state: Path) -> list[Finding]:
    """A problem if the `state` folder is on a network disk, and otherwise no finding.

    SQLite's locks do not hold on a network disk, and the ledger depends on them.
    """
    mounts = [line.split() for line in _MOUNTS.read_text().splitlines()] if _MOUNTS.exists() else []
    kinds = {Path(point.replace("\\040", " ")): kind for _, point, kind, *_ in mounts}
    folder = state.resolve()
    kind = next((kinds[path] for path in (folder, *folder.parents) if path in kinds), "")
    detail = f"{state} is on a network disk ({kind}). Move it to a local one, and set `state`."
    return [Finding("state", False, detail)] if kind.startswith(_NETWORK_DISKS) else []


def _inbound(config: PartyConfig) -> Finding:
    """Whether peers can reach this party, as far as its configuration shows."""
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
    """Whether this party and the `peer` can talk. A peer that listens is dialled."""
    subject = f"peer {peer.name}"
    if peer.address is None:
        if config.listen:
            return Finding(subject, True, "It only dials out.")
        if config.relay and peer.relay:
            return Finding(subject, True, "It only dials out, and allows the relay.")
        return Finding(
            subject,
            False,
            "It only dials out. So does this party, so no release can pass between them. Set "
            "`listen` at one site, or `relay = true` at both and at the coordinator.",
        )
    proxy = config.proxy_for(peer.address)
    async with dial_peer(peer.address, peer, credentials, proxy) as channel:
        try:
            await connect(channel, 1)
        except grpc.aio.AioRpcError as error:
            reason = call_failed(error, peer.address, "pride-party serve", proxy)
            return Finding(subject, False, str(reason))
    return Finding(subject, True, f"Reached at {peer.address}.")
