"""Results on disk, and results that Dask computes."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from lq.problems import OSCILLATOR, X0
from numpy.testing import assert_allclose

import riccati_sde as rs

FACTORS = {
    "plain": None,
    "diffusion": rs.lq.Factor(lambda t, y: -y, [0.2, 0, 0.2], 0.1),
    "regimes": rs.lq.Regimes([[-1, 1], [2, -2]]),
}
COST = OSCILLATOR.weights() | {"t_span": (0, 0.5), "reference": [1, 0]}


@pytest.fixture(scope="module", params=FACTORS)
def problem(request):
    """A policy, and a function that simulates it."""
    factor = FACTORS[request.param]
    A = OSCILLATOR.A if factor is None else lambda t, y: OSCILLATOR.A + y * np.eye(2)
    plant = OSCILLATOR.plant(A=A, states=["θ", "rate"])

    def simulate(policy, **options):
        options = {"steps": 8, "paths": 70, "seed": 2**100, "factor": factor} | options
        return rs.lq.simulate(plant, policy, X0, **options, **COST)

    return rs.lq.finite_horizon(plant, factor=factor, **COST), simulate


def round_trip(result, path):
    if path.suffix == ".zarr":
        result.to_zarr(path)
    else:
        result.to_netcdf(path, engine="scipy" if path.suffix == ".nc3" else "netcdf4")
    loaded = xr.load_dataset(path, engine="zarr" if path.suffix == ".zarr" else "netcdf4")
    xr.testing.assert_identical(loaded, result)
    return loaded


formats = pytest.mark.parametrize("suffix", [".nc", ".nc3", ".zarr"])


@formats
def test_a_stored_policy_gives_the_same_run(problem, suffix, tmp_path):
    policy, simulate = problem
    run = simulate(round_trip(policy, tmp_path / f"policy{suffix}"))
    xr.testing.assert_identical(run, simulate(policy))
    loaded = round_trip(run, tmp_path / f"run{suffix}")
    assert rs.lq.time_response(loaded).state_labels == ["θ", "rate"]


@formats
def test_the_other_results_round_trip(suffix, tmp_path):
    plant = OSCILLATOR.plant(control_noise=())
    results = [
        rs.lq.moments(plant, [1, 1], X0, **COST),
        rs.lq.foresight_cost(plant, x0=X0, steps=4, paths=2, **COST),
        rs.lq.simulate(rs.lq.Plant(0, 1), 1, 1, (0, 1), steps=2),
    ]
    for k, result in enumerate(results):
        assert round_trip(result, tmp_path / f"{k}{suffix}").attrs["version"] == rs.__version__


def test_a_policy_of_format_1_is_still_read_and_written():
    stored = xr.load_dataset(Path(__file__).with_name("policy_format_1.nc"))
    plant = rs.lq.Plant([[0, 1], [0, 0]], [0, 1], control_noise=[[0, 0.5]], states=["p", "v"])
    cost = {"Q": np.eye(2), "R": 1, "reference": [1, 0], "t_span": (0, 1)}
    fresh = rs.lq.finite_horizon(plant, times=np.linspace(0, 1, 11), **cost)
    assert fresh.attrs["format_version"] == stored.attrs["format_version"] == 1
    assert set(fresh.attrs) == set(stored.attrs)
    xr.testing.assert_allclose(fresh, stored, rtol=1e-7)
    expected = rs.lq.moments(plant, stored, [0, 0], **cost).cost
    assert_allclose(expected, stored.value_constant[0], rtol=1e-8)
    run = rs.lq.simulate(plant, stored, [0, 0], steps=32, paths=500, seed=0, **cost)
    assert_allclose(run.cost.mean(), expected, rtol=1e-2)


def test_policies_that_do_not_fit_are_refused():
    policy, plant = OSCILLATOR.policy(), OSCILLATOR.plant()
    for bad, message in [
        (policy.assign_attrs(format_version=2), "Upgrade"),
        (policy.sel(time=slice(0.5)), "covers the times 0 to 0.5"),
        (policy.isel(state=[1, 0]), "The policy's states are"),
        (policy.drop_vars("K"), "must have K"),
        (policy.where(policy.time < 0.9), "must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            rs.lq.simulate(plant, bad, X0, (0, 1), steps=8)
    with pytest.warns(rs.SolverWarning, match="too few"):
        rs.lq.moments(plant, policy.isel(time=[0, -1]), X0, (0, 1))


def test_chunks_give_the_same_paths_lazily(problem, tmp_path):
    policy, simulate = problem
    eager, lazy = simulate(policy, save=[0, 0.25]), simulate(policy, save=[0, 0.25], chunks=25)
    assert all(variable.chunks[0] == (25, 25, 20) for variable in lazy.values())
    lazy.to_zarr(tmp_path / "run.zarr")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "run.zarr"), eager, rtol=1e-13)
    xr.testing.assert_allclose(simulate(policy, paths=3).x, simulate(policy).x[:3], rtol=1e-13)


def test_chunks_survive_the_way_to_a_worker(problem):
    import cloudpickle

    policy, simulate = problem
    sent = cloudpickle.loads(cloudpickle.dumps(simulate(policy, chunks=40)))
    xr.testing.assert_allclose(sent.compute(), simulate(policy), rtol=1e-13)


@pytest.mark.slow
def test_chunks_on_a_cluster(problem, tmp_path):
    from distributed import Client, LocalCluster

    policy, simulate = problem
    lazy, eager = simulate(policy, chunks=40), simulate(policy)
    settings = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # any free port
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster):
        computed = lazy.compute()
        lazy.to_zarr(tmp_path / "run.zarr")
    xr.testing.assert_allclose(computed, eager, rtol=1e-13)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "run.zarr"), eager, rtol=1e-13)
