"""A market as the lattice sees it: what a span of time does to each Fourier mode.

The coefficients do not depend on the prices. So the mean of exp(z . x) f(y), over coordinates x of
the log prices and a factor y, is exp(z . x) times a linear map of f on the factor's nodes. A
spectrum has the axes (stack, node, *modes), and `z` has an array of exponents for each coordinate.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..._base import SUMMED_ROUNDING, Array
from ._period_rule import PeriodRule
from ._timeline import Timeline

_FINEST_LEVEL = 5  # Rounding in the differences rules beyond it.
_FRONTIER_TOL = 1e-6  # The nodes are refined until log L has this relative accuracy.
_ODE_ERROR = 1e-8  # The ODE for log L is solved to this relative tolerance.
_STEPS = 16  # The first level takes so many steps over the horizon.


class Leg(NamedTuple):
    """A span of time, and the steps that are taken over it where the map is not exact."""

    start: float
    end: float
    steps: int


class Regression(NamedTuple):
    """A trading period's excess returns R, weighted by the opportunity process at its end."""

    weight: Array  # (node,): the mean of the weight
    inverse: Array  # (node, held, held): of the second moments of R
    feedback: Array  # (node, held): inverse @ the mean of R
    ratio: Array  # (node,): L at the start over L at the end


class TradingRule(NamedTuple):
    """Continuous trading at one time."""

    log_opportunity: Array  # (node,)
    feedback: Array  # (node, asset)
    tracking: Array  # (node,): the money that best follows a unit of the factor


class Transition(Protocol):
    nodes: Array  # of the factor; one, where there is none
    at_start: Array  # (node,): the weights that interpolate at the factor's start
    held: Array  # the numbers of the tradable assets
    root: Array  # (asset, coordinate): log(S / spot) = trend t + root @ x
    trend: Array
    axes: Array  # (coordinate, asset): x = axes @ (log(S / spot) - trend t)
    deviation: float  # of each coordinate at maturity, roughly
    is_traded: bool  # exp(x) is what a unit of money in the one asset grows to, discounted
    is_complete: bool  # continuous trading leaves no error
    timeline: Timeline

    def reach(self, tail: float, powers: Array) -> Array:
        """Return how far down and up x goes with chance exp(-tail), weighing exp(2 powers x)."""

    def mean(
        self, spectrum: Array, z: list[Array], leg: Leg, log_weight: Array, asset: int | None = None
    ) -> Array:
        """Return the real-world mean, times 1 + R of `asset` and the weight at the end over now."""

    def returns(self, legs: Sequence[Leg], log_weight: Array) -> tuple[Array, Array, Array]:
        """Return the means of 1, R and R R', weighted as in `mean`, over legs that run backward."""

    def value(self, spectrum: Array, z: list[Array], leg: Leg) -> Array:
        """Return the mean under the variance-optimal measure of continuous trading."""

    def policy(self, time: float) -> TradingRule: ...

    def diffusion_weights(self, rule: PeriodRule) -> Array:
        """Return the weights (time, node) times the factor's variance that cannot be traded."""

    def unhedged(self, time: float, values: Array, weight: float, of_diffusion: Array) -> Array:
        """Return L times the untradable variance that `values` gain, at one time of a rule."""


class Investment(NamedTuple):
    """The best portfolios of a market, with no claim."""

    log_opportunity: float  # at the start
    accuracy: float
    first_feedback: Array  # (asset,)
    times: Array
    feedback: Array  # (time, [factor,] asset)
    grids: tuple[Array, ...]  # of the factor, if the feedback depends on it


def regress(transition: Transition, legs: Sequence[Leg], log_opportunity: Array) -> Regression:
    weight, first, second = transition.returns(legs, log_opportunity)
    inverse = np.linalg.inv(second)
    feedback = np.einsum("nij,nj->ni", inverse, first)
    ratio = weight - np.sum(first * feedback, axis=1)
    if not (ratio > 0).all():
        raise ValueError(
            f"The returns from time {legs[-1].start:g} to {legs[0].end:g} are riskless, or have no "
            "variance that is finite, at some value of the factor. Check the units of the "
            "market's parameters (20% is 0.2), or trade on more dates."
        )
    return Regression(weight, inverse, feedback, ratio)


def steps_over(share: float, level: int) -> int:
    """Return the steps that follow smooth changes over this share of the horizon."""
    return int(np.ceil(share * _STEPS * (1 + level / 2)))


def error_in_time(transition: Transition, log_opportunity: float, *, on_dates: bool) -> float:
    """Return the error in log L that finer nodes and steps do not reveal."""
    unresolved, size = transition.timeline.unresolved, abs(log_opportunity)
    if on_dates:
        return unresolved.law * size
    return (unresolved.law + _ODE_ERROR) * size + unresolved.squared_sharpe * max(size, 1)


def invest(
    transitions: Callable[[int], Transition], times: Array, *, on_dates: bool, factors: int
) -> Investment:
    """Solve for L on ever finer nodes. With `on_dates`, trading is at all but the last time."""
    logs: list[float] = []
    for level in range(_FINEST_LEVEL + 1):
        transition = transitions(level)
        if on_dates:
            log_opportunity, feedback = _on_dates(transition, times, level)
        else:
            policies = [transition.policy(time) for time in times]
            log_opportunity = policies[0].log_opportunity
            feedback = np.array([policy.feedback for policy in policies])
        logs.append(float(transition.at_start @ log_opportunity))
        accuracy = 2 * float(np.ptp(logs[-3:]))
        if level >= 2 and accuracy <= _FRONTIER_TOL * abs(logs[-1]):
            break
    if feedback.any():
        accuracy += SUMMED_ROUNDING * len(feedback)
        accuracy += error_in_time(transition, logs[-1], on_dates=on_dates)
    first, grids = transition.at_start @ feedback[0], (transition.nodes,) * factors
    table = feedback if factors else feedback[:, 0]
    return Investment(logs[-1], accuracy, first, times[: len(feedback)], table, grids)


def _on_dates(transition: Transition, times: Array, level: int) -> tuple[Array, Array]:
    log_opportunity = np.zeros(len(transition.nodes))
    feedback = np.zeros((len(times) - 1, len(transition.nodes), len(transition.trend)))
    for k in reversed(range(len(feedback))):
        start, end = times[k : k + 2]
        leg = Leg(start, end, steps_over(transition.timeline.share(start, end), level))
        period = regress(transition, [leg], log_opportunity)
        log_opportunity = log_opportunity + np.log(period.ratio)
        feedback[k][:, transition.held] = period.feedback
    return log_opportunity, feedback
