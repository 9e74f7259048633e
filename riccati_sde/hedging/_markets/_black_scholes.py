"""Correlated geometric Brownian motions, of which some may not be tradable."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, as_array, as_matrix, as_number
from ...lq import Plant
from ._assets import asset_names, in_asset_order
from ._opportunity import Opportunity, check_premium, least_wealth, times_left
from ._protocol import Dynamics, Market, freeze

_ROUNDING = 1e-6  # Correlations that went through float32 are off by this much.
_SINGULAR = 1e-10  # A correlation with a smaller eigenvalue leaves the amounts under six digits.
_RICCATI_TOL = 1e-8  # The scalar equation is cheap, so it is solved far below any `tol`.


@dataclass(frozen=True, init=False, eq=False)
class BlackScholes(Market):
    """Assets that follow correlated geometric Brownian motions.

    dS_i / S_i = drift_i dt + volatility_i dW_i, with dW_i dW_j = correlation_ij dt.

    Parameters
    ----------
    spot : float or array_like, shape (assets,)
        Prices at time 0. The index of a Series or DataArray names the assets.
    drift, volatility : float or array_like, shape (assets,)
        Real-world growth rates and positive volatilities. One number serves every asset.
    correlation : float or array_like, shape (assets, assets), optional
        One number serves every pair. The default is independent assets.
    rate : float
        The riskless rate, continuously compounded.
    tradable : array_like of bool, shape (assets,), optional
        Which assets a hedge may hold. The default is all of them.

    Attributes
    ----------
    assets : ndarray, shape (assets,)
        The names of the assets, or 0, 1, ... The parameters are attributes too.
    """

    method = "heat-kernel"
    factors = ()

    spot: Array
    drift: Array
    volatility: Array
    correlation: Array
    rate: float
    tradable: Array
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
    ) -> None:
        count = as_array(spot, "spot").size
        if count == 0:
            raise ValueError("spot must hold at least one price, got none.")
        names = asset_names(spot)
        assets = np.arange(count) if names is None else names
        if len(set(assets)) != count:
            raise ValueError(f"spot must name each asset once, got {assets.tolist()}.")
        freeze(
            self,
            spot=_per_asset(spot, "spot", assets, positive=True),
            drift=_per_asset(drift, "drift", assets),
            volatility=_per_asset(volatility, "volatility", assets, positive=True),
            correlation=_correlation(correlation, assets),
            rate=as_number(rate, "rate"),
            tradable=_tradable(tradable, assets),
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

    def opportunity(self, maturity: float) -> Opportunity:
        left, held = times_left(self.rate, maturity), self.tradable
        excess, mix = self.drift - self.rate, np.zeros(len(held))
        mix[held] = np.linalg.solve(self.covariance[np.ix_(held, held)], excess[held])
        squared_sharpe = float(mix @ excess * maturity)
        check_premium(squared_sharpe, "drift, volatility")
        # The assets act as one, their best mix. log L is linear in time, so a Sharpe ratio of 1
        # over a unit of time tells all, and costs no digits where L is near 0 or 1.
        policy = least_wealth(Plant(0, 1, control_noise=[1]), left / maturity, _RICCATI_TOL)
        level = squared_sharpe * np.log(policy.P.values)
        accuracy = squared_sharpe * (policy.attrs["error_estimate"] + 1e-15)
        return Opportunity(left, level, 0 * left, policy.K.values * mix, 0.0, accuracy)

    def tracking(self) -> Array:
        held, matrix = self.tradable, self.covariance
        proxies = np.diag(held.astype(float))
        proxies[np.ix_(~held, held)] = np.linalg.solve(
            matrix[np.ix_(held, held)], matrix[np.ix_(held, ~held)]
        ).T
        return proxies

    def log_deviation(self, maturity: float) -> Array:
        return self.volatility * np.sqrt(maturity)

    def dynamics(self, maturity: float, steps: int) -> Dynamics:
        trend = self.drift - self.volatility**2 / 2
        mixing = square_root(self.correlation) * self.volatility
        return Dynamics(lambda h, x, W: x + (h * trend + W @ mixing), 1)

    def as_factor(self, value: ArrayLike | None, name: str) -> list[Array]:
        if value is not None:
            raise ValueError(f"{name} applies to a Heston market only; leave it out.")
        return []


def square_root(matrix: Array) -> Array:
    """Return the symmetric root, which unlike Cholesky's exists for a singular correlation."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _per_asset(value: ArrayLike, name: str, assets: Array, *, positive: bool = False) -> Array:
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
    names = asset_names(value, int(np.argmax(array.shape)))
    return in_asset_order(array.ravel(), names, assets, name)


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
    for axis in (1, 0):
        matrix = in_asset_order(matrix, asset_names(value, axis), assets, "correlation").T
    if max(np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max()) > _ROUNDING:
        raise ValueError(
            "correlation must be symmetric with ones on its diagonal (not a covariance), got "
            f"{matrix.tolist()!r:.80}."
        )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -_ROUNDING:
        raise ValueError(
            "correlation must be positive semidefinite, with entries in [-1, 1]; its least "
            f"eigenvalue is {least:.3g}."
        )
    return matrix
