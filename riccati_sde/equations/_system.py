"""An equation tied to the shape of a state: the form in which the solvers see it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base import ROUNDING, Array, Matrix, require_memory
from .._numerics import ENTRIES_AT_ONCE, erratic, probe_times
from ._calculus import ITO, NotLiftableError, correction, require_no_correction
from ._equation import Equation, Shape
from ._matrices import bracket, commute, is_zero
from ._units import mean_couplings, natural_units

Pair = tuple[int, int]

_PROBES = 32  # times at which the structure is examined
MOST_PAIRS = 200_000  # A step with so many areas takes about a minute to prepare.
_FEW_NOISES, _SMALL_MATRIX = 8, 2048  # Many small matrices are quicker to test as one stack.
_WORKING_MATRICES = 16, 6  # of the lift's size: for the paths of a block, and for each field
_TAIL = 1e-3  # An entry whose other samples are all below this share of its largest is a pulse.
_SPARSE_PROBES = 8  # Each is a separate call, and may be dear.


@dataclass(frozen=True)
class Structure:
    """What the coefficients showed at the times probed. `obstacle` says why there is no lift."""

    noise: str
    pairs: frozenset[Pair]
    obstacle: str | None
    is_quadratic: bool
    has_quadratic_noise: bool
    is_complex: bool


def as_equation(value: object) -> Equation:
    if not isinstance(value, Equation):
        raise TypeError(
            f"equation must be a RiccatiSDE or a LinearSDE, got {type(value).__name__}. "
            "A RiccatiField f becomes an equation with RiccatiSDE(f)."
        )
    return value


def backward_noise(span: tuple[float, float]) -> ValueError:
    return ValueError(
        f"t_span must have start < end where there is noise, got ({span[0]:g}, {span[1]:g}): a "
        "backward run would know the noise's future. For the backward Riccati equation of a "
        "control problem, use lq.finite_horizon."
    )


def non_commuting_pairs(diffusions: list[Matrix]) -> frozenset[Pair]:
    """Return them, or stop once there are more than `MOST_PAIRS`."""
    active = [i for i, a in enumerate(diffusions) if not is_zero(a)]
    pairs: list[Pair] = []
    stack = None
    if len(active) > _FEW_NOISES and not sparse.issparse(diffusions[0]):
        matrices = np.broadcast_arrays(*(diffusions[i] for i in active))
        stack = np.array(matrices) if matrices[0].size <= _SMALL_MATRIX else None
    for n, i in enumerate(active):
        others = active[n + 1 :]
        if stack is None:
            pairs += [(i, j) for j in others if bracket(diffusions[i], diffusions[j]) is not None]
        else:
            pairs += [(i, others[k]) for k in np.flatnonzero(~commute(stack[n], stack[n + 1 :]))]
        if len(pairs) > MOST_PAIRS:
            break
    return frozenset(pairs)


def is_additive(diffusions: list[Matrix], rows: int) -> bool:
    """Tell whether the diffusions have no block but D."""
    if diffusions and sparse.issparse(diffusions[0]):
        return all(is_zero(a[:, :rows]) for a in diffusions)
    return not any(a[..., :rows].any() or a[..., rows:, :].any() for a in diffusions)


def _may_hide_pulse(lifts: list[Matrix]) -> bool:
    """Tell whether samples over time may have missed a noise, or seen only the tail of an entry."""
    if any(a.ndim == 3 and is_zero(a) for a in lifts[1:]):
        return True
    sizes = (abs(a) for a in lifts if a.ndim == 3)
    return any(((a > _TAIL * a.max(axis=0)).sum(axis=0) == 1).any() for a in sizes)


class System:
    """The lifted coefficients of `equation` for a state of `shape`, on `span`.

    On a backward span the system is that in the time -t, and `direction` is -1. Raises ValueError
    if a coefficient does not fit, or the calculus is needed and missing.
    """

    def __init__(
        self,
        equation: Equation,
        shape: Shape,
        span: tuple[float, float],
        nodes: Array | None = None,
        start: Array | None = None,
    ) -> None:
        self.equation, self.shape = equation, shape
        self.noises, self.varies = len(equation._diffusions), equation._varies
        self.is_riccati = equation._is_riccati
        self.direction = direction = 1 if span[0] < span[1] else -1
        self.span = span = direction * span[0] + 0.0, direction * span[1] + 0.0
        if equation._is_riccati:  # Its lift is built here, and is always dense.
            self._require_memory(sum(shape))
        self._first = self._lifts(probe_times(span, _PROBES)[0])
        self.size = int(self._first[0].shape[0])
        self.is_sparse = bool(sparse.issparse(self._first[0]))
        if not self.is_sparse:
            self._require_memory(self.size)
        samples = self._samples(span, None if nodes is None else direction * nodes)
        self.structure = self._examine(samples)
        self.may_hide_pulse = self.varies and not self.is_sparse and _may_hide_pulse(samples[0])
        start = np.zeros(shape) if start is None else start
        # A unit for each row of the frame (state; I), in which no verdict depends on the user's.
        self.units, self.rounding = self._balance(mean_couplings(samples, span), start)
        if direction < 0 and self.structure.noise != "none":
            raise backward_noise((-span[0], -span[1]))

    @property
    def is_quadratic(self) -> bool:
        return self.structure.is_quadratic

    def _require_memory(self, size: int) -> None:
        require_memory(
            8.0 * size**2 * (_WORKING_MATRICES[0] + _WORKING_MATRICES[1] * (self.noises + 1)),
            f"Dense matrices of size {size:,} for {self.noises:,} noises",
            "Reduce the model, or pass a linear equation's matrices as scipy.sparse.",
        )

    def _lifts(self, times: Array | float) -> list[Matrix]:
        if self.direction > 0:
            return self.equation._matrices(times, self.shape)
        return [-a for a in self.equation._matrices(0.0 - times, self.shape)]

    def as_written(self, times: Array) -> list[Matrix]:
        """Return the drift and the diffusions. Sparse ones come at one time only, unstacked."""
        if not self.varies:
            return self._first
        matrices = self._lifts(times.item() if self.is_sparse else times)
        if self.is_sparse:
            matrices = [sparse.csr_array(a) for a in matrices]
        if self.equation.calculus is None:
            require_no_correction(matrices[1:], self.shape[0], self.is_riccati)
        return matrices

    def stratonovich(self, times: Array) -> list[Matrix]:
        drift, *diffusions = self.as_written(times)
        if self.equation.calculus == ITO and diffusions:
            drift = drift - self._correction(diffusions)
        return [drift, *diffusions]

    def exact_obstacle(self) -> str | None:
        """Say why the steps have no Gaussian law that one exponential gives; a forcing may vary."""
        if self.structure.is_quadratic:
            return "the equation is quadratic"
        if self.structure.noise not in ("none", "additive"):
            return "the noise depends on the state"
        varying = (c.name for c in self.equation._functions)
        name = next((name for name in varying if name not in ("drift_offset", "drift.D")), None)
        return name and f"{name} is a function of t"

    def _correction(self, diffusions: list[Matrix]) -> Matrix:
        return correction(diffusions, self.shape[0] if self.is_riccati else self.size)

    def _samples(self, span: tuple[float, float], nodes: Array | None) -> list[list[Matrix]]:
        if not self.varies:
            return [self._first]
        times = probe_times(span, _PROBES)
        if self.is_sparse:
            return [self.as_written(t) for t in times[:: len(times) // _SPARSE_PROBES]]
        times = times if nodes is None else np.union1d(times, nodes)
        affordable = max(_SPARSE_PROBES, ENTRIES_AT_ONCE // (self.size**2 * (self.noises + 1)))
        return [self.as_written(times[:: -(-len(times) // affordable)])]

    def _balance(self, couplings: Matrix, start: Array) -> tuple[Array, Array | None]:
        """Return the natural units, and a mask of any entries that hold only rounding."""
        if self.is_sparse or not self.varies:
            return natural_units(couplings, start), None
        is_tiny = (couplings > 0) & (couplings < ROUNDING * couplings.max())
        if is_tiny.any():
            is_tiny &= erratic(self._varying_entries, self.span).any(axis=0)
        units = natural_units(np.where(is_tiny, 0, couplings), start)
        balanced = couplings * units[: self.size] / units[: self.size, None]
        is_tiny |= (balanced > 0) & (balanced < ROUNDING * balanced.max())
        return units, is_tiny if is_tiny.any() else None

    def _varying_entries(self, times: Array) -> Array:
        """Return the lifts that vary, over (time, matrix, row, col)."""
        return np.stack([a for a in self.as_written(times) if a.ndim == 3], axis=1)

    def _examine(self, samples: list[list[Matrix]]) -> Structure:
        rows, obstacle = self.shape[0], None
        everything = [a for sample in samples for a in sample]
        diffusions = [a for sample in samples for a in sample[1:]]
        pairs: frozenset[Pair] = frozenset()
        if all(map(is_zero, diffusions)):
            noise = "none"
        elif is_additive(diffusions, rows):
            noise = "additive"
        else:
            pairs = pairs.union(*(non_commuting_pairs(sample[1:]) for sample in samples))
            noise = "general" if pairs else "commuting"
            if self.is_riccati and self.equation.calculus == ITO:
                try:
                    self._correction(diffusions)
                except NotLiftableError as error:
                    obstacle = error.obstacle
        is_quadratic, in_noise = (
            self.is_riccati and any(a[..., rows:, :rows].any() for a in matrices)
            for matrices in (everything, diffusions)
        )
        is_complex = any(a.dtype.kind == "c" for a in everything)
        return Structure(noise, pairs, obstacle, is_quadratic, in_noise, is_complex)
