"""What the solvers, the table and the backtest may ask of a market.

A market's state is log(S / spot) for each asset, and then its factor, if it has one.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array
from ._opportunity import Opportunity

# From these sizes on, a parameter is more likely a percentage than a fraction.
_PERCENT = {"volatility": 5, "drift": 2, "rate": 1, "variance": 4, "theta": 4, "vol_of_vol": 10}


class Dynamics(NamedTuple):
    """The real-world motion of the state."""

    advance: Callable[[float, Array, Array], Array]  # (h, state, Wiener increments) -> state
    substeps: int  # to each of the user's steps


@runtime_checkable
class Market(Protocol):
    """A frozen dataclass of checked parameters. Its methods serve the package, not its users."""

    method: ClassVar[str]  # the solver that suits the law of its prices
    factors: ClassVar[tuple[str, ...]]  # what its factor is called, if it has one
    spot: Any  # a number, or a vector over the assets
    rate: float
    assets: Array

    @property
    def start(self) -> Array:
        """The state at time 0."""

    def opportunity(self, maturity: float) -> Opportunity:
        """Solve the stochastic Riccati equation of the wealth."""

    def tracking(self) -> Array:
        """Return the matrix that takes exposures to the state to the amounts that follow best."""

    def log_deviation(self, maturity: float) -> Array:
        """Return roughly the standard deviation of each log price at maturity."""

    def dynamics(self, maturity: float, steps: int) -> Dynamics:
        """Return a step of the simulation, and how many of them each of `steps` needs."""

    def as_factor(self, value: ArrayLike | None, name: str) -> list[Array]:
        """Check the user's values of the factor, and return an array for each of `factors`."""

    def doubt_of_factor(self, first: Array) -> str | None:
        """Remark on paths whose factors, shape (path, factor), start far from the market's."""
        return None

    def doubt_of_units(self) -> str | None:
        sizes = {name: np.abs(getattr(self, name, 0.0)).max() for name in _PERCENT}
        large = " and ".join(f"{k} reaches {v:.0%}" for k, v in sizes.items() if v >= _PERCENT[k])
        return large and f"In this market {large}. Parameters are fractions: 20% is 0.2."

    def variables(self) -> dict[str, object]:
        """Return the market as variables of a Dataset."""
        values = {name: np.array(getattr(self, name)) for name in _arguments(self)}
        return {f"market_{k}": (("asset", "asset_col")[: v.ndim], v) for k, v in values.items()}

    @classmethod
    def restored(cls, data: xr.Dataset) -> Self:
        """Invert `variables`."""
        return cls(**{name: data[f"market_{name}"] for name in _arguments(cls)})


def as_market(value: object) -> Market:
    if not isinstance(value, Market):
        raise TypeError(
            "market must be a rs.hedging.BlackScholes or rs.hedging.Heston, got "
            f"{type(value).__name__}."
        )
    return value


def freeze(market: Market, **values: object) -> None:
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        object.__setattr__(market, name, value)


def _arguments(market: Any) -> list[str]:
    return [field.name for field in fields(market) if field.name != "assets"]
