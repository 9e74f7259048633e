"""Riccati SDEs and their lift to linear ones."""

from collections.abc import Iterable
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from .._base import Array, CoefficientLike, Matrix, withheld
from .._numerics import Coefficient, LatestValues, SharedPart, known_breaks, labels_of
from ._calculus import ITO, STRATONOVICH, correction, require_no_correction
from ._coefficients import check_dense
from ._equation import Equation, Shape, require_shape
from ._linear import LinearSDE

# The axes of the state that the two axes of each block must match.
_AXES = {"A": (1, 0), "B": (0, 0), "C": (1, 1), "D": (0, 1)}


@dataclass(frozen=True, eq=False)
class RiccatiField:
    """A quadratic function of a matrix u of shape (n, m).

    .. math:: f(u) = u A u + B u + u C + D

    Each coefficient is an array, a function of t that returns one, or None for zero. They may be
    complex, and a number stands for a 1x1 matrix.

    Parameters
    ----------
    A : (m, n) array_like, optional
    B : (n, n) array_like, optional
    C : (m, m) array_like, optional
    D : (n, m) array_like, optional

    Examples
    --------
    >>> import riccati_sde as rs
    >>> tangent = rs.RiccatiSDE(rs.RiccatiField(A=1, D=1))
    >>> round(rs.solve(tangent, 0, (0, 1), steps=1).u[0, -1].item(), 6)
    1.557408
    """

    A: CoefficientLike = None
    B: CoefficientLike = None
    C: CoefficientLike = None
    D: CoefficientLike = None

    def __post_init__(self) -> None:
        labels = [axis for name in _AXES for axis in labels_of(getattr(self, name), name)]
        object.__setattr__(self, "_labels", labels)
        for name in _AXES:
            object.__setattr__(
                self, name, Coefficient(getattr(self, name), name, check_dense).given
            )
        values = {name: getattr(self, name) for name in _AXES}
        _common_shape({name: a for name, a in values.items() if isinstance(a, np.ndarray)}, None)


def _common_shape(blocks: dict[str, Matrix], given: Shape | None) -> Shape:
    """Return the state shape that all blocks fit; each name ends in the block's letter."""
    sizes: dict[int, int] = {}
    for name, block in blocks.items():
        for axis, size in zip(_AXES[name[-1]], block.shape, strict=True):
            sizes.setdefault(axis, size)
    square = next(iter(sizes.values()), 1)
    rows, cols = given or (square, square)
    shape = sizes.get(0, rows), sizes.get(1, cols)
    _require_shapes(blocks, shape, 0.0)
    return shape


def _require_shapes(blocks: dict[str, Matrix], shape: Shape, times: Array | float) -> None:
    for name, block in blocks.items():
        first, second = _AXES[name[-1]]
        require_shape(block, (shape[first], shape[second]), name, shape, times)


class RiccatiSDE(Equation):
    r"""An equation whose drift and diffusions are each a `RiccatiField`.

    .. math:: du = f_0(u)\, dt + \sum_i f_i(u)\, dW_i

    Parameters
    ----------
    drift : RiccatiField
        The field f_0.
    diffusions : sequence of RiccatiField
        The fields f_i, one for each Wiener process.
    calculus : {"ito", "stratonovich"}, optional
        It may be left out only where the two give the same equation, as with additive noise.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> equation = rs.RiccatiSDE(rs.RiccatiField(A=-1, D=1), [rs.RiccatiField(D=0.1)])
    >>> rs.solve(equation, 1, (0, 1), steps=10, paths=3, seed=1).poles.values
    array([0, 0, 0])
    """

    _is_riccati = True
    _diffusions: tuple[RiccatiField, ...]

    def __init__(
        self,
        drift: RiccatiField | None,
        diffusions: RiccatiField | Iterable[RiccatiField | None] | None = (),
        *,
        calculus: str | None = None,
    ) -> None:
        if not isinstance(diffusions, Iterable):
            diffusions = () if diffusions is None else (diffusions,)
        self._drift = _as_field(drift, "drift")
        self._diffusions = tuple(_as_field(f, f"diffusions[{i}]") for i, f in enumerate(diffusions))
        named = {"drift": self._drift}
        named.update((f"diffusions[{i}]", field) for i, field in enumerate(self._diffusions))
        with withheld():  # The fields have given their warnings.
            self._fields = [
                [
                    Coefficient(value, f"{name}.{letter}", check_dense)
                    for letter in _AXES
                    if (value := getattr(field, letter)) is not None
                ]
                for name, field in named.items()
            ]
        blocks = [block for field in self._fields for block in field]
        labels = [axis for field in named.values() for axis in vars(field).get("_labels", [])]
        super().__init__(calculus, blocks, labels)

    @property
    def drift(self) -> RiccatiField:
        """The field f_0."""
        return self._drift

    @property
    def diffusions(self) -> tuple[RiccatiField, ...]:
        """The fields f_i."""
        return self._diffusions

    def lift(self) -> LinearSDE:
        """Return the Stratonovich equation for y = (U; V) whose solutions give u = U V^-1.

        Each field becomes the matrix [[B, D], [-A, -C]] of size n + m, after an Ito drift has
        been corrected. If the coefficients fix only one of n and m, u is taken to be square.

        Raises
        ------
        ValueError
            If the equation is Ito and its corrected drift is no Riccati field.

        Examples
        --------
        >>> import riccati_sde as rs
        >>> rs.RiccatiSDE(rs.RiccatiField(A=1, B=2, C=3, D=4)).lift().drift.tolist()
        [[2.0, 4.0], [-1.0, -3.0]]
        """
        lifted: list[CoefficientLike]
        if self._varies:
            whole, known = LatestValues(self._lift_over), known_breaks(self._functions)
            fields = range(1 + len(self._diffusions))
            lifted = [SharedPart(whole, itemgetter(i), *known) for i in fields]
        else:
            lifted = self._lift_at(0.0)
        return LinearSDE(lifted[0], lifted[1:], calculus=STRATONOVICH)

    def _lift_over(self, times: Array) -> list[Array]:
        return [np.broadcast_to(a, (len(times), *a.shape[-2:])) for a in self._lift_at(times)]

    def _lift_at(self, times: Array | float) -> list[Matrix]:
        shape = self._state_shape(np.ravel(times)[0].item(), None)
        drift, *diffusions = self._matrices(times, shape)
        if self.calculus is None:
            require_no_correction(diffusions, shape[0], is_riccati=True)
        if self.calculus == ITO:
            drift = drift - correction(diffusions, shape[0])
        return [drift, *diffusions]

    def _blocks(self, times: Array | float) -> list[dict[str, Matrix]]:
        return [{block.name: block.over(times) for block in field} for field in self._fields]

    def _state_shape(self, time: float, given: Shape | None) -> Shape:
        return _common_shape(
            {k: v for field in self._blocks(time) for k, v in field.items()}, given
        )

    def _matrices(self, times: Array | float, shape: Shape) -> list[Matrix]:
        top, bottom = slice(shape[0]), slice(shape[0], None)
        places = {"A": (bottom, top), "B": (top, top), "C": (bottom, bottom), "D": (top, bottom)}
        lifts = []
        for blocks in self._blocks(times):
            _require_shapes(blocks, shape, times)
            stack = max((block.shape[:-2] for block in blocks.values()), key=len, default=())
            lift = np.zeros((*stack, sum(shape), sum(shape)), np.result_type(*blocks.values(), 0.0))
            for name, block in blocks.items():
                lift[(..., *places[name[-1]])] = -block if name[-1] in "AC" else block
            lifts.append(lift)
        return lifts


def _as_field(value: object, name: str) -> RiccatiField:
    if value is None:
        return RiccatiField()
    if not isinstance(value, RiccatiField):
        raise TypeError(
            f"{name} must be a RiccatiField, got {type(value).__name__}. Say which term it is: "
            "RiccatiField(D=...) is a constant, RiccatiField(B=...) multiplies u from the left."
        )
    return value
