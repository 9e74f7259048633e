"""Paths of a continuous loop without a factor, and what all kinds of paths share."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import Array, CoefficientLike, Starts, as_array
from ..._engine import Outcome, QuadraticCost, RunOptions, as_problem, run
from ..._numerics import Coefficient, LatestValues, SharedPart
from ..._report import Variables, path_variables
from ...equations import LinearSDE
from .._model import Terms
from ._loop import Loop

# A mode that decays this much in one step has its cost summed with an error of about 1%.
_LONGEST_STEP = 0.5
_TIMES = 16  # at which the modes of a loop that varies are found


class LoopPaths(NamedTuple):
    """The engine's outcome; x, u and whatever else the result holds; and any warnings."""

    outcome: Outcome
    variables: Variables
    notes: tuple[str | None, ...] = ()


class FastestMode(NamedTuple):
    """Its rate, and the number of steps that resolve it."""

    rate: float = 0.0
    steps: float = 0.0

    def note(self, outcome: Outcome, affected: str) -> str | None:
        """Say so if the steps that were taken are too few."""
        steps = int(outcome.attrs["steps"])
        if steps >= self.steps:
            return None
        return (
            f"The closed loop changes at a rate of up to {self.rate:.3g}, which {steps} steps do "
            f"not resolve, so the {affected} may be inaccurate. Take at least {self.steps:.0f} "
            "steps."
        )


def fastest_mode(loop: Loop, likely: Array | None) -> FastestMode:
    """Return that at any of the `likely` factors. What is brief is left to the scan."""
    (start, end), count, rate = loop.span, 1 if loop.constant else _TIMES, 0.0
    for t in (start + (end - start) * (np.arange(count) + 0.5) / count).tolist():
        terms = loop.with_factor(t, likely)
        drift, noise = (
            np.abs(np.linalg.eigvals(a)).max(axis=-1) for a in (terms.drift, terms.noise)
        )
        rate = max(rate, np.max(drift + np.square(noise).sum(axis=-1) / 2))
    return FastestMode(rate, np.ceil(rate * (end - start) / _LONGEST_STEP))


def run_plain(loop: Loop, starts: Starts, options: RunOptions) -> LoopPaths:
    """Solve the loop as a linear SDE."""
    closed, mode, cost = LatestValues(loop.over), FastestMode(), None
    middle = closed(np.array([loop.dynamics.probe_time]))
    if loop.problem.has_cost:
        mode = fastest_mode(loop, None)
        weight = middle.weight[0] if loop.constant else SharedPart(closed, _weight)
        running = Coefficient(weight, "the running cost", as_array)
        cost = QuadraticCost(running, loop.problem.terminal(loop.span[1]), mode.steps)
    model = as_problem(_equation(loop, closed, middle), starts, loop.span, options)
    model = replace(model, source_signals=loop.signals(None), level=level_of(loop, starts))
    outcome = run(model, options, cost)
    variables, gain = path_variables(outcome, "x"), loop.gains(outcome.times)
    u = np.einsum("pts,tis->pti", outcome.arrays["values"], -gain[..., :-1]) - gain[..., -1]
    variables["u"] = ("path", "time", "input"), u
    return LoopPaths(outcome, variables, (mode.note(outcome, "cost"),))


def level_of(loop: Loop, starts: Starts) -> Array:
    """Return what must be added to a path's values to give the user's."""
    level = np.zeros(starts.shape)
    if loop.problem.origin is not None:
        level[: loop.problem.n, 0] = loop.problem.origin
    return level


def _equation(loop: Loop, closed: LatestValues[Terms], middle: Terms) -> LinearSDE:
    """Write the loop as an SDE, in which whatever does not vary is an array."""
    feedback, is_sensed = loop.feedback, loop.controller is not None

    def coefficient(row: int, columns: slice | int, varies: bool) -> CoefficientLike:
        part = partial(_part, row, columns)
        return SharedPart(closed, part) if varies else part(middle)[0]

    matrices, offsets = [], []
    for i, row in enumerate(loop.dynamics.rows):
        is_steered = not row.control.zero
        gain_varies = is_steered and (row.control.function is not None or not feedback.constant)
        sensor_varies = is_sensed and not loop.constant
        matrix_varies = row.state.function is not None or gain_varies or sensor_varies
        offset_varies = row.offset.function is not None or sensor_varies
        offset_varies |= is_steered and feedback.affine
        offset_varies |= matrix_varies and loop.problem.origin is not None
        matrices.append(coefficient(i, slice(-1), matrix_varies))
        offset = coefficient(i, -1, offset_varies)
        offsets.append(offset if offset_varies or np.any(offset) else None)  # type: ignore[arg-type]
    return LinearSDE(
        matrices[0],
        matrices[1:],
        calculus="ito",
        drift_offset=offsets[0],
        diffusion_offsets=offsets[1:],
    )


def _part(row: int, columns: slice | int, terms: Terms) -> Array:
    matrices = terms.noise[:, row - 1] if row else terms.drift
    return matrices[:, :-1, columns]


def _weight(terms: Terms) -> Array:
    return terms.weight
