"""Renewing the party's certificate. Its key stays, so its peers' pins do too."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import grpc

from pride_party.site.site import Site
from pride_protocol.certificates import COORDINATOR, is_due, signing_request
from pride_protocol.state import save_credentials
from pride_protocol.transport import CALL_SECONDS, dial
from pride_protocol.v1.coordinator_pb2 import RenewRequest
from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceStub


async def until_renewed(site: Site, is_idle: Callable[[], bool]) -> None:
    """Return once a new certificate is stored. It is asked for when due, if the site `is_idle`."""
    config, credentials = site.config, site.credentials
    request = RenewRequest(signing_request=signing_request(site.name, credentials.key))
    while True:
        if is_due(credentials.certificate) and is_idle():
            with suppress(grpc.aio.AioRpcError):
                async with dial(
                    config.coordinator, COORDINATOR, credentials, config.proxy
                ) as channel:
                    stub = CoordinatorServiceStub(channel)
                    reply = await stub.Renew(request, timeout=CALL_SECONDS, wait_for_ready=True)
                save_credentials(
                    config.state, "party", replace(credentials, certificate=reply.certificate)
                )
                logging.getLogger("pride").info("Renewed this party's certificate")
                return
        await asyncio.sleep(600)
