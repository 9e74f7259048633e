"""A large set point, or a huge terminal weight, is as accurate as the problem of size 1."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import riccati_sde as rs
from riccati_sde import lq

SWITCHING = rs.Regimes([[-1, 1], [1, -1]])
SPAN = 0, 20


@pytest.mark.parametrize("level", [1e6, 1e9])
@pytest.mark.parametrize("factor", [None, SWITCHING])
@pytest.mark.parametrize("Q", [1, lambda t: 1], ids=["flows", "steps"])
def test_the_cost_about_a_large_set_point(level, factor, Q):
    plant = lq.Plant(-1, 1, disturbance=1e-4, drift_offset=level)
    found = lq.moments(plant, None, level, SPAN, Q=Q, reference=level, terminal=2, factor=factor)
    assert_allclose(found.cost, 9.75e-4 + 1e-4, 1e-8)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_variances_with_regimes_on_the_way_to_a_large_set_point(dt):
    chain = rs.Regimes(transition=[[0.9, 0.1], [0.3, 0.7]]) if dt else SWITCHING
    disturbance = [[[1e-4]], [[3e-4]]]
    small, large = (
        lq.moments(
            lq.Plant(0.5 if dt else -1, 1, disturbance=disturbance, drift_offset=load, dt=dt),
            None, 0, SPAN, factor=chain,
        )
        for load in (0, 1e7)
    )  # fmt: skip
    assert_allclose(large.x_covariance, small.x_covariance, 1e-7)
    assert small.x_covariance[-1] > 1e-5


@pytest.mark.parametrize("dt", [0, 0.5])
def test_noise_that_vanishes_at_the_set_point(dt):
    def loop(level):
        pole = 0.5 if dt else -1
        noises = {"state_noise": [0.5], "additive_noise": [-0.5 * level], "disturbance": 1e-4}
        plant = lq.Plant(pole, 1, drift_offset=(bool(dt) - pole) * level, dt=dt, **noises)
        found = lq.moments(plant, None, level + 2.0**-7, SPAN, Q=1, reference=level)
        return found.x_covariance, found.cost, found.x_mean - level

    for large, small in zip(loop(2.0**23), loop(0), strict=True):
        assert_allclose(large, small, 1e-7, 4e-9 if large.name == "x_mean" else 0)


def test_the_stationary_cost_of_an_input_that_is_a_small_difference():
    def cost(level):
        plant = lq.Plant(-np.eye(2), [0, 0], drift_offset=[level] * 2, disturbance=1e-4 * np.eye(2))
        return lq.stationary(plant, [[1, -1]], R=1).cost

    assert_allclose([cost(1e7), cost(0)], 1e-4, 1e-10)


@pytest.mark.parametrize("kind", ["plain", "discrete", "regimes", "factor", "sensor"])
def test_simulated_costs_do_not_depend_on_the_set_point(kind):
    dt = 0.5 * (kind == "discrete")
    options = {"paths": 16, "seed": 1, "steps": None if dt else 80, "Q": 1, "terminal": 1}
    options["factor"] = {"regimes": SWITCHING, "factor": rs.Factor(0, [1], 0)}.get(kind)
    options["sensor"] = lq.Sensor(1, 1) if kind == "sensor" else None
    law = control.ss(-1, 1, 0, 0) if kind == "sensor" else None

    def run(level):
        plant = lq.Plant(0.5 if dt else -0.5, 1, disturbance=1e-4, drift_offset=level / 2, dt=dt)
        return lq.simulate(plant, law, level, SPAN, reference=level, **options)

    large, small = run(1e7), run(0)
    assert_allclose(large.cost, small.cost, 1e-6)
    assert_allclose(large.x - 1e7, small.x, atol=1e-8)


def test_a_fast_reference_costs_what_its_deviation_does():
    run = {"Q": 1, "t_span": (0, 1), "steps": 10, "paths": 4, "seed": 1}
    moving = lq.Plant(0, 1, disturbance=1e-4, drift_offset=1e3)
    found = lq.simulate(moving, None, 0, reference=lambda t: 1e3 * t, **run)
    resting = lq.simulate(lq.Plant(0, 1, disturbance=1e-4), None, 0, **run)
    assert_allclose(found.cost, resting.cost, 1e-4)


def test_a_reference_that_moves_too_far_for_a_simulated_cost_is_warned_of():
    plant, cost = lq.Plant(0, 1, disturbance=1e-4, drift_offset=1e7), {"Q": 1, "t_span": (0, 1)}
    cost["reference"] = lambda t: 1e7 * t
    assert_allclose(lq.moments(plant, None, 0, **cost).cost, 5e-5, 1e-4)
    with pytest.warns(rs.SolverWarning, match="rounding may change the cost"):
        lq.simulate(plant, None, 0, steps=10, paths=4, seed=1, **cost)


@pytest.mark.parametrize("terminal", [1e8, 1e14])
def test_almgren_and_chriss_liquidation(terminal):
    plant, cost = (
        lq.Plant(0, -1),
        {"Q": 1.8e-6, "R": 2.5e-6, "t_span": (0, 5), "terminal": terminal},
    )
    rate, shares = np.sqrt(1.8 / 2.5), 1e6
    least = 2.5e-6 * rate / np.tanh(5 * rate) * shares**2
    policy = lq.finite_horizon(plant, **cost)
    assert_allclose(policy.P[0] * shares**2, least, 1e-9)
    found = lq.moments(plant, policy, shares, **cost)
    assert_allclose(found.cost, least, 1e-8)
    left = shares * np.sinh(rate * (5 - found.time)) / np.sinh(5 * rate)
    assert_allclose(found.x_mean[:, 0], left, 1e-6, 1e-6)
    if terminal == 1e8:
        assert_allclose(lq.simulate(plant, policy, shares, tol=1e-3, **cost).cost, least, 3e-3)


LIQUIDATION = {"Q": 1.8e-6, "R": 2.5e-6}
LEAST_COST = 2.5e-6 * 0.72**0.5 / np.tanh(5 * 0.72**0.5) * 1e12


def test_buying_costs_what_selling_does():
    plant, cost = lq.Plant(0, -1), LIQUIDATION | {"terminal": 1e8, "t_span": (0, 5)}
    policy = lq.finite_horizon(plant, reference=1e6, **cost)
    run = lq.simulate(plant, policy, 0, reference=1e6, tol=1e-3, **cost)
    assert_allclose(run.cost, LEAST_COST, 3e-3)


def test_a_span_in_seconds_since_1970():
    plant, cost = lq.Plant(0, -1), LIQUIDATION | {"terminal": 1, "t_span": (1.7e9, 1.7e9 + 5)}
    found = lq.moments(plant, lq.finite_horizon(plant, **cost), 1e6, **cost)
    assert_allclose(found.cost, LEAST_COST, 1e-5)


@pytest.mark.parametrize(("start", "terminal"), [(1000, 1e16), (1e6, 1e12), (0, 1e30)])
def test_a_terminal_layer_within_the_rounding_of_the_time_is_warned_of(start, terminal):
    plant = lq.Plant(0, -1)
    cost = LIQUIDATION | {"terminal": terminal, "t_span": (start, start + 5)}
    policy = lq.finite_horizon(plant, **cost)
    with pytest.warns(rs.SolverWarning, match="within the rounding of the time"):
        lq.moments(plant, policy, 1e6, **cost)


def test_an_infinite_cost_is_warned_of():
    with pytest.warns(rs.SolverWarning, match="in truth infinite"):
        lq.moments(lq.Plant(0, 0), None, 1, (0, 1), Q=lambda t: 1 / np.float64(t))


def test_a_policy_that_tracks_too_far_is_warned_of():
    def cost_of_tracking(speed):
        plant = lq.Plant(0, 1, drift_offset=speed, disturbance=1)
        cost = {"Q": 1, "R": 1, "t_span": (0, 1), "reference": rs.Curve([0, 1], [0, speed])}
        return lq.moments(plant, lq.finite_horizon(plant, **cost), 0, **cost).cost

    assert_allclose(cost_of_tracking(1e4), np.log(np.cosh(1)), 1e-6)
    with pytest.warns(rs.SolverWarning, match="reference moves so far"):
        cost_of_tracking(1e8)


def test_a_path_on_a_moving_reference_costs_nothing_between_switches():
    plant, ramp = lq.Plant(0, 1, drift_offset=1e3), rs.Curve([0, 1], [0, 1e3])
    run = {"steps": 20, "paths": 8, "seed": 1, "factor": rs.Regimes([[-9, 9], [9, -9]])}
    assert_allclose(
        lq.simulate(plant, None, 0, (0, 1), Q=1, reference=ramp, **run).cost, 0, 0, 1e-8
    )


@pytest.mark.parametrize("factor", [None, rs.Regimes([[0]]), rs.Factor(0, [0.5], 0)])
def test_the_input_on_a_jump_of_the_gain_is_that_after_it(factor):
    gain = rs.Curve([0, 0.5], [1, 3], "hold")
    run = lq.simulate(lq.Plant(0, 1), gain, 1, (0, 1), steps=100, factor=factor).sel(time=0.5)
    assert_allclose(run.u, -3 * run.x.values)
