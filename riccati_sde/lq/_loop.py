"""A plant under feedback, as terms that act on z = (x, 1)."""

from typing import Any

from .._inputs import Array
from ._factor import Factor, Regimes, starting_value
from ._feedback import as_feedback
from ._plant import Dynamics, Plant
from ._problem import Problem, Terms


class Loop:
    """`cost` is Q, R, N, terminal and reference, as `Problem` takes them."""

    def __init__(
        self,
        plant: Plant,
        law: Any,
        span: tuple[float, float],
        factor: Factor | Regimes | None,
        *cost: Any,
    ) -> None:
        dynamics = Dynamics(plant, span[0], starting_value(factor))
        self.problem = Problem(dynamics, *cost, affine=True)
        self.feedback = as_feedback(law, dynamics, span, factor)
        self.constant = self.problem.constant and self.feedback.constant
        self._latest: tuple[float, Terms] | None = None

    def at(self, t: float) -> Terms:
        # Solvers ask for one coefficient at a time, all at the same t.
        latest = self._latest
        if latest is None or (latest[0] != t and not self.constant):
            self._latest = latest = t, self.with_factor(t, None)
        return latest[1]

    def with_factor(self, t: float, y: Array | None) -> Terms:
        return self.problem.at(t, y).closed(self.feedback.at(t, y))
