"""Heston's model: one asset whose variance is a square-root process."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base import SUMMED_ROUNDING, Array, as_array, as_number
from ..._factors import Factor, FactorRange, Motion, diffusion_nodes
from ...lq import IllPosedError
from ._affine import RealRiccati, escape_time, flow
from ._factor_transition import FactorTransition
from ._generators import MarketValues
from ._opportunity import Opportunity, check_interest, check_premium
from ._protocol import Market, Simulator, Traded, as_correlation, freeze
from ._square_root import quadratic_exponential
from ._timeline import Timeline
from ._transition import Investment

_POSITIVE = ("spot", "kappa", "theta", "vol_of_vol")
# The step is not exact; it takes at least this many to the maturity, and to a unit of kappa t or
# of vol_of_vol^2 t / theta.
_LEAST_STEPS, _STEPS_PER_REVERSION = 64, 8
_BEFORE_ESCAPE = 1 + 1e-9  # A moment so near its explosion is as good as infinite.
_MISTAKEN_VARIANCE = 0.75  # An estimate may differ by this share; a volatility differs by more.


@dataclass(frozen=True, eq=False)
class Heston(Market, Traded):
    r"""One tradable asset whose variance is a square-root process.

    .. math::

        dS / S = (\text{rate} - \text{dividend} + \text{risk premium} \cdot v)\, dt
                 + \sqrt{v}\, dW

        dv = \kappa (\theta - v)\, dt + \text{vol of vol} \cdot \sqrt{v}\, dB

    W and B have the given correlation. These are the real-world dynamics. Feller's condition
    need not hold.

    Parameters
    ----------
    spot, variance : float
        The price (positive) and its variance (not negative) at time 0.
    kappa, theta, vol_of_vol : float
        The speed of mean reversion, the long-run variance and its volatility; all positive.
    correlation : float
        Between -1 and 1.
    risk_premium : float
        The excess return per unit of variance.
    rate, dividend : float
        The riskless rate and the asset's yield, both continuously compounded.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> market = rs.hedging.Heston(100, 0.04, 2, 0.05, 0.4, -0.7, 2)
    >>> round(rs.hedging.frontier(market, 1, 100, 110)["std"].item(), 1)
    18.4
    """

    method = "fourier"
    factors = ("variance",)
    assets = np.arange(1)

    spot: float
    variance: float
    kappa: float
    theta: float
    vol_of_vol: float
    correlation: float
    risk_premium: float
    _: KW_ONLY
    rate: float = 0.0
    dividend: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            freeze(self, **{name: as_number(value, name, positive=name in _POSITIVE)})
        if self.variance < 0:
            raise ValueError(f"variance must not be negative, got {self.variance:g}.")
        as_correlation(self.correlation)

    @property
    def start(self) -> Array:
        return np.array([0.0, self.variance])

    def opportunity(self, maturity: float) -> Opportunity:
        """Return L = exp(k0 + k1 v), where k1' = a k1^2 - b k1 + c and k0' = kappa theta k1."""
        sigma, rho, premium = self.vol_of_vol, self.correlation, self.risk_premium
        check_interest(self, maturity)
        check_premium(premium**2 * self.total_variance(maturity), "risk_premium")
        a, b, c = sigma**2 * (0.5 - rho**2), self.kappa + 2 * rho * sigma * premium, -(premium**2)
        limit = float(escape_time(a, np.array(b), np.array(c)))
        if limit <= maturity:
            raise IllPosedError(
                f"maturity must be below {limit:.6g} in this market, got {maturity:g}: over a "
                "longer horizon the opportunity process is zero, and any wealth can be reached "
                "for nothing.",
                maturity - limit,
            )
        log_slope = RealRiccati(a, b, c)

        def log_level(left: Array) -> Array:
            return self.kappa * self.theta * log_slope.integral(left)

        with np.errstate(all="ignore"):
            horizon = np.array(maturity)
            log_start = float(log_level(horizon) + log_slope(horizon) * self.variance)
        check_premium(np.nan_to_num(-log_start, nan=np.inf), "The market's parameters")
        # Near its pole, k1 magnifies the rounding of the parameters.
        accuracy = SUMMED_ROUNDING * abs(log_start) / (1 - maturity / limit)
        myopic, tracking = np.array([premium]), np.array([rho * sigma])
        return Opportunity(log_level, log_slope, myopic, tracking, log_start, accuracy)

    def _variance_as_factor(self) -> Factor:
        return Factor(
            lambda t, v: self.kappa * (self.theta - v),
            lambda t, v: self.vol_of_vol * np.sqrt(v),
            self.variance,
        )

    def tracking(self) -> Array:
        return np.array([[1.0], [self.correlation * self.vol_of_vol]])

    def traded(self, maturity: float) -> Self:
        return self

    def log_law(self, maturity: float) -> tuple[Array, Array]:
        mean = np.array([(self.rate - self.dividend) * maturity])
        return mean, np.sqrt([[self.total_variance(maturity)]])

    def transitions(self, maturity: float, used: list[int]) -> Callable[[int], FactorTransition]:
        check_interest(self, maturity)
        check_premium(self.risk_premium**2 * self.total_variance(maturity), "risk_premium")
        extent = FactorRange(Motion(self._variance_as_factor(), 0.0, 1), (0.0, maturity))
        coefficients = _HestonCoefficients(self, maturity)
        return lambda level: FactorTransition(coefficients, diffusion_nodes(extent, level))

    def investment(self, times: Array) -> Investment:
        return self.opportunity(times[-1]).investment(times)

    def dynamics(self, maturity: float, steps: int) -> Simulator:
        speed = max(self.kappa, min(self.vol_of_vol**2 / self.theta, 32 / maturity))
        needed = max(_LEAST_STEPS, _STEPS_PER_REVERSION * speed * maturity)
        return Simulator.halved(self._step, needed, steps)

    def as_factor(self, value: ArrayLike | None, name: str) -> list[Array]:
        if value is None:
            raise ValueError(f"{name} is needed, as the hedge in a Heston market depends on it.")
        array = as_array(value, name)
        if (array < 0).any():
            raise ValueError(f"{name} must not be negative, got {array.min():g}.")
        return [array]

    def note_on_factor(self, first: Array) -> str | None:
        worst = first.flat[np.abs(first - self.variance).argmax()]
        if abs(worst - self.variance) <= _MISTAKEN_VARIANCE * max(self.variance, self.theta):
            return None
        return (
            f"variances start at {worst:g}, but the hedge was made for {self.variance:g}. Pass "
            "squared volatilities (20% is 0.04), and make the market from the first of them."
        )

    def total_variance(self, maturity: float) -> float:
        """Return the real-world mean of the integral of v."""
        memory = -np.expm1(-self.kappa * maturity) / self.kappa
        return float(self.theta * (maturity - memory) + self.variance * memory)

    def explosion_time(self, order: float) -> float:
        terms = self.coefficients(np.array([order], float), self.kappa, self.risk_premium)
        return escape_time(*terms).item() / _BEFORE_ESCAPE

    def coefficients(
        self, z: Array, reversion: float, premium: float
    ) -> tuple[float, Array, Array]:
        """Return B's equation where v reverts at `reversion` and the excess return is premium v."""
        b = reversion - self.correlation * self.vol_of_vol * z
        return self.vol_of_vol**2 / 2, b, z * (z - 1) / 2 + premium * z

    def log_moment(
        self, z: Array, reversion: float, premium: float, span: float, variance: float
    ) -> Array:
        """Return log E exp(z x) for real z from a start at `variance`; inf where there is none."""
        a, b, c = self.coefficients(z, reversion, premium)
        finite = escape_time(a, b, c) > span * _BEFORE_ESCAPE
        B, integral = flow(a, b[finite], c[finite], span)(np.zeros(1))
        result = np.full(len(z), np.inf)
        result[finite] = (self.kappa * self.theta * integral + B * variance).real
        return result

    def _step(self, t: float, h: float, state: Array, W: Array) -> Array:
        """Andersen's quadratic-exponential step: the variance has exact first two moments."""
        kappa, theta, sigma, rho = self.kappa, self.theta, self.vol_of_vol, self.correlation
        variance, normal = state[:, 1], W[:, 1] / np.sqrt(h)
        pull = -np.expm1(-kappa * h)
        mean = variance + (theta - variance) * pull
        spread = sigma**2 * pull / kappa * (mean - theta * pull / 2) / mean**2
        surprise = mean * quadratic_exponential(spread, normal)
        # The integral of v is its exact mean plus its share of the surprise, so that nothing is
        # lost in the division by a small vol_of_vol.
        integral = (theta * h + (variance - theta) * pull / kappa + surprise * h / 2).clip(0)
        result = np.empty_like(state)
        result[:, 0] = (
            state[:, 0]
            + (self.rate - self.dividend) * h
            + (self.risk_premium - 0.5) * integral
            + rho / sigma * (1 + kappa * h / 2) * surprise
            + np.sqrt((1 - rho**2) / h * integral) * W[:, 0]
        )
        result[:, 1] = (mean + surprise).clip(0)
        return result


class _HestonCoefficients:
    """Heston's model as a factor market."""

    is_rough = False

    def __init__(self, market: Heston, maturity: float) -> None:
        self._market, self.timeline = market, Timeline.constant(maturity)
        self.correlation, self.growth = market.correlation, market.rate - market.dividend

    def over(self, times: Array, points: Array) -> MarketValues:
        market, v = self._market, np.tile(points, (len(times), 1))
        return MarketValues(
            excess=market.risk_premium * v,
            volatility=np.sqrt(v),
            drift=market.kappa * (market.theta - v),
            diffusion=market.vol_of_vol * np.sqrt(v),
        )
