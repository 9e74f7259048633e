"""The algebraic Riccati equation of either time base, by Newton's method on the moment map.

This is Kleinman's iteration ("On an iterative technique for Riccati equation computations", 1968),
or Hewer's in discrete time, with the noise's terms in each Lyapunov equation.
"""

import numpy as np

from ..._base import Array, warn
from .._model import (
    IllPosedError,
    Terms,
    UndecidedError,
    closing,
    is_definite,
    is_semidefinite,
    moment_map,
    on_one_thread,
    relative_change,
    riccati_scale,
)
from ._doubling import quiet_solution
from ._map import best_gain, convexity, curvature_name, solved, standard_form
from ._margin import RESCALE
from ._operator import MomentOperator
from ._residual import riccati_residual
from ._stabilise import stabilising_gain, unreachable_pole

_MOST_STEPS = 150  # From a poor gain, each step may do no more than halve the error.
_CHECK_EVERY = 8  # steps; with semidefinite weights only rounding can make an iterate unstable
_NEAR = 3e-5  # After a change this small, the next one is worth an exact residual.
_CONVERGED = 1e-12  # A change this small leaves rounding.
_SQUARES_TO_ROUNDING = 1e-7  # So does one that is this small even times the condition number.
_SMALL = 12  # states; a start that fails then wastes little
_STEADY = 0.02  # The last step may change the margin of stability by this share.
_ACCURATE, _USELESS = 1e-9, 1e-3  # Beyond these errors, S comes with a warning, or not at all.
_NEGLIGIBLE = 1e-30  # of the first cost; a smaller S is zero
_STEP_ACCURACY = 1e-6  # of an iterative solve; the next step corrects it


@on_one_thread
def solve_algebraic(terms: Terms) -> tuple[Array, Array]:
    """Return the solution that is stabilising in mean square, and its gain."""
    scale = riccati_scale(terms)
    terms, n = terms.rescaled(scale), terms.size
    is_convex = is_definite(terms.weight)
    is_regular = is_convex or is_definite(terms.weight[..., n:, n:])
    if not is_regular and not terms.dt and not terms.noise[..., n:].any():
        raise IllPosedError(
            "R must be positive definite when the plant has no control noise, but its least "
            f"eigenvalue is {np.linalg.eigvalsh(terms.weight[..., n:, n:]).min():.3g}."
        )
    is_convex = is_convex or (is_regular and is_semidefinite(terms.weight))
    with np.errstate(all="ignore"):
        quiet, found = quiet_solution(terms) if is_regular else None, None
        if quiet is not None and is_convex and (n <= _SMALL or not terms.noise.size):
            # This start usually works, and the result is verified in any case.
            found = _newton(terms, quiet, is_convex, not terms.noise.size and terms.chain is None)
        found = found or _newton(terms, _first_cost(terms, quiet), is_convex, False)
    if found is None:
        raise _no_solution(terms)
    return found[0] / (scale * scale[:, None]), found[1] / scale


def _first_cost(terms: Terms, quiet: Array | None) -> Array:
    """Return the cost of a stabilising gain: if it will do, one from the P without noise."""
    if quiet is not None:
        for known in [terms, terms.quiet()] if terms.noise.size else [terms]:
            operator = MomentOperator(terms.closed(best_gain(known, quiet)))
            if operator.is_readily_stable():
                return operator.solve(operator.loop.weight, _STEP_ACCURACY)
    operator = MomentOperator(terms.closed(stabilising_gain(terms)))
    return operator.solve(operator.loop.weight)


def _newton(
    terms: Terms, P: Array, is_convex: bool, is_precise: bool
) -> tuple[Array, Array] | None:
    """Improve the cost of a stabilising gain.

    If there is a stabilising solution, the iterates fall to it, and all are stabilising with a
    definite curvature in u. An iterate that is not shows that there is none.
    """
    least, change = _NEGLIGIBLE * np.abs(P).max(), np.inf
    for step in range(1, _MOST_STEPS):
        if not is_convex and convexity(terms, P).min() <= 0:
            raise IllPosedError(
                f"{curvature_name(terms, 'S')} is not positive definite, so the cost has no unique "
                "minimum over u. Increase R."
            )
        residual, gain, curvature = riccati_residual(terms, P, is_precise=is_precise)
        operator = MomentOperator(terms.closed(gain))
        if (not is_convex or step % _CHECK_EVERY == 0) and not operator.is_stable():
            break
        correction = operator.solve(residual, _STEP_ACCURACY)
        P = P + correction
        earlier, change = change, relative_change(correction, P, least)
        if not change < np.inf:
            break
        is_stalled = earlier <= change < _USELESS
        if is_precise and (change < _ACCURATE or is_stalled):
            if not operator.is_stable():
                break
            # P itself is too coarse to show what the correction does to the gain.
            slope = moment_map(terms, correction)[..., terms.size :, :] @ closing(gain)
            gain, X = gain + solved(curvature, slope), operator.certificate
            condition = np.abs(X).max() * np.abs(operator.loop.drift).max()
            if change * condition < _SQUARES_TO_ROUNDING and np.abs(P).max() > least:
                return P, gain
            # On the way to a solution that is only marginally stable, the margin keeps shrinking.
            is_steady = MomentOperator(terms.closed(gain)).miss(X) < _STEADY + 2 * operator.miss(X)
            if is_steady and (change < _CONVERGED or is_stalled):
                if change > _ACCURATE:
                    warn(
                        "The Riccati equation is ill conditioned: S has a relative error of about "
                        f"{change:.0e}."
                    )
                return P, gain
        if not is_precise and (change < _NEAR or is_stalled or step > 3 * _CHECK_EVERY):
            is_precise, change = True, np.inf
    return None


def _no_solution(terms: Terms) -> ValueError:
    if not is_semidefinite(terms.weight):
        return IllPosedError(
            "The Riccati equation has no stabilising solution: with these indefinite weights the "
            "cost has no lower bound, or reaches it only on the edge of stability. Increase Q or "
            "R, or use finite_horizon."
        )
    if not is_definite(terms.weight) and _may_be_undetectable(terms):
        return IllPosedError(
            "No stabilising gain attains the least cost: a mode on the edge of stability is not "
            "detectable through the cost, so it is cheapest to leave it alone. Give it a weight "
            "in Q, or use finite_horizon."
        )
    return UndecidedError(
        "Could not decide on the best gain: a stabilising one exists, but Newton's method lost "
        f"its way to rounding. {RESCALE}"
    )


def _may_be_undetectable(terms: Terms) -> bool:
    """Without noise, Hautus's test settles it. With it, the iterates' way to the edge has."""
    n = terms.size
    if terms.chain is not None or not is_definite(terms.weight[n:, n:]):
        return True
    A, _, Q = standard_form(terms)
    if terms.noise[..., :n].any() and not is_definite(Q):
        return True
    dual = Terms(np.hstack([A.T, Q]), terms.noise[:0], Q, dt=terms.dt)
    return unreachable_pole(dual, on_edge=True) is not None
