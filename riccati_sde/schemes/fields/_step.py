"""What a scheme for fields is given in one step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from ..._base import Array
from ...equations import ITO, Fields, Survey
from ...noise import Request


@dataclass(frozen=True)
class FieldStep:
    """The equation on the step from t to t + h. The `integrals` are over (integral, path).

    A scheme that halves its own steps asks `strictness` times more of them than usual.
    """

    survey: Survey
    order: float
    t: float
    h: float
    request: Request
    integrals: Array
    strictness: float = 1.0

    @property
    def fields(self) -> Fields:
        return self.survey.fields

    @property
    def is_additive(self) -> bool:
        return self.survey.noise in ("none", "additive")

    @property
    def has_constant_noise(self) -> bool:
        """Unlike what the survey found, this is certain; so the law may rest on it."""
        return not any(map(callable, self.fields.equation._fields[1:]))

    @property
    def W(self) -> Array | list[Array]:
        return self.fields.by_field(self.integrals[: self.request.noises])

    @property
    def H(self) -> Array | list[Array]:
        return self.fields.by_field(self.integrals[self.request.noises : 2 * self.request.noises])

    @cached_property
    def areas(self) -> Array | None:
        """A_ij over (i, j, path), if there are any."""
        return self.request.area_matrices(self.integrals) if len(self.request.pairs) else None

    def on(self, paths: Array) -> Self:
        return replace(self, integrals=self.integrals[:, paths])

    def differs_from(self, calculus: str) -> bool:
        """Tell whether the drift as written is another than in this calculus."""
        return not self.has_constant_noise and self.fields.equation.calculus not in (None, calculus)

    def drift(self, calculus: str, t: float, y: Array, values: list[Array] | None = None) -> Array:
        """`values` are those of all fields at (t, y), if they are at hand."""
        if not self.differs_from(calculus):
            return values[0] if values else self.fields.one(0, t, y)
        drift, *diffusions = values or self.fields.all(t, y)
        correction = self.correction(t, y, diffusions)
        return drift + correction if calculus == ITO else drift - correction

    def correction(self, t: float, y: Array, diffusions: list[Array]) -> Array:
        """Return what the Ito drift exceeds the Stratonovich one by: half the sum of Db[b]."""
        root, total = self.h**0.5, np.zeros_like(y)
        for k, b in enumerate(diffusions, 1):
            if k == len(diffusions) and self.survey.has_coupled_diagonal:
                # With random signs, what one entry does to another's noise cancels in the mean.
                signs = np.sign(self.W[-1])
                total += signs * self.fields.derivative(k, t, y, b, root * signs * b)
            else:
                total += self.fields.derivative(k, t, y, b, root * b)
        return total / (2 * root)

    def noise(
        self, diffusions: list[Array], weights: Array | list[Array] | None = None
    ) -> Array | float:
        """Return the sum of W_i b_i, or the same with other weights."""
        terms = map(np.multiply, self.W if weights is None else weights, diffusions)
        return sum(terms, next(terms, 0.0))

    def turns(self, diffusions: list[Array]) -> Array | list[float]:
        """Return the sum over i of A_ij b_i, for each j."""
        if self.areas is None:
            return [0.0] * len(diffusions)
        return np.einsum("ijp,inp->jnp", self.areas, diffusions)


# Takes the states, and the values of all fields there if they are at hand.
FieldScheme: TypeAlias = Callable[[FieldStep, Array, list[Array] | None], Array]
