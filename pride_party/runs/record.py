"""What a party stores of a run's course, for its owner: its record, and its audit entries."""

import hashlib
import logging
import sqlite3
from copy import deepcopy

from pride_party.site.audit import Event
from pride_party.site.decisions import Answer
from pride_party.site.failures import as_round_error
from pride_party.site.store import Store
from pride_protocol.errors import RoundError, explain
from pride_protocol.plan import round_name, state_name
from pride_protocol.state import now
from pride_protocol.v1 import run_pb2 as wire
from pride_protocol.v1.owner_pb2 import SiteRun

_log = logging.getLogger("pride")


def section_of(run: SiteRun) -> str:
    """The section of the configuration that has the `run`'s data set."""
    return run.section or run.plan.spec.dataset


class Record:
    """The stored record of one run, up to its solve. From then on, `Solves` keeps the record."""

    def __init__(self, store: Store, plan: wire.Plan) -> None:
        self._store = store
        self.run = store.run(plan.run_id) or SiteRun(started=now(), round=wire.ROUND_OFFER)
        self.run.plan.CopyFrom(plan)

    @property
    def has_reached_solve(self) -> bool:
        """Whether the run has reached its solve, under this offer or an earlier one."""
        return self.run.round == wire.ROUND_SOLVE

    def keep_section(self, section: str) -> None:
        """Tie the run to this `section` of the configuration, whatever names it has later."""
        if not self._store.has_cohort(self.run.plan.run_id) and not self.has_reached_solve:
            self.run.section = "" if section == self.run.plan.spec.dataset else section
        if section != section_of(self.run):
            raise RoundError(
                wire.ERROR_CODE_UNKNOWN_DATASET,
                f"The run used [datasets.{section_of(self.run)}], and its name is now that of "
                f"[datasets.{section}]. Put `name` back, or start a new run.",
            )

    def enter(
        self, step: wire.Round.ValueType, state: wire.RunState.ValueType = wire.RUN_STATE_RUNNING
    ) -> None:
        """Note that the round `step` begins. A run that is offered again keeps its round."""
        run = deepcopy(self.run)  # If it cannot be saved, the round has not begun.
        if not self.has_reached_solve:
            run.state, run.error = state, ""
            run.round = run.round if step == wire.ROUND_OFFER else step
            self._store.save_run(run)
            self.run = run
        _log.info("Run %s: %s", run.plan.run_id, round_name(step))

    def fail(self, step: wire.Round.ValueType, error: RoundError, hints: str, ends: bool) -> None:
        """Note this party's own `error` in the round `step`, which `ends` the run or is retried."""
        self.run.error = str(error) + hints
        if ends:
            self.run.state = wire.RUN_STATE_FAILED
        else:  # Such an error concerns the network alone.
            _log.warning(
                "Run %s: the %s round broke off. %s", self.run.plan.run_id, round_name(step), error
            )
        # The audit log may be exported, and the details of a fault in a file can quote a cell.
        reason = "not ready" if error.code == wire.ERROR_CODE_NOT_READY else str(error)
        if error.limit == wire.LIMIT_OWNER:  # The decision has an entry of its own.
            self._try_to_save()
        elif step == wire.ROUND_OFFER:
            self._try_to_save(Event.DECISION, f"refused: {reason}")
        else:
            self._try_to_save(Event.FAILURE, f"{round_name(step)}: {reason}")

    def end(
        self, state: wire.RunState.ValueType, failure: wire.Failure, hints: str, is_own: bool
    ) -> None:
        """Note that the coordinator has ended the run early, in this `state`.

        If the `failure` `is_own`, the record keeps the details that it already has.
        """
        run = self.run
        if self.has_reached_solve or run.state != wire.RUN_STATE_RUNNING:
            return
        run.state = wire.RUN_STATE_CANCELLED
        if state != wire.RUN_STATE_CANCELLED:
            run.state = wire.RUN_STATE_FAILED
            if not (run.error and is_own):
                run.error = explain(failure, run.plan.spec) + hints
        self._try_to_save()

    def audit(self, event: Event, detail: str, answer: Answer | None = None) -> None:
        """Add an entry that concerns the coordinator's plan, or the owner's `answer` to it."""
        digest = hashlib.sha256(self.run.plan.SerializeToString(deterministic=True)).digest()
        signed = (answer.person, answer.reason) if answer else ()
        self._store.audit.record(
            self.run.plan.run_id, event, "coordinator", detail, digest, *signed
        )

    def _try_to_save(self, event: Event | None = None, detail: str = "") -> None:
        """Save the record and any audit entry, and only log a failure to do so.

        A full disk must not keep the coordinator from hearing that a round failed.
        """
        run_id = self.run.plan.run_id
        try:
            if event:
                self.audit(event, detail)
            if not self.has_reached_solve:
                if self.run.state != wire.RUN_STATE_RUNNING:
                    _log.info("Run %s: %s", run_id, state_name(self.run.state))
                self._store.save_run(self.run)
        except (OSError, sqlite3.Error) as fault:
            _log.error("Run %s: %s", run_id, as_round_error(fault))
