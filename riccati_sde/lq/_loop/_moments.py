"""The exact mean, covariance and expected cost of a closed loop."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import (
    Array,
    CoefficientLike,
    as_asked,
    as_span,
    as_times,
    even_times,
    require_memory,
    result,
    sample_count,
    sample_numbers,
    sample_times,
)
from ..._factors import Regimes
from .._model import EVEN_TIMES, Plant, Sensor, only_regimes, symmetric
from ._feedback import Law
from ._loop import Loop
from .evolution import Moments, evolve, expected_cost, overall


def moments(
    plant: Plant,
    K_or_policy: Law,
    x0: ArrayLike,
    t_span: ArrayLike,
    *,
    covariance: ArrayLike | None = None,
    times: ArrayLike | None = None,
    Q: CoefficientLike = None,
    R: CoefficientLike = None,
    N: CoefficientLike = None,
    terminal: CoefficientLike = None,
    reference: CoefficientLike = None,
    factor: Regimes | None = None,
    sensor: Sensor | None = None,
) -> xr.Dataset:
    r"""Return the mean, the covariance and the expected cost under any linear feedback.

    For the closed loop dx = (Fx + f) dt + sum (G_i x + g_i) dW_i, the mean m and the
    covariance V solve, with no sampling error,

    .. math::

        \dot m = Fm + f

        \dot V = FV + VF' + \sum_i G_i V G_i' + \sum_i (G_i m + g_i)(G_i m + g_i)'
                 + \text{disturbance}

    For a discrete plant the next m is Fm + f, and the next V has FVF' in place of FV + VF'.

    Parameters
    ----------
    plant : Plant
    K_or_policy : (m, n) array, function of t, policy from `finite_horizon`, or None
    x0 : (n,) array
        The mean at the start.
    t_span : (start, end)
    covariance : (n, n) array, optional
        The covariance at the start; zero by default.
    times : increasing array, optional
        Where to report; 101 even times by default, or every sample of a discrete plant.
    Q, R, N, terminal, reference : optional
        The cost, as in `finite_horizon`.
    factor : Regimes, optional
        The moments are then taken over the chain's paths too, from its start.
    sensor : Sensor, optional
        The law is then a design from `lqg`, whose estimate starts at `x0`, or a
        `control.StateSpace` from y to u, whose state starts at zero.

    Returns
    -------
    xarray.Dataset
        `x_mean` (time, state), `x_covariance` (time, state, state_col) and, if any weight is
        given, the expected `cost` over the whole of `t_span`.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> plant = rs.lq.Plant(0.5, 1, disturbance=1, dt=1)
    >>> rs.lq.moments(plant, None, 8, (0, 2)).x_covariance.values.ravel().tolist()
    [0.0, 1.0, 1.25]
    """
    span = as_span(t_span)
    cost = Q, R, N, terminal, reference
    loop = Loop(plant, K_or_policy, span, only_regimes(factor, "moments"), *cost, sensor=sensor)
    dynamics, n, size = loop.dynamics, loop.dynamics.n, loop.problem.size
    count = sample_count(span, dynamics.dt) + 1 if dynamics.dt else EVEN_TIMES
    if times is not None:
        count = len(times := as_times(times, "times", span))
    require_memory(
        32.0 * count * size**2 * dynamics.regime_count,
        f"The covariances at {count:,} times",
        "Report fewer of them, with times=.",
    )
    if times is None:
        times = even_times(span, count - 1)
    elif dynamics.dt:
        numbers = sample_numbers(times, span, dynamics.dt, "times")
        times = as_asked(sample_times(span, dynamics.dt, numbers), times)
    mean, spread = dynamics.read_start(x0, covariance)
    z, V = np.append(loop.widened(mean[None]), 1), np.pad(spread, (0, size - n))
    if factor is not None:
        V[-1, -1] = 1
        V = np.multiply.outer(dynamics.regimes == factor.start, V)
    found, note = evolve(loop, Moments(z[None], V[None], np.zeros(1)), np.append(times, span[1]))
    means, covariances = overall(found.at(slice(-1)))
    variables: dict[str, object] = {
        "x_mean": (("time", "state"), means[:, :n]),
        "x_covariance": (("time", "state", "state_col"), _as_covariances(covariances[:, :n, :n])),
    }
    if loop.problem.has_cost:
        last = found.at(slice(-1, None))
        variables["cost"] = (last.cost + expected_cost(loop.terminal_cost(), last)).item()
    coords = {"time": times} | dynamics.labels("state", "state_col")
    return result(variables, coords, dynamics.time_base(), [*loop.feedback.notes, note])


def _as_covariances(matrices: Array) -> Array:
    """Rounding may leave a variance that should be zero slightly negative."""
    matrices = symmetric(matrices)
    variances = np.einsum("tii->ti", matrices)
    variances[variances < 0] = 0
    return matrices
