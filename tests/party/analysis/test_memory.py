"""A table is never in memory twice."""

import tracemalloc

import numpy as np
import pytest

from pride_lab.study import Study
from pride_party.analysis.adjustment import FitJob
from pride_party.analysis.solving import solve
from pride_party.config import Dataset
from pride_party.data.alignment import Alignment
from pride_party.methods.sketches.fit import SketchAdjustment
from pride_party.model import threads
from tests.harness import confounded, make_spec


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("order", "CF")
def test_shared_rows_are_moved_in_place_unless_the_table_is_read_only(order):
    values = np.random.default_rng(0).random((50_000, 100))
    (table,) = Study.of([values.copy(order)], values[:, 0]).parties
    rows = np.random.default_rng(0).permutation(50_000)[:45_000].tolist()
    table.cells.flags.writeable = False
    assert np.array_equal(table.aligned(Alignment.of(rows), overwrite=True).cells, values[rows])
    table.cells.flags.writeable = True
    shared, peak = peak_bytes(lambda: table.aligned(Alignment.of(rows), overwrite=True))
    assert np.array_equal(shared.cells, values[rows])
    assert peak < values.nbytes / 2


@pytest.mark.parametrize(("rows", "widths"), [(60_000, (80, 10)), (200, (50_000, 100))])
@pytest.mark.slow
def test_a_solve_with_cross_validation_takes_less_than_another_table(rows, widths, monkeypatch):
    monkeypatch.setattr(threads, "_SUMMING_THREADS", 1)  # Each core has its own few megabytes.
    study, spec = Study.of(*confounded(rows, widths)), make_spec("study", epsilon=5)
    table, dataset = study.parties[0], Dataset(file="unread.csv", id="id")
    received = Study([study.parties[1]] * 2).exchange(spec)[0]
    small = table.aligned(Alignment.of(range(20)))
    alone, adjusted = SketchAdjustment({}, True), SketchAdjustment(received, True)
    solve(FitJob(small, spec, "clinic", dataset), alone)  # Loads compiled code.
    (fit, _), peak = peak_bytes(lambda: solve(FitJob(table, spec, "clinic", dataset), adjusted))
    assert fit.converged
    assert peak < table.cells.nbytes
