"""Results as python-control's own objects."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import as_count
from .._model import Dynamics, Plant
from ._feedback import constant_gain

if TYPE_CHECKING:
    import control


def closed_loop(plant: Plant, K: ArrayLike) -> "control.StateSpace":
    """Return the mean dynamics under u = -Kx + v, as a `control.StateSpace`.

    That is dx/dt = (A - BK)x + Bv, without the noise and the known drift. The inputs v are
    named after the plant's, with the suffix ``_offset``; the outputs are x and then u.

    Parameters
    ----------
    plant : Plant
        With constant matrices.
    K : (m, n) array
    """
    import control

    dynamics = Dynamics.constant(plant, "closed_loop")
    gain, A, B = constant_gain(K, dynamics), dynamics.A.value, dynamics.B.value
    if shared := sorted(set(dynamics.states) & set(dynamics.inputs)):
        raise ValueError(
            f"The states and the inputs both become outputs, so their labels must differ, but "
            f"both have {shared}. Rename them in the plant."
        )
    return control.ss(
        A - B @ gain,
        B,
        np.vstack([np.eye(dynamics.n), -gain]),
        np.vstack([np.zeros_like(B), np.eye(dynamics.m)]),
        dt=0,
        states=dynamics.states,
        inputs=[f"{name}_offset" for name in dynamics.inputs],
        outputs=dynamics.states + dynamics.inputs,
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
    """
    import control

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
    return control.TimeResponseData(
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
