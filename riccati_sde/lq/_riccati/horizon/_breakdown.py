"""When and why a Riccati equation has no solution further back."""

import numpy as np
from scipy.optimize import brentq

from ...._base import Array, nudged
from ...._numerics import CollocationStep
from ..._model import IllPosedError
from ._equation import RiccatiODE

_VANISHED = 1e-8  # R counts as zero once it has shrunk by this factor.
_COLLAPSED, _OVERFLOWED = 1e-100, 1e140  # At these sizes, P is about to underflow or overflow.
_FLAT = 1e-4  # With a least eigenvalue this small, R + sum D'PD is about to be singular.


def least_convexity(system: RiccatiODE, t: float, unknowns: Array) -> Array:
    """Return the least eigenvalue of R + sum D'PD just before t, for each value of the factor."""
    before = system.variation.inside(nudged(np.array([t]), -1))
    return system.convexity(before, unknowns[None])[0]


def require_convex(system: RiccatiODE, step: CollocationStep) -> None:
    """Raise, with the time, if R + sum D'PD stops being definite within the step."""
    # A constant problem is checked at the end alone, but a pulse may come and go.
    nodes = np.arange(len(step.times)) if system.varies else np.array([len(step.times) - 1])
    is_lost = system.convexity(step.times[nodes], step.rows[nodes]).min(axis=1) <= 0
    if not is_lost.any():
        return

    def least(t: float) -> float:
        return least_convexity(system, t, step.at(np.array([t]))[0]).min()

    lost = nodes[is_lost.argmax()]
    t, later = step.times[[lost, max(lost - 1, 0) if system.varies else 0]]
    if least(later) > 0 > least(t):
        t = brentq(least, t, later, xtol=np.spacing(system.span[1] - t))
    raise not_convex(system, float(t), step.rows[lost])


def breakdown(system: RiccatiODE, t: float, unknowns: Array) -> IllPosedError:
    """Return the error for an integration that could not go back beyond t."""
    m, times = system.problem.m, system.variation.inside(nudged(np.array([t, system.span[1]]), -1))
    R, at_end = (
        np.abs(system.problem.at(s, system.nodes).weight[..., -m:, -m:]).max(axis=(-2, -1))
        for s in times.tolist()
    )
    size = np.abs(system.matrices(unknowns[None])).max(axis=(-2, -1))
    has_collapsed = size.min() < _COLLAPSED and _VANISHED * size.max() < abs(system.terminal).max()
    is_flat = least_convexity(system, t, unknowns).min() < _FLAT
    if (_VANISHED * at_end > R).any() or has_collapsed or is_flat:
        return not_convex(system, t, unknowns)
    if size.max() > _OVERFLOWED:
        return IllPosedError(f"P overflows at t = {t:.6g}. Shorten the horizon.", t)
    return IllPosedError(
        f"P escapes to infinity at t = {t:.6g}{_place(system, size.argmax())}, so the cost has "
        "no finite minimum from earlier times. Shorten the horizon, or change the weights.",
        t,
    )


def not_convex(system: RiccatiODE, t: float, unknowns: Array) -> IllPosedError:
    place = _place(system, least_convexity(system, t, unknowns).argmin())
    # At the end itself, no later start is left.
    remedy = ", or start the horizon after that time" if t < system.span[1] else ""
    return IllPosedError(
        f"R + sum D'PD is not positive definite at t = {t:.6g}{place}, so the cost has no "
        f"unique minimum over u. Increase R{remedy}.",
        t,
    )


def _place(system: RiccatiODE, index: np.intp) -> str:
    return "" if system.nodes is None else f", y = {system.nodes[index]:.6g}"
