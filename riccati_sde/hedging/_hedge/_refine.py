"""Error estimates from runs on ever finer grids."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ._table import Table

# The relative weight of the tails that every grid leaves out.
_TAILS = 2e-8
_ROUNDING = 1e-14  # of a value that is summed from many samples
_LEAST_SIZE = 1e-8  # of the value: what a payoff that is constant is measured against
_LEAST_ERROR = 1e-6  # of the squared size: a smaller error cannot be had to relative accuracy


class Run(NamedTuple):
    """What one grid gives, in money at maturity."""

    value: float
    error: float
    exposure: Array  # the gradient of the value in the market's state
    size: float  # the payoff's mean distance from its value
    table: Callable[[], Table]
    unseen: float = 0.0  # variance in details of the payoff that no run so far has resolved


class Accuracy(NamedTuple):
    value: float
    error: float
    exposure: Array
    size: float
    relative: float  # the worst of the three


def refine(runs: Iterable[Run], assets: int, tol: float) -> tuple[Run, Accuracy]:
    """Take runs until the last agrees within `tol` with the two before it, or they run out.

    The error from a jump changes erratically with the grid, so two runs may agree by luck.
    """
    recent: list[Run] = []
    for run in runs:
        recent = [*recent[-2:], run]
        if len(recent) == 3 and _accuracy(assets, *recent).relative <= tol:
            break
    return recent[-1]._replace(error=max(recent[-1].error, 0.0)), _accuracy(assets, *recent)


def _accuracy(assets: int, first: Run, second: Run, last: Run) -> Accuracy:
    def spread(name: str) -> Array:
        a, b, c = (getattr(run, name) for run in (first, second, last))
        return np.maximum(np.abs(c - b), np.abs(c - a) / 2)

    size = last.size + _LEAST_SIZE * abs(last.value) + np.finfo(float).tiny ** 0.25
    # Where a jump falls in its cell is a matter of luck, which the factor of two allows for.
    value = 2 * float(spread("value")) + _TAILS * size + _ROUNDING * abs(last.value)
    exposure = 2 * spread("exposure") + _TAILS * np.abs(last.exposure)
    error = float(spread("error")) + 50 * _TAILS * abs(last.error) - min(last.error, 0.0)
    error += last.unseen
    relative = np.max(
        [
            value / size,
            error / (max(last.error, 0.0) + _LEAST_ERROR * size**2),
            exposure[:assets].max() / (np.abs(last.exposure[:assets]).max() + size),
        ]
    )
    return Accuracy(value, error, exposure, size, relative)
