"""A plant and its cost, gathered into three arrays that act on (z, u).

The state is z = x, or z = (x, 1) where there is a known drift, additive noise or a reference.
The constant last entry turns those affine terms into ordinary linear ones.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from ..._base import Array, CoefficientLike, Span
from ..._numerics import Coefficient, Curve, Signals, coefficient_signals, takes_factor
from ._dynamics import Dynamics
from ._terms import Terms


class Values(NamedTuple):
    """Gives the value `of` any coefficient, at one time or at many. `batch` is its leading axes."""

    of: Callable[[Coefficient], Array]
    batch: tuple[int, ...]


class ControlProblem:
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
        self.dynamics, self.n, self.m = dynamics, dynamics.n, dynamics.m
        self.Q = dynamics.read(Q, "Q", "state", "state_col", symmetric=True)
        self.R = dynamics.read(R, "R", "input", "input_col", symmetric=True)
        self.N = dynamics.read(N, "N", "state", "input")
        # With one argument, a terminal weight could be meant as a function of the factor.
        is_ambiguous = callable(terminal) and not isinstance(terminal, Curve)
        if dynamics.has_factor and is_ambiguous and not takes_factor(terminal):
            raise TypeError(
                "With a factor, terminal must be an array or a function of two arguments (t, y)."
            )
        self.G = dynamics.read(terminal, "terminal", "state", "state_col", symmetric=True)
        self.reference = dynamics.read(reference, "reference", "state")
        offsets = [dynamics.b, *dynamics.s, dynamics.disturbance, self.reference]
        self.affine = not all(c.zero for c in offsets) if affine is None else affine
        self.has_cost = any(weight is not None for weight in (Q, R, N, terminal))
        self.size = self.n + 1 if self.affine else self.n
        self.coefficients = [*dynamics.coefficients, self.Q, self.R, self.N, self.reference]
        self.origin: Array | None = None
        self._varying: dict[bytes | None, list[Coefficient]] = {}

    @property
    def constant(self) -> bool:
        return all(c.function is None for c in self.coefficients)

    def about(self, origin: Array) -> Self:
        """Return the affine problem whose state is x - origin."""
        moved = copy(self)
        moved.origin = origin if origin.any() else None
        return moved

    def shifted(self, matrices: Array) -> Array:
        """Return what acts on z, and perhaps on u, as it acts on the state about the origin."""
        if self.origin is None:
            return matrices
        matrices = matrices.copy()
        matrices[..., self.n] += matrices[..., : self.n] @ self.origin
        return matrices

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

    def values_at(self, t: float, y: Array | None) -> Values:
        return Values(lambda c: c.at(t, y), () if y is None else y.shape)

    def values_over(self, times: Array, y: Array | None) -> Values:
        varying = self.varying(y)
        return Values(
            lambda c: c.over(times, y) if c in varying else c.at(times[0], y),
            (len(times), *(() if y is None else y.shape)),
        )

    def at(self, t: float, y: Array | None = None) -> Terms:
        values = self.values_at(t, y)
        return self._terms(values, self._centred(self._weight(values), values))

    def over(self, times: Array, y: Array | None = None) -> Terms:
        """Return the terms with a first axis over the times."""
        values = self.values_over(times, y)
        return self._terms(values, self._centred(self._weight(values), values))

    def with_target(self, times: Array, y: Array | None) -> tuple[Terms, Array]:
        """Return the terms with the weight as it was given, and the state that it is about."""
        values = self.values_over(times, y)
        return self._terms(values, self._weight(values)), self._target(values)

    def terminal(self, t: float, y: Array | None = None) -> Array:
        values = self.values_at(t, y)
        return self._centred(self._terminal(values), values)

    def terminal_with_target(self, t: float, y: Array | None) -> tuple[Array, Array]:
        values = self.values_at(t, y)
        weight = self._terminal(values)
        return weight, self._target(values) if weight.any() else np.zeros(self.dynamics.n)

    def _terms(self, values: Values, weight: Array) -> Terms:
        dynamics, rows, spread = self.dynamics, self.shifted(self._rows(values)), None
        if self.origin is not None and dynamics.dt:
            rows[..., 0, : self.n, self.n] -= self.origin
        if self.affine and not dynamics.disturbance.zero:
            spread = np.zeros((*values.batch, self.size, self.size))
            spread[..., : dynamics.n, : dynamics.n] = values.of(dynamics.disturbance)
        return Terms(
            drift=rows[..., 0, :, :],
            noise=rows[..., 1:, :, :],
            weight=weight,
            chain=dynamics.chain,
            dt=dynamics.dt,
            disturbance=spread,
        )

    def _rows(self, values: Values) -> Array:
        """Return the drift and the noises in one stack."""
        n, size, dynamics = self.dynamics.n, self.size, self.dynamics
        rows = np.zeros((*values.batch, 1 + dynamics.noises, size, size + self.m))
        for i, row in enumerate(dynamics.rows):
            rows[..., i, :n, :n] = values.of(row.state)
            rows[..., i, :n, size:] = values.of(row.control)
            if self.affine:
                rows[..., i, :n, size - 1] = values.of(row.offset)
        if self.affine and dynamics.dt:
            rows[..., 0, -1, size - 1] = 1
        return rows

    def _weight(self, values: Values) -> Array:
        n, size = self.dynamics.n, self.size
        weight = np.zeros((*values.batch, size + self.m, size + self.m))
        weight[..., :n, :n] = values.of(self.Q)
        weight[..., :n, size:] = values.of(self.N)
        weight[..., size:, :n] = weight[..., :n, size:].mT
        weight[..., size:, size:] = values.of(self.R)
        return weight

    def _terminal(self, values: Values) -> Array:
        weight = np.zeros((*values.batch, self.size, self.size))
        weight[..., : self.dynamics.n, : self.dynamics.n] = values.of(self.G)
        return weight

    def _target(self, values: Values) -> Array:
        reference = values.of(self.reference)
        return reference if self.origin is None else reference - self.origin[: self.dynamics.n]

    def _centred(self, weight: Array, values: Values) -> Array:
        """Turn a weight on x into the same weight on x - reference."""
        has_target = self.origin is not None or not self.reference.zero
        if self.affine and has_target and weight.any():
            n, one, target = self.dynamics.n, self.size - 1, self._target(values)
            weight[..., :, one] = -(weight[..., :, :n] * target[..., None, :]).sum(-1)
            weight[..., one, :] = -(weight[..., :n, :] * target[..., :, None]).sum(-2)
        return weight
