import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from lq.problems import OSCILLATOR, X0, assert_mean, relative, value
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import riccati_sde as rs

WEIGHTS = OSCILLATOR.weights()


def test_the_mean_cost_is_the_value_and_other_gains_cost_more():
    policy = OSCILLATOR.policy()

    def cost(law):
        options = {"steps": 32, "paths": 20_000, "seed": 1, "save": "end"}
        return rs.lq.simulate(OSCILLATOR.plant(), law, X0, (0, 1), **options, **WEIGHTS).cost.values

    best = cost(policy)
    assert_mean(best, value(policy, X0))
    for scale in (0.8, 1.2):
        excess = cost(policy.assign(K=scale * policy.K)) - best
        assert excess.mean() > 5 * excess.std() / np.sqrt(len(excess))


def test_tracking_with_every_kind_of_term_against_the_moments():
    plant = OSCILLATOR.plant(
        A=lambda t: OSCILLATOR.A * (1 + t / 2),
        additive_noise=[[0.2, 0.5], None, lambda t: [t, 0]],
        drift_offset=[0, 1],
    )
    cost = WEIGHTS | {"reference": lambda t: [np.sin(t), 1], "t_span": (1, 2)}
    policy = rs.lq.finite_horizon(plant, **cost)
    run = rs.lq.simulate(plant, policy, X0, steps=32, paths=20_000, seed=2, save=[1.5], **cost)
    exact = rs.lq.moments(plant, policy, X0, times=[1.5], **cost).isel(time=0)
    assert_mean(run.cost, value(policy, X0))
    x, at = run.x.values[:, 0], policy.sel(time=1.5)
    for i in range(2):
        assert_mean(x[:, i], exact.x_mean[i].item())
        assert_mean((x[:, i] - exact.x_mean[i].item()) ** 2, exact.x_covariance[i, i].item())
    assert_allclose(run.u[:, 0], at.feedforward.values - x @ at.K.values.T, atol=1e-12)


def test_a_scalar_loop_follows_its_exact_path():
    plant = rs.lq.Plant(0.5, 1, state_noise=[0.3], control_noise=[0.25])
    run = rs.lq.simulate(plant, 2, 100, (0, 1), steps=10, paths=5, seed=0)
    exact = 100 * np.exp((-1.5 - 0.2**2 / 2) * run.time - 0.2 * run.W.squeeze("noise"))
    assert_allclose(run.x[..., 0], exact.T, rtol=1e-12)
    assert_allclose(run.u, -2 * run.x.values)
    assert "cost" not in run


def test_without_noise_the_cost_is_the_riccati_solution():
    data = OSCILLATOR
    K, S, _ = control.lqr(data.A, data.B, data.Q, data.R)
    plant = rs.lq.Plant(data.A, data.B)
    run = rs.lq.simulate(plant, K, X0, (0, 2), steps=200, Q=data.Q, R=data.R, terminal=S)
    assert_allclose(run.cost, X0 @ S @ X0, rtol=1e-7)
    assert_allclose(run.x[0, -1], expm(2 * (data.A - data.B @ K)) @ X0, rtol=1e-12)


def test_each_path_may_have_its_own_start():
    starts = xr.DataArray([[1, 2, 3], [0, 1, 0]], dims=("state", "path"))
    for factor in (None, rs.lq.Factor(0, [0, 0, 1], 0)):
        options = {"t_span": (0, 1), "steps": 8, "seed": 3, "factor": factor, **WEIGHTS}
        run = rs.lq.simulate(OSCILLATOR.plant(), [1, 1], starts, **options)
        alone = rs.lq.simulate(OSCILLATOR.plant(), [1, 1], [2, 1], paths=3, **options)
        xr.testing.assert_allclose(run.isel(path=1), alone.isel(path=1), rtol=1e-12)


def test_a_tolerance_chooses_the_steps():
    options = {"x0": X0, "t_span": (0, 1), "paths": 200, "seed": 0, "save": "end"}
    plant = OSCILLATOR.plant(state_noise=OSCILLATOR.C[:1], control_noise=())
    run = rs.lq.simulate(plant, [1, 1], tol=1e-3, **options)
    fine = rs.lq.simulate(plant, [1, 1], steps=16 * run.attrs["steps"], **options)
    assert np.sqrt(((run.x - fine.x) ** 2).sum("state").mean()) < 1.5e-3


@pytest.mark.parametrize(
    ("plant", "K", "cost"),
    [
        (rs.lq.Plant(0, 1, drift_offset=1), 0, {"Q": 1}),
        (rs.lq.Plant(-0.01, 1), 0, {"Q": 1e-6, "reference": lambda t: np.sin(2 * np.pi * t)}),
        (rs.lq.Plant(-1, 1), 3, {"Q": 1, "R": 1}),
    ],
)
def test_a_tolerance_covers_the_cost_where_one_step_gives_x(plant, K, cost):
    run = rs.lq.simulate(plant, K, 1, (0, 8), tol=1e-3, **cost)
    assert_allclose(run.cost, rs.lq.moments(plant, K, 1, (0, 8), **cost).cost, rtol=1e-3)
    assert run.attrs["estimated_error"] <= run.attrs["tol"] == 1e-3


def test_a_tolerance_covers_the_cost_of_each_path():
    starts = xr.DataArray(np.linspace(1, 2, 200), dims="path")
    plant = rs.lq.Plant(0, 1, state_noise=[0.5])

    def simulate(**options):
        return rs.lq.simulate(plant, 0, starts, (0, 1), Q=1, save=[1 / 3], **options)

    run = simulate(tol=1e-2, seed=np.random.default_rng(0))
    fine = simulate(steps=np.union1d(np.linspace(0, 1, 1025), [1 / 3]), seed=run.attrs["seed"])
    assert np.linalg.norm(run.cost - fine.cost) < 1e-2 * np.linalg.norm(fine.cost)
    lazy = simulate(tol=1e-2, seed=run.attrs["seed"], chunks=150)
    xr.testing.assert_allclose(lazy.compute(), run, rtol=1e-13)

    noise = rs.Brownian(1, (0, 1), 315, paths=200, seed=0)
    given, fine = simulate(tol=1e-2, noise=noise), simulate(noise=noise)
    assert given.attrs["steps"] < 315
    assert np.linalg.norm(given.cost - fine.cost) < 1e-2 * np.linalg.norm(fine.cost)
    with pytest.warns(rs.SolverWarning, match="With 6 steps, x at the end meets tol but the cost"):
        simulate(tol=1e-2, noise=rs.Brownian(1, (0, 1), 6, paths=200, seed=0))


@pytest.mark.parametrize("level", [0, 1e3 / 7])
def test_a_cost_of_zero_needs_no_more_steps(level):
    run = rs.lq.simulate(rs.lq.Plant(0, 1), 0, level, (0, 1), tol=1e-6, Q=0.3, reference=level)
    assert run.attrs["steps"] == 1


def test_a_varying_loop_and_cost_over_many_steps():
    plant = rs.lq.Plant(lambda t: -t, 1)
    run = rs.lq.simulate(plant, 0, 1, (0, 2), steps=1100, Q=lambda t: 2 * t, save="end")
    assert_allclose(run.x, np.exp(-2), rtol=1e-9)
    assert_allclose(run.cost, 1 - np.exp(-4), rtol=1e-9)


def test_steps_too_long_for_the_cost_give_a_warning_with_a_remedy():
    plant = rs.lq.Plant(0, 1)
    with pytest.warns(rs.SolverWarning, match="at least 200 steps"):
        run = rs.lq.simulate(plant, 100, 1, (0, 1), steps=10, Q=200)
    assert "200 steps" in run.attrs["warning"]
    assert_allclose(rs.lq.simulate(plant, 100, 1, (0, 1), steps=200, Q=200).cost, 1, rtol=0.015)


@pytest.mark.parametrize("factor", [None, rs.lq.Factor(0, 1, 0), rs.lq.Regimes(0)])
def test_overflow_is_flagged(factor):
    with pytest.warns(rs.SolverWarning, match="2 of 2 paths failed"):
        run = rs.lq.simulate(
            rs.lq.Plant(4, 1), 0, 1e308, (0, 1), steps=8, paths=2, Q=1, factor=factor
        )
    assert run.failed.all()
    assert run.cost.isnull().all()


def test_python_control_objects_keep_the_labels():
    data = OSCILLATOR
    system = control.ss(data.A, data.B, np.eye(2), 0, states=["angle", "rate"], inputs="torque")
    plant = rs.lq.Plant.from_control(system, state_noise=data.C)
    K, _, poles = rs.lq.lqr(plant, data.Q, data.R)
    loop = rs.lq.closed_loop(plant, K)
    assert_allclose(np.sort_complex(loop.poles()), np.sort_complex(poles))
    assert loop.output_labels == ["angle", "rate", "torque"]
    mean = rs.lq.moments(plant, K, X0, (0, 1))
    outputs = control.initial_response(loop, mean.time.values, X0).outputs
    assert relative(outputs, np.vstack([np.eye(2), -K]) @ mean.x_mean.values.T) < 1e-8

    run = rs.lq.simulate(plant, K, X0, (0, 1), steps=10, paths=3, seed=0)
    response = rs.lq.time_response(run, 2)
    assert_array_equal(response.states[1], run.x.sel(state="rate")[2])
    assert_array_equal(response.inputs[0], run.u.sel(input="torque")[2])
    plot = response.plot()
    assert [axes.get_ylabel() for axes in plot.axes[:, 0]] == ["angle", "rate", "torque"]
    plt.close(plot.figure)


def test_a_lazy_cost_has_the_median_of_the_eager_one():
    plant, options = rs.lq.Plant(1, 1, control_noise=[0.3]), {"steps": 9, "paths": 41, "seed": 1}
    eager, lazy = (rs.lq.simulate(plant, 2, 1, (0, 1), Q=1, chunks=n, **options) for n in (None, 9))
    assert lazy.cost.chunks
    assert float(lazy.cost.quantile(0.5)) == pytest.approx(float(eager.cost.median()))
