import numpy as np
import pytest
import xarray as xr
from lq.problems import OSCILLATOR, X0, assert_mean, heston, heston_logs, value
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import riccati_sde as rs

WEIGHTS = OSCILLATOR.weights()
PLANT = OSCILLATOR.plant(A=lambda t, y: [[0, 1], [2 * y - 1, -0.25]], additive_noise=[[0, 0.3]])
FACTOR = rs.lq.Factor(lambda t, y: -y, [0.5, 0, 0.5], 0.3)
REGIMES = rs.lq.Regimes([[-1, 1], [3, -3]], 1)


@pytest.mark.parametrize("factor", [FACTOR, REGIMES], ids=["diffusion", "regimes"])
def test_the_policy_costs_its_value_and_beats_one_that_ignores_the_factor(factor):
    policy = rs.lq.finite_horizon(PLANT, t_span=(0, 1), factor=factor, **WEIGHTS)
    blind = policy.sel(factor=factor.start, drop=True)
    options = {"steps": 24, "paths": 6000, "seed": 1, "save": "end", "factor": factor}
    best, other = (
        rs.lq.simulate(PLANT, law, X0, (0, 1), **options, **WEIGHTS).cost.values
        for law in (policy, blind)
    )
    assert_mean(best, value(blind, X0))
    assert (other - best).mean() > 5 * (other - best).std() / np.sqrt(len(best))


def test_strong_order_one_against_a_linear_system_in_disguise():
    # With y as a third state, this joint system is linear, and the engine solves it.
    data, loadings = OSCILLATOR, np.array([0.5, -0.4])
    plant = data.plant(drift_offset=lambda t, y: [0, y], additive_noise=[lambda t, y: [y, 0]])
    factor = rs.lq.Factor(lambda t, y: -y, lambda t, y: loadings * y, 1)
    K = np.array([[1, 0.5]])
    joint = np.zeros((3, 3, 3))
    joint[:, :2, :2] = [data.A - data.B @ K, *(data.C - data.D @ K)]
    joint[:, 2, 2], joint[0, 1, 2], joint[1, 0, 2] = [-1, *loadings], 1, 1
    noise = rs.Brownian(2, (0, 1), 256, paths=300, seed=0)
    equation = rs.LinearSDE(joint[0], joint[1:], calculus="ito")
    exact = rs.solve(equation, [*X0, 1], (0, 1), noise=noise, save="end").y.values[:, 0]
    errors = []
    for steps in (32, 128):
        options = {"noise": noise, "steps": steps, "save": "end", "factor": factor}
        run = rs.lq.simulate(plant, K, X0, (0, 1), **options).isel(time=0)
        errors.append(np.sqrt(np.mean((np.column_stack([run.x, run.y]) - exact) ** 2)))
    assert np.log(errors[0] / errors[1]) / np.log(4) > 0.9
    assert errors[1] < 1e-3


def test_weak_order_two_with_noise_and_drift_that_depend_on_the_factor():
    # One step, averaged by Gauss-Hermite quadrature, against the value from the PDE.
    plant = rs.lq.Plant(
        lambda t, y: np.sin(y) + t, 0, state_noise=[lambda t, y: 0.5 + y**2 / 4 + t]
    )
    factor = rs.lq.Factor(lambda t, y: np.cos(y + t), lambda t, y: 1 + np.sin(y) / 2, 0.5)
    points, chances = np.polynomial.hermite_e.hermegauss(12)
    cost = {"Q": 0, "R": 1, "terminal": lambda t, y: 2 + np.sin(y), "factor": factor}
    errors = []
    for h in (0.04, 0.01):
        noise = rs.ObservedPath([0, h], np.outer(points, [0, np.sqrt(h)])[..., None])
        run = rs.lq.simulate(plant, None, 1, (0, h), noise=noise, **cost)
        exact = rs.lq.finite_horizon(plant, t_span=(0, h), times=[0], **cost)
        errors.append(np.average(run.cost, weights=chances) - exact.P.sel(factor=0.5).item())
    assert np.log(abs(errors[0] / errors[1])) / np.log(4) == pytest.approx(3, abs=0.15)


def test_hestons_wealth_when_fellers_condition_fails():
    market = (1, 0.04, 0.5, -0.7, 2, 0.04)
    plant, factor = heston(*market)
    policy = rs.lq.finite_horizon(plant, 0, 0, (0, 1), terminal=1, factor=factor)
    run = rs.lq.simulate(plant, policy, 1, (0, 1), steps=40, paths=8000, seed=4, factor=factor)
    # The best wealth has E x(T) = E x(T)^2 = L, and the first has the lighter tail.
    assert_mean(run.x[:, -1, 0], np.exp(heston_logs(*market[:-1], [0, 1])[0] @ [1, 0.04]))
    assert_mean(run.y[:, -1], 0.04)
    assert run.y.min() == 0
    assert not run.failed.any()


def test_regimes_have_their_law_at_any_step_length():
    generator = np.array([[-3, 2, 1], [0, 0, 0], [4, 1, -5]])
    factor = rs.lq.Regimes(generator, 2)
    run = rs.lq.simulate(
        rs.lq.Plant(0, 1), 0, 1, (0, 1), steps=2, paths=20_000, seed=0, factor=factor
    )
    for regime, chance in enumerate(expm(generator)[2]):
        assert_mean(run.y[:, -1] == regime, chance)


@pytest.mark.parametrize("factor", [FACTOR, REGIMES], ids=["diffusion", "regimes"])
def test_the_past_does_not_depend_on_later_noise(factor):
    times = np.linspace(0, 1, 17)
    W = np.random.default_rng(0).normal(0, 0.25, (4, 17, 3)).cumsum(axis=1)
    first, second = (
        rs.lq.simulate(
            PLANT,
            lambda t, y: [1 + y, 1],
            X0,
            (0, 1),
            noise=rs.ObservedPath(times, V),
            factor=factor,
        )
        for V in (W, np.where(times[:, None] > 0.5, -W, W))
    )
    xr.testing.assert_equal(first.sel(time=slice(0.5)), second.sel(time=slice(0.5)))
    assert (first.x[:, -1] != second.x[:, -1]).all()
    assert_allclose(first.u[..., 0], -(1 + first.y) * first.x[..., 0] - first.x[..., 1], atol=1e-14)


def test_the_cost_covers_the_span_whatever_is_saved():
    options = {"steps": 10, "paths": 3, "seed": 0, "factor": FACTOR, **WEIGHTS}
    whole = rs.lq.simulate(PLANT, [1, 1], X0, (0, 1), **options)
    part = rs.lq.simulate(PLANT, [1, 1], X0, (0, 1), save=[0, 0.5], **options)
    assert_array_equal(part.time, [0, 0.5])
    xr.testing.assert_equal(part, whole.sel(time=[0, 0.5]))


def test_a_factor_that_outruns_the_policy_gives_a_warning():
    calm = rs.lq.Factor(0, [0, 0, 0.05], 0.3)
    policy = rs.lq.finite_horizon(PLANT, t_span=(0, 1), factor=calm, **WEIGHTS)
    with pytest.warns(rs.SolverWarning, match="keeps its last gain"):
        rs.lq.simulate(PLANT, policy, X0, (0, 1), steps=16, seed=0, factor=FACTOR)
    with pytest.raises(ValueError, match="cover="):
        rs.lq.simulate(PLANT, policy, X0, (0, 1), steps=16, factor=rs.lq.Factor(0, [0, 0, 1], 5))
    for wrong in (None, REGIMES):
        with pytest.raises(TypeError, match="factor="):
            rs.lq.simulate(PLANT, policy, X0, (0, 1), steps=16, factor=wrong)


@pytest.mark.parametrize("factor", [FACTOR, REGIMES], ids=["diffusion", "regimes"])
@pytest.mark.parametrize("steps", [40, np.linspace(0, 1, 41) ** 1.2], ids=["equal", "uneven"])
def test_a_path_depends_on_its_seed_and_number_alone(factor, steps):
    def run(**options):
        law = lambda t, y: [1 + t * y, 1]  # noqa: E731
        return rs.lq.simulate(
            PLANT, law, X0, (0, 1), steps=steps, seed=3, factor=factor, **WEIGHTS, **options
        )

    whole = run(paths=700, threads=2)
    xr.testing.assert_equal(run(paths=5, threads=1), whole.isel(path=slice(5)))
    plain = rs.solve(rs.LinearSDE(0, diffusion_offsets=[1] * 3), 0, (0, 1), steps=steps, seed=3)
    assert_allclose(whole.W[0], plain.W[0], atol=1e-14)
    pytest.importorskip("dask")
    xr.testing.assert_equal(run(paths=50, chunks=21).compute(), whole.isel(path=slice(50)))


@pytest.mark.parametrize("factor", [FACTOR, REGIMES], ids=["diffusion", "regimes"])
def test_tol_is_met_by_the_state_and_the_cost(factor):
    noise = rs.Brownian(3, (0, 1), 4096, paths=200, seed=2)
    options = {"noise": noise, "save": [0.25, 1], "factor": factor, **WEIGHTS}
    run, fine = (
        rs.lq.simulate(PLANT, [1, 1], X0, (0, 1), **options, **more) for more in ({"tol": 5e-3}, {})
    )
    assert run.steps <= 1024
    for name in ("x", "cost"):
        error, size = (np.sqrt((a**2).mean("path")) for a in (run[name] - fine[name], fine[name]))
        assert (error < 5e-3 * size).all()


def test_a_method_cannot_be_chosen():
    with pytest.raises(ValueError, match="one scheme"):
        rs.lq.simulate(PLANT, [1, 1], X0, (0, 1), steps=4, factor=REGIMES, method="neumann")


@pytest.mark.parametrize(
    "function",
    [np.sin, np.sign, abs, lambda y: np.sqrt(abs(y - 0.1)), lambda y: np.exp(3 * y), np.floor],
    ids=["smooth", "jump", "kink", "cusp", "steep", "stairs"],
)
def test_functions_of_the_factor_keep_six_digits(function):
    factor = rs.lq.Factor(0, [1], 0)
    options = {"steps": 8, "paths": 2000, "seed": 1, "factor": factor}
    run = rs.lq.simulate(rs.lq.Plant(0, 0), lambda t, y: function(y - t), 1, (0, 1), **options)
    assert_allclose(run.y, run.W[..., 0], atol=1e-14)
    assert_allclose(-run.u[:, 1:, 0], function(run.y - run.time)[:, 1:], rtol=4e-6, atol=1e-7)


def test_a_function_that_no_table_follows_gives_a_warning():
    with pytest.warns(rs.SolverWarning, match="too rough in the factor"):
        rs.lq.simulate(
            rs.lq.Plant(lambda t, y: np.sin(1e4 * y), 0), 0, 1, (0, 1), steps=8, seed=1,
            factor=rs.lq.Factor(0, [1], 0),
        )  # fmt: skip


def test_only_paths_that_reach_where_a_coefficient_is_undefined_fail():
    plant = rs.lq.Plant(lambda t, y: -np.sqrt(y), 0)
    options = {"steps": 64, "paths": 2000, "seed": 1}
    calm = rs.lq.simulate(plant, 0, 1, (0, 1), factor=rs.lq.Factor(0, [0.2], 1), **options)
    assert_allclose(np.log(calm.x[:, -1, 0]), -np.sqrt(calm.y).integrate("time"), atol=3e-3)
    with pytest.warns(rs.SolverWarning, match="paths failed"):
        wild = rs.lq.simulate(plant, 0, 1, (0, 1), factor=rs.lq.Factor(0, [0.33], 1), **options)
    lowest = 1 + 0.33 * wild.W[..., 0].min("time")
    assert wild.failed[lowest < 0].all()
    assert not wild.failed[lowest > 0.1].any()
