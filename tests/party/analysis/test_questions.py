"""Terms, subgroups and exposures against statsmodels, and what a result says of itself."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from benchmarks.confounder import confounded
from pride_lab.study import Study
from pride_party.data.table import Column, DataError, Table
from pride_party.owner.result_data import verdict_of
from pride_party.privacy import noise
from pride_protocol.errors import RoundError
from pride_protocol.forecast import forecast
from pride_protocol.spec import RunSpec
from tests.harness import EXACT

ROWS, LEVELS = 900, ("a", "b", "c")


@pytest.fixture(autouse=True)
def _repeatable(monkeypatch):
    random = np.random.default_rng(0)
    monkeypatch.setattr(noise, "random_words", lambda count: random.integers(0, 2**63, count))


def simulated():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"income": random.lognormal(size=ROWS), "z": random.normal(size=ROWS)})
    frame["age"] = 50 + 10 * frame.z + random.normal(0, 10, ROWS)
    frame["x"] = (random.normal(size=ROWS) < frame.z) * 1.0
    frame["site"], frame["grade"] = random.integers(0, 3, ROWS), random.integers(1, 5, ROWS)
    frame["dose"] = np.where(random.random(ROWS) < 0.1, np.nan, random.normal(3, 1.5, ROWS))
    frame["years"] = random.uniform(0.5, 5, ROWS)
    signal = 0.5 * frame.x + 0.4 * frame.z + np.sin(frame.age / 10) / 2 + 0.2 * frame.site
    frame["y"] = signal + random.normal(size=ROWS) * (1 + frame.x)
    frame["sick"] = (random.logistic(size=ROWS) < signal) * 1.0
    frame["visits"] = random.poisson(frame.years * np.exp(signal - 1))
    return frame.astype(float)


FRAME = simulated()


def study_of(frame=FRAME, own=("x", "age", "site", "grade", "dose")):
    def table(names, responses=()):
        columns = tuple(Column(name, LEVELS if name == "site" else None) for name in names)
        held = {name: frame[name].to_numpy() for name in responses if name not in names}
        return Table([*map(str, frame.index)], columns, frame[[*names]].to_numpy(), held)

    return Study([table(own, ["y", "sick", "visits", "years"]), table(["z", "income"])])


def ask(terms=None, response="y", study=None, **options):
    options = {"effect": "x", "terms": terms and {"0": terms, "1": "z + log(income)"}} | options
    return (study or study_of()).result(RunSpec.from_options("s", response, **EXACT | options))


def natural_spline(column):
    low, *inner, high = np.quantile(column, [0.05, 0.35, 0.65, 0.95]).tolist()
    cubes = [np.maximum(column - knot, 0) ** 3 for knot in (low, *inner, high)]
    slopes = [(cube - cubes[3]) / (high - k) for cube, k in zip(cubes, (low, *inner), strict=False)]
    return np.column_stack([column, slopes[0] - slopes[2], slopes[1] - slopes[2]])


@pytest.mark.parametrize(
    ("terms", "formula", "where", "query"),
    [
        ("x + spline(age)", "x + natural_spline(age)", None, "x == x"),
        ("x + factor(grade) + site", "x + C(grade) + C(site)", None, "x == x"),
        ("x + site + x:site + age:x", "x * C(site) + age:x", None, "x == x"),
        ("x + site:age + site:factor(grade)", "x + C(site):age + C(site):C(grade)", None, "x == x"),
        ("x + log(dose)", "x + np.log(dose)", None, "dose > 0"),
        ("x + site + spline(age)", "x + C(site) + natural_spline(age)", "site != A", "site > 0"),
        ("x + dose", "x + dose", "age >= 55 and years < 4", "age >= 55 and years < 4"),
    ],
)
@pytest.mark.parametrize(
    ("loss", "response"), [("squared", "y"), ("logistic", "sick"), ("poisson", "visits")]
)
def test_terms_and_subgroups_agree_with_statsmodels(terms, formula, where, query, loss, response):
    rows, is_count = FRAME.query(query), loss == "poisson"
    model = {"squared": smf.ols, "logistic": smf.logit, "poisson": smf.poisson}[loss]
    expected = model(
        f"{response} ~ {formula} + z + np.log(income)",
        rows,
        **({"exposure": rows.years} if is_count else {}),
    ).fit(cov_type="HC0", **({} if loss == "squared" else {"disp": 0}))
    options = {"exposure": "years" if is_count else None, "where": where and {"0": where}}
    fit = ask(terms, response, loss=loss, **options)

    assert (fit.fitted_rows, len(fit.coefficients)) == (expected.nobs, len(expected.params) - 3)
    assert fit.fitted_rows + fit.dropped_rows + fit.rows_outside == ROWS
    for found, name in (
        (fit.coefficients[0], "x"),
        (fit.peers[0].coefficients[1], "np.log(income)"),
    ):
        assert [found.value, found.standard_error, found.p_value, found.lower] == pytest.approx(
            [
                expected.params[name],
                expected.bse[name],
                expected.pvalues[name],
                expected.conf_int()[0][name],
            ],
            rel=1e-3,
        )


def test_missing_mean_keeps_the_rows_that_drop_leaves_out():
    filled = FRAME.fillna(FRAME.mean())
    expected = smf.ols("y ~ x + dose + z + np.log(income)", filled).fit().params["dose"]
    fit = ask("x + dose", missing="mean")
    assert fit.coefficients[1].value == pytest.approx(expected)
    assert (fit.fitted_rows, fit.filled_cells) == (ROWS, FRAME.dose.isna().sum())


@pytest.mark.parametrize(
    ("effect", "features"),
    [
        ("SITE", ["site=b", "site=c", "x:site=b", "x:site=c"]),
        ("site=c", ["site=c", "x:site=c"]),
        ("x:site", ["x:site=b", "x:site=c"]),
        ("age", ["spline(age)1", "spline(age)2", "spline(age)3"]),
        ("1:income", ["log(income)"]),
        ("site=d", []),
    ],
)
def test_an_effect_names_its_features(effect, features):
    fit = ask("x + site + x:site + spline(age)", effect=effect)
    found = [c.feature for c in [*fit.coefficients, *fit.peers[0].coefficients] if c.is_effect]
    assert found == features
    assert any("no coefficient for the effect" in w for w in fit.warnings) == (not features)


def test_collinear_terms_are_named_and_the_others_keep_their_estimates():
    frame = FRAME.assign(dose=FRAME.age - 3 * FRAME.z)
    fit = ask("x + age + dose", study=study_of(frame))
    assert '"age", "dose", "1: z" are collinear' in fit.warnings[0]
    assert np.isnan([c.value for c in fit.coefficients[1:]]).all()
    assert not fit.coefficients[1].HasField("standard_error")
    kept, expected = fit.coefficients[0], ask("x + age").coefficients[0]
    assert (kept.value, kept.lower) == pytest.approx((expected.value, expected.lower), rel=1e-5)


@pytest.mark.parametrize(
    "options", [{"loss": "logistic"}, {"loss": "poisson"}, {"loss": "cox", "time": "years"}]
)
def test_a_level_without_events_is_named_and_the_others_are_those_of_the_rest(options):
    study = study_of(FRAME.assign(sick=FRAME.sick * (FRAME.site < 2)))
    fit = ask("x + site", "sick", study, **options)
    assert 'separation: "site=c" can' in fit.warnings[0]
    assert np.isnan(fit.coefficients[2].value)
    rest = ask("x + site", "sick", study, where={"0": "site != c"}, **options).coefficients[0]
    kept = fit.coefficients[0]
    assert (kept.value, kept.lower) == pytest.approx((rest.value, rest.lower), rel=1e-4)


def test_complete_separation_names_its_cause_and_gives_no_number():
    fit = ask(
        "x + age", "sick", study_of(FRAME.assign(sick=(FRAME.age > 50) * 1.0)), loss="logistic"
    )
    assert 'separation: "age" can' in fit.warnings[0]
    assert np.isnan([c.value for c in fit.coefficients]).all()
    assert fit.no_intervals


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("x", {"where": {"0": "age > 200"}}, "No shared row has age > 200"),
        ("x", {"where": {"0": "site == d"}}, 'has no level "d"'),
        ("x", {"where": {"0": "site > 1"}}, "is a category"),
        ("x", {"where": {"0": "sick == 1"}, "response": "sick"}, "does not vary"),
        ("factor(age):factor(grade)", {}, "the limit is 200"),
        ("factor(age)", {"where": {"0": "age > 75"}}, "too few for"),
        ("x", {"where": {"0": "age > 88"}}, "rows are left"),
        ("x + age + age:age", {}, "a column twice"),
    ],
)
def test_a_question_without_an_answer_says_why(terms, options, words):
    with pytest.raises((DataError, RoundError), match=words):
        ask(terms, **options)


def test_person_time_as_a_covariate_gets_a_warning():
    study = study_of(own=("x", "years"))
    assert "--exposure" in str(ask(None, "visits", study, loss="poisson").warnings)
    assert "--exposure" not in str(ask("x + log(years)", "visits", study, loss="poisson").warnings)


def test_a_lost_reference_level_gets_a_warning():
    assert 'compared with "b"' in str(ask("x + site", where={"0": "site != a"}).warnings)
    assert "compared with" not in str(ask("x + site", where={"0": "site != b"}).warnings)


def test_rows_without_a_response_and_shrinkage_without_intervals_lower_the_verdict():
    study = confounded(10_000, 0)[0]
    study.parties[0].responses["y"][300:] = np.nan
    assert verdict_of(study.result(RunSpec.from_options("s", "y", epsilon=5))) != "adjusted"
    shrunk = RunSpec.from_options("s", "y", penalty=10, **EXACT)
    assert verdict_of(study.take(range(40)).result(shrunk)) == "partly adjusted"


@pytest.mark.parametrize(("penalty", "is_said"), [(0, False), (1e-4, False), (0.5, True)])
def test_a_result_says_when_lambda_has_shrunk_it_and_keeps_an_honest_interval(penalty, is_said):
    fit, exact = ask("x + age", penalty=penalty), ask("x + age").coefficients[0]
    assert ("has shrunk" in str(fit.warnings)) == is_said
    assert fit.coefficients[0].upper == pytest.approx(exact.upper)


@pytest.mark.parametrize(
    ("rows", "options", "expected"),
    [
        (10_000, {"epsilon": 200}, "adjusted"),
        (10_000, {"epsilon": 5}, "partly adjusted"),
        (1000, {"epsilon": 5}, "partly adjusted"),
        (1000, {"epsilon": 1}, "not adjusted"),
        (4000, {"epsilon": 5, "method": "sums"}, "adjusted"),
        (300, {"epsilon": 0.3, "method": "sums"}, "not adjusted"),
        (10_000, {"epsilon": 5, "tau_subs": 2}, "partly adjusted"),
        (200, {"epsilon": 5, "method": "kernel"}, "partly adjusted"),
        (10_000, {"epsilon": 5, "method": "paper"}, "not adjusted"),
        (1000, {"method": "local"}, "not adjusted"),
        (1000, EXACT, "adjusted"),
        (1000, {"method": "dual-loco", "tau_subs": 2}, "partly adjusted"),
    ],
)
def test_the_verdict_and_its_forecast(rows, options, expected):
    spec = RunSpec.from_options("s", "y", effect="x0", **{"method": "pride"} | options)
    assert verdict_of(confounded(rows, 0)[0].result(spec)) == expected
    if spec.method.rules.is_protected:
        assert forecast(spec, rows, [5]).verdict == expected


@pytest.mark.parametrize(("method", "rows"), [("pride", 100_000), ("sums", 10_000)])
def test_a_peers_coefficient_is_in_its_own_units_under_noise(method, rows):
    study = confounded(rows, 0, shape="trending")[0]
    scaled = replace(study.parties[1], cells=study.parties[1].cells * [1, 1000, 1, 1e-3, 1])
    study, spec = (
        Study([study.parties[0], scaled]),
        RunSpec.from_options("s", "y", method=method, epsilon=50, effect="1:x0"),
    )
    found = [c.value for c in study.result(spec).peers[0].coefficients]
    expected = [c.value for c in study.pooled.result(spec).coefficients][5:]
    assert np.divide(found, expected)[[0, 1, 3]] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("zeros", "expected"), [(0, "adjusted"), (0.4, "partly adjusted")])
def test_zeros_under_a_peers_logarithm_lower_the_verdict(zeros, expected):
    random = np.random.default_rng(0)
    count = random.lognormal(size=2000) * (random.random(2000) >= zeros)
    treated = random.random(2000) < np.where(count, 0.6, 0.2)
    response = 0.3 * np.log1p(count) + random.normal(size=2000)
    own = Table([], (Column("treated"),), treated[:, None] * 1.0, {"y": response})
    study = Study([own, Table([], (Column("count"),), count[:, None], {})])
    spec = RunSpec.from_options("s", "y", effect="treated", epsilon=20, terms={"1": "log(count)"})
    fit = study.result(spec)
    assert (verdict_of(fit), "have no log(count)" in fit.verdict_reason) == (expected, zeros > 0)
