import json
import signal
import subprocess

import numpy as np
import psutil
import pytest

from tests.harness import (
    assert_one_error,
    command,
    command_line,
    confounded,
    output_json,
    wait_until,
    write_csv,
)


@pytest.fixture
def run(tmp_path):
    (clinic, lab), response = confounded(80, (2, 3))
    write_csv(tmp_path / "clinic.csv", range(80), clinic, y=response)
    write_csv(tmp_path / "lab.csv", range(80), lab)
    parties = [f"--party={name}={tmp_path / name}.csv" for name in ("clinic", "lab")]
    return ["run", *parties, "--id", "id", "--response", "y"]


@pytest.mark.slow
def test_a_kept_folder_carries_on_and_works_with_the_ordinary_commands(run, tmp_path):
    run += ["--epsilon", 1, "--dir", tmp_path / "kept", "--json"]
    first, second = output_json(command("lab", *run, "--repeat", 2, "--budget", 2))["runs"]
    assert first["parties"]["clinic"]["release"] is None
    assert first["parties"]["lab"]["coefficients"] is None

    config = ["--config", tmp_path / "kept" / "lab" / "party.toml"]
    sketches = []
    for each in (first, second):
        command("party", "sent", each["run_id"], "--out", tmp_path / "sketch.npy", *config)
        sketches.append(np.load(tmp_path / "sketch.npy"))
    assert sketches[0].nbytes == first["parties"]["lab"]["release"]["bytes"]
    assert not np.array_equal(*sketches)

    done = command("lab", *run, "--repeat", 2)  # Three runs fit in the budget, and four do not.
    assert_one_error(done, 1, "lab", "budget is 2")
    assert len(json.loads(done.stdout)["runs"]) == 1


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["--party", "x=gone.csv"], 1, "no file gone.csv"),
        (["--party", "nameless"], 2, "NAME=FILE"),
        (["--party", "Lab=x.csv"], 2, "is taken"),
        (["--party", "../up=x.csv"], 2, "cannot name a party"),
        (["--response", "z"], 1, 'column "z"'),
        (["--budget", "nan"], 2, "--budget"),
        (["--repeat", "0"], 2, "--repeat"),
        (["--id", "key"], 1, 'no column "key"'),
    ],
)
def test_bad_input_gives_one_message(run, arguments, status, words):
    assert_one_error(command("lab", *run, "--epsilon", 1, *arguments), status, words)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_no_process_is_left_behind(run, number, tmp_path):
    line = command_line("lab", *run, "--epsilon", 1, "--repeat", 10_000, "--dir", tmp_path / "kept")
    with subprocess.Popen(
        line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as lab:
        next(line for line in lab.stderr if "match done" in line)
        children = psutil.Process(lab.pid).children(recursive=True)
        lab.send_signal(number)
        assert "Traceback" not in lab.stderr.read()
    assert len(children) >= 4  # Three daemons, and the workers that they have started.
    if number == signal.SIGKILL:
        wait_until(lambda: all(map(has_ended, children)))
    else:
        assert lab.returncode == 130
        assert all(map(has_ended, children))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_the_demo_shows_that_a_sketch_beats_sharing_nothing_and_that_sums_turn_a_sign():
    shown = output_json(command("lab", "demo", "--json"))
    errors, (alone, by_sums, pooled) = shown["errors"], shown["odds_ratios"].values()
    assert alone["upper"] < 1 < pooled["lower"] < by_sums["ratio"] < pooled["upper"]
    assert list(errors) == ["local", "paper", "pride", "kernel"]
    assert max(errors["pride"], errors["kernel"]) < errors["paper"] / 3


@pytest.mark.slow
def test_pooled_adds_the_fit_of_the_joined_table(run, tmp_path):
    (clinic, lab), response = confounded(80, (2, 3))
    expected = np.linalg.lstsq(np.column_stack([clinic, lab, np.ones(80)]), response)[0][0]
    shown = output_json(
        command("lab", *run, "--effect=clinic:x0", "--epsilon=5", "--pooled", "--json")
    )
    assert len(shown["runs"]) == 1
    assert shown["pooled"]["clinic"]["effect"][0]["value"] == pytest.approx(expected, rel=1e-4)
    assert_one_error(command("lab", *run, "--epsilon=5", "--pooled"), 2, "--effect")
