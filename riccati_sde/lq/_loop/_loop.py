"""A plant under feedback, as terms that act on z = (x, 1)."""

from ..._base import Array, CoefficientLike, Span
from .._model import Dynamics, Factor, Plant, Problem, Regimes, Terms
from ._feedback import Law, as_feedback

_CACHED_ENTRIES = 1 << 21


class Loop:
    """`cost` is Q, R, N, terminal and reference, as `Problem` takes them."""

    def __init__(
        self,
        plant: Plant,
        law: Law,
        span: Span,
        factor: Factor | Regimes | None,
        *cost: CoefficientLike,
    ) -> None:
        dynamics = Dynamics(plant, span[0], factor)
        self.problem = Problem(dynamics, *cost, affine=True)
        self.feedback = as_feedback(law, dynamics, span, factor)
        self.constant = self.problem.constant and self.feedback.constant
        self.span = span
        self._fixed = self.problem.at(span[0]) if self.problem.constant else None
        self._known: dict[float, Terms] = {}

    def at(self, t: float) -> Terms:
        # The engine asks for one coefficient after another, each at the same list of times.
        t = self.span[0] if self.constant else t
        terms = self._known.get(t)
        if terms is None:
            terms = self.with_factor(t, None)
            if len(self._known) * (terms.noise.size + terms.drift.size + 100) > _CACHED_ENTRIES:
                self._known = {}
            self._known[t] = terms
        return terms

    def with_factor(self, t: float, y: Array | None) -> Terms:
        return (self._fixed or self.problem.at(t, y)).closed(self.feedback.at(t, y))

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_known": {}}
