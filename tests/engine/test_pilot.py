"""Inputs that could fool `tol`, against references that share only W with the engine."""

import numpy as np
import pytest
import xarray as xr
from problems import RICCATI, Field, end_state, quietly
from scipy.integrate import quad

import riccati_sde as rs
from riccati_sde._engine import FieldProblem
from riccati_sde._engine.pilot import _pilot

LOGISTIC = rs.RiccatiSDE(Field(A=-1, D=1), [Field(B=0.4)], calculus="stratonovich")
DOUBLE_WELL = rs.SDE(lambda t, y: y - y * y * y, [0.5])
CUBIC = rs.SDE(lambda t, y: -y * y * y, [0.5])
SAVES = ["end", "all", [0.6, 2], np.linspace(0, 2, 4)]


def wiener(times, **options):
    """Return W over (time, path)."""
    equation = rs.LinearSDE(0, diffusion_offsets=1)
    return rs.solve(equation, 0, times[[0, -1]], steps=times, **options).W.values[..., 0].T


def heun(drift, noise, start, times, W):
    """Solve a Stratonovich equation; the paths are on the first axis of `start`."""
    y = start
    for h, w in zip(np.diff(times), np.diff(W, axis=0), strict=True):
        w = w.reshape(-1, *[1] * (y.ndim - 1))
        first = h * drift(y) + w * noise(y)
        y = y + (first + h * drift(y + first) + w * noise(y + first)) / 2
    return y


def relative_error(found, exact):
    return np.sqrt(np.mean((found - exact) ** 2, axis=0) / np.mean(exact**2, axis=0)).max()


def graded(end, first, steps):
    return np.union1d(np.geomspace(first, end / 64, steps)[:-1], np.linspace(0, end, steps + 1))


@pytest.fixture
def brief_pilot(monkeypatch):
    monkeypatch.setattr(_pilot, "_SECONDS", 0.7)


def test_a_seed_gives_one_path_whatever_is_saved_or_tolerated():
    times, options = np.linspace(0, 2, 4097), {"paths": 50, "seed": 1}
    W = wiener(times, **options)
    exact = heun(lambda u: 1 - u * u, lambda u: 0.4 * u, np.zeros(50), times, W)
    for save in SAVES:
        for tol in (1e-1, 1e-3, 1e-4):
            run = rs.solve(LOGISTIC, 0, (0, 2), tol=tol, save=save, **options)
            np.testing.assert_allclose(run.W[:, -1, 0], W[-1], atol=1e-12)
            assert relative_error(run.u.values[:, -1], exact) < 1.5 * tol


@pytest.mark.parametrize("save", SAVES)
def test_the_path_is_the_same_for_every_kind_of_run(save):
    options = {"paths": 20, "seed": 1, "tol": 1e-2, "save": save}
    plant = rs.lq.Plant(-1, 1, additive_noise=[1])
    runs = [
        rs.solve(DOUBLE_WELL, 1, (0, 2), **options),
        rs.solve(rs.LinearSDE(-1e3, diffusion_offsets=1), 1, (0, 2), **options),
        rs.solve(
            rs.LinearSDE(lambda t: 1.0 * (t > 0.4), diffusion_offsets=1), 1, (0, 2), **options
        ),
        rs.solve(LOGISTIC, 0, (0, 2), chunks=7, **options),
        rs.lq.simulate(plant, 1, 1, (0, 2), Q=1, **options),
    ]
    W = wiener(np.array([0, 2.0]), paths=20, seed=1)[-1]
    for run in runs:
        np.testing.assert_allclose(run.W[:, -1, 0], W, atol=1e-12)


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_steps_and_method_replay_a_run(tol):
    options = {"paths": 20, "seed": 1, "save": [0.5, 2]}
    run = rs.solve(LOGISTIC, 0, (0, 2), tol=tol, **options)
    again = rs.solve(LOGISTIC, 0, (0, 2), steps=run.steps, method=run.method, **options)
    xr.testing.assert_equal(run.u, again.u)


@pytest.mark.parametrize("saves", [[0.3, 1], np.linspace(0, 1, 11), [0.5, 0.5 + 1e-13, 0.7]])
def test_deep_steps_meet_the_tolerance_at_times_that_split_them(saves):
    options = {"paths": 100, "seed": 1, "save": saves}
    run = rs.solve(RICCATI, np.eye(2), (0, 1), tol=1e-5, method="magnus-deep", **options)
    times = np.union1d(np.linspace(0, 1, 8193), saves)
    fine = rs.solve(RICCATI, np.eye(2), (0, 1), steps=times, method="magnus-sharp", **options)
    np.testing.assert_allclose(run.W, fine.W, atol=1e-12)
    assert relative_error(run.u.values[:, -1], fine.u.values[:, -1]) < 1e-5


@pytest.mark.slow
def test_a_fine_run_that_has_diverged_does_not_pass_for_a_reference():
    y = end_state(DOUBLE_WELL, 1, (0, 100), tol=1e-2, paths=500, seed=1)
    mass, square = (
        quad(lambda x, n=n: x**n * np.exp(4 * x**2 - 2 * x**4), 0, 4)[0] for n in (0, 2)
    )
    assert np.mean(y**2) == pytest.approx(square / mass, abs=0.07)


@pytest.mark.parametrize("method", ["euler-maruyama", "runge-kutta"])
def test_a_named_explicit_method_meets_the_tolerance_in_a_double_well(method):
    times, options = np.linspace(0, 8, 8193), {"paths": 200, "seed": 2}
    exact = heun(
        lambda y: y - y**3, lambda y: 0.5, np.full(200, 3.0), times, wiener(times, **options)
    )
    y = end_state(DOUBLE_WELL, 3, (0, 8), tol=3e-2, method=method, **options)
    assert relative_error(y, exact) < 3e-2


@pytest.mark.parametrize("extreme", [100, -30])
def test_a_few_extreme_starts_are_covered(extreme):
    starts, times = np.ones(2000), graded(1, 1e-7, 1024)
    starts[[17, 1001]] = extreme
    run = rs.solve(CUBIC, xr.DataArray(starts, dims="path"), (0, 1), tol=1e-2, seed=1, save="end")
    exact = heun(
        lambda y: -y * y * y, lambda y: 0.5, starts, times, wiener(times, paths=2000, seed=1)
    )
    assert relative_error(run.y.values[:, 0], exact) < 1e-2
    assert run.steps < 500


def test_a_fast_start_gets_graded_steps():
    times, options = graded(2, 1e-7, 4096), {"paths": 100, "seed": 1}
    run = rs.solve(CUBIC, 100, (0, 2), tol=1e-3, save="end", **options)
    exact = heun(
        lambda y: -(y**3), lambda y: 0.5, np.full(100, 1e2), times, wiener(times, **options)
    )
    assert relative_error(run.y.values[:, 0], exact) < 1e-3
    assert run.steps < 1000


def test_a_covariance_without_a_lift_from_a_vague_prior():
    A, G = np.array([[0, 1], [-2, -0.3]]), np.array([[0, 0], [0.8, 0.1]])
    Q, S = np.diag([0, 1.0]), np.diag([4.0, 0])
    equation = rs.RiccatiSDE(Field(A=-S, B=A, C=A.T, D=Q), [Field(B=G, C=G.T)], calculus="ito")

    def noise(P):
        return G @ P + P @ G.T

    def drift(P):
        return A @ P + P @ A.T + Q - P @ S @ P - noise(noise(P)) / 2

    times, options = graded(2, 1e-7, 4096), {"paths": 30, "seed": 1}
    start = np.tile(1000 * np.eye(2), (30, 1, 1))
    exact = heun(drift, noise, start, times, wiener(times, **options))
    run = rs.solve(equation, start[0], (0, 2), tol=1e-2, save="end", **options)
    assert relative_error(run.u.values[:, 0], exact) < 1.5e-2
    assert run.steps < 400


def test_a_rare_path_on_the_wrong_side_of_a_barrier_is_reported():
    equation = rs.SDE(lambda t, y: 1.512770 * np.sin(2 * y), [0.441716])
    with pytest.warns(rs.SolverWarning, match="tol is missed.* 1 of 1000 by far more"):
        rs.solve(equation, 0, (0, 6), tol=2e-3, paths=1000, seed=13, save="end")


@pytest.mark.parametrize("seed", range(6))
def test_random_equations_meet_the_tolerance_or_say_so(seed):
    generator = np.random.default_rng(seed)
    rate, level, end, start = generator.uniform([0.5, 0.3, 1, 0], [2, 0.9, 5, 4])
    shape = [lambda y: y - y * y * y, np.sin, lambda y: 1 - y * abs(y)][seed % 3]
    spread = [np.ones_like, np.cos][seed % 2]
    drift, noise = lambda y: rate * shape(y), lambda y: level * spread(y)
    equation = rs.SDE(lambda t, y: drift(y), [lambda t, y: noise(y)], calculus="stratonovich")
    times, options = np.linspace(0, end, 4097), {"paths": 200, "seed": seed}
    exact = heun(drift, noise, np.full(200, start), times, wiener(times, **options))
    run = quietly(rs.solve, equation, start, (0, end), tol=1e-2, save="end", **options)
    assert relative_error(run.y.values[:, 0], exact) < 3e-2 or "tol is missed" in run.warning


def lorenz(t, state):
    x, y, z = state.T
    return np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], axis=-1)


def test_chaos_is_refused_with_its_cause(brief_pilot):
    with pytest.raises(ValueError, match=r"out of reach, as is any other.*chaos"):
        rs.solve(rs.SDE(lorenz, [[1.0, 0, 0]]), [1, 1, 20], (0, 50), tol=1e-2, seed=1)


def test_the_work_on_a_large_state_is_bounded_and_roughness_is_named(brief_pilot, monkeypatch):
    monkeypatch.setattr(FieldProblem, "roughness", "a kink in a field")
    entries = []

    def drift(t, y):
        entries.append(y.size)
        return -y * y * y

    with pytest.raises(ValueError, match="With a kink in a field and the"):
        rs.solve(rs.SDE(drift, [np.ones(2000)]), np.ones(2000), (0, 1), tol=1e-12, seed=1)
    assert sum(entries) < 1e8


@pytest.mark.parametrize("method", ["lie", "implicit"])
def test_inner_steps_count_towards_the_pilots_work(method, brief_pilot):
    calls = []

    def van_der_pol(t, state):
        calls.append(t)
        x, v = state.T
        return np.stack([v, 100 * (1 - x * x) * v - x], axis=-1)

    with pytest.raises(ValueError, match="out of reach"):
        rs.solve(rs.SDE(van_der_pol, [[0, 0.5]]), [2, 0], (0, 1e3), tol=1e-3, method=method, seed=1)
    assert len(calls) < 1e5


def test_exact_steps_follow_the_callers_own_noise():
    equation, times = rs.LinearSDE(-300, diffusion_offsets=1), np.linspace(0, 1, 2**15 + 1)
    noise = rs.Brownian(1, (0, 1), 2**15, paths=100, seed=1)
    run = rs.solve(equation, 0, (0, 1), tol=1e-2, noise=noise, save="end")
    middles = (times[1:] + times[:-1]) / 2
    exact = np.exp(-300 * (1 - middles)) @ np.diff(wiener(times, noise=noise), axis=0)
    error = relative_error(run.y.values[:, 0], exact)
    assert error < 1e-2
    assert run.estimated_error == pytest.approx(error, rel=0.5)


def test_exact_steps_say_when_only_their_law_is_right():
    equation, options = rs.LinearSDE(-300, diffusion_offsets=1), {"tol": 1e-2, "save": "end"}
    noise = rs.Brownian(1, (0, 1), 16, paths=10, seed=1)
    with pytest.warns(rs.SolverWarning, match="right law, but do not follow the given noise"):
        assert np.isnan(rs.solve(equation, 0, (0, 1), noise=noise, **options).estimated_error)
    assert "error is that in law" in rs.solve(equation, 0, (0, 1), seed=1, **options).reason
