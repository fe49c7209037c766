"""`pride-lab run` with hidden members, and with a party's own settings."""

import pytest

from tests import hiding
from tests.harness import assert_one_error, command, output_json

pytestmark = pytest.mark.slow

PEOPLE = hiding.with_disease(hiding.population(2000), 0.2)


def lab(folder, *options):
    parties = "--party", "clinic=clinic.csv", "--party", "registry=registry.csv"
    asked = "--id", "id", "--response", "y", "--terms", "clinic=treated + bmi", "--epsilon", "1e5"
    return command("lab", "run", *parties, *asked, *options, cwd=folder)


def effects(done):
    shown = output_json(done)
    return shown["runs"][0]["parties"]["clinic"], shown["pooled"]["clinic"]["effect"][0]["value"]


def test_a_hidden_cohort_beside_the_pooled_fit(tmp_path):
    hiding.clinic_file(tmp_path / "clinic.csv", cohort := hiding.frailest(PEOPLE, 400))
    hiding.registry_file(tmp_path / "registry.csv", PEOPLE)
    (tmp_path / "more.toml").write_text('levels = { region = ["west", "north", "south", "east"] }')
    asked = "--effect", "treated", "--hide-members", "clinic", "--settings", "registry=more.toml"
    private, pooled = effects(lab(tmp_path, *asked, "--pooled", "--json"))
    value, error = hiding.pooled(cohort, "y ~ treated + bmi + age + income + region", "treated")
    assert pooled == pytest.approx(value, rel=1e-4)
    assert private["effect"][0]["value"] == pytest.approx(value, abs=error / 2)
    assert private["peers"]["registry"]["features"][2:] == ["region=north", "region=south"]


def test_a_hidden_register_beside_the_pooled_fit(tmp_path):
    hiding.clinic_file(tmp_path / "clinic.csv", PEOPLE)
    hiding.register_file(tmp_path / "registry.csv", PEOPLE, ["admissions"])
    asked = "--effect", "present", "--hide-members", "registry", "--unit", "record"
    assert_one_error(lab(tmp_path, *asked), 1, '"admissions"', "--absent COLUMN=VALUE")
    private, pooled = effects(
        lab(tmp_path, *asked, "--absent", "admissions=0", "--pooled", "--json")
    )
    value, error = hiding.pooled(PEOPLE, "y ~ treated + bmi + present + admissions", "present")
    assert pooled == pytest.approx(value, rel=1e-4)
    assert private["effect"][0]["value"] == pytest.approx(value, abs=error / 2)
