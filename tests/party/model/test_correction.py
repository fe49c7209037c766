"""The noise correction, on the production release with a seeded stand-in for its random bits."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from benchmarks.confounder import confounded
from pride_lab.simulation import simulate
from pride_lab.study import Study, build_model, relative_error
from pride_party.privacy import moments, noise, projection, release
from pride_party.privacy.charge import Allowance
from pride_party.privacy.scores import Ranks
from tests.harness import distance, make_spec


@pytest.fixture(autouse=True)
def _repeatable(monkeypatch):
    random = np.random.default_rng(0)
    for module in (noise, projection):
        monkeypatch.setattr(module, "random_words", lambda count: random.integers(0, 2**63, count))


def spec_of(**options):
    return make_spec("study", **{"epsilon": 5, "delta": 1e-5, "penalty": 1e-5} | options)


def first_party(study, spec):
    return build_model(
        study.parties[0].encode(), study.outcome(spec), study.exchange(spec)[0], spec
    )


@pytest.mark.parametrize(("method", "gain"), [("pride", 5), ("kernel", 12)])
def test_few_rows_gain_on_the_papers_method(method, gain):
    data = simulate(400, seed=2)
    study, spec = Study.of(np.hsplit(data.features, 2), data.response), spec_of(penalty=0.5)
    pooled = study.pooled.run(spec)
    paper = relative_error(study.run(spec_of(method="paper", penalty=0.5, tau_subs="20%")), pooled)
    assert relative_error(study.run(spec_of(method=method, penalty=0.5)), pooled) < paper / gain


@pytest.mark.parametrize(
    ("loss", "shape"),
    [
        ("squared", "normal"),
        ("logistic", "normal"),
        ("poisson", "normal"),
        ("squared", "lognormal"),
    ],
)
def test_many_rows_remove_a_confounder_that_the_papers_method_leaves(loss, shape):
    study, truth = confounded(100_000, 0, loss, shape)
    ours = first_party(study, spec_of(loss=loss, epsilon=30)).fit(1e-5).weights[:5]
    paper = first_party(study, spec_of(loss=loss, epsilon=30, method="paper")).fit(1e-5).weights[:5]
    assert distance(ours, truth) < 0.2 < 0.5 < distance(paper, truth)


def test_many_rows_tend_to_the_pooled_fit_at_a_large_penalty_too():
    study, _ = confounded(100_000, 0)
    spec, local = spec_of(penalty=0.5), spec_of(penalty=0.5, method="local")
    assert (
        distance(study.run(spec), study.pooled.run(spec))
        < distance(study.run(local), study.pooled.run(spec)) / 5
    )


@pytest.mark.parametrize(("loss", "rows"), [("squared", 20_000), ("logistic", 5000), ("cox", 5000)])
@pytest.mark.slow
def test_intervals_cover_the_truth_and_would_not_without_the_noise(loss, rows):
    misses, spec = [], spec_of(loss=loss, time="time" if loss == "cox" else None)
    for seed in range(15):
        study, truth = confounded(rows, seed, loss)
        found = first_party(study, spec).infer(0)
        errors = np.array([found.standard_errors, found.sampling_errors])[:, :5]
        misses.append(np.abs(found.centres[:5] - truth) / errors)
    with_noise, without = (np.array(misses) < 1.96).mean(axis=(0, 2))
    assert with_noise > 0.9 > 0.75 > without


@pytest.mark.parametrize(
    ("rows", "options", "reason"),
    [
        (15, {"penalty": 0}, "2 rows"),
        (60, {}, "--lambda 0"),
        (20_000, {"method": "local"}, "not adjusted"),
        (20_000, {"method": "paper", "tau_subs": "100%"}, "does not correct"),
        (20_000, {"tau_subs": "3"}, "compressed"),
    ],
)
def test_there_is_a_reason_wherever_there_are_no_intervals(rows, options, reason):
    spec = spec_of(**options)
    assert reason in first_party(confounded(rows, 0)[0], spec).infer(spec.penalty)


def test_the_error_has_no_cliff_between_1999_and_2000_rows():
    def error(rows):
        studies = (confounded(rows, seed) for seed in range(25))
        fits = [(first_party(s, spec_of()).fit(1e-5).weights[:5], truth) for s, truth in studies]
        return np.median([distance(*pair) for pair in fits])

    assert 0.7 < error(1999) / error(2000) < 1.4
    assert confounded(600, 0)[0].release(1, spec_of()).correlations is not None


def test_held_out_predictions_do_not_contain_the_response():
    study, _ = confounded(3000, 0)
    unrelated = Study.of(
        [p.cells for p in study.parties], np.random.default_rng(1).normal(size=3000)
    )
    curve = first_party(unrelated, spec_of()).validate()
    assert curve.losses.min() > 0.998 * curve.losses[0]


@pytest.mark.parametrize(("epsilon", "warned"), [(0.3, True), (10, False)])
def test_a_sketch_that_is_mostly_noise_gets_a_warning_and_a_sane_lambda(epsilon, warned):
    study, spec = confounded(500, 0)[0], spec_of(epsilon=epsilon, penalty=None)
    fit = study.result(spec)
    assert any("mostly noise" in warning for warning in fit.warnings) == warned
    assert fit.penalty < 0.3


@pytest.mark.parametrize("method", ["pride", "kernel"])
@pytest.mark.parametrize("rows", [2, 12, 100, 2500])
def test_awkward_columns_and_shapes_give_a_finite_fit(method, rows):
    random = np.random.default_rng(0)
    blocks = [np.ones((rows, 1)), random.normal(size=(rows, 30)), np.full((rows, 2), np.nan)]
    blocks[1][:, :3] *= [1e300, 1e-300, 0]
    study = Study.of(blocks, np.arange(rows) % 2 * 1.0)
    for epsilon in (0.01, 1e6):
        spec = spec_of(method=method, epsilon=epsilon, penalty=0.1, loss="logistic")
        assert np.isfinite(study.run(spec)).all()


@pytest.mark.parametrize("share", [Fraction(0.15), Fraction(0.45)])
def test_the_parts_of_a_release_with_moments_cost_no_more_than_the_run(monkeypatch, share):
    """Each part's cost is taken from the noise that it really got."""
    costs, add_noise = [], release.add_noise

    def counted(*arguments):
        sketch = add_noise(*arguments)
        costs.append((sketch.sensitivity / sketch.sigma) ** 2)
        return sketch

    monkeypatch.setattr(release, "add_noise", counted)
    drawn, sample = [], release.discrete_gaussian
    monkeypatch.setattr(release, "discrete_gaussian", lambda *a: drawn.append(a) or sample(*a))
    table = confounded(3000, 0, shape="lognormal")[0].parties[1]
    sketch = moments.release_with_moments(table.cells, [Ranks()] * 5, Allowance(0.9), share)
    assert len(drawn) == len(costs)  # So no noise was drawn beside those parts.
    assert 0.999 < sum(costs) * 0.9**2 <= 1
    moved = replace(table, cells=np.where(np.arange(5) == 0, np.nan, table.cells * 1e9))
    assert (
        moments.release_with_moments(moved.cells, [Ranks()] * 5, Allowance(0.9), share).sigma
        == sketch.sigma
    )
