"""Changes of the problem that must not change its solution."""

from functools import cache

import control
import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from lq.problems import (
    OSCILLATOR,
    Data,
    discrete_data,
    kronecker_rate,
    random_data,
    relative,
    riccati_map,
)
from numpy.testing import assert_allclose

import riccati_sde as rs

seeds = st.integers(0, 10**6)
powers = st.integers(-6, 6)
few = settings(max_examples=8)


def stabilisable_data(seed, noises=2):
    data = random_data(seed, noises=noises)
    assume(kronecker_rate(data, control.lqr(data.A, data.B, np.eye(3), np.eye(2))[0]) < 0)
    return data


def transformed(data, T, inputs=1.0, time=1.0, cost=1.0):
    """The problem in the variables x = T x', u = inputs u', t = time t'."""
    A, B, C, D, Q, R, N, G = data
    inverse, rate = np.linalg.inv(T), cost * time
    return Data(
        time * inverse @ A @ T,
        time * inverse @ B * inputs,
        np.sqrt(time) * inverse @ C @ T,
        np.sqrt(time) * inverse @ D * inputs,
        rate * T.T @ Q @ T,
        rate * R * inputs**2,
        rate * T.T @ N * inputs,
        cost * T.T @ G @ T,
    )


@st.composite
def changes(draw):
    rotation = np.linalg.qr(np.random.default_rng(draw(seeds)).standard_normal((3, 3)))[0]
    T = rotation * 10.0 ** np.array([draw(powers) for _ in range(3)])
    return T, *(10.0 ** draw(powers) for _ in range(3))


@given(seeds, changes())
def test_lqr_ignores_units_and_basis(seed, change):
    data = stabilisable_data(seed)
    (T, inputs, time, cost), other = change, transformed(data, *change)
    K, S, _ = rs.lq.lqr(data.plant(), data.Q, data.R, data.N)
    new_K, new_S, _ = rs.lq.lqr(other.plant(), other.Q, other.R, other.N)
    inverse = np.linalg.inv(T)
    assert relative(inverse.T @ new_S @ inverse / cost, S) < 1e-9
    assert relative(inputs * new_K @ inverse, K) < 1e-9
    assert_allclose(rs.lq.mean_square_rate(other.plant(), new_K) / time, kronecker_rate(data, K))


@given(seeds, changes(), st.sampled_from([0, 2]))
def test_finite_horizon_ignores_units_and_basis(seed, change, noises):
    data = random_data(seed, noises=noises)
    T, _, time, cost = change
    P = transformed(data, *change).policy((0, 1 / time), times=[0]).P[0].values
    inverse = np.linalg.inv(T)
    assert np.array_equal(P, P.T)
    assert relative(inverse.T @ P @ inverse / cost, data.policy(times=[0]).P[0]) < 1e-8


@few
@given(seeds, changes())
def test_costs_of_a_gain_ignore_units_and_basis(seed, change):
    data, K, x0 = random_data(seed), np.eye(2, 3), np.ones(3)
    (T, inputs, time, cost), other = change, transformed(data, *change)
    ours = (data.plant(), K, x0, (0, 1))
    theirs = (other.plant(), K @ T / inputs, np.linalg.solve(T, x0), (0, 1 / time))
    for run, options in [(rs.lq.moments, {}), (rs.lq.simulate, {"steps": 32, "seed": seed})]:
        expected = run(*ours, **options, **data.weights()).cost
        assert_allclose(run(*theirs, **options, **other.weights()).cost / cost, expected, rtol=1e-8)


@few
@given(seeds, st.floats(0.1, 0.9), st.sampled_from([0, 2]))
def test_a_horizon_can_be_split(seed, middle, noises):
    data = random_data(seed, noises=noises)
    later = data.policy((middle, 1), times=[middle]).P[0]
    earlier = data.policy((0, middle), terminal=later, times=[0]).P[0]
    assert relative(earlier, data.policy(times=[0]).P[0]) < 1e-8


@few
@given(seeds, st.sampled_from([None, rs.lq.Regimes(0)]))
def test_a_run_can_be_split_on_the_same_path(seed, factor):
    plant, K = random_data(seed).plant(), np.eye(2, 3)
    noise = rs.Brownian(2 if factor is None else 3, (0, 1), 32, paths=3, seed=seed)
    options = {"noise": noise, "save": "end", "factor": factor}
    whole = rs.lq.simulate(plant, K, np.ones(3), (0, 1), **options)
    first = rs.lq.simulate(plant, K, np.ones(3), (0, 0.25), **options)
    second = rs.lq.simulate(plant, K, first.x[:, -1], (0.25, 1), **options)
    assert relative(second.x, whole.x) < 1e-12


@few
@given(seeds)
def test_a_zero_noise_changes_nothing(seed):
    data = stabilisable_data(seed, noises=1)
    padded = data._replace(C=[*data.C, np.zeros((3, 3))], D=[*data.D, None])

    def results(d):
        K = rs.lq.lqr(d.plant(), d.Q, d.R)[0]
        run = rs.lq.simulate(d.plant(), K, np.ones(3), (0, 1), steps=16, paths=2, seed=seed)
        return K, d.policy(times=[0]).P, run.x

    for found, expected in zip(results(padded), results(data), strict=True):
        assert relative(found, expected) < 1e-10


@settings(max_examples=40)
@given(seeds, st.floats(0, 1.2), st.floats(-1.5, 0.5), st.floats(-0.5, 0.5))
def test_any_problem_is_solved_or_refused(seed, level, shift_Q, shift_R):
    data = random_data(seed, level=level)
    data = data._replace(Q=data.Q + shift_Q * np.eye(3), R=data.R + shift_R * np.eye(2))
    try:
        K, S, _ = rs.lq.lqr(data.plant(), data.Q, data.R, data.N)
    except (rs.lq.IllPosedError, rs.lq.NotStabilizableError):
        return
    assert kronecker_rate(data, K) < 0
    assert np.abs(riccati_map(data, S)[0]).max() < 1e-9 * np.abs(S).max()
    assert np.linalg.eigvalsh(data.R + (data.D.mT @ S @ data.D).sum(axis=0))[0] > 0


def in_units(data, states, time, dt):
    """The problem in x = states * x' and t = time * t'. Samples are only relabelled."""
    return transformed(data, np.diag(states), 1.0, 1.0 if dt else time)


def every_result(data, states, time, dt):
    """Solve in those units, and return every result in the original ones."""
    lq, data, x0 = rs.lq, in_units(data, states, time, dt), np.array([1, -1, 0.5]) / states
    pace, square, span = 1.0 if dt else time, np.outer(states, states), (0, 1 / time)
    extras = {"disturbance": pace * (np.eye(3) + 0.5) / square, "dt": dt / time}
    plant, weights = data.plant(**extras), (data.Q, data.R, data.N)
    pushed = data.plant(drift_offset=pace * x0, additive_noise=[np.sqrt(pace) * x0], **extras)
    sensor = lq.Sensor(
        pace * np.eye(2, 3) * states,
        pace * np.eye(2),
        state_noise=[0.1 * pace**0.5 * np.eye(2, 3) * states],
    )
    cost = data.weights() | {"t_span": span, "reference": lambda t: x0 * np.cos(time * t)}
    K, S, _ = lq.lqr(plant, *weights, discount=0.1 * time)
    policy, design = lq.finite_horizon(pushed, **cost), lq.lqg(plant, sensor, *weights)
    chain = (
        lq.Regimes(transition=[[0.5, 0.5], [1, 0]])
        if dt
        else lq.Regimes(time * np.array([[-1, 1], [2, -2]]))
    )
    switching = data.plant(B=[data.B, 0.5 * data.B], **extras)
    found = {
        "K": K / states,
        "S": S / square,
        "rate": lq.mean_square_rate(plant, K) / time,
        "margin": lq.noise_margin(plant, K),
        "policy": policy.K[0] / states,
        "value": policy.value_constant[0],
        "constant": lq.finite_horizon(plant, t_span=span, **data.weights()).P[0] / square,
        "jumps": lq.lqr(switching, *weights, factor=chain)[0] / states,
        "design": design.L * states[:, None],
        "design's cost": design.cost / pace,
        "design's rate": lq.mean_square_rate(plant, design, sensor=sensor) / time,
        "filter": lq.lqe(
            lq.Plant(data.A, data.B, **extras), lq.Sensor(sensor.H, sensor.covariance)
        )[1]
        * square,
        "stationary": lq.stationary(pushed, lq.lqr(plant, *weights)[0]).x_covariance * square,
        "moments": lq.moments(pushed, K, x0, span).x_covariance[-1] * square,
        "moments' cost": lq.moments(pushed, policy, x0, **cost).cost,
        "paths": lq.simulate(pushed, K, x0, steps=4 if dt else 64, seed=0, **cost).cost,
    }
    if not dt:
        found["held"] = lq.lqr(plant, *weights, dt=0.1 / time)[0] / states
        found["sampled"] = (
            lq.moments(pushed.sample(0.25 / time), K, x0, span).x_covariance[-1] * square
        )
        bound = lq.foresight_cost(
            data.plant(control_noise=(), **extras), x0=x0, steps=32, seed=0, **cost
        )
        found["foresight"] = bound.cost
    return found


@settings(max_examples=6)
@given(
    st.integers(0, 1),
    st.lists(st.integers(-9, 9), min_size=3, max_size=3),
    powers,
    st.sampled_from([0, 0.25]),
)
@example(0, [9, -9, 0], -6, 0)
@example(1, [-9, 3, 9], 6, 0)
@example(0, [-9, -9, 9], 6, 0.25)
def test_every_call_ignores_the_units_of_each_state_and_of_time(seed, exponents, power, dt):
    expected = _in_plain_units(seed, dt)
    found = every_result(
        discrete_data(seed, level=0.1), 10.0 ** np.array(exponents), 10.0**power, dt
    )
    for name, result in found.items():
        assert relative(result, expected[name]) < 1e-7, name


@cache
def _in_plain_units(seed, dt):
    return every_result(discrete_data(seed, level=0.1), np.ones(3), 1.0, dt)


@pytest.mark.parametrize(("states", "time"), [([1e9, 1e-9], 1e-6), ([1e-9, 1e4], 1e6)])
def test_verdicts_and_the_factor_ignore_units(states, time):
    lq, states, one, none = rs.lq, np.array(states), np.eye(2), np.zeros((1, 2, 2))
    plain = Data(
        np.eye(2, k=1), one[:, 1:], none, none[..., 1:], one, np.eye(1), 0 * one[:, 1:], one
    )
    for changes, error in [
        ({"Q": np.diag([0, 1])}, lq.IllPosedError),
        ({"A": one, "B": np.ones((2, 1))}, lq.NotStabilizableError),
        ({"A": plain.A + one, "D": plain.B[None]}, lq.NotStabilizableError),
    ]:
        data = in_units(plain._replace(**changes), states, time, 0)
        with pytest.raises(error):
            lq.lqr(data.plant(), data.Q, data.R)

    def with_factor(states, time):
        data = in_units(OSCILLATOR, states, time, 0)
        plant = data.plant(A=lambda t, y: data.A + time * y * one)
        factor = lq.Factor(lambda t, y: -time * y, np.sqrt(time) * np.array([0.2, 0, 0.2]), 0.1)
        policy = lq.finite_horizon(
            plant, t_span=(0, 1 / time), factor=factor, times=[0], **data.weights()
        )
        return policy.P.sel(factor=0.1) / np.outer(states, states)

    assert relative(with_factor(states, time), with_factor(np.ones(2), 1)) < 1e-6
