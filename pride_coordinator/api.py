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
        """`config` is the path of the coordinator's configuration. Its daemon must be running."""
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
        """Start a run, wait for it, and give its ID. If it does not finish, raise `PrideError`.

        Args:
            dataset: The name under which the parties offer their files.
            response: The column to explain. At least one party must list it.
            parties: The members' names. The default is all that offer the data set.
            loss: "squared", "logistic", "poisson" or "smooth-hinge".
            method: "pride", "kernel", "paper", "dual-loco" or "local".
            unit: What the guarantee hides: one "cell", or one person's whole "record".
            epsilon: The run's ε at each party that releases. A method with noise needs it.
            delta: The run's δ, above 0 and below 0.5.
            tau_subs: A sketch's width: a number of columns, a share such as "5%", or "auto".
            penalty: The ridge penalty λ, above 0, or "cv" for each site to cross-validate it.
            solver: "auto", "newton" or "sdca".
        """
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
