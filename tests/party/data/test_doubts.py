"""The warnings that an owner gets about columns and IDs, and the look-alikes that get none."""

import numpy as np
import polars as pl
import pyreadstat
import pytest

from pride_lab.study import Study
from pride_party.config import Dataset
from pride_party.data.reader import read_header, read_table
from pride_party.data.source import Source
from pride_party.data.warnings.doubts import doubts_about
from pride_party.data.warnings.id_hints import match_notes
from pride_party.data.warnings.missing_codes import missing_codes
from tests.harness import EXACT, confounded, make_spec, shared_file

RANDOM = np.random.default_rng(0)
BMI, AGE = RANDOM.normal(26, 4, 200).round(1), RANDOM.integers(18, 90, 200)
SCALE, CLASSES = RANDOM.integers(1, 6, 200), RANDOM.integers(0, 2, 200)


def doubts(path, **settings):
    return [
        doubt.text
        for doubt in doubts_about(*read_table(Dataset(file=path, **settings).source, None))
    ]


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (BMI, [999]),
        (BMI, [-1]),
        (BMI, [99.9]),
        (AGE, [99]),
        (AGE, [998, 999]),
        (SCALE, [-3, -1]),
        (SCALE, [-9]),
        (SCALE, [7, 9]),
        (SCALE - 1, [-10, -3, -1]),
        (AGE, [-3, -2, -1]),
        (AGE, [996, 997, 998, 999]),
        (CLASSES + 1, [7, 9]),
        (BMI - 26, [-999]),
    ],
)
def test_codes_for_a_gap_are_found(values, codes):
    assert missing_codes(np.r_[values, codes * 12].astype(float)) == codes


@pytest.mark.parametrize(
    "values",
    [
        CLASSES * 2 - 1,
        SCALE - 3,
        np.arange(-1, 3),
        np.arange(-2, 7),
        np.arange(10),
        np.r_[AGE, 90:100],
        np.arange(-3, 30),
        BMI - 26,
        CLASSES * 9,
    ],
)
def test_the_end_of_a_scale_is_no_code(values):
    assert missing_codes(np.repeat(values, 3).astype(float)) == []


@pytest.mark.parametrize(
    ("name", "cells", "words"),
    [
        ("bmi", np.where(SCALE == 1, 999, BMI), '`missing = { "bmi" = [999] }`'),
        ("status", np.array(["alive", "dead"])[CLASSES], "under another name"),
        ("copy", 3 - 2 * CLASSES, "under another name"),
        ("seen", 44_000 + AGE, "day numbers"),
        ("dob", 20_000 + AGE, "day numbers"),
        ("site", [f"{n:03}" for n in SCALE], "looks like a code"),
        ("ticked", np.array(["", "1"])[SCALE % 2], "1 or blank"),
        ("postcode", 3000 + SCALE, "looks like a code"),
        ("crp", np.array(["", "<0.5", "<0.5", "<0.5", "0.6", "0.7"])[SCALE], "detection limit"),
        ("region", np.array(["", "EU", "AS", "NA", "NA", "AF"])[SCALE], '"EU", "NA"]'),
        ("y", np.array(["A", "B"])[CLASSES], '`reference = { "y" = "B" }`'),
        ("y", np.where(SCALE == 1, -9, CLASSES), "has -9"),
        ("id", [*map(str, range(199)), "Overall"], "line 201 has no digit"),
    ],
)
def test_a_doubt_names_its_remedy_and_one_setting_silences_it(tmp_path, name, cells, words):
    columns = {"id": range(200), "age": AGE, "y": CLASSES}
    pl.DataFrame(columns | {name: cells}).write_csv(path := tmp_path / "a.csv")
    [said] = doubts(path, id="id", responses=["y"])
    assert words in said
    assert doubts(path, id="id", responses=["y"], as_is=[name]) == []


@pytest.mark.parametrize(
    ("labels", "words"),
    [({5: "Don't know"}, '["Don\'t know"]'), (dict(enumerate("abcd", 1)), "some lack a label")],
)
def test_labels_on_a_numeric_column_are_pointed_out(tmp_path, labels, words):
    frame = pl.DataFrame({"id": range(200), "x": SCALE * 1.0})
    pyreadstat.write_sav(frame, tmp_path / "a", variable_value_labels={"x": labels})
    [said] = doubts(tmp_path / "a", id="id")
    assert words in said


@pytest.mark.slow
def test_the_public_data_raise_no_doubt():
    for file in shared_file("data").rglob("*.csv*"):
        header = read_header(Source(file, "id"))
        assert doubts(file, id=header[0], responses=[n for n in header if n == "y"]) == [], file


@pytest.mark.parametrize(
    ("matched", "others", "words"),
    [
        (["21001", "21002"], ["1001"], "may have lost leading zeros"),
        (["21001", "21002"], ["01001"], "has leading zeros"),
        (["a1", "a2"], ["A3"], "capital letters"),
        (["bern1", "chur22"], ["zürich3"], "`encoding`"),
        (["21001", "21002"], ["21003"], "rows matched."),
    ],
)
def test_a_partial_match_is_counted_and_explained(tmp_path, matched, others, words):
    source = Source(tmp_path, "id")
    [note] = match_notes(matched + others, matched, source)
    assert note.startswith("2 of this site's 3 rows matched.")
    assert words in note
    assert ("No matched ID" in note) == (words != "rows matched.")
    assert match_notes(matched, matched, source) == []


@pytest.mark.parametrize(
    "options",
    [EXACT, {"epsilon": 50}, {"method": "sums", "epsilon": 50}],
    ids=["exact", "pride", "sums"],
)
@pytest.mark.parametrize("copied", ["x1", "y", None])
def test_a_peers_copy_of_a_column_or_of_the_response_is_pointed_out(options, copied):
    (own, other), response = confounded(3000, (2, 2))
    extra = {"x1": own[:, 1] / 7, "y": -response, None: np.random.default_rng(1).normal(size=3000)}
    study = Study.of([own, np.column_stack([other, extra[copied]])], response)
    warnings = study.result(make_spec("study", penalty=0.1, **options)).warnings
    said = [warning[:22] for warning in warnings if "seems to have" in warning]
    assert said == [f'1 seems to have "{copied}" too'[:22]] * bool(copied)
