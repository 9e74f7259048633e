"""Whether explicit steps would lose paths, from a short trial that does not depend on the seed."""

from typing import TYPE_CHECKING

import numpy as np

from ..._base import Array
from ...equations import fastest_rates
from ...noise import NoiseGrid
from ._stepper import FieldStepper

if TYPE_CHECKING:
    from ._model import FieldProblem

_SAFE = 0.2  # rate times step; on shorter steps, not even a rare path is unstable
_SAFE_FOR_LIE = 1.0  # The same product for a scheme that halves its steps.
_UNSTABLE = 2.0  # Beyond it, Euler's step overshoots more each time.
# The same product. Beyond it the Lie series is stable, but takes very many inner steps.
_DEAR_FOR_LIE = {"none": 256.0, "general": 8.0}
_PATHS, _ENTRIES = 64, 1 << 12  # The trial has so many paths, or so many entries on them all.
_THINNED = 8  # Implicit steps are dear, so they are tried on one of so many paths.
_STRETCHES, _STEPS = 4, 32  # It takes so many steps at each of so many places in the span.
_KEPT = 4  # The states of one in so many steps are examined.
_LOUDER = 1.5  # Its noise is amplified, so that a few paths show what the rare ones would do.


def needs_implicit(explicit: "FieldProblem", implicit: "FieldProblem", grid: NoiseGrid) -> bool:
    """Tell whether the explicit scheme would lose paths on this grid that the other keeps."""
    try:
        return _proves_unstable(explicit, implicit, grid)
    except Exception:  # A field may refuse the trial's wild states. The run shows any true fault.
        return False


def _proves_unstable(explicit: "FieldProblem", implicit: "FieldProblem", grid: NoiseGrid) -> bool:
    survey, starts = explicit.survey, _trial_starts(explicit)
    h, is_lie = np.max(grid.lengths(0, grid.steps)), explicit.scheme.method == "lie"

    def stiffness_at(y: Array) -> float:
        t, states = survey.coupling.times[0], y.reshape(len(y), -1).T
        rates = fastest_rates(survey.fields, t, states, drift_only=True)
        return float(h * np.fmax.reduce(rates))

    with np.errstate(all="ignore"):
        stiffness = max(h * survey.rate, stiffness_at(starts))
        if not stiffness > (_SAFE_FOR_LIE if is_lie else _SAFE):
            return False
        lost = 1.0
        if not is_lie:
            visited = _trial(explicit.stepper(grid), starts)
            # A domain hides an unstable path, which overshoots and then rests on the boundary.
            is_hidden = survey.fields.domain and stiffness_at(np.concatenate(visited)) > _UNSTABLE
            if not (lost := 1.0 if is_hidden else _lost_share(visited[-1])):
                return False
        stepper = implicit.stepper(grid)
        visited = _trial(stepper, starts[::-_THINNED])
        # A drift may become stiff only once a transient has passed.
        is_dear = stiffness_at(np.concatenate(visited)) > _DEAR_FOR_LIE.get(survey.noise, np.inf)
    # A solution that truly explodes is lost either way, and a fast oscillation is not stiff.
    oscillates = stepper.remark is not None and stepper.remark.kind == "damped oscillation"
    return _lost_share(visited[-1]) < lost / 2 and not oscillates and (is_dear or not is_lie)


def _trial_starts(problem: "FieldProblem") -> Array:
    """Return starts over (path, *shape), from the smallest to the largest."""
    fields, starts = problem.survey.fields, problem.starts.values
    paths = np.clip(_ENTRIES // starts[0].size, 2, _PATHS)
    sizes = np.abs(starts.reshape(len(starts), -1) / fields.units.T).max(axis=1)
    ranks = np.linspace(0, len(starts) - 1, paths).round().astype(int)
    return starts[sizes.argsort()[ranks]].reshape(-1, *fields.shape).astype(fields.anchor.dtype)


def _lost_share(y: Array) -> float:
    return float(np.mean(~np.isfinite(y.reshape(len(y), -1)).all(axis=1)))


def _trial(stepper: FieldStepper, y: Array) -> list[Array]:
    """Take some of the stepper's steps. Return the first states, the last, and some between."""
    grid, generator = stepper.grid, np.random.default_rng(0)
    firsts = np.linspace(0, max(grid.steps - _STEPS, 0), _STRETCHES).astype(int)
    nodes = np.unique((firsts[:, None] + np.arange(_STEPS)).clip(0, grid.steps - 1))
    integrals = np.zeros((stepper.request.width, len(y)))
    visited = [y]
    for node in nodes.tolist():
        t, end = grid.times(np.array([node, node + 1])).tolist()
        deviations = _LOUDER * np.sqrt(np.repeat([end - t, (end - t) / 12], grid.noises))
        normals = generator.standard_normal((len(deviations), len(y)))
        integrals[: len(deviations)] = deviations[:, None] * normals
        y = stepper.take(node, t, end - t, y, integrals)
        if node % _KEPT == 0 or node == nodes[-1]:
            visited.append(stepper.shown(node, t, end - t, y))
    return visited
