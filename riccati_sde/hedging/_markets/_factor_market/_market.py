"""One asset whose drift and volatility are the user's own functions of time and a factor."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ...._base import Array, CoefficientLike, Shaped, as_array, as_number
from ...._factors import Factor, Regimes
from ...._numerics import Coefficient, Curve, as_function, takes_factor
from .._factor_transition import FactorTransition
from .._opportunity import check_interest
from .._protocol import Market, as_correlation, freeze
from .._transition import Investment, invest
from ._coefficients import SOON, UserCoefficients, motion_of, values_of
from ._tabulated import TabulatedMarket
from ._tabulation import tabulate_market


@dataclass(frozen=True, eq=False)
class FactorMarket(Market):
    r"""One tradable asset whose drift and volatility depend on time and on a factor y.

    In the real world,

    .. math:: dS / S = \text{drift}(t, y)\, dt + \text{volatility}(t, y)\, dW

    Parameters
    ----------
    spot : float
    drift, volatility : float, function of (t, y), Curve, or DataArray over `time`
        The drift is that of the price, without the dividend. With regimes, a constant or a Curve
        may have an entry for each. The volatility may vanish only at a boundary of the factor.
        In time, both may have jumps, kinks, and events as short as a day.
    factor : riccati_sde.Factor or riccati_sde.Regimes
        A diffusion with one noise B, or a Markov chain that is independent of W.
    correlation : float
        Of W and B.
    rate, dividend : float
        The riskless rate and the asset's yield, both continuously compounded.

    Examples
    --------
    A calm and a stormy regime:

    >>> import riccati_sde as rs
    >>> regimes = rs.Regimes([[-1, 1], [3, -3]])
    >>> market = rs.hedging.FactorMarket(100, 0.06, [0.15, 0.35], regimes)
    >>> hedge = rs.hedging.mean_variance(market, lambda S: (S[..., 0] - 100).clip(0), 1.0)
    >>> round(float(hedge.price), 2)
    7.89
    """

    method = "lattice"
    factors = ("factor",)
    assets = np.arange(1)
    # Only the copy that `examined` returns has its own value of this.
    _examined: ClassVar[UserCoefficients | None] = None

    spot: float
    drift: Any  # a number, a function, a Curve, or a vector over the regimes
    volatility: Any
    factor: Factor | Regimes
    _: KW_ONLY
    correlation: float = 0.0
    rate: float = 0.0
    dividend: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.factor, Factor | Regimes):
            raise TypeError(
                f"factor must be a rs.Factor or rs.Regimes, got {type(self.factor).__name__}."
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
            if (noises := motion_of(self.factor).noises) != 1:
                raise ValueError(
                    f"factor must have one noise, but its diffusion has {noises} entries. Give "
                    "their root sum of squares, and the share of the price's as correlation=."
                )
        elif self.factor.generator is None or self.correlation:
            raise ValueError(
                "With Regimes, factor needs a generator, as time is continuous, and correlation "
                "must be 0, as the switches are independent of the price's noise."
            )
        self._require_positive_volatility()

    @property
    def start(self) -> Array:
        return np.array([0.0, self.factor.start])

    def examined(self, maturity: float) -> Self:
        market = copy(self)
        freeze(market, _examined=self._coefficients(maturity))
        return market

    def magnitudes(self) -> dict[str, float]:
        """Return the sizes at the factor's start: over the horizon if it is known, or at time 0."""
        if self._examined is None:
            drift, volatility = self._first_values()
        else:
            variation = self._examined.timeline.variation
            times, weights, _ = variation.quadrature(np.array(variation.span), 2)
            values = self._examined.over(times, np.array([self.factor.start]))
            drift = np.average(values.excess[:, 0], weights=weights) + self._examined.growth
            volatility = np.average(np.abs(values.volatility[:, 0]), weights=weights)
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
        table = tabulate_market(self._coefficients(maturity))
        start = float(self.factor.start)
        return TabulatedMarket(self.spot, self.rate, self.dividend, start, **table._asdict())

    def _coefficients(self, maturity: float) -> UserCoefficients:
        if self._examined is not None:
            return self._examined
        drift, volatility = self._price_coefficients()
        growth = self.rate - self.dividend
        return UserCoefficients(drift, volatility, self.factor, self.correlation, growth, maturity)

    def _price_coefficients(self) -> list[Coefficient]:
        given = {"drift": self.drift, "volatility": self.volatility}
        return [
            Coefficient(
                value, name, Shaped(_shape_of(value), "regime" if _shape_of(value) else "no axis")
            )
            for name, value in given.items()
        ]

    def _first_values(self) -> list[float]:
        """Return the drift and the volatility at the start, or just after a singular one."""
        coefficients, start = self._price_coefficients(), np.array([self.factor.start])

        def at(time: float) -> list[float]:
            return [values_of(c, np.array([time]), start).item() for c in coefficients]

        try:
            return at(0.0)
        except (ArithmeticError, ValueError):
            with suppress(ArithmeticError, ValueError):
                return at(SOON)
            raise

    def _require_positive_volatility(self) -> None:
        _, first = self._first_values()
        known = self.volatility.values if isinstance(self.volatility, Curve) else self.volatility
        if first < 0 or (not callable(known) and np.min(known) <= 0):
            raise ValueError(f"volatility must be positive, got {self.volatility!r:.60}.")

    def _as_coefficient(self, value: CoefficientLike, name: str) -> CoefficientLike:
        value = as_function(value, name)
        if not callable(value):
            array = as_array(value, name)
            value = array if array.ndim else array.item()
        elif not (isinstance(value, Curve) or takes_factor(value)):
            raise TypeError(
                f"{name} must be a number, a Curve or a function of two arguments, such as "
                "lambda t, y: np.sqrt(y); one argument could be the time or the factor."
            )
        regimes, shape = getattr(self.factor, "generator", None), _shape_of(value)
        if shape and (regimes is None or shape != (len(regimes),)):
            raise ValueError(
                f"{name} must be a number, a function of (t, y), or with Regimes a vector with "
                f"an entry for each, or a Curve of such values; got shape {shape}."
            )
        return value


def _shape_of(value: CoefficientLike) -> tuple[int, ...]:
    """Return the shape of one value. A function gives a number for each value of the factor."""
    if isinstance(value, Curve):
        return value.values.shape[1:]
    return () if callable(value) else np.asarray(value).shape
