"""A first gain that is stable in mean square, from which Newton's method can start."""

import warnings

import numpy as np
from scipy.linalg import LinAlgWarning, solve_continuous_are, svdvals

from ..._base import Array
from .._model import NotStabilizableError, Terms
from ._lyapunov import Lyapunov
from ._map import hamiltonian, minimise


def stabilising_gain(terms: Terms) -> Array:
    """Start without noise, and turn it up as fast as the improving gain stays stable."""
    n = len(terms.drift)
    neutral = terms._replace(weight=_neutral_weight(terms))
    gain = _quiet_gain(terms)
    if gain is None:
        gain = _quiet_gain(neutral)
    if gain is None:
        raise _uncontrollable(terms)
    level, step = 0.0, 1.0
    for _ in range(1000):
        trial = min(level + step, 1.0)
        operator = _operator(neutral, gain, trial)
        if operator.margin() <= 0:
            step = (trial - level) / 4
            if step < 1e-9 * (1 - level) + 1e-14:
                break
            operator = _operator(neutral, gain, level)
        elif trial == 1:
            return gain
        else:
            level, step = trial, 2 * step
        # A step of policy iteration keeps the loop stable, and widens its margin.
        P = operator.solve(neutral.closed(gain).weight, 1e-8)
        scaled = neutral._replace(noise=np.sqrt(level) * neutral.noise)
        gain = minimise(hamiltonian(scaled, P), n)[1]
    raise NotStabilizableError(
        "No gain stabilises this plant in mean square: its state and control noise would have "
        f"to be scaled by less than {np.sqrt(level):.6g}. Reduce the noise or add an input; "
        "finite_horizon does not need a stabilisable plant."
    )


def _operator(terms: Terms, gain: Array, level: float) -> Lyapunov:
    closed = terms.closed(gain)
    return Lyapunov(closed.drift, np.sqrt(level) * closed.noise)


def _neutral_weight(terms: Terms) -> Array:
    """Return a definite weight under which each input costs about what it can achieve."""
    n = len(terms.drift)
    rate = np.linalg.norm(terms.drift[:, :n], 2) + np.square(terms.noise[..., :n]).sum() / n or 1
    effect = np.square(terms.drift[:, n:]).sum(0) / rate**2
    effect += np.square(terms.noise[..., n:]).sum((0, 1)) / rate
    return np.diag(np.concatenate([np.ones(n), np.where(effect > 0, effect, 1)]))


def _quiet_gain(terms: Terms) -> Array | None:
    """Return SciPy's gain for the plant without noise, or zero, if either one stabilises it."""
    n, weight = len(terms.drift), terms.weight
    A, B = terms.drift[:, :n], terms.drift[:, n:]
    quiet = terms._replace(noise=terms.noise[:0])
    gains = [np.zeros(B.T.shape)]
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)  # The gain is checked below.
            P = solve_continuous_are(A, B, weight[:n, :n], weight[n:, n:], s=weight[:n, n:])
            gains.insert(0, minimise(hamiltonian(quiet, P), n)[1])
    except ValueError:
        pass
    stable = (K for K in gains if np.isfinite(K).all() and _operator(quiet, K, 0).margin() > 0)
    return next(stable, None)


def _uncontrollable(terms: Terms) -> NotStabilizableError:
    n = len(terms.drift)
    poles = np.linalg.eigvals(terms.drift[:, :n])
    poles = poles[(poles.real >= min(0, poles.real.max())) & (poles.imag >= 0)]
    pole = min(poles, key=lambda s: svdvals(terms.drift - s * np.eye(*terms.drift.shape))[-1])
    return NotStabilizableError(
        f"(A, B) is not stabilisable, even without noise: to working precision the input cannot "
        f"move the pole at {pole if pole.imag else pole.real:.6g}. Add an input that reaches it; "
        "finite_horizon does not need a stabilisable plant."
    )
