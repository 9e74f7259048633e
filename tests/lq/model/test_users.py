"""Labels that mean what they say, and functions that misbehave."""

import io
import pickle
import re
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lq.problems import random_data
from numpy.testing import assert_allclose
from scipy.integrate import odeint

import riccati_sde as rs

lq, DATA, SPAN = rs.lq, random_data(0, 2, 2), (0, 0.5)
STATES, INPUTS, K, X0 = ["p", "v"], ["f", "g"], np.array([[1, 2], [0.5, 3]]), np.array([1.0, -2])
NAMES = {"state": STATES, "state_col": STATES, "input": INPUTS, "output": ["y", "z"]}


def turned(matrix, *dims):
    return xr.DataArray(matrix, {dim: NAMES[dim] for dim in dims}, dims).T


def test_axes_in_another_order_are_read_by_name():
    def cost(table):
        plant = lq.Plant(
            table(DATA.A, "state", "state_col"),
            table(DATA.B, "state", "input"),
            state_noise=[table(DATA.C[0], "state", "state_col")],
            control_noise=lambda t: table(DATA.D[0], "state", "input"),
            states=STATES,
            inputs=INPUTS,
        )
        weights = {"Q": DATA.Q, "R": DATA.R, "N": table(DATA.N, "state", "input"), "t_span": SPAN}
        sensor = lq.Sensor(table(K, "output", "state"), np.eye(2), outputs=NAMES["output"])
        law = table(K, "input", "state")
        policy = lq.finite_horizon(plant, **weights).transpose(..., "input", "time")
        return [
            *(lq.moments(plant, each, X0, **weights).cost for each in (law, lambda t: law, policy)),
            lq.simulate(plant, law, X0, steps=32, seed=0, **weights).cost[0],
            lq.lqe(lq.Plant(plant.A, plant.B, disturbance=DATA.G, states=STATES), sensor)[0][0, 1],
        ]

    expected = cost(lambda matrix, *dims: matrix)
    assert_allclose(cost(turned), expected, rtol=1e-12)


def test_a_frame_is_turned_by_its_labels():
    plant = DATA.plant(states=STATES, inputs=INPUTS)
    frame = pd.DataFrame(K.T, STATES, INPUTS)
    assert lq.mean_square_rate(plant, frame) == lq.mean_square_rate(plant, K)
    stack = xr.DataArray(DATA.D, dims=("noise", "state", "input")).T
    assert lq.mean_square_rate(DATA.plant(control_noise=stack), K) == lq.mean_square_rate(plant, K)


def test_labels_that_disagree_are_refused_even_if_the_plant_has_none():
    plant = lq.Plant(pd.DataFrame(DATA.A, STATES, STATES), DATA.B)
    other = pd.DataFrame(DATA.G, STATES[::-1], STATES[::-1])
    starts = xr.DataArray([X0], {"state": STATES[::-1]}, ("path", "state"))
    for attempt in [
        lambda: lq.lqr(plant, other, DATA.R),
        lambda: lq.moments(plant, K, X0, SPAN, covariance=other),
        lambda: lq.moments(plant, K, pd.Series(X0, STATES[::-1]), SPAN),
        lambda: lq.simulate(plant, K, starts, SPAN, steps=8),
        lambda: lq.lqe(plant, lq.Sensor(pd.DataFrame(K, columns=STATES[::-1]), np.eye(2))),
        lambda: plant.with_integral_action(pd.Series([1, 0], STATES[::-1])),
        lambda: lq.Regimes(pd.DataFrame([[-1, 1], [1, -1]], STATES, STATES[::-1])),
        lambda: lq.lqr(DATA.plant(states=["p", "w"]), other, DATA.R),
    ]:
        with pytest.raises(ValueError, match="has the labels"):
            attempt()


def test_dots_and_dollars_stay_text():
    states, inputs = ["cart.x", "$ spent, % of $ cap"], ["a_b^c$", "motor.1"]
    plant = DATA.plant(states=states, inputs=inputs, disturbance=DATA.G)
    assert lq.closed_loop(plant, K).state_labels == ["cart_x", states[1]]
    sensor = lq.Sensor(np.eye(2), np.eye(2), outputs=["gauge.a", "gauge.b"])
    law = lq.controller(plant, design := lq.lqg(plant, sensor, DATA.Q, DATA.R), sensor=sensor)
    assert (law.input_labels, law.output_labels) == (["gauge_a", "gauge_b"], ["a_b^c$", "motor_1"])
    assert_allclose(*(lq.mean_square_rate(plant, each, sensor=sensor) for each in (law, design)))
    response = pickle.loads(
        pickle.dumps(lq.time_response(lq.simulate(plant, K, X0, SPAN, steps=8)))
    )
    figure = response.plot().figure
    figure.savefig(io.BytesIO())
    plt.close(figure)
    assert (response.state_labels, response.input_labels) == (states, inputs)
    with pytest.raises(ValueError, match="no longer different"):
        lq.closed_loop(DATA.plant(states=["a.b", "a_b"]), K)


@pytest.mark.parametrize("dt", [0, 0.25])
def test_path_labels_are_kept_and_stored(dt, tmp_path):
    grid = xr.DataArray(
        np.arange(8.0).reshape(2, 2, 2),
        {"car": ["a", "b"], "load": [1, 2]},
        ("car", "load", "state"),
    )
    for k, starts in enumerate(
        [grid.isel(load=0, drop=True).rename(car="path"), grid.stack(path=["car", "load"])]
    ):
        run = lq.simulate(DATA.plant(dt=dt), K, starts, SPAN, steps=2, seed=0)
        assert_allclose(run.x[:, 0], starts.transpose("path", ...))
        run.to_netcdf(tmp_path / f"{k}.nc")
        run.to_zarr(tmp_path / f"{k}.zarr")
        for stored in (xr.load_dataset(tmp_path / f"{k}.nc"), xr.open_zarr(tmp_path / f"{k}.zarr")):
            xr.testing.assert_equal(stored, run)
        assert run["car" if k else "path"].values[-1] == "b"


def results(b, A, dt=0):
    plant, cost = (
        lq.Plant(A, 1, drift_offset=b, state_noise=[0.3], dt=dt),
        {"Q": 1, "R": 1, "t_span": SPAN},
    )
    policy = lq.finite_horizon(plant, **cost)
    paths = lq.simulate(plant, policy, 1, steps=2 if dt else 8, seed=0, **cost)
    return policy.value_constant[0], lq.moments(plant, policy, 1, **cost).cost, paths.cost[0]


@pytest.mark.parametrize("dt", [0, 0.25])
def test_a_function_may_fill_the_same_list_or_array_each_time(dt):
    vector, matrix = [0.0], np.zeros((1, 1))

    def b(t):
        vector[0] = np.cos(t)
        return vector

    def A(t):
        matrix[:] = -t
        return matrix

    assert_allclose(results(b, A, dt), results(np.cos, lambda t: -t, dt), rtol=1e-13)


def test_a_function_may_call_odeint():
    def decay(t):
        return odeint(lambda y, _: -y, 1, [0, t], rtol=1e-13, atol=1e-13)[-1, 0]

    assert_allclose(results(decay, -1), results(lambda t: np.exp(-t), -1), rtol=1e-8)
    found, exact = (
        lq.finite_horizon(
            lq.Plant(A, 1), lambda t, y: 1 + y**2, 1, SPAN, times=[0], factor=lq.Factor(0, 1, 0)
        ).P
        for A in (decay, lambda t: np.exp(-t))
    )
    assert_allclose(found, exact, rtol=1e-8)


@pytest.mark.parametrize("dt", [0, 0.25])
def test_a_lazy_run_is_the_eager_one_whatever_changes_later(dt):
    def simulate(**options):
        return lq.simulate(
            lq.Plant(lambda t: a * t, 1, state_noise=[0.2], dt=dt),
            0.1,
            1,
            SPAN,
            steps=2,
            paths=5,
            seed=0,
            Q=1,
            **options,
        )

    a = 0.5
    eager, lazy = simulate(), simulate(chunks=2)
    a = -3
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-13)


@pytest.mark.parametrize(
    "page", ["lq", "digital-control", "output-feedback", "random-coefficients"]
)
def test_the_guides_run_on_lazy_results(page, monkeypatch, tmp_path):
    text = (Path(__file__).parents[3] / "docs" / f"{page}.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lq, "simulate", partial(lq.simulate, chunks=600))
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), names := {})
    plt.close("all")
    assert names["run"].x.chunks
