"""A held input, against the exponential of the Kronecker matrix."""

import control
import numpy as np
import pytest
from lq.problems import OSCILLATOR, X0, kronecker, random_data, relative
from numpy.testing import assert_allclose
from scipy.linalg import expm

import riccati_sde as rs

lq = rs.lq


def held_generator(data, offsets, disturbance):
    """On the entries of E zz', where z = (x, u, 1); the first offset is the drift's."""
    m = data.B.shape[1]
    parts = zip([data.A, *data.C], [data.B, *data.D], offsets, strict=True)
    F, *noises = (np.pad(np.column_stack(row), [(0, m + 1), (0, 0)]) for row in parts)
    operator = kronecker(F, noises, 0)
    operator[:, -1] += np.pad(disturbance, (0, m + 1)).ravel()
    return operator


@pytest.mark.parametrize(
    ("n", "h", "level"), [(1, 0.3, 0.5), (3, 1e-3, 0.5), (3, 2, 0.5), (14, 0.05, 0.1)]
)
def test_sampling_is_exact_in_mean_and_covariance(n, h, level):
    data, rng = random_data(0, n, level=level), np.random.default_rng(1)
    offsets, x0, K = (
        rng.standard_normal((3, n)),
        rng.standard_normal(n),
        rng.standard_normal((2, n)),
    )
    plant = data.plant(
        drift_offset=offsets[0], additive_noise=list(offsets[1:]), disturbance=data.G
    )
    sampled = plant.sample(h)
    assert sampled.dt == h
    found = lq.moments(sampled, K, x0, (0, h), covariance=data.Q).isel(time=-1)
    z, lift = np.concatenate([x0, -K @ x0, [1]]), np.vstack([np.eye(n), -K, np.zeros(n)])
    start = np.outer(z, z) + lift @ data.Q @ lift.T
    second = (expm(h * held_generator(data, offsets, data.G)) @ start.ravel()).reshape(start.shape)
    mean = second[:n, -1]
    assert relative(found.x_mean, mean) < 1e-13
    assert relative(found.x_covariance, second[:n, :n] - np.outer(mean, mean)) < 1e-12


def test_without_noise_it_is_the_zero_order_hold():
    system = control.ss(OSCILLATOR.A, OSCILLATOR.B, np.eye(2), 0, states=["p", "v"])
    sampled, expected = lq.Plant.from_control(system).sample(0.3), system.sample(0.3)
    assert_allclose(
        np.hstack([sampled.A, sampled.B]), np.hstack([expected.A, expected.B]), rtol=1e-13
    )
    assert repr(sampled) == "<Plant: states=['p', 'v'], inputs=['u[0]'], noises=0, dt=0.3>"


def test_each_entry_of_a_graded_covariance_keeps_its_digits():
    plant, h = lq.Plant(np.eye(3, k=1), [0, 0, 1], control_noise=[[0, 0, 1e-9]]), 1e-3
    found = lq.moments(plant.sample(h), [1, 0, 0], [1, 0, 0], (0, h)).x_covariance[-1].values
    assert_allclose(found.diagonal(), 1e-18 * np.array([h**5 / 20, h**3 / 3, h]), rtol=1e-9)


@pytest.mark.parametrize("discount", [0, 0.8])
def test_the_held_gain_has_its_continuous_cost_and_no_change_lowers_it(discount):
    data, h = OSCILLATOR, 0.4
    K, S, E = lq.lqr(data.plant(), data.Q, data.R, data.N, dt=h, discount=discount)
    operator = held_generator(data, np.zeros((3, 2)), np.zeros((2, 2))) - discount * np.eye(16)
    weight = np.pad(np.block([[data.Q, data.N], [data.N.T, data.R]]), (0, 1)).ravel()
    both = expm(h * np.block([[operator, np.zeros((16, 1))], [weight, 0]]))

    def cost(K):
        lift, down = np.vstack([np.eye(2), -K, [0, 0]]), np.eye(2, 4)
        step = np.kron(down, down) @ both[:16, :16] @ np.kron(lift, lift)
        return (
            both[16, :16] @ np.kron(lift, lift) @ np.linalg.solve(np.eye(4) - step, np.kron(X0, X0))
        )

    assert_allclose(cost(K), X0 @ S @ X0, rtol=1e-11)
    assert all(cost(K + change) > cost(K) for change in 1e-3 * np.vstack([np.eye(2), -np.eye(2)]))
    assert_allclose(
        np.sort_complex(E), np.sort_complex(lq.closed_loop(data.plant().sample(h), K).poles())
    )


def test_the_held_gain_tends_to_the_continuous_one():
    problem = OSCILLATOR.plant(), OSCILLATOR.Q, OSCILLATOR.R
    errors = [relative(lq.lqr(*problem, dt=h)[0], lq.lqr(*problem)[0]) for h in (1e-2, 1e-4, 1e-6)]
    assert_allclose(np.divide(errors[:-1], errors[1:]), 100, rtol=0.05)
