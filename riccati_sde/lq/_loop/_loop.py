"""A plant under feedback, as terms that act on z = (x, 1)."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._base import Array, CoefficientLike, Span
from ..._factors import Factor, Regimes, starting_value
from ..._numerics import Coefficient, Curve, Signals, first_value
from .._model import (
    ControlProblem,
    Dynamics,
    Measurement,
    Plant,
    Sensor,
    Terms,
    about,
    as_plant,
    closing,
    noise_map,
    only_regimes,
    symmetric,
)
from ._feedback import Gain, Law, Policy, as_feedback
from ._sensed import Controller, SensedGain, SensedProblem, closed_with_jitter


class Cost(NamedTuple):
    """The cost d' weight d, where d = deviations z holds x - reference and u.

    Kept in these factors, it can be centred on any point before anything is squared. `jitter` is
    a further form in z, for a sensor's noise that passes straight into u.
    """

    deviations: Array
    weight: Array
    jitter: Array | None = None

    def about(self, centre: Array) -> Array:
        """Return the cost as a form in (x - centre, 1)."""
        deviations = about(self.deviations, centre)
        form = symmetric(deviations.mT @ self.weight @ deviations)
        if self.jitter is None:
            return form
        return form + about(about(self.jitter, centre).mT, centre)

    def at(self, index: int) -> "Cost":
        """Return one entry of the first axis."""
        jitter = None if self.jitter is None else self.jitter[index]
        return Cost(self.deviations[index], self.weight[index], jitter)


class Loop:
    """`cost` is Q, R, N, terminal and reference, as `ControlProblem` takes them.

    Without a `span`, the law must not be a table over time. If the loop `is_drawn` on random
    paths, the disturbance gets Wiener processes. Unless it is `affine`, z is x alone.
    """

    def __init__(
        self,
        plant: Plant,
        law: Law,
        span: Span | None,
        factor: Factor | Regimes | None,
        *cost: CoefficientLike,
        sensor: Sensor | None = None,
        is_drawn: bool = False,
        affine: bool = True,
    ) -> None:
        self.span, self.factor = span or (0.0, 1.0), factor
        written = Dynamics(as_plant(plant), span, factor)
        time, y = written.probe_time, starting_value(factor)
        measurement = None if sensor is None else Measurement(sensor, written, y)
        factor_noises = 0
        if isinstance(factor, Factor):
            with np.errstate(all="ignore"):
                factor_noises = np.size(first_value(factor.diffusion, "diffusion", time, y))
        self.dynamics = dynamics = written.with_noises(
            sensor=None if measurement is None else measurement.noises,
            factor=factor_noises,
            draws_disturbance=is_drawn,
        )
        self.feedback: Gain | Policy | SensedGain
        self.controller: Controller | None = None
        if measurement is None:
            self.problem = ControlProblem(dynamics, *cost, affine=affine)
            self.feedback = as_feedback(law, dynamics, span, factor, affine)
        else:
            self.controller = Controller(law, dynamics, measurement, span)
            self.problem = SensedProblem(
                dynamics, measurement, self.controller, *cost, affine=affine
            )
            self.feedback = SensedGain(self.problem)
        if isinstance(factor, Factor) and written.noises <= factor_noises < dynamics.noises:
            longer = _LongerDiffusion(factor.diffusion, np.zeros(dynamics.noises - factor_noises))
            diffusion = longer if callable(factor.diffusion) else longer(time, factor.start)
            self.factor = Factor(factor.drift, diffusion, factor.start, cover=factor.cover)
        self.constant = self.problem.constant and self.feedback.constant

    def about(self, origin: Array) -> Self:
        """Return the loop whose state is x - origin."""
        moved = copy(self)
        moved.problem = self.problem.about(origin)
        return moved

    @cached_property
    def varies(self) -> bool:
        """Whether anything depends on time, in any of the regimes."""
        coefficients = [*self.problem.coefficients, *self.feedback.coefficients]
        return any(c.uses_time(self.dynamics.regimes) for c in coefficients)

    def signals(self, y: Array | None, *further: Coefficient) -> Signals | None:
        """Return what the scan watches at these values of the factor: the problem and the law."""
        return self.problem.signals(self.span, y, [*self.feedback.coefficients, *further])

    def at(self, t: float) -> Terms:
        """Return the closed loop, over any regimes."""
        return self.with_factor(t, self.dynamics.regimes)

    def with_factor(self, t: float, y: Array | None) -> Terms:
        return self._closed(self.problem.at(t, y), self.gain(t, y), self.jitter(t, y))

    def over(self, times: Array) -> Terms:
        """Return the closed loop with a first axis over the times, and then any regimes."""
        regimes = self.dynamics.regimes
        terms, gains = self.problem.over(times, regimes), self.gains(times, regimes)
        return self._closed(terms, gains, self.jitters(times, regimes))

    def with_cost(self, times: Array) -> tuple[Terms, Cost]:
        """Return the closed loop as `over` does, and its running cost in factors."""
        regimes, m = self.dynamics.regimes, self.problem.m
        terms, target = self.problem.with_target(times, regimes)
        gains, jitter = self.gains(times, regimes), self.jitters(times, regimes)
        deviations = closing(gains)
        deviations[..., : self.dynamics.n, -1] -= target
        cost = Cost(deviations, terms.weight)
        if jitter is not None and terms.dt:
            cost = cost._replace(jitter=noise_map(jitter, terms.weight[..., -m:, -m:]))
        return self._closed(terms, gains, jitter).compact(), cost

    def terminal_cost(self) -> Cost:
        """Return the cost at the end of the span, over any regimes."""
        weight, target = self.problem.terminal_with_target(self.span[1], self.dynamics.regimes)
        deviations = np.broadcast_to(np.eye(self.problem.size), weight.shape).copy()
        deviations[..., : self.dynamics.n, -1] -= target
        return Cost(deviations, weight)

    def gain(self, t: float, y: Array | None) -> Array:
        """Return the gain on z, with a leading axis if it depends on y."""
        return self.problem.shifted(self.feedback.at(t, y))

    def gains(self, times: Array, y: Array | None = None) -> Array:
        """Return the gain on z over the times, and any values of the factor."""
        shape = (len(times), *(() if y is None else y.shape), self.problem.m, self.problem.size)
        if self.feedback.constant:
            return np.broadcast_to(self.gain(times[0], None), shape)
        return np.broadcast_to(self.problem.shifted(self.feedback.over(times, y)), shape)

    def jitter(self, t: float, y: Array | None) -> Array | None:
        """Return the noise in the gain, if a controller passes its sensor's straight through."""
        jitters = self.jitters(np.array([t]), y)
        return None if jitters is None else jitters[0]

    def jitters(self, times: Array, y: Array | None) -> Array | None:
        if isinstance(self.feedback, SensedGain) and self.feedback.problem.controller.D.any():
            return self.problem.shifted(self.feedback.jitters(times, y))
        return None

    @staticmethod
    def _closed(terms: Terms, gain: Array, jitter: Array | None) -> Terms:
        # In continuous time, the problem has the jitter among its noises already.
        if jitter is None or not terms.dt:
            return terms.closed(gain)
        return closed_with_jitter(terms, gain, jitter)

    def widened(self, starts: Array) -> Array:
        """Append the controller's state to starts of x, which are over (path, state)."""
        if self.controller is None:
            return starts
        own = np.zeros((len(starts), len(self.controller.states)))
        if self.controller.is_filter:
            own += starts.mean(axis=0)
        return np.hstack([starts, own])


def steady_loop(
    caller: str,
    plant: Plant,
    K: Law,
    factor: Regimes | None,
    sensor: Sensor | None,
    *cost: CoefficientLike,
    affine: bool = False,
) -> Loop:
    """Return a loop that must not vary with time. Unless it is `affine`, its offsets may."""
    loop = Loop(plant, K, None, only_regimes(factor, caller), *cost, sensor=sensor, affine=affine)
    further = list(loop.problem.coefficients) if affine else []
    if isinstance(loop.problem, SensedProblem):
        further += [loop.problem.measurement.H, *loop.problem.measurement.E]
    loop.dynamics.require_constant(caller, *further, *loop.feedback.coefficients)
    return loop


@dataclass(frozen=True)
class _LongerDiffusion:
    """A factor's diffusion, with zeros for the noises of the disturbance and of the sensor."""

    diffusion: CoefficientLike
    zeros: Array

    def __call__(self, t: float, y: float) -> Array:
        own = self.diffusion
        if callable(own):
            own = own(t) if isinstance(own, Curve) else own(t, y)
        # For many y at once, a list of parts is joined by the caller.
        return [own, self.zeros] if np.ndim(y) else np.append(own, self.zeros)  # type: ignore
