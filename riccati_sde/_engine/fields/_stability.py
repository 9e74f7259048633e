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
# The same product. Beyond it the Lie series is stable, but takes very many inner steps.
_DEAR_FOR_LIE = {"none": 256.0, "general": 8.0}
_PATHS, _ENTRIES = 64, 1 << 12  # The trial has so many paths, or so many entries on them all.
_THINNED = 8  # Implicit steps are dear, so they are tried on one of so many paths.
_STRETCHES, _STEPS = 4, 32  # It takes so many steps at each of so many places in the span.
_LOUDER = 1.5  # Its noise is amplified, so that a few paths show what the rare ones would do.


def needs_implicit(explicit: "FieldProblem", implicit: "FieldProblem", grid: NoiseGrid) -> bool:
    """Tell whether the explicit scheme would lose paths on this grid that the other keeps."""
    survey, starts = explicit.survey, _trial_starts(explicit)
    with np.errstate(all="ignore"):
        t = survey.coupling.times[0]
        at_starts = fastest_rates(survey.fields, t, starts.reshape(len(starts), -1).T).max()
        stiffness = max(survey.rate, at_starts) * np.max(grid.lengths(0, grid.steps))
        if explicit.scheme.method == "lie":
            if not stiffness > _DEAR_FOR_LIE.get(survey.noise, np.inf):
                return False
            lost = 1.0
        elif stiffness <= _SAFE or not (lost := _lost_share(explicit.stepper(grid), starts)):
            return False
        # A solution that truly explodes is lost either way, and a fast oscillation is not stiff.
        stepper = implicit.stepper(grid)
        keeps_more = _lost_share(stepper, starts[::-_THINNED]) < lost / 2
    return keeps_more and not (stepper.remark and stepper.remark.kind == "damped oscillation")


def _trial_starts(problem: "FieldProblem") -> Array:
    """Return starts over (path, *shape), from the smallest to the largest."""
    fields, starts = problem.survey.fields, problem.starts.values
    paths = np.clip(_ENTRIES // starts[0].size, 2, _PATHS)
    sizes = np.abs(starts.reshape(len(starts), -1) / fields.units.T).max(axis=1)
    ranks = np.linspace(0, len(starts) - 1, paths).round().astype(int)
    return starts[sizes.argsort()[ranks]].reshape(-1, *fields.shape).astype(fields.anchor.dtype)


def _lost_share(stepper: FieldStepper, y: Array) -> float:
    grid, generator = stepper.grid, np.random.default_rng(0)
    firsts = np.linspace(0, max(grid.steps - _STEPS, 0), _STRETCHES).astype(int)
    nodes = np.unique((firsts[:, None] + np.arange(_STEPS)).clip(0, grid.steps - 1))
    integrals = np.zeros((stepper.request.width, len(y)))
    for node in nodes.tolist():
        t, end = grid.times(np.array([node, node + 1])).tolist()
        deviations = _LOUDER * np.sqrt(np.repeat([end - t, (end - t) / 12], grid.noises))
        normals = generator.standard_normal((len(deviations), len(y)))
        integrals[: len(deviations)] = deviations[:, None] * normals
        y = stepper.take(node, t, end - t, y, integrals)
    shown = stepper.shown(node, t, end - t, y).reshape(len(y), -1)
    return float(np.mean(~np.isfinite(shown).all(axis=1)))
