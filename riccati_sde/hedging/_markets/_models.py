"""The two market models, checked once where they are made."""

from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array, as_array, as_labels, as_matrix, as_number, warn

# Correlations that went through float32 are off by this much.
_ROUNDING = 1e-6
# From these sizes on, a parameter is more likely a percentage than a fraction.
_PERCENT = {"volatility": 5, "drift": 2, "rate": 1, "variance": 4, "theta": 4, "vol_of_vol": 10}


@dataclass(frozen=True, init=False, eq=False)
class BlackScholes:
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
        _freeze(
            self,
            spot=_per_asset(spot, "spot", assets, positive=True),
            drift=_per_asset(drift, "drift", assets),
            volatility=_per_asset(volatility, "volatility", assets, positive=True),
            correlation=_correlation(correlation, assets),
            rate=as_number(rate, "rate"),
            tradable=_tradable(tradable, assets),
            assets=assets,
        )
        if np.linalg.eigvalsh(self.correlation[np.ix_(self.tradable, self.tradable)])[0] < 1e-10:
            raise ValueError(
                "correlation is singular on the tradable assets, so one of them is redundant or "
                "offers an arbitrage. Mark it as not tradable."
            )


@dataclass(frozen=True, init=False, eq=False)
class Heston:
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

    spot: float
    variance: float
    kappa: float
    theta: float
    vol_of_vol: float
    correlation: float
    risk_premium: float
    rate: float

    def __init__(
        self,
        spot: float,
        variance: float,
        kappa: float,
        theta: float,
        vol_of_vol: float,
        correlation: float,
        risk_premium: float,
        *,
        rate: float = 0.0,
    ) -> None:
        _freeze(
            self,
            spot=as_number(spot, "spot", positive=True),
            variance=as_number(variance, "variance"),
            kappa=as_number(kappa, "kappa", positive=True),
            theta=as_number(theta, "theta", positive=True),
            vol_of_vol=as_number(vol_of_vol, "vol_of_vol", positive=True),
            correlation=as_number(correlation, "correlation"),
            risk_premium=as_number(risk_premium, "risk_premium"),
            rate=as_number(rate, "rate"),
        )
        if self.variance < 0:
            raise ValueError(f"variance must not be negative, got {self.variance:g}.")
        if abs(self.correlation) > 1:
            raise ValueError(f"correlation must lie in [-1, 1], got {self.correlation:g}.")


Market: TypeAlias = BlackScholes | Heston


def as_market(value: Any) -> Market:
    if not isinstance(value, Market):
        raise TypeError(
            "market must be a rs.hedging.BlackScholes or rs.hedging.Heston, got "
            f"{type(value).__name__}."
        )
    return value


def warn_of_percent(market: Market) -> None:
    """Call this once there is a result; the errors on the way there mention units themselves."""
    sizes = {name: np.abs(getattr(market, name, 0.0)).max() for name in _PERCENT}
    large = [f"{name} reaches {size:.0%}" for name, size in sizes.items() if size >= _PERCENT[name]]
    if large:
        warn(f"In this market {' and '.join(large)}. Parameters are fractions: 20% is 0.2.")


def assets_of(market: Market) -> Array:
    return as_labels(market.assets if isinstance(market, BlackScholes) else [0])


def covariance(market: BlackScholes) -> Array:
    return market.correlation * np.outer(market.volatility, market.volatility)


def total_variance(market: Heston, maturity: float) -> float:
    """Return the real-world mean of the integral of v."""
    memory = -np.expm1(-market.kappa * maturity) / market.kappa
    return float(market.theta * (maturity - memory) + market.variance * memory)


def log_deviation(market: Market, maturity: float) -> Array:
    """Return roughly the standard deviation of each log price at maturity."""
    if isinstance(market, Heston):
        return np.sqrt([total_variance(market, maturity)])
    return market.volatility * np.sqrt(maturity)


def regression(market: BlackScholes) -> Array:
    """Return the matrix whose column j holds the amounts that best track one unit of asset j."""
    held, matrix = market.tradable, covariance(market)
    result = np.diag(held.astype(float))
    result[np.ix_(held, ~held)] = np.linalg.solve(
        matrix[np.ix_(held, held)], matrix[np.ix_(held, ~held)]
    )
    return result


def tracking(market: Market) -> Array:
    """Return the matrix that takes a claim's exposures to the amounts that follow it best.

    Its rows are the log prices and then the variance; its columns are the assets.
    """
    if isinstance(market, Heston):
        return np.array([[1.0], [market.correlation * market.vol_of_vol]])
    return np.vstack([regression(market).T, np.zeros(len(market.spot))])


def square_root(matrix: Array) -> Array:
    """Return the symmetric root, which unlike Cholesky's exists for a singular correlation."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def market_variables(market: Market) -> dict[str, Any]:
    """Return the market as variables of a Dataset."""
    values = {f.name: getattr(market, f.name) for f in fields(market) if f.name != "assets"}
    return {
        f"market_{name}": (("asset", "asset_col")[: np.ndim(value)], np.array(value))
        for name, value in values.items()
    }


def stored_market(data: xr.Dataset) -> Market:
    """Invert `market_variables`."""
    kind: Any = Heston if "market_kappa" in data else BlackScholes
    return kind(**{f.name: data[f"market_{f.name}"] for f in fields(kind) if f.name != "assets"})


def asset_names(value: Any, axis: int = -1) -> Array | None:
    """Return the text names along an axis of a Series, DataFrame or DataArray, if it has any."""
    if isinstance(value, xr.DataArray) and value.ndim:
        names = value[value.dims[axis]].values
    elif hasattr(value, "axes"):
        names = value.axes[axis]
    else:
        return None
    if len(names) and all(isinstance(label, str) for label in names):
        return np.array([str(label) for label in names])
    return None


def in_asset_order(array: Array, names: Array | None, assets: Array, name: str) -> Array:
    """Sort the last axis by name, where both the market and the argument name their assets."""
    if names is None or not isinstance(assets[0], str):
        return array
    if sorted(names) != sorted(assets):
        raise ValueError(
            f"{name} must be labelled with the assets {assets.tolist()}, got {names.tolist()}."
        )
    return array[..., [names.tolist().index(asset) for asset in assets]]


def _freeze(market: Market, **values: Any) -> None:
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        object.__setattr__(market, name, value)


def _per_asset(value: Any, name: str, assets: Array, *, positive: bool = False) -> Array:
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


def _tradable(value: Any, assets: Array) -> Array:
    flags = _per_asset(True if value is None else value, "tradable", assets)
    # [0, 1] could as well be a list of indices, so only true booleans pass.
    if value is not None and not all(isinstance(x, bool | np.bool_) for x in np.ravel(value)):
        raise TypeError(f"tradable must hold True or False for each asset, got {value!r:.60}.")
    if not flags.any():
        raise ValueError("tradable must be True for at least one asset; there is nothing to hold.")
    return flags.astype(bool)


def _correlation(value: Any, assets: Array) -> Array:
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
