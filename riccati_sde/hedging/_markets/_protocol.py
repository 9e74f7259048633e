"""What the solvers, the table and the backtest may ask of a market.

A market's state is log(S / spot) for each asset, and then its factor, if it has one. The methods
here serve the package, and are not offered to its users.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array, as_number
from ._transition import Investment, Transition

# From these sizes on, a parameter is more likely a percentage than a fraction.
_PERCENT = {
    "volatility": 5,
    "drift": 2,
    "rate": 1,
    "dividend": 1,
    "variance": 4,
    "theta": 4,
    "vol_of_vol": 10,
}
_UNDER_A_DAY = 1 / 400  # A shorter maturity is not in years, so sizes say nothing of percentages.
# No claim runs for so many years, and no asset has such a volatility in a day.
_DAYS, _YEARLY_VOLATILITY = 60, 0.07


class Simulator(NamedTuple):
    """The real-world motion of the state."""

    advance: Callable[[float, float, Array, Array], Array]  # (t, h, state, W's increments) -> state
    substeps: int  # to each of the user's steps

    @classmethod
    def halved(cls, advance: Callable[..., Array], needed: float, steps: int) -> Self:
        """Halve `steps` until there are enough, so that doubling them refines the same path."""
        return cls(advance, 2 ** max(0, int(np.ceil(np.log2(needed / steps)))))


class Profile(Protocol):
    """How a stored market changes with time. A hedge has rows at too few times to show it."""

    breaks: Array  # the times of its jumps and kinks

    def clock(self, times: Array | float) -> Array:
        """Return when a steady market of the same total variance has spent as much of it."""

    def correct(
        self, time: float, rows: Array, weights: Array, y: Array, tracking: Array, feedback: Array
    ) -> tuple[Array, Array]:
        """Return the tracking and the feedback at `time`, for the factor's values `y`.

        Those given are a blend, with these `weights`, of their values at the times `rows`.
        """


class Traded(Protocol):
    """What trading needs of a market. It is plain data, which a hedge stores."""

    factors: ClassVar[tuple[str, ...]]  # what its factor is called, if it has one
    spot: Any  # a number, or a vector over the assets; so is the dividend
    dividend: Any
    rate: float
    assets: Array

    @property
    def start(self) -> Array:
        """The state at time 0."""

    def proxies(self) -> Array:
        """Return the matrix whose row j holds the amounts that best track a unit in asset j."""
        return np.eye(len(self.assets))

    def tracking(self) -> Array:
        """Return the matrix that takes a gradient in the state to the amounts that follow it best.

        Only a market where that is constant has hedges on one grid, which need it.
        """
        return self.proxies()

    def dynamics(self, maturity: float, steps: int) -> Simulator:
        """Return a step of the simulation, and how many of them each of `steps` needs."""

    def profile(self, maturity: float) -> Profile | None:
        """Return how the coefficients change with time, unless they do not."""
        return None

    def as_factor(self, value: ArrayLike | None, name: str) -> list[Array]:
        """Check the user's values of the factor, and return an array for each of `factors`."""

    def note_on_factor(self, first: Array) -> str | None:
        """Remark on paths whose factors, shape (path, factor), start far from the market's."""
        return None

    def doubt_of_factor(self, first: Array) -> str | None:
        """The earlier name of `note_on_factor`."""
        return self.note_on_factor(first)

    def variables(self) -> dict[str, object]:
        """Return the market as variables of a Dataset."""
        values = {name: np.array(getattr(self, name)) for name in _arguments(self)}
        return {f"market_{k}": (("asset", "asset_col")[: v.ndim], v) for k, v in values.items()}

    @classmethod
    def restored(cls, data: xr.Dataset) -> Self:
        """Invert `variables`."""
        return cls(**{name: data[f"market_{name}"] for name in _arguments(cls)})


@runtime_checkable
class Market(Protocol):
    """A frozen dataclass of checked parameters."""

    method: ClassVar[str]  # the solver that suits a European claim under continuous trading
    factors: ClassVar[tuple[str, ...]]
    spot: Any
    dividend: Any
    rate: float
    assets: Array

    @property
    def start(self) -> Array:
        """The state at time 0."""

    def examined(self, maturity: float) -> Self:
        """Return the market for one public call, in which its functions are scanned only once.

        Nothing is kept for longer, since a user's function may change between calls.
        """
        return self

    def traded(self, maturity: float) -> Traded:
        """Return the market up to the maturity as plain data."""

    def log_law(self, maturity: float) -> tuple[Array, Array]:
        """Return roughly the mean of log(S / spot) at maturity, and a root of its covariance."""

    def transitions(self, maturity: float, used: list[int]) -> Callable[[int], Transition]:
        """Return the law of the `used` assets on the factor's nodes, by level of refinement."""

    def investment(self, times: Array) -> Investment:
        """Return the best continuous trading with no claim, up to the last of `times`."""

    def explosion_time(self, order: float) -> float:
        """Return from when on E S^order is known to be infinite."""
        return np.inf

    def magnitudes(self) -> dict[str, float]:
        """Return the sizes of the parameters that have units."""
        return {name: np.abs(getattr(self, name)).max() for name in _PERCENT if hasattr(self, name)}

    def doubt_of_units(self, maturity: float) -> str:
        """The earlier name of `note_on_units`."""
        return self.note_on_units(maturity)

    def note_on_units(self, maturity: float) -> str:
        """Remark on parameters that look like percentages, or a maturity that looks like days."""
        sizes = {name: abs(size) for name, size in self.magnitudes().items()}
        large = " and ".join(f"{k} reaches {v:.0%}" for k, v in sizes.items() if v >= _PERCENT[k])
        notes = []
        if large and maturity >= _UNDER_A_DAY:
            notes.append(f"In this market {large}. Parameters are fractions: 20% is 0.2.")
        volatility = max(sizes.get("volatility", 0.0), sizes.get("theta", 0.0) ** 0.5)
        if maturity >= _DAYS and volatility >= _YEARLY_VOLATILITY:
            notes.append(
                f"maturity={maturity:g} looks like days, and a volatility of {volatility:.0%} like "
                f"a yearly one. They share one unit of time: {maturity:g} days are "
                f"{maturity / 365:.3g} years, or {maturity / 252:.3g} if they are trading days."
            )
        return " ".join(notes)


def as_market(value: object) -> Market:
    if not isinstance(value, Market):
        raise TypeError(
            "market must be a BlackScholes, Heston or FactorMarket from rs.hedging, got "
            f"{type(value).__name__}."
        )
    return value


def as_correlation(value: float) -> float:
    correlation = as_number(value, "correlation")
    if abs(correlation) > 1:
        raise ValueError(f"correlation must lie in [-1, 1], got {correlation:g}.")
    return correlation


def freeze(market: Market, **values: object) -> None:
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        object.__setattr__(market, name, value)


def _arguments(market: Any) -> list[str]:
    return [field.name for field in fields(market) if field.name != "assets"]
