"""The FATE examples, through real daemons. These tests skip without the public data."""

import numpy as np
import pytest

from tests.harness import (
    ALL_METHODS,
    EXACT,
    Network,
    distance,
    pooled_fit,
    shared_file,
    standardized,
)

STUDIES = {
    "breast": ("id", "y", "logistic", ["guest", "host"]),
    "default_credit": ("id", "y", "logistic", ["guest", "host"]),
    "motor": ("idx", "motor_speed", "squared", ["guest", "host_1", "host_2"]),
}


def fate_file(study, party):
    return shared_file(f"data/fate/{study}_hetero_{party}.csv")


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """Every host's rows are shuffled."""
    with Network(tmp_path_factory.mktemp("fate")) as network:
        offers = {}
        for study, (id_column, response, _, parties) in STUDIES.items():
            for party in parties:
                header, *lines = fate_file(study, party).read_text().splitlines()
                if party != "guest":
                    np.random.default_rng(0).shuffle(lines)
                path = network.folder / f"{study}-{party}.csv"
                path.write_text("\n".join([header, *lines]))
                settings = {"file": path, "id": id_column, "methods": ALL_METHODS}
                settings["budget"] = {"epsilon": float("inf")}
                settings["responses"] = [response] if party == "guest" else []
                offers.setdefault(party, {})[study] = settings
        for party, datasets in offers.items():
            network.add(party, datasets)
        network.start("coordinator", *offers)
        yield network


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.slow
def test_every_method_fits(network, study):
    _, response, loss, parties = STUDIES[study]
    guest, *hosts = (np.loadtxt(fate_file(study, p), delimiter=",", skiprows=1) for p in parties)
    own, y = guest[:, 2:], guest[:, 1]
    pooled = pooled_fit(np.hstack([own, *(host[:, 1:] for host in hosts)]), y, loss, 0.1)[0]
    pooled, local = pooled[: own.shape[1]], pooled_fit(own, y, loss, 0.1)[0]

    def fitted(**options):
        status = network.run(study, response, loss=loss, penalty=0.1, **options)
        result = network.result("guest", status)
        assert result.fit.converged
        return standardized(result)

    assert distance(fitted(**EXACT), pooled) < 1e-4
    assert distance(fitted(method="local"), local) < 1e-4
    assert distance(fitted(method="pride", epsilon=1000), pooled) < distance(local, pooled)
    assert distance(fitted(method="paper", epsilon=1000), pooled) < distance(local, pooled)
