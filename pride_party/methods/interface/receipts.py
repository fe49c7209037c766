"""What a holder has received in a run, and which refits that can serve."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from pride_party.data.table import DataError
from pride_party.methods.envelope import StoredRelease
from pride_party.methods.interface.storage import RunStorage
from pride_protocol.errors import PrideError, in_analysis
from pride_protocol.plan import Member, Plan
from pride_protocol.spec import RunSpec


@dataclass(frozen=True, repr=False)
class Receipts:
    """All that a holder has received. The large parts stay on disk, for the worker to read."""

    spec: RunSpec
    """The run's own parameters."""
    releases: Mapping[str, StoredRelease]
    """Each sender's release, in the order of the plan."""
    follow_ups: Mapping[str, bytes]
    folder: Path
    """Where the run's files are."""

    @classmethod
    def of(cls, storage: RunStorage, plan: Plan, me: Member) -> Self:
        """Look them up in the `storage`. A release that has not arrived is an error."""
        releases = {}
        for sender in plan.senders_to(me):
            if (stored := storage.received(sender.name)) is None:
                raise never_arrived(sender.name)
            releases[sender.name] = stored
        return cls(plan.spec, releases, storage.follow_ups_received(), storage.folder)


def never_arrived(sender: str) -> DataError:
    """The error for a holder that lacks some of what the `sender` owes it."""
    return DataError(f"The release of {sender} never arrived. Ask for the run to be resumed.")


@dataclass(frozen=True)
class RefitScope:
    """What a refit may change. An option that a method has not listed is refused."""

    options: frozenset[str]
    """By their names in `RunSpec` and `Question`. Among the terms, only the holder's own.
    Columns may always be left out of `by`."""
    reason: str
    """A sentence on why any other change needs a new run."""
    peers_with_terms: frozenset[str] = frozenset()
    """The peers some of whose terms a refit may leave out."""

    def check(self, run: RunSpec, refit: RunSpec, holder: str) -> None:
        """Refuse a `refit` unless each of its analyses is within this scope of one of the `run`."""
        for analysis in refit.analyses:
            refusals = [self.refusal(each, analysis, holder) for each in run.analyses]
            if all(refusals):
                raise PrideError(f"{in_analysis(analysis.name)}{refusals[0]}")

    def refusal(self, asked: RunSpec, refit: RunSpec, holder: str) -> str:
        """Why a release that was `asked` for one analysis cannot serve a `refit`, if it cannot."""
        before, after = asked.question, refit.question
        for peer in sorted({*before.terms, *after.terms} - {holder, *self.peers_with_terms}):
            if before.terms.get(peer) != after.terms.get(peer):
                return (
                    f"A refit cannot change the --terms of {peer}. What it released is fixed, so "
                    "other terms there need a new run."
                )
        for name in asked.differences(refit):
            if name not in {*self.options, "by"}:
                return f"This refit changes --{name}. {self.reason}"
        is_asked = before.effect == after.effect and {*after.by_columns} <= {*before.by_columns}
        if after.by and not (is_asked or "by" in self.options):
            return (
                f"The run did not ask for this effect by {' and '.join(after.by)}. {self.reason} "
                "To go without subgroups, add --by ''."
            )
        return ""
