"""Results as python-control's own objects."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import as_count
from .._model import Plant, Sensor, as_plant, default_labels, signal_name
from ._loop import steady_loop
from ._sensed import SensedProblem

if TYPE_CHECKING:
    import control


def closed_loop(plant: Plant, K: ArrayLike) -> "control.StateSpace":
    """Return the mean dynamics under u = -Kx + v, as a `control.StateSpace`.

    That is dx/dt = (A - BK)x + Bv, or the next x for a discrete plant, without the noise and the
    known drift. The inputs v are named after the plant's, with the suffix ``_offset``; the outputs
    are x and then u. A dot in a label becomes an underscore, since python-control forbids it.

    Parameters
    ----------
    plant : Plant
        With constant matrices.
    K : (m, n) array

    Examples
    --------
    >>> import riccati_sde as rs
    >>> rs.lq.closed_loop(rs.lq.Plant(1, 1, dt=0.1), 0.75).poles().real.tolist()
    [0.25]
    """
    import control

    loop = steady_loop("closed_loop", plant, K, None, None)
    dynamics, gain = loop.dynamics, loop.feedback.at(0.0)
    A, B = dynamics.A.value, dynamics.B.value
    states, inputs = _signals(dynamics.states), _signals(dynamics.inputs)
    if shared := sorted(set(states) & set(inputs)):
        raise ValueError(
            f"The states and the inputs both become outputs, so their labels must differ, but "
            f"both have {shared}. Rename them in the plant."
        )
    return control.ss(
        A - B @ gain,
        B,
        np.vstack([np.eye(dynamics.n), -gain]),
        np.vstack([np.zeros_like(B), np.eye(dynamics.m)]),
        dt=as_plant(plant).dt,
        states=states,
        inputs=[f"{name}_offset" for name in inputs],
        outputs=states + inputs,
        remove_useless_states=False,
    )


def controller(plant: Plant, design: xr.Dataset, *, sensor: Sensor) -> "control.StateSpace":
    """Return a stationary design as a `control.StateSpace` from y to u.

    Its matrices are (A - BK - LH, L, -K, 0), so it has its sign already. Its inputs are the
    sensor's outputs and its outputs the plant's inputs, so `control.interconnect` wires it by name.
    Its states are named after the plant's, with the suffix ``_hat``.

    Parameters
    ----------
    plant : Plant
        With constant matrices.
    design : xarray.Dataset
        From `lqg`.
    sensor : Sensor

    Examples
    --------
    >>> import riccati_sde as rs
    >>> plant = rs.lq.Plant(0, 1, disturbance=1, inputs="force")
    >>> sensor = rs.lq.Sensor(1, 1, outputs="gauge")
    >>> found = rs.lq.controller(plant, rs.lq.lqg(plant, sensor, 1, 1), sensor=sensor)
    >>> found.input_labels, found.output_labels, found.A.round(9).tolist()
    (['gauge'], ['force'], [[-2.0]])
    """
    import control

    if not isinstance(design, xr.Dataset) or "L" not in design:
        raise TypeError(
            f"design must be a Dataset from lqg, with K and L; got {type(design).__name__}."
        )
    if sensor is None:
        raise TypeError("sensor must be the Sensor that the design is for, got None.")
    loop = steady_loop("controller", plant, design, None, sensor)
    assert isinstance(loop.problem, SensedProblem)
    dynamics, gains, n = loop.dynamics, loop.problem.controller, loop.dynamics.n
    is_unnamed = dynamics.states == default_labels("x", n)
    return control.ss(
        loop.at(0.0).drift[n:, n:],
        gains.L.value,
        -gains.K.value,
        gains.D,
        dt=as_plant(plant).dt,
        states=default_labels("xhat", n)
        if is_unnamed
        else [f"{name}_hat" for name in _signals(dynamics.states)],
        inputs=_signals(dynamics.names["output"]),
        outputs=_signals(dynamics.inputs),
        remove_useless_states=False,
    )


def time_response(run: xr.Dataset, path: int = 0) -> "control.TimeResponseData":
    """Return one simulated path as `control.TimeResponseData`, so that ``.plot()`` works.

    Its states and outputs are x, and its inputs are u.

    Parameters
    ----------
    run : xarray.Dataset
        From `simulate`.
    path : int
        The position of the path in `run`.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> run = rs.lq.simulate(rs.lq.Plant(1, 1, dt=1), 0.5, 8, (0, 3))
    >>> rs.lq.time_response(run).states.tolist()
    [[8.0, 4.0, 2.0, 1.0]]
    """
    from ._response import TimeResponse

    if not isinstance(run, xr.Dataset) or not {"x", "u"} <= set(run.data_vars):
        raise TypeError("run must be a Dataset from simulate, with the variables x and u.")
    path, paths = as_count(path, "path", minimum=0), run.sizes.get("path", 1)
    if path >= paths:
        raise ValueError(f"path must be below the run's {paths} paths, got {path}.")
    one = run.isel(path=path, missing_dims="ignore")
    if set(one["x"].dims) != {"time", "state"} or set(one["u"].dims) != {"time", "input"}:
        raise ValueError(
            "run must keep its time, state and input dimensions. Select with a list, as in "
            "run.sel(state=[name])."
        )
    x = one["x"].transpose("state", "time").values
    states, inputs = ([str(label) for label in one[name].values] for name in ("state", "input"))
    return TimeResponse(
        one["time"].values,
        x,
        x,
        one["u"].transpose("input", "time").values,
        issiso=False,
        output_labels=states,
        state_labels=states,
        input_labels=inputs,
        sysname=f"path {path}",
        plot_inputs=True,
    )


def _signals(labels: list[str]) -> list[str]:
    names = list(map(signal_name, labels))
    if len(set(names)) < len(names):
        raise ValueError(
            f"python-control forbids dots, and with underscores for them the labels {labels} are "
            "no longer different. Rename them."
        )
    return names
