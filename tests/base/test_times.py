"""Every result on one grid has the same times, and they are the numbers that users type."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import riccati_sde as rs
from riccati_sde import lq
from riccati_sde._base import even_times


@given(st.integers(-500, 500), st.integers(1, 99), st.integers(1, 400), st.sampled_from([1, 2, 9]))
def test_a_node_is_the_number_nearest_to_its_exact_time(start, step, count, digits):
    exact = [Fraction(start + k * step, 10**digits) for k in range(count + 1)]
    times = even_times((float(exact[0]), float(exact[-1])), count)
    assert times.tolist() == [float(time) for time in exact]


@given(st.floats(0.1, 100), st.integers(1, 50), st.integers(2, 7))
def test_a_finer_grid_holds_the_times_of_a_coarser_one(end, count, parts):
    assert np.array_equal(even_times((0, end), count * parts)[::parts], even_times((0, end), count))


@pytest.mark.parametrize("span", [(0, 1), (0, 7 * 0.1), (0.1, 0.8), (-0.2, 1.1)])
def test_all_results_of_a_discrete_plant_align(span):
    plant, sensor = lq.Plant(1, 1, dt=0.1, disturbance=1), lq.Sensor(1, 1)
    run, exact = lq.simulate(plant, 0.5, 1, span), lq.moments(plant, 0.5, 1, span)
    policy, design = lq.finite_horizon(plant, 1, 1, span), lq.lqg(plant, sensor, 1, 1, t_span=span)
    assert (run.x - exact.x_mean).sizes["time"] == run.sizes["time"]
    for result in (exact, policy, design):
        assert result.time.equals(run.time) and result.sel(time=0.3).time == 0.3


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_times_that_are_asked_for_label_every_result_alike(kind):
    plant, asked = lq.Plant(1, 1, dt=0.1), np.linspace(0, 1, 11, dtype=kind)[2:8]
    run = lq.simulate(plant, 0.5, 1, (0, 1), save=asked)
    assert lq.moments(plant, 0.5, 1, (0, 1), times=asked).time.equals(run.time)
    assert lq.finite_horizon(plant, 1, 1, (0, 1), times=asked).time.equals(run.time)


def test_continuous_results_align_too():
    plant, span = lq.Plant(-1, 1, disturbance=1), (0, 0.7)
    run, exact = lq.simulate(plant, 1, 1, span, steps=50), lq.moments(plant, 1, 1, span)
    assert (run.x - exact.x_mean).sizes["time"] == 51
    assert lq.finite_horizon(plant, 1, 1, span).sel(time=0.21).time == 0.21


def test_a_jump_on_a_sample_is_one_problem():
    plant = lq.Plant(1, 1, dt=0.1)
    cost = {"Q": 1, "R": 0.01, "reference": lambda t: 1.0 * (t > 0.3), "t_span": (0, 1)}
    policy = lq.finite_horizon(plant, **cost)
    costs = [call(plant, policy, 0, **cost).cost.item() for call in (lq.simulate, lq.moments)]
    assert costs == pytest.approx([policy.value_constant[0].item()] * 2, rel=1e-12)
    assert costs[0] == pytest.approx(0.0098, abs=1e-5)


@pytest.mark.parametrize("method", ["euler-maruyama", "runge-kutta", "lie", "magnus"])
@pytest.mark.parametrize("is_field", [False, True])
def test_a_jump_on_a_node_is_read_on_each_steps_own_side(method, is_field):
    for load in (lambda t: 1.0 * (t > 0.3) + (t > 0), lambda t: 1.0 * (t >= 3 * 0.1) + (t < 1)):
        equation = rs.LinearSDE(0, drift_offset=load, diffusion_offsets=[1])
        if is_field and method != "magnus":
            equation = rs.SDE(lambda t, y, load=load: load(t), [1])
        run = rs.solve(equation, 0, (0, 1), steps=10, method=method, save="end")
        assert (run.y - run.W).item() == pytest.approx(1.7, abs=1e-12)
