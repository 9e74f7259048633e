"""Output feedback: checks the input, picks the solver, and certifies the design."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import CoefficientLike, as_span, result, withheld
from .._loop import moments
from .._model import Plant, Sensor
from ._compensator import solve_compensator
from ._coupled import filter_terms, only_multiplying, regulator_terms
from ._estimator import MeasuredPlant
from ._sweeps import solve_by_sweeps

_ACCURATE = 1e-6  # Gains that still change by more come with a warning.


def lqg(
    plant: Plant,
    sensor: Sensor,
    Q: CoefficientLike,
    R: CoefficientLike,
    N: CoefficientLike = None,
    *,
    t_span: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    terminal: CoefficientLike = None,
) -> xr.Dataset:
    r"""Return a feedback gain and a filter, designed together.

    The law is u = -K xh, where the estimate starts at the mean of x, and

    .. math::

        d\hat x = (A \hat x + Bu)\, dt + L\, (dy - H \hat x\, dt)

        \hat x^+ = A \hat x + Bu + L\, (y - H \hat x)

    With multiplicative noise, K changes the noise that the filter sees, and L the noise that the
    regulator pays for. The design meets the necessary conditions for the least cost among
    controllers of this form. Its stability and its cost are certified on the closed loop of size
    2n. Without multiplicative noise it is the classical controller, and the best of all.

    Parameters
    ----------
    plant : Plant
        Without a `drift_offset`. Without `t_span`, all coefficients must be constant.
    sensor : Sensor
    Q, R, N
        The weights, as in `lqr` and `finite_horizon`.
    t_span : (start, end), optional
        A finite horizon. Without it, the design is stationary.
    x0, covariance : (n,) and (n, n) arrays, optional
        The mean and the covariance of x at the start of `t_span`; zero by default.
    terminal : (n, n) array, optional
        The weight on x at the end of `t_span`.

    Returns
    -------
    xarray.Dataset
        `K` (input, state), `L` (state, output) and `cost`, per unit of time or per sample.
        With `t_span`, the gains have a first dimension `time`, and the cost is the total. The
        attribute `error_estimate` is the relative change of the gains in the last iteration,
        and `format_version` is 1.

    Raises
    ------
    NotStabilizableError
        If it is proven that no linear controller stabilises the plant.
    UndecidedError
        If none was found, but none is ruled out.
    IllPosedError
        If the cost has no minimum.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> plant = rs.lq.Plant(1, 1, control_noise=[0.3], disturbance=1)
    >>> sensor = rs.lq.Sensor(1, 1, state_noise=[None, 0.2])
    >>> design = rs.lq.lqg(plant, sensor, 1, 1)
    >>> rs.lq.mean_square_rate(plant, design, sensor=sensor) < 0
    True
    """
    span = None if t_span is None else as_span(t_span)
    observed = MeasuredPlant(plant, sensor, span, Q, R, N, terminal)
    dynamics = observed.dynamics
    if not dynamics.b.zero:
        raise ValueError(
            "plant must have no drift_offset in lqg, whose law has no term for it. Measure x and u "
            "from the equilibrium; stationary and moments show what an offset does to a design."
        )
    coords: dict[str, object] = {}
    if span is None:
        if any(value is not None for value in (x0, covariance, terminal)):
            raise ValueError(
                "x0, covariance and terminal belong to a finite horizon, so give t_span too."
            )
        observed.require_constant("lqg without t_span")
        affine, readings = observed.problem.at(0.0), observed.readings(np.zeros(1))[0]
        sides = only_multiplying(regulator_terms(affine), filter_terms(affine, readings))
        K, L, cost, change = solve_compensator(*sides)
    else:
        start = dynamics.read_start(np.zeros(dynamics.n) if x0 is None else x0, covariance)
        coords["time"], K, L, change = solve_by_sweeps(observed, span, *start)
    variables: dict[str, object] = {
        "K": ((*coords, "input", "state"), K),
        "L": ((*coords, "state", "output"), L),
    }
    coords |= dynamics.labels("input", "state", "output")
    attrs = {"error_estimate": float(change)} | dynamics.time_base()
    if span is not None:
        with withheld():
            law = result(variables, coords, attrs)
            found = moments(
                plant, law, start[0], span, covariance=start[1], times=span[1:], sensor=sensor,
                Q=0 if Q is None else Q, R=R, N=N, terminal=terminal,
            )  # fmt: skip
        cost = found["cost"].item()
    note = (
        f"The gains still change by {change:.1g} in an iteration, so they may not be the best. The "
        "cost is that of these gains."
    )
    return result(variables | {"cost": cost}, coords, attrs, [note if change > _ACCURATE else None])
