"""Lognormal prices, in coordinates that whiten the log prices on which a claim depends.

Over the claim's life the coordinates are a standard Wiener process on [0, 1] under the
variance-optimal measure, whatever the correlation. In the real world they drift by `shift`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._base import Array
from ._period_rule import PeriodRule
from ._timeline import Timeline
from ._transition import Leg, TradingRule


@dataclass
class GaussianTransition:
    maturity: float
    root: Array
    trend: Array
    axes: Array
    held: Array
    excess: Array  # (asset,): the mean log returns over the bank's, up to the maturity
    covariance: Array  # of the log returns up to the maturity
    feedback: Array  # (asset,): that of continuous trading

    def __post_init__(self) -> None:
        self.nodes, self.at_start, self.deviation = np.zeros(1), np.ones(1), 1.0
        self.is_traded, self.is_complete = False, len(self.held) == len(self.trend)
        self.timeline = Timeline.constant(self.maturity)
        self.shift = self.axes @ self.covariance @ self.feedback

    def rotated(self, seed: int) -> Self:
        """A random rotation keeps jumps off a grid's lines, where their errors would add up."""
        if len(self.axes) == 1:
            return self
        turn = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(self.axes),) * 2))[0]
        return replace(self, root=self.root @ turn, axes=turn.T @ self.axes)

    def reach(self, tail: float, powers: Array) -> Array:
        return np.sqrt(2 * tail) + 2 * np.abs(powers) + np.linalg.norm(self.shift) / 2

    def mean(
        self, spectrum: Array, z: list[Array], leg: Leg, log_weight: Array, asset: int | None = None
    ) -> Array:
        if asset is None:
            return self._moved(spectrum, z, leg, self.shift, 0.0)
        drift = self.shift + self.axes @ self.covariance[asset]
        return self._moved(spectrum, z, leg, drift, self.excess[asset])

    def returns(self, legs: Sequence[Leg], log_weight: Array) -> tuple[Array, Array, Array]:
        share = sum(leg.end - leg.start for leg in legs) / self.maturity
        first = np.expm1(self.excess[self.held] * share)
        spread = np.expm1(self.covariance[np.ix_(self.held, self.held)] * share)
        second = np.outer(first, first) + np.outer(1 + first, 1 + first) * spread
        return np.ones(1), first[None], second[None]

    def value(self, spectrum: Array, z: list[Array], leg: Leg) -> Array:
        return self._moved(spectrum, z, leg, 0 * self.shift, 0.0)

    def policy(self, time: float) -> TradingRule:
        log_opportunity = self.feedback @ self.excess * (time / self.maturity - 1)
        return TradingRule(np.array([log_opportunity]), self.feedback[None], np.zeros(1))

    def diffusion_weights(self, rule: PeriodRule) -> Array:
        return np.zeros((len(rule.times), 1))

    def unhedged(self, time: float, values: Array, weight: float, of_diffusion: Array) -> Array:
        """Continuous trading reaches the lattice with one asset alone, and that is complete."""
        return np.zeros_like(values)

    def _moved(self, spectrum: Array, z: list[Array], leg: Leg, drift: Array, gain: float) -> Array:
        share = (leg.end - leg.start) / self.maturity
        multiplier = np.exp(share * gain)
        for exponents, speed in zip(z, drift, strict=True):
            multiplier = multiplier * np.exp(share * exponents * (speed + exponents / 2))
        return spectrum * multiplier
