"""Output feedback, against python-control and the Kronecker matrix of the loop of size 2n."""

from pathlib import Path
from typing import NamedTuple

import control
import numpy as np
import pytest
import xarray as xr
from lq.problems import Data, assert_mean, backward, discrete_data, kronecker, relative
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import minimize, root

import riccati_sde as rs

lq = rs.lq
both_time_bases = pytest.mark.parametrize("dt", [0, 0.5])


class Case(NamedTuple):
    data: Data
    H: np.ndarray
    E: np.ndarray
    V: np.ndarray
    dt: float

    def problem(self, **changes):
        plant = self.data.plant(disturbance=self.data.G, dt=self.dt, **changes)
        return plant, lq.Sensor(self.H, self.V, state_noise=list(self.E))

    def design(self, **options):
        return lq.lqg(*self.problem(), self.data.Q, self.data.R, self.data.N, **options)

    def loop(self, K, L):
        """Return the Kronecker matrix, the additive covariance and the weight of (x, xh)."""
        A, B, C, D, Q, R, N, W = self.data
        F = np.block([[A, -B @ K], [L @ self.H, A - B @ K - L @ self.H]])
        noises = [
            np.block([[c, -d @ K], [L @ e, 0 * A]]) for c, d, e in zip(C, D, self.E, strict=True)
        ]
        weight = np.block([[Q, -N @ K], [-K.T @ N.T, K.T @ R @ K]])
        return (
            kronecker(F, noises, self.dt),
            block_diag(W, L @ self.V @ L.T).ravel(),
            weight.ravel(),
        )

    def excess(self, K, L):
        return np.linalg.eigvals(self.loop(K, L)[0]).real.max() - bool(self.dt)

    def cost(self, K, L):
        operator, source, weight = self.loop(K, L)
        return weight @ np.linalg.solve(bool(self.dt) * np.eye(len(source)) - operator, source)

    def scaled(self, level):
        return self._replace(
            data=self.data._replace(C=level * self.data.C, D=level * self.data.D), E=level * self.E
        )


def random_case(seed, dt, n=2, m=1, p=1, level=0.2):
    normal = np.random.default_rng([seed, 1]).standard_normal
    H, E = 2 * normal((p, n)) / n**0.5, level * normal((2, p, n)) / n**0.5
    return Case(discrete_data(seed, n, m, level=level), H, E, 0.3 * np.eye(p) + 0.1, dt)


def near_the_edge(case, share):
    """Return the case with this share of the noise that its classical design stands."""
    plant, sensor = case.problem()
    return case.scaled(share * lq.noise_margin(plant, case.scaled(0).design(), sensor=sensor))


def gradient(function, point):
    return np.array([function(point + 1e-30j * e).imag for e in np.eye(len(point))]) * 1e30


def flat(K, L):
    return np.concatenate([np.ravel(K), np.ravel(L)])


@both_time_bases
def test_without_multiplicative_noise_it_is_classical(dt):
    case = random_case(0, dt, 4, 2, 2, level=0)
    A, B, _, _, Q, R, N, W = case.data
    expected = (control.dlqe if dt else control.lqe)(A, np.eye(4), case.H, (W + W.T) / 2, case.V)
    L, P, E = lq.lqe(*case.problem())
    assert relative(L, expected[0]) < 1e-10
    assert relative(P, expected[1]) < 1e-10
    assert_allclose(np.sort_complex(E), np.sort_complex(expected[2]), rtol=1e-5)
    K, design = control.lqr(control.ss(A, B, case.H, 0, dt), Q, R, N)[0], case.design()
    assert relative(flat(design.K, design.L), flat(K, L)) < 1e-10
    assert_allclose(design.cost, case.cost(K, L), rtol=1e-10)


@both_time_bases
def test_the_filter_of_a_noisy_open_loop_has_the_least_error(dt):
    case = random_case(1, dt, level=0.3)
    case = case._replace(data=case.data._replace(A=case.data.A / 2 - (not dt) * np.eye(2)))
    L, P, _ = lq.lqe(*case.problem())

    def errors(L):
        operator, source, _ = case.loop(np.zeros((1, 2)), L.reshape(2, 1))
        second = np.linalg.solve(bool(dt) * np.eye(16) - operator, source).reshape(2, 2, 2, 2)
        return np.einsum("i,iajb,j->ab", [1, -1], second, [1, -1])

    assert relative(P, errors(L)) < 1e-11
    assert (
        relative(
            L.ravel(),
            minimize(lambda L: errors(L).trace(), np.zeros(2), jac="3-point", tol=1e-10).x,
        )
        < 1e-6
    )


@both_time_bases
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_against_direct_minimisation(dt, seed):
    case = near_the_edge(random_case(seed, dt), 0.8)
    design = case.design()
    K, L = design.K.values, design.L.values
    assert case.excess(K, L) < 0
    assert_allclose(design.cost, case.cost(K, L), rtol=1e-10)

    def cost(gains):
        K, L = gains[None, :2], gains[2:, None]
        return np.log(case.cost(K, L)) if case.excess(K.real, L.real) < 0 else 100

    quiet = case.scaled(0).design()
    found = minimize(cost, flat(quiet.K, quiet.L), jac=lambda x: gradient(cost, x), tol=1e-10)
    assert design.cost < np.exp(found.fun) * (1 + 1e-10)
    # BFGS stops where the cost is flat to rounding, which is short of where its slope is zero.
    found.x = root(lambda x: gradient(cost, x), found.x, tol=1e-12).x
    assert np.abs(gradient(cost, flat(K, L))).max() < 1e-8
    if seed < 3:  # With the last, BFGS stalls higher, or finds other gains of the same cost.
        assert_allclose(np.exp(found.fun), design.cost, rtol=1e-10)
        assert relative(found.x, flat(K, L)) < 1e-6


@both_time_bases
def test_it_stabilises_up_to_the_edge_where_the_classical_design_does_not(dt):
    case = random_case(10, dt, 4, 2, 2)
    case = case._replace(data=case.data._replace(A=1.5 * case.data.A))
    classical = case.scaled(0).design()
    with pytest.raises((lq.UndecidedError, lq.NotStabilizableError)):
        case.scaled(100).design()
    level = lq.noise_margin(case.problem()[0], classical, sensor=case.problem()[1])
    assert case.scaled(level).excess(classical.K.values, classical.L.values) == pytest.approx(
        0, abs=1e-8
    )
    for _ in range(3):  # Each design stands more noise than it was made for.
        design = (noisier := case.scaled(1.0001 * level)).design()
        assert noisier.excess(design.K.values, design.L.values) < 0
        level *= 1.0001 * lq.noise_margin(noisier.problem()[0], design, sensor=noisier.problem()[1])
    assert noisier.excess(classical.K.values, classical.L.values) > 0


def test_a_larger_design_is_stationary_in_every_direction():
    case = random_case(3, 0, 14, 7, 7)
    design, rng = case.design(), np.random.default_rng(0)
    K, L = design.K.values, design.L.values
    dK, dL = 1e-5 * rng.standard_normal(K.shape), 1e-5 * rng.standard_normal(L.shape)
    above, below = (case.cost(K + k * dK, L + k * dL) - design.cost.item() for k in (1, -1))
    assert abs(above - below) < 1e-2 * above


def test_refusals_say_whether_they_are_proven():
    one, sensor = np.eye(2), lq.Sensor([1, 0], 1)
    hidden = lq.Plant(np.diag([-1, 2]), [1, 1], disturbance=one)
    for attempt, kind, message in [
        (lambda: lq.lqe(hidden, sensor), lq.NotStabilizableError, "not detectable.*pole at 2"),
        (
            lambda: lq.lqg(hidden, sensor, one, 1),
            lq.NotStabilizableError,
            "not detectable.*pole at 2",
        ),
        (
            lambda: lq.lqg(lq.Plant(1, 1, control_noise=[1]), lq.Sensor(1, 1), 1, 1),
            lq.NotStabilizableError,
            "No gain",
        ),
        (
            lambda: lq.lqg(lq.Plant(1, 1), lq.Sensor(1, 1, state_noise=[1]), 1, 1),
            lq.NotStabilizableError,
            "proves",
        ),
        (
            lambda: lq.lqg(
                lq.Plant(1, 1, control_noise=[0.6]), lq.Sensor(1, 1, state_noise=[0, 0.6]), 1, 1
            ),
            lq.UndecidedError,
            "none is ruled out",
        ),
        (
            lambda: lq.lqe(lq.Plant(0, 1), lq.Sensor(1, 1)),
            lq.IllPosedError,
            "not driven by any noise",
        ),
        (
            lambda: lq.lqe(lq.Plant(1, 1, state_noise=[1]), lq.Sensor(1, 1)),
            lq.IllPosedError,
            "Use lqg",
        ),
        (
            lambda: lq.lqe(hidden, lq.Sensor(one, np.ones((2, 2)))),
            ValueError,
            "covariance must be positive definite",
        ),
        (lambda: lq.lqg(hidden, lq.Sensor(one, 0), one, 1, t_span=(0, 1)), ValueError, "singular"),
        (
            lambda: lq.lqe(hidden, lq.Sensor([1, 0, 0], 1)),
            ValueError,
            r"H must have shape \(1, 2\)",
        ),
        (lambda: lq.lqe(hidden, [1, 0]), TypeError, "must be a Sensor"),
        (lambda: lq.lqg(hidden, sensor, one, 1, x0=[1, 1]), ValueError, "give t_span"),
        (
            lambda: lq.lqg(lq.Plant(0, 1, drift_offset=1), lq.Sensor(1, 1), 1, 1),
            ValueError,
            "drift_offset",
        ),
    ]:
        with pytest.raises(kind, match=message):
            attempt()


def test_a_finite_discrete_horizon_has_the_least_cost():
    case, x0, spread = random_case(0, 0.5, level=0.4), np.array([1, -1]), np.diag([0.5, 2])
    design = case.design(t_span=(0, 2), x0=x0, covariance=spread, terminal=np.eye(2))
    assert design.K.dims == ("time", "input", "state") and design.attrs["dt"] == 0.5

    def cost(gains):
        second, total = np.kron(np.ones((2, 2)), np.outer(x0, x0)) + np.pad(spread, (0, 2)), 0.0
        for K, L in gains.reshape(2, 4, 2).swapaxes(0, 1):
            operator, source, weight = case.loop(K[None], L[:, None])
            total, second = total + weight @ second.ravel(), operator @ second.ravel() + source
        return total + second[0] + second[5]

    ours = flat(design.K[:-1], design.L[:-1])
    assert_allclose(design.cost, cost(ours), rtol=1e-12)
    assert np.abs(gradient(cost, ours)).max() < 1e-9 * cost(ours)
    changes = 0.1 * np.random.default_rng(0).standard_normal((20, 16))
    assert all(cost(ours + change) > cost(ours) for change in changes)


def test_a_finite_continuous_horizon():
    case, options = (
        random_case(0, 0, level=0.4),
        {"x0": [1, -1], "covariance": np.eye(2), "terminal": np.eye(2)},
    )
    A, _, _, _, Q, R, N, W = case.data
    quiet = case.scaled(0).design(t_span=(0, 2), **options)
    times, H = quiet.time.values, case.H
    policy = lq.finite_horizon(
        case.scaled(0).problem()[0], Q, R, (0, 2), N=N, terminal=np.eye(2), times=times
    )
    S = backward(
        lambda t, S: A @ S + S @ A.T + W - S @ H.T @ H @ S / case.V, np.eye(2), -times[::-1]
    )[::-1]
    assert relative(quiet.K, policy.K) < 1e-9
    assert relative(quiet.L, S @ H.T / case.V) < 1e-9

    design, (plant, sensor) = case.design(t_span=(0, 2), **options), case.problem()

    def cost(law):
        return (
            lq.moments(plant, law, t_span=(0, 2), sensor=sensor, Q=Q, R=R, N=N, **options).cost
            - design.cost
        )

    assert abs(cost(design)) < 1e-9 < cost(quiet)
    for name in "KL":
        bump = 1e-3 * np.sin(2 * design.time + 1)
        above, below = (cost(design.assign({name: design[name] + k * bump})) for k in (1, -1))
        assert abs(above - below) < 1e-2 * above


@both_time_bases
def test_a_long_horizon_has_the_stationary_gains_in_its_middle(dt):
    case = random_case(0, dt, level=0.1)
    middle, steady = case.design(t_span=(0, 40)).sel(time=20), case.design()
    assert relative(flat(middle.K, middle.L), flat(steady.K, steady.L)) < 1e-5


@both_time_bases
def test_the_checks_take_a_design_or_its_controller(dt):
    case = random_case(0, dt)
    (plant, sensor), design = case.problem(), case.design()
    K, L = design.K.values, design.L.values
    excess = case.excess(K, L)
    weights = {"Q": case.data.Q, "R": case.data.R, "N": case.data.N, "sensor": sensor}
    for law in (design, lq.controller(plant, design, sensor=sensor)):
        assert_allclose(
            lq.mean_square_rate(plant, law, sensor=sensor), np.log1p(excess) / dt if dt else excess
        )
        assert abs(case.scaled(lq.noise_margin(plant, law, sensor=sensor)).excess(K, L)) < 1e-9
        assert_allclose(lq.stationary(plant, law, **weights).cost, design.cost, rtol=1e-10)
        exact = lq.moments(plant, law, [1, 2], (0, 2), **weights)
        run = lq.simulate(
            plant, law, [1, 2], (0, 2), steps=4 if dt else 64, paths=4000, seed=0, **weights
        )
        assert_mean(run.cost, exact.cost.item())
        assert_mean(run.x[:, -1, 0], exact.x_mean[-1, 0].item())
        own = run["estimate" if law is design else "controller"]
        assert_allclose(own[0, 0], [1, 2] if law is design else [0, 0])
        assert_allclose(run.u, -own.values @ K.T, atol=1e-12)


def test_a_discrete_controller_with_feedthrough():
    a, b, d, e, k, v = 1.1, 1.0, 0.3, 0.2, 0.8, 0.5
    plant = lq.Plant(a, b, control_noise=[d], disturbance=1, dt=1)
    sensor, law = lq.Sensor(1, v, state_noise=[e]), control.ss([], [], [], -k, 1)
    w, chances = np.polynomial.hermite_e.hermegauss(5)

    def growth(level):
        return chances @ (a - k * (b + level * d * w) * (1 + level * e * w)) ** 2 / chances.sum()

    assert_allclose(lq.mean_square_rate(plant, law, sensor=sensor), np.log(growth(1)))
    assert_allclose(growth(lq.noise_margin(plant, law, sensor=sensor)), 1)
    variance = (1 + k**2 * v * (b**2 + d**2)) / (1 - growth(1))
    settled = lq.stationary(plant, law, sensor=sensor, R=1)
    assert_allclose(settled.x_covariance, variance)
    assert_allclose([settled.cost, settled.u_covariance.item()], k**2 * (variance * (1 + e**2) + v))
    options = {"paths": 20_000, "seed": 0, "R": 1, "sensor": sensor}
    run = lq.simulate(plant, law, 0, (0, 12), **options)
    assert_allclose(run.cost, (run.u[:, :-1, 0] ** 2).sum("time"), rtol=1e-9)
    assert_mean(run.cost, lq.moments(plant, law, 0, (0, 12), R=1, sensor=sensor).cost.item())
    assert_allclose(
        lq.simulate(plant, law, 0, (0, 12), save=[5], chunks=15_000, **options).u, run.u[:, [5]]
    )


def test_a_continuous_controller_with_feedthrough():
    plant, sensor = lq.Plant(1, 1), lq.Sensor(1, 0.5, state_noise=[0.2])
    law = control.ss([], [], [], -3)
    assert lq.mean_square_rate(plant, law, sensor=sensor) == pytest.approx(-4 + 0.36)
    settled = lq.stationary(plant, law, sensor=sensor)
    assert settled.x_covariance.item() == pytest.approx(4.5 / 3.64)
    assert settled.u_covariance.item() == np.inf
    with pytest.raises(ValueError, match="feedthrough"):
        lq.stationary(plant, law, sensor=sensor, R=1)


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_the_controller_is_wired_by_name(dt):
    case = random_case(0, dt, 3, 2, 2, level=0)
    labels = {"states": ["a", "b", "c"], "inputs": ["push", "turn"], "outputs": ["near", "far"]}
    system = control.ss(case.data.A, case.data.B, case.H, 0, dt, **labels)
    plant = lq.Plant.from_control(system, disturbance=case.data.G)
    sensor = lq.Sensor(system.C, case.V, outputs=system.output_labels)
    design = lq.lqg(plant, sensor, case.data.Q, case.data.R)
    law = lq.controller(plant, design, sensor=sensor)
    assert law.dt == dt and type(law.dt) is type(dt)
    loop = control.interconnect([system, law], inplist=["push"], outputs=["near"])
    poles = [*lq.lqr(plant, case.data.Q, case.data.R)[2], *lq.lqe(plant, sensor)[2]]
    assert_allclose(np.poly(loop.A), np.poly(poles), atol=1e-9)

    rate = lq.mean_square_rate(plant, design, sensor=sensor)
    swapped = control.ss(
        law.A, law.B[:, ::-1], law.C, 0, dt, inputs=["far", "near"], outputs=labels["inputs"]
    )
    assert lq.mean_square_rate(plant, swapped, sensor=sensor) == pytest.approx(rate)
    for bad, message in [
        (law[0, :], "must have 2 inputs.*2 outputs"),
        (control.ss(law.A, law.B, law.C, 0, 0.3), "plant's time base"),
        (design.isel(output=[1, 0]), "design's outputs are"),
        (design.assign_attrs(format_version=2), "Upgrade"),
        (design.K.values, "must be a design from lqg"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            lq.mean_square_rate(plant, bad, sensor=sensor)
    with pytest.raises(TypeError, match="sensor="):
        lq.mean_square_rate(plant, design)


@pytest.mark.parametrize("t_span", [None, (0, 1)])
def test_a_design_goes_through_netcdf_and_zarr(t_span, tmp_path):
    case = random_case(0, 0.5)
    (plant, sensor), design = case.problem(), case.design(t_span=t_span)
    design.to_netcdf(tmp_path / "design.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "design.nc"), design)
    design.to_zarr(tmp_path / "design.zarr")
    stored = xr.open_zarr(tmp_path / "design.zarr")
    xr.testing.assert_identical(stored, design)
    xr.testing.assert_identical(
        *(lq.moments(plant, law, [1, 0], (0, 1), sensor=sensor) for law in (stored, design))
    )


def test_stored_layouts_are_still_read_and_written():
    plant = lq.Plant(
        [[1, 0.5], [0, 1]], [0, 1], control_noise=[[0, 0.25]], disturbance=np.eye(2), dt=0.5
    )
    sensor = lq.Sensor([1, 0], 1)
    fresh = {
        "design_format_1.nc": lq.lqg(plant, sensor, np.eye(2), 1),
        "discrete_policy_format_2.nc": lq.finite_horizon(plant, np.eye(2), 1, (0, 2)),
    }
    for name, result in fresh.items():
        stored = xr.load_dataset(Path(__file__).with_name(name))
        assert stored.attrs["format_version"] == result.attrs["format_version"] == int(name[-4])
        xr.testing.assert_allclose(stored, result, rtol=1e-8)
        options = {"sensor": sensor} if "L" in stored else {}
        assert_allclose(
            *(
                lq.moments(plant, law, [1, 0], (0, 2), R=1, **options).cost
                for law in (stored, result)
            )
        )
