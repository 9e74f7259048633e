"""A plant under feedback, as terms that act on z = (x, 1)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base import Array, CoefficientLike, Span
from ..._factors import Factor, Regimes, starting_value
from ..._numerics import Signals, call
from .._model import (
    Dynamics,
    Measurement,
    Plant,
    Problem,
    Sensor,
    Terms,
    as_plant,
    only_regimes,
    stacked,
)
from ._feedback import Gain, Law, Policy, as_feedback
from ._sensed import Controller, SensedGain, SensedProblem, closed_with_jitter

_CACHED_ENTRIES = 1 << 21  # of the terms at recent times: 16 MB


class Loop:
    """`cost` is Q, R, N, terminal and reference, as `Problem` takes them.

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
        start, y = self.span[0], starting_value(factor)
        self.dynamics = dynamics = Dynamics(as_plant(plant), start, factor)
        own = dynamics.noises
        if isinstance(factor, Factor):
            with np.errstate(all="ignore"):
                moving = np.size(call(factor.diffusion, "diffusion", start, y))
        measurement = None if sensor is None else Measurement(sensor, dynamics, start, y)
        is_disturbed = is_drawn and not dynamics.disturbance.zero
        if isinstance(factor, Factor) and (is_disturbed or measurement):
            dynamics.pad_noises(moving)
        if is_disturbed:
            dynamics.draw_disturbance()
        self.feedback: Gain | Policy | SensedGain
        self.controller: Controller | None = None
        if measurement is None:
            self.problem = Problem(dynamics, *cost, affine=affine)
            self.feedback = as_feedback(law, dynamics, span, factor, affine)
        else:
            self.controller = Controller(law, dynamics, measurement, span)
            self.problem = SensedProblem(
                dynamics, measurement, self.controller, *cost, affine=affine
            )
            self.feedback = SensedGain(self.problem)
        if isinstance(factor, Factor) and own <= moving < dynamics.noises:
            longer = _LongerDiffusion(factor.diffusion, np.zeros(dynamics.noises - moving))
            diffusion = longer if callable(factor.diffusion) else longer(start, factor.start)
            self.factor = Factor(factor.drift, diffusion, factor.start, cover=factor.cover)
        self.constant = self.problem.constant and self.feedback.constant
        self._fixed = self.problem.at(start) if self.problem.constant and not factor else None
        self._known: dict[float, Terms] = {}

    @cached_property
    def varies(self) -> bool:
        """Whether anything depends on time, in any of the regimes."""
        further = [self.feedback.K] if isinstance(self.feedback, Gain) else []
        coefficients = [*self.problem.coefficients, *further]
        return isinstance(self.feedback, Policy) or any(
            c.uses_time(self.dynamics.regimes) for c in coefficients
        )

    def signals(self, y: Array | None) -> Signals | None:
        """Return what the scan watches at these values of the factor: the problem and the law."""
        return self.problem.signals(self.span, y, self.feedback.coefficients)

    def at(self, t: float) -> Terms:
        """Return the closed loop, over any regimes."""
        # The engine asks for one coefficient after another, each at the same list of times.
        t = self.span[0] if self.constant else t
        terms = self._known.get(t)
        if terms is None:
            terms = self.with_factor(t, self.dynamics.regimes)
            if len(self._known) * (terms.noise.size + terms.drift.size + 100) > _CACHED_ENTRIES:
                self._known = {}
            self._known[t] = terms
        return terms

    def over(self, times: Array) -> Terms:
        """Return the closed loop with a first axis over the times."""
        regimes = self.dynamics.regimes
        if self.jitter(times[0], regimes) is not None:
            return stacked([self.with_factor(t, regimes) for t in times.tolist()])
        return (self._fixed or self.problem.over(times, regimes)).closed(self.gains(times, regimes))

    def gains(self, times: Array, y: Array | None = None) -> Array:
        """Return the gain on z over the times, and any values of the factor."""
        shape = (len(times), *(() if y is None else y.shape), self.problem.m, self.problem.size)
        if self.feedback.constant:
            return np.broadcast_to(self.feedback.at(times[0]), shape)
        if isinstance(self.feedback, Policy) and y is None:
            return self.feedback.spline._over(times)
        return np.array(
            [np.broadcast_to(self.feedback.at(t, y), shape[1:]) for t in times.tolist()]
        )

    def jitter(self, t: float, y: Array | None) -> Array | None:
        """Return the noise in the gain, if a controller passes its sensor's straight through."""
        if isinstance(self.feedback, SensedGain) and self.feedback.problem.controller.D.any():
            return self.feedback.jitter(t, y)
        return None

    def with_factor(self, t: float, y: Array | None) -> Terms:
        terms, gain = self._fixed or self.problem.at(t, y), self.feedback.at(t, y)
        jitter = self.jitter(t, y) if terms.dt else None
        return terms.closed(gain) if jitter is None else closed_with_jitter(terms, gain, jitter)

    def widened(self, starts: Array) -> Array:
        """Append the controller's state to starts of x, which are over (path, state)."""
        if self.controller is None:
            return starts
        own = np.zeros((len(starts), len(self.controller.states)))
        return np.hstack([starts, own + (starts.mean(axis=0) if self.controller.A is None else 0)])

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_known": {}}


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
    elif isinstance(loop.feedback, Gain):
        further.append(loop.feedback.K)
    loop.dynamics.require_constant(caller, *further)
    return loop


@dataclass(frozen=True)
class _LongerDiffusion:
    """A factor's diffusion, with zeros for the noises of the disturbance and of the sensor."""

    diffusion: CoefficientLike
    zeros: Array

    def __call__(self, t: float, y: float) -> Array:
        own = self.diffusion(t, y) if callable(self.diffusion) else self.diffusion
        # For many y at once, a list of parts is joined by the caller.
        return [own, self.zeros] if np.ndim(y) else np.append(own, self.zeros)  # type: ignore
