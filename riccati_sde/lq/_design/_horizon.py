"""The finite-horizon regulator: checks the input, and picks the solver."""

import xarray as xr
from numpy.typing import ArrayLike

from ..._base import CoefficientLike, as_number, as_span, as_times
from ..._factors import Factor, Motion, Regimes
from ..._numerics import scan
from .._model import ControlProblem, Dynamics, Plant, as_plant
from .._riccati import (
    RiccatiODE,
    Solution,
    solve_backward,
    solve_by_lift,
    solve_by_recursion,
    solve_with_factor,
)
from ._policy import policy_dataset

_TOLERANCE, _GRID_TOLERANCE = 1e-8, 1e-5  # Digits are cheap in time, and dear on a grid.


def finite_horizon(
    plant: Plant,
    Q: CoefficientLike,
    R: CoefficientLike,
    t_span: ArrayLike,
    *,
    terminal: CoefficientLike = None,
    N: CoefficientLike = None,
    reference: CoefficientLike = None,
    times: ArrayLike | None = None,
    factor: Factor | Regimes | None = None,
    tol: float | None = None,
) -> xr.Dataset:
    r"""Return the best feedback over a finite horizon, and its expected cost.

    With e = x - reference, the law ``u = -K x + feedforward`` minimises

    .. math::

        \mathbb{E} \Bigl[ \int (e'Qe + u'Ru + 2 e'Nu)\, dt + e(T)'\, \text{terminal}\, e(T) \Bigr]

    and the least cost from x at time t is ``x'Px + 2 value_linear'x + value_constant``, where
    P ends at `terminal`, and

    .. math::

        -\dot P = A'P + PA + \sum C'PC + Q - K' \bigl(R + \sum D'PD\bigr) K

        K = \bigl(R + \sum D'PD\bigr)^{-1} \bigl(B'P + \sum D'PC + N'\bigr)

    The weights may be indefinite, as long as R + sum D'PD stays positive definite.

    For a discrete plant the cost is the plain sum over the samples before the last, plus the
    terminal cost. With :math:`P_+` for the next P,

    .. math::

        P = A'P_+A + \sum C'P_+C + Q - K' \bigl(R + B'P_+B + \sum D'P_+D\bigr) K

    The gain at the last sample acts on nothing, and is zero.

    Parameters
    ----------
    plant : Plant
    Q, R : (n, n) and (m, m) arrays or functions
        Functions take `t`, or `(t, y)` with a factor. A `Curve` is one. None and 0 are zero.
    t_span : (start, end)
    terminal : (n, n) array or function, optional
    N : (n, m) array or function, optional
    reference : (n,) array or function, optional
        The state to track.
    times : increasing array, optional
        Where to report. By default 101 even times, and more wherever the gain changes fast;
        for a discrete plant, every sample.
    factor : Factor or Regimes, optional
        What the coefficients depend on. P then solves a backward stochastic Riccati equation.
    tol : float, optional
        The relative accuracy of P: by default 1e-8, or 1e-5 with a `Factor`.

    Returns
    -------
    xarray.Dataset
        `P` (time, state, state_col), `K` (time, input, state), `feedforward` (time, input),
        `value_linear` (time, state) and `value_constant` (time). With a factor, a `factor`
        dimension follows `time`; its coordinate includes the factor's start. A `Factor` adds
        `martingale` (time, factor, noise, state, state_col), the coefficient of dW in dP. The
        attribute `error_estimate` is the relative error of P; above `tol` it gives a warning.

        The factor's coordinate holds floats for a `Factor` and integers for `Regimes`. `method` is
        "lift", "adaptive", "finite differences" or "recursion". `format_version` is 1, or 2 for a
        discrete plant, which adds the attribute `dt`.

    Raises
    ------
    IllPosedError
        If P escapes or R + sum D'PD loses definiteness. Its `time` says when.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> policy = rs.lq.finite_horizon(rs.lq.Plant(0, 1), 0, 1, (0, 1), terminal=1)
    >>> round(policy.P.sel(time=0).item(), 9)
    0.5
    """
    span = as_span(t_span)
    times = None if times is None else as_times(times, "times", span)
    if tol is None:
        tol = _GRID_TOLERANCE if isinstance(factor, Factor) else _TOLERANCE
    tol = as_number(tol, "tol", positive=True)
    dynamics = Dynamics(as_plant(plant), span, factor)
    problem = ControlProblem(dynamics, Q, R, N, terminal, reference)
    solution: Solution
    if dynamics.dt:
        solution = solve_by_recursion(problem, span, times)
    elif isinstance(factor, Factor):
        motion = Motion(factor, dynamics.probe_time, dynamics.noises)
        solution = solve_with_factor(problem, motion, span, times, tol)
    else:
        variation = scan(problem.signals(span, dynamics.regimes), span, tol)
        system = RiccatiODE(problem, variation, dynamics.regimes)
        lifted = solve_by_lift(system, times, tol) if factor is None else None
        solution = lifted or solve_backward(system, times, tol)
    return policy_dataset(problem, solution, tol)
