"""The matrices of a series scheme: collected, merged, balanced, and laid out for the kernel."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..._base import Array, Matrix
from ...kernels import GROUP, UNROLLED_SIZES, Basis
from ...noise import Integral, Monomial
from ...schemes import Term, Weighted
from ._polynomials import typical_size

# Entries this small no longer affect the cost, so balancing need not shrink them further.
_NEGLIGIBLE = 0.02
_SHARP_NORMS_UP_TO = 1 << 22  # entries of all matrices together
_DENSE_KEYS = 8  # With a key for so many possible ones, marking them is quicker than sorting.


@dataclass
class Element:
    """A weight and its matrix, which has values[step] at the flat indices `places`."""

    weight: list[Monomial]
    places: Array
    values: Array


def collect(terms: Iterable[Term | Weighted], real: Callable[[Matrix], Matrix]) -> list[Element]:
    """Add up the terms of each monomial, drop what is zero, and merge what is proportional."""
    sums: dict[tuple[Integral, ...], Matrix] = {}
    whole: list[Weighted] = []
    for term in terms:
        if term[-1] is None:
            continue
        if isinstance(term, Weighted):
            whole.append(term)
        else:
            key, matrix = tuple(sorted(term[0])), term[1] * term[2]
            sums[key] = sums[key] + matrix if key in sums else matrix
    elements: list[Element] = []
    similar: dict[bytes, Element] = {}
    for weight, matrix in [*(([(names, 1.0)], a) for names, a in sums.items()), *whole]:
        places, values = _entries(real(matrix))
        if not len(places):
            continue
        element = Element(weight, places, values)
        if len(values) == 1:
            outline = (values / values[0, 0]).astype(np.float32).tobytes()
            twin = similar.setdefault(places.tobytes() + outline, element)
            ratio = values[0, 0] / twin.values[0, 0]
            if (
                twin is not element
                and (abs(values - ratio * twin.values) <= 1e-15 * abs(values)).all()
            ):
                twin.weight += [(names, factor * float(ratio)) for names, factor in weight]
                continue
        elements.append(element)
    return elements


def _entries(matrix: Matrix) -> tuple[Array, Array]:
    if isinstance(matrix, np.ndarray):
        flat = matrix.reshape(-1, matrix.shape[-1] ** 2)
        places = np.flatnonzero(flat.any(axis=0))
        return places, flat[:, places]
    stored = sparse.coo_array(matrix)
    stored.sum_duplicates()
    stored.eliminate_zeros()
    return stored.row.astype(np.int64) * matrix.shape[1] + stored.col, stored.data[None]


def lay_out(
    elements: list[Element], size: int, h: float, sparse_rows: int | None, units: Array
) -> tuple[Basis, Array, float]:
    """Return the basis, the flat indices of its pattern, and the typical norm of a step.

    `sparse_rows` is given for a sparse system, whose rows beyond it carry the offsets. The
    balancing starts from `units`, which are powers of two.
    """
    elements = elements or [Element([], np.zeros(1, np.int64), np.zeros((1, 1)))]
    counts = [len(element.places) for element in elements]
    places = np.concatenate([element.places for element in elements])
    terms = np.repeat(np.arange(len(elements)), counts)
    values = np.empty((max(len(element.values) for element in elements), len(places)))
    for element, end in zip(elements, np.cumsum(counts).tolist(), strict=True):
        values[:, end - len(element.places) : end] = element.values
    weights = np.array([typical_size(element.weight, h) for element in elements])
    sizes = abs(values).max(axis=0) * weights[terms]
    if not np.isfinite(sizes).all():
        raise ValueError("The coefficients are too large: their products overflow float64.")

    rows, cols = np.divmod(places, size)
    scale = units * _balance(places, sizes * units[cols] / units[rows], size, sparse_rows)
    values *= scale[cols] / scale[rows]
    norms = _norm_bounds(terms, rows, cols, values, size, sparse_rows is None)

    is_unrolled = size in UNROLLED_SIZES
    pattern, entries = (np.arange(size**2), places) if is_unrolled else _distinct(places, size**2)
    row_starts = np.searchsorted(pattern, np.arange(size + 1) * size)
    groups = _in_groups(entries, terms, values, len(pattern))
    basis = Basis(row_starts, pattern % size, *groups, norms, scale)
    return basis, pattern, float((norms @ weights).max())


def _distinct(keys: Array, bound: int) -> tuple[Array, Array]:
    """Return the distinct keys below `bound`, and each key's position among them."""
    if bound > _DENSE_KEYS * len(keys):
        return np.unique(keys, return_inverse=True)
    is_there = np.zeros(bound, bool)
    is_there[keys] = True
    return np.flatnonzero(is_there), (np.cumsum(is_there) - 1)[keys]


def _in_groups(
    entries: Array, terms: Array, values: Array, count: int
) -> tuple[Array, Array, Array, Array]:
    """Return `targets`, `group_starts`, `terms` and `values` of a Basis with `count` entries."""
    # Entries with equally many terms mostly have the same ones, so few zeros are stored.
    order = np.argsort(np.bincount(entries, minlength=count), kind="stable")
    targets = np.append(order, np.full(-count % GROUP, count)).reshape(-1, GROUP)
    group, member = (part[entries] for part in np.divmod(np.argsort(order), GROUP))
    weights = int(terms[-1]) + 1
    keys, position = _distinct(group * weights + terms, len(targets) * weights)
    table = np.zeros((len(values), GROUP * len(keys)))
    table[:, GROUP * position + member] = values
    starts = np.searchsorted(keys, np.arange(len(targets) + 1) * weights)
    return targets, starts, keys % weights, table


def mixing_matrix(basis: Basis) -> sparse.csr_array:
    """Return the map from the weights to the entries of M, for the first step."""
    entries = basis.targets.repeat(np.diff(basis.group_starts), axis=0).ravel()
    shape = len(basis.columns) + 1, basis.norms.shape[1]
    return sparse.csr_array((basis.values[0], (entries, basis.terms.repeat(GROUP))), shape)[:-1]


def _balance(places: Array, sizes: Array, size: int, sparse_rows: int | None) -> Array:
    """Return powers of two that make the step's norm, and so its cost, independent of units."""
    if sparse_rows is None:
        typical = np.bincount(places, sizes, size * size).reshape(size, size)
        return linalg.lapack.dgebal(typical + _NEGLIGIBLE * np.eye(size), scale=1, permute=0)[3]
    column_sums = np.bincount(places % size, sizes, size)
    column_sums[:sparse_rows] = 1
    return 2.0 ** -np.ceil(np.log2(np.maximum(column_sums, 1)))


def _norm_bounds(
    terms: Array, rows: Array, cols: Array, values: Array, size: int, is_dense: bool
) -> Array:
    """Bound the 2-norm of each matrix, over (step, term)."""
    count = int(terms[-1]) + 1
    if is_dense and len(values) == 1 and count * size * size <= _SHARP_NORMS_UP_TO:
        matrices = np.zeros((count, size, size))
        matrices[terms, rows, cols] = values[0]
        return _dense_norm_bounds(matrices)[None]
    roots = []
    for line in (rows, cols):  # The 2-norm is at most the geometric mean of the 1- and inf-norms.
        layout = (np.ones(len(terms)), (terms * size + line, np.arange(len(terms))))
        sums = sparse.csr_array(layout, shape=(count * size, len(terms))) @ abs(values).T
        roots.append(np.sqrt(sums.reshape(count, size, -1).max(axis=1)))
    return np.ascontiguousarray((roots[0] * roots[1]).T)


def _dense_norm_bounds(matrices: Array) -> Array:
    """Bound the 2-norms by an eighth root, within a few percent and far quicker than an SVD."""
    largest = np.maximum(matrices.max(axis=(1, 2)), -matrices.min(axis=(1, 2)))
    matrices /= np.where(largest > 0, largest, 1)[:, None, None]
    power = np.linalg.matrix_power(matrices.swapaxes(1, 2) @ matrices, 4)
    frobenius = np.sqrt(np.einsum("kij,kij->k", power, power))
    return largest * np.minimum(frobenius, abs(power).sum(axis=2).max(axis=1)) ** (1 / 8)
