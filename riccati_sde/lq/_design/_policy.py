"""The policy Dataset."""

import numpy as np
import xarray as xr

from ..._base import result
from .._model import ControlProblem
from .._riccati import Solution


def policy_dataset(problem: ControlProblem, solution: Solution, tol: float) -> xr.Dataset:
    """Label a solution, splitting what acts on z = (x, 1) into its parts."""
    n, P, gain = problem.n, solution.P, solution.gain
    if not problem.affine:
        leading = [(0, 0)] * (P.ndim - 2)
        P, gain = np.pad(P, [*leading, (0, 1), (0, 1)]), np.pad(gain, [*leading, (0, 0), (0, 1)])
    coords: dict[str, object] = {"time": solution.times}
    if solution.nodes is not None:
        coords["factor"] = solution.nodes
    over = tuple(coords)
    variables = {
        "P": ((*over, "state", "state_col"), P[..., :n, :n]),
        "K": ((*over, "input", "state"), gain[..., :n]),
        "feedforward": ((*over, "input"), 0.0 - gain[..., n]),
        "value_linear": ((*over, "state"), P[..., :n, n]),
        "value_constant": (over, P[..., n, n]),
    }
    if solution.martingale is not None:
        martingale = solution.martingale[..., :n, :n]
        variables["martingale"] = ((*over, "noise", "state", "state_col"), martingale)
    note = (
        f"P has an estimated relative error of {solution.error:.1e}, above tol = {tol:.1e}. "
        "The problem may be close to ill posed, or have coefficients that are not smooth."
    )
    coords |= problem.dynamics.labels("state", "state_col", "input")
    attrs = {"method": solution.method, "error_estimate": float(solution.error)}
    attrs |= problem.dynamics.time_base()
    return result(
        variables,
        coords,
        attrs,
        [None if solution.error <= tol else note],
        2 if "dt" in attrs else 1,
    )
