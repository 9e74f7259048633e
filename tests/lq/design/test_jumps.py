"""Regimes on an infinite horizon, against the coupled Kronecker matrix."""

import numpy as np
import pytest
import xarray as xr
from lq.problems import assert_mean, discrete_data, discrete_map, kronecker, relative, riccati_map
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

import riccati_sde as rs

lq = rs.lq
CHAINS = {
    0: np.array([[-1, 1, 0], [0.5, -2, 1.5], [3, 0, -3]]),
    0.5: np.array([[0.7, 0.3, 0], [0.2, 0, 0.8], [0.5, 0.1, 0.4]]),
}
both_time_bases = pytest.mark.parametrize("dt", CHAINS)


def regimes(chain, dt, start=0):
    return lq.Regimes(start=start, transition=chain) if dt else lq.Regimes(chain, start)


def stacked_plant(data, dt, **changes):
    A, B, C, D = (np.array([each[k] for each in data]) for k in range(4))
    return lq.Plant(
        A,
        B,
        state_noise=list(C.swapaxes(0, 1)),
        control_noise=list(D.swapaxes(0, 1)),
        dt=dt,
        **changes,
    )


def coupled(loops, chain, dt):
    blocks = block_diag(*(kronecker(F, noises, dt) for F, noises in loops))
    arrivals = np.kron(chain.T, np.eye(loops[0][0].size))
    return arrivals @ blocks if dt else blocks + arrivals


def rate(loops, chain, dt):
    largest = np.linalg.eigvals(coupled(loops, chain, dt)).real.max()
    return np.log(largest) / dt if dt else largest


@both_time_bases
@pytest.mark.parametrize("n", [2, 15])
def test_the_gains_solve_the_coupled_equations(dt, n):
    data, chain = [discrete_data(k, n, n // 2 + 1) for k in range(3)], CHAINS[dt]
    plant, factor = stacked_plant(data, dt), regimes(chain, dt)
    K, S, E = lq.lqr(
        plant, [d.Q for d in data], lambda t, y: data[y].R, [d.N for d in data], factor=factor
    )
    assert E.shape == (3, n)
    mixed = np.tensordot(chain, S, 1)
    for k, d in enumerate(data):
        left, gain = discrete_map(d, mixed[k]) if dt else riccati_map(d, S[k])
        assert relative(left, S[k] if dt else -mixed[k]) < 1e-11
        assert relative(gain, K[k]) < 1e-11
    loops = [(d.A - d.B @ gain, d.C - d.D @ gain) for d, gain in zip(data, K, strict=True)]
    assert_allclose(lq.mean_square_rate(plant, K, factor=factor), rate(loops, chain, dt), rtol=1e-8)
    margin = lq.noise_margin(plant, K, factor=factor)
    assert margin > 1
    assert abs(rate([(F, margin * G) for F, G in loops], chain, dt)) < 1e-8


@both_time_bases
def test_regimes_that_are_each_stable_while_their_switching_is_not(dt):
    first = np.array([[0, 2], [0, 0.5]]) if dt else np.array([[-1, 10], [0, -1]])
    A, chain = (
        np.array([first, first[::-1, ::-1]]),
        np.array([[0.1, 0.9], [0.9, 0.1]] if dt else [[-5, 5], [5, -5]]),
    )
    assert all(lq.mean_square_rate(lq.Plant(each, [0, 1], dt=dt)) < 0 for each in A)
    plant, factor = lq.Plant(A, [0, 1], dt=dt), regimes(chain, dt)
    found = lq.mean_square_rate(plant, factor=factor)
    assert found == pytest.approx(rate([(each, []) for each in A], chain, dt)) and found > 0
    assert lq.noise_margin(plant, factor=factor) == 0
    assert (
        lq.mean_square_rate(plant, lq.lqr(plant, np.eye(2), 1, factor=factor)[0], factor=factor) < 0
    )
    with pytest.raises(lq.NotStabilizableError, match="these regimes"):
        lq.lqr(lq.Plant(A, [0, 0], dt=dt), np.eye(2), 1, factor=factor)


@both_time_bases
def test_an_outage_may_last_only_so_long(dt):
    def design(excess):
        # While the actuator is out, the second moment grows by 4 a sample, or at the rate 4.
        chain = (
            [[0.9, 0.1], [0.75 - excess, 0.25 + excess]]
            if dt
            else [[-1, 1], [4 - excess, excess - 4]]
        )
        plant, factor = lq.Plant(2, [[[1]], [[0]]], dt=dt), regimes(chain, dt)
        return lq.mean_square_rate(plant, lq.lqr(plant, 1, 1, factor=factor)[0], factor=factor)

    assert design(-1e-3) < 0
    with pytest.raises(lq.NotStabilizableError, match="grows at the rate"):
        design(1e-3)


@both_time_bases
def test_moments_stationary_and_paths_agree_with_the_coupled_matrix(dt):
    data, chain, x0 = [discrete_data(k, 2) for k in range(3)], CHAINS[dt], np.array([1, -1])
    b, spread = np.array([[1, 0], [0, -1], [0.5, 0.5]]), np.diag([0.2, 0.1])
    plant, factor = (
        stacked_plant(data, dt, drift_offset=b, disturbance=spread),
        regimes(chain, dt, 1),
    )
    weights = {"Q": np.eye(2), "R": np.eye(2), "factor": factor}
    K = lq.lqr(plant, **weights)[0]
    loops = []
    for d, gain, offset in zip(data, K, b, strict=True):
        F = np.block([[d.A - d.B @ gain, offset[:, None]], [0, 0, bool(dt)]])
        kicks = [np.outer([*root, 0], [0, 0, 1]) for root in np.sqrt(spread)]
        loops.append((F, [*(np.pad(G, (0, 1)) for G in d.C - d.D @ gain), *kicks]))
    operator, start = coupled(loops, chain, dt), np.kron([0, 1, 0], np.kron([*x0, 1], [*x0, 1]))

    def assert_moments(found, t):
        flow = np.linalg.matrix_power(operator, round(t / dt)) if dt else expm(t * operator)
        second = (flow @ start).reshape(3, 3, 3)
        mean = second.sum(axis=0)[:2, 2]
        assert relative(found.x_mean, mean) < 1e-9
        assert (
            relative(found.x_covariance, second.sum(axis=0)[:2, :2] - np.outer(mean, mean)) < 1e-9
        )
        return second

    for law in (K, lambda t, y: K[y] + 0 * t):  # by flows, and step by step
        for end in (2, 200):
            exact = lq.moments(plant, law, x0, (0, end), **weights)
            assert_moments(exact.isel(time=-1), end)
    settled = lq.stationary(plant, K, **weights)
    second = assert_moments(settled, 200)
    inputs, mean = (K @ second[:, :2, :2] @ K.mT).sum(axis=0), (K @ second[:, :2, 2:]).sum(axis=0)
    assert relative(settled.u_covariance, inputs - mean @ mean.T) < 1e-9
    assert_allclose(settled.cost, second[:, [0, 1], [0, 1]].sum() + inputs.trace())

    policy = lq.finite_horizon(plant, t_span=(0, 2), terminal=[d.G for d in data], **weights)
    weights["terminal"] = [d.G for d in data]
    first = policy.isel(time=0, factor=1)
    least = x0 @ first.P.values @ x0 + 2 * first.value_linear.values @ x0 + first.value_constant
    assert_allclose(lq.moments(plant, policy, x0, (0, 2), **weights).cost, least, rtol=1e-8)
    run = lq.simulate(
        plant, policy, x0, (0, 2), steps=4 if dt else 64, paths=4000, seed=0, save=[1], **weights
    )
    assert_mean(run.cost, least.item())
    shares = np.linalg.matrix_power(chain, 2) if dt else expm(chain)
    assert_mean(run.y == 2, shares[1, 2])
    assert_allclose(
        run.u[0, 0],
        (policy.feedforward - policy.K.dot(run.x[0, 0], "state")).sel(
            time=1, factor=int(run.y[0, 0])
        ),
    )


def test_a_chain_that_ends_in_one_of_two_regimes():
    factor = lq.Regimes([[-4, 1, 3], [0, 0, 0], [0, 0, 0]])
    settled = lq.stationary(lq.Plant(-1, 1, drift_offset=[[0], [4], [8]]), factor=factor)
    assert_allclose([settled.x_mean.item(), settled.x_covariance.item()], [7, 3])


def test_stacks_are_read_by_name_or_refused():
    A, factor = np.array([[[0, 1], [0, 0]], [[0, 2], [1, 0]]]), lq.Regimes([[-1, 1], [2, -2]])
    table = xr.DataArray(A, {"regime": [0, 1]}, ("regime", "state", "state_col"))[::-1].T
    expected = lq.lqr(lq.Plant(A, [0, 1]), np.eye(2), [1, 2], factor=factor)[0]
    assert_allclose(lq.lqr(lq.Plant(table, [0, 1]), np.eye(2), [1, 2], factor=factor)[0], expected)
    with pytest.raises(ValueError, match="needs factor=Regimes"):
        lq.lqr(lq.Plant(A, [0, 1]), np.eye(2), 1)
    with pytest.raises(ValueError, match="A is a stack of 2 regimes, but factor has 3"):
        lq.lqr(lq.Plant(A, [0, 1]), np.eye(2), 1, factor=lq.Regimes(CHAINS[0]))
    with pytest.raises(TypeError, match="Q must be constant"):
        lq.lqr(lq.Plant(A, [0, 1]), lambda t, y: np.eye(2) * (1 + t), 1, factor=factor)
    integrating = lq.Plant(lambda t, y: A[y], [0, 1]).with_integral_action([1, 0])
    assert_allclose(
        *(
            lq.lqr(p, np.eye(3), 1, factor=factor)[0]
            for p in (integrating, lq.Plant(A, [0, 1]).with_integral_action([1, 0]))
        )
    )
