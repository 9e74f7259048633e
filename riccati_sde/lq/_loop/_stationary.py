"""The moments that a stable loop settles to."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ..._base import Array, result
from ..._factors import Regimes
from .._model import (
    Plant,
    Sensor,
    Terms,
    UndecidedError,
    balanced,
    noise_map,
    on_one_thread,
    reachable,
    symmetric,
)
from .._riccati import RESCALE, MomentOperator
from ._feedback import Law
from ._loop import steady_loop
from ._stability import rate_and_error
from .evolution import change

# Beyond these errors, a result comes with a warning, or not at all.
_ACCURATE, _USELESS = 1e-8, 1e-2


def stationary(
    plant: Plant,
    K: Law = None,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    factor: Regimes | None = None,
    sensor: Sensor | None = None,
) -> xr.Dataset:
    """Return the mean, the covariances and the cost per unit of time that the loop settles to.

    They are the fixed point of the equations in `moments`.

    Parameters
    ----------
    plant : Plant
        With constant coefficients. Its additive noise, disturbance and known drift drive the loop.
    K, factor, sensor : optional
        As in `mean_square_rate`. Regimes have the shares of time that they reach from their start.
    Q, R, N : optional
        The weights, as in `lqr`.

    Returns
    -------
    xarray.Dataset
        `x_mean` (state), `x_covariance` (state, state_col), `u_covariance` (input, input_col) and,
        if any weight is given, `cost`: per unit of time, or per sample for a discrete plant.

    Raises
    ------
    ValueError
        If the loop is not stable in mean square.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> plant = rs.lq.Plant(0, 1, disturbance=4, drift_offset=1)
    >>> settled = rs.lq.stationary(plant, 2, Q=1)
    >>> settled.x_mean.item(), settled.x_covariance.item(), settled.cost.item()
    (0.5, 1.0, 1.25)
    """
    loop = steady_loop("stationary", plant, K, factor, sensor, Q, R, N, affine=True)
    dynamics, (terms, cost) = loop.dynamics, loop.with_cost(np.zeros(1))
    terms, cost = terms.at(0), cost.at(0)
    if (rate := rate_and_error(terms.among(slice(-1)))[0]) >= 0:
        raise ValueError(
            f"The loop is not stable in mean square: its rate is {rate:.4g}, so it has no "
            "stationary state. Use a stabilising gain, such as that of lqr, or call moments."
        )
    shares = np.ones(()) if factor is None else _shares(terms, factor.start)
    shift, X, error = settled(terms, shares)
    n, size, notes = dynamics.n, terms.size, []
    gain = (
        np.broadcast_to(loop.feedback.at(0.0, dynamics.regimes), (*shares.shape, dynamics.m, size))
        @ shift
    )
    gain[..., -1] -= (gain @ X[..., -1:]).reshape(-1, dynamics.m).sum(axis=0)
    spread = gain @ X @ gain.mT
    if (jitter := loop.jitter(0.0, dynamics.regimes)) is not None:
        white = noise_map((jitter @ shift).mT, X)
        spread += white if terms.dt else np.where(white == 0, 0, np.copysign(np.inf, white))
    if error > _ACCURATE:
        notes.append(f"The covariance has a relative error of about {error:.0e}. {RESCALE}")
    variables: dict[str, object] = {
        "x_mean": ("state", shift[:n, -1]),
        "x_covariance": (("state", "state_col"), X.reshape(-1, size, size).sum(axis=0)[:n, :n]),
        "u_covariance": (
            ("input", "input_col"),
            symmetric(spread.reshape(-1, *spread.shape[-2:]).sum(axis=0)),
        ),
    }
    if loop.problem.has_cost:
        variables["cost"] = np.vdot(cost.about(shift[:, -1]), X)
    return result(
        variables,
        dynamics.labels("state", "state_col", "input", "input_col"),
        dynamics.time_base(),
        notes,
    )


@on_one_thread
def settled(terms: Terms, shares: Array) -> tuple[Array, Array, float]:
    """Return the matrix that takes e = (x - mean, 1) to z, E ee' in each regime, and its error."""
    n, (core, scale) = terms.size - 1, balanced(terms.among(slice(-1)))
    # E[x; y = i] solves a linear system, with a block for each regime.
    matrix = block_diag(*core.drift.reshape(-1, n, n))
    pushes = (terms.drift[..., :n, n] * shares[..., None] / scale).ravel()
    if terms.chain is not None:
        arrivals = np.kron(terms.chain.T, np.eye(n))
        matrix, pushes = (
            (arrivals @ matrix, arrivals @ pushes) if terms.dt else (matrix + arrivals, pushes)
        )
    first = (
        np.linalg.solve(terms.neutral * np.eye(len(matrix)) - matrix, pushes).reshape(-1, n) * scale
    )
    shift = np.eye(n + 1)
    shift[:n, n] = mean = first.sum(axis=0) + 0.0

    X = np.zeros(terms.drift.shape)
    X[..., n, :n] = X[..., :n, n] = first.reshape(*shares.shape, n) - shares[..., None] * mean
    X[..., n, n] = shares
    back = 2 * np.eye(n + 1) - shift
    centred = terms._replace(drift=back @ terms.drift @ shift, noise=terms.noise @ shift)
    source = change(centred, np.zeros(X.shape[:-1]), X)[1]
    units = np.outer(scale, scale)
    V, error = MomentOperator(core.adjoint()).refined(source[..., :n, :n] / units)
    if not error < _USELESS:
        raise UndecidedError(f"Could not compute the stationary covariance of this loop. {RESCALE}")
    X[..., :n, :n] = V * units
    return shift, X, error


def _shares(terms: Terms, start: int) -> Array:
    """Return the share of time in each regime, in the long run."""
    assert terms.chain is not None
    rates = terms.chain - np.diag(terms.chain.diagonal())
    rates -= np.diag(rates.sum(axis=1))
    leads_to = reachable(rates)
    is_passing = (leads_to & ~leads_to.T).any(axis=1)
    arriving = np.eye(len(rates))[start]
    stays = np.linalg.solve(-rates[np.ix_(is_passing, is_passing)].T, arriving[is_passing])
    arriving, shares = arriving + stays @ rates[is_passing], np.zeros(len(rates))
    for group in np.unique(leads_to[~is_passing], axis=0):
        balance = rates[np.ix_(group, group)].T
        balance[0] = 1
        shares[group] = np.linalg.solve(balance, np.eye(len(balance))[0]) * arriving[group].sum()
    return shares
