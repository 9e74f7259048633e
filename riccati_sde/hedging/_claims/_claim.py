"""A claim on the final prices, and perhaps on a statistic of the path."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, as_word, even_times
from ._payoff import Payoff, as_payoff, evaluate
from ._schedule import as_schedule, within_life
from ._statistic import STATISTICS, Statistic


@dataclass(frozen=True, init=False, eq=False)
class PathClaim:
    """A claim on one asset that pays payoff(S, a), where a is a statistic of its path.

    It goes wherever a payoff does: to `mean_variance` and to `backtest`.

    Parameters
    ----------
    payoff : callable
        Takes the final prices S, shape (points, 1), and the statistic a, shape (points,), and
        returns shape (points,). It may have kinks and jumps in both.
    statistic : {"mean", "geometric-mean", "maximum", "minimum"}
        Of the prices at the fixings.
    fixings : int or array_like
        Increasing times in [0, maturity], or a count n for maturity / n, 2 maturity / n, ...,
        maturity. The spot counts only if 0 is a fixing.

    Examples
    --------
    A call that is knocked out if a monthly fixing reaches 130:

    >>> import riccati_sde as rs
    >>> def knock_out(S, a):
    ...     return (S[..., 0] - 100).clip(0) * (a < 130)
    >>> claim = rs.hedging.PathClaim(knock_out, "maximum", 12)
    >>> market = rs.hedging.BlackScholes(100, 0.08, 0.2, rate=0.05)
    >>> round(float(rs.hedging.mean_variance(market, claim, 1.0).price), 3)
    4.26
    """

    payoff: Callable[[Array, Array], ArrayLike]
    statistic: str
    fixings: int | Array

    def __init__(
        self, payoff: Callable[[Array, Array], ArrayLike], statistic: str, fixings: ArrayLike
    ) -> None:
        if not callable(payoff):
            raise TypeError(
                "payoff must be a function of the final price and the statistic, such as "
                f"lambda S, a: np.maximum(a - 100, 0); got {type(payoff).__name__}."
            )
        schedule = as_schedule(fixings, "fixings")
        if isinstance(schedule, np.ndarray):
            schedule.flags.writeable = False
        word = as_word(statistic, "statistic", list(STATISTICS))
        vars(self).update(payoff=payoff, statistic=word, fixings=schedule)


class Claim(NamedTuple):
    """Either kind of claim over its life. An outcome is the final prices, then any statistic."""

    payoff: Callable[..., ArrayLike]
    maturity: float
    fixings: Array  # none for a European claim
    name: str  # of the statistic

    @property
    def statistic(self) -> Statistic:
        return STATISTICS[self.name]

    @property
    def fixes_at_maturity(self) -> bool:
        return self.maturity in self.fixings[-1:]

    @property
    def fixings_before_maturity(self) -> int:
        return int(self.fixings.searchsorted(self.maturity))

    def pay(self, outcomes: Array) -> Array:
        if not len(self.fixings):
            return evaluate(self.payoff, outcomes)
        prices, a = outcomes[:, :1], outcomes[:, 1]
        # The payoff need not be defined where the final price has passed the extreme.
        if self.statistic.side and self.fixes_at_maturity:
            a = self.statistic.update(a, prices[:, 0], 1)
        return evaluate(self.payoff, prices, a)

    def per_outcome(self, values: Array) -> Array:
        """Extend a value for each asset, on the last axis, to one for each entry of an outcome."""
        return values.repeat(2, axis=-1) if len(self.fixings) else values


def as_claim(payoff: Payoff | PathClaim, maturity: float, assets: int) -> Claim:
    if not isinstance(payoff, PathClaim):
        return Claim(as_payoff(payoff), maturity, np.empty(0), "")
    if assets != 1:
        raise ValueError(f"A PathClaim needs a market with one asset, but this one has {assets}.")
    fixings = payoff.fixings
    if isinstance(fixings, int):
        fixings = even_times((0, maturity), fixings)[1:]
    fixings = within_life(fixings, "fixings", maturity)
    return Claim(as_payoff(payoff.payoff), maturity, fixings, payoff.statistic)
