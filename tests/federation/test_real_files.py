"""Files as they come, through real daemons. Those with public data skip without it."""

import numpy as np
import polars as pl
import pytest

from pride_protocol.v1 import run_pb2 as wire
from tests.harness import (
    ALL_METHODS,
    EXACT,
    Network,
    assert_one_error,
    command,
    distance,
    pooled_fit,
    shared_file,
    standardized,
)

pytestmark = pytest.mark.slow

FAULTS = {
    "duplicate-id": "the ID on line 42 repeats line 4",
    "text-in-numbers": '"bmi" is numeric but line 11 holds text',
    "infinite": '"bmi" on line 11 is not finite',
    "padded-ids": "leading zeros. To ignore them, set `ignore_id_zeros",
    "one-class": '"outcome" has a single class in the whole file',
    "short-row": "line 22 has 3 fields where the header has 5",
}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("files")) as network:
        inputs, allowed = shared_file("inputs"), {"methods": ALL_METHODS}
        files = [*inputs.glob("same-*"), *inputs.glob("error-*"), inputs / "clinic.csv"]
        offers = {
            "clinic": {f.stem: {"file": f, "responses": ["outcome"]} for f in files},
            "registry": {f.stem: {"file": inputs / "registry.csv"} for f in files},
            "survey": {},
        }
        listed = {"clinic": ["Diabetes", "BPSysAve"], "registry": [], "survey": ["Diabetes"]}
        for name, datasets in offers.items():
            file = shared_file(f"data/nhanes/{name}.csv")
            datasets["nhanes"] = {"file": file, "id": "ID", "responses": listed[name]}
            network.add(name, {key: settings | allowed for key, settings in datasets.items()})
        network.start("coordinator", *offers)
        yield network


def fit_of(network, dataset):
    status = network.run(dataset, "outcome", loss="logistic", penalty=0.1, **EXACT)
    return {c.feature: c.value for c in network.result("clinic", status).fit.coefficients}


def test_every_way_of_saving_a_file_gives_one_result(network):
    expected, files = fit_of(network, "clinic"), list(shared_file("inputs").glob("same-*"))
    assert list(expected) == ["age", "bmi", "town=Genève", "town=Zürich"]
    assert files
    for file in files:
        assert fit_of(network, file.stem) == pytest.approx(expected, rel=1e-9), file.name


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_file_stops_the_run_before_any_release(network, fault):
    status = network.run(f"error-{fault}", "outcome", loss="logistic", **EXACT)
    assert (status.state, status.round < wire.ROUND_RELEASE) == (wire.RUN_STATE_FAILED, True)
    assert FAULTS[fault] in network.site_error("clinic", status)


@pytest.mark.parametrize(("response", "loss"), [("Diabetes", "logistic"), ("BPSysAve", "squared")])
def test_nhanes_equals_an_independent_pooled_fit(network, response, loss):
    names = ("clinic", "registry", "survey")
    clinic, registry, survey = (pl.read_csv(shared_file(f"data/nhanes/{n}.csv")) for n in names)
    pooled = clinic.join(registry, on="ID").join(survey.drop("Diabetes"), on="ID")
    features = {}
    for series in pooled.drop("ID", "Diabetes", "BPSysAve"):
        if series.dtype.is_numeric():
            features[series.name] = series
        else:
            for level in sorted(series.drop_nulls().unique(), key=str.casefold)[1:]:
                features[f"{series.name}={level}"] = series == level
    table = pl.DataFrame(features).cast(pl.Float64).to_numpy()
    values = pooled[response] == "Yes" if loss == "logistic" else pooled[response]
    expected, _ = pooled_fit(table, values.cast(pl.Float64).to_numpy(), loss, 0.01)

    status = network.run("nhanes", response, loss=loss, penalty=0.01, **EXACT)
    for name in ["clinic", "survey"][: 1 + (response == "Diabetes")]:
        result = network.result(name, status)
        places = [list(features).index(c.feature) for c in result.fit.coefficients]
        assert distance(standardized(result), expected[places]) < 1e-4
        assert result.run.rows == 10_067
        assert result.fit.fitted_rows == (10_058 if loss == "logistic" else values.count())
        assert result.fit.filled_cells > 0


def test_padded_ids_are_explained_and_then_need_the_setting_at_every_site(tmp_path):
    random = np.random.default_rng(0)
    (tmp_path / "a.csv").write_text(
        "id,y,x\n" + "".join(f"{i:04d},{i % 3},{random.random()}\n" for i in range(30))
    )
    (tmp_path / "b.csv").write_text(
        "id,z\n" + "".join(f"{i},{random.random()}\n" for i in range(30))
    )
    arguments = ["--party", "a=a.csv", "--party", "b=b.csv", "--id", "id", "--response", "y"]

    def run_after_setting(*names):
        for name in names:
            with (tmp_path / "kept" / name / "party.toml").open("a") as config:
                config.write("ignore_id_zeros = true\n")
        return command("lab", "run", *arguments, "--epsilon", 1, "--dir", "kept", cwd=tmp_path)

    assert_one_error(run_after_setting(), 1, "share no IDs", "a.csv have leading zeros")
    assert_one_error(run_after_setting("a"), 1, "ignore_id_zeros", "Agree")
    assert "30 shared rows" in run_after_setting("b").stdout
