"""The steps of one run, with the noise on them."""

import math
from abc import ABC, abstractmethod
from copy import copy
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np

from .._base import (
    EPSILON,
    SINGLE_EPSILON,
    Array,
    Attributes,
    Remark,
    Save,
    Span,
    as_array,
    as_asked,
    as_word,
    even_times,
    nearest_times,
    nudged,
    precision_of,
    time_rounding,
    time_slack,
)
from ..kernels import Clocks
from ._bridge import EQUAL_LEAVES, LEAVES, join_moments
from ._integrals import Request


class NoiseGrid(ABC):
    """Steps over `span`. The nodes are numbered from 0 to `steps`, and never all held at once."""

    span: tuple[float, float]
    steps: int
    noises: int
    is_even = True
    key: tuple[int, int] | None = None  # of the generator, if the noise is drawn
    _read_span: Span | None = None
    direction = 1  # The user's time is -t if this is -1.

    def times(self, nodes: Array) -> Array:
        return even_times(self.span, self.steps, nodes)

    def inner_times(self, nodes: Array, direction: int) -> Array:
        """Return where to read a function for the step after each node (1), or before it (-1).

        A jump on a node is then read on the step's own side.
        """
        return nudged(self.times(nodes), direction).clip(*(self._read_span or self.span))

    def read_within(self, span: Span) -> Self:
        """Return the grid whose `inner_times` keep within these two."""
        narrower = copy(self)
        narrower._read_span = span
        return narrower

    def stamps(self, nodes: Array) -> Array:
        """Return integers that set these nodes apart from those of a run on another span.

        They count in the generator, so this formula is part of what a seed means.
        """
        start, end = self.span
        return (start + (end - start) * nodes / self.steps).view(np.int64)

    def lengths(self, first: int, last: int) -> Array | float:
        """Return the lengths of the steps from node `first` to `last`: one number if all agree."""
        return (self.span[1] - self.span[0]) / self.steps

    def unseen_variance(self, first: int, last: int) -> Array | float:
        """Return the variance of the part of H that this noise does not know."""
        return 0.0

    def nearest_nodes(self, times: Array) -> Array:
        start, end = self.span
        return np.rint((times - start) / (end - start) * self.steps).astype(np.int64)

    @abstractmethod
    def sub_steps(self, request: Request) -> int:
        """Return the number of sub-steps from which one step's integrals are made."""

    def vectors_per_step(self, request: Request) -> int:
        """Return the memory that `integrals` takes for one step of one block."""
        return request.width + 2 * self.noises * LEAVES * request.has_moments

    @abstractmethod
    def integrals(self, request: Request, blocks: range, steps: range, stop: Array) -> Array:
        """Return an array over (block, step, integral, lane), which `add_moments` may complete."""

    def add_moments(
        self, request: Request, blocks: range, steps: range, stop: Array, out: Array
    ) -> None:
        """Fill in the moments of the bridges, in integrals that hold W and H."""
        leaves = range(LEAVES * steps.start, LEAVES * steps.stop)
        parts = self._leaf_grid.integrals(Request(self.noises, (), 1), blocks, leaves, stop)
        join_moments(request, parts, EQUAL_LEAVES, self.lengths(steps.start, steps.stop), out)

    @cached_property
    def _leaf_grid(self) -> "NoiseGrid":
        return self.subdivided(LEAVES)

    @abstractmethod
    def clocks(self, blocks: range, steps: range) -> Clocks:
        """Return what a Markov chain draws from over these steps, in the time since the start."""

    @abstractmethod
    def within_steps(self, paths: Array, steps: Array, shares: Array, noises: int) -> Array:
        """Return W and its time integral over the first share of a step, over (noise, 2, entry)."""

    def with_lean_areas(self) -> "NoiseGrid":
        """Return the grid with one sampled area in a step, which serves order 1 in law."""
        return self

    @abstractmethod
    def provenance(self) -> Attributes:
        """Return the attributes that record this noise."""

    def attainable_order(self, needs_areas: bool) -> float:
        """Return the highest strong order that the noise is resolved finely enough for."""
        return math.inf

    def subdivided(self, parts: int) -> "NoiseGrid":
        """Return the grid whose steps are the equal parts of these; `parts` is a power of two."""
        raise NotImplementedError

    def shortest_steps(self, nodes: Array) -> Array:
        """Return the length of the shorter step next to each of these nodes."""
        around = self.times(np.clip(nodes + np.array([[-1], [0], [1]]), 0, self.steps))
        gaps = np.diff(around, axis=0)
        return np.where(gaps > 0, gaps, np.inf).min(axis=0)

    def slack(self, nodes: Array, precision: float = 0.0) -> Array:
        """Return how far a time may be from each of these nodes."""
        return time_slack(self.span, self.shortest_steps(nodes), precision)

    def holds(self, times: Array) -> bool:
        nodes = self.nearest_nodes(times).clip(0, self.steps)
        return bool((abs(self.times(nodes) - times) <= self.slack(nodes)).all())

    def require_within(self, times: Array, name: str, precision: float = 0.0) -> None:
        before, after = self.slack(np.array([0, self.steps]), precision)
        outside = (times < self.span[0] - before) | (times > self.span[1] + after)
        if outside.any():
            start, end, time = self._shown(*self.span, times[outside][0])
            raise ValueError(f"{name} must lie within ({start}, {end}), got {time}.")

    def locate(self, times: Array, name: str, precision: float = 0.0) -> Array:
        """Return the nodes at `times`, or raise if one is off the grid."""
        self.require_within(times, name, precision)
        nodes = self.nearest_nodes(times)
        off = abs(self.times(nodes) - times) > self.slack(nodes, precision)
        if off.any():
            time, nearest = self._shown(times[off][0], self.times(nodes)[off][0])
            advice = ""
            if name == "save":
                advice = " With tol=, or with steps= a list of times, any can be saved."
            raise ValueError(
                f"{name} must lie on the grid of {self.steps} steps, since nothing is "
                f"interpolated, but {time} does not; the nearest grid time is {nearest}."
                f"{self._steps_that_fit(times)}{advice}"
            )
        return nodes

    def _shown(self, *times: float) -> list[str]:
        return [f"{self.direction * time + 0.0:.12g}" for time in times]

    def jump_remark(self, jumps: Array) -> Remark | None:
        """Say so if a jump of a coefficient is off the grid."""
        nodes = self.nearest_nodes(jumps)
        is_off = abs(self.times(nodes) - jumps) > self.slack(nodes)
        # The two sides of a very short pulse are not both on the node that they are near.
        is_off[1:] |= (np.diff(nodes) == 0) & (np.diff(jumps) > time_rounding(jumps[1:]))
        off = jumps[is_off]
        if not len(off):
            return None
        # No even grid is suggested for two jumps that it would take for one.
        are_apart = (np.diff(jumps) > time_slack(self.span)).all()
        advice = self._steps_that_fit(jumps) if are_apart else ""
        return Remark("jump", {"time": self.direction * off[0], "advice": advice})

    def _steps_that_fit(self, times: Array) -> str:
        least = fewest_steps_through(times, self.span)
        return f" steps={least * -(-self.steps // least)} would fit." if least else ""


class UnevenGrid(NoiseGrid):
    """Steps between listed times."""

    is_even = False

    def __init__(self, times: Array) -> None:
        self._times, self.steps = times, len(times) - 1
        self.span = float(times[0]), float(times[-1])

    def times(self, nodes: Array) -> Array:
        return self._times[nodes]

    def lengths(self, first: int, last: int) -> Array | float:
        return super().lengths(0, 1) if self.is_even else np.diff(self._times[first : last + 1])

    def nearest_nodes(self, times: Array) -> Array:
        return nearest_times(times, self._times)

    def stamps(self, nodes: Array) -> Array:
        return self._times[nodes].view(np.int64)

    def _steps_that_fit(self, times: Array) -> str:
        return ""


def fewest_steps_through(times: Array, span: tuple[float, float]) -> int | None:
    """Return the least number of equal steps with a node at each time, if it is below 10^7."""
    count = 1
    slack = max(SINGLE_EPSILON, 2 * EPSILON * max(-span[0], span[1]) / (span[1] - span[0]))
    for share in ((times - span[0]) / (span[1] - span[0])).tolist():
        if abs(share * count - round(share * count)) > slack * count:
            candidates = (Fraction(share).limit_denominator(10**k) for k in range(1, 9))
            count = math.lcm(
                count, next(f for f in candidates if abs(f - share) <= slack).denominator
            )
            if count >= 10**7:
                return None
    return count


class Saves:
    """The nodes at which a run is stored."""

    def __init__(self, save: Save, grid: NoiseGrid) -> None:
        self._grid, self._asked = grid, None
        self._nodes: range | Array
        if isinstance(save, str):
            everything = as_word(save, "save", ("all", "end")) == "all"
            self._nodes = range(0 if everything else grid.steps, grid.steps + 1)
            return
        self._asked = times = as_save_times(save)
        self._nodes = grid.locate(times, "save", precision_of(save))
        if (np.diff(self._nodes) <= 0).any():
            raise ValueError("save must be increasing, with no time twice; np.unique makes it so.")

    def __len__(self) -> int:
        return len(self._nodes)

    def within(self, first: int, last: int) -> tuple[slice, Array]:
        """Return the positions and the nodes of the saves from node `first` to `last`, both in."""
        nodes = self._nodes
        if isinstance(nodes, range):
            low, high = max(first, nodes.start), max(last + 1, nodes.start)
            return slice(low - nodes.start, high - nodes.start), np.arange(low, high)
        where = slice(*np.searchsorted(nodes, (first, last + 1)).tolist())
        return where, nodes[where]

    def times(self) -> Array:
        times = self._grid.times(self.within(0, self._grid.steps)[1])
        return times if self._asked is None else as_asked(times, self._asked)


def as_save_times(save: Save) -> Array:
    times = np.atleast_1d(as_array(save, "save"))
    if times.ndim != 1 or not times.size:
        raise ValueError(f'save must be "all", "end" or a list of times, got shape {times.shape}.')
    return times


def _divisors(number: int) -> list[int]:
    small = [n for n in range(1, math.isqrt(number) + 1) if number % n == 0]
    return [*small, *(number // n for n in small)]


def fewest_steps_dividing(available: int, wanted: int, unit: int) -> int:
    """Return the least multiple of `unit` from `wanted` on that divides `available`, or that."""
    fitting = (n for n in _divisors(available) if n >= wanted and n % unit == 0)
    return min(fitting, default=available)


def require_divisor(steps: int, available: int, what: str) -> None:
    if available % steps:
        nearest = min(_divisors(available), key=lambda n: abs(n - steps))
        raise ValueError(
            f"steps must divide the {available} {what} in t_span, got {steps}; "
            f"steps={nearest} would fit."
        )
