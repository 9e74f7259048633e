"""An equation tied to the shape of a state: the form in which the solvers see it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from .._base import Array, Matrix
from ._calculus import ITO, NotLiftableError, correction, require_no_correction
from ._equation import Equation, Shape
from ._matrices import bracket, is_zero
from ._units import natural_units

Pair = tuple[int, int]

# Multiples of the golden ratio spread evenly over a span, and fall on no round time.
GOLDEN_RATIO = (np.sqrt(5) - 1) / 2
_PROBES = np.sort(np.arange(1, 33) * GOLDEN_RATIO % 1)
_PROBED_ENTRIES = 1 << 20  # 8 MB for each matrix
_SPARSE_PROBES = 8  # Each is a separate call, and may be dear.
_LAST_STRETCH = 1e-3, 1 / 43, 1 / 16  # shares of the elapsed time, on no common period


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


def non_commuting_pairs(diffusions: list[Matrix]) -> frozenset[Pair]:
    active = [i for i, a in enumerate(diffusions) if not is_zero(a)]
    pairs = combinations(active, 2)
    return frozenset(p for p in pairs if bracket(diffusions[p[0]], diffusions[p[1]]) is not None)


def is_additive(diffusions: list[Matrix], rows: int) -> bool:
    """Tell whether the diffusions have no block but D."""
    if diffusions and sparse.issparse(diffusions[0]):
        return all(is_zero(a[:, :rows]) for a in diffusions)
    return not any(a[..., :rows].any() or a[..., rows:, :].any() for a in diffusions)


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
        self._first = self._lifts(span[0] + _PROBES[0] * (span[1] - span[0]))
        self.size = int(self._first[0].shape[0])
        self.is_sparse = bool(sparse.issparse(self._first[0]))
        samples = self._samples(span, None if nodes is None else direction * nodes)
        self.structure = self._examine(samples)
        couplings = self._couplings(samples)
        # A unit for each row of the frame (state; I), in which no verdict depends on the user's.
        self.units = natural_units(couplings, np.zeros(shape) if start is None else start)
        if direction < 0 and self.structure.noise != "none":
            raise ValueError(
                f"t_span must have start < end where there is noise, got ({-span[0]:g}, "
                f"{-span[1]:g}): a backward run would know the noise's future. For the backward "
                "Riccati equation of a control problem, use lq.finite_horizon."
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

    def rates(self, times: Array) -> Array:
        """Bound the state's rate of change at each time, by row sums in natural units."""
        rates = np.zeros(len(times))
        for part, (drift, *diffusions) in self._in_parts(times):
            rates[part] = self._rate(drift) + sum(self._rate(a) ** 2 for a in diffusions)
        return rates

    def terms(self, times: Array, magnitude: Array) -> Array:
        """Return what each entry would be if none of the terms that feed it cancelled.

        Both arrays are over (time, row, col). The terms are taken over the last stretch before
        each time, since a forcing may pass through zero together with its response.
        """
        rows, elapsed = self.shape[0], times - self.span[0]
        identity = np.eye(self.size - rows, self.shape[1])
        frames = np.concatenate(
            [magnitude, np.broadcast_to(identity, (len(times), *identity.shape))], 1
        )
        terms = np.zeros_like(magnitude)
        for back in _LAST_STRETCH if self.varies else _LAST_STRETCH[:1]:
            for part, (drift, *diffusions) in self._in_parts(times - back * elapsed):
                rate = self._rate(drift) + sum(self._rate(a) ** 2 for a in diffusions)
                duration = (elapsed[part] / (1 + rate * elapsed[part]))[:, None, None]
                for a, power in [(drift, 1.0), *((a, 0.5) for a in diffusions)]:
                    flow = (
                        (abs(a) @ frames[part][0])[None]
                        if self.is_sparse
                        else abs(a) @ frames[part]
                    )
                    inflow = flow[:, :rows] + (
                        magnitude[part] @ flow[:, rows:] if self.is_riccati else 0
                    )
                    terms[part] = np.fmax(terms[part], duration**power * inflow)
        return terms

    def _in_parts(self, times: Array) -> Iterator[tuple[slice, list[Matrix]]]:
        at_once = 1 if self.is_sparse else max(1, _PROBED_ENTRIES // self.size**2)
        for first in range(0, len(times), at_once):
            yield slice(first, first + at_once), self.as_written(times[first : first + at_once])

    def _rate(self, a: Matrix) -> Array:
        """Return the largest row sum in natural units; offsets change nothing at a rate."""
        size = self.size if self.structure.is_quadratic else self.shape[0]
        units = np.where(np.arange(self.size) < size, self.units[: self.size], 0)
        sums = (abs(a) @ units)[..., :size] / units[:size]
        if self.is_riccati and size < self.size:  # The factor on the right acts apart.
            right = self.units[size:]
            return sums.max(axis=-1) + (abs(a[..., size:, size:]) @ right / right).max(axis=-1)
        return sums.max(axis=-1)

    def _correction(self, diffusions: list[Matrix]) -> Matrix:
        return correction(diffusions, self.shape[0] if self.is_riccati else self.size)

    def _samples(self, span: tuple[float, float], nodes: Array | None) -> list[list[Matrix]]:
        if not self.varies:
            return [self._first]
        times = span[0] + _PROBES * (span[1] - span[0])
        if self.is_sparse:
            return [self.as_written(t) for t in times[:: len(times) // _SPARSE_PROBES]]
        times = times if nodes is None else np.union1d(times, nodes)
        affordable = max(_SPARSE_PROBES, _PROBED_ENTRIES // (self.size**2 * (self.noises + 1)))
        return [self.as_written(times[:: -(-len(times) // affordable)])]

    def _couplings(self, samples: list[list[Matrix]]) -> Matrix:
        """Return the mean size of each lifted entry's effect over the span."""
        length, total = self.span[1] - self.span[0], 0
        with np.errstate(over="ignore"):
            for drift, *diffusions in samples:
                for a, factor in [(drift, length), *((a, np.sqrt(length)) for a in diffusions)]:
                    total = total + (abs(a).mean(axis=0) if a.ndim == 3 else abs(a)) * factor
        return total / len(samples)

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
