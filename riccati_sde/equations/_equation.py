"""What linear and Riccati equations share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from .._base import Array, LabelLists, Matrix, require_one_order
from .._numerics import Coefficient
from ._calculus import as_calculus, require_no_correction

Shape = tuple[int, int]


class Equation(ABC):
    """A drift and diffusions, each of which can be written as one square matrix."""

    _is_riccati: bool
    _diffusions: tuple[object, ...]

    def __init__(
        self, calculus: str | None, coefficients: Iterable[Coefficient], labels: LabelLists
    ) -> None:
        require_one_order(labels)
        self._labels = labels
        self._calculus = as_calculus(calculus)
        self._functions = [coefficient for coefficient in coefficients if coefficient.function]
        self._varies = bool(self._functions)
        if not self._varies:
            shape = self._state_shape(0.0, None)
            if self._calculus is None:
                require_no_correction(self._matrices(0.0, shape)[1:], shape[0], self._is_riccati)

    @property
    def calculus(self) -> str | None:
        """Either "ito" or "stratonovich"; None if it was left out because the two agree."""
        return self._calculus

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self._diffusions)} noises, calculus={self.calculus!r}, "
            f"{'time-varying' if self._varies else 'constant'} coefficients>"
        )

    @abstractmethod
    def _state_shape(self, time: float, given: Shape | None) -> Shape:
        """Return the state's shape as the coefficients demand it, or as given where they don't."""

    @abstractmethod
    def _matrices(self, times: Array | float, shape: Shape) -> list[Matrix]:
        """Return the lifts of the drift and the diffusions as written, in either calculus."""


def require_shape(
    matrix: Matrix, wanted: Shape, name: str, shape: Shape, times: Array | float
) -> None:
    if matrix.shape[-2:] != wanted:
        when = f" at t = {np.ravel(times)[0]:.6g}" if matrix.ndim == 3 else ""
        raise ValueError(
            f"{name}{when} must have shape {wanted}, got {matrix.shape[-2:]}: the state has "
            f"{shape[0]} rows and {shape[1]} columns. Nothing is broadcast."
        )
