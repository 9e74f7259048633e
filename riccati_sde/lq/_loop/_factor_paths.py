"""Paths of a closed loop together with its factor."""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from ..._base import Array, Starts
from ..._engine import RunOptions, run
from ..._engine.modulated import (
    CarriedCost,
    FactorMotion,
    Frozen,
    Modulated,
    factor_model,
    regime_model,
)
from ..._factors import Factor, FactorRange, Motion, Regimes, inside
from ..._numerics import Coefficient, Signals
from ..._report import path_variables
from ._feedback import Policy
from ._loop import Loop
from ._paths import LoopPaths, fastest_mode, level_of

# In standard deviations: where the factor is likely to be, and where it is clipped.
_LIKELY, _FAR, _FARTHEST = 3.0, 5.0, 6.0
_UNCOVERED = 0.02  # of the likely range; a policy that misses more of it is worth a warning
_PROBES = 17  # values of the factor at which functions are asked whether they use the time
_Value = TypeVar("_Value")


class _Timeless(Generic[_Value]):
    """A function of (t, y) that ignores t, and is mostly asked for the same y again."""

    def __init__(self, function: Callable[[float, Array], _Value]) -> None:
        self._function, self._last = function, dict[bytes, _Value]()

    def __call__(self, t: float, y: Array) -> _Value:
        last, key = self._last, y.tobytes()
        if key not in last:
            last = self._last = {key: self._function(t, y)}
        return last[key]


class FactorLoop(Modulated):
    """A diffusion may overshoot a boundary, but the coefficients and the result see it clipped.

    This full truncation keeps the factor's mean where reflecting or absorbing it would not.
    """

    def __init__(self, loop: Loop, factor: Factor | Regimes) -> None:
        self.loop, self.factor, self.span = loop, factor, loop.span
        self.has_cost = loop.problem.has_cost
        self._coverage_note: str | None = None
        self._further: list[Coefficient] = []
        probes: Array
        if isinstance(factor, Regimes):
            probes = self.likely = np.arange(len(factor.generator))
            moves = False
        else:
            motion = Motion(factor, loop.dynamics.probe_time, loop.problem.dynamics.noises)
            self._motion, self._further = self._follow(motion), motion.coefficients
            probes = np.linspace(*self._motion.seen, _PROBES)
            if not (moves := motion.uses_time(probes)):
                self._motion = self._motion._replace(at=_Timeless(motion.at))
        changes = bool(loop.problem.varying(probes))
        self._open_loop = loop.problem.at if changes else _Timeless(loop.problem.at)
        law_changes = any(c.uses_time(probes) for c in loop.feedback.coefficients)
        self.varies = moves or changes or law_changes

    def at(self, t: float, y: Array) -> Frozen:
        terms = self._open_loop(t, y).closed(self.loop.gain(t, y))
        matrices = np.concatenate([terms.drift[..., None, :, :], terms.noise], axis=-3)
        return Frozen(matrices, terms.weight)

    def outputs(self, t: float, y: Array) -> Array:
        gain = self.loop.gain(t, y)
        return np.broadcast_to(-gain, (len(y), *gain.shape[-2:]))

    def signals(self) -> Signals | None:
        return self.loop.signals(self.likely, *self._further) if self.varies else None

    def terminal(self, y: Array) -> Array:
        return self.loop.problem.terminal(self.span[1], y)

    def run(self, starts: Starts, options: RunOptions) -> LoopPaths:
        if options.order is not None or options.method != "auto":
            raise ValueError(
                "With a factor there is one scheme, so method and order cannot be chosen."
            )
        model = (
            regime_model(self, starts, self.factor.generator, self.factor.start)
            if isinstance(self.factor, Regimes)
            else factor_model(self, starts, self._motion, owns_noise=options.noise is None)
        )
        model = replace(model, level=level_of(self.loop, model.starts))
        mode = fastest_mode(self.loop, self.likely)
        outcome = run(model, options, CarriedCost(mode.steps) if self.has_cost else None)
        variables, values, n = path_variables(outcome, "x"), outcome.arrays["values"], model.states
        variables["x"] = ("path", "time", "state"), values[..., :n]
        variables["u"] = ("path", "time", "input"), values[..., n:-1]
        variables["y"] = ("path", "time"), values[..., -1]
        # Regimes take exponential steps, so only their cost needs the steps to resolve the loop.
        step_note = mode.note(outcome, "cost") if self.has_cost else None
        if isinstance(self.factor, Factor):
            step_note = mode.note(outcome, "paths and their cost")
        return LoopPaths(outcome, variables, (self._coverage_note, step_note))

    def _follow(self, motion: Motion) -> FactorMotion:
        motion.cover = (motion.start, motion.start)
        extent = FactorRange(motion, self.span)
        edges = extent.reach(_FARTHEST, extent.reach(_FAR))
        low, high = (edge.value for edge in extent.reach(_LIKELY))
        scale = (high - low) / _LIKELY
        self.likely = inside(np.array([low, motion.start, high]), edges, scale)
        nodes = self.loop.feedback.nodes if isinstance(self.loop.feedback, Policy) else None
        if nodes is not None and max(nodes[0] - low, high - nodes[-1]) > _UNCOVERED * (high - low):
            self._coverage_note = (
                f"The factor may well range from {low:.3g} to {high:.3g}, but the policy covers "
                f"{nodes[0]:.3g} to {nodes[-1]:.3g}, and keeps its last gain beyond. Solve again "
                "with this factor, or with a wider cover=."
            )
        shown = edges[0].value, edges[1].value
        first, last = inside(np.array(shown), edges, scale).tolist()
        return FactorMotion(motion.at, motion.noises, motion.start, (first, last), shown)
