import numpy as np
import pytest
from lq.problems import OSCILLATOR, X0, value
from numpy.testing import assert_allclose

import riccati_sde as rs

WEIGHTS = OSCILLATOR.weights()


def test_on_a_smooth_path_it_is_a_deterministic_problem():
    data, s = OSCILLATOR, np.array([0.2, 0.5])
    C, times = data.C[0], np.linspace(1, 2, 2049)
    cost = WEIGHTS | {"t_span": (1, 2), "reference": lambda t: [t, 0]}
    plant = rs.lq.Plant(data.A, data.B, state_noise=[C], additive_noise=[s])
    noise = rs.ObservedPath(times, np.sin(2 * times))
    found = rs.lq.foresight_cost(plant, x0=X0, noise=noise, steps=512, **cost)
    known = rs.lq.Plant(
        lambda t: data.A - C @ C / 2 + 2 * np.cos(2 * t) * C,
        data.B,
        drift_offset=lambda t: -C @ s / 2 + 2 * np.cos(2 * t) * s,
    )
    assert_allclose(found.cost, value(rs.lq.finite_horizon(known, **cost), X0), rtol=1e-4)


def test_no_real_controller_does_better_on_any_path():
    plant, cost = OSCILLATOR.plant(control_noise=()), WEIGHTS | {"t_span": (0, 1)}
    policy = rs.lq.finite_horizon(plant, **cost)
    run = rs.lq.simulate(plant, policy, X0, steps=1024, paths=50, seed=0, **cost)
    bound = rs.lq.foresight_cost(plant, x0=X0, noise=rs.ObservedPath(run.time, run.W), **cost)
    assert (bound.cost < run.cost).all()
    assert (bound.cost > 0.7 * run.cost).all()
    drawn = rs.lq.foresight_cost(plant, x0=X0, steps=16, paths=20_000, seed=0, **cost).cost
    assert drawn.mean() < value(policy, X0) - 4 * drawn.std() / np.sqrt(drawn.size)


def test_a_pole_is_an_unbounded_gain():
    with pytest.warns(rs.SolverWarning, match="no lower bound"):
        result = rs.lq.foresight_cost(rs.lq.Plant(0, 1), -1, 1, 1, (0, 4), steps=8)
    assert result.cost.item() == -np.inf


def test_refusals():
    with pytest.raises(ValueError, match="no control_noise"):
        rs.lq.foresight_cost(OSCILLATOR.plant(), np.eye(2), 1, X0, (0, 1), steps=4)
    with pytest.raises(rs.lq.IllPosedError, match="R must be positive definite"):
        rs.lq.foresight_cost(rs.lq.Plant(0, 1), 1, 0, 1, (0, 1), steps=4)
    with pytest.raises(TypeError, match="ObservedPath"):
        rs.lq.foresight_cost(rs.lq.Plant(0, 1), 1, 1, 1, (0, 1), noise=[0, 1])
