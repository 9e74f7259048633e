"""What the driver needs of an ODE. A row holds one set of unknowns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base import OVERFLOW, Array
from ._radau import MOST_ITERATIONS, NEWTON_SHARE, STAGES, newton_stages, radau_rule

# Takes a row for each of some times, and returns the rates in the direction of integration.
Field: TypeAlias = Callable[[Array], Array]
# Takes complex shifts s. Its result takes a right side for each of the first few, and returns
# roughly (s - Jacobian)^-1 right. It only steers Newton's method, and does not affect the result.
Resolvent: TypeAlias = Callable[[Array], Callable[[Array], Array]]

_QUICK = 3  # iterations; a Jacobian that needs no more serves for the next step too


class Attempt(NamedTuple):
    """The stages of one step, whose error the driver then judges."""

    rows: Array
    passed_on: Array  # what the error at the start has become at the end
    effort: float  # the share of the iterations that it took; 1 means that they failed
    # Without a Jacobian, a high effort is no reason for short steps: one can still be formed.
    has_jacobian: bool = True
    longest: float = np.inf  # A step longer than this was not tried, and must be shortened.


class ODE(ABC):
    """An equation, and its way of solving for the stages of a step."""

    stages = STAGES
    entries: float  # the memory that `field` takes for one time, in numbers
    largest = np.inf  # A larger unknown counts as an overflow.
    shortest = 0.0  # A step below this share of the elapsed time, and of its panel, has stalled.
    end_share = 1e-3  # At most this share of the error inside a smooth step is left at its end.
    jitter = 0.0  # The coefficients are read at times that rounding has moved by this much.
    keeps_factors = False  # If so, steps of the same length are much cheaper.

    @abstractmethod
    def field(self, times: Array) -> Field:
        """Evaluate the coefficients at these times."""

    @abstractmethod
    def sizes(self, rows: Array) -> Array:
        """Return what the error in each unknown is relative to, in a step through these rows."""

    @abstractmethod
    def attempt(self, times: Array, h: float, start: Array, carried: Array, tol: float) -> Attempt:
        """Solve for the stages at `times`. `carried` is the error that the start has already."""

    def first_step(self, times: Array, start: Array, length: float) -> float:
        """Propose a length for the first step. The `times` lie in the first panel."""
        return length / self.stages**2

    def advance(self, rows: Array, carried: Array) -> tuple[Array, Array]:
        """Take note of an accepted step, and return the next start and its error."""
        return rows[-1], carried

    @abstractmethod
    def forget(self) -> None:
        """Drop any Jacobian, since a step has failed."""


class NewtonODE(ODE):
    """Its stages come from the simplified Newton method, on a Jacobian that may be rough."""

    varies = True
    largest = OVERFLOW
    end_share = NEWTON_SHARE
    _resolvent: Resolvent | None = None
    _is_fresh = _is_slow = False

    @abstractmethod
    def linearised(self, time: float, unknowns: Array) -> Resolvent: ...

    def attempt(self, times: Array, h: float, start: Array, carried: Array, tol: float) -> Attempt:
        rule = radau_rule(self.stages)
        if self._resolvent is None:
            self._resolvent = self.linearised(float(times[len(times) // 2]), start)
            self._is_fresh = True
        solve = self._resolvent(rule.shifts / h)
        rows, iterations = newton_stages(
            rule,
            h,
            start,
            self.field(times),
            solve,
            lambda rows: tol * self.sizes(rows),
            varies=self.varies,
        )
        self._is_slow = iterations > _QUICK
        # Errors so far follow the linearised equation over the step.
        passed_on = (rule.combine[-1] @ solve(np.outer(rule.onset / h, carried))).real
        return Attempt(rows, passed_on, iterations / MOST_ITERATIONS)

    def advance(self, rows: Array, carried: Array) -> tuple[Array, Array]:
        self._is_fresh = False
        # A Jacobian from a stiffer time would make every correction look converged.
        if self._is_slow or self.varies:
            self._resolvent = None
        return rows[-1], carried

    def forget(self) -> None:
        # With the same start and the same coefficients, a new Jacobian would be the old one.
        if self.varies or not self._is_fresh:
            self._resolvent = None
