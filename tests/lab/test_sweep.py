import numpy as np
import pytest

from pride_lab import figures
from pride_lab.simulation import simulate
from tests.harness import assert_one_error, command, distance, output_json, pooled_fit, write_csv

PNG = b"\x89PNG"


def pooled_file(folder):
    data = simulate(150, seed=0)
    return write_csv(folder / "pooled.csv", range(150), data.features[:, ::4], y=data.response)


@pytest.mark.slow
def test_a_sweep_shows_the_error_falling_as_epsilon_grows(tmp_path):
    arguments = ["sweep", pooled_file(tmp_path), "--id", "id", "--response", "y", "--lambda", 1]
    shown = output_json(command("lab", *arguments, "--epsilon", "0.1,1000", "--json", cwd=tmp_path))
    errors = shown["errors"]
    table = np.loadtxt(arguments[1], delimiter=",", skiprows=1)
    x, y = table[:, 2:], table[:, 1]
    pooled = pooled_fit(x, y, "squared", 1)[0]
    alone = np.concatenate([pooled_fit(half, y, "squared", 1)[0] for half in np.hsplit(x, 2)])
    assert errors["local"] == pytest.approx([distance(alone, pooled) ** 2] * 2, rel=1e-3)
    for method in ("pride", "kernel"):
        assert errors[method][1] < min(errors[method][0], errors["local"][0]) / 2
    assert (tmp_path / "sweep.png").read_bytes().startswith(PNG)
    assert_one_error(command("lab", *arguments, "--epsilon", "1,0"), 2, "--epsilon")


@pytest.mark.slow
def test_a_sweep_of_an_effect_shows_a_wrong_sign_as_a_large_error(tmp_path):
    random = np.random.default_rng(0)
    age = random.normal(size=3000)
    smoker = (random.normal(size=3000) > age) * 1.0
    dead = (random.logistic(size=3000) < 0.4 * smoker + age) * 1.0
    table = np.column_stack([smoker, age])
    file = write_csv(tmp_path / "a.csv", range(3000), table, ["smoker", "age"], dead=dead)
    arguments = ["sweep", file, "--id", "id", "--response", "dead", "--loss", "logistic"]
    arguments += ["--epsilon", "0.1,1000", "--effect"]
    shown = output_json(command("lab", *arguments, "smoker", "--json", cwd=tmp_path))
    assert shown["estimates"]["local"][0] < 0 < shown["pooled"]["lower"] < 0.4
    assert shown["errors"]["pride"][1] < 1 < 5 < shown["errors"]["local"][0]
    assert shown["verdicts"]["pride"] == ["not adjusted", "adjusted"]
    assert (tmp_path / "sweep.png").read_bytes().startswith(PNG)
    assert_one_error(command("lab", *arguments, "sex"), 2, '"smoker", "age"')


def test_the_papers_figures_are_drawn_for_the_files_that_are_given(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "EPSILONS", (1, 20))
    monkeypatch.setattr(figures, "simulate", lambda rows, seed: simulate(100, seed))
    drawn = list(figures.redraw({5: None, 6: pooled_file(tmp_path)}, "id", "y", 1, tmp_path))
    assert [path.name for path in drawn] == ["figure4.png", "figure6.png"]
    assert np.all([path.read_bytes().startswith(PNG) for path in drawn])
