"""A real coordinator and real party daemons, as processes on loopback."""

import asyncio
import signal
import subprocess
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from pathlib import Path

from pride_coordinator.client import operate
from pride_coordinator.config import CoordinatorConfig
from pride_coordinator.registry import Registry
from pride_lab import folder as layout
from pride_party.config import PartyConfig
from pride_party.owner.client import own
from pride_protocol import run_status
from pride_protocol.certificates import is_due
from pride_protocol.errors import PrideError, explain
from pride_protocol.spec import RunSpec
from pride_protocol.state import locked, open_private
from pride_protocol.v1.coordinator_pb2 import RunStatus
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse
from pride_protocol.v1.run_pb2 import (
    ERROR_CODE_OFFLINE,
    ERROR_CODE_TOO_FEW_ROWS,
    LIMIT_HIDDEN_RELEASE,
    RUN_STATE_DONE,
    RUN_STATE_RUNNING,
)

_START_SECONDS = 120


class Daemon:
    def __init__(self, name: str, side: str, config: Path) -> None:
        self.name = name
        self._log = config.with_name("daemon.log")
        serve = [side, "serve", "--config", str(config)]
        serve += ["--normal-priority"] * (side == "party")  # No peer here has anything to learn.
        with open_private(self._log, "wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "pride_lab.daemon", *serve],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C reaches the lab alone, which stops them in order.
            )

    def check(self) -> None:
        """Raise, with the reason from its log, if the daemon has stopped."""
        if (status := self._process.poll()) is not None:
            _, said, error = self._log.read_text(errors="replace").rpartition("Error: ")
            reason = error.strip() if said else f"its daemon stopped with the status {status}."
            raise PrideError(f"{self.name}: {reason}")

    def ask_to_stop(self) -> None:
        """Send SIGTERM."""
        self._process.terminate()

    def wait(self) -> None:
        """Wait for the process to end, and kill it if it does not."""
        with self._process:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)
            self._process.kill()


class Federation:
    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        self._folder = folder
        self._coordinator = CoordinatorConfig.read(layout.coordinator_path(folder))
        self._parties = {name: PartyConfig.read(layout.party_path(folder, name)) for name in names}
        self._daemons: list[Daemon] = []

    async def run(
        self, spec: RunSpec, on_change: Callable[[RunStatus], None] = lambda status: None
    ) -> tuple[RunStatus, dict[str, GetCoefficientsResponse]]:
        """The ended run and each party's result. A failure carries its details at every party."""
        async with operate(self._coordinator) as operator:
            status = await operator.run(spec, list(self._parties), on_change)
        if status.state != RUN_STATE_DONE:
            raise PrideError(await self._explain(status))
        results = {}
        for name, config in self._parties.items():
            async with own(config) as owner:
                results[name] = await owner.result(status.plan.run_id)
        return status, results

    async def _explain(self, status: RunStatus) -> str:
        for daemon in self._daemons:
            daemon.check()
        general, details = explain(status.failure, status.plan.spec), {}
        for name in self._parties if status.failure.code != ERROR_CODE_OFFLINE else ():
            error = await self._error_at(name, status.plan.run_id)
            if name == status.failure.party or error.startswith(general):
                details[name] = error.removeprefix(general).strip()
            elif status.failure.code == ERROR_CODE_TOO_FEW_ROWS:
                details[name] = error
        lines = [f"At {name}: {detail}" for name, detail in details.items() if detail]
        if not lines:
            return run_status.outcome(status)
        if "`" in "".join(lines):
            lines.append("Write such a setting in a file, and add --settings PARTY=FILE.")
        if status.failure.limit == LIMIT_HIDDEN_RELEASE:
            lines.append("Here, --absent COLUMN=VALUE gives such a value too.")
        return "\n".join([f"Run {status.plan.run_id} failed.", *lines])

    async def _error_at(self, name: str, run_id: str) -> str:
        """A party hears of the end of a run a moment after the operator does."""
        async with own(self._parties[name]) as owner:
            for _ in range(250):
                runs = {run.plan.run_id: run for run in await owner.runs()}
                if run_id in runs and runs[run_id].state != RUN_STATE_RUNNING:
                    return runs[run_id].error
                await asyncio.sleep(0.02)
        return ""

    async def start(self) -> None:
        """Enrol the parties that need it, start all daemons, and wait until they are online."""
        for state in (self._coordinator.state, *(party.state for party in self._parties.values())):
            with locked(state):  # Otherwise a daemon that is up would pass for ours.
                pass
        with closing(Registry(self._coordinator)) as registry:
            for name in self._parties:
                if (known := registry.party(name)) is None or is_due(known.certificate):
                    layout.enrol(registry, name, layout.party_path(self._folder, name))
        path = layout.coordinator_path(self._folder)
        self._daemons.append(Daemon(layout.COORDINATOR, "coordinator", path))
        for name in self._parties:
            self._daemons.append(Daemon(name, "party", layout.party_path(self._folder, name)))
        await self._until_online()

    def stop(self) -> None:
        """Stop all daemons, the coordinator last."""
        with ExitStack() as stack:
            for daemon in reversed(self._daemons):
                stack.callback(daemon.wait)
                daemon.ask_to_stop()

    async def _are_online(self) -> bool:
        with suppress(PrideError):
            async with operate(self._coordinator) as operator:
                return set(self._parties) <= {p.name for p in await operator.parties() if p.online}
        return False

    async def _until_online(self) -> None:
        deadline = asyncio.get_running_loop().time() + _START_SECONDS
        while not await self._are_online():
            for daemon in self._daemons:
                daemon.check()
            if asyncio.get_running_loop().time() > deadline:
                raise PrideError("The daemons did not start. Use --dir, and read daemon.log there.")
            await asyncio.sleep(0.05)


@asynccontextmanager
async def federation(
    folder: Path, parties: Sequence[layout.PartyFile], budget: tuple[float, float] | None = None
) -> AsyncIterator[Federation]:
    """Run daemons for these `parties` in `folder`, each with the lifetime `budget` (ε, δ)."""
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    layout.prepare_coordinator(folder)
    for party in parties:
        layout.prepare_party(folder, party, budget)
    running = Federation(folder, [party.name for party in parties])
    try:
        await running.start()
        yield running
    finally:
        running.stop()
