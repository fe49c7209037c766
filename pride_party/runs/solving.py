"""A run's solve, as the work that the worker process is given."""

from collections.abc import Sequence
from dataclasses import replace

from pride_party.analysis.adjustment import FitJob
from pride_party.methods.interface.receipts import Receipts
from pride_party.methods.mechanisms import mechanism_of
from pride_party.model.gap import Cancelled
from pride_protocol.v1.owner_pb2 import Fit


def solve_run(job: FitJob, receipts: Receipts, doubts: Sequence[str], cancelled: Cancelled) -> Fit:
    """The party's own result. Its warnings start with the `doubts` about its file."""
    fit, _ = mechanism_of(job.spec).fit(receipts, replace(job, cancelled=cancelled).on_members())
    fit.warnings[:0] = doubts
    return fit
