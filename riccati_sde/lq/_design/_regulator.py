"""The infinite-horizon regulator, by Newton's method on the generalised Riccati equation."""

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, warn
from .._model import Dynamics, IllPosedError, Plant, Problem, Terms
from .._riccati import (
    Lyapunov,
    convexity,
    is_semidefinite,
    residual_and_gain,
    riccati_scale,
    stabilising_gain,
)

_MOST_STEPS = 200


def lqr(
    plant: Plant, Q: ArrayLike, R: ArrayLike, N: ArrayLike | None = None
) -> tuple[Array, Array, Array]:
    """Return the best gain among those that stabilise the plant in mean square.

    The law u = -Kx minimises E[integral of (x'Qx + u'Ru + 2 x'Nu) dt], at the cost x0'S x0::

        A'S + SA + sum C'SC + Q - K'(R + sum D'SD)K = 0
        K = (R + sum D'SD)^-1 (B'S + sum D'SC + N')

    The weights may be indefinite, as long as R + sum D'SD is positive definite. Additive noise
    and a known drift do not change K or S. The residual and the stability are both verified.

    Parameters
    ----------
    plant : Plant
        With constant matrices.
    Q, R, N : (n, n), (m, m) and (n, m) arrays

    Returns
    -------
    K : (m, n) array
    S : (n, n) array
    E : (n,) complex array
        The poles of A - BK. They govern the mean; `mean_square_rate` governs the variance.

    Raises
    ------
    NotStabilizableError
        If no gain stabilises the plant in mean square.
    IllPosedError
        If the cost has no lower bound, or no stabilising gain attains it.
    """
    dynamics = Dynamics.constant(plant, "lqr")
    for name, weight in {"Q": Q, "R": R, "N": N}.items():
        if callable(weight):
            raise TypeError(f"{name} must be constant in lqr; finite_horizon takes functions.")
    terms = Problem(dynamics, Q, R, N, affine=False).at(0.0)
    terms = terms.rescaled(scale := riccati_scale(terms))
    n = dynamics.n
    if not terms.noise[..., n:].any() and convexity(terms, np.zeros((n, n))) <= 0:
        raise IllPosedError(
            "R must be positive definite when the plant has no control noise, but its least "
            f"eigenvalue is {np.linalg.eigvalsh(terms.weight[n:, n:])[0]:.3g}."
        )
    P, gain = _newton(terms, stabilising_gain(terms))
    poles = np.linalg.eigvals(terms.closed(gain).drift).astype(complex)
    return gain / scale, P / np.outer(scale, scale), poles


def _newton(terms: Terms, gain: Array) -> tuple[Array, Array]:
    """Improve a stabilising gain.

    If there is a stabilising solution, the iterates fall to it, and all are stabilising with
    R + sum D'PD definite. An iterate that is not shows that there is none.
    """
    closed = terms.closed(gain)
    P = Lyapunov(closed.drift, closed.noise).solve(closed.weight, 1e-10)
    negligible = 1e-30 * np.abs(P).max() + 1e-300
    change = earlier_change = np.inf
    earlier_margin = 0.0
    for _ in range(_MOST_STEPS):
        if convexity(terms, P) <= 0:
            raise IllPosedError(
                "R + sum D'SD is not positive definite, so the cost has no unique minimum "
                "over u. Increase R."
            )
        residual, gain = residual_and_gain(terms, P)
        closed = terms.closed(gain)
        operator = Lyapunov(closed.drift, closed.noise)
        margin = operator.margin()
        if margin <= 0:
            break
        size = np.abs(P).max() + negligible
        converged = change < 1e-13 * size or earlier_change <= change < 1e-3 * size
        # On the way to a solution that is only marginally stable, the margin keeps shrinking.
        if converged and abs(margin - earlier_margin) < 0.05 * margin:
            relative = np.abs(residual).max() / (operator.norm * size + np.abs(closed.weight).max())
            if max(change / size, relative) > 1e-9:
                warn(
                    f"The Riccati equation is ill conditioned: S has a relative error of about "
                    f"{change / size:.0e}, and a relative residual of {relative:.0e}."
                )
            return P, gain
        correction = operator.solve(residual, 1e-8)
        P = P + correction
        earlier_change, change, earlier_margin = change, np.abs(correction).max(), margin
    if is_semidefinite(terms.weight):
        raise IllPosedError(
            "No stabilising gain attains the least cost: a mode on the edge of stability is not "
            "detectable through the cost, so it is cheapest to leave it alone. Give it a weight "
            "in Q, or use finite_horizon."
        )
    raise IllPosedError(
        "The Riccati equation has no stabilising solution: with these indefinite weights the "
        "cost has no lower bound, or reaches it only on the edge of stability. Increase Q or R, "
        "or use finite_horizon."
    )
