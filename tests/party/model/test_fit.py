"""Each loss and solver against an independent fit."""

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.metrics import roc_auc_score

from pride_party.model import sdca
from pride_party.model.fit import Model
from pride_party.model.losses import LOSSES, Logistic, Poisson, Squared
from pride_party.model.outcome import Outcome
from pride_party.model.validation import draw_folds
from pride_protocol.choices import Loss
from tests.harness import confounded, distance, pooled_fit, shared_file

SOLVERS = ["newton", "sdca"]


def scaled(table):
    table = np.where(np.isnan(table), np.nanmean(table, axis=0), table)
    return (table - table.mean(axis=0)) / table.std(axis=0)


def hinge_fit(table, response, penalty):
    x, signs = scaled(table)[~np.isnan(response)], 2 * response[~np.isnan(response)] - 1
    x = np.column_stack([x, np.ones(len(x))]) * signs[:, None]
    ridge = np.r_[np.full(table.shape[1], penalty), 0]

    def objective(b):
        margins = x @ b
        values = np.select([margins >= 1, margins <= 0], [0, 0.5 - margins], (1 - margins) ** 2 / 2)
        slope = ridge * b - np.clip(1 - margins, 0, 1) @ x / len(x)
        return (values.mean() + ridge @ b**2 / 2) / penalty, slope / penalty

    def hessian(b):
        inside = x[(x @ b > 0) & (x @ b < 1)]
        return (inside.T @ inside / len(x) + np.diag(ridge)) / penalty

    options = {"gtol": 1e-9, "maxiter": 2000}
    found = minimize(
        objective, 0 * ridge, jac=True, hess=hessian, method="trust-exact", options=options
    )
    return found.x[:-1], found.x[-1]


def assert_agrees(table, response, loss, penalty):
    if loss == Loss.SMOOTH_HINGE:
        expected, intercept = hinge_fit(table, response, penalty)
    else:
        expected, intercept = pooled_fit(table, response, loss.name.lower(), penalty)
    for solver in SOLVERS:
        solution = Model(table, [], LOSSES[loss].of(Outcome(response))).fit(penalty, solver)
        assert solution.converged, solver
        assert distance(solution.weights, expected) < 1e-4, solver
        assert solution.intercept == pytest.approx(intercept, abs=1e-3), solver


@pytest.mark.parametrize("loss", [loss for loss in Loss if loss != Loss.COX])
@pytest.mark.parametrize("penalty", [100, 0.1, 1e-6])
@pytest.mark.parametrize(("rows", "columns"), [(2000, 1), (500, 12), (30, 120)])
def test_the_fit_is_an_independent_one(loss, penalty, rows, columns):
    (table,), number = confounded(rows, (columns,))
    table[::9, 0] = np.nan
    counts = np.random.default_rng(0).poisson(np.exp(number / 2)) * 1.0
    response = {Loss.SQUARED: number + 1000, Loss.POISSON: counts}.get(loss, (number > 0.8) * 1.0)
    response[::11] = np.nan
    assert_agrees(table, response, loss, penalty)


@pytest.mark.parametrize("loss", [Loss.LOGISTIC, Loss.SMOOTH_HINGE])
def test_separable_classes(loss):
    (table,), _ = confounded(100, (3,))
    assert_agrees(table, (scaled(table)[:, 0] > 0.3) * 1.0, loss, 1e-6)


@pytest.mark.parametrize("penalty", [0.1, 1e-6])
def test_doctor_visits(penalty):
    guest, host = (
        np.loadtxt(shared_file(f"data/fate/dvisits_hetero_{party}.csv"), delimiter=",", skiprows=1)
        for party in ("guest", "host")
    )
    assert_agrees(np.hstack([guest[:, 2:], host[:, 1:]]), guest[:, 1], Loss.POISSON, penalty)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_exposure_makes_it_a_model_of_rates(solver):
    (table,), number = confounded(300, (3,))
    random = np.random.default_rng(0)
    years = random.uniform(0.1, 50, 300)
    counts = random.poisson(years * np.exp(number / 3)) * 1.0
    theirs = PoissonRegressor(alpha=0.1 / years.mean(), tol=1e-12, solver="newton-cholesky")
    theirs.fit(scaled(table), counts / years, sample_weight=years)
    ours = Model(table, [], Poisson.of(Outcome(counts, exposure=years))).fit(0.1, solver)
    assert distance(ours.weights, theirs.coef_) < 1e-5


def test_constant_empty_and_enormous_columns_do_no_harm():
    (table,), response = confounded(50, (2,))
    awkward = np.column_stack([table * [1e300, 1e-300], np.full(50, 0.1), np.full(50, np.nan)])
    expected, _ = pooled_fit(table, response, "squared", 0.1)
    found = Model(awkward, [], Squared.of(Outcome(response))).fit(0.1).weights
    assert found == pytest.approx([*expected, 0, 0], abs=1e-6)


def test_a_fit_that_is_cut_short_says_so_and_its_gap_bounds_its_error(monkeypatch):
    monkeypatch.setattr(sdca, "MAX_PASSES", 4)
    (table,), response = confounded(60, (59,))
    solution = Model(table, [], Squared.of(Outcome(response))).fit(0.01, "sdca")
    error = np.linalg.norm(solution.weights - pooled_fit(table, response, "squared", 0.01)[0])
    assert not solution.converged
    assert 1e-3 < error <= np.sqrt(2 * solution.duality_gap / 0.01)


@pytest.mark.parametrize("columns", [10, 200])
def test_the_validation_curve_is_scikit_learns_on_the_same_folds(columns):
    (table,), response = confounded(100, (columns,))
    model = Model(table, [], Squared.of(Outcome(response)))
    curve, folds, x = model.validate(), draw_folds(model.objective), scaled(table)
    assert curve.best > 0
    for penalty, loss in list(zip(curve.penalties, curve.losses, strict=True))[::4]:
        fits = [Ridge(80 * penalty).fit(x[folds != k], response[folds != k]) for k in range(5)]
        errors = [fit.predict(x[folds == k]) - response[folds == k] for k, fit in enumerate(fits)]
        assert loss == pytest.approx(np.mean(np.square(errors)) / 2, rel=1e-2)


def test_folds_are_stratified_and_the_auc_is_scikit_learns():
    target = Logistic.of(Outcome((np.arange(200) < 10) * 1.0))
    assert np.bincount(draw_folds(target)[:10]).tolist() == [2] * 5
    guesses = np.random.default_rng(0).integers(0, 5, 200) + target.y
    assert (target.metric, target.held_out_error(guesses)) == (
        "auc",
        pytest.approx(roc_auc_score(target.y, guesses)),
    )


@pytest.mark.parametrize("loss", [Loss.LOGISTIC, Loss.POISSON])
def test_rare_columns_that_the_first_steps_sample_misses_do_no_harm(loss):
    (table,), number = confounded(20_000, (3,))
    rare = np.arange(20_000)[:, None] // 4 == [1, 2]
    response = np.where(rare[:, 0], 1, np.where(rare[:, 1], 0, number > 1.5))
    table = np.hstack([table, rare])
    solution = Model(table, [], LOSSES[loss].of(Outcome(response))).fit(1e-6, "newton")
    assert solution.converged
    assert (
        distance(solution.weights, pooled_fit(table, response, loss.name.lower(), 1e-6)[0]) < 1e-4
    )
