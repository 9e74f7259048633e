"""The policy Dataset: how it is written, and how a feedback law is read back from it."""

from typing import Any

import numpy as np
import xarray as xr

from ..._base import __version__
from .._model import Problem, labels
from .._riccati import Solution

FORMAT_VERSION = 1


def policy_dataset(problem: Problem, solution: Solution) -> xr.Dataset:
    """Label a solution, splitting what acts on z = (x, 1) into its parts."""
    n, P, gain = problem.n, solution.P, solution.gain
    if not problem.affine:
        leading = [(0, 0)] * (P.ndim - 2)
        P, gain = np.pad(P, [*leading, (0, 1), (0, 1)]), np.pad(gain, [*leading, (0, 0), (0, 1)])
    states = problem.dynamics.states
    coords: dict[str, Any] = {"time": solution.times}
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
    return xr.Dataset(
        variables,
        coords | labels(state=states, state_col=states, input=problem.dynamics.inputs),
        attrs={
            "method": solution.method,
            "error_estimate": float(solution.error),
            "format_version": FORMAT_VERSION,
            "version": __version__,
        },
    )
