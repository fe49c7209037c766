"""The operator's Python client. It talks to the running coordinator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from pride_coordinator.client import operate
from pride_coordinator.config import CoordinatorConfig
from pride_coordinator.display import outcome
from pride_protocol.blocking import wait_for
from pride_protocol.choices import Loss, Method, Solver, Unit
from pride_protocol.errors import PrideError
from pride_protocol.spec import RunSpec, Width, parse_penalty
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE

__all__ = ["Coordinator", "PrideError"]


class Coordinator:
    def __init__(self, config: str | Path = "coordinator.toml") -> None:
        self._config = CoordinatorConfig.read(Path(config))

    def run(
        self,
        dataset: str,
        response: str,
        *,
        parties: Sequence[str] = (),
        loss: str = "squared",
        method: str = "pride",
        unit: str = "cell",
        epsilon: float | None = None,
        delta: float = RunSpec.delta,
        tau_subs: int | str = "auto",
        penalty: float | Literal["cv"] = "cv",
        solver: str = "auto",
    ) -> str:
        """Start a run, wait for it, and give its ID. If it does not finish, raise `PrideError`."""
        width, ridge = Width.parse(str(tau_subs)), parse_penalty(str(penalty))
        choices = Loss(loss), Method(method), Unit(unit)
        spec = RunSpec(dataset, response, *choices, epsilon, delta, width, ridge, Solver(solver))

        async def call() -> str:
            async with operate(self._config) as operator:
                status = await operator.run(spec, parties)
            if status.state != RUN_STATE_DONE:
                raise PrideError(outcome(status))
            return status.plan.run_id

        return wait_for(call())
