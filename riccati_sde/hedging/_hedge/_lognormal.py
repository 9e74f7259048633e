"""The value and the hedging error of a claim in a Black-Scholes market.

Log prices are whitened into coordinates z that are a standard Wiener process on [0, 1] under the
variance-optimal measure, whatever the correlation. The value F then solves the heat equation,
and the error is the integral over time of L E[grad F' R grad F], where R projects on the risk
that cannot be traded and E is the real-world mean.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import roots_legendre

from ..._base import Array
from .._claims import Claim, cell_moments, on_cube, underlyings
from .._markets import BlackScholes, GaussianTransition
from ._heat import Heat, gaussian_mean
from ._refine import Run
from ._table import GridTable, times_left

# By dimension: payoff samples along an axis in successive runs.
_SAMPLES = {
    1: (2**14, 2**15, 2**16, 2**17, 2**18, 2**19),
    2: (640, 900, 1280, 1800, 2560, 3600),
    3: (100, 126, 160, 200, 250),
}
# By dimension: the table's points along an axis, and the ratio of its successive times left.
_TABLE = {1: (2801, 1.12), 2: (257, 1.2), 3: (65, 1.3)}
# In standard deviations: the least and the greatest half-width of the grid, and the part of its
# edge that feels the end of the samples.
_WIDTHS = range(8, 25)
_MARGIN = 4.5  # The value feels an edge within so many deviations of it.
_MAX_LOG_RETURN = 150  # The square of a power of such a price would overflow.
_TAIL_MASS = 1e-8  # This share of the squared payoff may lie in the outermost deviation.


def lognormal_runs(market: BlackScholes, claim: Claim) -> Iterator[Run]:
    """Yield runs on ever finer grids."""
    solver = _HeatSolver(market, claim)
    width = solver.width()
    for samples in _SAMPLES[solver.dimension]:
        yield solver.run(width, samples)


class _HeatSolver:
    def __init__(self, market: BlackScholes, claim: Claim) -> None:
        self.pay, self.maturity, self.proxies = claim.pay, claim.maturity, market.proxies()
        self.opportunity = market.opportunity(self.maturity)
        mean, root = market.log_law(self.maturity)
        self.centre = market.spot * np.exp(mean)
        self.used = underlyings(self.pay, market.assets, np.log(self.centre), root)
        self.dimension, self.laws = len(self.used), market.transitions(self.maturity, self.used)

    def sample(self, law: GaussianTransition, z: Array) -> Array:
        """Return the payoff at the points z, shape (dimension, points)."""
        prices = np.empty((len(self.centre), z.shape[1]))
        prices[:] = self.centre[:, None]
        prices[self.used] *= np.exp(law.root[self.used] @ z)
        return self.pay(prices.T)

    def width(self) -> float:
        """Return a half-width beyond which the squared payoff has no weight to speak of."""
        law = self.laws(0)
        distance = float(np.linalg.norm(law.shift))
        for width in _WIDTHS:
            if (width + distance) * np.linalg.norm(law.root, axis=1).max() > _MAX_LOG_RETURN:
                break
            nodes = np.linspace(-width, width, round(2 ** (14 / self.dimension)))
            z = np.array(np.meshgrid(*[nodes] * self.dimension)).reshape(self.dimension, -1)
            radius = np.linalg.norm(z, axis=0)
            values = np.abs(self.sample(law, z + law.shift[:, None]))
            mass = (values / (values.max() or 1.0)) ** 2 * np.exp(-(radius**2) / 2)
            if mass[radius > width - 1].sum() <= _TAIL_MASS * mass.sum():
                # One dimension can afford a table that reaches far beyond any likely price.
                return width + distance + (6 if self.dimension == 1 else 0)
        raise ValueError(
            f"payoff has its variance more than {_WIDTHS[-1]} standard deviations out, or none "
            "that is finite. Cap the payoff, and check that volatility, drift and maturity "
            "are in the same unit of time (20% is 0.2)."
        )

    def run(self, width: float, count: int) -> Run:
        law = self.laws(count)
        nodes = np.linspace(-width, width, count)
        if self.dimension == 1:
            samples, within = cell_moments(lambda z: self.sample(law, z[None]), nodes)
        else:
            samples = on_cube(partial(self.sample, law), nodes, self.dimension, len(self.centre))
            within = np.zeros(1)
        grids, origin = [nodes] * self.dimension, np.zeros(self.dimension)
        value = gaussian_mean(samples, grids, origin, 1.0)
        # The samples are centred, so that a large constant costs no digits.
        samples -= value
        size = gaussian_mean(np.abs(samples), grids, origin, 1.0)
        slope = [gaussian_mean(samples, grids, origin, 1.0, weigh=i) for i in range(len(grids))]

        # Narrower kernels would see the grid rather than the payoff.
        least = 2 * (nodes[1] - nodes[0])
        error, heat = 0.0, None
        # Row i: the risk of coordinate i that is left after its best proxy is sold.
        unhedged = law.axes - law.axes @ self.proxies
        if unhedged.any():
            heat = Heat(nodes, samples)
            variance = gaussian_mean(samples**2 + within, grids, law.shift, 1.0)
            residual = unhedged @ law.covariance @ unhedged.T
            error = self.error(heat, variance, width, least, law.shift, residual)

        def table() -> GridTable:
            return self.table(heat or Heat(nodes, samples), value, width, least, law)

        exposure = slope @ law.axes
        return Run(
            value=value,
            error=error,
            exposure=exposure,
            amounts=exposure @ self.proxies,
            size=size,
            log_opportunity=self.opportunity.log_start,
            feedback=self.opportunity.feedback(self.maturity),
            table=table,
            opportunity_accuracy=self.opportunity.accuracy,
        )

    def error(
        self, heat: Heat, variance: float, width: float, least: float, shift: Array, residual: Array
    ) -> float:
        """Integrate the unhedged variance over s, the root of the share of time that is left."""
        reach = width - np.linalg.norm(shift)

        def likely(s: float) -> tuple[list[Array], Array, float]:
            elapsed = 1 - s * s
            half = reach * np.sqrt(elapsed)
            # The narrowest integrand is a Gaussian: a squared kernel times the density.
            count = int(2 * half * np.sqrt(2 / s**2 + 1 / elapsed) / 1.1) + 2
            centre = shift * elapsed
            return [c + np.linspace(-half, half, count) for c in centre], centre, elapsed

        def moments(s: float) -> Array:
            grids, centre, elapsed = likely(s)
            slopes = [heat.at(grids, s * s, derivative=i) for i in range(self.dimension)]
            return np.array(
                [[gaussian_mean(a * b, grids, centre, elapsed) for a in slopes] for b in slopes]
            )

        def weight(left: float) -> float:
            return float(np.exp(self.opportunity.log_level(np.array(left * self.maturity))))

        span = -np.log(least)
        points, weights = roots_legendre(int(4 * span + reach / 2) + 2)
        error = 0.0
        for s, w in zip(np.exp(-span * (points + 1) / 2), weights, strict=True):
            error += span * w * s * s * weight(s * s) * np.sum(residual * moments(s))

        # What is resolved in the last moments is the rest of the payoff's variance, and the share
        # of it that cannot be hedged hardly changes any more.
        grids, _, elapsed = likely(least)
        grids = [grid + drift * least**2 for grid, drift in zip(grids, shift, strict=True)]
        rest = variance - gaussian_mean(heat.at(grids, least**2) ** 2, grids, shift, elapsed)
        last = moments(least)
        if np.trace(last) > 0:
            error += weight(least**2 / 2) * rest * np.sum(residual * last) / np.trace(last)
        return float(error)

    def table(
        self, heat: Heat, offset: float, width: float, least: float, law: GaussianTransition
    ) -> GridTable:
        count, ratio = _TABLE[self.dimension]
        grids = [np.linspace(-width, width, count)] * self.dimension
        left = times_left(max(least, 2 * width / count) ** 2, ratio)
        values = np.empty((len(left), *[count] * self.dimension))
        for row, share in enumerate(left[:-1]):
            values[row] = offset + heat.at(grids, share)
        # The payoff itself would alias on this grid; extrapolation keeps its smooth part.
        values[-1] = values[-2] + (values[-2] - values[-3]) * left[-2] / (left[-3] - left[-2])
        return GridTable(
            self.maturity * (1 - left),
            tuple(grids),
            values,
            law.axes,
            law.trend,
            _MARGIN,
            np.exp(self.opportunity.log_level(self.maturity * left)),
            self.opportunity.feedback(self.maturity * left),
            self.proxies,
        )
