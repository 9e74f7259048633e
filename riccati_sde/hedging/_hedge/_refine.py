"""Error estimates from runs on ever finer grids, for both markets."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ._table import Table

# The relative weight of the tails that every grid leaves out.
_TAILS = 2e-8


class Run(NamedTuple):
    """What one grid gives, in money at maturity."""

    value: float
    error: float
    exposure: Array  # d value / d log S, per asset, and last d value / d variance
    size: float  # the payoff's mean distance from its value
    table: Callable[[], Table]
    unseen: float = 0.0  # variance in details of the payoff that no run so far has resolved


class Accuracy(NamedTuple):
    value: float
    error: float
    exposure: Array
    size: float
    relative: float  # the worst of the three


def refine(runs: Iterable[Run], tol: float) -> tuple[Run, Accuracy]:
    """Take runs until the last agrees within `tol` with the two before it, or they run out.

    The error from a jump changes erratically with the grid, so two runs may agree by luck.
    """
    recent: list[Run] = []
    for run in runs:
        recent = [*recent[-2:], run]
        if len(recent) == 3 and _accuracy(*recent).relative <= tol:
            break
    return recent[-1]._replace(error=max(recent[-1].error, 0.0)), _accuracy(*recent)


def _accuracy(first: Run, second: Run, last: Run) -> Accuracy:
    def spread(name: str) -> Array:
        a, b, c = (getattr(run, name) for run in (first, second, last))
        return np.maximum(np.abs(c - b), np.abs(c - a) / 2)

    size = last.size + 1e-8 * abs(last.value) + np.finfo(float).tiny ** 0.25
    # Where a jump falls in its cell is a matter of luck, which the factor of two allows for.
    value = 2 * float(spread("value")) + _TAILS * size + 1e-14 * abs(last.value)
    exposure = 2 * spread("exposure") + _TAILS * np.abs(last.exposure)
    error = float(spread("error")) + 50 * _TAILS * abs(last.error) - min(last.error, 0.0)
    error += last.unseen
    relative = np.max(
        [
            value / size,
            # An error that is next to nothing cannot be had to relative accuracy.
            error / (max(last.error, 0.0) + 1e-6 * size**2),
            exposure[:-1].max() / (np.abs(last.exposure[:-1]).max() + size),
        ]
    )
    return Accuracy(value, error, exposure, size, relative)
