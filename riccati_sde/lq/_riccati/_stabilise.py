"""A first gain that is stable in mean square, or the reason why there is none."""

import numpy as np
from scipy.linalg import svdvals

from ..._base import Array
from .._model import (
    TINY,
    NotStabilizableError,
    Terms,
    balancing_scale,
    state_coupling,
)
from ._doubling import quiet_design
from ._map import best_gain, without_scalar_noise
from ._margin import undecided, widest_margin
from ._operator import MomentOperator
from ._spectrum import growth, parts

_MOST_STEPS = 100  # Each moves the discount a good share of the way.
_FIRST_GAP = 1e-3  # of the fastest rate: the least by which a discount first exceeds the growth
_SETTLED = 1e-7  # The discount has come this near to the best growth, relative to its excess.
_UNREACHED = 1e-13  # of the plant's norm; a singular value below it is rounding


def neutral_weight(terms: Terms) -> Array:
    """Return a definite weight under which each input costs about what it can achieve."""
    n, m = terms.size, terms.drift.shape[-1] - terms.size
    rate = 1.0 if terms.dt else state_coupling(terms).max() or 1.0
    effect = np.square(terms.drift[..., n:]).reshape(-1, m).sum(axis=0) / rate**2
    effect += np.square(terms.noise[..., n:]).reshape(-1, m).sum(axis=0) / rate
    weight = rate * np.diag(np.concatenate([np.ones(n), np.where(effect > 0, effect, 1)]))
    return np.broadcast_to(weight, terms.weight.shape)


def stabilising_gain(terms: Terms) -> Array:
    terms = terms._replace(weight=neutral_weight(terms))
    first = quiet_design(terms)
    if first is None or not _stabilises(terms.quiet(), first[1]):
        if terms.chain is None and (pole := unreachable_pole(terms)) is not None:
            raise NotStabilizableError(
                "(A, B) is not stabilisable, even without noise: to working precision the input "
                f"cannot move the pole at {pole:.6g}. Add an input that reaches it; "
                "finite_horizon does not need a stabilisable plant."
            )
    elif _stabilises(terms, first[1]):
        return first[1]
    elif terms.chain is None:
        if not np.array_equal((shifted := without_scalar_noise(terms)).drift, terms.drift):
            second = quiet_design(shifted)
            if second is not None and _stabilises(terms, second[1]):
                return second[1]
        if (gain := widest_margin(terms, first[0])) is not None:
            return gain
    return _lowered_discount(terms, np.zeros_like(terms.drift[..., terms.size :].mT))


def _stabilises(terms: Terms, gain: Array) -> bool:
    return bool(np.isfinite(gain).all()) and MomentOperator(terms.closed(gain)).is_readily_stable()


def _lowered_discount(terms: Terms, gain: Array) -> Array:
    """Improve the gain under a discount that makes its cost finite, and lower the discount."""
    excess, gap = np.inf, 0.0
    for _ in range(_MOST_STEPS):
        loop = terms.closed(gain)
        operator = MomentOperator(loop)
        earlier, excess = excess, max(map(growth, parts(loop))) - terms.neutral
        if excess < 0 and operator.is_stable():
            return gain
        if not excess < earlier + gap:  # In exact arithmetic it would be.
            break
        least = np.abs(loop.drift).max() * _FIRST_GAP or 1.0
        gap = max(gap / 3, (earlier - excess) / 2) if gap else max(abs(excess), least)
        if terms.chain is not None and gap < _SETTLED * excess:
            rate = np.log1p(excess) / terms.dt if terms.dt else excess
            raise NotStabilizableError(
                "No gains stabilise these regimes in mean square: under the best of them the "
                f"second moment grows at the rate {rate:.4g}. Reduce the noise or the time in the "
                "unstable regimes, or add an input; finite_horizon does not need stabilisability."
            )
        P = operator.solve(loop.weight, shift=terms.neutral + excess + gap)
        with np.errstate(all="ignore"):
            gain = best_gain(terms, P)
        if not np.abs(gain).max() < 1 / np.sqrt(np.sqrt(TINY)):
            break
    raise undecided()


def unreachable_pole(terms: Terms, *, on_edge: bool = False) -> complex | None:
    """Return a pole that is not stable, or else on the edge, and that B cannot move (Hautus)."""
    n, both = terms.drift.shape
    joint = np.zeros((both, both))
    joint[:n] = terms.drift
    scale = balancing_scale(np.abs(joint))
    joint *= scale / scale[:, None]
    A, B = joint[:n, :n], joint[:n, n:]
    norm = np.linalg.norm(A, 1) or 1.0
    B = B * norm / (np.abs(B).max(axis=0) + TINY)
    poles: Array = np.linalg.eigvals(A)
    # Rounding spreads a repeated pole, but leaves the mean of the cluster.
    near = np.abs(poles[:, None] - poles) < norm * _UNREACHED ** (1 / 4)
    poles = np.unique(np.concatenate([near @ poles / near.sum(axis=1), poles]))
    beyond = np.abs(poles) - 1 if terms.dt else poles.real
    # A pole on the edge is tried on the edge itself.
    edge = poles / (np.abs(poles) + TINY) if terms.dt else 1j * poles.imag
    is_near = np.abs(beyond) < norm * np.sqrt(_UNREACHED)
    tried = np.concatenate([edge[is_near], poles[(beyond > 0) & (not on_edge)]])
    for pole in sorted(tried[tried.imag >= 0], key=lambda pole: abs(pole.imag)):
        pole = pole if abs(pole.imag) > _UNREACHED * norm else pole.real
        if svdvals(np.hstack([A - pole * np.eye(n), B]))[-1] < _UNREACHED * norm:
            return pole + 0.0
    return None
