import os
import signal
import sys

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from problems import PRICE, RICCATI, quietly
from threadpoolctl import threadpool_info

import riccati_sde as rs
from riccati_sde._engine._workers import Workers


def run(**options):
    options = {"steps": 64, "paths": 3000, "seed": 1, "save": [0.5, 1], **options}
    return quietly(rs.solve, RICCATI, np.eye(2), (0, 1), **options)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_lazy_result_has_the_same_paths():
    lazy = run(chunks=700)
    assert lazy.u.chunks[0] == (700, 700, 700, 700, 200)
    assert lazy.poles.sum() > 0
    xr.testing.assert_equal(lazy.compute(), run())


def test_nothing_is_computed_until_asked():
    lazy = rs.solve(PRICE, 1, (0, 1), steps=10**4, paths=10**7, seed=1, chunks=1000 * 16)
    assert lazy.y.nbytes > 7e11
    with pytest.raises(ValueError, match=r"more than 100,000 tasks"):
        rs.solve(PRICE, 1, (0, 1), steps=1, paths=10**7, chunks=1)


def test_a_cluster_writes_the_same_paths_to_zarr(client, tmp_path):
    with client.as_current():
        run(chunks=700).to_zarr(
            tmp_path / "run.zarr", chunkmanager_store_kwargs={"scheduler": client}
        )
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "run.zarr").load(), run())


def die_once(marker):
    """A coefficient that kills the first worker that evaluates it."""
    parent = os.getpid()

    def drift(t):
        if os.getpid() != parent and t > 0.5 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return np.cos(t)

    return drift


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_killing_a_worker_in_mid_run_changes_nothing(client, tmp_path):
    equation = rs.LinearSDE(die_once(tmp_path / "died"), [0.3], calculus="ito")
    options = {"steps": 32, "paths": 500, "seed": 1}
    result = rs.solve(equation, 1, (0, 1), chunks=50, **options).compute(scheduler=client)
    assert (tmp_path / "died").exists()
    xr.testing.assert_identical(result, rs.solve(equation, 1, (0, 1), **options))
    client.wait_for_workers(2)


def test_a_chunk_takes_one_thread(monkeypatch):
    seen, enter = [], Workers.__enter__
    monkeypatch.setattr(Workers, "__enter__", lambda self: seen.append(self.threads) or enter(self))
    run(chunks=1000).compute()
    assert seen == [1, 1, 1]


def test_without_dask_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match=r'pip install "riccati_sde\[dask\]"'):
        run(chunks=100)


def test_blas_has_one_thread_during_a_run_and_its_own_count_afterwards(monkeypatch):
    def blas_threads():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    seen, before = set(), blas_threads()
    monkeypatch.setattr(Workers, "report", lambda self, amount: seen.update(blas_threads()))
    equation = rs.LinearSDE(np.ones((24, 24)) / 24)
    rs.solve(equation, np.eye(24), (0, 1), steps=4, paths=64)
    assert seen <= {1}
    rs.solve(equation, np.eye(24), (0, 1), steps=4, paths=256, chunks=16).compute()
    assert blas_threads() == before
