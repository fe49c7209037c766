"""Renewing the party's certificate. Its key stays, so its peers' pins do too."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace

import grpc

from pride_party.site.site import Site
from pride_protocol.certificates import COORDINATOR, expiry, is_due, signing_request
from pride_protocol.errors import PrideError
from pride_protocol.state import save_credentials
from pride_protocol.transport import CALL_SECONDS, call_failed, connect, dial
from pride_protocol.v1.coordinator_pb2 import RenewRequest
from pride_protocol.v1.coordinator_pb2_grpc import CoordinatorServiceStub

_log = logging.getLogger("pride")

_RENEWAL_POLL_SECONDS = 600
"""The time between two checks of whether the certificate is due for renewal, in seconds."""


async def until_renewed(site: Site, is_idle: Callable[[], bool]) -> None:
    """Return once a new certificate is stored. It is asked for when due, if the site `is_idle`."""
    certificate = site.credentials.certificate
    while True:
        if is_due(certificate) and is_idle():
            try:
                await _renew(site)
            except (PrideError, OSError) as error:
                _log.warning(
                    "Could not renew this party's certificate, which ends on %s. %s",
                    expiry(certificate).date(),
                    error,
                )
            else:
                _log.info("Renewed this party's certificate")
                return
        await asyncio.sleep(_RENEWAL_POLL_SECONDS)


async def _renew(site: Site) -> None:
    config = site.config
    credentials = site.credentials
    request = RenewRequest(signing_request=signing_request(site.name, credentials.key))
    proxy = config.proxy_for(config.coordinator)
    async with dial(config.coordinator, COORDINATOR, credentials, proxy) as channel:
        try:
            await connect(channel, CALL_SECONDS)
            reply = await CoordinatorServiceStub(channel).Renew(request, timeout=CALL_SECONDS)
        except grpc.aio.AioRpcError as error:
            raise call_failed(error, config.coordinator, "pride-coordinator serve", proxy) from None
    save_credentials(config.state, "party", replace(credentials, certificate=reply.certificate))
