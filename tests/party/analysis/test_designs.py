"""Weights, clusters, strata, entry and subgroups without noise, against statsmodels and R."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from pride_lab.study import Study
from pride_party.data.table import Column, DataError, Table
from pride_party.owner.result_data import verdict_of
from pride_protocol.spec import RunSpec
from tests.harness import EXACT

ROWS = 600
OWN = {"x": None, "age": None, "town": ("a", "b", "c"), "dose": None}
THEIRS = {"z": None, "stage": ("I", "II", "III"), "smokes": None}
OUTCOME = ["number", "yes", "count", "time", "start", "w", "family", "centre"]
TERMS = "x + age + town + dose + z + stage + smokes"
RESPONSES = {"squared": "number", "logistic": "yes", "poisson": "count", "cox": "yes"}
FAMILIES = {"squared": "Gaussian", "logistic": "Binomial", "poisson": "Poisson"}


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(0)
    z, age = random.normal(size=(2, ROWS))
    x = (random.normal(size=ROWS) + z > 0) * 1.0
    signal = 0.4 * x + 0.5 * z + 0.2 * x * age
    time = np.ceil(random.exponential(8 * np.exp(-signal)))  # With many ties.
    return pd.DataFrame(
        {
            "x": x,
            "age": 50 + 10 * age,
            "town": random.choice(OWN["town"], ROWS),
            "dose": random.choice([0.0, 5, 20], ROWS),
            "z": z,
            "stage": random.choice(THEIRS["stage"], ROWS),
            "smokes": random.integers(1, 3, ROWS) * 1.0,
            "number": signal + random.normal(size=ROWS),
            "yes": (random.logistic(size=ROWS) < signal) * 1.0,
            "count": random.poisson(np.exp(signal)) * 1.0,
            "time": time,
            "start": np.floor(time * random.random(ROWS) ** 2),
            "w": random.lognormal(3, 0.7, ROWS),
            "family": random.integers(80, size=ROWS) * 1.0,
            "centre": random.integers(4, size=ROWS) * 1.0,
        }
    )


def fit_of(people, loss, **options):
    def table(columns, responses):
        cells = [
            pd.Categorical(people[name], levels).codes if levels else people[name]
            for name, levels in columns.items()
        ]
        schema = tuple(Column(*each) for each in columns.items())
        held = {name: people[name].to_numpy() for name in responses}
        return Table([""] * len(people), schema, np.array(cells, float).T, held)

    asked = {"effect": "x", "loss": loss, "time": "time" if loss == "cox" else None}
    spec = RunSpec.from_options("s", RESPONSES[loss], **EXACT | asked | options)
    return Study([table(OWN, OUTCOME), table(THEIRS, [])]).result(spec)


def glm(people, loss, terms=TERMS, weights=None, cluster=None):
    family = getattr(sm.families, FAMILIES[loss])()
    formula = f"{RESPONSES[loss]} ~ {terms}"
    model = smf.glm(formula, people, family=family, var_weights=weights and people[weights])
    if cluster:
        return model.fit(
            tol=1e-12, cov_type="cluster", cov_kwds={"groups": people[cluster].astype(int)}
        )
    return model.fit(tol=1e-12, cov_type="HC0")


def assert_same(found, value, standard_error):
    assert found.value == pytest.approx(value, abs=1e-6)
    assert found.standard_error == pytest.approx(standard_error, rel=0.01)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize(
    "design", [{"weights": "w"}, {"cluster": "family"}, {"weights": "w", "cluster": "family"}]
)
def test_weights_and_clusters_agree_with_statsmodels(people, loss, design):
    fit, expected = fit_of(people, loss, **design), glm(people, loss, **design)
    for found in (*fit.coefficients[:2], fit.peers[0].coefficients[0]):
        assert_same(found, expected.params[found.feature], expected.bse[found.feature])


@pytest.mark.parametrize("design", [{"strata": "centre"}, {"entry": "start"}])
def test_strata_and_entry_agree_with_statsmodels(people, design):
    # statsmodels has a person at risk at the moment of entry, and R only after it.
    arguments = {"strata": people.centre} if "strata" in design else {"entry": people.start + 0.5}
    expected = smf.phreg(
        f"time ~ {TERMS}", people, status=people.yes, ties="efron", **arguments
    ).fit()
    place = expected.model.exog_names.index("x")
    assert_same(
        fit_of(people, "cox", **design).coefficients[0], expected.params[place], expected.bse[place]
    )


COX_DESIGNS = [
    {"weights": "w"},
    {"cluster": "family"},
    {"strata": "centre", "entry": "start"},
    {"weights": "w", "cluster": "family", "strata": "centre", "entry": "start"},
]


def test_any_design_under_cox_loss_agrees_with_r(people, tmp_path):
    r = shutil.which("Rscript")
    if not r or subprocess.run([r, "-e", "library(survival)"], capture_output=True).returncode:
        pytest.skip("R's package survival is not installed.")
    people.to_csv(tmp_path / "people.csv", float_format="%.17g")
    script = 'library(survival); people <- read.csv("people.csv");'
    for design in COX_DESIGNS:
        formula = f"Surv({'start, ' * ('entry' in design)}time, yes) ~ {TERMS}"
        formula += " + strata(centre)" * ("strata" in design)
        further = "".join(
            f", {key} = {design[key]}" for key in design.keys() & {"weights", "cluster"}
        )
        script += f"""fit <- coxph({formula}, people{further}, eps = 1e-11, toler.chol = 1e-13);
            cat(sprintf("[%.12f, %.12f]\\n", coef(fit)[1], sqrt(vcov(fit)[1, 1])));"""
    (tmp_path / "fits.R").write_text(script)
    printed = subprocess.check_output([r, "fits.R"], cwd=tmp_path, text=True)
    for design, line in zip(COX_DESIGNS, printed.splitlines(), strict=True):
        assert_same(fit_of(people, "cox", **design).coefficients[0], *json.loads(line))


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("by", ["town", "dose", "1:stage", "1:smokes"])
def test_subgroups_are_those_of_a_model_with_the_interaction(people, loss, by):
    name = by.removeprefix("1:")
    [found] = fit_of(people, loss, by=by).subgroups
    others = TERMS.removeprefix("x + ").replace(name, f"C({name})")
    expected = glm(people, loss, f"{others} + x:C({name})")
    effects = [label for label in expected.params.index if label.startswith("x:")]
    counts = people[name].value_counts().sort_index()
    assert [(each.level, each.rows) for each in found.levels] == [
        (f"{level:g}" if isinstance(level, float) else level, rows)
        for level, rows in counts.items()
    ]
    for level, label in zip(found.levels, effects, strict=True):
        assert_same(level.effect[0], expected.params[label], expected.bse[label])
        assert verdict_of(level) == "adjusted"
    unit = pd.DataFrame(np.eye(len(expected.params)), expected.params.index)
    differences = np.diff(unit.loc[effects].to_numpy(), axis=0)
    assert found.p_interaction == pytest.approx(
        expected.wald_test(differences, scalar=True).pvalue, rel=1e-3
    )


@pytest.mark.parametrize("by", ["age", "1:z"])
def test_a_number_gives_the_interaction_per_unit_and_the_effect_at_the_quartiles(people, by):
    name = by.removeprefix("1:")
    [found] = fit_of(people, "logistic", by=by).subgroups
    expected = glm(people, "logistic", f"{TERMS} + x:{name}")
    assert_same(found.per_unit[0], expected.params[f"x:{name}"], expected.bse[f"x:{name}"])
    assert found.p_interaction == pytest.approx(expected.pvalues[f"x:{name}"], rel=1e-3)
    points = [float(level.level) for level in found.levels]
    assert points == pytest.approx(
        people[name].quantile([0.25, 0.5, 0.75]), abs=people[name].std() / 15
    )
    for level, point in zip(found.levels, points, strict=True):
        at_point = expected.t_test(f"x + {point} * x:{name}".replace("+ -", "- "))
        assert_same(level.effect[0], at_point.effect.item(), at_point.sd.item())


def test_a_peers_effect_is_split_by_an_own_column(people):
    [found] = fit_of(people, "squared", effect="1:z", by="town").subgroups
    expected = glm(people, "squared", TERMS.replace("z + ", "") + " + z:C(town)")
    for level in found.levels:
        label = f"z:C(town)[{level.level}]"
        assert_same(level.effect[0], expected.params[label], expected.bse[label])


def test_an_interaction_among_the_terms_does_not_spoil_its_subgroups(people):
    plain, crossed = (
        fit_of(people, "squared", by="town", terms={"0": terms}).subgroups[0]
        for terms in ("x + age", "x * town + age")
    )
    for one, other in zip(plain.levels, crossed.levels, strict=True):
        assert_same(other.effect[0], one.effect[0].value, one.effect[0].standard_error)


def test_a_level_without_the_exposure_has_no_estimate_and_the_others_keep_theirs(people):
    changed = people.assign(x=people.x * (people.town != "a"))
    first, *others = fit_of(changed, "logistic", by="town").subgroups[0].levels
    assert np.isnan(first.effect[0].value)
    assert verdict_of(first) == "not adjusted"
    assert all(level.effect[0].standard_error > 0 for level in others)


def test_the_crude_and_the_own_columns_effects_have_their_intervals(people):
    found = fit_of(people, "logistic").coefficients[0]
    for terms, estimate in (
        ("x", (found.crude, found.crude_lower, found.crude_upper)),
        (
            "x + age + town + dose",
            (found.unadjusted, found.unadjusted_lower, found.unadjusted_upper),
        ),
    ):
        expected = glm(people, "logistic", terms)
        assert estimate == pytest.approx(
            [expected.params.x, *expected.conf_int().loc["x"]], abs=1e-6
        )


def test_the_baseline_has_each_groups_means_missing_values_and_differences(people):
    changed = people.assign(age=people.age.where(np.arange(ROWS) % 7 > 0))
    found = {(v.feature, v.group): v for v in fit_of(changed, "squared", missing="mean").baseline}
    columns = changed.assign(**{"town=a": changed.town == "a", "stage=I": changed.stage == "I"})
    for name in ("age", "town=a", "z", "stage=I"):
        groups = columns[name].astype(float).groupby(columns.x)
        means, sds = groups.mean(), groups.std()
        for label, x in (("0", 0), ("1", 1)):
            assert (found[name, label].mean, found[name, label].sd) == pytest.approx(
                (means[x], sds[x]), abs=1e-6
            )
        difference = (means[1] - means[0]) / np.sqrt((sds**2).mean())
        assert found[name, "1"].standardized_difference == pytest.approx(difference, abs=1e-6)
        assert found[name, ""].mean == pytest.approx(columns[name].mean(), abs=1e-6)
    assert found["age", ""].missing == pytest.approx(changed.age.isna().mean())
    assert found["z", ""].peer == "1"
    assert not found["z", ""].HasField("missing")


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("w", -1, {"weights": "w"}, r'"w" is negative in 1 rows'),
        ("start", 1e6, {"entry": "start"}, r'"start" is after the exit "time" in 1 rows'),
    ],
)
def test_a_negative_weight_and_an_entry_after_the_exit_are_errors(
    people, column, value, options, message
):
    changed = people.copy()
    changed.loc[3, column] = value
    with pytest.raises(DataError, match=message):
        fit_of(changed, "cox", **options)


def test_rows_without_weight_or_time_at_risk_are_left_out_and_counted(people):
    changed = people.copy()
    changed.loc[[0, 1], "w"] = 0, np.nan
    changed.loc[2, "start"] = changed.time[2]
    fit, expected = (fit_of(p, "cox", weights="w", entry="start") for p in (changed, people[3:]))
    assert_same(
        fit.coefficients[0], expected.coefficients[0].value, expected.coefficients[0].standard_error
    )
    assert any(
        warning.startswith("3 rows with a response are left out") for warning in fit.warnings
    )


def test_one_cluster_gives_no_intervals_and_a_few_give_a_warning(people):
    single = fit_of(people.assign(family=1.0), "squared", cluster="family")
    assert single.no_intervals == "all fitted rows are in one cluster"
    assert "only 4 clusters" in " ".join(fit_of(people, "squared", cluster="centre").warnings)


@pytest.mark.parametrize("solver", ["auto", "sdca"])
def test_a_penalized_fit_with_whole_weights_is_that_of_repeated_rows(people, solver):
    weighted = people.assign(w=1.0 + (people.centre > 1))
    repeated = weighted.loc[weighted.index.repeat(weighted.w.astype(int))]
    fits = [
        fit_of(table, "squared", penalty=1e-7, solver=solver, weights=weights)
        for table, weights in ((weighted, "w"), (repeated, None))
    ]
    assert fits[0].coefficients[0].value == pytest.approx(fits[1].coefficients[0].value, abs=1e-5)


def test_one_level_of_an_effect_is_compared_with_the_reference_and_not_with_all_others(people):
    whole, one = (
        fit_of(people, "squared", effect=effect, by="dose") for effect in ("town", "town=b")
    )
    [named] = [each for each in one.coefficients if each.is_effect]
    assert named.crude == pytest.approx(glm(people, "squared", "town").params["town[T.b]"])
    for level, of_all in zip(one.subgroups[0].levels, whole.subgroups[0].levels, strict=True):
        [found] = level.effect
        assert_same(found, of_all.effect[0].value, of_all.effect[0].standard_error)


def test_a_column_that_is_part_of_the_effect_gives_an_error_and_no_fault(people):
    fit = fit_of(people, "squared", effect="x:age", terms={"0": "x * age"}, by="age")
    assert "part of the effect itself" in fit.subgroups[0].error
