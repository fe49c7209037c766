"""What a fit is asked, and what a method must give it of the peers' columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from pride_party.analysis.own_columns import OwnColumns
from pride_party.config import Dataset
from pride_party.data.alignment import Alignment
from pride_party.data.table import DataError, Table
from pride_party.model.arrays import Floats, Mask, Rows
from pride_party.model.fit import Model
from pride_party.model.gap import Cancelled, never_cancelled
from pride_party.model.objective import Objective
from pride_party.model.outcome import Outcome
from pride_party.model.received import PeerColumns
from pride_protocol.spec import RunSpec


@dataclass(frozen=True, repr=False)
class FitJob:
    """One question for one holder: that of a run, or of a refit."""

    shared: Table
    """The run's rows. The fit may overwrite their cells."""
    spec: RunSpec
    party: str
    dataset: Dataset
    cancelled: Cancelled = never_cancelled
    """Whether to end the work early, with a useless fit."""
    predict: bool = False
    members: Mask | None = None
    """If `shared` has a hidden holder's own people alone: which of the run's rows those are."""

    def on_members(self) -> Self:
        """The job without the rows that a hidden holder lacks. Any other job stays as it is.

        Only here are too few shared people refused, because only the owner hears of a solve.
        """
        if self.spec.hide_members != self.party or self.shared.is_absent is None:
            return self
        members = ~self.shared.is_absent
        if (count := int(members.sum())) < self.dataset.min_rows:
            raise DataError(
                f"The other site has {count or 'none'} of this site's people, and `min_rows` is "
                f"{self.dataset.min_rows}. No other party can know that. Check that both sites use "
                "the same kind of ID, and whether they need `ignore_id_case` or `ignore_id_zeros`."
            )
        shared = self.shared.aligned(Alignment.of(members.nonzero()[0]))
        return replace(self, shared=shared, members=members)


@dataclass(frozen=True, repr=False)
class PeerDraws:
    """What stands for the peers' columns in the rows of one analysis."""

    draws: Sequence[Mapping[str, PeerColumns]]
    """Each peer's columns by its name. Sketches are one draw, and imputations several."""
    build: Callable[[Floats, Objective, Sequence[Sequence[PeerColumns]]], Model]
    """The model of own features, which it standardizes in place, beside each draw's columns."""

    @property
    def first(self) -> Mapping[str, PeerColumns]:
        return self.draws[0]

    def __getitem__(self, rows: Rows) -> Self:
        draws = [{name: each[rows] for name, each in draw.items()} for draw in self.draws]
        return replace(self, draws=draws)

    def model(self, features: Floats, objective: Objective) -> Model:
        """The model of the own `features`, which are standardized in place, beside the peers'."""
        return self.build(features, objective, [[*draw.values()] for draw in self.draws])


class Adjustment(ABC):
    """What a method has made of the peers' releases, for a fit to be adjusted by."""

    @property
    @abstractmethod
    def rows(self) -> Mask | None:
        """The shared rows that the releases cover. None stands for all."""

    @property
    @abstractmethod
    def sketch_columns(self) -> int:
        """How many columns the peers' sketches have together."""

    @property
    @abstractmethod
    def describes_people(self) -> bool:
        """Whether a row of the peers' columns tells of that person, so that it can predict."""

    @abstractmethod
    def draws(self, own: OwnColumns, outcome: Outcome, job: FitJob) -> PeerDraws:
        """The peers' columns for the one analysis of the `job`.

        They and the `outcome` have the rows of the `own` columns.
        """
