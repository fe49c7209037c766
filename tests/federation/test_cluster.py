"""A daemon that hands its product to Dask workers over TLS."""

import numpy as np
import polars as pl
import pytest
from distributed.security import Security

from pride_protocol.v1.run_pb2 import RUN_STATE_DONE, RUN_STATE_FAILED
from tests.harness import Network, write_csv
from tests.party.methods.test_cluster import local_cluster

ROWS, COLUMNS = 8192, 2048


@pytest.mark.slow
def test_a_run_that_the_cluster_refuses_costs_nothing_and_can_be_resumed(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    values = random.integers(0, 100, (COLUMNS, ROWS), np.int8)
    frame = pl.DataFrame({"id": range(ROWS)} | {f"x{j}": v for j, v in enumerate(values)})
    frame.write_parquet(tmp_path / "lab.parquet")
    own = random.normal(size=(ROWS, 2))
    clinic = write_csv(tmp_path / "clinic.csv", range(ROWS), own, y=own[:, 0])
    security = Security.temporary()

    with (
        local_cluster(1, protocol="tls://", security=security) as workers,
        Network(tmp_path) as network,
    ):
        lab = {"file": tmp_path / "lab.parquet", "scheduler": workers.scheduler_address}
        network.add("lab", {"study": lab})
        network.add("clinic", {"study": {"file": clinic, "responses": ["y"]}})
        network.start("coordinator", "clinic", "lab")
        status = network.run("study", epsilon=1, tau_subs="16", penalty=0.1)
        assert status.state == RUN_STATE_FAILED
        assert "TLS" in network.site_error("lab", status)
        with network.store("lab") as store:
            assert store.ledger.charge_of(status.plan.run_id) is None

        for setting, pem in {
            "CA_FILE": security.tls_ca_file,
            "CLIENT__CERT": security.tls_client_cert,
            "CLIENT__KEY": security.tls_client_key,
        }.items():
            (tmp_path / setting).write_text(pem)
            monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TLS__{setting}", str(tmp_path / setting))
        network.stop("lab")
        network.start("lab")
        status = network.operator("resume", status.plan.run_id)
        assert status.state == RUN_STATE_DONE
        assert workers.scheduler.n_tasks == 1
        assert network.result("lab", status).release.columns == 16
