"""A party's process: two listeners, and the control stream to the coordinator."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from dataclasses import replace

from pride_party.config import PartyConfig
from pride_party.daemon.asking_servicer import AskingServicer
from pride_party.daemon.control import Control
from pride_party.daemon.metrics import measures
from pride_party.daemon.owner_servicer import OwnerServicer
from pride_party.daemon.peer_servicer import PeerServicer
from pride_party.daemon.renewal import until_renewed
from pride_party.machine import return_large_arrays
from pride_party.peers.tunnel import LOOPBACK
from pride_party.site.keys import ADDRESS_FILE, owner_credentials, party_credentials, pin
from pride_party.site.policy_file import PolicyFile
from pride_party.site.site import Site
from pride_party.site.solves import Solves
from pride_party.site.store import Store
from pride_party.site.strictness import loose_settings
from pride_party.site.worker import Worker
from pride_party.site.worker_process import warm_up
from pride_protocol.errors import PrideError, RoundError
from pride_protocol.metrics import serving_metrics
from pride_protocol.names import Address
from pride_protocol.state import locked, write_private
from pride_protocol.transport import (
    SILENCE_SECONDS,
    Health,
    listening,
    new_server,
    race,
    until_signalled,
)
from pride_protocol.v1.asking_pb2_grpc import add_AskingServiceServicer_to_server
from pride_protocol.v1.owner_pb2_grpc import add_OwnerServiceServicer_to_server
from pride_protocol.v1.peer_pb2_grpc import add_PeerServiceServicer_to_server
from pride_protocol.v1.run_pb2 import ROUND_SOLVE, RUN_STATE_FAILED, RUN_STATE_RUNNING

_log = logging.getLogger("pride")

_CONFIGURATION_POLL_SECONDS = 0.5
"""The time between two looks for an edit of the configuration, in seconds."""


def serve(policy: PolicyFile, gives_way: bool) -> None:
    """Run the party whose configuration is `policy` until SIGINT or SIGTERM.

    Its solves have the lowest priority if its worker `gives_way`.
    """
    config = policy.last_read
    party_credentials(config.state)
    config.check_owner_listen()
    _check_datasets(config)
    _log_loose_settings(config)
    if not gives_way:
        _log.warning("Loose setting: --normal-priority lets peers notice a solve by its load.")
    return_large_arrays()
    warm_up()
    with closing(Worker(gives_way)) as worker:
        if any(dataset.responses for dataset in config.datasets.values()):
            worker.fork()
        asyncio.run(_serve_with(policy, worker))


async def _serve_with(policy: PolicyFile, worker: Worker) -> None:
    config = policy.last_read
    credentials = party_credentials(config.state)
    with locked(config.state), closing(Store(config.state)) as store:
        _fail_interrupted_runs(store)
        site = Site(config, credentials, store, policy, Solves(store, worker))
        try:
            await until_signalled(lambda: _serve_until_renewal(site))
        finally:
            await site.solves.close()
            await site.notifier.close()


async def _serve_until_renewal(site: Site) -> None:
    site = replace(site, credentials=party_credentials(site.config.state))
    config = site.config
    health = Health()
    await health.set(False)
    control = Control(site, health)
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(
            serving_metrics(
                config.metrics_listen, lambda: measures(site, control.runs, health.is_serving)
            )
        )
        await _serve_owner(site, control, health, stack)
        address = await _serve_peers(site, control, health, stack)
        _log.info("This is %s", pin(site.credentials.certificate))
        outbound = "It only dials out" + ", and may use the relay" * config.relay
        _log.info(f"Peers reach it at {address}" if address else outbound)
        await race(
            control.follow(address),
            until_renewed(site, lambda: not control.runs),
            _watch_configuration(site, lambda: control.announce(address)),
        )


def _check_datasets(config: PartyConfig) -> None:
    if not config.datasets:
        raise PrideError("The configuration names no data set. Next: pride-party add FILE")
    for name, dataset in config.datasets.items():
        if not dataset.file.is_file():
            raise PrideError(
                f'There is no file {dataset.file}. Correct `file` of the data set "{name}".'
            )


def _log_loose_settings(config: PartyConfig) -> None:
    for sentence in loose_settings(config):
        _log.warning("Loose setting: %s", sentence)


def _fail_interrupted_runs(store: Store) -> None:
    """Mark as failed each run that was under way when the daemon last stopped."""
    store.collect_fits()
    for record in store.runs():
        if record.state == RUN_STATE_RUNNING:
            remedy = "Ask for it to be resumed."
            if record.round == ROUND_SOLVE:
                remedy = "`pride-party coefficients` solves it again."
            record.state = RUN_STATE_FAILED
            record.error = f"This daemon stopped during the run. {remedy}"
            store.save_run(record)


async def _watch_configuration(site: Site, announce: Callable[[], None]) -> None:
    """Log each edit, and `announce` new offers. A run does not wait for this: it reads the file."""
    seen: PartyConfig | str = site.policy.last_read
    while True:
        await asyncio.sleep(_CONFIGURATION_POLL_SECONDS)
        try:
            config = site.policy.read()
        except RoundError as error:
            if str(error) != seen:
                _log.error("Every run is refused for now. %s", seen := str(error))
            continue
        if config != seen:
            _log.info("The edited data sets and their policies are in force")
            at_start = {key: getattr(site.config, key) for key in ("policy", "datasets", "notify")}
            if config.model_copy(update=at_start) != site.config:
                _log.warning("The settings above the first table need a restart of this daemon")
            _log_loose_settings(seen := config)
            announce()


async def _serve_owner(site: Site, control: Control, health: Health, stack: AsyncExitStack) -> None:
    config = site.config
    server = new_server()
    add_OwnerServiceServicer_to_server(OwnerServicer(site, control.runs), server)
    add_AskingServiceServicer_to_server(AskingServicer(control), server)
    port = await stack.enter_async_context(
        listening(
            server,
            config.owner_listen,
            owner_credentials(config.state),
            "owner_listen",
            "OwnerService",
            health,
            ["AskingService"],
        )
    )
    address = Address(config.owner_listen.host, port).from_this_machine
    write_private(config.state / ADDRESS_FILE, str(address).encode())
    stack.callback((config.state / ADDRESS_FILE).unlink, missing_ok=True)


async def _serve_peers(site: Site, control: Control, health: Health, stack: AsyncExitStack) -> str:
    """Start the peer service, and give the address that peers dial, or "" if there is none.

    A party that only dials out serves on loopback, for the relay's tunnels to end at.
    """
    config = site.config
    if (listen := config.listen or (LOOPBACK if config.relay else None)) is None:
        return ""
    server = new_server(SILENCE_SECONDS)
    add_PeerServiceServicer_to_server(PeerServicer(site, control.runs), server)
    port = await stack.enter_async_context(
        listening(server, listen, site.credentials, "listen", "PeerService", health)
    )
    control.peer_service = Address(listen.host, port).from_this_machine
    return str(config.advertise or Address(listen.host, port)) if config.listen else ""
