"""Steps that are cut at the true times of the switches."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lq.problems import OSCILLATOR, X0, assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from problems import commuting_matrices, random_matrices
from references import slope, typical_error
from scipy.linalg import block_diag, expm

import riccati_sde as rs

GENERATOR = np.array([[-2, 1.5, 0.5], [3, -3, 0], [1, 1, -2]])
REGIMES = rs.lq.Regimes(GENERATOR, 1)


def switch_times(noise, path):
    """Read the times off the integral of the regime, on a grid that parts the switches."""
    clock = rs.lq.Plant(0, 0, drift_offset=lambda t, y: y, state_noise=[0] * (noise.noises - 1))
    run = rs.lq.simulate(clock, 0, 0, (0, 1), noise=noise, factor=REGIMES).isel(path=path)
    t, y, x = run.time.values, run.y.values, run.x.values[:, 0]
    n = np.flatnonzero(np.diff(y))
    inside = t[n + 1] - (np.diff(x)[n] - y[n] * np.diff(t)[n]) / np.diff(y)[n]
    return np.array([0, *inside, 1]), y[[0, *(n + 1)]].astype(int)


@pytest.mark.parametrize("steps", [1, 5, [0, 0.1, 0.77, 1]])
def test_without_noise_any_steps_give_the_product_of_the_exponentials(steps):
    A, noise = np.array(random_matrices(1, 3, 2, 2)), rs.Brownian(1, (0, 1), 5120, paths=4, seed=7)
    plant = rs.lq.Plant(lambda t, y: A[y], [0, 0])
    run = rs.lq.simulate(plant, None, X0, (0, 1), steps=steps, paths=4, seed=7, factor=REGIMES)
    for path in range(4):
        times, regimes = switch_times(noise, path)
        x = np.array(X0, float)
        for length, regime in zip(np.diff(times), regimes, strict=True):
            x = expm(length * A[regime]) @ x
        assert_allclose(run.x[path, -1], x, rtol=1e-10)
        assert run.y[path, -1] == regimes[-1]


@pytest.mark.parametrize(
    "steps", [60, 20, np.linspace(0, 1, 41) ** 1.5], ids=["nodes", "groups", "uneven"]
)
def test_the_noise_at_a_switch_is_that_of_the_seeds_own_path(steps):
    rate, volatility = np.array([0.3, -1, 0.5]), np.array([0.2, 1, -0.6])
    plant = rs.lq.Plant(lambda t, y: rate[y], 0, state_noise=[lambda t, y: volatility[y]])
    noise = rs.Brownian(2, (0, 1), 3840, paths=5, seed=1)
    run = rs.lq.simulate(plant, 0, 1, (0, 1), noise=noise, steps=steps, factor=REGIMES)
    for path in range(5):
        times, y = switch_times(noise, path)
        idle = rs.solve(rs.LinearSDE(0, [0, 0]), 1, (0, 1), noise=noise, steps=times)
        log = (rate - volatility**2 / 2)[y] @ np.diff(times)
        log += volatility[y] @ np.diff(idle.W[path, :, 0])
        assert np.log(run.x[path, -1, 0]) == pytest.approx(log, abs=2e-3)


def switching_plant(kind):
    A = np.array(random_matrices(1, 3, 2))
    C = np.array([random_matrices(seed, 2, 2) for seed in range(3)])
    if kind != "general":
        C = np.array([commuting_matrices(seed, 2, 2) for seed in range(3)])
    speed = 3 * (kind == "varying")
    noises = [lambda t, y, i=i: C[y, i] * np.cos(speed * t) for i in range(2)]
    offset = lambda t, y: [y, np.sin(speed * t)]  # noqa: E731
    return rs.lq.Plant(
        lambda t, y: A[y] + speed * t * A[0], [0, 1], state_noise=noises, drift_offset=offset
    )


@pytest.mark.parametrize(("kind", "order"), [("commuting", 1.5), ("varying", 1.5), ("general", 1)])
def test_strong_order(kind, order):
    options = {"noise": rs.Brownian(3, (0, 1), 512, paths=160, seed=1), "factor": REGIMES}
    steps, plant = [16, 64], switching_plant(kind)
    *coarse, fine = (
        rs.lq.simulate(plant, [1, 1], X0, (0, 1), steps=n, save="end", **options)
        for n in (*steps, 512)
    )
    assert fine.order == order
    assert all((run.y == fine.y).all() for run in coarse)
    measured = slope(steps, [typical_error(run.x.values, fine.x.values) for run in coarse])
    assert order - 0.15 < measured < order + 0.45


def test_equal_regimes_give_the_plain_run():
    plant = OSCILLATOR.plant()
    W = rs.solve(rs.LinearSDE(0, [0] * 3), 1, (0, 1), steps=512, paths=50, seed=1)
    options = {"steps": 64, **OSCILLATOR.weights()}
    plain, switching = (
        rs.lq.simulate(
            plant,
            [1, 1],
            X0,
            (0, 1),
            noise=rs.ObservedPath(W.time, W.W[..., :d]),
            **options,
            **more,
        )
        for d, more in ((2, {}), (3, {"factor": REGIMES}))
    )
    assert (switching.y != 1).any()
    for name in ("x", "u", "cost"):
        assert_allclose(switching[name], plain[name], atol=3e-3, rtol=3e-3)


@pytest.mark.parametrize("speed", [1, 100])
def test_second_moments_are_those_of_the_coupled_lyapunov_equations(speed):
    A, C = np.array(random_matrices(3, 3, 2)), np.array(random_matrices(4, 3, 2, 0.4))
    plant = rs.lq.Plant(lambda t, y: A[y], [0, 0], state_noise=[lambda t, y: C[y]])
    factor, one = rs.lq.Regimes(speed * GENERATOR, 1), np.eye(2)
    options = {"steps": 4, "paths": 40_000 if speed == 1 else 4000, "seed": 1, "save": "end"}
    run = rs.lq.simulate(plant, None, X0, (0, 1), factor=factor, **options)
    own = [np.kron(a, one) + np.kron(one, a) + np.kron(c, c) for a, c in zip(A, C, strict=True)]
    flow = expm(block_diag(*own) + speed * np.kron(GENERATOR.T, np.eye(4)))
    exact = (flow[:, 4:8] @ np.kron(X0, X0)).reshape(3, 2, 2)
    x = run.x.values[:, 0]
    for regime, i, j in np.ndindex(3, 2, 2):
        assert_mean(x[:, i] * x[:, j] * (run.y.values[:, 0] == regime), exact[regime, i, j])


def test_an_observed_path_gives_the_chain_its_law_on_any_steps():
    W = np.random.default_rng(0).normal(0, 0.5, (10_000, 5, 1)).cumsum(axis=1)
    options = {"noise": rs.ObservedPath(np.linspace(0, 1, 5), W), "factor": REGIMES, "save": "end"}
    plant = rs.lq.Plant(0, 0, drift_offset=lambda t, y: y == 2)
    one, four = (rs.lq.simulate(plant, 0, 0, (0, 1), steps=n, **options) for n in (1, 4))
    assert_array_equal(one.y, four.y)
    assert_allclose(one.x, four.x, atol=1e-14)
    flow = expm(np.block([[GENERATOR, np.eye(3)[:, 2:]], [np.zeros((1, 4))]]))[1]
    assert_mean(one.y[:, 0] == 0, flow[0])
    assert_mean(one.x[:, 0, 0], flow[3])


def test_two_windows_of_one_brownian_object_have_chains_of_their_own():
    options = {"noise": rs.Brownian(1, (0, 2), 2, paths=4000, seed=1), "factor": REGIMES}
    first, second = (
        rs.lq.simulate(rs.lq.Plant(0, 0), 0, 1, span, **options).y[:, -1].values
        for span in ((0, 1), (1, 2))
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.06


@settings(max_examples=10)
@given(
    unit=st.sampled_from([1e-9, 1.0, 1e7]),
    start=st.sampled_from([0, -3, 1000]),
    stiff=st.booleans(),
)
def test_a_cost_and_a_decay_follow_the_time_spent_in_each_regime(unit, start, stiff):
    rate = (1e6 if stiff else 1) / unit
    plant = rs.lq.Plant(
        lambda t, y: [[0, 0], [0, -rate * y]], [0, 0], drift_offset=lambda t, y: [y / unit, 0]
    )
    options = {"steps": 3, "paths": 20, "seed": 1, "save": "end"}
    span, factor = unit * np.array([start, start + 1]), rs.lq.Regimes(GENERATOR / unit)
    x = rs.lq.simulate(plant, None, [0, 1], span, factor=factor, **options).x[:, 0]
    assert_allclose(x[:, 1], np.exp(-rate * unit * x[:, 0]), rtol=1e-9, atol=1e-200)
    cost = {"Q": lambda t, y: y / unit, "terminal": lambda t, y: y}
    run = rs.lq.simulate(rs.lq.Plant(0, 0), 0, 1, span, factor=factor, **options, **cost)
    assert_allclose(run.cost, x[:, 0] + run.y[:, 0], atol=1e-10)


def test_a_chain_that_is_absurdly_fast_is_refused():
    with pytest.raises(ValueError, match="switches about"):
        rs.lq.simulate(
            rs.lq.Plant(0, 0), 0, 1, (0, 1), steps=2, factor=rs.lq.Regimes(1e9 * GENERATOR)
        )
