"""The operator's Python client. It talks to the running coordinator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pride_coordinator.client import operate
from pride_coordinator.config import CoordinatorConfig
from pride_protocol.analysis_plan import (
    PlanSource,
    asking_for,
    parties_in,
    planned_options,
    spec_for,
)
from pride_protocol.blocking import wait_for
from pride_protocol.errors import PrideError
from pride_protocol.run_status import outcome
from pride_protocol.signatures import question_keywords
from pride_protocol.v1.run_pb2 import RUN_STATE_DONE

__all__ = ["Coordinator", "PrideError"]


class Coordinator:
    def __init__(self, config: str | Path = "coordinator.toml") -> None:
        """`config` is the path of the coordinator's configuration. Its daemon must be running."""
        self._config = CoordinatorConfig.read(Path(config))

    @question_keywords()
    def run(
        self,
        dataset: str | None = None,
        response: str | None = None,
        *,
        plan: PlanSource | None = None,
        parties: Sequence[str] = (),
        loss: str | None = None,
        method: str | None = None,
        unit: str | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        tau_subs: int | str | None = None,
        penalty: float | Literal["cv"] | None = None,
        solver: str | None = None,
        hide_members: str | None = None,
        purpose: str | None = None,
        reference: str | None = None,
        **question: Any,
    ) -> str:
        """Start a run, wait for it, and give its ID. If it does not finish, raise `PrideError`.

        Args:
            dataset: The name under which the parties offer their files.
            response: The column to explain. At least one party must list it.
            plan: The path of a plan's TOML file, or a mapping with its keys. It may have any of
                these options, and further analyses. An option that is given here overrides it.
            parties: The members' names. The default is all that offer the data set.
            loss: "squared" (the default), "logistic", "poisson", "cox" or "smooth-hinge".
            method: "sums", "pride", "kernel", "paper", "dual-loco" or "local". The default is
                "pride", or "sums" with an `effect`.
            unit: What the guarantee hides: one "cell" (the default), or a person's whole "record".
            epsilon: The run's ε at each party that releases. A method with noise needs it.
            delta: The run's δ, above 0 and below 0.5. The default is 10⁻⁶.
            tau_subs: A sketch's width: a number of columns, a share such as "5%", or "auto".
            penalty: The ridge penalty λ, or "cv" for each site to cross-validate it. The default
                is "cv", or 0 with an `effect`.
            solver: "auto", "newton" or "sdca".
            hide_members: The party whose list of people nobody else may learn.
            purpose: Why the run is wanted, for those who approve it.
            reference: The ethics approval or protocol that covers the run.
        """
        asked = planned_options(
            plan,
            dataset=dataset,
            response=response,
            loss=loss,
            method=method,
            unit=unit,
            epsilon=epsilon,
            delta=delta,
            tau_subs=tau_subs,
            penalty=penalty,
            solver=solver,
            hide_members=hide_members,
            purpose=purpose,
            reference=reference,
            **question,
        )
        spec = spec_for(asked)

        async def call() -> str:
            async with operate(self._config) as operator:
                status = await operator.run(
                    spec, parties or parties_in(asked), asking=asking_for(asked)
                )
            if status.state != RUN_STATE_DONE:
                raise PrideError(outcome(status))
            return status.plan.run_id

        return wait_for(call())
