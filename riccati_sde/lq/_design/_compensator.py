"""The stationary output feedback, by policy iteration on the closed loop of size 2n.

Each step solves that loop's moment equations exactly, so the slow mode that holds up the plain
iteration near the edge of stability plays no part. Anderson's method speeds up what remains.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._base import Array, withheld
from .._model import (
    TINY,
    IllPosedError,
    Terms,
    UndecidedError,
    balanced,
    is_definite,
    moment_map,
    on_one_thread,
    riccati_scale,
)
from .._riccati import (
    RESCALE,
    MomentOperator,
    neutral_weight,
    noise_return,
    parts,
    solve_algebraic,
    stabilising_gain,
)
from ._coupled import anderson_weights, side
from ._estimator import require_detectable, solve_filter

_MOST_STEPS = 200  # A design that converges takes a few dozen.
_CONVERGED, _ROUNDED, _USELESS = 1e-11, 1e-7, 1e-3  # relative changes of the gains in a step
_PATIENCE = 6  # steps without progress, after which a small change is rounding
_SHORTEST = 2.0**-12  # of a step that is damped
_NO_DEARER = 1e-8  # A cost this little higher may be rounding.
_STEP_ACCURACY = 1e-6  # of an iterative solve for the change since the last step
_FIRST_GAP, _LEAST_GAP = 0.2, 1e-7  # by which the noise is turned down below what a design stands
_HOPELESS = 300  # A design this many gaps short of the full noise will not get there.


class Design(NamedTuple):
    """`gains` is K above L'. `costs` and `moments` are over (xh, x - xh)."""

    gains: Array
    cost: float
    costs: Array
    moments: Array


@on_one_thread
def solve_compensator(regulator: Terms, estimator: Terms) -> tuple[Array, Array, float, float]:
    """Return K, L, the cost, and the relative change that one more step would make."""
    scale = np.exp2(np.rint(np.log2(riccati_scale(regulator) / riccati_scale(estimator)) / 2))
    problem = _Sides(regulator.rescaled(scale), estimator.rescaled(1 / scale))
    if regulator.noise.size:
        design, change = _improved(problem, _first_design(problem))
    else:
        gains = np.vstack(
            [solve_algebraic(problem.regulator)[1], solve_filter(problem.estimator)[1]]
        )
        design, change = problem.evaluate(gains), 0.0
    if design is None or not change < _USELESS:
        raise UndecidedError(
            "Could not decide on the best controller: a stabilising one exists, but the iteration "
            f"did not settle. The cost may have no minimum. {RESCALE}"
        )
    K, dual = problem.split(design.gains)
    return K / scale, (dual * scale).T, problem.exact_cost(design.gains), change


class _Sides(NamedTuple):
    regulator: Terms
    estimator: Terms

    def split(self, gains: Array) -> list[Array]:
        return np.split(gains, [self.regulator.drift.shape[1] - self.regulator.size])

    def at_level(self, level: float) -> "_Sides":
        return _Sides(*(terms._replace(noise=level * terms.noise) for terms in self))

    def loop(self, gains: Array) -> tuple[Terms, Array, Array]:
        """Return the balanced loop of (xh, x - xh), its additive covariance, and its units."""
        (K, dual), n = self.split(gains), self.regulator.size
        steered, errors = self.regulator.closed(K), self.estimator.closed(dual)
        rows = np.concatenate([self.regulator.drift[None], self.regulator.noise])[..., :n]
        left = np.concatenate([errors.drift[None], errors.noise]).mT
        corrected = (
            dual.T @ np.concatenate([self.estimator.drift[None], self.estimator.noise])[..., n:].mT
        )
        drift = np.block([[steered.drift, corrected[0]], [np.zeros((n, n)), left[0]]])
        noise = np.block(
            [[corrected[1:], corrected[1:]], [left[1:] + steered.noise - rows[1:], left[1:]]]
        )
        inputs = np.block([[np.eye(n), np.eye(n)], [-K, 0 * K]])
        kicks = np.block([[np.zeros((n, n)), dual.T], [np.eye(n), -dual.T]])
        weight = inputs.T @ self.regulator.weight @ inputs
        loop, scale = balanced(Terms(drift, noise, weight, dt=self.regulator.dt))
        units = np.outer(scale, scale)
        return loop, kicks @ self.estimator.weight @ kicks.T / units, units

    def evaluate(self, gains: Array, near: Design | None = None) -> Design | None:
        """Return the moments and the cost of these gains, if they are proven to stabilise."""
        if not np.isfinite(gains).all():
            return None
        loop, source, units = self.loop(gains)
        backward = MomentOperator(loop)
        if not backward.is_stable():
            return None
        costs, moments = (
            (0 * units, 0 * units) if near is None else (near.costs * units, near.moments / units)
        )
        for operator, X, given in (
            (backward, costs, loop.weight),
            (MomentOperator(loop.adjoint()), moments, source),
        ):
            X += operator.solve(
                given + moment_map(operator.loop, X) - loop.neutral * X, _STEP_ACCURACY
            )
        # With the residual of one equation against the other's solution, the error is squared.
        residual = source + moment_map(loop.adjoint(), moments) - loop.neutral * moments
        cost = np.vdot(loop.weight, moments) + np.vdot(costs, residual)
        return Design(gains, cost, costs / units, moments * units)

    def exact_cost(self, gains: Array) -> float:
        loop, source, _ = self.loop(gains)
        return float(np.vdot(loop.weight, MomentOperator(loop.adjoint()).refined(source)[0]))

    def better_gains(self, design: Design) -> Array:
        (K, dual), n = self.split(design.gains), self.regulator.size
        to_error = np.vstack([-np.eye(n), np.eye(n)])
        P, Ph = design.costs[:n, :n], to_error.T @ design.costs @ to_error
        form, better, _ = side(self.regulator, self.estimator, dual, P, Ph)
        if not is_definite(form[n:, n:]):
            raise IllPosedError(
                "The cost is not convex in u under a stabilising controller, so it has no unique "
                "minimum. Increase R."
            )
        S, Sh = design.moments[n:, n:], design.moments[:n, :n]
        return np.vstack([better, side(self.estimator, self.regulator, K, S, Sh)[1]])

    def margin(self, gains: Array) -> float:
        noisy = [noise_return(part) for part in parts(self.loop(gains)[0]) if part.noise.any()]
        return np.max([TINY, *noisy]) ** -0.5


def _first_design(problem: _Sides) -> Design:
    """Return a stabilising design: the classical one, or one whose margin was widened in steps."""
    regulator, estimator = problem
    neutral = _Sides(*(terms._replace(weight=neutral_weight(terms)) for terms in problem))
    quiet = [terms.quiet() for terms in problem]
    require_detectable(quiet[1])
    with suppress(IllPosedError, UndecidedError), withheld():
        classical = np.vstack([solve_algebraic(terms)[1] for terms in quiet])
        if design := problem.evaluate(classical):
            return design
    # What the whole state cannot stabilise, a part of it cannot; and likewise for the inputs.
    K = stabilising_gain(regulator)
    if not regulator.noise[..., regulator.size :].any():
        require_detectable(estimator)
    gains = np.vstack([K, stabilising_gain(quiet[1])])
    best = margin = neutral.margin(gains)
    gap = _FIRST_GAP
    for _ in range(_MOST_STEPS):
        if margin > 1 and (design := problem.evaluate(gains)):
            return design
        easier = neutral.at_level(min(margin * (1 - gap), 1))
        if gap < max(_LEAST_GAP, (1 - best) / _HOPELESS) or not (design := easier.evaluate(gains)):
            break
        gains = (_damped(easier, design, easier.better_gains(design)) or design).gains
        earlier, margin = margin, neutral.margin(gains)
        best, gap = max(best, margin), gap / 2 if margin < earlier * (1 + gap / 8) else gap
    raise UndecidedError(
        "Could not decide whether a controller with this sensor stabilises the plant in mean "
        "square. Feedback of the whole state does, so none is ruled out, but the best that was "
        f"found stands the multiplicative noise only if that is scaled by {best:.4g}. Reduce the "
        "noise, or add a sensor."
    )


def _damped(problem: _Sides, design: Design, gains: Array) -> Design | None:
    """Go as far towards the gains as keeps the loop stable and its cost falling."""
    share = 1.0
    while share >= _SHORTEST:
        found = problem.evaluate(design.gains + share * (gains - design.gains), design)
        if _is_no_dearer(found, design):
            return found
        share /= 2
    return None


def _is_no_dearer(found: Design | None, design: Design) -> bool:
    return found is not None and found.cost <= design.cost + _NO_DEARER * abs(design.cost)


def _improved(problem: _Sides, design: Design) -> tuple[Design | None, float]:
    images: list[Array] = []
    residuals: list[Array] = []
    best, least, waited = design, np.inf, 0
    sizes = np.zeros((len(design.gains), 1)) + TINY
    for _ in range(_MOST_STEPS):
        images.append(gains := problem.better_gains(design))
        residuals.append(gains - design.gains)
        # A gain that tends to zero is measured by a share of what it once was.
        sizes = np.maximum(
            np.maximum(np.abs(gains), np.abs(design.gains)).max(axis=1, keepdims=True), sizes / 2
        )
        change = np.abs(residuals[-1] / sizes).max()
        best, least, waited = (design, change, 0) if change < least else (best, least, waited + 1)
        if least < _CONVERGED or (least < _ROUNDED and waited > _PATIENCE):
            break
        weights = anderson_weights([(residual / sizes).ravel() for residual in residuals])
        found = problem.evaluate(np.tensordot(weights, images[-len(weights) :], 1), design)
        if not _is_no_dearer(found, design):
            del images[:-1], residuals[:-1]
            # The step is not always downhill, and then only has to keep the loop stable.
            found = _damped(problem, design, gains) or _damped(
                problem, design._replace(cost=np.inf), gains
            )
        if found is None:
            break
        design = found
    return best, least
