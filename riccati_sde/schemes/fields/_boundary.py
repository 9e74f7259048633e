"""Steps that may reach the boundary of the domain.

The state is allowed to overshoot, and the fields and the result see its nearest point inside. The
overshoot is thus paid back; clipping would forgive it, and so add a drift that does not vanish
with the step. For this to work, the noise of a step must have mean zero given its start. So a
path near the boundary takes a plain Ito step, and nearness never depends on the step's own noise.
"""

import numpy as np

from ..._base import Array
from ...equations import ITO
from ._explicit import kloeden_platen
from ._step import FieldScheme, FieldStep

_NEAR = 0.5  # of the way out, for one deviation; under a square root, the boundary is then 4 away
_MARGIN = 1e-7  # in units; Db[b] is a limit at the boundary, where b itself is zero
_FEW_NOISES = 3  # With more, the terms of order 1 cost more here than they gain.


def near_boundary(scheme: FieldScheme, step: FieldStep, y: Array) -> Array:
    """Take the scheme's step on the paths that are well inside, and a safe one on the others."""
    fields, h = step.fields, step.h
    assert fields.domain
    values = fields.all(step.t, y)
    is_near = fields.domain.reach(y, [h * values[0], *(h**0.5 * b for b in values[1:])]) > _NEAR
    new = np.empty_like(y)
    for take, paths in ((scheme, np.flatnonzero(~is_near)), (_safe_step, np.flatnonzero(is_near))):
        if len(paths) == y.shape[1]:
            return take(step, y, values)
        if len(paths):
            new[:, paths] = take(step.on(paths), y[:, paths], [v[:, paths] for v in values])
    return new


def _safe_step(step: FieldStep, y: Array, values: list[Array] | None) -> Array:
    fields, t = step.fields, step.t
    assert fields.domain and values
    a, *b = values
    if step.differs_from(ITO):
        inside = fields.domain.nearest(y, _MARGIN)
        a = a + fields.correction(t, inside, fields.diffusions(t, inside), step.h)
    is_cheap = step.survey.noise == "commuting" and len(b) <= _FEW_NOISES
    return kloeden_platen(step, y, a, b, 1.0 if is_cheap and step.order >= 1 else 0.5)
