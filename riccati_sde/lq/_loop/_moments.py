"""The exact mean, covariance and expected cost of a closed loop."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from ..._base import Array, Coefficient, Shaped, __version__, as_array, as_span
from .._model import EVEN_TIMES, Plant, as_times, labels
from .._riccati import (
    DENSE_STATES,
    Lyapunov,
    Resolvent,
    Singularity,
    adaptive_steps,
    is_semidefinite,
    lyapunov_matrix,
    pack,
    unpack,
)
from ._loop import Loop


def moments(
    plant: Plant,
    K_or_policy: Any,
    x0: Any,
    t_span: Any,
    *,
    covariance: Any = None,
    times: Any = None,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    terminal: Any = None,
    reference: Any = None,
) -> xr.Dataset:
    """Return the mean, the covariance and the expected cost under any linear feedback.

    For the closed loop dx = (Fx + f) dt + sum (G_i x + g_i) dW_i, the mean m and the
    covariance V solve, with no sampling error::

        dm/dt = Fm + f
        dV/dt = FV + VF' + sum G_i V G_i' + sum (G_i m + g_i)(G_i m + g_i)'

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
        Where to report; 101 even times by default.
    Q, R, N, terminal, reference : optional
        The cost, as in `finite_horizon`.

    Returns
    -------
    xarray.Dataset
        `x_mean` (time, state), `x_covariance` (time, state, state_col) and, if any weight is
        given, the expected `cost` over the whole of `t_span`.
    """
    span = as_span(t_span)
    times = np.linspace(*span, EVEN_TIMES) if times is None else as_times(times, span)
    loop = Loop(plant, K_or_policy, span, None, Q, R, N, terminal, reference)
    n = loop.problem.n
    loop.problem.dynamics.require_order(x0=x0, covariance=covariance)
    mean = Shaped((n,), "state")(x0, "x0")
    covariance = None if covariance is None else as_array(covariance, "covariance")
    spread = Coefficient(
        covariance, "covariance", Shaped((n, n), "state, state", symmetric=True)
    ).value
    if not is_semidefinite(spread):
        raise ValueError(
            "covariance must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(spread)[0]:.3g}."
        )
    table = _integrate(loop, mean, spread, span, np.append(times, span[1]))
    means, covariances = table[:, :n], unpack(table[:, n:-1], n)
    states = loop.problem.dynamics.states
    result = xr.Dataset(
        {
            "x_mean": (("time", "state"), means[:-1]),
            "x_covariance": (("time", "state", "state_col"), covariances[:-1]),
        },
        {"time": times} | labels(state=states, state_col=states),
        attrs={"version": __version__},
    )
    if loop.problem.has_cost:
        final = _expected(loop.problem.terminal(span[1]), means[-1], covariances[-1])
        result["cost"] = table[-1, -1] + final
    return result


def _expected(weight: Array, mean: Array, covariance: Array) -> float:
    z = np.append(mean, 1.0)
    return z @ weight @ z + np.vdot(weight[:-1, :-1], covariance)


def _integrate(
    loop: Loop, mean: Array, covariance: Array, span: tuple[float, float], times: Array
) -> Array:
    """Return the rows (mean, triangle of the covariance, running cost) at `times`."""
    n = len(mean)

    def rate(elapsed: float, unknowns: Array) -> Array:
        drift, noise, weight = loop.at(min(span[0] + elapsed, span[1]))
        z, V = np.append(unknowns[:n], 1.0), unpack(unknowns[n:-1], n)
        half, kicks, G = drift[:n, :n] @ V, noise[:, :n] @ z, noise[:, :n, :n]
        growth = half + half.T + (G @ V @ G.mT).sum(axis=0) + kicks.T @ kicks
        return np.concatenate([drift[:n] @ z, pack(growth), [_expected(weight, z[:n], V)]])

    def jacobian(elapsed: float, unknowns: Array) -> Array:
        # The blocks left out only feed forward, so the solver's iteration does without them.
        drift, noise, _ = loop.at(min(span[0] + elapsed, span[1]))
        F = drift[:n, :n]
        return block_diag(F, lyapunov_matrix(F.T, noise[:, :n, :n].mT), 0.0)

    def resolvent(elapsed: float, unknowns: Array) -> Resolvent:
        drift, noise, _ = loop.at(min(span[0] + elapsed, span[1]))
        F = drift[:n, :n]
        operator = Lyapunov(F.T, noise[:, :n, :n].mT)

        def solve(c: float, right: Array) -> Array:
            first = np.linalg.solve(np.eye(n) - c * F, right[:n])
            return np.concatenate([first, operator.resolvent(c, right[n:-1]), right[-1:]])

        return solve

    start = np.concatenate([mean, pack(covariance), [0.0]])
    atol = np.repeat(1e-15 * _sizes(loop, mean, covariance, span), [n, len(start) - n - 1, 1])
    wanted, reached = times - span[0], 0.0
    table = np.tile(start, (len(times), 1))
    options: dict[str, Any] = {"varies": not loop.constant, "rtol": 1e-11, "atol": atol}
    options |= {"resolvent": resolvent} if n > DENSE_STATES else {"jac": jacobian}
    try:
        for solver in adaptive_steps(rate, start, span, **options):
            passed = (reached < wanted) & (wanted <= solver.t)
            if passed.any():
                table[passed] = solver.dense_output()(wanted[passed]).T
            reached = solver.t
    except Singularity:
        raise ValueError(
            f"The moments overflow at t = {span[0] + reached:.6g}: the loop is unstable in mean "
            "square. Shorten t_span, or use a stabilising gain."
        ) from None
    return table


def _sizes(loop: Loop, mean: Array, covariance: Array, span: tuple[float, float]) -> Array:
    """Guess the sizes of the mean, the covariance and the cost, in the problem's own units."""
    samples = [loop.at(t) for t in np.linspace(*span, 1 if loop.constant else 33)]
    drift, noise, weight = (np.abs(arrays).mean(axis=0) for arrays in zip(*samples, strict=True))
    duration = 1 / (1 / (span[1] - span[0]) + drift[:, :-1].max())
    spread = max(np.abs(covariance).max(), noise[..., -1].max(initial=0) ** 2 * duration)
    reach = max(np.abs(mean).max(), drift[:, -1].max() * duration, np.sqrt(spread)) or 1.0
    z = np.append(np.full(len(mean), reach), 1.0)
    spread = max(spread, (noise @ z).max(initial=0) ** 2 * duration)
    return np.array([reach, spread or 1.0, z @ weight @ z * duration or 1.0])
