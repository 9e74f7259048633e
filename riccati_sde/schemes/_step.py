"""What a series scheme is declared from, and the terms that all of them share."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base import Array, Matrix
from ..equations import Pair, System, bracket, is_zero, non_commuting_pairs
from ..noise import H, Integral, Monomial, NoiseGrid, W, area, triple

# A product of integrals, a factor that may depend on the step, and a matrix (None is zero).
Term: TypeAlias = tuple[tuple[Integral, ...], Any, Matrix | None]

# Gauss's nodes for two and three points, from the middle of a step of length 1.
_GAUSS_NODES = {2: np.array([-1, 1]) / np.sqrt(12), 3: np.array([-1, 0, 1]) * np.sqrt(0.15)}


class Weighted(NamedTuple):
    """A term whose weight is a whole polynomial, with factors that are the same on all steps."""

    weight: list[Monomial]
    matrix: Matrix | None


@dataclass
class Step:
    """The Stratonovich coefficients on one step, or stacked over several.

    Each is its mean over the step plus a rate of change times (t - midpoint). The dictionaries
    hold only what is not zero, and `pairs` the diffusions that do not commute. Three samples in a
    step also show the second derivatives.
    """

    h: Any
    drift: Matrix
    diffusions: dict[int, Matrix]
    pairs: frozenset[Pair]
    drift_rate: Matrix | None
    diffusion_rates: dict[int, Matrix]
    unseen_variance: Any
    diffusion_curvatures: dict[int, Matrix] = field(default_factory=dict)

    @cached_property
    def _pair_brackets(self) -> dict[Pair, Matrix | None]:
        a = self.diffusions.get
        return {(i, j): bracket(a(i), a(j)) for i, j in self.pairs}

    def commutator(self, i: int, j: int) -> Matrix | None:
        """[a_i, a_j]"""
        value = self._pair_brackets.get((min(i, j), max(i, j)))
        return value if i < j or value is None else -value

    @cached_property
    def drift_brackets(self) -> dict[int, Matrix | None]:
        """[a_i, a_0] for each noise i."""
        return {i: bracket(a, self.drift) for i, a in self.diffusions.items()}

    def nested(self, i: int, j: int, k: int) -> Matrix | None:
        """[a_i, [a_j, a_k]]"""
        return bracket(self.diffusions.get(i), self.commutator(j, k))

    @cached_property
    def ito_drift(self) -> Matrix:
        return sum((0.5 * (a @ a) for a in self.diffusions.values()), self.drift)


def gauss_times(grid: NoiseGrid, first: int, last: int, samples: int) -> Array:
    """Return the times at which coefficients are evaluated, over (sample, step)."""
    shares = 0.5 + _GAUSS_NODES[samples][:, None]
    return grid.times(np.arange(first, last)) + shares * grid.lengths(first, last)


def sample_step(system: System, grid: NoiseGrid, first: int, last: int, samples: int) -> Step:
    """Return the steps from node `first` to node `last`; a sparse system takes one at a time."""

    def per_step(value: Array | float) -> Array | float:
        return np.reshape(value, (-1, 1, 1)) if np.size(value) > 1 else np.asarray(value).item()

    h, unseen = per_step(grid.lengths(first, last)), per_step(grid.unseen_variance(first, last))
    if not system.varies:
        drift, *diffusions = system.stratonovich(np.empty(0))
        return Step(h, drift, _not_zero(diffusions), system.structure.pairs, None, {}, unseen)
    if samples == 1:
        drift, *diffusions = system.stratonovich(grid.inner_times(np.arange(first, last), 1))
        pairs = non_commuting_pairs(diffusions)
        return Step(h, drift, _not_zero(diffusions), pairs, None, {}, unseen)
    times = gauss_times(grid, first, last, samples)
    return step_from_samples([system.stratonovich(row) for row in times], h, unseen)


def step_from_samples(samples: list[list[Matrix]], h: Array | float, unseen: Array | float) -> Step:
    """Each sample holds the drift and the diffusions at one of the `gauss_times`."""
    (early, *middle, late), nodes = samples, _GAUSS_NODES[len(samples)]
    means, curvatures = [0.5 * (a + b) for a, b in zip(early, late, strict=True)], []
    if middle:
        bends = [a - b for a, b in zip(means, middle[0], strict=True)]
        means = [a + (5 / 9) * bend for a, bend in zip(middle[0], bends, strict=True)]
        curvatures = [bend * (2 / (nodes[-1] * h) ** 2) for bend in bends[1:]]
    drift_rate, *rates = (
        (b - a) * (0.5 / (nodes[-1] * h)) for a, b in zip(early, late, strict=True)
    )
    # Means over a step may fail to commute where the diffusions commute at every instant.
    pairs = non_commuting_pairs(early[1:]) | non_commuting_pairs(late[1:])
    drift_rate = None if is_zero(drift_rate) else drift_rate
    a, changes = _not_zero(means[1:]), _not_zero(rates)
    return Step(h, means[0], a, pairs, drift_rate, changes, unseen, _not_zero(curvatures))


def _not_zero(matrices: list[Matrix]) -> dict[int, Matrix]:
    return {i: a for i, a in enumerate(matrices) if not is_zero(a)}


def increments(step: Step) -> Iterator[Term]:
    for i, a in step.diffusions.items():
        yield (W(i),), 1.0, a


def areas(step: Step) -> Iterator[Term]:
    for i, j in sorted(step.pairs):
        yield (area(i, j),), 1.0, step.commutator(j, i)


def third_level(step: Step) -> Iterator[Term]:
    """The terms of size h^(3/2) in the logarithm of the flow."""
    for i, commutator in step.drift_brackets.items():
        yield (H(i),), -step.h, commutator
    for i, rate in step.diffusion_rates.items():
        yield (H(i),), -step.h, rate
    for i, j in sorted(step.pairs):
        yield (triple(i, i, j),), 1.0, step.nested(i, i, j)
        yield (triple(j, j, i),), 1.0, step.nested(j, j, i)
    for i, j, k in combinations(sorted({n for pair in step.pairs for n in pair}), 3):
        yield (triple(i, j, k),), 1.0, step.nested(i, j, k)
        yield (triple(j, i, k),), 1.0, step.nested(j, i, k)
