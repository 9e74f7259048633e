import contextlib
import os
import signal
import sys
import threading

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from problems import PRICE, RICCATI, quietly
from threadpoolctl import threadpool_info

import riccati_sde as rs
from riccati_sde._base import _blas, as_starts
from riccati_sde._engine import RunOptions, step_model
from riccati_sde._engine import run as run_model
from riccati_sde._engine._workers import Workers


def run(**options):
    options = {"steps": 64, "paths": 3000, "seed": 1, "save": [0.5, 1], **options}
    return quietly(rs.solve, RICCATI, np.eye(2), (0, 1), **options)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # any free port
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


@pytest.mark.slow
def test_a_cluster_writes_the_same_paths_to_zarr(client, tmp_path):
    with client.as_current():
        run(chunks=700).to_zarr(
            tmp_path / "run.zarr", chunkmanager_store_kwargs={"scheduler": client}
        )
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "run.zarr").load(), run())


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_killing_a_worker_in_mid_run_changes_nothing(client, tmp_path):
    marker = tmp_path / "died"

    def die_once():
        def report(self, amount):
            if not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)

        Workers.report = report

    client.run(die_once)
    equation = rs.LinearSDE(np.cos, [0.3], calculus="ito")
    options = {"steps": 32, "paths": 500, "seed": 1}
    result = rs.solve(equation, 1, (0, 1), chunks=50, **options).compute(scheduler=client)
    assert marker.exists()
    xr.testing.assert_identical(result, rs.solve(equation, 1, (0, 1), **options))
    client.wait_for_workers(2)


@pytest.mark.parametrize("options", [{"steps": 5000}, {"tol": 1e-3}])
@pytest.mark.parametrize("noises", [(), [0.3]])
def test_a_lazy_run_calls_its_functions_when_it_is_made(noises, options):
    state, calls = {}, []

    def drift(t):
        calls.append(t)
        return state["rate"] * t

    options = {"paths": 20, "seed": 1, "save": "end", **options}
    equation, lazy, eager = rs.LinearSDE(drift, noises, calculus="ito"), [], []
    for state["rate"] in (1, 2):
        lazy.append(rs.solve(equation, 1, (0, 1), chunks=7, **options))
        eager.append(rs.solve(equation, 1, (0, 1), **options))
    calls.clear()
    for late, early in zip(lazy, eager, strict=True):
        xr.testing.assert_identical(late.compute(), early)
    assert not calls


def test_a_lazy_step_function_keeps_the_values_that_it_closes_over():
    outcomes = []
    for rate in (1, 2):
        model = step_model(lambda t, h, y, noise: y + rate * h, as_starts(0, "y"), (0, 1), 1)  # noqa: B023
        outcomes.append(run_model(model, RunOptions(steps=4, paths=3, chunks=2, save="end")))
    assert [float(outcome.arrays["values"].mean()) for outcome in outcomes] == [1, 2]


def test_a_limit_for_each_thread_is_set_in_the_workers(monkeypatch):
    limited = set()

    class MKL:
        def select(self, **_):
            return self

        def info(self):
            return [{"filepath": "mkl", "internal_api": "mkl"}]

        def limit(self, limits):
            limited.add((threading.current_thread().name[:11], limits))
            return contextlib.nullcontext()

    monkeypatch.setattr(_blas, "_libraries", MKL)
    with Workers(2, 1, progress=False) as workers:
        workers.share(lambda number: None, 2, inline=False, calls_blas=True)
    assert limited == {("riccati_sde", 1)}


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
    equation = rs.LinearSDE(np.ones((32, 32)) / 32)
    rs.solve(equation, np.eye(32), (0, 1), steps=4, paths=64)
    assert seen <= {1}
    rs.solve(equation, np.eye(32), (0, 1), steps=4, paths=256, chunks=16).compute()
    assert blas_threads() == before
