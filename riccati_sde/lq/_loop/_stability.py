"""Whether a loop is stable in mean square, and by how much."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from ..._base import warn
from ..._factors import Regimes
from .._model import Plant, Sensor, Terms, UndecidedError, on_one_thread
from .._riccati import (
    RESCALE,
    checked_growth,
    growth,
    noise_return,
    parts,
    rounded_anew,
)
from ._feedback import Law
from ._loop import Loop, steady_loop
from ._sensed import closed_with_jitter

_ACCURATE = 1e-6  # Two computations that differ by more give a warning.
_WIDEST = 2.0**40  # A loop that stands this much more noise stands any.


def mean_square_rate(
    plant: Plant, K: Law = None, *, factor: Regimes | None = None, sensor: Sensor | None = None
) -> float:
    r"""Return the exponential growth rate of E|x|^2 under u = -Kx; negative means stable.

    With :math:`F = A - BK` and :math:`G_i = C_i - D_i K`, it is the largest eigenvalue of

    .. math:: X \mapsto F'X + XF + \sum_i G_i' X G_i .

    For a discrete plant, F'XF replaces F'X + XF, and the rate is the logarithm of that eigenvalue
    over dt. Additive noise and a known drift play no part.

    Parameters
    ----------
    plant : Plant
        With constant matrices.
    K : (m, n) array, optional
        None is the open loop. With regimes it may be a stack. With a sensor it is a design from
        `lqg`, or a `control.StateSpace` from y to u.
    factor : Regimes, optional
        The rate is then that of the worst start.
    sensor : Sensor, optional

    Returns
    -------
    float

    Warns
    -----
    SolverWarning
        If rounding leaves fewer than six digits. If it leaves not even the sign, that is an
        `UndecidedError`.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> rs.lq.mean_square_rate(rs.lq.Plant(1, 1, control_noise=[0.5]), 2)
    -1.0
    """
    rate, error = rate_and_error(steady_loop("mean_square_rate", plant, K, factor, sensor).at(0.0))
    if error > _ACCURATE * abs(rate):
        warn(f"The mean-square rate of {rate:.6g} may be off by {error:.1g}. {RESCALE}")
    return rate


def noise_margin(
    plant: Plant, K: Law = None, *, factor: Regimes | None = None, sensor: Sensor | None = None
) -> float:
    r"""Return the factor on every C_i, D_i and E_i at which mean-square stability ends.

    Above one, the loop is stable. It is infinite if no noise of that form could destabilise the
    loop, and zero if the loop is not stable even without noise. With L the second-moment map
    without noise and N the noise's terms, it is

    .. math:: \rho\bigl(-L^{-1} N\bigr)^{-1/2} ,

    with the spectral radius :math:`\rho`.

    Parameters
    ----------
    plant, K, factor, sensor
        As in `mean_square_rate`.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> round(rs.lq.noise_margin(rs.lq.Plant(1, 1, control_noise=[0.25]), 3), 6)
    2.666667
    """
    loop = steady_loop("noise_margin", plant, K, factor, sensor)
    scaled = _with_noise_scaled(loop)
    if rate_and_error(scaled(0.0))[0] >= 0:
        return 0.0
    whole = scaled(1.0)
    if not (
        np.array_equal(whole.drift, scaled(0.0).drift)
        and np.array_equal(2 * whole.noise, scaled(2.0).noise)
    ):
        return _searched_margin(scaled)
    noisy = [part for part in parts(whole) if part.noise.any()]
    first, second = (
        float(np.max([0.0, *map(noise_return, some)])) for some in (noisy, map(rounded_anew, noisy))
    )
    if not np.isfinite(first + second):
        raise UndecidedError(f"Could not decide on the noise margin of this loop. {RESCALE}")
    if abs(first - second) > _ACCURATE * first:
        with np.errstate(divide="ignore"):
            low, high = np.sort(np.power([first, second], -0.5))
        warn(f"The noise margin is only known to be about {low:.6g} to {high:.6g}. {RESCALE}")
    return first**-0.5 if first else np.inf


def _with_noise_scaled(loop: Loop) -> Callable[[float], Terms]:
    regimes = loop.dynamics.regimes
    terms, gain = loop.problem.at(0.0, regimes), loop.feedback.at(0.0, regimes)
    jitter = loop.jitter(0.0, regimes) if terms.dt else None

    def scaled(level: float) -> Terms:
        noisy = terms._replace(noise=level * terms.noise)
        return (
            noisy.closed(gain)
            if jitter is None
            else closed_with_jitter(noisy, gain, level * jitter)
        )

    return scaled


def _searched_margin(scaled: Callable[[float], Terms]) -> float:
    """Where the sensor's noise meets the actuator's, the map is not linear in their variance."""

    def excess(level: float) -> float:
        return max(map(growth, parts(scaled(level)))) - 1

    level = 1.0
    while excess(level) < 0:
        if (level := 2 * level) > _WIDEST:
            return np.inf
    return brentq(excess, level / 2 * (level > 1), level)


@on_one_thread
def rate_and_error(loop: Terms) -> tuple[float, float]:
    """Return the mean-square rate, and how much it changes when it is rounded differently."""
    value, error = max(
        map(checked_growth, parts(loop)), key=lambda pair: np.nan_to_num(sum(pair), nan=np.inf)
    )
    if error and not error < abs(value - loop.neutral):
        raise UndecidedError(
            "Could not decide whether the loop is stable in mean square: rounding alone moves its "
            f"rate by {error / (loop.dt or 1):.1g}, which is more than its distance from zero. "
            f"{RESCALE}"
        )
    if not loop.dt:
        return value, error
    if value <= 0:  # Dead-beat: the state is gone after some samples.
        return -np.inf, 0.0
    return float(np.log(value) / loop.dt), error / value / loop.dt
