"""The Riccati equation without noise, by doubling its flow.

The flow over some time is P -> Q + A'P(I + GP)^-1 A, and two of them compose into a third. That
is the structure-preserving doubling algorithm of Chu, Fan and Lin. Only products and linear solves
occur, which unlike a Schur form hardly depend on the states' units.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from ..._base import Array
from .._model import Terms, symmetric
from ._map import best_gain, standard_form

_MOST_DOUBLINGS = 60  # A mode that outlasts 2^60 steps is on the edge, to working precision.
_FORGOTTEN = 1e-8  # What is left of the end enters P squared.
_OFF_POLE = 1.0905  # It keeps Cayley's parameter off poles that are round numbers.


class Flow(NamedTuple):
    A: Array
    G: Array
    Q: Array

    def doubled(self) -> "Flow":
        A, G, Q = self
        pivot = G @ Q
        pivot.flat[:: len(A) + 1] += 1
        _, _, both, is_singular = dgesv(pivot, np.concatenate([A, G], axis=1))
        if is_singular:
            raise np.linalg.LinAlgError
        X, Y = both[:, : len(A)], both[:, len(A) :]
        return Flow(A @ X, symmetric(G + A @ Y @ A.T), symmetric(Q + A.T @ Q @ X))


def quiet_design(terms: Terms) -> tuple[Array, Array] | None:
    P = quiet_solution(terms)
    return None if P is None else (P, best_gain(terms.quiet()._replace(chain=None), P))


def quiet_solution(terms: Terms) -> Array | None:
    """Return the stabilising P of each regime alone, without noise, if doubling reaches it."""
    if terms.drift.ndim > 2:
        alone = terms._replace(chain=None, disturbance=None)
        each = [quiet_solution(alone.at(regime)) for regime in range(len(terms.drift))]
        return None if any(P is None for P in each) else np.array(each)
    with np.errstate(all="ignore"):
        try:
            flow = Flow(*standard_form(terms))
            flow = flow if terms.dt else _cayley(*flow)
            for _ in range(_MOST_DOUBLINGS):
                left = np.abs((flow := flow.doubled()).A).max()
                if not _FORGOTTEN < left < np.inf:
                    return flow.Q if left <= _FORGOTTEN and np.isfinite(flow.Q).all() else None
        except np.linalg.LinAlgError:
            pass
    return None


def _cayley(A: Array, G: Array, Q: Array) -> Flow:
    """Return a discrete flow that has the same fixed point as the continuous equation."""
    n = len(A)
    matrix = np.empty((2 * n, 2 * n))
    matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:] = A, G, Q, -A.T
    # The geometric mean of the closed loop's poles serves the fast and the slow alike.
    rate = _OFF_POLE * np.exp(np.linalg.slogdet(matrix)[1] / (2 * n))
    matrix[:, n:] *= -1
    matrix.flat[:: 2 * n + 1] -= rate
    inverse = 2 * rate * np.linalg.inv(matrix)
    return Flow(np.eye(n) + inverse[:n, :n], inverse[:n, n:], -inverse[n:, :n])
