"""The value and the hedging error of a claim in a Black-Scholes market.

Log prices are whitened into coordinates z that are a standard Wiener process on [0, 1] under the
variance-optimal measure, whatever the correlation. The value F then solves the heat equation,
and the error is the integral over time of L E[grad F' R grad F], where R projects on the risk
that cannot be traded and E is the real-world mean.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import roots_legendre

from ..._base import Array
from .._markets import BlackScholes, Opportunity, square_root
from ._heat import Heat, gaussian_mean
from ._payoff import Payoff, cell_moments, evaluate, underlyings
from ._refine import Run
from ._table import Table, times_left

MAX_UNDERLYINGS = 3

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
_MARGIN = 4.5
_BATCH = 2**16
_LEAST_EIGENVALUE = 1e-12  # keeps perfectly correlated assets invertible
_MAX_LOG_RETURN = 150  # The square of a power of such a price would overflow.
_TAIL_MASS = 1e-8  # the share of the squared payoff that may lie in the outermost deviation


def lognormal_runs(
    market: BlackScholes, payoff: Payoff, maturity: float, opportunity: Opportunity
) -> Iterator[Run]:
    """Yield runs on ever finer grids."""
    claim = _Claim(market, payoff, maturity, opportunity)
    width = claim.width()
    for samples in _SAMPLES[claim.dimension]:
        yield claim.run(width, samples)


class _Claim:
    def __init__(
        self, market: BlackScholes, payoff: Payoff, maturity: float, opportunity: Opportunity
    ) -> None:
        self.payoff, self.maturity, self.opportunity = payoff, maturity, opportunity
        total = market.covariance * maturity
        premium = total @ opportunity.feedback(0.0)
        self.trend = market.drift - market.volatility**2 / 2 - premium / maturity
        self.centre = np.log(market.spot) + self.trend * maturity
        self.used = underlyings(payoff, self.centre, square_root(total), MAX_UNDERLYINGS)
        self.dimension = len(self.used)
        if self.dimension > MAX_UNDERLYINGS:
            raise ValueError(
                f"payoff may depend on at most {MAX_UNDERLYINGS} assets, but it depends on "
                f"{market.assets[self.used].tolist()} at least. The market may hold any number; "
                "model a large basket as one asset that is not tradable."
            )
        block = np.ix_(self.used, self.used)
        values, vectors = np.linalg.eigh(market.correlation[block])
        scales = np.sqrt(values.clip(_LEAST_EIGENVALUE) * maturity)
        self.root = market.volatility[self.used, None] * vectors * scales
        inverse = np.linalg.inv(self.root)
        self.shift = inverse @ premium[self.used]
        # Column j: the risk of asset j that is left after its best proxy is sold.
        unhedged = (np.eye(len(total)) - market.tracking().T)[:, self.used] @ inverse.T
        self.residual = unhedged.T @ total @ unhedged

    def sample(self, root: Array, z: Array) -> Array:
        """Return the payoff at the points z, shape (dimension, points)."""
        prices = np.empty((len(self.centre), z.shape[1]))
        prices[:] = np.exp(self.centre)[:, None]
        prices[self.used] *= np.exp(root @ z)
        return evaluate(self.payoff, prices.T)

    def on_grid(self, root: Array, nodes: Array) -> Array:
        """Return the payoff on the cube of `nodes`, in batches that stay in the cache."""
        values = np.empty([len(nodes)] * self.dimension)
        rows = max(1, _BATCH // (values[0].size * len(self.centre)))
        for first in range(0, len(nodes), rows):
            block = slice(first, first + rows)
            z = np.array(np.meshgrid(nodes[block], *[nodes] * (self.dimension - 1), indexing="ij"))
            values[block] = self.sample(root, z.reshape(len(z), -1)).reshape(z.shape[1:])
        return values

    def width(self) -> float:
        """Return a half-width beyond which the squared payoff has no weight to speak of."""
        distance = float(np.linalg.norm(self.shift))
        for width in _WIDTHS:
            if (width + distance) * np.abs(self.root).sum(axis=1).max() > _MAX_LOG_RETURN:
                break
            nodes = np.linspace(-width, width, round(2 ** (14 / self.dimension)))
            z = np.array(np.meshgrid(*[nodes] * self.dimension)).reshape(self.dimension, -1)
            radius = np.linalg.norm(z, axis=0)
            values = np.abs(self.sample(self.root, z + self.shift[:, None]))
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
        # A random rotation keeps jumps off the grid's lines, where their errors would add up.
        normals = np.random.default_rng(count).standard_normal((self.dimension,) * 2)
        turn = np.linalg.qr(normals)[0] if self.dimension > 1 else np.eye(1)
        root, shift = self.root @ turn, self.shift @ turn
        nodes = np.linspace(-width, width, count)
        if self.dimension == 1:
            samples, within = cell_moments(lambda z: self.sample(root, z[None]), nodes)
        else:
            samples, within = self.on_grid(root, nodes), np.zeros(1)
        grids, origin = [nodes] * self.dimension, np.zeros(self.dimension)
        value = gaussian_mean(samples, grids, origin, 1.0)
        axes = np.zeros((self.dimension, len(self.centre)))
        axes[:, self.used] = np.linalg.inv(root)
        # The samples are centred, so that a large constant costs no digits.
        samples -= value
        size = gaussian_mean(np.abs(samples), grids, origin, 1.0)
        slope = [gaussian_mean(samples, grids, origin, 1.0, weigh=i) for i in range(len(grids))]

        # Narrower kernels would see the grid rather than the payoff.
        least = 2 * (nodes[1] - nodes[0])
        error, heat = 0.0, None
        if self.residual.any():
            heat = Heat(nodes, samples)
            variance = gaussian_mean(samples**2 + within, grids, shift, 1.0)
            error = self.error(heat, variance, width, least, shift, turn.T @ self.residual @ turn)

        def table() -> Table:
            return self.table(heat or Heat(nodes, samples), value, width, least, axes)

        return Run(value, error, slope @ axes, size, table)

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
            return np.exp(self.opportunity.log_level(left * self.maturity))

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

    def table(self, heat: Heat, offset: float, width: float, least: float, axes: Array) -> Table:
        count, ratio = _TABLE[self.dimension]
        grids = [np.linspace(-width, width, count)] * self.dimension
        left = times_left(max(least, 2 * width / count) ** 2, ratio)
        values = np.empty((len(left), *[count] * self.dimension))
        for row, share in enumerate(left[:-1]):
            values[row] = offset + heat.at(grids, share)
        # The payoff itself would alias on this grid; extrapolation keeps its smooth part.
        values[-1] = values[-2] + (values[-2] - values[-3]) * left[-2] / (left[-3] - left[-2])
        return Table(self.maturity * (1 - left), tuple(grids), values, axes, self.trend, _MARGIN)
