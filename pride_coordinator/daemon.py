"""The coordinator's process."""

import asyncio
import logging
from contextlib import closing

from pride_coordinator.config import CoordinatorConfig
from pride_coordinator.metrics import measures
from pride_coordinator.registry import Registry
from pride_coordinator.relay import Relay
from pride_coordinator.schedule import Schedule
from pride_coordinator.servicer import CoordinatorServicer
from pride_protocol.certificates import Role, is_due
from pride_protocol.metrics import serving_metrics
from pride_protocol.state import locked
from pride_protocol.transport import listening, new_server, until_signalled
from pride_protocol.v1.coordinator_pb2_grpc import add_CoordinatorServiceServicer_to_server


async def serve(config: CoordinatorConfig) -> None:
    """Run the coordinator until SIGINT or SIGTERM."""
    config.credentials(Role.COORDINATOR)
    with locked(config.state), closing(Registry(config)) as registry:
        await until_signalled(lambda: _serve_until_renewal(config, registry))


async def _serve_until_renewal(config: CoordinatorConfig, registry: Registry) -> None:
    config.renew()
    credentials, server = config.credentials(Role.COORDINATOR), new_server()
    schedule = Schedule(registry)
    relay = Relay(schedule, config.relay)
    servicer = CoordinatorServicer(registry, schedule, relay, config.members_may_ask)
    add_CoordinatorServiceServicer_to_server(servicer, server)
    async with (
        serving_metrics(config.metrics_listen, lambda: measures(registry, schedule, relay)),
        listening(server, config.listen, credentials, "listen", "CoordinatorService"),
    ):
        logging.getLogger("pride").info("The coordinator listens on %s", config.listen)
        with closing(schedule):
            while not is_due(credentials.certificate):  # noqa: ASYNC110 (Only the clock can tell.)
                await asyncio.sleep(3600)
