import asyncio
from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from distributed import LocalCluster

from pride_party.config import Dataset
from pride_party.data import streamed
from pride_party.data.alignment import Alignment
from pride_party.data.source import Source
from pride_party.data.table import DataError
from pride_party.methods.sketches import cluster
from pride_party.privacy import release
from pride_party.privacy.projection import draw_projection
from pride_party.privacy.scores import Ranks
from pride_party.site.loading import Loader
from pride_party.site.store import Store
from tests.harness import make_spec, sketch_of


def local_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **options,
    )


@pytest.mark.slow
def test_workers_give_exactly_the_single_machines_product_and_the_noise_is_added_once(
    tmp_path, monkeypatch
):
    products, add_noise, projection = [], release.add_noise, draw_projection(300, 20)
    monkeypatch.setattr(streamed, "LEAST_CELLS", 1)
    monkeypatch.setattr(cluster, "TASK_CELLS", 2000)
    monkeypatch.setattr(release, "draw_projection", lambda *_: projection)
    monkeypatch.setattr(release, "add_noise", lambda p, s: products.append(p) or add_noise(p, s))
    values = np.random.default_rng(0).normal(size=(300, 50)).round(1)
    pl.DataFrame({"id": range(50)} | {f"x{j}": v for j, v in enumerate(values)}).write_parquet(
        tmp_path / "data"
    )
    settings = {"file": tmp_path / "data", "id": "id", "ranges": {"x1*": {"min": -1, "max": 1}}}

    with local_cluster(2) as workers, closing(Store(tmp_path)) as store:
        for dataset in (
            Dataset(**settings),
            Dataset(**settings, scheduler=workers.scheduler_address),
        ):
            loaded = asyncio.run(
                Loader(store).load("study", dataset.source, bool(dataset.scheduler))
            )
            sketch_of(
                loaded.table.aligned(Alignment.of(range(40, 0, -1))),
                make_spec("study", epsilon=1, tau_subs="20"),
                dataset,
            )
        assert workers.scheduler.n_tasks == 6
    alone, together = products
    assert np.array_equal(alone.values, together.values)
    assert alone.sensitivity == together.sensitivity


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.setattr(streamed, "LEAST_CELLS", 1)
    frame = pl.DataFrame({"id": range(9), "a": range(9), "b": range(9), "secret": [1] * 9})
    frame.write_parquet(tmp_path / "data")
    with closing(Store(tmp_path)) as store:
        source = Source(tmp_path / "data", "id", exclude=["secret"])
        return asyncio.run(Loader(store).load("study", source, True)).table


def test_a_worker_refuses_another_file_or_other_code(table):
    task = (table, [Ranks()] * 2, draw_projection(2, 1))
    assert cluster.multiply(*task, cluster._code_digest()).shape == (9, 1)
    with pytest.raises(DataError, match="another version"):
        cluster.multiply(*task, "other code")
    pl.read_parquet(table.file.path).select("id", "secret", "a").write_parquet(table.file.path)
    with pytest.raises(DataError, match="than the daemon"):
        cluster.multiply(*task, cluster._code_digest())


def test_waiting_for_workers_ends_with_the_run_or_with_its_limit(table, monkeypatch):
    with local_cluster(0) as empty:
        task = (empty.scheduler_address, table, [Ranks()] * 2)
        with pytest.raises(DataError, match="run ended"):
            cluster.multiply_on_cluster(*task, lambda: True, draw_projection(2, 1))
        monkeypatch.setattr(cluster, "SECONDS_WITHOUT_WORKERS", 0.2)
        with pytest.raises(DataError, match="no workers"):
            cluster.multiply_on_cluster(*task, lambda: False, draw_projection(2, 1))


def test_a_failure_of_the_cluster_names_the_scheduler_too(table, monkeypatch):
    """This is what a client gets from a scheduler that cannot import PrIDE."""

    def cannot_import(*_):
        raise RuntimeError("Error during deserialization of the task graph.")

    monkeypatch.setattr(cluster, "_result", cannot_import)
    with local_cluster(0) as empty, pytest.raises(DataError, match="scheduler and its workers"):
        cluster.multiply_on_cluster(
            empty.scheduler_address, table, [Ranks()] * 2, lambda: False, draw_projection(2, 1)
        )


def test_the_digest_of_the_code_covers_the_privacy_core(monkeypatch):
    def read_with_an_edit(path, read=Path.read_bytes):
        return read(path) + b"#" * path.match("privacy/scores.py")

    before = cluster._code_digest()
    monkeypatch.setattr(Path, "read_bytes", read_with_an_edit)
    assert cluster._code_digest.__wrapped__() != before
