"""The constant Riccati equation by its Taylor series, for plants that oscillate but are not stiff.

The equation is quadratic through a gain of low rank, so each further term costs one evaluation
of the moment map, and a step of high order covers a whole period of the fastest mode.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...._base import OVERFLOW, Array, Span
from ...._numerics import CollocationStep, radau_rule
from ..._model import Terms, fastest_rate, is_definite
from .._map import hamiltonian, pack, solved, standard_form, unpack

_ORDER = 24  # long steps, before cancellation in the series costs digits
_REACH = 7.0  # radians of the fastest mode in one step, roughly
# Collocation takes about this many steps and one more for so many radians, each as dear as so
# many of these.
_IMPLICIT_STEPS, _IMPLICIT_REACH, _IMPLICIT_COST = 15, 6.0, 5.0
_LARGE = 16  # With fewer states, a step of either kind costs about the same.
_LIFE = 20.0  # A mode has died away after decaying by this exponent.
_TAIL = 10  # The terms that are left out are this much smaller than the last two.
_HARMLESS = 4.0  # An unweighted mode may grow by this exponent without rounding showing in P.
_LEAST_SHARE = 1e-2  # of the tolerance, for one step; the errors of all steps add up


def affordable_steps(terms: Terms, length: float) -> int:
    """Return how many steps are quicker than collocation, or zero if those will not be enough."""
    if terms.chain is not None:
        return 0
    A, G, Q = standard_form(terms)
    own, steered = np.linalg.eigvals(A), np.linalg.eigvals(np.block([[A, -G], [-Q, -A.T]]))
    if own.real.max() * length > _HARMLESS and not is_definite(Q):
        return 0
    poles = 2 * length * np.concatenate([own, steered])
    noise = length * fastest_rate(terms._replace(drift=0 * A, noise=terms.noise[..., : len(A)]))
    turns = (np.abs(poles.imag) / np.maximum(1, np.abs(poles.real) / _LIFE)).max()
    most = _IMPLICIT_STEPS * 2.0
    if len(A) >= _LARGE:
        most = _IMPLICIT_COST * (_IMPLICIT_STEPS + turns / _IMPLICIT_REACH)
    return int(2 * most) if (np.abs(poles).max() + min(noise, most)) / _REACH < most else 0


def taylor_steps(
    terms: Terms, P: Array, span: Span, tol: float, sizes: Callable[[Array], Array], most: int
) -> Iterator[CollocationStep]:
    """Yield steps back to the start, or until `most` are spent. Each error is that so far."""
    nodes, powers = radau_rule(_ORDER).nodes, np.arange(_ORDER + 1)
    length, t = span[1] - span[0], span[1]
    h, error = length / max(most, 1), 0.0
    for _ in range(most):
        with np.errstate(all="ignore"):
            series, share = pack(_series(terms, P, h)), 1.0
            tail = np.abs(series[-2:])
            allowed = max(tol * min(h / length, _LEAST_SHARE), np.finfo(float).eps)
            for _ in range(2):  # P may start from zero, so its size depends on the step.
                size = sizes((share * nodes[::8, None]) ** powers @ series)
                excess = (tail / size).max(axis=1) / (_TAIL * allowed)
                share = min((excess ** (-1 / powers[-2:])).min(), (t - span[0]) / h, _REACH)
            # The step ends on a number, so that the rounding of the times does not add up.
            share = (t - (t - share * h)) / h
            rows = (share * nodes[:, None]) ** powers @ series
        if not np.abs(rows[-1]).max() < OVERFLOW or not share > 0:
            return
        h *= share
        end = span[0] if h * (1 + tol) >= t - span[0] else t - h
        error += allowed
        edges, lengths = np.array([-t, -end]), np.array([h])
        yield CollocationStep(t - h * nodes, rows, edges, lengths, direction=-1, error=error)
        if (t := end) == span[0]:
            return
        P = unpack(rows[-1], terms.size)


def _series(terms: Terms, P: Array, h: float) -> Array:
    """Return the coefficients of P in the powers of (time to go) / h."""
    n, m = terms.size, terms.drift.shape[1] - terms.size
    series, rows, gains = (
        np.empty((_ORDER + 1, n, n)),
        np.empty((_ORDER, m, n + m)),
        np.empty((_ORDER, m, n)),
    )
    series[0], homogeneous = P, terms._replace(weight=np.zeros(()))
    for k in range(_ORDER):
        form = hamiltonian(homogeneous if k else terms, series[k])
        rows[k] = form[n:]
        if k == 0:
            inverse = solved(form[n:, n:], np.eye(m))
        # The gains are stored last to first, so that each convolution is one product.
        known = rows[1 : k + 1].reshape(-1, n + m).T @ gains[_ORDER - k :].reshape(-1, n)
        gain = gains[_ORDER - 1 - k] = inverse @ (form[n:, :n] - known[n:])
        rate = form[:n, :n] - known[:n] - rows[0, :, :n].T @ gain
        series[k + 1] = (rate + rate.T) * (h / (2 * k + 2))
    return series
