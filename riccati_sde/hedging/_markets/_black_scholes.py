"""Correlated geometric Brownian motions, of which some may not be tradable."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base import (
    ROUNDING,
    SINGLE_ROUNDING,
    Array,
    as_array,
    as_matrix,
    as_number,
    indexed,
    require_memory,
)
from ..._numerics import Curve, is_over_time
from ._assets import asset_names, in_asset_order
from ._gaussian import GaussianTransition
from ._opportunity import Opportunity, check_interest, check_premium
from ._protocol import Market, Simulator, Traded, freeze
from ._transition import Investment

_MATRICES = 8  # So many arrays of the correlation's size are held at one time.
_SINGULAR = 1e-10  # A correlation with a smaller eigenvalue leaves the amounts under six digits.
_LEAST_EIGENVALUE = 1e-12  # It keeps the covariance of perfectly correlated assets invertible.


@dataclass(frozen=True, init=False, eq=False)
class BlackScholes(Market, Traded):
    r"""Assets that follow correlated geometric Brownian motions.

    .. math:: dS_i / S_i = \mu_i\, dt + \sigma_i\, dW_i, \qquad dW_i\, dW_j = \rho_{ij}\, dt

    Parameters
    ----------
    spot : float or array_like, shape (assets,)
        Prices at time 0. The index of a Series or DataArray names the assets, and other
        labelled arguments are matched to it.
    drift, volatility : float or array_like, shape (assets,)
        Real-world growth rates of the prices, and positive volatilities. One number serves all.
    correlation : float or array_like, shape (assets, assets), optional
        One number serves every pair. The default is independent assets. It may be singular, but
        not among the tradable assets.
    rate : float
        The riskless rate, continuously compounded.
    tradable : array_like of bool, shape (assets,), optional
        Which assets a hedge may hold. The default is all of them.
    dividend : float or array_like, shape (assets,)
        A continuous yield, or a foreign rate. `drift` stays that of the price.

    Attributes
    ----------
    assets : ndarray, shape (assets,)
        The names of the assets, or 0, 1, ... The parameters are attributes too.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> rs.hedging.BlackScholes([100, 80], 0.06, [0.3, 0.25], correlation=0.9).drift
    array([0.06, 0.06])
    """

    method = "heat-kernel"
    factors = ()

    spot: Array
    drift: Array
    volatility: Array
    correlation: Array
    rate: float
    tradable: Array
    dividend: Array
    assets: Array

    def __init__(
        self,
        spot: ArrayLike,
        drift: ArrayLike,
        volatility: ArrayLike,
        *,
        correlation: ArrayLike | None = None,
        rate: float = 0.0,
        tradable: ArrayLike | None = None,
        dividend: ArrayLike = 0.0,
    ) -> None:
        count = as_array(spot, "spot").size
        if count == 0:
            raise ValueError("spot must hold at least one price, got none.")
        require_memory(_MATRICES * 8.0 * count**2, f"{count:,} assets", "Model fewer of them.")
        others = {"drift": drift, "volatility": volatility, "correlation": correlation}
        assets = asset_names(spot, others | {"tradable": tradable, "dividend": dividend})
        freeze(
            self,
            spot=_per_asset(spot, "spot", assets, positive=True),
            drift=_per_asset(drift, "drift", assets),
            volatility=_per_asset(volatility, "volatility", assets, positive=True),
            correlation=_correlation(correlation, assets),
            rate=as_number(rate, "rate"),
            tradable=_tradable(tradable, assets),
            dividend=_per_asset(dividend, "dividend", assets),
            assets=assets,
        )
        if (
            np.linalg.eigvalsh(self.correlation[np.ix_(self.tradable, self.tradable)])[0]
            < _SINGULAR
        ):
            raise ValueError(
                "correlation is singular on the tradable assets, so one of them is redundant or "
                "offers an arbitrage. Mark it as not tradable."
            )

    @property
    def start(self) -> Array:
        return np.zeros(len(self.spot))

    @property
    def covariance(self) -> Array:
        return self.correlation * np.outer(self.volatility, self.volatility)

    def traded(self, maturity: float) -> Self:
        return self

    def log_law(self, maturity: float) -> tuple[Array, Array]:
        """Return the law under the variance-optimal measure."""
        premium = self.covariance @ self._best_mix(maturity)[0]
        trend = self.drift - self.volatility**2 / 2 - premium
        return trend * maturity, _square_root(self.covariance * maturity)

    def transitions(self, maturity: float, used: list[int]) -> Callable[[int], GaussianTransition]:
        values, vectors = np.linalg.eigh(self.correlation[np.ix_(used, used)])
        scales = np.sqrt(values.clip(_LEAST_EIGENVALUE) * maturity)
        root, axes = np.zeros((len(self.spot), len(used))), np.zeros((len(used), len(self.spot)))
        root[used] = self.volatility[used, None] * vectors * scales
        axes[:, used] = np.linalg.inv(root[used])
        return GaussianTransition(
            maturity,
            root,
            self.log_law(maturity)[0] / maturity,
            axes,
            held=np.flatnonzero(self.tradable),
            excess=(self.drift + self.dividend - self.rate) * maturity,
            covariance=self.covariance * maturity,
            feedback=self._best_mix(maturity)[0],
        ).rotated

    def investment(self, times: Array) -> Investment:
        return self.opportunity(times[-1]).investment(times)

    def _best_mix(self, maturity: float) -> tuple[Array, float]:
        """Return the growth-optimal amounts, and their squared Sharpe ratio over the horizon."""
        check_interest(self, maturity)
        held, excess = self.tradable, self.drift + self.dividend - self.rate
        # What is left of drift + dividend = rate is rounding.
        excess[np.abs(excess) <= np.spacing(abs(self.rate) + np.abs(self.dividend))] = 0
        mix = np.zeros(len(held))
        mix[held] = np.linalg.solve(self.covariance[np.ix_(held, held)], excess[held])
        squared_sharpe = float(mix @ excess * maturity)
        check_premium(squared_sharpe, "drift, volatility")
        return mix, squared_sharpe

    def opportunity(self, maturity: float) -> Opportunity:
        """Return L = exp(-(squared Sharpe ratio) (time left)), as the assets act as one mix."""
        mix, squared_sharpe = self._best_mix(maturity)
        return Opportunity(
            log_level=lambda left: -squared_sharpe * left / maturity,
            log_slope=np.zeros_like,
            myopic=mix,
            tracking=np.zeros_like(mix),
            log_start=-squared_sharpe,
            accuracy=ROUNDING * squared_sharpe,
        )

    def proxies(self) -> Array:
        held, matrix = self.tradable, self.covariance
        proxies = np.diag(held.astype(float))
        proxies[np.ix_(~held, held)] = np.linalg.solve(
            matrix[np.ix_(held, held)], matrix[np.ix_(held, ~held)]
        ).T
        return proxies

    def dynamics(self, maturity: float, steps: int) -> Simulator:
        trend = self.drift - self.volatility**2 / 2
        mixing = _square_root(self.correlation) * self.volatility
        return Simulator(lambda t, h, x, W: x + (h * trend + W @ mixing), 1)

    def as_factor(self, value: ArrayLike | None, name: str) -> list[Array]:
        if value is not None:
            raise ValueError(
                f"{name} applies to a Heston market only, or a FactorMarket; leave it out."
            )
        return []


def _square_root(matrix: Array) -> Array:
    """Return the symmetric root, which unlike Cholesky's exists for a singular correlation."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _per_asset(value: ArrayLike, name: str, assets: Array, *, positive: bool = False) -> Array:
    if isinstance(value, Curve) or is_over_time(value):
        raise TypeError(
            f"{name} must be constant in BlackScholes, but is a table over time. A FactorMarket "
            "takes a drift and a volatility that vary."
        )
    array = as_array(value, name)
    if array.ndim == 0:
        array = np.full(len(assets), array)
    if array.size != len(assets) or array.size != max(array.shape):
        raise ValueError(
            f"{name} must be one number, or a vector with an entry for each of the "
            f"{len(assets)} assets in spot; got shape {array.shape}."
        )
    if positive and array.min() <= 0:
        raise ValueError(f"{name} must be positive, got {array.min():g}.")
    if (table := indexed(value)) and table[1]:
        return in_asset_order(array.ravel(), max(table[1], key=len), assets, name)
    return array.ravel()


def _tradable(value: ArrayLike | None, assets: Array) -> Array:
    flags = _per_asset(True if value is None else value, "tradable", assets)
    # [0, 1] could as well be a list of indices, so only true booleans pass.
    if value is not None and not all(isinstance(x, bool | np.bool_) for x in np.ravel(value)):
        raise TypeError(f"tradable must hold True or False for each asset, got {value!r:.60}.")
    if not flags.any():
        raise ValueError("tradable must be True for at least one asset; there is nothing to hold.")
    return flags.astype(bool)


def _correlation(value: ArrayLike | None, assets: Array) -> Array:
    count = len(assets)
    if value is None:
        return np.eye(count)
    if count > 1 and as_array(value, "correlation").ndim == 0:
        value = np.where(np.eye(count), 1.0, as_number(value, "correlation"))
    matrix = as_matrix(value, "correlation")
    if matrix.shape != (count, count):
        raise ValueError(
            f"correlation must be one number or have shape {(count, count)}, as spot has "
            f"{count} assets; got shape {matrix.shape}."
        )
    for index in table[1][::-1] if (table := indexed(value)) else ():
        matrix = in_asset_order(matrix, index, assets, "correlation").T
    if max(np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max()) > SINGLE_ROUNDING:
        raise ValueError(
            "correlation must be symmetric with ones on its diagonal (not a covariance), got "
            f"{matrix.tolist()!r:.80}."
        )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -SINGLE_ROUNDING:
        raise ValueError(
            "correlation must be positive semidefinite, with entries in [-1, 1]; its least "
            f"eigenvalue is {least:.3g}."
        )
    return matrix
