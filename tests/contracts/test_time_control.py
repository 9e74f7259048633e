"""The hard functions of time are one problem to the design, the check and the simulation."""

import control
import numpy as np
import pytest
from contracts.enrolment import TIME
from contracts.hard_functions import each_hard_function, right_or_warned
from numpy.testing import assert_allclose

import riccati_sde as rs
from riccati_sde import lq

TIME.excuse("It takes a result.", lq.time_response)
ONE_REGIME = rs.Regimes([[0]])


def riccati(hard, a, q, r, variance=lambda f: 0.0):
    """Return P at the start, for dx = (a x + u) ds + noise x, with a terminal weight of 1."""

    def rate(s, f, P):
        return -((2 * a(f) + variance(f)) * P + q(f) - P**2 / r(f))

    return hard.flow(rate, 1, 1, 0).item()


def regulator(hard, place):
    """Return a plant and its cost with f in one place, and the least cost from x = 1."""
    rate, one = 1 / hard.length, lambda f: 1.0
    given = {"A": 0.5 * rate, "Q": rate, "R": rate}
    known = {"A": lambda f: 0.5, "Q": one, "R": one}
    base = 0.2 if place == "R" else 0.0
    given[place], known[place] = hard.given(base * rate, rate), lambda f: base + f
    cost = {"Q": given["Q"], "R": given["R"], "terminal": 1, "t_span": hard.span}
    return lq.Plant(given["A"], rate), cost, riccati(hard, *known.values())


@TIME.enrols(lq.Plant, lq.finite_horizon, lq.moments, lq.simulate)
@each_hard_function()
@pytest.mark.parametrize("place", ["A", "Q", "R"])
def test_design_check_and_simulation_agree(hard, place):
    plant, cost, least = regulator(hard, place)
    policy = lq.finite_horizon(plant, **cost)
    assert_allclose(policy.P[0], least, 3e-8)
    assert_allclose(lq.moments(plant, policy, 1, **cost).cost, least, 1e-7)
    run = lq.simulate(plant, policy, 1, tol=1e-3, save="end", **cost)
    assert_allclose(run.cost, least, 3e-3)


@each_hard_function()
def test_a_reference_and_a_load(hard):
    rate = 1 / hard.length
    # Only a function whose square has an integral can be tracked.
    reference = None if hard.name == "singular-start" else hard.given(0, 0.01)
    plant = lq.Plant(-rate, rate, drift_offset=hard.given(0, rate))
    cost = {"Q": rate, "R": rate, "reference": reference, "t_span": hard.span}

    def value(s, f, y):
        (P, linear, _), r = y, 0.01 * f * (reference is not None)
        return [2 * P - 1 + P**2, linear * (1 + P) + r - P * f, linear**2 - r**2 - 2 * linear * f]

    least = hard.flow(value, [0, 0, 0], 1, 0)[2]
    policy = lq.finite_horizon(plant, **cost)
    assert_allclose(policy.value_constant[0], least, 1e-7)
    assert_allclose(lq.moments(plant, policy, 0, **cost).cost, least, 1e-6)


@each_hard_function()
@pytest.mark.parametrize("factor", [None, ONE_REGIME, rs.Factor(0, [1.0], 0)], ids=["", "k", "y"])
def test_a_simulation_on_given_steps_is_right_or_warns(hard, factor):
    rate = 1 / hard.length
    plant, cost = lq.Plant(hard.given(0, -rate), 1), {"Q": hard.given(0, rate), "terminal": 2}
    # The running cost is half of what x^2 loses.
    exact = 0.5 + 1.5 * np.exp(-2 * hard.integral())
    options = {"steps": 200, "seed": 1, "factor": factor, **cost}
    right_or_warned(lambda: lq.simulate(plant, None, 1, hard.span, **options).cost, exact, 1e-3)


@each_hard_function()
def test_regimes_with_a_disturbance(hard):
    rate = 1 / hard.length
    chain = rs.Regimes(rate * np.array([[-1, 1], [2, -2]]))
    plant = lq.Plant([[[-rate]], [[0.0]]], 1, disturbance=hard.given(0, rate))

    def second_moments(s, f, y):
        calm, still, chance = y
        switching = 2 * still - calm
        return [-2 * calm + switching + f * chance, -switching + f * (1 - chance), 2 - 3 * chance]

    variance = hard.flow(second_moments, [0, 0, 1])[:2].sum()
    found = lq.moments(plant, None, 0, hard.span, factor=chain)
    assert_allclose(found.x_covariance[-1], variance, 1e-7)
    policy = lq.finite_horizon(
        lq.Plant(plant.A, 0, disturbance=hard.given(0, rate)),
        0,
        1,
        hard.span,
        terminal=1,
        factor=chain,
    )
    assert_allclose(policy.value_constant[0, 0], variance, 1e-7)


@pytest.mark.slow
@TIME.enrols(rs.Factor)
@each_hard_function()
def test_a_factor_that_is_pushed(hard):
    push, noise = hard.given(0, 1 / hard.length), 0.2 / hard.length**0.5
    factor = rs.Factor(push if hard.table else lambda t, y: push(t), [noise], 0)
    final = lq.finite_horizon(
        lq.Plant(0, 0),
        0,
        1,
        hard.span,
        terminal=lambda t, y: 1 + y**2,
        factor=factor,
        times=hard.span,
        tol=1e-4,
    )
    assert_allclose(final.P[0].sel(factor=0), 1 + hard.integral() ** 2 + 0.04, 1e-4)


@TIME.enrols(lq.lqg, lq.Sensor)
@each_hard_function()
def test_output_feedback(hard):
    rate = 1 / hard.length
    plant = lq.Plant(0, rate, disturbance=rate)
    # A blind sensor and a dead input leave E x^2 = s, which the weight f then sums.
    sensor = lq.Sensor(hard.given(0, 0 * rate), rate)
    blind = lq.lqg(
        lq.Plant(0, 0, disturbance=rate), sensor, hard.given(0, rate), 1, t_span=hard.span
    )
    assert_allclose(blind.cost, hard.flow(lambda s, f, y: [f * s], 0), 1e-6)

    sensor = lq.Sensor(rate, hard.given(0.2 * rate, rate))
    design = lq.lqg(plant, sensor, 0, rate, t_span=hard.span, terminal=1)

    def filter_and_cost(s, f, y):
        learnt = y[0] ** 2 / (0.2 + f)
        return [1 - learnt, learnt / (2 - s)]

    assert_allclose(design.cost, hard.flow(filter_and_cost, [0, 0]).sum(), 1e-6)


@TIME.enrols(lq.foresight_cost)
@each_hard_function()
def test_foresight_is_right_or_warns(hard):
    plant, cost, least = regulator(hard, "Q")
    right_or_warned(lambda: lq.foresight_cost(plant, x0=1, steps=50, **cost).cost, least, 3e-3)


@TIME.enrols(lq.Plant.with_integral_action, lq.Plant.from_control)
@each_hard_function()
def test_plants_that_are_made_from_others(hard):
    load, rate = hard.given(0, 1 / hard.length), 1 / hard.length
    plant = lq.Plant.from_control(control.ss(0, 1, 1, 0), drift_offset=load)
    found = lq.moments(plant.with_integral_action(rate), None, [0, 0], hard.span)
    assert_allclose(found.x_mean[-1], hard.flow(lambda s, f, y: [f, y[0]], [0, 0]), 1e-7)


@each_hard_function(lambda hard: hard.name != "singular-start")
def test_samples_are_read_at_the_same_times_by_all(hard):
    plant, targets = lq.Plant(1, 1, dt=hard.length / 10), [hard.f(k / 10) for k in range(11)]
    cost = {"Q": 1, "R": 0.01, "reference": hard.given(), "t_span": hard.span}
    # The cost is a sum of squares in the ten inputs.
    steering = np.vstack([np.tri(10, k=-1), 0.1 * np.eye(10)])
    wanted = np.append(np.subtract(targets[:10], 1), np.zeros(10))
    least = np.linalg.lstsq(steering, wanted)[1]
    policy = lq.finite_horizon(plant, **cost)
    value = policy.P[0] + 2 * policy.value_linear[0] + policy.value_constant[0]
    exact, run = lq.moments(plant, policy, 1, **cost), lq.simulate(plant, policy, 1, **cost)
    assert_allclose([value.item(), exact.cost, run.cost.item()], least.item(), 1e-9)
    assert policy.time.equals(run.time) and exact.time.equals(run.time)


@TIME.enrols(
    lq.lqr,
    lq.lqe,
    lq.stationary,
    lq.mean_square_rate,
    lq.noise_margin,
    lq.closed_loop,
    lq.controller,
    lq.Plant.sample,
)
@each_hard_function(lambda hard: hard.span[0] == 0)
def test_calls_without_a_span_refuse_what_varies(hard):
    plant, sensor = lq.Plant(hard.given(-1, -1), 1, disturbance=1), lq.Sensor(1, 1)
    design = lq.lqg(lq.Plant(-1, 1, disturbance=1), sensor, 1, 1)
    for call in [
        lambda: lq.lqr(plant, 1, 1),
        lambda: lq.lqr(lq.Plant(-1, 1), hard.given(1, 1), 1),
        lambda: lq.lqe(plant, sensor),
        lambda: lq.stationary(plant),
        lambda: lq.mean_square_rate(plant),
        lambda: lq.noise_margin(plant),
        lambda: lq.closed_loop(plant, 1),
        lambda: lq.controller(plant, design, sensor=sensor),
        lambda: plant.sample(0.1),
    ]:
        with pytest.raises(TypeError, match="must be constant"):
            call()
