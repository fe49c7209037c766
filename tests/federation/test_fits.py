"""Runs of every shape through real daemons, against scikit-learn."""

import numpy as np
import pytest

from pride_protocol.v1.run_pb2 import (
    ERROR_CODE_RESPONSES_DIFFER,
    ERROR_CODE_TOO_FEW_ROWS,
    RUN_STATE_DONE,
)
from tests.harness import (
    ALL_METHODS,
    EXACT,
    Network,
    confounded,
    distance,
    output_json,
    pooled_fit,
    standardized,
    write_csv,
)

ROWS = 120
NAMES = ("clinic", "lab", "registry")
BLOCKS, NUMBER = confounded(ROWS + 30, (1, 150, 5))
CLASS = (NUMBER > 0) * 1.0
GAPPY = np.where(np.arange(ROWS + 30) % 7 == 0, np.nan, NUMBER)
TABLE = np.hstack(BLOCKS)[:ROWS]
SPANS = dict(zip(NAMES, (slice(0, 1), slice(1, 151), slice(151, 156)), strict=True))
HOLDERS = {"at_one": ["clinic"], "at_some": ["clinic", "registry"], "at_all": NAMES}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """Each file has its own order and ten people of its own. The registry only dials out."""
    with Network(tmp_path_factory.mktemp("fits")) as network:
        for number, (name, block) in enumerate(zip(NAMES, BLOCKS, strict=True)):
            rows = np.random.default_rng(number).permutation(
                np.r_[:ROWS, ROWS + 10 * number : ROWS + 10 * number + 10]
            )
            responses = {key: NUMBER[rows] for key in HOLDERS if name in HOLDERS[key]}
            responses |= {"sick": CLASS[rows], "gappy": GAPPY[rows]}
            responses["uneven"] = NUMBER[rows] + number * (rows == 5)
            path = write_csv(network.folder / f"{name}.csv", rows, block[rows], **responses)
            study = {"file": path, "responses": [*responses], "methods": ALL_METHODS}
            study["budget"] = {"epsilon": float("inf")}
            study["compare_responses"] = True
            apart = write_csv(
                path.with_suffix(".2"), rows + 1000 * number, block[rows], **responses
            )
            datasets = {"study": study, "apart": study | {"file": apart}}
            network.add(name, datasets, listen=None if name == "registry" else "127.0.0.1:0")
        network.start("coordinator", *NAMES)
        yield network


@pytest.mark.parametrize(
    ("response", "values", "loss"),
    [
        *((response, NUMBER, "squared") for response in HOLDERS),
        ("sick", CLASS, "logistic"),
        ("gappy", GAPPY, "squared"),
    ],
)
def test_a_run_without_noise_or_compression_is_the_pooled_fit(network, response, values, loss):
    status = network.run("study", response, loss=loss, penalty=0.05, **EXACT)
    expected, intercept = pooled_fit(TABLE, values[:ROWS], loss, 0.05)
    for name, span in SPANS.items():
        result = network.result(name, status)
        assert result.run.rows == ROWS
        assert result.HasField("fit") == (name in HOLDERS.get(response, NAMES))
        if result.HasField("fit"):
            assert distance(standardized(result), expected[span]) < 1e-4
            per_unit = [c.value for c in result.fit.coefficients]
            assert distance(per_unit, expected[span] / TABLE[:, span].std(axis=0)) < 1e-4
            assert result.fit.intercept == pytest.approx(intercept, abs=1e-5)


def test_local_is_the_fit_on_a_partys_own_columns_and_releases_nothing(network):
    status = network.run("study", "sick", loss="logistic", method="local", penalty=0.1)
    for name, span in SPANS.items():
        result = network.result(name, status)
        expected, _ = pooled_fit(TABLE[:, span], CLASS[:ROWS], "logistic", 0.1)
        assert distance(standardized(result), expected) < 1e-4
        assert not result.HasField("release")


def test_parties_picks_a_subset(network):
    status = network.run("study", "at_one", ["clinic", "registry"], penalty=0.1, **EXACT)
    expected, _ = pooled_fit(TABLE[:, np.r_[0, 151:156]], NUMBER[:ROWS], "squared", 0.1)
    assert distance(standardized(network.result("clinic", status)), expected[:1]) < 1e-4
    assert status.plan.run_id not in [run.plan.run_id for run in network.owner("lab", "runs")]


@pytest.mark.parametrize(("tau_subs", "widths"), [("7", [1, 7, 5]), ("10%", [1, 15, 1])])
@pytest.mark.parametrize("method", ["pride", "paper"])
def test_each_sketch_has_the_asked_width(network, method, tau_subs, widths):
    status = network.run("study", "at_all", method=method, epsilon=2, tau_subs=tau_subs)
    releases = [network.result(name, status).release for name in NAMES]
    assert [release.columns for release in releases] == widths
    assert [release.bytes for release in releases] == [4 * ROWS * width for width in widths]


def test_parties_that_send_a_kernel_and_a_sketch_share_a_run(network):
    status = network.run("study", "at_all", method="kernel", epsilon=1e5, penalty=1)
    results = [network.result(name, status) for name in NAMES]
    assert [result.release.is_kernel for result in results] == [False, True, True]
    assert results[1].release.bytes == 4 * ROWS * (ROWS + 1) // 2
    found = np.concatenate([standardized(result) for result in results])
    assert distance(found, pooled_fit(TABLE, NUMBER[:ROWS], "squared", 1)[0]) < 0.15


def test_a_sole_holder_of_the_response_releases_nothing(network):
    status = network.run("study", "at_one", epsilon=1)
    assert [network.result(name, status).HasField("release") for name in NAMES] == [0, 1, 1]


def test_coefficients_prints_the_agreed_object(network):
    run_id = network.run("study", "at_some", epsilon=1, penalty=0.2).plan.run_id
    shown = output_json(network.command("registry", "coefficients", run_id, "--json"))
    assert (shown["rows"], shown["lambda"]) == (ROWS, 0.2)
    assert [c["feature"] for c in shown["coefficients"]] == ["x0", "x1", "x2", "x3", "x4"]
    assert shown["release"] == {
        "epsilon": 1.0,
        "delta": 1e-6,
        "unit": "cell",
        "columns": 5,
        "sigma": pytest.approx(4.22468 * 4.128, rel=1e-3),
        "sensitivity": pytest.approx(4.128, rel=1e-3),
        "bytes": ROWS * 5 * 4,
        "form": "sketch",
    }
    assert (
        output_json(network.command("lab", "coefficients", run_id, "--json"))["coefficients"]
        is None
    )


@pytest.mark.parametrize(
    ("dataset", "response", "code"),
    [("study", "uneven", ERROR_CODE_RESPONSES_DIFFER), ("apart", "sick", ERROR_CODE_TOO_FEW_ROWS)],
)
def test_a_failed_match_releases_nothing(network, dataset, response, code):
    status = network.run(dataset, response, epsilon=1)
    assert status.failure.code == code
    for name in NAMES:
        with network.store(name) as store:
            assert store.sent(status.plan.run_id) is None
    assert network.run("study", "sick", epsilon=1).state == RUN_STATE_DONE
