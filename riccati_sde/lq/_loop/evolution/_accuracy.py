"""Where float64 limits the moments that steps have found, and the caller must be told."""

import numpy as np

from ...._base import EPSILON, time_rounding
from ...._numerics import Variation
from .._feedback import Policy
from .._loop import Loop
from ._change import Moments, expected_cost

_NOTEWORTHY = 1e-4  # A smaller relative error is not warned of.
_BLURRED = 1e-3  # of the cost; a smooth one spends less in the last roundings of the time
_LAST_ROUNDINGS = 16  # of the time; no policy resolves what happens within so few


def last_instant(loop: Loop) -> float:
    """Return the time from which on rounding blurs the end of the span."""
    start, end = loop.span
    return max(end - _LAST_ROUNDINGS * float(time_rounding(end)), (start + end) / 2)


def note_on_accuracy(
    loop: Loop, variation: Variation, found: Moments, settled_cost: float
) -> str | None:
    """`settled_cost` is the cost up to the `last_instant`."""
    # A policy's gain may well be singular at the end, which is judged below by its effect.
    if variation.unresolved > _NOTEWORTHY and not isinstance(loop.feedback, Policy):
        return (
            "A coefficient or a weight is singular beyond what float64 can resolve, so the result "
            "may be far off, or in truth infinite."
        )
    if not loop.problem.has_cost:
        return None
    end, last = loop.span[1], found.at(slice(-1, None))
    cost = abs((last.cost + expected_cost(loop.terminal_cost(), last)).item())
    blurred_cost = abs(last.cost.item() - settled_cost)
    if isinstance(loop.feedback, Policy) and blurred_cost > _BLURRED * cost:
        return (
            f"The gain changes within the rounding of the time at t = {end:g}, so the cost may be "
            f"off by {blurred_cost:.0e}. Lower the terminal weight, or let t_span end at 0."
        )
    # A policy that follows a reference far is a small difference of large terms.
    moved = np.abs(found.centre - found.centre[0]).max(axis=0)
    weight = np.abs(loop.at(sum(loop.span) / 2).weight).reshape(-1, len(moved), len(moved))
    gross = moved @ weight.max(axis=0) @ moved * (end - loop.span[0])
    is_tracking = loop.problem.reference.function and loop.feedback.affine
    if is_tracking and cost and (share := EPSILON * gross / cost) > _NOTEWORTHY:
        return (
            f"The reference moves so far that the cost may be off by {min(10 * share, 1):.0e} of "
            "its size. Pose the problem in the deviation from the reference."
        )
    return None
