"""Error estimates from runs on ever finer grids."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..._base import ROUNDING, Array
from ._table import Table

# The relative weight of the tails that every grid leaves out.
_TAILS = 2e-8
_RICCATI = 1e-12  # Rounding leaves this much error in log L.
# Successive changes shrink steadily if their ratio lies between these. A smaller one is likely to
# be luck.
_STEADY = 0.05, 0.45
_LEAST_SIZE = 1e-8  # A constant payoff has no size, so this share of its value stands in.
# An error below this share of the squared size cannot be had to relative accuracy.
_LEAST_ERROR = 1e-6


class Run(NamedTuple):
    """What one grid gives, in money at maturity."""

    value: float
    error: float
    exposure: Array  # the derivative of the value in each log price
    amounts: Array  # that track it best
    size: float  # the payoff's mean distance from its value
    log_opportunity: float
    feedback: Array  # (asset,)
    table: Callable[[], Table]
    opportunity_accuracy: float = 0.0  # of log L, if that is the same in every run
    is_gradual: bool = False  # Runs differ by a small factor in resolution, not by about two.
    unseen: float = 0.0  # variance in details of the payoff that no run so far has resolved
    unresolved: float = 0.0  # the relative error that singular coefficients leave in every run


class Accuracy(NamedTuple):
    value: float
    error: float
    exposure: Array
    amounts: Array
    feedback: Array
    log_opportunity: float
    size: float
    relative: float  # the worst of value, error, exposure and amounts


def refine(runs: Iterable[Run], tol: float) -> tuple[Run, Accuracy]:
    """Take runs until the last agrees within `tol` with the two before it, or they run out.

    The error from a jump changes erratically with the grid, so two runs may agree by luck.
    """
    recent: list[Run] = []
    for run in runs:
        # Only the last run's table is wanted, and a table may be large.
        recent = [*(earlier._replace(table=run.table) for earlier in recent[-2:]), run]
        if len(recent) == 3 and _accuracy(*recent).relative <= tol:
            break
    return recent[-1]._replace(error=max(recent[-1].error, 0.0)), _accuracy(*recent)


def _accuracy(first: Run, second: Run, last: Run) -> Accuracy:
    def spread(name: str) -> Array:
        a, b, c = (getattr(run, name) for run in (first, second, last))
        plain = np.maximum(np.abs(c - b), np.abs(c - a) / 2)
        if not last.is_gradual:
            return plain
        # Changes that shrink fast and steadily leave less than the last of them. Others may be of
        # first order, as the error of a jump is where a factor lets the volatility vanish.
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.divide(c - b, b - a)
        is_steady = (ratio > _STEADY[0]) & (ratio < _STEADY[1])
        return np.where(is_steady, np.abs(c - b), 2 * plain)

    size = last.size + _LEAST_SIZE * abs(last.value) + np.finfo(float).tiny ** 0.25
    shared = _TAILS + last.unresolved  # This share of the error does not show in the spread.
    # Where a jump falls in its cell is a matter of luck, which the factor of two allows for.
    value = 2 * float(spread("value")) + shared * size + ROUNDING * abs(last.value)
    exposure, amounts = (
        2 * spread(name) + shared * np.abs(getattr(last, name)) for name in ("exposure", "amounts")
    )
    log_opportunity = 2 * float(spread("log_opportunity")) + last.opportunity_accuracy + _RICCATI
    error = float(spread("error")) * (2 if last.is_gradual else 1)
    error += (50 * _TAILS + 2 * last.unresolved) * abs(last.error)
    error += last.unseen - min(last.error, 0.0)
    relative = np.max(
        [
            value / size,
            error / (max(last.error, 0.0) + _LEAST_ERROR * size**2),
            exposure.max() / (np.abs(last.exposure).max() + size),
            amounts.max() / (np.abs(last.amounts).max() + size),
        ]
    )
    return Accuracy(
        value, error, exposure, amounts, 2 * spread("feedback"), log_opportunity, size, relative
    )
