"""A method's whole life at a party: check, release, exchange, load, fit and refit."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from pride_party.analysis.adjustment import FitJob
from pride_party.analysis.solving import Fitted
from pride_party.config import Dataset
from pride_party.data.table import Column, Table
from pride_party.methods import envelope
from pride_party.methods.envelope import Draft
from pride_party.methods.interface.description import Description
from pride_party.methods.interface.exchange import Exchange, PeerLink
from pride_party.methods.interface.receipts import Receipts, RefitScope
from pride_party.methods.interface.storage import RunStorage
from pride_party.model.gap import Cancelled
from pride_party.privacy.calibration import noise_multiplier
from pride_party.privacy.charge import Allowance
from pride_party.privacy.scores import Scoring
from pride_protocol.errors import UsageError
from pride_protocol.plan import Member, Plan
from pride_protocol.spec import RunSpec
from pride_protocol.v1.peer_pb2 import SketchHeader


@dataclass(frozen=True, repr=False)
class Offer:
    """A run as a party's policy sees it once the schema is known. It has no cells."""

    plan: Plan
    me: Member
    dataset: Dataset
    columns: Sequence[Column]
    """All columns that the data set offers."""
    used: Sequence[Column]
    """The columns that the run releases, or else that it fits."""
    scorings: Sequence[Scoring]
    """How each of the `used` columns is scored."""


@dataclass(frozen=True, repr=False)
class ReleaseJob:
    """All that a mechanism may use to make one release."""

    plan: Plan
    me: Member
    dataset: Dataset
    shared: Table
    """The run's rows, with the columns that the party's terms release and no others."""
    scorings: Sequence[Scoring]
    allowance: Allowance
    """The noise that the run's charge pays for. An unprotected method gets none."""
    cancelled: Cancelled
    padded_ids: int = 0
    """With hidden members, the length to which the hidden list was padded."""

    @property
    def most_fitted_rows(self) -> int:
        """The most rows that an honest holder can fit."""
        return self.plan.most_fitted_rows(len(self.shared), self.padded_ids)

    @property
    def spec(self) -> RunSpec:
        return self.plan.spec


class Mechanism(Description):
    """All that a party does differently for one method, in the order of a run."""

    @abstractmethod
    def check(self, offer: Offer) -> None:
        """Raise `RoundError` if the method cannot take the `offer`'s columns."""

    def multiplier(self, spec: RunSpec) -> float:
        """σ/Δ of the method's noise, or 0 for none. A protected method is charged for it."""
        return noise_multiplier(epsilon_in(spec), spec.delta)

    @abstractmethod
    def release(self, job: ReleaseJob) -> Draft:
        """Compute what goes to all holders, and set aside the cost of what will follow it."""

    @abstractmethod
    def accepts(self, header: SketchHeader, spec: RunSpec) -> bool:
        """Whether an honest peer could have sent a release of this form and shape."""

    def fault_in(self, header: SketchHeader, spec: RunSpec, rows: int) -> str | None:
        """What is wrong with a peer's `header`, in a run of so many shared `rows`."""
        return envelope.fault_in(header, rows) if self.accepts(header, spec) else envelope.MISSHAPEN

    @abstractmethod
    async def exchange(self, exchange: Exchange, links: Sequence[PeerLink]) -> None:
        """Do what follows once all releases have crossed. A method without links has nothing."""

    def load(self, storage: RunStorage, plan: Plan, me: Member) -> Receipts:
        """Find all that the holder `me` has received. Whatever has not arrived is an error."""
        return Receipts.of(storage, plan, me)

    @property
    @abstractmethod
    def corrects_noise(self) -> bool:
        """Whether a holder corrects a sketch for its noise, or fits it as it is."""

    @abstractmethod
    def fit(self, receipts: Receipts, job: FitJob) -> Fitted:
        """Answer the `job`'s question, adjusted by the `receipts`. Only the owner sees this."""

    @abstractmethod
    def refit_scope(self, receipts: Receipts) -> RefitScope:
        """What a refit on these `receipts` may change."""


def epsilon_in(spec: RunSpec) -> float:
    """The run's ε, for a method that cannot do without one."""
    if spec.epsilon is None:
        raise UsageError(f"The method {spec.method} needs --epsilon.")
    return spec.epsilon
