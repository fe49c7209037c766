"""Global cross-validation and the paper's Table E.1, against scikit-learn's ridge regression."""

import re

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.preprocessing import scale

from pride_lab import cli, figures, validation_table
from pride_lab.global_validation import validate_globally
from pride_lab.split import Split
from pride_lab.study import Study
from pride_lab.validation_table import Comparison, ValidationTable, compare
from pride_party.model.losses import Squared
from pride_party.model.outcome import Outcome
from pride_party.model.validation import draw_folds
from pride_protocol.errors import UsageError
from pride_protocol.spec import RunSpec
from tests.harness import EXACT, write_csv

NOISY = RunSpec.from_options("study", "y", method="paper", epsilon=20, tau_subs="50%")


def table_of(rows):
    """Twelve columns with a common factor, and a response whose mean is far from 0."""
    random = np.random.default_rng(0)
    x = 3 + random.normal(size=(rows, 12)) + random.normal(size=(rows, 1))
    return x, 10 + x @ random.normal(size=12) + 2 * random.normal(size=rows)


def folds_of(y):
    return PredefinedSplit(draw_folds(Squared.of(Outcome(y))))


def designs_of(x, exchanged):
    return [
        np.hstack([own, *(sketch.values for sketch in received.values())])
        for own, received in zip(np.hsplit(scale(x), 3), exchanged, strict=True)
    ]


def own_weights(designs, y, rows, penalties):
    fits = (
        Ridge(len(rows) * penalty).fit(design[rows], y[rows])
        for design, penalty in zip(designs, penalties, strict=True)
    )
    return np.concatenate([fit.coef_[:4] for fit in fits])


def added_predictions(x, y, designs, penalty):
    found, x = np.empty(len(y)), scale(x)
    for kept, held in folds_of(y).split():
        weights = own_weights(designs, y, kept, [penalty] * 3)
        found[held] = y[kept].mean() + (x[held] - x[kept].mean(axis=0)) @ weights
    return found


def ridge_predictions(x, y, penalty):
    """For a number of rows that five divides."""
    return cross_val_predict(Ridge(0.8 * len(y) * penalty), x, y, cv=folds_of(y))


def test_the_curve_is_that_of_the_added_predictions_from_each_partys_own_columns():
    x, y = table_of(63)
    study = Study.of(np.hsplit(x, 3), y)
    exchanged = study.exchange(NOISY)
    curve = validate_globally(study, NOISY, exchanged)
    for penalty, loss in zip(curve.penalties, curve.losses, strict=True):
        expected = added_predictions(x, y, designs_of(x, exchanged), penalty)
        assert curve.predictions(penalty) == pytest.approx(expected, abs=1e-3)
        assert loss == pytest.approx(np.mean((expected - y) ** 2) / 2, rel=1e-4)


def test_with_whole_sketches_and_no_noise_it_is_the_pooled_cross_validation():
    x, y = table_of(63)
    y[[3, 20, 41]] = np.nan
    study, spec = Study.of(np.hsplit(x, 3), y), RunSpec.from_options("study", "y", **EXACT)
    curve, known = validate_globally(study, spec, study.exchange(spec)), ~np.isnan(y)
    for penalty in curve.penalties:
        expected = ridge_predictions(scale(x)[known], y[known], penalty)
        assert curve.predictions(penalty) == pytest.approx(expected, abs=1e-3)


def test_both_choices_and_their_test_errors_are_those_of_ridge_regression(monkeypatch):
    whole_x, whole_y = table_of(100)
    split = Split(Study.of(np.hsplit(whole_x, 3), whole_y), "y", 50)
    exchanged = split.study.exchange(NOISY)
    monkeypatch.setattr(Study, "exchange", lambda study, spec: exchanged)  # The same noise.
    found = compare(split, NOISY)

    x, y = whole_x[split.training], whole_y[split.training]
    designs = designs_of(x, exchanged)
    unseen, wanted = (whole_x[split.testing] - x.mean(0)) / x.std(0), whole_y[split.testing]

    def best(predict):
        return min(found.path, key=lambda penalty: np.sum((predict(penalty) - y) ** 2))

    def error(penalties):
        predicted = y.mean() + unseen @ own_weights(designs, y, np.arange(len(y)), penalties)
        return np.sum((predicted - wanted) ** 2) / np.sum((y.mean() - wanted) ** 2)

    common = best(lambda penalty: added_predictions(x, y, designs, penalty))
    local = [best(lambda penalty, d=d: ridge_predictions(d, y, penalty)) for d in designs]
    assert (found.global_penalty, found.local_penalties) == (common, local)
    assert found.global_error == pytest.approx(error([common] * 3), rel=1e-4)
    assert found.local_error == pytest.approx(error(local), rel=1e-4)


def test_a_cell_is_a_median_and_an_end_of_the_path_is_marked():
    path = [1e6, 10, 1, 1e-5]
    runs = [
        Comparison(1, 0.1, [1e6, 1e-5], 0.9, path),
        Comparison(10, 0.2, [1e6, 1], 0.4, path),
        Comparison(1e6, 0.9, [1, 1e-5], 0.5, path),
    ]
    lines = str(ValidationTable("Title", {0.5: runs})).splitlines()[2:]
    cells = [line.split()[-1] for line in lines]
    assert cells == ["0.5", "10", "0.200", "≥1000000", "≤0.00001", "0.500"]


def test_the_command_prints_a_table_for_each_method(tmp_path, monkeypatch, capsys):
    x, y = table_of(60)
    monkeypatch.setattr(figures, "redraw", lambda *arguments: [])
    monkeypatch.setattr(validation_table, "EPSILONS", (1, 20))
    cli.paper(figure5=write_csv(tmp_path / "a.csv", range(60), x, y=y), repeat=1)
    printed = capsys.readouterr().out
    assert re.findall(r"Table E.1 on a.csv, method (\w+)", printed) == ["paper", "pride"]
    assert re.findall(r"party (\d) +\S+ +\S+$", printed, re.M) == list("12341234")


@pytest.mark.parametrize(
    ("rows", "loss", "message"), [(9, "squared", "needs 10 rows"), (40, "logistic", "squared loss")]
)
def test_too_few_rows_and_other_losses_are_refused(rows, loss, message):
    study = Study.of(np.hsplit(table_of(rows)[0], 3), np.arange(rows) % 2.0)
    spec = RunSpec.from_options("study", "y", method="local", loss=loss)
    with pytest.raises(UsageError, match=message):
        validate_globally(study, spec, study.exchange(spec))
