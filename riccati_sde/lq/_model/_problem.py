"""A plant and its cost, gathered into three arrays that act on (z, u).

The state is z = x, or z = (x, 1) where there is a known drift, additive noise or a reference.
The constant last entry turns those affine terms into ordinary linear ones.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..._base import Array, CoefficientLike, Span
from ..._numerics import Coefficient, Signals, coefficient_signals, takes_factor
from ._dynamics import Dynamics
from ._terms import Terms

# Gives the value of a coefficient, at one time or at many.
Values: TypeAlias = Callable[[Coefficient], Array]


class Problem:
    """Evaluates `Terms` at a time, with a leading axis over any factor values."""

    def __init__(
        self,
        dynamics: Dynamics,
        Q: CoefficientLike = None,
        R: CoefficientLike = None,
        N: CoefficientLike = None,
        terminal: CoefficientLike = None,
        reference: CoefficientLike = None,
        *,
        affine: bool | None = None,
    ) -> None:
        n, m = dynamics.n, dynamics.m
        self.dynamics, self.n, self.m = dynamics, n, m
        self.Q = dynamics.read(Q, "Q", "state", "state_col", symmetric=True)
        self.R = dynamics.read(R, "R", "input", "input_col", symmetric=True)
        self.N = dynamics.read(N, "N", "state", "input")
        if dynamics.has_factor and callable(terminal) and not takes_factor(terminal):
            raise TypeError(
                "With a factor, terminal must be an array or a function of two arguments (t, y)."
            )
        self.G = dynamics.read(terminal, "terminal", "state", "state_col", symmetric=True)
        self.reference = dynamics.read(reference, "reference", "state")
        offsets = [dynamics.b, *dynamics.s, dynamics.disturbance, self.reference]
        self.affine = not all(c.zero for c in offsets) if affine is None else affine
        self.has_cost = any(weight is not None for weight in (Q, R, N, terminal))
        self.size = n + self.affine
        self.coefficients = [*dynamics.coefficients, self.Q, self.R, self.N, self.reference]
        self.constant = all(c.function is None for c in self.coefficients)
        self._varying: dict[bytes | None, list[Coefficient]] = {}

    def at(self, t: float, y: Array | None = None) -> Terms:
        return self._terms(lambda c: c.at(t, y), () if y is None else y.shape)

    def over(self, times: Array, y: Array | None = None) -> Terms:
        """Return the terms with a first axis over the times."""
        varying = self.varying(y)

        def values(c: Coefficient) -> Array:
            return c.over(times, y) if c in varying else c.at(times[0], y)

        return self._terms(values, (len(times), *(() if y is None else y.shape)))

    def varying(self, y: Array | None) -> list[Coefficient]:
        """Return the coefficients that depend on time at these values of the factor."""
        key = None if y is None else y.tobytes()
        if key not in self._varying:
            self._varying[key] = [c for c in self.coefficients if c.uses_time(y)]
        return self._varying[key]

    def signals(
        self, span: Span, y: Array | None, further: Sequence[Coefficient] = ()
    ) -> Signals | None:
        """Return what the scan watches: the problem's coefficients, and any `further` ones."""
        dynamics = self.dynamics
        return coefficient_signals(
            span,
            [*self.coefficients, *further],
            y,
            noises=[*dynamics.C, *dynamics.D, *dynamics.s],
            targets=[self.reference],
        )

    def terminal(self, t: float, y: Array | None = None) -> Array:
        weight = np.zeros((*(() if y is None else y.shape), self.size, self.size))
        weight[..., : self.dynamics.n, : self.dynamics.n] = self.G.at(t, y)
        return self._centred(weight, lambda c: c.at(t, y))

    def _terms(self, value: Values, batch: tuple[int, ...]) -> Terms:
        dynamics, rows, spread = self.dynamics, self._rows(value, batch), None
        if self.affine and not dynamics.disturbance.zero:
            spread = np.zeros((*batch, self.size, self.size))
            spread[..., : dynamics.n, : dynamics.n] = value(dynamics.disturbance)
        drift, noise, weight = rows[..., 0, :, :], rows[..., 1:, :, :], self._weight(value, batch)
        return Terms(drift, noise, weight, dynamics.chain, dynamics.dt, spread)

    def _rows(self, value: Values, batch: tuple[int, ...]) -> Array:
        n, size, dynamics = self.dynamics.n, self.size, self.dynamics
        rows = np.zeros((*batch, 1 + dynamics.noises, size, size + self.m))
        for i, (state, control, offset) in enumerate(dynamics.rows):
            rows[..., i, :n, :n] = value(state)
            rows[..., i, :n, size:] = value(control)
            if self.affine:
                rows[..., i, :n, size - 1] = value(offset)
        if self.affine and dynamics.dt:
            rows[..., 0, -1, size - 1] = 1
        return rows

    def _weight(self, value: Values, batch: tuple[int, ...]) -> Array:
        n, size = self.dynamics.n, self.size
        weight = np.zeros((*batch, size + self.m, size + self.m))
        weight[..., :n, :n] = value(self.Q)
        weight[..., :n, size:] = value(self.N)
        weight[..., size:, :n] = weight[..., :n, size:].mT
        weight[..., size:, size:] = value(self.R)
        return self._centred(weight, value)

    def _centred(self, weight: Array, value: Values) -> Array:
        """Turn a weight on x into the same weight on x - reference."""
        if self.affine and not self.reference.zero:
            n, one, reference = self.dynamics.n, self.size - 1, value(self.reference)
            weight[..., :, one] = -(weight[..., :, :n] * reference[..., None, :]).sum(-1)
            weight[..., one, :] = -(weight[..., :n, :] * reference[..., :, None]).sum(-2)
        return weight
