"""The noise correction, on the production release with a seeded stand-in for its random bits."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.confounder import confounded
from pride_lab.simulation import simulate
from pride_lab.study import Study, relative_error
from pride_party.analysis import solving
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
    return solving.build_model(
        study.parties[0], study.response(spec), study.exchange(spec)[0], spec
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


@pytest.mark.slow
def test_intervals_cover_the_truth_and_would_not_at_a_third_of_their_width():
    ends, truths = [], []
    for seed in range(15):
        study, truth = confounded(20_000, seed)
        ends.append(first_party(study, spec_of()).intervals(1e-5))
        truths.append(truth)
    lower, upper = np.moveaxis(ends, 1, 0)
    misses = np.abs((lower + upper) / 2 - truths) / ((upper - lower) / 2)
    assert (misses < 1).mean() > 0.9 > 0.7 > (misses < 1 / 3).mean()


@pytest.mark.parametrize(
    ("rows", "shape", "options", "reason"),
    [
        (300, "normal", {}, "50 rows"),
        (1000, "normal", {}, "noise is too large"),
        (20_000, "normal", {"method": "local"}, "not adjusted"),
        (20_000, "normal", {"tau_subs": "3"}, "compressed"),
        (20_000, "normal", {"penalty": 0.1}, "λ is above"),
        (20_000, "lognormal", {}, "tail"),
    ],
)
def test_there_is_a_reason_wherever_there_are_no_intervals(rows, shape, options, reason):
    spec = spec_of(**options)
    assert reason in first_party(confounded(rows, 0, shape=shape)[0], spec).intervals(spec.penalty)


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
    fit, _ = solving.solve(study.parties[0], study.response(spec), study.exchange(spec)[0], spec)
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


def test_the_parts_of_a_release_with_moments_cost_no_more_than_the_run(monkeypatch):
    """Each part's cost is taken from the noise that it really got."""
    costs, add_noise = [], release.add_noise

    def counted(*arguments):
        sketch = add_noise(*arguments)
        costs.append((sketch.sensitivity / sketch.sigma) ** 2)
        return sketch

    monkeypatch.setattr(release, "add_noise", counted)
    table = confounded(3000, 0, shape="lognormal")[0].parties[1]
    sketch = moments.release_with_moments(table.cells, [Ranks()] * 5, Allowance(0.9))
    assert len(costs) == 67
    assert 0.999 < sum(costs) * 0.9**2 <= 1
    moved = replace(table, cells=np.where(np.arange(5) == 0, np.nan, table.cells * 1e9))
    assert (
        moments.release_with_moments(moved.cells, [Ranks()] * 5, Allowance(0.9)).sigma
        == sketch.sigma
    )
