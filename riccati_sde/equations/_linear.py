"""Linear SDEs."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._base import Array, CoefficientLike, Matrix
from .._numerics import Coefficient
from ._coefficients import check_offset, check_square, one_per_noise
from ._equation import Equation, Shape, require_shape


class LinearSDE(Equation):
    r"""An equation whose drift and diffusions are affine in the state.

    .. math:: dy = (a_0 y + b_0)\, dt + \sum_i (a_i y + b_i)\, dW_i

    The state y is a number, a vector of n entries or a matrix of n rows. Each coefficient is an
    array, a function of t that returns one, or None for zero. They may be complex, and the
    matrices may be `scipy.sparse`.

    Parameters
    ----------
    drift : (n, n) array_like
        The matrix a_0.
    diffusions : sequence of (n, n) array_like
        The matrices a_i, one for each Wiener process.
    calculus : {"ito", "stratonovich"}, optional
        It may be left out only where the two give the same equation.
    drift_offset : array_like, optional
        The term b_0, with the shape of y.
    diffusion_offsets : sequence of array_like, optional
        The terms b_i, each with the shape of y. Entry i shares its noise with `diffusions[i]`.
        For dy = ... + G dW, pass the columns of G, as `G.T`.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> spring = rs.LinearSDE([[0, 1], [-4, -0.2]], diffusion_offsets=[[0, 0.3]])
    >>> rs.solve(spring, [1, 0], (0, 1), steps=10, paths=3, seed=1).y.shape
    (3, 11, 2)
    """

    _is_riccati = False
    _diffusions: tuple[Coefficient, ...]

    def __init__(
        self,
        drift: CoefficientLike,
        diffusions: CoefficientLike | Sequence[CoefficientLike] = (),
        *,
        calculus: str | None = None,
        drift_offset: CoefficientLike = None,
        diffusion_offsets: CoefficientLike | Sequence[CoefficientLike] = None,
    ) -> None:
        self._drift = Coefficient(drift, "drift", check_square)
        matrices = one_per_noise(diffusions, axes=2)
        is_scalar = len(matrices) > 1 or getattr(self._drift.value, "shape", None) == (1, 1)
        offsets = one_per_noise(diffusion_offsets, axes=0 if is_scalar else 1)
        if matrices and offsets and len(matrices) != len(offsets):
            raise ValueError(
                f"diffusion_offsets must have one entry for each of the {len(matrices)} "
                f"diffusions on its first axis, got {len(offsets)}. Use None for a zero entry."
            )
        self._diffusions = tuple(
            Coefficient(a, f"diffusions[{i}]", check_square)
            for i, a in enumerate(matrices or [None] * len(offsets))
        )
        self._drift_offset = Coefficient(drift_offset, "drift_offset", check_offset)
        self._diffusion_offsets = tuple(
            Coefficient(b, f"diffusion_offsets[{i}]", check_offset)
            for i, b in enumerate(offsets or [None] * len(matrices))
        )
        everything = [self._drift, self._drift_offset, *self._diffusions, *self._diffusion_offsets]
        super().__init__(calculus, everything, [axis for c in everything for axis in c.labels])

    @property
    def drift(self) -> CoefficientLike:
        """The matrix a_0, or its function of t."""
        return self._drift.given

    @property
    def diffusions(self) -> tuple[CoefficientLike, ...]:
        """The matrices a_i, or their functions of t."""
        return tuple(a.given for a in self._diffusions)

    def _terms(self, times: Array | float) -> list[tuple[str, Matrix, str, Matrix]]:
        matrices = self._drift, *self._diffusions
        pairs = zip(matrices, (self._drift_offset, *self._diffusion_offsets), strict=True)
        return [(a.name, a.over(times), b.name, b.over(times)) for a, b in pairs]

    def _state_shape(self, time: float, given: Shape | None) -> Shape:
        terms = self._terms(time)
        offsets = [b.shape for *_, b in terms if b is not None]
        shapes = [*(a.shape for _, a, *_ in terms if a is not None), *offsets, given or (1, 1)]
        shape = shapes[0][0], (offsets[0] if offsets else given or (1, 1))[1]
        _require_shapes(terms, shape, time)
        return shape

    def _matrices(self, times: Array | float, shape: Shape) -> list[Matrix]:
        terms = self._terms(times)
        _require_shapes(terms, shape, times)
        # Offsets act on rows that are appended to the state and stay the identity.
        extra = shape[1] if any(b is not None for *_, b in terms) else 0
        is_sparse = any(sparse.issparse(a) for _, a, *_ in terms)
        join = _join_sparse if is_sparse and np.ndim(times) == 0 else _join_dense
        return [join(a, b, shape[0], extra) for _, a, _, b in terms]


def _require_shapes(
    terms: list[tuple[str, Matrix, str, Matrix]], shape: Shape, times: Array | float
) -> None:
    for name, a, offset_name, b in terms:
        if a is not None:
            require_shape(a, (shape[0], shape[0]), name, shape, times)
        if b is not None:
            require_shape(b, shape, offset_name, shape, times)


def _join_dense(a: Matrix | None, b: Matrix | None, rows: int, extra: int) -> Matrix:
    a = a.toarray() if a is not None and sparse.issparse(a) else a
    if a is not None and not extra:
        return a
    parts = [np.zeros((1, 1)) if part is None else part for part in (a, b)]
    stack = max((part.shape[:-2] for part in parts), key=len)
    joined = np.zeros((*stack, rows + extra, rows + extra), np.result_type(*parts))
    joined[..., :rows, :rows], joined[..., :rows, rows:] = parts
    return joined


def _join_sparse(a: Matrix | None, b: Matrix | None, rows: int, extra: int) -> Matrix:
    square = sparse.csr_array((rows, rows) if a is None else a)
    if not extra:
        return square
    offset = sparse.csr_array((rows, extra) if b is None else b)
    blocks = [[square, offset], [None, sparse.csr_array((extra, extra))]]
    return sparse.block_array(blocks, format="csr")
