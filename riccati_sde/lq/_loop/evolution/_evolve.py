"""The choice of a way to the moments."""

import numpy as np

from ...._base import EPSILON, OVERFLOW, Array, sample_numbers
from ..._model import Terms, balanced, fastest_rate
from .._loop import Loop
from ._change import Moments, overall
from ._flows import by_flows
from ._steps import by_collocation, by_recursion

_ACCURATE = 1e-9  # Flows that may lose more than this to cancellation are not used.
# Rough times in seconds, which only choose the method. They were measured on one core.
_SAMPLE = 5e-5  # Python's share of one sample
_STEP = 1e-3  # and of one collocation step
_OPERATION = 5e-11  # a multiply-add
_PATIENCE = 10.0  # Steps that would take longer are no substitute for flows.


def evolve(loop: Loop, start: Moments, times: Array) -> tuple[Moments, str | None]:
    """Return the moments at increasing times, and any warning of their accuracy."""
    dt, elapsed = loop.dynamics.dt, times - loop.span[0]
    if dt:
        elapsed = sample_numbers(times, loop.span, dt, "times") * dt
    with np.errstate(all="ignore"):
        if not loop.varies:
            flowing, stepping = _seconds(loop.at(loop.span[0]).compact(), elapsed[-1])
            flown, loss = _flown(loop, start, elapsed) if flowing < stepping else (None, np.inf)
            if flown is not None and loss <= _ACCURATE:
                return flown, None
            if flown is not None and stepping > _PATIENCE:
                return flown, (
                    f"The variances or the cost are so small beside the mean that rounding may "
                    f"change them by {min(loss, 1):.0e} of their size. Split t_span where the "
                    "mean has settled, and start again from there."
                )
        if dt:
            return by_recursion(loop, start, times), None
        return by_collocation(loop, start, times)


def _flown(loop: Loop, start: Moments, elapsed: Array) -> tuple[Moments | None, float]:
    """Return the moments by flows, and the share of them that cancellation may have taken.

    A flow has one origin for all times. That is zero, or if need be the mean at the end.
    """
    origin, best = np.zeros(loop.problem.n), (None, np.inf)
    for _ in range(2):
        terms = loop.about(origin).at(loop.span[0]).compact()
        shift = np.append(origin, 0)
        found = by_flows(terms, start._replace(centre=start.centre - shift), elapsed)
        # After an overflow, the other ways tell when it happens, and whether it matters.
        if not all(np.abs(part).max() < OVERFLOW for part in found):
            break
        loss = _cancellation(terms, found, elapsed)
        found = found._replace(centre=found.centre + shift)
        if best[0] is None or loss < best[1]:
            best = found, loss  # type: ignore[assignment]
        if loss <= _ACCURATE:
            break
        origin = overall(found)[0][-1, :-1]
    return best


def _cancellation(terms: Terms, found: Moments, elapsed: Array) -> float:
    """Bound the relative error of the variances and the cost from squaring a large mean."""
    mean, covariance = overall(found)
    later, z = elapsed > 0, np.abs(mean)
    variances = covariance.diagonal(0, -2, -1)[later, :-1]
    durations = elapsed / terms.dt if terms.dt else elapsed
    if found.has_regimes:
        squared = np.square(z[later, :-1])
    else:  # The mean enters the variances only through the kicks, and only offsets cancel those.
        is_offset = terms.noise[..., -1] != 0
        kicks = np.einsum("kab,tb->tka", np.abs(terms.noise), z[later]) * is_offset
        squared = np.square(kicks).sum(axis=1)[:, :-1] * durations[later, None]
    weight = np.abs(terms.weight).reshape(-1, terms.size, terms.size).max(axis=0)
    # Without a constant term in the weight, there is no set point for the mean to cancel against.
    gross = np.einsum("ta,ab,tb->t", z, weight, z)[-1] * durations[-1] if weight[-1, -1] else 0.0
    losses = np.append(squared / np.abs(variances), gross / np.abs(found.cost[-1]))
    return float(EPSILON * np.nan_to_num(losses, nan=0.0).max())


def _seconds(terms: Terms, length: float) -> tuple[float, float]:
    """Return roughly how long flows would take, and how long steps."""
    regimes, size = 1 if terms.chain is None else len(terms.chain), terms.size
    is_quiet = terms.chain is None and not terms.noise.size
    product = _OPERATION * regimes * size**3
    if terms.dt:
        levels, steps = np.log2(1 + length / terms.dt), length / terms.dt
        stepping = steps * (_SAMPLE + 2 * (1 + terms.noise.shape[-3]) * product)
    else:
        turns = np.abs(np.linalg.eigvals(terms.drift).imag).max() * length
        stepping = (20 + turns / 2) * (_STEP + 500 * product)
        if is_quiet:
            return 0.0, stepping
        levels = 8 + np.log2(1 + fastest_rate(balanced(terms)[0]) * length)
    # With noise, a doubling works on the map of second moments, of size n^2.
    doubling = 3 * _OPERATION * (regimes * size) ** (3 if is_quiet else 6)
    return levels * (4 * _SAMPLE + doubling), stepping
