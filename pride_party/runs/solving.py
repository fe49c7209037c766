"""A run's solve, as the work that the worker process is given."""

from collections.abc import Sequence

from pride_party.analysis import solving
from pride_party.config import Dataset
from pride_party.data.table import Table
from pride_party.model.gap import Cancelled
from pride_party.runs.restoring import Receipts
from pride_protocol.v1.owner_pb2 import Fit


def solve_run(
    shared: Table,
    receipts: Receipts,
    party: str,
    dataset: Dataset,
    doubts: Sequence[str],
    cancelled: Cancelled,
) -> Fit:
    """The `party`'s own result. Its warnings start with the `doubts` about its file."""
    received, sums = receipts.load()
    fit, _ = solving.solve(shared, received, receipts.spec, party, dataset, cancelled, sums=sums)
    fit.warnings[:0] = doubts
    return fit
