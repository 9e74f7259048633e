"""Discrete loops on random paths."""

import numpy as np
import pytest
import xarray as xr
from lq.problems import assert_mean, discrete_data
from numpy.testing import assert_allclose

import riccati_sde as rs

lq, DATA, X0 = rs.lq, discrete_data(0), np.array([1.0, -1, 2])
K = 0.2 * np.eye(2, 3)


def test_a_path_is_the_recursion_on_its_own_noise():
    s, r = np.array([0.1, 0, 0.3]), np.array([1.0, 0, 0])
    plant = DATA.plant(B=lambda t: DATA.B * np.cos(t), additive_noise=[s], drift_offset=-s, dt=0.25)
    run = lq.simulate(plant, K, X0, (1, 3), paths=20, seed=0, reference=r, **DATA.weights()).isel(
        path=17
    )
    x, cost = X0, 0.0
    for t, w, saved in zip(
        run.time.values, run.W.diff("time").values / 0.5, run.x.values[1:], strict=False
    ):
        u, e = -K @ x, x - r
        cost += e @ DATA.Q @ e + u @ DATA.R @ u + 2 * e @ DATA.N @ u
        x = DATA.A @ x + np.cos(t) * DATA.B @ u - s + w @ (DATA.C @ x + DATA.D @ u) + w[0] * s
        assert_allclose(saved, x, rtol=1e-12)
    assert_allclose(run.cost, cost + (x - r) @ DATA.G @ (x - r), rtol=1e-12)
    assert_allclose(run.u, -run.x.values @ K.T)


@pytest.mark.parametrize("dt", [0, 0.25])
def test_paths_with_a_disturbance_agree_with_the_moments(dt):
    for disturbance in (DATA.G, lambda t: DATA.G * t):
        problem = DATA.plant(disturbance=disturbance, dt=dt), K, X0, (0, 1)
        exact = lq.moments(*problem, **DATA.weights())
        run = lq.simulate(
            *problem, steps=4 if dt else 16, paths=10_000, seed=1, save="end", **DATA.weights()
        )
        assert run.sizes["noise"] == 5
        assert_mean(run.cost, exact.cost.item())
        centred = run.x.values[:, 0] - exact.x_mean.values[-1]
        assert_mean(centred[:, 0] * centred[:, 2], exact.x_covariance[-1, 0, 2].item())


def test_a_disturbance_is_independent_of_a_factor():
    plant, factor = lq.Plant(0, 1, disturbance=4), lq.Factor(0, lambda t, y: [1 + 0 * y], 0)
    run = lq.simulate(plant, None, 0, (0, 1), steps=4, paths=3, seed=0, factor=factor)
    assert_allclose(run.y, run.W[..., 0], atol=1e-14)
    assert_allclose(run.x[..., 0], 2 * run.W[..., 1], atol=1e-14)


@pytest.mark.parametrize("factor", [None, lq.Regimes(transition=[[0.5, 0.5], [1, 0]])])
def test_seeds_chunks_threads_and_saves_give_the_same_paths(factor):
    def simulate(**options):
        options = {"paths": 70, "seed": 5, "factor": factor} | options
        return lq.simulate(DATA.plant(dt=1), K, X0, (0, 30), **DATA.weights(), **options)

    run, lazy = simulate(threads=1), simulate(chunks=25, save=[0, 7])
    assert lazy.cost.chunks
    xr.testing.assert_allclose(lazy.compute(), run.sel(time=[0, 7]), rtol=1e-13)
    xr.testing.assert_identical(simulate(threads=2), run)
    xr.testing.assert_allclose(
        simulate(paths=3, save="end"), run.isel(path=slice(3), time=[-1]), rtol=1e-13
    )
    given = simulate(seed=None, noise=rs.ObservedPath(run.time, run.W))
    assert_allclose(given.x, run.x, rtol=1e-9)


def test_overflow_is_flagged_and_named():
    plant = lq.Plant(1e3, 1, dt=1)
    with pytest.warns(rs.SolverWarning, match="1 of 1 paths failed"):
        assert lq.simulate(plant, None, 1, (0, 200), Q=1).cost.isnull().all()
    with pytest.raises(ValueError, match=r"overflow at t = (49|50)"):
        lq.moments(plant, None, 1, (0, 200))


def test_a_billion_samples_of_moments_need_no_loop():
    plant = lq.Plant(1, 1, disturbance=2, dt=1e-3)
    found = lq.moments(plant, None, 3, (0, 1e6), times=[1e-3, 1e6], Q=1)
    assert_allclose(found.x_covariance[:, 0, 0], [2, 2e9], rtol=1e-12)
    assert_allclose(found.cost, 9e9 + 1e9 * (1e9 - 1), rtol=1e-12)
