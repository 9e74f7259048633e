"""Steps that may reach the boundary of the domain, or a kink in a diffusion.

The state is allowed to overshoot, and the fields and the result see its nearest point inside. The
overshoot is thus paid back; clipping would forgive it, and so add a drift that does not vanish
with the step. For this to work, the noise of a step must have mean zero given its start. So a
path near the boundary takes a plain Ito step, and nearness never depends on the step's own noise.

A clip such as sqrt(max(y, 0)) is the same boundary, written by the user. The schemes that go
through Stratonovich's drift would add a false drift there too.
"""

import numpy as np

from ..._base import Array
from ...equations import ITO
from ._explicit import euler_maruyama, kloeden_platen, milstein
from ._step import FieldScheme, FieldStep

_NEAR = 0.5  # of the way out, for one deviation; under a square root, the boundary is then 4 away
_MARGIN = 1e-7  # in units; Db[b] is a limit at the boundary, where b itself is zero
_DEVIATIONS = 2.0  # of a step; a diffusion is read so far to either side of a path
_BENT = 0.1  # of its size; under a square root, the clip is then about three deviations away
_FEW_NOISES = 3  # With more, the terms of order 1 cost more here than they gain.


def guarded(scheme: FieldScheme, step: FieldStep, y: Array, values: list[Array] | None) -> Array:
    """Take the scheme's step on the paths that are well clear, and a safe one on the others."""
    fields, h = step.fields, step.h
    # The noise of these two has mean zero as it is.
    minds_kinks = step.survey.has_kinked_noise and scheme not in (euler_maruyama, milstein)
    if step.survey.noise == "none" or not (fields.domain or minds_kinks):
        return scheme(step, y, values)
    values = values or fields.all(step.t, y)
    moves = [h * values[0], *(h**0.5 * b for b in values[1:])]
    if fields.domain:
        is_near = fields.domain.reach(y, moves) > _NEAR
    else:
        is_near = _is_near_kink(step, y, values, moves)
    new = np.empty_like(y)
    for take, paths in ((scheme, np.flatnonzero(~is_near)), (_safe_step, np.flatnonzero(is_near))):
        if len(paths) == y.shape[1]:
            return take(step, y, values)
        if len(paths):
            new[:, paths] = take(step.on(paths), y[:, paths], [v[:, paths] for v in values])
    return new


def _is_near_kink(step: FieldStep, y: Array, values: list[Array], moves: list[Array]) -> Array:
    """Tell for each path whether a diffusion is far from linear within the reach of the step."""
    reach = _DEVIATIONS * np.sqrt(sum(np.abs(move) ** 2 for move in moves))
    is_near, kinked = np.zeros(y.shape[1], bool), sorted(step.survey.kinked - {0})
    sides = (step.fields.some(kinked, step.t, y + move) for move in (reach, -reach))
    for k, above, below in zip(kinked, *sides, strict=True):
        bend = np.abs(above + below - 2 * values[k])
        is_near |= (bend > _BENT * np.maximum(np.abs(above), np.abs(below))).any(axis=0)
    return is_near


def _safe_step(step: FieldStep, y: Array, values: list[Array] | None) -> Array:
    fields, t = step.fields, step.t
    assert values
    a, *b = values
    if step.differs_from(ITO):
        inside = fields.domain.nearest(y, _MARGIN) if fields.domain else y
        a = a + step.correction(t, inside, fields.diffusions(t, inside))
    is_cheap = step.survey.noise == "commuting" and len(b) <= _FEW_NOISES
    is_cheap &= not fields.has_diagonal
    return kloeden_platen(step, y, a, b, 1.0 if is_cheap and step.order >= 1 else 0.5)
