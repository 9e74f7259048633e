"""Paths of a closed loop together with its factor, by the Itô-Taylor scheme of weak order 2.

Index 0 stands for time and 1, 2, ... for the Wiener processes, so that dz = sum_k M_k z dW_k.
A step adds sum_k M_k z J_k + sum_jk L_j(M_k z) J_jk, where L_j are Itô's operators, and their
derivatives in t and y are replaced by differences. With the Lévy areas in J_jk, the strong
order is 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.special import ndtr

from ..._base import Array, Save, Starts
from ..._engine import Integrals, Outcome, RunOptions, run, step_model
from ..._report import Variables, path_variables
from ...noise import as_save_times
from .._model import Factor, FactorRange, Motion, Regimes, inside, quadratic
from ._feedback import Policy
from ._loop import Loop

_ENTRIES_AT_ONCE = 1 << 18


class _JointRun(ABC):
    """The state of a path is the row (x, u, y, cost)."""

    noises: int
    start: float
    likely: Array  # values that the factor may well take
    notes: list[str]

    def __init__(self, loop: Loop) -> None:
        self.loop, self.problem, self.n = loop, loop.problem, loop.problem.n

    def run(self, starts: Starts, options: RunOptions) -> tuple[Outcome, Variables]:
        span, n, x = self.loop.span, self.n, starts.values[..., 0]
        rows = self._state(span[0], _with_one(x), np.full(len(x), self.start), 0 * x[:, 0])
        starts = replace(starts, values=rows[..., None], given_shape=rows.shape[1:])
        pairs = list(combinations(range(self.noises), 2)) if self._needs_areas() else None
        save, added = _with_end(options.save, span)
        outcome = run(
            step_model(self._step, starts, span, self.noises, pairs), replace(options, save=save)
        )
        shown = slice(-1 if added else None)
        variables, state = path_variables(outcome, "x"), outcome.arrays["values"]
        variables["x"] = ("path", "time", "state"), state[:, shown, :n]
        variables["u"] = ("path", "time", "input"), state[:, shown, n:-2]
        variables["y"] = ("path", "time"), self._shown(state[:, shown, -2])
        variables["W"] = ("path", "time", "noise"), outcome.arrays["W"][:, shown]
        if self.problem.has_cost:
            variables["cost"] = ("path",), state[:, -1, -1]
        reason = "The coefficients depend on a factor, so the joint system is not linear."
        outcome.attrs.update(method="ito-taylor", order=1.0, reason=reason, calculus="ito")
        return replace(outcome, times=outcome.times[shown]), variables

    def _step(self, t: float, h: float, state: Array, integrals: Integrals) -> Array:
        end = self.loop.span[1]
        is_last = end - (t + h) <= 1e-6 * h + 4 * np.spacing(abs(end))
        single, double = _iterated(h, integrals)
        z, y, cost = self._advance(
            t,
            end if is_last else t + h,
            _with_one(state[:, : self.n]),
            state[:, -2],
            single,
            double,
        )
        cost += state[:, -1]
        if is_last:
            for rows, factor in self._groups(y):
                cost[rows] += quadratic(self.problem.terminal(end, factor), z[rows])
        return self._state(end if is_last else t + h, z, y, cost)

    def _state(self, t: float, z: Array, y: Array, cost: Array) -> Array:
        u = np.empty((len(z), self.problem.m))
        for rows, factor in self._groups(y):
            u[rows] = self._control(t, z[rows], factor)
        return np.column_stack([z[:, :-1], u, y, cost])

    def _control(self, t: float, z: Array, factor: Array) -> Array:
        return -np.einsum("...ab,...b->...a", self.loop.feedback.at(t, factor), z)

    def _cost_rate(self, t: float, z: Array, y: Array) -> Array:
        rate = np.zeros(len(z))
        if self.problem.has_cost:
            for rows, factor in self._groups(y):
                both = np.hstack([z[rows], self._control(t, z[rows], factor)])
                rate[rows] = quadratic(self.problem.weight(t, factor), both)
        return rate

    def _matrices(self, t: float, factor: Array) -> Array:
        """Return the M_k, over (factor, k, row, column)."""
        rows, gain = self.problem.rows(t, factor), self.loop.feedback.at(t, factor)
        size = self.problem.size
        fed_back = rows[..., size:].reshape(len(rows), -1, self.problem.m) @ gain
        return rows[..., :size] - fed_back.reshape(len(rows), -1, size, size)

    def _shown(self, y: Array) -> Array:
        return y

    @abstractmethod
    def _needs_areas(self) -> bool: ...

    @abstractmethod
    def _groups(self, y: Array) -> Iterator[tuple[Any, Array]]:
        """Yield sets of paths, with the factor for each of them or one for all."""

    @abstractmethod
    def _advance(
        self, t: float, later: float, z: Array, y: Array, single: Array, double: Array
    ) -> tuple[Array, Array, Array]:
        """Return z and y at the later time, and the cost of the step."""


class FactorRun(_JointRun):
    """The factor may overshoot a wall, but the coefficients and the result see it clipped.

    This full truncation keeps the factor's mean where reflecting or absorbing it would not.
    """

    def __init__(self, loop: Loop, factor: Factor) -> None:
        super().__init__(loop)
        self.motion = Motion(factor, loop.span[0], self.problem.dynamics.noises)
        self.noises, self.start = self.motion.noises, factor.start
        self.motion.cover = (self.start, self.start)
        extent = FactorRange(self.motion, loop.span)
        self.edges = extent.reach(6.0, extent.reach(5.0))
        self.scale = np.ptp([edge.value for edge in extent.reach(1.0)])
        low, high = (edge.value for edge in extent.reach(3.0))
        self.likely, self.notes = self._clipped(np.array([low, self.start, high])), []
        nodes = loop.feedback.nodes if isinstance(loop.feedback, Policy) else None
        if nodes is not None and max(nodes[0] - low, high - nodes[-1]) > 0.02 * (high - low):
            self.notes.append(
                f"The factor may well range from {low:.3g} to {high:.3g}, but the policy covers "
                f"{nodes[0]:.3g} to {nodes[-1]:.3g}, and keeps its last gain beyond. Solve again "
                "with this factor, or with a wider cover=."
            )

    def _needs_areas(self) -> bool:
        return self.noises > 1

    def _clipped(self, y: Array) -> Array:
        return inside(y, self.edges, self.scale)

    def _shown(self, y: Array) -> Array:
        return y.clip(self.edges[0].value, self.edges[1].value)

    def _groups(self, y: Array) -> Iterator[tuple[Any, Array]]:
        entries = (self.problem.size + self.problem.m) ** 2 * (1 + self.noises)
        width = max(_ENTRIES_AT_ONCE // entries, 16)
        for first in range(0, len(y), width):
            yield slice(first, first + width), self._clipped(y[first : first + width])

    def _advance(
        self, t: float, later: float, z: Array, y: Array, single: Array, double: Array
    ) -> tuple[Array, Array, Array]:
        moved = [
            self._move(t, later, z[rows], y[rows], single[rows], double[rows])
            for rows, _ in self._groups(y)
        ]
        new_z, new_y = map(np.concatenate, zip(*moved, strict=True))
        cost = self._cost_rate(t, z, y) + self._cost_rate(later, new_z, new_y)
        return new_z, new_y, cost * single[:, 0] / 2

    def _move(
        self, t: float, later: float, z: Array, y: Array, single: Array, double: Array
    ) -> tuple[Array, Array]:
        h, here = single[0, 0], self._clipped(y)
        motion = np.column_stack(self.motion.at(t, here))
        speed = np.linalg.norm(motion[:, 1:], axis=1)
        # Two points that have the mean and the variance of the factor after the step.
        points = y + h * motion[:, 0] + np.sqrt(h) * np.array([speed, -speed])
        points = self._clipped(points.ravel())
        direction = motion[:, 1:] / np.where(speed > 0, speed * np.sqrt(h), 1.0)[:, None]
        in_time, in_y = double[:, 0] / h, np.einsum("pj,pjk->pk", direction, double[:, 1:])

        change, slope = _differences(np.column_stack(self.motion.at(later, points)), motion)
        new_y = y + (motion * single + change * in_time + slope * in_y).sum(axis=1)

        M = self._matrices(t, here)
        change, slope = _differences(self._matrices(later, points), M)
        new_z, fields = _linear_step(M, change, z, single, double)
        k = M.shape[1]
        covariation = np.einsum("pi,pia->pa", direction[:, : k - 1], fields[:, 1:])
        weights = in_y[:, :k, None] * z[:, None] + double[:, 0, :k, None] * covariation[:, None]
        return new_z + np.einsum("pkab,pkb->pa", slope, weights), new_y


class RegimeRun(_JointRun):
    """Strang's splitting: the chain runs for half a step, then the plant, then the chain."""

    def __init__(self, loop: Loop, regimes: Regimes) -> None:
        super().__init__(loop)
        self.generator, self.start = regimes.generator, regimes.start
        self.noises = self.problem.dynamics.noises + 1
        self.likely, self.notes = np.arange(len(self.generator)), []

    def _needs_areas(self) -> bool:
        return self.noises > 2

    def _groups(self, y: Array) -> Iterator[tuple[Any, Array]]:
        for regime in np.unique(y):
            yield y == regime, np.array([int(regime)])

    def _advance(
        self, t: float, later: float, z: Array, y: Array, single: Array, double: Array
    ) -> tuple[Array, Array, Array]:
        h = single[0, 0]
        half = expm(h / 2 * self.generator).clip(0)
        # One uniform number picks the pair of regimes in the middle and at the end of the step.
        pairs = (half[:, :, None] * half).reshape(len(half), -1).cumsum(axis=1)
        uniform, pair = ndtr(single[:, -1] / np.sqrt(h)), np.empty(len(y), int)
        for rows, (regime,) in self._groups(y):
            chances = pairs[regime]
            pair[rows] = np.searchsorted(chances, chances[-1] * uniform[rows].clip(1e-300))
        middle, last = np.divmod(pair, len(half))
        new_z = np.empty_like(z)
        for rows, regime in self._groups(middle):
            M = self._matrices(t, regime)
            change = self._matrices(later, regime) - M
            new_z[rows] = _linear_step(M, change, z[rows], single[rows], double[rows])[0]
        cost = self._cost_rate(t, z, middle) + self._cost_rate(later, new_z, middle)
        return new_z, last, cost * h / 2


def _iterated(h: float, integrals: Integrals) -> tuple[Array, Array]:
    """Return the Itô integrals J_k and J_jk, in which j is integrated first."""
    single = np.column_stack([np.full(len(integrals.W), h), integrals.W])
    double = single[:, :, None] * single[:, None, :] / 2
    double[:, 1:, 0] += h * integrals.H
    double[:, 0, 1:] -= h * integrals.H
    double[:, 1:, 1:] -= h / 2 * np.eye(single.shape[1] - 1)
    if integrals.A is not None:
        double[:, 1:, 1:] += integrals.A
    return single, double


def _linear_step(
    M: Array, change: Array, z: Array, single: Array, double: Array
) -> tuple[Array, Array]:
    """Return the next z if M changes by so much on average and takes no noise; also the M_k z."""
    k, h = M.shape[1], single[0, 0]
    fields = np.einsum("...kab,...b->...ka", M, z)
    inner = np.einsum("pjk,pja->pka", double[:, :k, :k], fields)
    step = np.einsum("pk,pka->pa", single[:, :k], fields) + np.einsum(
        "...kab,...kb->...a", M, inner
    )
    step += np.einsum("...kab,...kb->...a", change, double[:, 0, :k, None] / h * z[:, None])
    return z + step, fields


def _differences(at_points: Array, now: Array) -> tuple[Array, Array]:
    above, below = at_points.reshape(2, *now.shape)
    return (above + below) / 2 - now, (above - below) / 2


def _with_one(x: Array) -> Array:
    return np.column_stack([x, np.ones(len(x))])


def _with_end(save: Save, span: tuple[float, float]) -> tuple[Save, bool]:
    """Add the end to the saved times if it is missing, since the cost is read there."""
    if isinstance(save, str):
        return save, False
    kind = np.float32 if getattr(save, "dtype", None) == np.float32 else np.float64
    times = as_save_times(save).astype(kind)
    slack = max(1e-7 * (span[1] - span[0]), 2 * np.spacing(kind(abs(span[1]))))
    if times[-1] >= span[1] - slack:
        return times, False
    return np.append(times, kind(span[1])), True
