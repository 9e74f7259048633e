"""Heston's model: one asset whose variance is a square-root process."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr

from ..._base import Array, as_array, as_number
from ...lq import Factor, IllPosedError, Plant
from ._affine import escape_time, flow
from ._opportunity import Opportunity, check_premium, least_wealth, times_left
from ._protocol import Dynamics, Market, freeze

_POSITIVE = ("spot", "kappa", "theta", "vol_of_vol")
# The step is not exact; it takes at least this many to the maturity, and to a unit of kappa t or
# of vol_of_vol^2 t / theta.
_LEAST_STEPS, _STEPS_PER_REVERSION = 64, 8
_NEAR_ZERO = 1.5  # Andersen's switch of laws, in variance over squared mean
_RICCATI_TOLS = 1e-9, 1e-5  # the tightest that the solver reaches, and the loosest that serves
_UNDERFLOW = 1e-250  # A smaller L has lost its digits.
_BEFORE_ESCAPE = 1 + 1e-9  # A moment so near its explosion is as good as infinite.
_MISTAKEN_VARIANCE = 0.75  # An estimate may differ by this share; a volatility differs by more.


@dataclass(frozen=True, eq=False)
class Heston(Market):
    """One tradable asset whose variance is a square-root process.

    dS / S = (rate + risk_premium v) dt + sqrt(v) dW,
    dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dB, with dW dB = correlation dt.

    These are the real-world dynamics. Feller's condition need not hold.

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
    rate : float
        The riskless rate, continuously compounded.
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

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            freeze(self, **{name: as_number(value, name, positive=name in _POSITIVE)})
        if self.variance < 0:
            raise ValueError(f"variance must not be negative, got {self.variance:g}.")
        if abs(self.correlation) > 1:
            raise ValueError(f"correlation must lie in [-1, 1], got {self.correlation:g}.")

    @property
    def start(self) -> Array:
        return np.array([0.0, self.variance])

    def opportunity(self, maturity: float) -> Opportunity:
        sigma, rho, premium = self.vol_of_vol, self.correlation, self.risk_premium
        left = times_left(self.rate, maturity)
        if premium == 0:
            return Opportunity(left, 0 * left, 0 * left, 0 * left[:, None], 0.0, 0.0)
        squared_sharpe = premium**2 * self.total_variance(maturity)
        check_premium(squared_sharpe, "risk_premium")
        # This is the equation of log_slope, whose escape is known before any grid is laid.
        reversion = np.array(self.kappa + 2 * rho * sigma * premium)
        limit = float(escape_time(sigma**2 * (0.5 - rho**2), reversion, np.array(-(premium**2))))
        if limit <= maturity:
            raise IllPosedError(
                f"maturity must be below {limit:.6g} in this market, got {maturity:g}: over a "
                "longer horizon the opportunity process is zero, and any wealth can be reached "
                "for nothing.",
                maturity - limit,
            )
        # The control is the amount times sqrt(v), which keeps the problem regular at v = 0.
        plant = Plant(0, lambda t, v: premium * np.sqrt(v), control_noise=[1])
        loadings = sigma * np.array([rho, np.sqrt(1 - rho**2)])
        factor = Factor(
            lambda t, v: self.kappa * (self.theta - v),
            lambda t, v: loadings * np.sqrt(v),
            self.variance,
            cover=(0.0, 2 * self.theta),
        )
        # The frontier needs log L to relative accuracy, and that is about -squared_sharpe.
        tol = float(np.clip(1e-3 * squared_sharpe, *_RICCATI_TOLS))
        policy = least_wealth(plant, left, tol, factor)
        # log L is affine in v (Cerny and Kallsen), so the misfit of a line is a second check.
        usable = policy.P.values.min(axis=0) > _UNDERFLOW
        nodes, logs = policy.factor.values[usable], np.log(policy.P.values[:, usable])
        slope, level = np.polyfit(nodes, logs.T, 1)
        misfit = np.abs(logs - level[:, None] - np.outer(slope, nodes)).max()
        accuracy = policy.attrs["error_estimate"] + misfit + tol / 100
        feedback = (premium + rho * sigma * slope)[:, None]
        return Opportunity(left, level, slope, feedback, self.variance, accuracy)

    def tracking(self) -> Array:
        return np.array([[1.0], [self.correlation * self.vol_of_vol]])

    def log_deviation(self, maturity: float) -> Array:
        return np.sqrt([self.total_variance(maturity)])

    def dynamics(self, maturity: float, steps: int) -> Dynamics:
        speed = max(self.kappa, min(self.vol_of_vol**2 / self.theta, 32 / maturity))
        needed = max(_LEAST_STEPS, _STEPS_PER_REVERSION * speed * maturity)
        # A power of two, so that doubling the steps refines the same Wiener path.
        return Dynamics(self._step, 2 ** max(0, int(np.ceil(np.log2(needed / steps)))))

    def as_factor(self, value: ArrayLike | None, name: str) -> list[Array]:
        if value is None:
            raise ValueError(f"{name} is needed, as the hedge in a Heston market depends on it.")
        array = as_array(value, name)
        if (array < 0).any():
            raise ValueError(f"{name} must not be negative, got {array.min():g}.")
        return [array]

    def doubt_of_factor(self, first: Array) -> str | None:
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

    def _step(self, h: float, state: Array, W: Array) -> Array:
        """Andersen's quadratic-exponential step: the variance has exact first two moments."""
        kappa, theta, sigma, rho = self.kappa, self.theta, self.vol_of_vol, self.correlation
        variance, normal = state[:, 1], W[:, 1] / np.sqrt(h)
        pull = -np.expm1(-kappa * h)
        mean = variance + (theta - variance) * pull
        spread = sigma**2 * pull / kappa * (mean - theta * pull / 2) / mean**2
        inverse = 2 / np.minimum(spread, _NEAR_ZERO)
        shift = inverse - 1 + np.sqrt(inverse * (inverse - 1))
        surprise = mean / (1 + shift) * (normal * (2 * np.sqrt(shift) + normal) - 1)
        # Near zero the law is an atom at zero and an exponential tail.
        low = np.flatnonzero(spread > _NEAR_ZERO)
        scale = (spread[low] + 1) / 2
        surprise[low] = mean[low] * (scale * (-np.log(scale) - log_ndtr(-normal[low])).clip(0) - 1)
        # The integral of v is its exact mean plus its share of the surprise, so that nothing is
        # lost in the division by a small vol_of_vol.
        integral = (theta * h + (variance - theta) * pull / kappa + surprise * h / 2).clip(0)
        result = np.empty_like(state)
        result[:, 0] = (
            state[:, 0]
            + self.rate * h
            + (self.risk_premium - 0.5) * integral
            + rho / sigma * (1 + kappa * h / 2) * surprise
            + np.sqrt((1 - rho**2) / h * integral) * W[:, 0]
        )
        result[:, 1] = (mean + surprise).clip(0)
        return result
