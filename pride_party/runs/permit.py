"""A site's permission for one run. It lasts only as long as the policy on disk allows the run."""

import hashlib
import json
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import replace

from pride_party.analysis.membership import Membership
from pride_party.analysis.suspects import on_whole_file, warnings_for
from pride_party.config import Dataset
from pride_party.data.table import Column, DataError
from pride_party.methods.releasing import charge_for
from pride_party.privacy.charge import Charge
from pride_party.privacy.padded_time import padded_time, seconds_for_cells
from pride_party.runs.phases import Phase, Reading, Serving, Unmatched, reading_in, shared_rows_in
from pride_party.site import hiding, policy
from pride_party.site.failures import as_round_error
from pride_party.site.site import Site
from pride_protocol.errors import RoundError, UsageError
from pride_protocol.plan import Member, Plan, round_name
from pride_protocol.transport import CHUNK_BYTES
from pride_protocol.v1 import run_pb2 as wire

_COLUMNS_TO_READ = 50
"""The width of a table whose work takes about as long as reading a wide file with as many rows."""


class Permit:
    """A site's permission for one run, under its policy.

    Making a permit raises `RoundError` if the policy refuses the run, and so does each check.
    """

    def __init__(self, site: Site, plan: Plan, me: Member) -> None:
        self._site = site
        self._ledger = site.store.ledger
        self.plan = plan
        self.me = me
        config = site.policy.read()
        self.section = config.section_named(plan.spec.dataset) or ""
        """The data set's section in the configuration. Its budget and schema are kept under it."""
        self.dataset = policy.check_plan(plan, me, config)
        """The data set's settings, as they were when they last allowed the run."""
        policy.check_route(plan, me, config)
        self._check_not_closed()
        self.is_accepted_automatically = False
        """Whether the policy accepted the run without asking the owner."""
        self._on_whole_file: list[str] | None = None
        """Warnings that are found only once, so that a peer cannot time that work repeatedly."""

    @property
    def peers(self) -> list[str]:
        """The names of the other members."""
        return [member.name for member in self.plan.members if member != self.me]

    @property
    def is_hidden(self) -> bool:
        """Whether the run hides which people this party has."""
        return self.plan.is_hidden(self.me)

    @property
    def only_releases(self) -> bool:
        """Whether this party does nothing with its table but release it, so it may stay on disk."""
        return not (self.me.holds_response or self.is_hidden)

    def padded_time(self, rows: int, columns: int = 0) -> AbstractAsyncContextManager[None]:
        """A block for work on a table of this shape, whose time a hidden party does not show."""
        return padded_time(seconds_for_cells(rows, columns) * self.is_hidden)

    def padded_reading(self) -> AbstractAsyncContextManager[None]:
        """A block for reading the file, whose time does not show how much of `pad_to` it fills."""
        return self.padded_time(self.dataset.pad_to or 0, _COLUMNS_TO_READ)

    def membership(self, reading: Reading) -> Membership | None:
        """How this party fills the rows that it lacks, if it is a hidden contributor."""
        return hiding.membership_in(self.plan, self.me, self.dataset, reading.columns)

    def _offered(self, reading: Reading) -> tuple[Column, ...]:
        """The columns that the run's terms can name."""
        return membership.columns if (membership := self.membership(reading)) else reading.columns

    @property
    def has_to_release(self) -> bool:
        """Whether the plan asks for a release of this party, and none is stored yet."""
        return bool(self.plan.receivers_of(self.me)) and not self._site.store.sent(self.plan.run_id)

    @property
    def owes_follow_ups(self) -> bool:
        """Whether this party has paid for a follow-up that some holder has not had yet."""
        return bool(self._ledger.holders_owed(self.plan.run_id))

    @property
    def charge(self) -> Charge:
        """What this party's release has cost, or else what it would cost now."""
        run_id = self.plan.run_id
        return self._ledger.charge_of(run_id) or replace(
            charge_for(run_id, self.plan.spec, self.dataset), dataset=self.section
        )

    def update_addresses(self, plan: Plan) -> None:
        """Take the members' present addresses and certificates from an otherwise equal `plan`."""
        if plan.terms != self.plan.terms:
            raise UsageError("The coordinator changed the plan of a run under way.")
        self.plan = plan
        self.me = plan.member(self.me.name) or self.me

    def review(self, phase: Phase) -> None:
        """Check the run, in this `phase`, against the configuration if that has been edited."""
        self._check_not_closed()
        config = self._site.policy.read()
        policy.check_route(self.plan, self.me, config)
        if config.datasets.get(self.section) is self.dataset:
            return
        dataset = policy.check_plan(self.plan, self.me, config)
        if config.section_named(self.plan.spec.dataset) != self.section:
            detail = "The run's name for the data set went to another one. Start the run again."
            raise RoundError(wire.ERROR_CODE_UNKNOWN_DATASET, detail)
        policy.check_edit(self.dataset, dataset, self.is_accepted_automatically)
        self.check(phase, dataset)
        self.dataset = dataset

    def _check_not_closed(self) -> None:
        """Refuse a run that has ended for good, by a lost release or a transfer's failed check."""
        self._site.store.lost.check_run(self.plan.run_id)
        if holder := self._site.store.follow_ups.failed_check(self.plan.run_id):
            detail = f"{holder} failed the check of a transfer, so this run has ended for good."
            raise RoundError(wire.ERROR_CODE_BAD_PEER, detail, holder)

    def check(self, phase: Phase, dataset: Dataset | None = None) -> None:
        """Check what the run has read and stored, under the `dataset`'s or the present settings."""
        dataset = dataset or self.dataset
        if reading := reading_in(phase):
            policy.check_accepted(dataset, reading.is_accepted)
            try:
                self._check_reading(reading, dataset)
            except DataError as error:  # A setting does not suit the file.
                raise as_round_error(error) from None
        if (rows := shared_rows_in(phase)) is not None and not self.is_hidden:
            policy.check_rows(dataset, rows)
        if charge := self._ledger.charge_of(self.plan.run_id):
            policy.check_charge(dataset, charge)
        if sent := self._site.store.sent(self.plan.run_id):
            policy.check_sent(dataset, sent.header)

    def _check_reading(self, reading: Reading, dataset: Dataset) -> None:
        plan = self.plan
        me = self.me
        offered = self._offered(reading)
        policy.check_columns(plan, me, dataset, offered)
        if not plan.spec.hide_members:
            return
        used = policy.columns_in_run(plan, me, dataset, offered)
        hiding.check_list(plan, me, dataset, reading.people, sum(len(c.features) for c in used))
        if (membership := self.membership(reading)) and plan.receivers_of(me):
            hiding.check_released(membership, used)

    def columns(self, phase: Phase) -> tuple[Column, ...]:
        """The columns that the run uses. There are none unless the file was read for this offer."""
        if (reading := reading_in(phase)) is None:
            return ()
        return policy.columns_in_run(self.plan, self.me, self.dataset, self._offered(reading))

    def features(self, phase: Phase) -> int:
        """This party's number of features, as it is reported to the coordinator.

        Splines, factors of numeric columns and interactions add none.
        """
        if isinstance(phase, Serving):
            return phase.features
        return sum(len(column.features) for column in self.columns(phase))

    def offers_effect(self, phase: Phase) -> bool:
        """Whether the run's effect is among this party's terms, and a holder can get it."""
        if (reading := reading_in(phase)) is None:
            return False
        return policy.offers_effect(self.plan, self.me, self.dataset, self._offered(reading))

    def warnings(self, reading: Reading) -> list[str]:
        """The doubts about the file that concern this run, for the owner."""
        columns = self._offered(reading)
        return warnings_for(reading.doubts, columns, self.plan.spec, self.me.name, self.dataset)

    def warnings_before_approval(self, phase: Phase) -> list[str]:
        """What would make this run's result wrong or its solve fail, as far as the file shows."""
        found = []
        with suppress(RoundError):  # The settings no longer suit the run, so it will be refused.
            if reading := reading_in(phase):
                found += self.warnings(reading)
            is_new = self._on_whole_file is None and self.me.holds_response
            if is_new and isinstance(phase, Unmatched):
                question = self.plan.spec, self.me.name, self.dataset
                self._on_whole_file = on_whole_file(phase.whole_file, *question)
        return found + (self._on_whole_file or [])

    def reserve(self) -> None:
        """Hold the cost of this party's release, if that is still to come."""
        if self.has_to_release:
            if (charge := self.charge).cost:
                self._site.store.lost.check_ledger()
            self._ledger.reserve(charge, self.dataset.budget)

    def scope(self, phase: Phase) -> bytes:
        """A digest of what an approval covers beside the plan: the data, and what is told of it."""
        reading = reading_in(phase)
        dataset = self.dataset
        data = reading and (reading.digest, repr(self.columns(phase)))
        outcome = [dataset.response_column(name) for name in self.plan.spec.outcome_columns]
        told = dataset.public, dataset.share_schema, dataset.compare_responses
        scope = self.section, dataset.id, data, outcome, told, dataset.hide_solve_time
        hidden = [dataset.pad_to, dataset.absent] * self.is_hidden
        return hashlib.sha256(json.dumps([*scope, *hidden]).encode()).digest()

    def has_attempt(self, step: wire.Round.ValueType) -> bool:
        """Whether the run may begin the round `step` again without a new approval.

        An exchange has one more attempt for each peer, and for each chunk of a release to move.
        """
        store = self._site.store
        run_id = self.plan.run_id
        most = policy.MOST_ATTEMPTS[step]
        if step == wire.ROUND_EXCHANGE:
            most += len(self.peers) + store.sketch_bytes(run_id) // CHUNK_BYTES
        return store.decisions.attempts(run_id, step) < most

    def spend_attempt(self, step: wire.Round.ValueType) -> None:
        """Count an attempt at the round `step`, if the run may have one."""
        if not self.has_attempt(step):
            raise RoundError(
                wire.ERROR_CODE_DECLINED,
                f"The coordinator asked for the {round_name(step)} round too often. If the network "
                "was at fault, mend it. A resumed run then asks for your approval.",
                limit=wire.LIMIT_ATTEMPTS,
            )
        self._site.store.decisions.count_attempt(self.plan.run_id, step)

    def check_matches(self) -> None:
        """Check that each peer may have one more match."""
        policy.check_matches(self.dataset, self.peers, self._ledger.matches(self.section))

    def spend_match(self) -> None:
        """Count one match for each peer, if they may all have one."""
        self.check_matches()
        self._ledger.count_match(self.plan.run_id, self.section, self.peers)
