"""The solver, cross-validation and the intervals ask no more of a loss than `Objective` says."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from pride_party.model.fit import Model
from pride_party.model.losses import LOSSES
from pride_party.model.matrix import Matrix
from pride_party.model.objective import Evaluation, Objective, ResponseType
from pride_party.model.outcome import Outcome
from tests.harness import confounded, distance


class Shares(Objective):
    """How the counts are shared among the rows, given their total. It is no sum over rows."""

    response_type, metric = ResponseType.COUNT, "loss"
    why_never_intervals, fits_expected_values = None, True
    typical_curvature = property(lambda self: self.y.mean())
    fold_groups = property(lambda self: np.zeros(len(self), np.intp))
    events = property(lambda self: self.y.sum())

    def evaluate(self, predictors):
        expected = self.y.sum() * softmax(predictors)
        total = self.y.sum() * logsumexp(predictors) - self.y @ predictors
        return Evaluation(total, expected - self.y, expected)

    def best_intercept(self, predictors, start=0.0):
        return 0.0, self.evaluate(predictors).derivatives

    def predict(self, predictors):
        return softmax(predictors)

    def held_out_error(self, predictors):
        return self.evaluate(predictors).total


@pytest.mark.parametrize("solver", ["newton", "sdca"])
def test_an_objective_need_not_be_a_sum_over_rows(solver):
    (table,), number = confounded(200, (4,))
    counts = np.random.default_rng(0).poisson(np.exp(number / 2)) * 1.0
    x = (table - table.mean(axis=0)) / table.std(axis=0)
    expected = minimize(
        lambda b: (counts.sum() * logsumexp(x @ b) - counts @ x @ b) / 200 + 0.05 * b @ b,
        np.zeros(4),
        tol=1e-10,
    ).x
    model = Model(table, [], Shares.of(Outcome(counts)))
    solution, curve = model.fit(0.1, solver), model.validate()
    assert solution.converged
    assert distance(solution.weights, expected) < 1e-5
    assert curve.losses[curve.best] < curve.losses[0]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("part", ["time", "entry", "exposure", "weights", "clusters", "strata"])
def test_a_loss_uses_each_part_of_an_outcome_or_refuses_it(loss, part):
    y, other, predictors = np.array([[1.0, 0, 1, 1], [4, 3, 2, 2], [0.1, 0.5, -1, 2]])
    plain = Outcome(y, time=np.arange(4.0) if loss == "cox" else None)
    changed = replace(plain, **{part: other})
    if part == "entry":
        changed = replace(plain, entry=np.array([-1, 0.5, 0.5, 2.5]))
    only_for = {"time": "cox", "entry": "cox", "strata": "cox", "exposure": "poisson"}
    if only_for.get(part, loss) == loss:
        before, after = (LOSSES[loss].of(outcome) for outcome in (plain, changed))
        x = Matrix.of(np.array([[1.0], [3], [-2], [7]]))
        if part == "clusters":
            assert after.score_variance(x, predictors) != pytest.approx(
                before.score_variance(x, predictors)
            )
        else:
            assert abs(after.evaluate(predictors).total - before.evaluate(predictors).total) > 0.01
    else:
        with pytest.raises(ValueError, match=f"takes no {part}"):
            LOSSES[loss].of(changed)


def test_a_huge_weight_leaves_no_other_so_small_that_arithmetic_slows_down():
    outcome = Outcome(np.arange(3.0), weights=np.array([1e308, 1, 1e-300]))
    assert LOSSES["squared"].of(outcome).weights.min() > 1e-15
