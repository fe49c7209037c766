"""95% intervals, by a jackknife over groups of rows.

The noise in a sketch is independent from row to row, like the sampling. So leaving out a group
of rows, and repeating the whole correction and fit, measures both at once. The noise in released
correlations is not by row, so each repeat disturbs them by its share of that noise.

The repeats have almost no penalty, so the intervals are for the true coefficients and not for
shrunk ones.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pride_party.model.arrays import Floats
from pride_party.model.design import Design
from pride_party.model.gap import Cancelled
from pride_party.model.matrix import Matrix
from pride_party.model.newton import Newton
from pride_party.model.objective import Objective
from pride_party.model.received import Received
from pride_party.model.validation import draw_folds

MOST_PENALTY = 0.05
"""It shrinks an uncorrelated coefficient of squared loss by 5%. More would leave the interval."""

_ROWS_PER_COLUMN, _EVENTS_PER_COLUMN = 50, 10
"""With fewer, the estimates are too far from normal. The second is the usual rule of ten."""

_LONGEST_TAIL = 5
"""In standard deviations. Clipping a longer tail biases the fit, unseen by the jackknife."""

_GROUPS = 20
_QUANTILE = 2.093
"""Of Student's t with 19 degrees of freedom. More groups would narrow it by at most 6%."""

_REPEAT_PENALTY, _REPEAT_TOLERANCE = 1e-6, 1e-2
"""The penalty only keeps a repeat finite. Newton's method ends far inside the tolerance."""


def why_no_intervals(
    design: Design,
    own_columns: int,
    received: Sequence[Received],
    objective: Objective,
    penalty: float,
) -> str | None:
    """The reason in the owner's words, or None if the fit at this `penalty` can have intervals."""
    columns = own_columns + sum(each.features for each in received)
    if objective.why_never_intervals:
        return objective.why_never_intervals
    if not received:
        return "the fit is not adjusted for the other parties' features"
    if len(objective) < _ROWS_PER_COLUMN * columns:
        return f"they need {_ROWS_PER_COLUMN} rows for each of all parties' {columns} features"
    if objective.events < _EVENTS_PER_COLUMN * columns:
        return (
            f"they need {_EVENTS_PER_COLUMN} of the rarer outcome for each of all parties' "
            f"{columns} features"
        )
    if any(each.is_compressed for each in received):
        return "a sketch is compressed, so the adjustment is partial. Use --tau-subs 100%"
    if any(each.sigma and each.correlations is None for each in received):
        return "the noise is too large for this number of rows, or the method has no correction"
    if any(each.tail > _LONGEST_TAIL for each in received):
        return "a peer's feature has a tail too long to measure, which can bias the fit"
    if not design.is_consistent:
        return "the peers' features are too closely correlated to be told apart at this noise"
    if penalty > MOST_PENALTY:
        return (
            f"λ is above {MOST_PENALTY}, which shrinks the coefficients. Refit with a smaller one"
        )
    return None


def intervals(
    own: Matrix, received: Sequence[Received], objective: Objective, cancelled: Cancelled
) -> tuple[Floats, Floats] | None:
    """The ends for the standardized coefficients of `own`, or None if `cancelled`.

    The `objective` has all rows of `own`, with NaN for gaps.
    """
    groups, estimates = draw_folds(objective, _GROUPS), []
    random = np.random.default_rng(0)  # It imitates noise that is already public.
    for group in range(_GROUPS):
        kept = groups != group
        disturbed = [_disturbed(each, random) for each in received]
        design, part = Design(own[kept].centred(), disturbed, rows=kept), objective[kept]
        part = part[rows := part.known]
        solver = Newton(design.for_fitting(rows, part), part)
        solution = solver.solve(
            _REPEAT_PENALTY * part.typical_curvature, cancelled, _REPEAT_TOLERANCE
        )
        if cancelled():
            return None
        estimates.append(solution.weights[: own.width])
        del design, solver
    centre = np.mean(estimates, axis=0)
    half_width = _QUANTILE * np.sqrt(_GROUPS - 1) * np.std(estimates, axis=0)
    return centre - half_width, centre + half_width


def _disturbed(received: Received, random: np.random.Generator) -> Received:
    if received.correlations is None:
        return received
    noise = np.triu(random.normal(size=received.correlations.shape))
    noise = (noise + noise.T) * received.correlation_error / np.sqrt(_GROUPS - 1)
    return replace(received, correlations=received.correlations + noise)
