"""The statistics of the prices at the fixings, as recursions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base import Array


class Statistic(NamedTuple):
    """In each function, a is the statistic of the k earlier fixings."""

    moved: Callable[[Array, Array, int], Array]  # (a, S, k): its new value, if the price S moves it
    threshold: Callable[[Array, float, int], Array]  # (a, b, k): the price that moves it to b
    side: int  # only prices above a (1) or below it (-1) move an extreme; all move a mean (0)

    def update(self, a: Array, S: Array, k: int) -> Array:
        if k == 0:
            return S + 0 * a
        if not self.side:
            return self.moved(a, S, k)
        return np.maximum(a, S) if self.side > 0 else np.minimum(a, S)

    def of(self, history: Array) -> Array:
        """Return the statistic of the prices on the last axis; 1 if there are none."""
        a = np.ones(history.shape[:-1])
        for k in range(history.shape[-1]):
            a = self.update(a, history[..., k], k)
        return a


def _extreme(side: int) -> Statistic:
    return Statistic(lambda a, S, k: S + 0 * a, lambda a, b, k: b + 0 * a, side)


STATISTICS = {
    "mean": Statistic(lambda a, S, k: a + (S - a) / (k + 1), lambda a, b, k: b + k * (b - a), 0),
    "geometric-mean": Statistic(
        lambda a, S, k: a ** (k / (k + 1)) * S ** (1 / (k + 1)), lambda a, b, k: b * (b / a) ** k, 0
    ),
    "maximum": _extreme(1),
    "minimum": _extreme(-1),
}
