"""One asset whose drift and volatility are the user's own functions of time and a factor."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._base import Array, CoefficientLike, Shaped, as_array, as_number
from ..._factors import Factor, Motion, Regimes
from ..._numerics import Coefficient, takes_factor
from ._factor_transition import FactorTransition
from ._opportunity import check_interest
from ._protocol import Market, as_correlation, freeze
from ._tabulated import TabulatedMarket
from ._transition import Investment, invest
from ._user_coefficients import UserCoefficients

_INSIDE = 1e-3  # of a cell: how far from a wall the table is sampled
_TABLE_TIMES, _TABLE_NODES, _TABLE_LEVEL = 256, 513, 2  # Linear interpolation is off by 1e-4.


@dataclass(frozen=True, eq=False)
class FactorMarket(Market):
    r"""One tradable asset whose drift and volatility depend on time and on a factor y.

    In the real world,

    .. math:: dS / S = \text{drift}(t, y)\, dt + \text{volatility}(t, y)\, dW

    Parameters
    ----------
    spot : float
    drift, volatility : float, or function of (t, y)
        The drift is that of the price, without the dividend. With regimes, either may also be a
        vector with an entry for each. The volatility may vanish only at a boundary of the factor.
    factor : riccati_sde.lq.Factor or riccati_sde.lq.Regimes
        A diffusion with one noise B, or a Markov chain that is independent of W.
    correlation : float
        Of W and B.
    rate, dividend : float
        The riskless rate and the asset's yield, both continuously compounded.

    Examples
    --------
    A calm and a stormy regime:

    >>> import riccati_sde as rs
    >>> regimes = rs.lq.Regimes([[-1, 1], [3, -3]])
    >>> market = rs.hedging.FactorMarket(100, 0.06, [0.15, 0.35], regimes)
    >>> hedge = rs.hedging.mean_variance(market, lambda S: (S[..., 0] - 100).clip(0), 1.0)
    >>> round(float(hedge.price), 2)
    7.89
    """

    method = "lattice"
    factors = ("factor",)
    assets = np.arange(1)

    spot: float
    drift: Any  # a number, a function, or a vector over the regimes
    volatility: Any
    factor: Factor | Regimes
    _: KW_ONLY
    correlation: float = 0.0
    rate: float = 0.0
    dividend: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.factor, Factor | Regimes):
            raise TypeError(
                f"factor must be a rs.lq.Factor or rs.lq.Regimes, got {type(self.factor).__name__}."
            )
        freeze(
            self,
            spot=as_number(self.spot, "spot", positive=True),
            drift=self._as_coefficient(self.drift, "drift"),
            volatility=self._as_coefficient(self.volatility, "volatility"),
            correlation=as_correlation(self.correlation),
            rate=as_number(self.rate, "rate"),
            dividend=as_number(self.dividend, "dividend"),
        )
        if isinstance(self.factor, Factor):
            if (noises := Motion(self.factor, 0.0, 1).noises) != 1:
                raise ValueError(
                    f"factor must have one noise, but its diffusion has {noises} entries. Give "
                    "their root sum of squares, and the share of the price's as correlation=."
                )
        elif self.factor.generator is None or self.correlation:
            raise ValueError(
                "With Regimes, factor needs a generator, as time is continuous, and correlation "
                "must be 0, as the switches are independent of the price's noise."
            )
        volatility = self.magnitudes()["volatility"]
        if volatility < 0 or (not callable(self.volatility) and np.min(self.volatility) <= 0):
            raise ValueError(f"volatility must be positive, got {self.volatility!r:.60}.")

    @property
    def start(self) -> Array:
        return np.array([0.0, self.factor.start])

    def magnitudes(self) -> dict[str, float]:
        start = np.array([self.factor.start])
        drift, volatility = (c.at(0.0, start).item() for c in self._price_coefficients())
        return {
            "drift": drift,
            "volatility": volatility,
            "rate": self.rate,
            "dividend": self.dividend,
        }

    def log_law(self, maturity: float) -> tuple[Array, Array]:
        transition = self.transitions(maturity, [0])(0)
        return transition.trend * maturity, np.array([[transition.deviation]])

    def transitions(self, maturity: float, used: list[int]) -> Callable[[int], FactorTransition]:
        check_interest(self, maturity)
        return self._coefficients(maturity).transition

    def investment(self, times: Array) -> Investment:
        return invest(self.transitions(times[-1], [0]), times, on_dates=False, factors=1)

    def traded(self, maturity: float) -> TabulatedMarket:
        coefficients = self._coefficients(maturity)
        factor = coefficients.nodes(_TABLE_LEVEL, _TABLE_NODES)
        cells = np.linspace(0, maturity, _TABLE_TIMES + 1 if coefficients.varies else 2)
        cells, points = np.union1d(cells, coefficients.breaks), factor.nodes.copy()
        for end in factor.boundaries:  # The volatility may have a pole there.
            points[end] += _INSIDE * (points[3 * end + 1] - points[end])
        middles = (cells[1:] + cells[:-1]) / 2
        mu, sigma, b, c = np.stack([coefficients.at(t, points) for t in middles], axis=1)
        rows = [mu + coefficients.growth, sigma**2, b, c**2, self.correlation * np.sign(sigma * c)]
        generator = factor.rates - np.diag(factor.rates.sum(axis=1))
        return TabulatedMarket(
            self.spot,
            self.rate,
            self.dividend,
            float(self.factor.start),
            cells[:-1],
            factor.nodes.astype(float),
            np.stack(rows, axis=1),
            np.zeros((1, 1)) if factor.first.any() else generator,
            np.isin([0, -1], factor.boundaries).astype(float),
        )

    def _coefficients(self, maturity: float) -> UserCoefficients:
        growth, functions = self.rate - self.dividend, self._price_coefficients()
        return UserCoefficients(functions, self.factor, self.correlation, growth, maturity)

    def _price_coefficients(self) -> list[Coefficient]:
        given = {"drift": self.drift, "volatility": self.volatility}
        return [
            Coefficient(partial(_entry, value) if np.ndim(value) else value, name, Shaped((), ""))
            for name, value in given.items()
        ]

    def _as_coefficient(self, value: CoefficientLike, name: str) -> CoefficientLike:
        if callable(value):
            if not takes_factor(value):
                raise TypeError(
                    f"{name} must be a number or a function of two arguments, such as "
                    "lambda t, y: np.sqrt(y); one argument could be the time or the factor."
                )
            return value
        array = as_array(value, name)
        regimes = getattr(self.factor, "generator", None)
        if array.ndim and (regimes is None or array.shape != (len(regimes),)):
            raise ValueError(
                f"{name} must be a number, a function of (t, y), or with Regimes a vector with "
                f"an entry for each; got shape {array.shape}."
            )
        return array if array.ndim else array.item()


def _entry(values: Array, t: float, regime: int) -> float:
    return values[regime]
