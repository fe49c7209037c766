"""Prometheus metrics. They are plain HTTP for anyone who can reach the port, so none is private.

The library's own metrics of the process are left out: its time and memory depend on the cells.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pride_protocol.names import Address
from pride_protocol.transport import cannot_listen

if TYPE_CHECKING:
    from prometheus_client import Metric

_MOST_CALLERS = 8
"""The most connections that may be open at once. Further ones are closed without a wait, so that
idle callers cannot use up the open files."""

_REQUEST_SECONDS = 5
"""How long a caller may take to send its request, in seconds."""


@dataclass(frozen=True)
class Measure:
    """One metric and its present value."""

    name: str
    """The name less its prefix pride_. A counter's ends in _total, and any other is a gauge."""
    meaning: str
    value: float | Mapping[str, float]
    """The metric's one number, or a number for each value of the `label`."""
    label: str = ""


@asynccontextmanager
async def serving_metrics(
    address: Address | None, measure: Callable[[], Iterable[Measure]]
) -> AsyncIterator[None]:
    """Answer any request at the `address`, if there is one, with what `measure` gives then.

    The library's own server is not used, because idle callers can make it use up the open files.
    """
    if address is None:
        yield
        return
    callers: set[asyncio.StreamWriter] = set()

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        callers.add(writer)
        try:
            with suppress(OSError, EOFError, asyncio.LimitOverrunError):
                async with asyncio.timeout(
                    _REQUEST_SECONDS if len(callers) <= _MOST_CALLERS else 0
                ):
                    await reader.readuntil(b"\r\n\r\n")
                    writer.write(_page(measure()))
        finally:
            callers.remove(writer)
            writer.close()

    try:
        server = await asyncio.start_server(answer, address.host, address.port)
    except OSError:
        raise cannot_listen(address, "metrics_listen") from None
    with closing(server):
        yield


def _page(measures: Iterable[Measure]) -> bytes:
    """The whole HTTP response, with the `measures` in Prometheus' text format."""
    from prometheus_client import CollectorRegistry, generate_latest  # Slow to load.

    class Collector:
        def collect(self) -> list["Metric"]:
            return [_family(each) for each in measures]

    (registry := CollectorRegistry()).register(Collector())
    head = b"HTTP/1.0 200 OK\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\r\n"
    return head + generate_latest(registry)


def _family(measure: Measure) -> "Metric":
    from prometheus_client import Metric

    name = f"pride_{measure.name}"
    value = measure.value
    kind = "counter" if name.endswith("_total") else "gauge"
    family = Metric(name.removesuffix("_total"), measure.meaning, kind)
    for key, number in value.items() if isinstance(value, Mapping) else [("", value)]:
        family.add_sample(name, {measure.label: key} if measure.label else {}, number)
    return family
