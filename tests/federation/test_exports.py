"""What an owner hears of an awkward file in a result, and that nobody else hears of it."""

import csv
import json

import numpy as np
import pytest

from pride_party.api import Party
from tests.harness import (
    ALL_METHODS,
    EXACT,
    Network,
    confounded,
    output_json,
    shared_file,
    write_csv,
)

pytestmark = pytest.mark.slow


def test_each_owner_hears_of_its_own_codes_and_of_a_partial_match(tmp_path):
    (own, other), response = confounded(100, (2, 2))
    own[:9, 1], other[:9, 0] = 999, -999
    ids = np.array([*range(1000, 1020), *range(21020, 21100)])
    files = {
        "clinic": write_csv(tmp_path / "c.csv", ids, own, ["age", "bmi"], y=response),
        "lab": write_csv(tmp_path / "l.csv", [f"{i:05}" for i in ids], other, ["gene", "dose"]),
    }
    with Network(tmp_path) as network:
        for name, file in files.items():
            settings = {"file": file, "responses": ["y"] * (name == "clinic")}
            network.add(name, {"study": settings | {"methods": ALL_METHODS}})
        config = network.path("lab")
        config.write_text(config.read_text(), encoding="utf-16")
        network.start("coordinator", *files)
        status = network.run("study", penalty=1, **EXACT)
        run_id, clinic = status.plan.run_id, Party(network.path("clinic"))
        shown = {
            n: output_json(network.command(n, "coefficients", run_id, "--json")) for n in files
        }
        refits = [clinic.refit(run_id, terms=terms).warnings for terms in ("age + bmi", "age")]
    assert '"bmi" has 999' in shown["clinic"]["warnings"][0]
    assert [sum("999" in warning for warning in warnings) for warnings in refits] == [1, 0]
    assert '"gene" has -999' in shown["lab"]["notes"][-1]
    assert "has -999" not in json.dumps(shown["clinic"]) + str(status)
    for result in shown.values():
        assert result["notes"][0].startswith("80 of this site's 100 rows matched.")
        assert "ignore_id_zeros" in result["notes"][0]


def test_the_public_exports_give_their_twins_fit_or_are_explained(tmp_path):
    folder = shared_file("inputs/exports")
    cases = list(csv.DictReader((folder / "cases.csv").read_text().splitlines()))
    files = {file.name.replace(".", "-"): file for file in folder.iterdir()}
    ids = [*range(1001, 1201), *(f"P{n:03}" for n in range(1, 25))]
    lab = write_csv(tmp_path / "lab.csv", ids, np.random.default_rng(0).normal(size=(224, 2)))
    with Network(tmp_path) as network:
        own = {n: {"file": f, "responses": ["y"], "methods": ALL_METHODS} for n, f in files.items()}
        network.add("clinic", own)
        network.add("lab", {name: {"file": lab, "methods": ALL_METHODS} for name in files})
        network.start("coordinator", "clinic", "lab")

        def fit(name, loss):
            found = network.result("clinic", network.run(name, loss=loss, penalty=0.1, **EXACT)).fit
            return [coefficient.value for coefficient in found.coefficients]

        for file, expected, word in (case.values() for case in cases):
            name, twin = file.replace(".", "-"), file.split(".")[0] + "-clean-csv"
            if expected == "same":
                assert fit(name, word) == pytest.approx(fit(twin, word)), name
                continue
            status = network.run(name, penalty=0.1, **EXACT)
            failed = status.HasField("failure")
            said = (
                network.site_error("clinic", status) if failed else network.result("clinic", status)
            )
            checked = network.command("clinic", "check", "--dataset", name)
            assert word in (said if failed else " ".join([*said.fit.warnings, *said.run.notes])), (
                name
            )
            assert word in checked.stdout + checked.stderr, name
