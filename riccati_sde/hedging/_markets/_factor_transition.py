"""What a span of time does to the Fourier modes of one asset whose factor lives on nodes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from ..._base import Array, even_times, nudged, single_threaded_blas
from ..._factors import FactorNodes
from ...kernels.hedging import exponential_steps
from ._factor_opportunity import solve_log_opportunity
from ._generators import Generators, Local, LocalCoefficients, MarketCoefficients
from ._period_rule import PeriodRule
from ._transition import Leg, TradingRule

_SLICES = 8  # The rough moments that size the lattice take so many steps over the horizon.
# Chernoff's bound tries the moments of these orders, divided by the deviation.
_ORDERS = np.geomspace(0.02, 12, 20)
_EARLY, _LATE = 0.5 - 12**-0.5, 0.5 + 12**-0.5  # Gauss's two points, as shares of a step
_SLIGHT = 1e-3  # A generator that changes by less than this share in a step is frozen midway.


class FactorTransition:
    is_traded, is_complete = True, False

    def __init__(
        self, coefficients: MarketCoefficients, factor: FactorNodes, floor: float = 0.0
    ) -> None:
        """Continuous trading takes the volatility to be at least `floor`."""
        self._factor, self._correlation = factor, coefficients.correlation
        self._local = LocalCoefficients(coefficients, factor, floor)
        self._generators = Generators(factor, coefficients.correlation)
        self.timeline = coefficients.timeline
        self.nodes, self.at_start, self.held = factor.nodes, factor.at_start, np.arange(1)
        self.root, self.axes, self.trend = np.eye(1), np.eye(1), np.array([coefficients.growth])
        self._flat = np.zeros(len(self.nodes))
        ends = even_times((0, self.timeline.maturity), _SLICES)
        self._slices = [self._local.mean(start, end) for start, end in pairwise(ends)]
        self.deviation = self._deviation()

    def _deviation(self) -> float:
        law, total, length = self.at_start, 0.0, self.timeline.maturity / _SLICES
        for local in self._slices:
            of_factor, _, _ = self._generators.weighted(self._flat, local)
            half = expm(of_factor * length / 2)
            total += law @ half @ local.variance * length
            law = law @ half @ half
        if not 0 < total < np.inf:
            raise ValueError(
                f"volatility must give the price a positive, finite variance; got {total:.3g}. "
                "Check its units, and how far the factor can go."
            )
        return float(np.sqrt(total))

    def reach(self, tail: float, powers: Array) -> Array:
        """Chernoff's bound, in the real world and with the risk premium taken out."""
        orders = np.append(0, _ORDERS / self.deviation)
        z = (2 * powers[:, None] + np.outer([-1, 1], orders)).reshape(-1, 1, 1)
        slices = self._slices[::-1] if self.timeline.varies else self._slices[:1]
        length = self.timeline.maturity / len(slices)
        bounds = []
        for generator in (self._generators.weighted, self._generators.pricing):
            moments = np.ones((len(z), len(self.nodes), 1))
            # On a busy machine, waking threads for each small matrix takes a hundred times as long.
            with np.errstate(all="ignore"), single_threaded_blas(per_thread=False):
                for local in slices:
                    constant, linear, square = generator(self._flat, local) * length
                    moments = expm(constant + z * linear + z * z * square) @ moments
                logs = np.log(np.abs(moments[..., 0]) @ np.abs(self.at_start)).reshape(2, -1)
                bounds.append(np.fmin.reduce((logs[:, 1:] - logs[:, :1] + tail) / orders[1:], 1))
        return np.fmax(np.fmax(*bounds), np.sqrt(2 * tail) * self.deviation / 2)

    def mean(
        self, spectrum: Array, z: list[Array], leg: Leg, log_weight: Array, asset: int | None = None
    ) -> Array:
        def generator(time: float, local: Local) -> Array:
            return self._generators.weighted(log_weight, local)

        # The growth of the asset is exp(x), which raises each exponent by one.
        exponents = z[0] if asset is None else z[0] + 1
        return self._advance(generator, spectrum, exponents, leg)

    def returns(self, legs: Sequence[Leg], log_weight: Array) -> tuple[Array, Array, Array]:
        moments = np.ones((1, len(self.nodes), 3), complex)
        for leg in legs:
            moments = self.mean(moments, [np.arange(3) + 0j], leg, log_weight)
        weight, first, second = moments[0].real.T
        return weight, (first - weight)[:, None], (second - 2 * first + weight)[:, None, None]

    def value(self, spectrum: Array, z: list[Array], leg: Leg) -> Array:
        def generator(time: float, local: Local) -> Array:
            return self._generators.pricing(self._log_opportunity(time), local)

        return self._advance(generator, spectrum, z[0], leg)

    def policy(self, time: float) -> TradingRule:
        # What is held at the time of a jump must suit the coefficients that follow it.
        just_after = self.timeline.variation.inside(nudged(np.asarray(time), 1))
        logs, local = self._log_opportunity(time), self._local.at(float(just_after))
        feedback = local.myopic + local.tracking * self._generators.slope(logs)
        return TradingRule(logs, feedback[:, None], local.tracking)

    def diffusion_weights(self, rule: PeriodRule) -> Array:
        if not self._factor.first.any():  # Regimes do not diffuse.
            return np.zeros((len(rule.times), len(self.nodes)))
        weights = rule.weights_with(lambda times: self._local.over(times).spread)
        return (1 - self._correlation**2) * weights

    def unhedged(self, time: float, values: Array, weight: float, of_diffusion: Array) -> Array:
        logs, factor = self._log_opportunity(time), self._factor
        gained = factor.first @ values
        gained *= gained
        gained *= (of_diffusion * np.exp(logs))[:, None]
        for i, j in zip(*np.nonzero(factor.rates), strict=True):
            switches = weight * factor.rates[i, j] * np.exp(logs[j])
            gained[:, i] += switches * (values[:, j] - values[:, i]) ** 2
        return gained

    def _advance(
        self, generator: Callable[[float, Local], Array], spectrum: Array, z: Array, leg: Leg
    ) -> Array:
        """Step backward by the commutator-free Magnus method of order 4."""
        exponents: list[Array] = []
        repeats: list[int] = []
        for start, end in self._steps(leg):
            h, local = end - start, self._local.in_step(start, end)
            early = h * generator(start + h * _EARLY, local.early)
            late = h * generator(start + h * _LATE, local.late)
            middle, change = (late + early) / 2, (late - early) / 3**0.5
            is_slight = (np.abs(change).sum(2) <= _SLIGHT * np.abs(middle).sum(2)).all()
            for terms in [middle] if is_slight else [(middle + change) / 2, (middle - change) / 2]:
                # Equal steps share their factorisation.
                if exponents and np.allclose(terms, exponents[-1], rtol=1e-12, atol=0):
                    repeats[-1] += 1
                else:
                    exponents.append(terms)
                    repeats.append(1)
        for terms, count in zip(exponents, repeats, strict=True):
            spectrum = exponential_steps(terms, self._factor.band, z, spectrum, count)
        return spectrum

    def _steps(self, leg: Leg) -> Iterator[tuple[float, float]]:
        """Yield the steps, last first. Each period gets them in proportion to what it holds."""
        cuts = self.timeline.cuts_between(np.array([leg.start, leg.end]))
        for end, start in pairwise(cuts[::-1]):
            count = leg.steps
            if len(cuts) > 2:
                share = self.timeline.share(start, end) / self.timeline.share(leg.start, leg.end)
                count = int(np.ceil(leg.steps * share))
            # Nobody sees these times, so they need not be those of `even_times`.
            times = np.unique(np.linspace(start, end, count + 1)).tolist()
            yield from reversed(list(pairwise(times)))

    @cached_property
    def _log_opportunity(self) -> Callable[[float], Array]:
        return solve_log_opportunity(self._generators, self._local, self.timeline, len(self.nodes))
