"""The value and the hedging error of a claim in a Heston market.

The payoff is expanded in exponentials exp(z x) of the discounted log return. Each has the value
exp(z x + A + B v) under the variance-optimal measure, where v reverts at a rate that depends on
time through the opportunity process L. The error is the integral over time of
vol_of_vol^2 (1 - correlation^2) E[L v (dF/dv)^2], a real-world mean.
"""

from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import erfc, roots_legendre

from ..._base import Array
from .._claims import Asymptotes, Claim, cell_moments
from .._markets import Heston, flow
from ._mean_square import Modes, mean_product
from ._refine import Run
from ._table import GridTable, times_left

_RUNS = 6  # The last has 32 times the modes of the first.
# The spacing of so many samples of the payoff is the narrowest spike that is seen.
_SAMPLES = 2**16
_MAX_MODES = 2**15  # The error integral then takes seconds.
_MODE_BLOCK = 128  # One matrix product takes so many modes.
_MAX_LOG_RETURN = 100.0  # The square of such a price is still within float64.
_TABLE_PRICES, _TABLE_VARIANCES, _TABLE_RATIO, _TABLE_MODES = 513, 40, 1.25, 8192
# Chernoff's bound is loose: the chance of leaving the table is well below exp(-this).
_TABLE_TAIL, _SERIES_TAIL = 15.0, 17.0
_DAMPINGS = np.linspace(0, 0.5, 6)  # Under any pricing measure S^(1/2) has a mean.
_FADED = -9.0  # A mode with this exponent no longer moves the price.
# A term with the first exponent is below rounding, and none is computed below the second.
_DAMPED, _SUBNORMAL = -32, -60


class _FourierSeries(NamedTuple):
    """What is left of the payoff after its linear part: Re sum(weights exp(z x))."""

    z: Array  # (part, mode); the modes of a part share their real part, its damping
    weights: Array


def fourier_runs(market: Heston, claim: Claim) -> Iterator[Run]:
    """Yield runs with ever more modes on ever wider ranges of price."""
    solver = _FourierSolver(market, claim)
    # Every run must double the modes, or runs would agree without being right.
    first = min(int(40 * solver.half_period(0) / (np.pi * solver.deviation)) + 1, _MAX_MODES // 4)
    # Where v is near zero a jump is never smoothed, so the error that lies beyond the highest
    # frequency falls only as this power of it. Richardson's extrapolation restores that part.
    order = 1 + min(2 * market.kappa * market.theta / market.vol_of_vol**2, 2)
    coarser = None
    for level in range(min(_RUNS, (_MAX_MODES // first).bit_length())):
        run, missing = solver.run(level, first << level), 0.0
        lower, upper, beyond = solver.octaves(level, first << level)
        # From octave to octave the spectrum of a jump falls by 2, and that of a kink by 8.
        if coarser is not None and 4 * upper > lower:
            gain = 2 * solver.half_period(level - 1) / solver.half_period(level)
            missing = (run.error - coarser.error) / (gain**order - 1)
        # A spectrum that does not fall is that of fine steps or spikes, which all runs may miss.
        unseen = beyond if beyond > 3 * upper else 0.0
        yield run._replace(error=run.error + missing, unseen=unseen)
        coarser = run


class _FourierSolver:
    def __init__(self, market: Heston, claim: Claim) -> None:
        maturity = claim.maturity
        self.market, self.pay, self.maturity = market, claim.pay, maturity
        self.opportunity = market.opportunity(maturity)
        # The real-world measure, and the two between which the variance-optimal one moves.
        self.measures = [(market.kappa, market.risk_premium)]
        self.measures += [(self.reversion(left), 0.0) for left in (0.0, maturity)]
        self.growth = market.rate - market.dividend
        self.deviation = market.total_variance(maturity) ** 0.5
        far = self.reach(_TABLE_TAIL, market.variance)
        self.asymptotes = Asymptotes(self.payment, far, linear=True)
        self.asymptotes.require_variance(market.explosion_time, maturity)
        self.dampings = self.choose_dampings(far)
        self.extent = max(self.reach(_SERIES_TAIL, market.variance, d) for d in self.dampings)

    def reversion(self, left: float) -> float:
        market = self.market
        sigma, rho = market.vol_of_vol, market.correlation
        tilt = (1 - rho**2) * sigma**2 * float(self.opportunity.log_slope(np.array(left)))
        return market.kappa + rho * sigma * market.risk_premium - tilt

    def payment(self, x: Array) -> Array:
        prices = self.market.spot * np.exp(x + self.growth * self.maturity)
        return self.pay(prices[:, None])

    def choose_dampings(self, far: float) -> Array:
        """Return the d for which each part of the remainder, over exp(d x), stays bounded.

        A remainder that grows has a part for low prices and one for high prices.
        """
        low, high = self.asymptotes.powers
        if low == 0 and self.asymptotes.is_heavy:
            self.asymptotes.vanish_at_low_prices()
            x = np.linspace(-1.5 * far, 0, 385)
            damped = np.abs(self.asymptotes.remainder(x)) * np.exp(-np.outer(_DAMPINGS, x))
            bounded = _DAMPINGS[damped[:, x < -far].max(axis=1) <= damped[:, x >= -far].max(axis=1)]
            finite = [d for d in bounded if np.isfinite(self.log_moments(d, x[-1:], 1.0)).all()]
            low = min(
                finite, key=partial(self.reach, _SERIES_TAIL, self.market.variance), default=0
            )
        return np.array([low, high] if self.asymptotes.powers.any() else [low], float)

    def log_moments(self, power: float, z: Array, variance: float) -> Array:
        """Return log E S^z for each measure, weighted as the error or the value weighs S^power."""
        return np.array(
            [
                self.market.log_moment(z + weight * power, *measure, self.maturity, variance)
                for weight, measure in zip((2, 1, 1), self.measures, strict=True)
            ]
        )

    def reach(self, tail: float, variance: float, power: float = 0.0) -> float:
        """Return Chernoff's bound on the |x| passed with chance exp(-tail), weighing S^power."""
        steps = np.geomspace(1e-3, 30, 96) / self.deviation
        bounds = []
        for side in (-1, 1):
            with np.errstate(divide="ignore", invalid="ignore"):
                moments = self.log_moments(power, side * np.append(0, steps), variance)
            if not np.isfinite(moments[:, 0]).all():
                raise ValueError(
                    "vol_of_vol and risk_premium make the variance explode under the pricing "
                    f"measure before maturity {self.maturity:g}. Check their units (40% is 0.4)."
                )
            bounds.append(((moments[:, 1:] - moments[:, :1] + tail) / steps).min(axis=1).max())
        return min(max(bounds), _MAX_LOG_RETURN / max(1.5, abs(power)))

    def series(self, half: float, modes: int, samples: int) -> _FourierSeries:
        """Expand the remainder on [-half, half], smoothing only what the modes cannot show."""
        samples = fft.next_fast_len(max(samples, 8 * modes), True)
        x = half * np.linspace(-1, 1, samples, endpoint=False)
        window = erfc((np.abs(x) / half - 0.93) / 0.014) / 2
        values = cell_moments(self.asymptotes.remainder, x)[0] * window
        shares = [erfc(x) / 2, erfc(-x) / 2] if len(self.dampings) > 1 else 1.0
        parts = values * np.exp(-np.outer(self.dampings, x)) * shares
        order = np.arange(modes)
        weights = fft.rfft(parts)[:, :modes] * np.where(order % 2, -2, 2) / samples
        weights[:, 0] /= 2
        weights *= np.exp(-36 * (order / modes) ** 12)
        return _FourierSeries(self.dampings[:, None] + 1j * np.pi / half * order, weights)

    def octaves(self, level: int, modes: int) -> list[float]:
        """Return roughly the payoff's variance in the top two octaves of `modes`, and beyond."""
        x = np.linspace(-1, 1, max(_SAMPLES, 8 * modes), endpoint=False) * self.half_period(level)
        density = np.exp(-((x / self.deviation) ** 2) / 2) + 1e-200
        weighted = self.asymptotes.remainder(x) * np.sqrt(density / density.sum())
        power = 2 * np.abs(fft.rfft(weighted, norm="ortho")) ** 2
        return np.add.reduceat(power, [modes // 4, modes // 2, modes]).tolist()

    def exponents(self, z: Array, lefts: Array, steps: int) -> Iterator[tuple[Array, Array]]:
        """Yield A and B at each of the increasing times to maturity `lefts`.

        The commutator-free Magnus method of order 4 is, here, two exact half steps at constant
        rates of reversion.
        """
        A, B, now = np.zeros_like(z), np.zeros_like(z), 0.0
        for left in lefts:
            count = int(np.ceil((left - now) / self.maturity * steps))
            for start in np.linspace(now, left, count, endpoint=False):
                h = (left - now) / count
                early, late = (self.reversion(start + h * (0.5 + s / 12**0.5)) for s in (-1, 1))
                for sign in (-1, 1):
                    rate = (early + late) / 2 + sign * (late - early) / 3**0.5
                    B, integral = flow(*self.market.coefficients(z, rate, 0.0), h / 2)(B)
                    A = A + self.market.kappa * self.market.theta * integral
            now = left
            yield A, B

    def is_sharp(self, frequency: float) -> bool:
        """Tell whether the law of the price still shows in modes that the filter weakens."""
        ((A, B),) = self.exponents(np.array([0.5j * frequency]), np.array([self.maturity]), 2)
        return bool((A + B * self.market.variance).real.item() > _FADED)

    def half_period(self, level: int) -> float:
        return self.extent * (1.15 + 0.15 * level)

    def run(self, level: int, modes: int) -> Run:
        variance, half = self.market.variance, self.half_period(level)
        # The price is one sum, which can afford more modes than the error. It needs them where v
        # lingers near zero, and leaves a sharp peak in the law of the price.
        count = 2 * modes
        while count < min(16 * modes, 2 * _MAX_MODES) and self.is_sharp(np.pi * count / half):
            count *= 2
        z, weights = self.series(half, count, max(_SAMPLES << level // 2, 64 * modes))
        steps = int((6 + np.sqrt(self.market.kappa * self.maturity) * 4) * 1.3**level)
        if self.market.risk_premium == 0:  # The reversion is constant, so one step is exact.
            steps = 2
        ((A, B),) = self.exponents(z, np.array([self.maturity]), steps)
        terms = weights * np.exp(A + B * variance)
        value = self.asymptotes.line(np.zeros(1))[0] + terms.sum().real
        gradient = np.array([self.asymptotes.slope + np.sum(terms * z), np.sum(terms * B)]).real
        x = np.linspace(-5, 5, 1001)
        typical = self.payment(x * self.deviation)
        size = np.average(np.abs(typical - value), weights=np.exp(-(x**2) / 2))
        error = self.error(self.series(half, modes, _SAMPLES), level, steps // 2)
        amounts, table = gradient @ self.market.tracking(), partial(self.table, steps)
        return Run(
            value=value,
            error=error,
            exposure=gradient[:1],
            amounts=amounts,
            size=size,
            log_opportunity=self.opportunity.log_start,
            feedback=self.opportunity.feedback(self.maturity),
            table=table,
            opportunity_accuracy=self.opportunity.accuracy,
        )

    def error(self, series: _FourierSeries, level: int, steps: int) -> float:
        market = self.market
        exposed = market.vol_of_vol**2 * (1 - market.correlation**2)
        if exposed == 0 or not series.weights.any():
            return 0.0
        # Nodes gather at maturity, where the value is sharp, and at 0, where v moves fastest.
        count = 10 + 2 * level + int(2 * np.log1p(market.kappa * self.maturity))
        points, weights = roots_legendre(count)
        angles = np.pi * (points + 1) / 4
        lefts = self.maturity * np.sin(angles) ** 2
        weights = weights * self.maturity * np.sin(2 * angles) * np.pi / 4
        z, total = series.z, 0.0
        grid = {"top": self.highest_variance(), "density": 1 + 0.2 * level}
        for left, weight, (A, B) in zip(
            lefts, weights, self.exponents(z, lefts, steps), strict=True
        ):
            tilt = float(self.opportunity.log_slope(left))
            parts = list(map(Modes, z, series.weights * B * np.exp(A), B))
            mean = sum(
                (1 if first is second else 2)
                * mean_product(market, self.maturity - left, tilt, first, second, **grid)
                for first, second in combinations_with_replacement(parts, 2)
            )
            total += weight * np.exp(self.opportunity.log_level(left)) * mean
        return exposed * total

    def table(self, steps: int) -> GridTable:
        market = self.market
        top = self.highest_variance()
        base = self.deviation**2 / self.maturity / 10
        variances = base * np.expm1(np.linspace(0, np.log1p(top / base), _TABLE_VARIANCES))
        edge = max(self.reach(_TABLE_TAIL, market.variance), 10 * self.deviation)
        stretch = np.arcsinh(edge / (2 * self.deviation))
        x = 2 * self.deviation * np.sinh(np.linspace(-stretch, stretch, _TABLE_PRICES))
        # The period must also hold the paths that start from the table's far corner.
        half = min(edge + self.reach(_TABLE_TAIL / 2, top), max(edge, _MAX_LOG_RETURN)) / 0.85
        spacing = np.diff(x).min()
        z, weights = self.series(half, min(int(half / spacing), _TABLE_MODES), 2 * _SAMPLES)
        left = times_left((spacing / self.deviation) ** 2, _TABLE_RATIO)
        # Mean reversion bends the value in time, so long maturities need rows in between.
        left = np.append(np.linspace(1, left[8], 17), left[9:])
        exponents = np.array(list(self.exponents(z, self.maturity * left[::-1], steps)))[::-1]
        values = self.asymptotes.line(x)[:, None]
        for part, (A, B) in enumerate(exponents.transpose(2, 1, 0, 3)):
            values = values + _sum_series(
                _FourierSeries(z[part], weights[part]), A, B, x, variances
            )
        level, slope = (
            f(self.maturity * left)[:, None]
            for f in (self.opportunity.log_level, self.opportunity.log_slope)
        )
        return GridTable(
            self.maturity * (1 - left),
            (x, variances),
            values,
            np.eye(1),
            np.array([self.growth]),
            0.0,
            np.exp(level + slope * variances),
            self.opportunity.feedback(self.maturity * left),
            market.tracking(),
        )

    def highest_variance(self) -> float:
        """Return a level that v is most unlikely to pass; sqrt(v) has a Gaussian tail."""
        market = self.market
        scale = market.vol_of_vol**2 * -np.expm1(-market.kappa * self.maturity) / (2 * market.kappa)
        usual = max(market.variance, market.theta)
        return max((np.sqrt(usual) + np.sqrt((_TABLE_TAIL + 3) * scale)) ** 2, 4 * usual)


def _sum_series(series: _FourierSeries, A: Array, B: Array, x: Array, variances: Array) -> Array:
    """Return Re sum(weights exp(z x + A + B v)) over (time, x, v); A and B are (time, mode)."""
    total = np.zeros((len(A), len(variances), len(x)))
    for first in range(0, len(series.z), _MODE_BLOCK):
        block = slice(first, first + _MODE_BLOCK)
        # Time and variance damp the modes in their order, and leave few of the high ones.
        time, level = np.nonzero(
            A[:, first, None].real + B[:, first, None].real * variances > _DAMPED
        )
        powers = A[time, block] + B[time, block] * variances[level, None]
        # Subnormal numbers would slow the product many times over.
        terms = series.weights[block] * np.exp(
            np.where(powers.real > _SUBNORMAL, powers, _SUBNORMAL)
        )
        waves = np.exp(np.outer(x, series.z[block].conj()))
        total[time, level] += terms.view(float) @ waves.view(float).T
    return np.ascontiguousarray(total.transpose(0, 2, 1))
