"""The growth rate of the second moment."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from ..._base import warn
from .._model import Dynamics, Plant, Problem
from .._riccati import DENSE_STATES, Lyapunov, balancing_scale, map_matrix, state_coupling
from ._feedback import constant_gain


def mean_square_rate(plant: Plant, K: ArrayLike | None = None) -> float:
    """Return the exponential growth rate of E|x|^2 under u = -Kx; negative means stable.

    It is the largest eigenvalue of X -> F'X + XF + sum G_i'X G_i, where F = A - BK and
    G_i = C_i - D_i K. Additive noise and a known drift play no part.

    Parameters
    ----------
    plant : Plant
        With constant matrices.
    K : (m, n) array, optional
        None is the open loop.
    """
    dynamics = Dynamics.constant(plant, "mean_square_rate")
    loop = Problem(dynamics, affine=False).at(0.0).closed(constant_gain(K, dynamics))
    loop = loop.rescaled(balancing_scale(state_coupling(loop)))
    operator = Lyapunov(loop.drift, loop.noise)
    if not len(operator.noises):
        return operator.quiet_rate
    if dynamics.n <= DENSE_STATES:
        return float(np.linalg.eigvals(map_matrix(loop)).real.max())
    return _search(operator)


def _search(operator: Lyapunov) -> float:
    """Find the shift at which the operator turns stable, coming from the stable side."""
    margin = cache(operator.margin)
    rounding = 1e-14 * operator.norm
    low = operator.quiet_rate
    gap = float(np.square(operator.noises).sum()) / len(operator.T) + 100 * rounding
    while margin(low + gap) <= 0:
        gap *= 2
    high = low + gap
    while gap > 100 * rounding and margin(low + gap) > 0:
        high, gap = low + gap, gap / 4
    if margin(low + gap) > 0:
        return low
    # An open question counts as unstable here, and is caught by the check below.
    rate = brentq(lambda s: margin(s) or -rounding, low + gap, high, xtol=10 * rounding)
    allowed = 1e-6 * max(abs(rate), high - low) + 1e3 * rounding
    if margin(rate - allowed) >= 0 or margin(rate + allowed) <= 0:
        warn(
            f"The mean-square rate is ill conditioned; it lies between {low:.6g} and the "
            f"{rate:.6g} that is returned."
        )
    return rate
