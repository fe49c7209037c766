"""Channels and listeners. Mutual TLS is the only kind that this module can make."""

import asyncio
import logging
import re
import signal
import socket
import traceback
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import grpc
from grpc_health.v1 import health as standard_health
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub, add_HealthServicer_to_server
from grpc_reflection.v1alpha import reflection

from pride_protocol.certificates import Credentials, Identity, fingerprint
from pride_protocol.errors import PrideError
from pride_protocol.names import Address
from pride_protocol.plan import Member
from pride_protocol.proxy import Proxy

PROTOCOL = 1
"""The version of the wire protocol. It changes only if an older side could misread a newer one."""

CALL_SECONDS = 20
"""The deadline of a call that does no heavy work, in seconds."""

CHUNK_BYTES = 10**6
"""The most bytes of data in one message of a stream. With its framing, such a chunk stays below 1
MiB. Just above that, it crosses more slowly."""

Context = grpc.aio.ServicerContext[Any, Any]

_log = logging.getLogger("pride")

SILENCE_SECONDS = 180
"""How long a call between peers may stand still while the peer can be reached, in seconds. A ping
waits behind all data that is under way, which is up to about 5 MB for each call, or 40 s at 1
Mbit/s."""

_PING_SECONDS = 8
"""How long a ping may go unanswered on a connection that is not between peers, in seconds. None of
those connections has much data under way for a ping to wait behind."""


class RefusalError(PrideError):
    """A call that a servicer turns down. The caller reads the message."""

    def __init__(self, message: str, status: grpc.StatusCode = grpc.StatusCode.PERMISSION_DENIED):
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Caller:
    """Who makes a call, by the certificate that TLS has verified: its identity and its key."""

    identity: Identity
    fingerprint: str


class Health:
    """What the standard health service says, on each listener that shares it."""

    def __init__(self) -> None:
        self.servicer = standard_health.aio.HealthServicer()
        self._services = {""}
        self.is_serving = True

    async def set(self, is_serving: bool) -> None:
        """Say whether the server, and each of its services, `is_serving`."""
        self.is_serving = is_serving
        status = HealthCheckResponse.SERVING if is_serving else HealthCheckResponse.NOT_SERVING
        for service in self._services:
            await self.servicer.set(service, status)

    async def add(self, service: str) -> None:
        """Answer for this `service` too."""
        self._services.add(service)
        await self.set(self.is_serving)


def dial(
    address: Address,
    callee: Identity,
    credentials: Credentials,
    proxy: Proxy | None = None,
    large_replies: bool = False,
    ping_seconds: int = _PING_SECONDS,
) -> grpc.aio.Channel:
    """A channel that opens only if `credentials.authority` vouches for the callee's name.

    Messages keep to gRPC's limit of 4 MiB, unless a command asks its own daemon for
    `large_replies`. The connection ends if a ping goes unanswered for `ping_seconds`.
    """
    tls = grpc.ssl_channel_credentials(
        credentials.authority, credentials.key, credentials.certificate
    )
    options = [
        *_keepalive(ping_seconds),
        ("grpc.ssl_target_name_override", callee.hostname),
        ("grpc.enable_http_proxy", 0),  # gRPC's own choice of a proxy lets no_proxy overrule ours.
        ("grpc.primary_user_agent", f"pride-protocol/{PROTOCOL}"),
        ("grpc.initial_reconnect_backoff_ms", 200),
        ("grpc.max_reconnect_backoff_ms", 2_000),
        ("grpc.use_local_subchannel_pool", 1),  # A new channel does not inherit an old backoff.
    ]
    if proxy:
        options.append(("grpc.http_connect_server", str(address)))
    if proxy and proxy.login:
        options.append(("grpc.http_connect_headers", proxy.header))
    if large_replies:
        options.append(("grpc.max_receive_message_length", -1))
    return grpc.aio.secure_channel(f"dns:///{proxy.address if proxy else address}", tls, options)


def dial_peer(
    address: Address,
    peer: Member,
    credentials: Credentials,
    proxy: Proxy | None,
    ping_seconds: int = SILENCE_SECONDS,
) -> grpc.aio.Channel:
    """A channel to a `peer`. It trusts that member's one key, and no authority."""
    pinned = replace(credentials, authority=peer.certificate)
    return dial(address, peer.identity, pinned, proxy, ping_seconds=ping_seconds)


async def connect(channel: grpc.aio.Channel, seconds: float) -> None:
    """Wait for the `channel` to connect, or raise the last failure.

    It tries for so many `seconds`, and lets a try that is then under way finish.
    """
    try:
        await asyncio.wait_for(channel.channel_ready(), seconds)
    except TimeoutError:  # Only a call tells why.
        check = HealthStub(channel).Check  # type: ignore[attr-defined]
        await check(HealthCheckRequest(), timeout=CALL_SECONDS)


def new_server(ping_seconds: int = _PING_SECONDS) -> grpc.aio.Server:
    """A gRPC server that waits `ping_seconds` for a ping's answer. `listening` gives its port."""
    return grpc.aio.server(
        options=[
            *_keepalive(ping_seconds),
            ("grpc.http2.min_ping_interval_without_data_ms", 1_000),
            ("grpc.so_reuseport", 0),  # Otherwise two daemons would share one port in silence.
        ]
    )


def _keepalive(ping_seconds: int) -> list[tuple[str, int | str]]:
    """The options that end a connection whose ping goes unanswered for `ping_seconds`.

    Pings come from gRPC's own threads, so a long computation does not silence them.
    """
    return [
        ("grpc.keepalive_time_ms", 4_000),
        ("grpc.keepalive_timeout_ms", 1_000 * ping_seconds),
        ("grpc.http2.ping_timeout_ms", 1_000 * ping_seconds),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
    ]


@asynccontextmanager
async def listening(
    server: grpc.aio.Server,
    address: Address,
    credentials: Credentials,
    setting: str,
    service: str,
    health: Health | None = None,
    further_services: Sequence[str] = (),
) -> AsyncIterator[int]:
    """Serve callers that `credentials.authority` has certified, and yield the port."""
    tls = grpc.ssl_server_credentials(
        [(credentials.key, credentials.certificate)],
        credentials.authority,
        require_client_auth=True,
    )
    services = [f"pride.v1.{name}" for name in (service, *further_services)]
    health = health or Health()
    for name in services:
        await health.add(name)
    add_HealthServicer_to_server(health.servicer, server)
    reflection.enable_server_reflection(
        [*services, "grpc.health.v1.Health", reflection.SERVICE_NAME], server
    )
    try:
        port = server.add_secure_port(str(address), tls)
    except RuntimeError:
        raise cannot_listen(address, setting) from None
    await server.start()
    try:
        yield port
    finally:
        await server.stop(0.5)


def cannot_listen(address: Address, setting: str) -> PrideError:
    """The error for a failure to listen on the `address` of this `setting`.

    gRPC hides the reason, so this tries to bind the address itself.
    """
    reason, remedy = "address already in use", "Stop the program that uses the port"
    try:
        with socket.socket(socket.AF_INET6 if ":" in address.host else socket.AF_INET) as probe:
            probe.bind((address.host, address.port))
    except PermissionError:
        reason = "permission denied"
        remedy = "For a port below 1024, give the daemon CAP_NET_BIND_SERVICE, as its unit does"
    except OSError as error:
        reason = str(error.strerror).lower()
    return PrideError(
        f"Cannot listen on {address}: {reason}. {remedy}, or change `{setting}` in the "
        "configuration."
    )


@asynccontextmanager
async def answering(context: Context) -> AsyncIterator[Caller]:
    """Wrap the body of every RPC: name its caller, and let no exception's text out by accident."""
    try:
        [certificate] = context.auth_context()["x509_pem_cert"]
        agent = dict(context.invocation_metadata() or ()).get("user-agent", "")
        if (spoken := re.match(r"pride-protocol/(\d+)", str(agent))) and spoken[1] != str(PROTOCOL):
            raise RefusalError(
                f"The callee speaks version {PROTOCOL} of the protocol, and the caller version "
                f"{spoken[1]}. Upgrade the older side.",
                grpc.StatusCode.UNIMPLEMENTED,
            )
        yield Caller(Identity.of(certificate), fingerprint(certificate))
    except RefusalError as refusal:
        await context.abort(refusal.status, str(refusal))
    except Exception as error:
        log_fault(error)
        await context.abort(grpc.StatusCode.INTERNAL, "The call failed. The callee's log has more.")


def log_fault(error: BaseException) -> None:
    """Log where an unexpected error arose, without its text, which could quote a cell."""
    frames = traceback.extract_tb(error.__traceback__)[-3:]
    places = " < ".join(f"{frame.name}:{frame.lineno}" for frame in reversed(frames))
    _log.error("Internal error: %s in %s", type(error).__name__, places)


async def race(*jobs: Awaitable[object]) -> None:
    """Run jobs until the first ends, stop the others, and raise what the first raised."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        [first, *_], _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    first.result()


async def until_signalled(serve: Callable[[], Awaitable[None]]) -> None:
    """Serve until SIGINT or SIGTERM. `serve` returns to start anew with new certificates."""

    async def for_ever() -> None:
        while True:
            await serve()

    task = asyncio.create_task(for_ever())
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(
            number, lambda: task.cancelling() or task.cancel()
        )
    with suppress(asyncio.CancelledError):
        await task


def call_failed(
    error: grpc.aio.AioRpcError, address: Address, command: str, proxy: Proxy | None = None
) -> PrideError:
    """Put a failed call into words. `command` starts the daemon that it called."""
    details = error.details() or ""
    if error.code() not in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
        return PrideError(details)
    if proxy and (reason := proxy.explain(details, address)):
        return PrideError(reason)
    route = f" through the proxy at {proxy}" if proxy else ""
    if "handshake" in details.lower() and "timed out" not in details.lower():
        return PrideError(
            f"The program at {address} did not pass the TLS handshake{route}. Check that the "
            "address is that of this federation, that nothing on the way opens TLS, and that both "
            "machines' clocks are right."
        )
    return PrideError(
        f"No answer from {address}{route}. Check that `{command}` is running there"
        + ("." if address.is_loopback else ", and that the firewalls let TCP through to it.")
    )
