"""Cox regression against statsmodels, with and without ties."""

import numpy as np
import pytest
from scipy.optimize import minimize
from statsmodels.duration.hazard_regression import PHReg

from pride_lab.study import Study
from pride_party.model.cox import Cox
from pride_party.model.fit import Model
from pride_party.model.outcome import Outcome
from pride_protocol.choices import Method
from tests.harness import confounded, distance, make_spec


def survival(rows, widths, digits):
    """Times are rounded to so many digits, which makes ties, and times of 0."""
    blocks, number = confounded(rows, widths)
    random = np.random.default_rng(0)
    event, censoring = random.exponential(np.exp(-number / 2)), random.exponential(2, rows)
    return blocks, (event < censoring) * 1.0, np.minimum(event, censoring).round(digits)


@pytest.mark.parametrize("digits", [0, 1, 9])
def test_estimates_and_standard_errors_are_those_of_statsmodels(digits):
    (table,), events, times = survival(300, (3,), digits)
    expected = PHReg(times, table, events, ties="efron").fit()
    model = Model(table, [], Cox.of(Outcome(events, time=times)))
    assert model.fit(0).weights / model.sds == pytest.approx(expected.params, rel=1e-5)
    assert model.infer(0).standard_errors / model.sds == pytest.approx(expected.bse, rel=1e-5)


@pytest.mark.parametrize(("rows", "columns"), [(200, 4), (30, 50)])
def test_a_ridge_fit_minimizes_the_penalized_partial_likelihood(rows, columns):
    (table,), events, times = survival(rows, (columns,), 1)
    reference = PHReg(times, (table - table.mean(0)) / table.std(0), events, ties="efron")
    expected = minimize(
        lambda b: (0.05 * b @ b - reference.loglike(b) / rows, 0.1 * b - reference.score(b) / rows),
        np.zeros(columns),
        jac=True,
        tol=1e-9,
    ).x
    solution = Model(table, [], Cox.of(Outcome(events, time=times))).fit(0.1)
    assert solution.converged
    assert distance(solution.weights, expected) < 1e-4


def test_the_c_index_counts_every_comparable_pair():
    (table,), events, times = survival(150, (1,), 1)
    risks = table[:, 0].round(-1)
    outlives = (times > times[:, None]) | ((times == times[:, None]) & (events == 0))
    signs = np.sign(risks[:, None] - risks)[outlives & (events[:, None] == 1)]
    assert 0 in signs
    assert Cox.of(Outcome(events, time=times)).held_out_error(risks) == pytest.approx(
        (1 + signs.mean()) / 2
    )


@pytest.mark.parametrize("method", Method)
@pytest.mark.parametrize("penalty", [0, "cv"])
def test_every_method_gives_a_converged_fit(method, penalty):
    blocks, events, times = survival(120, (2, 6), 1)
    times[5] = np.nan
    study = Study.of(blocks, events)
    study.parties[0].responses["t"] = times
    spec = make_spec("s", loss="cox", time="t", method=method, epsilon=5, penalty=penalty)
    fit = study.result(spec)
    assert (fit.converged, fit.fitted_rows) == (True, 119)
    assert np.isfinite([c.value for c in fit.coefficients]).all()
