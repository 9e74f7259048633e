"""The best linear filter of the open loop."""

import numpy as np

from ..._base import Array, CoefficientLike, Span
from .._loop import rate_and_error, settled
from .._model import (
    ControlProblem,
    Dynamics,
    IllPosedError,
    Measurement,
    NotStabilizableError,
    Plant,
    Sensor,
    Terms,
    UndecidedError,
    Values,
    as_plant,
    is_definite,
    noise_map,
    reachable,
    riccati_scale,
    state_coupling,
)
from .._riccati import RESCALE, solve_algebraic, stabilising_gain, unreachable_pole
from ._coupled import filter_terms


def lqe(plant: Plant, sensor: Sensor) -> tuple[Array, Array, Array]:
    r"""Return the gain of the best linear filter, for the stationary open loop.

    The filter is in predictor form, as in `control.lqe` and `control.dlqe`:

    .. math::

        d\hat x = (A \hat x + b)\, dt + L\, (dy - H \hat x\, dt)

        \hat x^+ = A \hat x + b + L\, (y - H \hat x)

    It is Kalman's, where each noise has the covariance that the plant's stationary second moment
    gives it. Feedback changes that moment, so for a closed loop use `lqg`.

    Parameters
    ----------
    plant : Plant
        With constant coefficients. The states that multiply a noise must be stable in mean square.
    sensor : Sensor

    Returns
    -------
    L : (n, p) array
    P : (n, n) array
        The covariance of x - xh.
    E : (n,) complex array
        The poles of A - LH.

    Raises
    ------
    NotStabilizableError
        If the sensor cannot see a mode that is not stable.
    IllPosedError
        If no stable filter is best, or the noise has no stationary size.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> L, P, E = rs.lq.lqe(rs.lq.Plant(0, 1, disturbance=4), rs.lq.Sensor(1, 1))
    >>> round(L.item(), 9), round(P.item(), 9)
    (2.0, 2.0)
    """
    observed = MeasuredPlant(plant, sensor, None)
    observed.require_constant("lqe", with_offset=False)
    affine, n = observed.problem.at(0.0), observed.dynamics.n
    terms = filter_terms(affine, readings := observed.readings(np.zeros(1))[0])
    if terms.noise.any():
        observed.require_constant("lqe")
        kicks = np.concatenate([affine.noise[:, :n, : n + 1], readings[1:]], axis=1)
        second = _second_moment(affine.closed(np.zeros((observed.dynamics.m, n + 1))), kicks)
        second[n, n] = 0  # The additive noise is in the weight already.
        terms = terms._replace(weight=terms.weight + noise_map(kicks.mT, second))
    P, dual = solve_filter(terms.quiet())
    return dual.T, P, np.linalg.eigvals(terms.closed(dual).drift).astype(complex)


def _second_moment(loop: Terms, kicks: Array) -> Array:
    """Return E zz' of the open loop, as far as the noises need it."""
    needed = reachable(state_coupling(loop)).T @ np.abs(kicks).sum(axis=(0, 1)) > 0
    needed[-1] = True
    where, loop = np.ix_(needed, needed), loop.compact()
    assert loop.disturbance is not None
    part = loop.among(np.flatnonzero(needed))._replace(disturbance=loop.disturbance[where])
    if (rate := rate_and_error(part.among(slice(-1)))[0]) >= 0:
        raise IllPosedError(
            f"The open loop is not stable in mean square (its rate is {rate:.4g}), so the noise "
            "that grows with the state has no stationary size. Use lqg, which designs the filter "
            "together with the feedback."
        )
    shift, X, _ = settled(part, np.ones(()))
    second = np.zeros(loop.drift.shape)
    second[where] = shift @ X @ shift.T
    return second


class MeasuredPlant:
    """A plant with its sensor and its weights. The last noises are those of the sensor's v."""

    def __init__(
        self, plant: Plant, sensor: Sensor, span: Span | None, *cost: CoefficientLike
    ) -> None:
        written = Dynamics(as_plant(plant), span)
        self.measurement = Measurement(sensor, written, None)
        self.dynamics = dynamics = written.with_noises(sensor=self.measurement.noises)
        self.problem = ControlProblem(dynamics, *cost, affine=True)
        self.coefficients = [*self.problem.coefficients, *self.measurement.coefficients]

    def require_constant(self, caller: str, *, with_offset: bool = True) -> None:
        checked = [c for c in self.coefficients if with_offset or c is not self.dynamics.b]
        self.dynamics.require_constant(caller, *checked)

    def readings(self, times: Array) -> Array:
        """Return the sensor's rows over the times, whose covariance must be definite."""
        covariances = np.reshape(self.measurement.V.over(times), (-1, *[self.measurement.p] * 2))
        if not is_definite(covariances):
            raise ValueError(
                "The sensor's covariance must be positive definite, but is singular: some "
                "combination of its outputs has no additive noise, and no filter is best. Give "
                "each output a small variance, or drop those that repeat others."
            )
        values = Values(lambda c: c.over(times), times.shape)
        return self.measurement.rows(values, self.dynamics.noises)


def solve_filter(terms: Terms) -> tuple[Array, Array]:
    """Return the error's covariance and L', and word a failure in the filter's terms."""
    try:
        return solve_algebraic(terms)
    except NotStabilizableError:
        raise _undetectable(terms) from None
    except IllPosedError:
        raise IllPosedError(
            "No stable filter is best: a mode on the edge of stability is not driven by any noise, "
            "so its gain would tend to zero. Give it a disturbance in the plant."
        ) from None
    except UndecidedError:
        raise UndecidedError(f"Could not decide on the best filter. {RESCALE}") from None


def require_detectable(terms: Terms) -> None:
    try:
        stabilising_gain(terms.rescaled(riccati_scale(terms)))
    except NotStabilizableError:
        raise _undetectable(terms) from None
    except UndecidedError:
        pass


def _undetectable(terms: Terms) -> NotStabilizableError:
    if (pole := unreachable_pole(terms)) is not None:
        return NotStabilizableError(
            f"(A, H) is not detectable: to working precision the sensor cannot see the pole at "
            f"{pole:.6g}, which proves that no filter is stable. Add an output that sees it."
        )
    return NotStabilizableError(
        "The plant is not detectable in mean square through this sensor: its noise and the "
        "sensor's make the error of every linear filter grow, which proves that no linear "
        "controller stabilises it. Reduce the noise, or add an output."
    )
