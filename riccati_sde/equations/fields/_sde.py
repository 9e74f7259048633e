"""Nonlinear SDEs."""

import inspect
import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, as_array
from ..._numerics import Coefficient, Curve, is_over_time
from .._calculus import as_calculus
from .._coefficients import one_per_noise
from ._domain import Bounds, as_domain, in_words

Field: TypeAlias = Callable[[float, Array], ArrayLike] | ArrayLike | None


class SDE:
    r"""An equation with any drift and diffusions.

    .. math:: dy = a(t, y)\, dt + \sum_i b_i(t, y)\, dW_i + \mathrm{diag}(g(t, y))\, dV

    The state is a number, a vector or a matrix. Each field is a function ``f(t, y)``, where y has
    many paths on its first axis and then the shape of `initial`. It returns that same shape, or
    one value for all paths. No derivatives are needed. A constant or a `Curve` may stand for a
    function, and None for zero. The Lie series, ``method="lie"``, is that of the closing section of
    :cite:t:`lord_malham_wiese`.

    Parameters
    ----------
    drift : callable
        The field a.
    diffusions : sequence of callable
        The fields b_i, one for each Wiener process.
    calculus : {"ito", "stratonovich"}, optional
        It may be left out only where the two give the same equation.
    domain : "positive" or (low, high), optional
        With "positive", entries stay nonnegative, and a square matrix stays Hermitian and positive
        semidefinite. `low` and `high` bound each entry; they are numbers or arrays of the state's
        shape, and may be infinite. No field is called outside the domain. The law stays right
        where paths reach the boundary, but the strong order falls there.
    diagonal : callable, optional
        The field g. Each entry has a Wiener process V of its own, at a cost that is linear in the
        state. In the result's `W` these follow those of `diffusions`, row by row.

    Examples
    --------
    >>> import numpy as np
    >>> import riccati_sde as rs
    >>> variance = rs.SDE(
    ...     lambda t, y: 0.04 - y, [lambda t, y: 0.5 * np.sqrt(y)],
    ...     calculus="ito", domain="positive",
    ... )
    >>> run = rs.solve(variance, 0.04, (0, 1), steps=100, paths=20_000, seed=1, save="end")
    >>> float(run.y.min()), round(float(run.y.mean()), 2)
    (0.0, 0.04)
    """

    def __init__(
        self,
        drift: Field,
        diffusions: Field | Sequence[Field] = (),
        *,
        calculus: str | None = None,
        domain: str | tuple[ArrayLike, ArrayLike] | None = None,
        diagonal: Field = None,
    ) -> None:
        given = [drift, *one_per_noise(diffusions, axes=0)]
        self._names = ["drift", *(f"diffusions[{i}]" for i in range(len(given) - 1))]
        self._has_diagonal = diagonal is not None
        if self._has_diagonal:
            given.append(diagonal)
            self._names.append("diagonal")
        self._fields = tuple(map(_as_field, given, self._names))
        self._calculus = as_calculus(calculus)
        self._domain = as_domain(domain)

    @property
    def drift(self) -> Field:
        """The field a."""
        return _as_given(self._fields[0])

    @property
    def diffusions(self) -> tuple[Field, ...]:
        """The fields b_i."""
        shared = self._fields[1:-1] if self._has_diagonal else self._fields[1:]
        return tuple(map(_as_given, shared))

    @property
    def diagonal(self) -> Field:
        """The field g, or None."""
        return _as_given(self._fields[-1]) if self._has_diagonal else None

    @property
    def calculus(self) -> str | None:
        """Either "ito" or "stratonovich"; None if it was left out because the two agree."""
        return self._calculus

    @property
    def domain(self) -> str | Bounds | None:
        """Either "positive", the arrays (low, high), or None."""
        return self._domain

    def __repr__(self) -> str:
        own = " and one for each entry" if self._has_diagonal else ""
        domain = in_words(self._domain) if isinstance(self._domain, tuple) else repr(self._domain)
        return (
            f"<SDE: {len(self.diffusions)} noises{own}, calculus={self.calculus!r}, "
            f"domain={domain}>"
        )

    def _written_out(self, shape: tuple[int, ...]) -> "SDE":
        """Return the same equation, with a diffusion for each entry in place of `diagonal`."""
        *others, diagonal = self._fields
        assert callable(diagonal)
        masks = np.eye(math.prod(shape), dtype=bool).reshape(-1, *shape)
        equation = copy(self)
        equation._fields = (*others, *(_OneEntry(diagonal, mask) for mask in masks))
        equation._names = self._names[:-1] + self._names[-1:] * len(masks)
        equation._has_diagonal = False
        return equation


@dataclass(frozen=True)
class _OneEntry:
    """The part of a diagonal noise that drives one entry."""

    diagonal: Callable[[float, Array], ArrayLike]
    mask: Array

    def __call__(self, t: float, y: Array) -> Array:
        return np.where(self.mask, self.diagonal(t, y), 0)


@dataclass(frozen=True)
class CurveField:
    """A table over time, as the field that has its value at every state."""

    coefficient: Coefficient

    def __call__(self, t: float, y: Array) -> Array:
        return self.coefficient.at(t)


def _as_given(field: Field) -> Field:
    return field.coefficient.given if isinstance(field, CurveField) else field


def _as_field(value: Field, name: str) -> Field:
    if isinstance(value, Curve) or is_over_time(value):
        return CurveField(Coefficient(value, name, partial(as_array, allow_complex=True)))
    if not callable(value):
        return as_array(0.0 if value is None else value, name, allow_complex=True)
    if isinstance(value, np.ufunc) and value.nin != 2:  # It would take y for its output.
        raise TypeError(f"{name} must be a function f(t, y), as in lambda t, y: np.sin(y).")
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):  # Some compiled functions have none.
        return value
    try:
        signature.bind(0.0, 0.0)
    except TypeError as error:
        raise TypeError(f"{name} must be a function f(t, y) of two arguments: {error}.") from None
    if list(signature.parameters)[1:2] == ["t"]:
        raise TypeError(f"{name} takes the time last, as {signature}; it is called as f(t, y).")
    return value
