"""Channels and listeners. Mutual TLS is the only kind that this module can make."""

import asyncio
import logging
import re
import signal
import socket
import traceback
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

import grpc
from grpc_health.v1 import health as standard_health
from grpc_health.v1.health_pb2 import HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import add_HealthServicer_to_server
from grpc_reflection.v1alpha import reflection

from pride_protocol.certificates import Credentials, Identity, fingerprint
from pride_protocol.errors import PrideError
from pride_protocol.names import Address

PROTOCOL = 1
"""It changes only if an older side could misread a newer one."""

CALL_SECONDS = 20
"""The deadline of a call that does no heavy work."""

CHUNK_BYTES = 10**6
"""With its framing, a chunk stays below 1 MiB. Just above that, it crosses more slowly."""

Context = grpc.aio.ServicerContext[Any, Any]

_log = logging.getLogger("pride")

# Pings come from gRPC's own threads, so a long computation does not silence them.
_KEEPALIVE: list[tuple[str, int | str]] = [
    ("grpc.keepalive_time_ms", 4_000),
    ("grpc.keepalive_timeout_ms", 8_000),
    ("grpc.http2.ping_timeout_ms", 8_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
]


class RefusalError(PrideError):
    """A call that a servicer turns down. The caller reads the message."""

    def __init__(self, message: str, status: grpc.StatusCode = grpc.StatusCode.PERMISSION_DENIED):
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Caller:
    identity: Identity
    fingerprint: str


def dial(
    address: Address,
    callee: Identity,
    credentials: Credentials,
    proxy: Address | None = None,
    large_replies: bool = False,
) -> grpc.aio.Channel:
    """A channel that opens only if `credentials.authority` vouches for the callee's name.

    To trust one key alone, give the callee's own certificate as the authority. Messages keep
    to gRPC's limit of 4 MiB, unless a command asks its own daemon for `large_replies`.
    """
    tls = grpc.ssl_channel_credentials(
        credentials.authority, credentials.key, credentials.certificate
    )
    options = [
        *_KEEPALIVE,
        ("grpc.ssl_target_name_override", callee.hostname),
        ("grpc.enable_http_proxy", int(bool(proxy) or not address.is_loopback)),
        ("grpc.primary_user_agent", f"pride-protocol/{PROTOCOL}"),
        ("grpc.initial_reconnect_backoff_ms", 200),
        ("grpc.max_reconnect_backoff_ms", 2_000),
        ("grpc.use_local_subchannel_pool", 1),  # A new channel does not inherit an old backoff.
    ]
    if proxy:
        options.append(("grpc.http_proxy", f"http://{proxy}"))
    if large_replies:
        options.append(("grpc.max_receive_message_length", -1))
    return grpc.aio.secure_channel(f"dns:///{address}", tls, options)


def new_server() -> grpc.aio.Server:
    """A gRPC server with PrIDE's keepalive. `listening` gives it its port."""
    return grpc.aio.server(
        options=[
            *_KEEPALIVE,
            ("grpc.http2.min_ping_interval_without_data_ms", 1_000),
            ("grpc.so_reuseport", 0),  # Otherwise two daemons would share one port in silence.
        ]
    )


@asynccontextmanager
async def listening(
    server: grpc.aio.Server, address: Address, credentials: Credentials, setting: str, service: str
) -> AsyncIterator[int]:
    """Serve callers that `credentials.authority` has certified, and yield the port."""
    tls = grpc.ssl_server_credentials(
        [(credentials.key, credentials.certificate)],
        credentials.authority,
        require_client_auth=True,
    )
    service, health = f"pride.v1.{service}", standard_health.aio.HealthServicer()
    await health.set(service, HealthCheckResponse.SERVING)
    add_HealthServicer_to_server(health, server)
    reflection.enable_server_reflection(
        [service, "grpc.health.v1.Health", reflection.SERVICE_NAME], server
    )
    try:
        port = server.add_secure_port(str(address), tls)
    except RuntimeError:
        raise PrideError(
            f"Cannot listen on {address}: {_why_not(address)}. Stop the program that uses the "
            f"port, or change `{setting}` in the configuration."
        ) from None
    await server.start()
    try:
        yield port
    finally:
        await server.stop(0.5)


def _why_not(address: Address) -> str:
    """gRPC keeps the reason to itself, so ask the system again."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        with socket.socket(family) as probe:
            probe.bind((address.host, address.port))
    except OSError as error:
        return str(error.strerror).lower()
    return "address already in use"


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


async def race(*jobs: Awaitable[None]) -> None:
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


def call_failed(error: grpc.aio.AioRpcError, address: Address, command: str) -> PrideError:
    """Put a command line's failed call into words. `command` starts the daemon it called."""
    details = error.details() or ""
    if error.code() not in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
        return PrideError(details)
    if "handshake" in details.lower():
        return PrideError(
            f"The program at {address} did not pass the TLS handshake. Check that the address is "
            "that of this federation, and that both machines' clocks are right."
        )
    return PrideError(f"No answer from {address}. Check that `{command}` is running there.")
