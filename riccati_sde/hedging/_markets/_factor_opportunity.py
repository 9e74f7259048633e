"""The opportunity process of a factor market, as an ODE for its logarithm at the nodes."""

from collections.abc import Callable

import numpy as np

from ..._base import Array
from ..._numerics import (
    CollocationStep,
    Field,
    NewtonODE,
    Resolvent,
    StepFailure,
    integrate,
)
from ...lq import IllPosedError
from ._generators import Generators, Local, LocalCoefficients
from ._timeline import DIVERGENT, Timeline

_TOL = 1e-8  # This is far below what the nodes resolve.
_LEAST_SIZE = 0.01  # An error in log L is relative to log L, or to this if that is smaller.
_VANISHED = 1e6  # Once -log L is so large at some node, the equation counts as escaped.


class _OpportunityODE(NewtonODE):
    largest = _VANISHED

    def __init__(
        self, generators: Generators, coefficients: LocalCoefficients, count: int, varies: bool
    ) -> None:
        self._generators, self._coefficients = generators, coefficients
        self.varies, self.entries = varies, count * len(Local._fields)

    def field(self, times: Array) -> Field:
        local = self._coefficients.over(times)
        return lambda rows: self._generators.opportunity_rate(rows, local)

    def sizes(self, rows: Array) -> Array:
        return np.abs(rows).max(axis=0) + _LEAST_SIZE

    def linearised(self, time: float, unknowns: Array) -> Resolvent:
        jacobian = self._generators.opportunity_jacobian(unknowns, self._coefficients.at(time))

        def resolvent(shifts: Array) -> Callable[[Array], Array]:
            inverses = np.linalg.inv(shifts[:, None, None] * np.eye(len(jacobian)) - jacobian)
            return lambda right: (inverses[: len(right)] @ right[:, :, None])[:, :, 0]

        return resolvent


def solve_log_opportunity(
    generators: Generators, coefficients: LocalCoefficients, timeline: Timeline, count: int
) -> Callable[[float], Array]:
    """Return log L at the `count` nodes, as a function of the time."""
    maturity, unresolved = timeline.maturity, timeline.unresolved
    if not unresolved.squared_sharpe < DIVERGENT:
        raise _vanished(unresolved.time, maturity)
    ode = _OpportunityODE(generators, coefficients, count, timeline.varies)
    steps: list[CollocationStep] = []
    try:
        for step in integrate(ode, np.zeros(count), timeline.variation, _TOL, backward=True):
            steps.append(step)
    except StepFailure:
        raise _vanished(steps[-1].end if steps else maturity, maturity) from None
    ends = np.array([step.edges[-1] for step in steps[:-1]])

    def at(time: float) -> Array:
        return steps[ends.searchsorted(-time)].at(np.array([time]))[0]

    return at


def _vanished(time: float, maturity: float) -> IllPosedError:
    return IllPosedError(
        f"The opportunity process seems to vanish {maturity - time:.4g} before the maturity: "
        "from there any wealth can be reached for nothing. Shorten the maturity, or bound "
        "the Sharpe ratio, (drift + dividend - rate) / volatility, where the factor goes.",
        time,
    )
