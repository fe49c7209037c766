"""The owner's Python client. It talks to the site's own running daemon."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pride_party.config import PartyConfig
from pride_party.owner import asking, display, result_data
from pride_party.owner.client import Owner, own, refit_request
from pride_party.owner.study_text import warnings_in
from pride_party.owner.tables import TableName, table_of
from pride_protocol.analysis_plan import PlanSource
from pride_protocol.blocking import wait_for
from pride_protocol.errors import PrideError
from pride_protocol.signatures import question_keywords
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse

__all__ = ["Coefficients", "Party", "Predictions", "PrideError"]

_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class Coefficients:
    """A fit. `values` are per unit of each feature, and `standardized` per standard deviation."""

    features: list[str]
    values: NDArray[np.float64]
    standardized: NDArray[np.float64]
    intercept: float
    penalty: float
    warnings: list[str]
    frame: pl.DataFrame
    """A row for each feature, with the columns of `pride-party coefficients --csv`."""
    verdict: str | None = None
    """How far the fit is adjusted for the peers' columns: "adjusted", "partly adjusted" or "not
    adjusted". It is None in a result that PrIDE's first release stored."""
    verdict_reason: str = ""
    peer_features: dict[str, list[str] | None] = field(default_factory=dict)
    """What the fit was adjusted for at each peer, or None if it does not share its schema."""
    peer_frame: pl.DataFrame = field(default_factory=pl.DataFrame)
    """A row for each of the peers' coefficients that is known, with the columns of `frame`."""
    effects: pl.DataFrame = field(default_factory=pl.DataFrame)
    """The effect of each analysis: crude, from the site's own columns, and from all columns."""
    subgroups: pl.DataFrame = field(default_factory=pl.DataFrame)
    """The effect at each level of each column in `by`, with the p-value of their interaction."""
    analyses: pl.DataFrame = field(default_factory=pl.DataFrame)
    """The coefficients of each further analysis, with its name and the columns of `frame`."""
    baseline: pl.DataFrame = field(default_factory=pl.DataFrame)
    """Each feature's mean and standard deviation, overall and at each level of the effect."""
    people: pl.DataFrame = field(default_factory=pl.DataFrame)
    """Each analysis's counts of people, from the shared rows to the fitted ones."""
    run_id: str = ""


@dataclass(frozen=True)
class Predictions:
    """A fit's prediction for each shared ID.

    `cross_validated` is the `metric` on held-out rows, or None if the rows are too few.
    """

    ids: list[str]
    values: NDArray[np.float64]
    metric: str
    cross_validated: float | None
    frame: pl.DataFrame
    """A row for each shared ID, with the columns of `pride-party predictions --csv`."""


class Party:
    """A site's results. Only `ask` costs privacy. Each call waits for a solve that is under way.

    Every failure raises `PrideError`, whose message names the cause and the next step.
    """

    def __init__(self, config: str | Path = "party.toml") -> None:
        """`config` is the path of the party's configuration. Its daemon must be running."""
        self._config = PartyConfig.read(Path(config))

    @question_keywords()
    def ask(
        self,
        response: str | None = None,
        *,
        plan: PlanSource | None = None,
        dataset: str | None = None,
        parties: Sequence[str] | None = None,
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
        user: str | None = None,
        **question: Any,
    ) -> Coefficients:
        """Ask for a run, wait for it, and give this site's result. Each member may decline.

        The coordinator must have `members_may_ask`. The options are those of `Coordinator.run`.

        Args:
            response: The column to explain, which this site must hold.
            dataset: The data set's name, if this site offers several.
            user: Who asks. The default is the login name.
        """
        request = asking.ask_request(
            self._config,
            user,
            plan,
            response=response,
            dataset=dataset,
            parties=parties,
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
        return _coefficients(wait_for(asking.ask(self._config, request))[1])

    def coefficients(self, run_id: str) -> Coefficients:
        """The stored result of the run with this ID, for the site's own features."""
        return _coefficients(self._ask(lambda owner: owner.result(run_id)))

    @question_keywords(is_refit=True)
    def refit(
        self,
        run_id: str,
        *,
        penalty: float | Literal["cv"] | None = None,
        loss: str | None = None,
        response: str | None = None,
        solver: str | None = None,
        plan: PlanSource | None = None,
        file: str | Path | None = None,
        **question: Any,
    ) -> Coefficients:
        """Fit again on a run's releases. The run's stored result stays as it is.

        An option that is None stays as in the run.

        Args:
            run_id: The run's ID.
            penalty: The ridge penalty λ, which may be 0, or "cv" to cross-validate it.
            loss: "squared", "logistic", "poisson", "cox" or "smooth-hinge".
            response: Another of the data set's `responses`.
            solver: "auto", "newton" or "sdca".
            plan: The path of a plan's TOML file, or a mapping with its keys. Its options apply
                unless they are given here, and its further analyses replace the run's.
            file: A kept copy of the file that the run read, if the site's own has changed since.
        """
        request = refit_request(
            run_id, penalty, loss, response, solver, plan=plan, file=file, **question
        )
        return _coefficients(self._ask(lambda owner: owner.refit(request)).result)

    @question_keywords(is_refit=True)
    def predictions(
        self,
        run_id: str,
        *,
        penalty: float | Literal["cv"] | None = None,
        loss: str | None = None,
        response: str | None = None,
        file: str | Path | None = None,
        **question: Any,
    ) -> Predictions:
        """A prediction for each shared ID, and their cross-validated error.

        A row that is not fitted, for its terms or its subgroup, has no prediction. An option that
        is None stays as in the run.

        Args:
            run_id, penalty, loss, response, file: As for `refit`.
        """
        request = refit_request(
            run_id, penalty, loss, response, predict=True, file=file, **question
        )
        found = self._ask(lambda owner: owner.refit(request)).predictions
        frame = pl.DataFrame(display.prediction_rows(found), infer_schema_length=None)
        error = found.error if found.HasField("error") else None
        return Predictions(list(found.ids), np.array(found.values), found.metric, error, frame)

    def _ask(self, question: Callable[[Owner], Awaitable[_Answer]]) -> _Answer:
        async def call() -> _Answer:
            async with own(self._config) as owner:
                return await question(owner)

        return wait_for(call())


def _coefficients(result: GetCoefficientsResponse) -> Coefficients:
    if not result.HasField("fit"):
        raise PrideError("This party does not hold the response, so it has no coefficients.")
    frame = pl.DataFrame(result_data.table_rows(result), infer_schema_length=None)
    fit = result.fit
    values, standardized = (frame[k].cast(pl.Float64).to_numpy() for k in ("value", "standardized"))
    return Coefficients(
        frame["feature"].to_list(),
        values,
        standardized,
        fit.intercept,
        fit.penalty,
        warnings_in(result),
        frame,
        result_data.verdict_of(fit),
        fit.verdict_reason,
        {peer.name: list(peer.features) or None for peer in fit.peers},
        pl.DataFrame(result_data.peer_rows(result), infer_schema_length=None),
        run_id=result.run.plan.run_id,
        **{
            str(name): pl.DataFrame(table_of(result, name), infer_schema_length=None)
            for name in TableName
            if name != TableName.COEFFICIENTS
        },
    )
