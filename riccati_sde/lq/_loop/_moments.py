"""The exact mean, covariance and expected cost of a closed loop."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array, CoefficientLike, Shaped, as_span, result
from .._model import EVEN_TIMES, Plant, Terms, as_times, quadratic, stacked
from .._riccati import (
    RESOLUTION,
    STAGES,
    TINY,
    MomentResolvent,
    Resolvent,
    Singularity,
    balancing_scale,
    collocate,
    diagonal_sizes,
    is_semidefinite,
    moment_map,
    pack,
    state_coupling,
    unpack,
)
from ._feedback import Law
from ._loop import Loop

_TOLERANCE = 1e-9  # inside a step; at its end the error is far smaller
_CANCELLED = 1e-5  # Where terms cancel, a moment is measured by this share of them.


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
    spread = Shaped((n, n), "state, state", symmetric=True)(
        0 if covariance is None else covariance, "covariance"
    )
    if not is_semidefinite(spread):
        raise ValueError(
            "covariance must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(spread)[0]:.3g}."
        )
    means, covariances, cost = integrate_moments(loop, mean, spread, np.append(times, span[1]))
    variables: dict[str, object] = {
        "x_mean": (("time", "state"), means[:-1]),
        "x_covariance": (("time", "state", "state_col"), covariances[:-1]),
    }
    if loop.problem.has_cost:
        final = expected(loop.problem.terminal(span[1]), means[-1], covariances[-1])
        variables["cost"] = cost + final
    return result(variables, {"time": times} | loop.problem.dynamics.labels("state", "state_col"))


def expected(weight: Array, mean: Array, covariance: Array) -> Array:
    spread = (weight[..., :-1, :-1] * covariance).sum(axis=(-2, -1))
    return quadratic(weight, np.insert(mean, mean.shape[-1], 1, axis=-1)) + spread


def integrate_moments(
    loop: Loop, mean: Array, covariance: Array, times: Array
) -> tuple[Array, Array, float]:
    """Return the means and covariances at `times`, and the running cost at the last."""
    n, wanted, reached = len(mean), times - loop.span[0], 0.0
    table = np.tile(np.concatenate([mean, pack(covariance), [0.0]]), (len(times), 1))
    try:
        for step in collocate(_Moments(loop), table[0].copy(), _TOLERANCE):
            passed = (reached < wanted) & (wanted <= step.times[-1])
            table[passed], reached = step.at(wanted[passed]), step.times[-1]
    except Singularity:
        raise ValueError(
            f"The moments overflow at t = {loop.span[0] + reached:.6g}: the loop is unstable in "
            "mean square. Shorten t_span, or use a stabilising gain."
        ) from None
    return table[:, :n], unpack(table[:, n:-1], n), table[-1, -1]


class _Moments:
    """The ODE of the rows (mean, triangle of the covariance, running cost)."""

    stages, shortest = STAGES, RESOLUTION

    def __init__(self, loop: Loop) -> None:
        self.loop, self.span, self.varies, self.n = (
            loop,
            loop.span,
            not loop.constant,
            loop.problem.n,
        )
        samples = self._terms(np.linspace(0, self.span[1] - self.span[0], 9))
        self.scale = balancing_scale(coupling := state_coupling(samples))[:-1]
        pace = (coupling[:-1, :-1] * self.scale / self.scale[:, None]).max()
        self._duration = 1 / (pace + 1 / (self.span[1] - self.span[0]))
        self._typical = Terms(*(np.abs(part).mean(axis=0) for part in samples[:3]))

    def _terms(self, elapsed: Array) -> Terms:
        times = np.minimum(self.span[0] + elapsed, self.span[1])
        return stacked([self.loop.at(t) for t in times[: None if self.varies else 1].tolist()])

    def field(self, elapsed: Array) -> Callable[[Array], Array]:
        n, terms = self.n, self._terms(elapsed)
        forward = _homogeneous(terms).adjoint()

        def rates(rows: Array) -> Array:
            z, V = np.insert(rows[:, :n], n, 1, axis=1)[..., None], unpack(rows[:, n:-1], n)
            kicks = (terms.noise[..., :n, :] @ z[:, None])[..., 0]
            growth = pack(moment_map(forward, V) + kicks.mT @ kicks)
            cost = expected(terms.weight, rows[:, :n], V)
            return np.column_stack([(terms.drift @ z)[:, :n, 0], growth, cost])

        return rates

    def linearised(self, elapsed: float, unknowns: Array) -> Resolvent:
        """The blocks left out only feed forward, so Newton's method does without them."""
        n, terms = self.n, _homogeneous(self.loop.at(min(self.span[0] + elapsed, self.span[1])))
        second = MomentResolvent(terms.adjoint(), 1 / self.scale)

        def resolvent(shifts: Array) -> Callable[[Array], Array]:
            first, solve = (
                np.linalg.inv(shifts[:, None, None] * np.eye(n) - terms.drift),
                second(shifts),
            )
            return lambda right: np.column_stack(
                [
                    (first[: len(right)] @ right[:, :n, None])[..., 0],
                    solve(right[:, n:-1]),
                    right[:, -1] / shifts[: len(right)],
                ]
            )

        return resolvent

    def sizes(self, rows: Array) -> Array:
        n, largest, (drift, noise, weight, *_) = self.n, np.abs(rows).max(axis=0), self._typical
        mean, z, duration = largest[:n], np.append(largest[:n], 1), self._duration
        least = np.square(_CANCELLED * noise[:, :n] @ z).sum(axis=0) * duration
        spread = np.sqrt(diagonal_sizes(unpack(largest[n:-1], n), 1 / self.scale, least))
        mean = mean + _CANCELLED * (
            self.scale * (mean / self.scale).max() + drift[:n, n] * duration
        )
        cost = largest[-1] + _CANCELLED * (z @ weight @ z) * duration
        return np.concatenate([mean, pack(np.outer(spread, spread)), [cost]]) + TINY


def _homogeneous(terms: Terms) -> Terms:
    return Terms(*(part[..., :-1, :-1] for part in terms[:3]))
