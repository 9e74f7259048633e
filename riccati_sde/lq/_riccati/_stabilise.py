"""A first gain that is stable in mean square, or the reason why there is none."""

import numpy as np
from scipy.linalg import svdvals

from ..._base import Array
from .._model import (
    TINY,
    NotStabilizableError,
    Terms,
    UndecidedError,
    balancing_scale,
    noise_map,
    state_coupling,
)
from ._doubling import quiet_solution
from ._map import best_gain, without_scalar_noise
from ._operator import MomentOperator
from ._spectrum import growth, parts

RESCALE = (
    "The problem may be too ill conditioned for float64. Rescale the states, the inputs and time "
    "so that the entries of A, B and the weights are nearer to one, or use a balanced realisation "
    "without the modes that hardly matter."
)
_MOST_STEPS = 100  # of either search
_FADING, _FAINTEST = (
    0.1,
    1e-12,
)  # The neutral weight fades so in each step, but stays above rounding.
_DAMPING = 0.1  # of the power iteration, which noise that swaps states would set swinging
_PRINTED, _ROUGH = 1e-7, 1e-3  # the accuracy of the limit in a refusal, and where steps are dear
_LARGE = 30  # states
_CLEAR = 30  # A verdict needs a distance from the edge of so many times its own error.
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


def quiet_solutions(terms: Terms) -> Array | None:
    """Return P for each regime alone, without its noise."""
    if terms.drift.ndim == 2:
        return quiet_solution(terms)
    each = [quiet_solution(Terms(*arrays, dt=terms.dt)) for arrays in zip(*terms[:3], strict=True)]
    return None if any(P is None for P in each) else np.array(each)


def _quiet_design(terms: Terms) -> tuple[Array, Array] | None:
    P = quiet_solutions(terms)
    return None if P is None else (P, best_gain(terms.quiet()._replace(chain=None), P))


def stabilising_gain(terms: Terms) -> Array:
    terms = terms._replace(weight=neutral_weight(terms))
    first = _quiet_design(terms)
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
        shifted = _quiet_design(without_scalar_noise(terms))
        if shifted is not None and _stabilises(terms, shifted[1]):
            return shifted[1]
        if (gain := _widest_margin(terms, first[0])) is not None:
            return gain
    return _lowered_discount(terms, np.zeros_like(terms.drift[..., terms.size :].mT))


def _stabilises(terms: Terms, gain: Array) -> bool:
    return bool(np.isfinite(gain).all()) and MomentOperator(terms.closed(gain)).is_stable()


def _widest_margin(terms: Terms, P: Array) -> Array | None:
    """Approach the gain that stands the most noise, until one stands the noise that there is.

    Take what the noise adds to z'Pz as the weight of a problem without noise. Its least cost is
    monotone and homogeneous in P, so a power iteration finds its dominant eigenvalue. A
    stabilising gain exists just if that is below one, however near to one it is.
    """
    neutral, P = terms.weight / P.trace(), P / P.trace()
    share, ratios, limit = 1.0, [np.inf, np.inf], None
    for _ in range(_MOST_STEPS):
        share = max(share * _FADING, _FAINTEST)
        weight = noise_map(terms.noise, P) + share * min(ratios[-1], 1) * neutral
        if (found := _quiet_design(terms._replace(weight=weight))) is None:
            break
        ratios.append(ratio := found[0].trace())
        change = np.linalg.norm(found[0] / ratio - P) / np.linalg.norm(P)
        P = (1 - _DAMPING) * found[0] / ratio + _DAMPING * P
        if ratio < 1:
            if _stabilises(terms, found[1]):
                return found[1]
        elif share < np.sqrt(_FAINTEST) * 2:
            steps = np.abs(np.diff(ratios[-3:])) / ratio
            # What is still to come, were the steps to shrink geometrically.
            error = steps[1] / max(1 - steps[1] / (steps[0] + TINY), 1 / _CLEAR) + change**2
            limit = (ratio, error) if _CLEAR * max(error, change / 3) < 1 - 1 / ratio else None
            if limit and error < (_PRINTED if terms.size < _LARGE else _ROUGH):
                break
    if limit is None:
        return None
    digits = int(np.clip(-np.log10(limit[1] + TINY), 2, 6))
    digits = max(digits, 1 - int(np.log10(1 - limit[0] ** -0.5)))
    raise NotStabilizableError(
        "No gain stabilises this plant in mean square: its state and control noise would have "
        f"to be scaled by less than {limit[0] ** -0.5:.{digits}g}. Reduce the noise or add an "
        "input; finite_horizon does not need a stabilisable plant."
    )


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
        least = np.abs(loop.drift).max() * _ROUGH or 1.0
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
    raise UndecidedError(
        "Could not decide whether a gain stabilises this plant in mean square: none was found, "
        f"and nothing rules one out. It may be at the very edge. {RESCALE}"
    )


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
    near = np.abs(poles[:, None] - poles) < norm * _UNREACHED ** (1 / 3)
    poles = np.unique(np.concatenate([near @ poles / near.sum(axis=1), poles]))
    beyond = np.abs(poles) - 1 if terms.dt else poles.real
    # A pole on the edge is tried on the edge itself.
    edge = poles / (np.abs(poles) + TINY) if terms.dt else 1j * poles.imag
    is_near = np.abs(beyond) < norm * np.sqrt(_UNREACHED)
    tried = np.concatenate([edge[is_near], poles[(beyond > 0) & (not on_edge)]])
    for pole in tried[tried.imag >= 0]:
        pole = pole if abs(pole.imag) > _UNREACHED * norm else pole.real
        if svdvals(np.hstack([A - pole * np.eye(n), B]))[-1] < _UNREACHED * norm:
            return pole + 0.0
    return None
