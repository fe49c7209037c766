"""The solver, cross-validation and the intervals ask no more of a loss than `Objective` says."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from pride_party.model.fit import Model
from pride_party.model.objective import Evaluation, Objective, ResponseType
from tests.harness import confounded, distance


class Shares(Objective):
    """How the counts are shared among the rows, given their total. It is no sum over rows."""

    response_type, metric = ResponseType.COUNT, "loss"
    why_never_intervals, fits_expected_values = None, True
    typical_curvature = property(lambda self: self.y.mean())
    strata = property(lambda self: np.zeros(len(self), np.intp))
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
    model = Model(table, [], Shares.of(counts))
    solution, curve = model.fit(0.1, solver), model.validate()
    assert solution.converged
    assert distance(solution.weights, expected) < 1e-5
    assert curve.losses[curve.best] < curve.losses[0]


def test_a_loss_must_state_all_of_its_parts():
    with pytest.raises(TypeError, match=r"evaluate.*predict"):
        type("Bare", (Objective,), {}).of(np.zeros(3))
