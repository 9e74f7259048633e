"""Output feedback over a finite horizon: backward for K and forward for L, until neither moves."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..._base import OVERFLOW, Array, Span, even_times, require_memory, sample_count
from ..._numerics import (
    CollocationStep,
    Field,
    NewtonODE,
    Resolvent,
    StepFailure,
    Variation,
    integrate,
    interpolate,
    scan,
)
from .._model import (
    EVEN_TIMES,
    TINY,
    IllPosedError,
    Terms,
    UndecidedError,
    diagonal_sizes,
    is_definite,
    resolve_times,
    riccati_scale,
    symmetric,
)
from .._riccati import SPLINE_ACCURACY, MomentResolvent, pack, unpack
from ._coupled import (
    anderson_weights,
    filter_terms,
    only_multiplying,
    regulator_terms,
    side,
    side_change,
)
from ._estimator import MeasuredPlant

# K or L' over an array of times.
Gains: TypeAlias = Callable[[Array], Array]

_MOST_SWEEPS = 100  # A design that converges takes a few dozen.
_TOLERANCE = 1e-9  # of an integrator's step
_RECURSION_CONVERGED, _ODE_CONVERGED = 1e-11, 1e-7  # Sweeps end at so small a change.
_SAMPLES = 9  # even times at which the sizes of the coefficients are taken
_USELESS = 1e-3  # Gains that still change by this share are no design.


def solve_by_sweeps(
    observed: MeasuredPlant, span: Span, mean: Array, covariance: Array
) -> tuple[Array, Array, Array, float]:
    """Return times, K and L at them, and the relative change that the last sweep made."""
    dt, n = observed.dynamics.dt, len(mean)
    count = sample_count(span, dt) + 1 if dt else EVEN_TIMES
    width = n * (observed.dynamics.m + observed.measurement.p)
    require_memory(
        8.0 * 32 * count * width,
        f"The gains at {count:,} samples",
        "Shorten t_span, or leave it out.",
    )
    times, final = even_times(span, count - 1), observed.problem.terminal(span[1])[:n, :n]
    signals = (
        None if dt else observed.problem.signals(span, None, observed.measurement.coefficients)
    )
    variation = scan(signals, span, _TOLERANCE)
    backward = _Side(observed, variation, np.array([final, 0 * final]), is_filter=False)
    second_moments = np.array([covariance, np.outer(mean, mean)])
    forward = _Side(observed, variation, second_moments, is_filter=True)

    # The first gain is that of a controller that sees the state.
    K, change, guess = backward.sweep(None), 0.0, None
    images: list[Gains] = []
    residuals: list[Array] = []
    L = forward.sweep(K if backward.is_coupled else None)
    for _ in range(_MOST_SWEEPS if backward.is_coupled else 0):
        guess = guess or L
        L = forward.sweep(K := backward.sweep(guess))
        table = L(times) * forward.scale
        sizes = np.abs(table).max(axis=(0, 2))[:, None] + TINY
        residual = table - guess(times) * forward.scale
        earlier, change = change, float(np.abs(residual / sizes).max())
        if change < (_RECURSION_CONVERGED if dt else _ODE_CONVERGED):
            break
        if change > earlier:
            images, residuals = [], []
        images.append(L)
        residuals.append(residual)
        weights = anderson_weights([(each / sizes).ravel() for each in residuals])
        images, residuals = images[-len(weights) :], residuals[-len(weights) :]
        guess = _combined(weights, list(images))
    if not change < _USELESS:
        raise UndecidedError(
            f"Could not decide on the best controller: after {_MOST_SWEEPS} sweeps the gains still "
            f"change by {change:.1g}. Shorten t_span, or reduce the noise."
        )
    if variation.varies:
        K, L = backward.exact_gains, forward.exact_gains
    if not dt:
        times = np.union1d(
            *(
                resolve_times(each.scaled(gains), variation, SPLINE_ACCURACY)
                for each, gains in ((backward, K), (forward, L))
            )
        )
    return times, K(times), L(times).mT, change


def _combined(weights: Array, gains: list[Gains]) -> Gains:
    return lambda times: np.tensordot(weights, [each(times) for each in gains], 1)


class _Side(NewtonODE):
    """The regulator, from the end back, or the filter. As an ODE, its rows hold (P, Ph)."""

    def __init__(
        self, observed: MeasuredPlant, variation: Variation, start: Array, *, is_filter: bool
    ) -> None:
        self.observed, self.start, self.is_filter = observed, start, is_filter
        self.variation, self.span = variation, (span := variation.span)
        self.entries = start.size * (2 + observed.dynamics.noises)
        self._fixed: tuple[Terms, Terms] | None = None
        self._other: Gains | None = None
        self._steps: list[CollocationStep] = []
        own, _ = self._terms(
            np.array(span[:1]) if observed.dynamics.dt else variation.samples(_SAMPLES)
        )
        self.is_coupled = (
            bool(own.noise.size)
            or any(c.function for c in [*observed.dynamics.C, *observed.dynamics.D])
            or any(c.function for c in observed.measurement.E)
        )
        self.scale = riccati_scale(own, np.abs(start[0]) / (1 if own.dt else span[1] - span[0]))
        if all(c.function is None for c in observed.coefficients):
            self._fixed = self._terms(np.array(span[:1]))

    def scaled(self, gains: Gains) -> Gains:
        return lambda times: gains(times) * self.scale

    def sweep(self, other: Gains | None) -> Gains:
        """Return this side's gains, given the other's; without them, Ph is left at zero."""
        self._other = other
        self.forget()
        with np.errstate(all="ignore"):
            return self._recursion() if self.observed.dynamics.dt else self._integral()

    def exact_gains(self, times: Array) -> Array:
        """Return the last sweep's gains from its matrices.

        A gain divides by a weight, so it may change far faster than they do.
        """
        pairs = self._pairs(interpolate(self._steps, times))
        return self._change(self._at(self.variation.inside(times)), pairs)[1]

    def _terms(self, times: Array) -> tuple[Terms, Terms]:
        if self._fixed:
            return self._fixed
        affine = self.observed.problem.over(times)
        both = only_multiplying(
            regulator_terms(affine), filter_terms(affine, self.observed.readings(times))
        )
        return (both[1], both[0]) if self.is_filter else both

    def _at(self, times: Array) -> tuple[Terms, Terms, Array]:
        own, other = self._terms(times)
        if self._other is not None:
            return own, other, self._other(times)
        return own, other, np.zeros((len(times), other.drift.shape[-1] - own.size, own.size))

    def _change(self, given: tuple[Terms, Terms, Array], pair: Array) -> tuple[Array, Array]:
        change, gain = side_change(*given, pair * self._kept)
        return change * self._kept, gain

    @property
    def _kept(self) -> Array:
        return np.array([1, self._other is not None])[:, None, None]

    def _require_convex(self, t: float, given: tuple[Terms, Terms, Array], pair: Array) -> None:
        n = given[0].size
        if not self.is_filter and not is_definite(side(*given, *pair)[0][..., n:, n:]):
            raise IllPosedError(
                f"The cost is not convex in u at t = {t:.6g}, so it has no unique minimum. "
                "Increase R.",
                t,
            )

    def _breakdown(self, t: float) -> UndecidedError:
        return UndecidedError(
            "Could not decide on a controller: the "
            f"{'filter' if self.is_filter else 'regulator'}'s "
            f"equations grow without bound at t = {t:.6g}. Shorten t_span, or change the weights."
        )

    def _recursion(self) -> Gains:
        dt = self.observed.dynamics.dt
        count, pair = sample_count(self.span, dt), self.start
        times = even_times(self.span, count)
        own = self._terms(times[:1])[0]
        # The gains at the last sample act on nothing.
        table = np.zeros((count + 1, own.drift.shape[-1] - own.size, own.size))
        for k in range(count) if self.is_filter else range(count - 1, -1, -1):
            self._require_convex(times[k], given := self._at(times[k : k + 1]), pair)
            (pair,), (table[k],) = self._change(given, pair[None])
            if not np.abs(pair := symmetric(pair)).max() < OVERFLOW:
                raise self._breakdown(times[k])
        return lambda times: table[np.rint((times - self.span[0]) / dt).astype(int)]

    def _integral(self) -> Gains:
        steps: list[CollocationStep] = []
        self._steps = []
        t, start = self.span[0 if self.is_filter else 1], pack(self.start).ravel()
        self._require_convex(t, self._at(self.variation.inside(np.array([t]))), self.start)
        try:
            for step in integrate(
                self, start, self.variation, _TOLERANCE, backward=not self.is_filter
            ):
                t, pairs = step.end, self._pairs(step.rows)
                gains = self._change(self._at(step.times), pairs)[1]
                # The end of each piece is checked, so that a pulse cannot come and go.
                nodes = len(step.times) // len(step.lengths)
                ends = slice(nodes - 1, None, nodes)
                self._require_convex(t, self._at(step.times[ends]), pairs[ends].swapaxes(0, 1))
                self._steps.append(step)
                steps.append(step._replace(rows=gains.reshape(len(gains), -1)))
        except StepFailure:
            raise self._breakdown(t) from None
        shape = gains.shape[1:]
        return lambda times: interpolate(steps, times).reshape(-1, *shape)

    def _pairs(self, rows: Array) -> Array:
        return unpack(rows.reshape(len(rows), 2, -1), self.start.shape[-1])

    def field(self, times: Array) -> Field:
        given = self._at(times)
        return lambda rows: pack(self._change(given, self._pairs(rows))[0]).reshape(rows.shape)

    def linearised(self, time: float, unknowns: Array) -> Resolvent:
        """Each of P and Ph follows its own closed loop; their coupling is left to the iteration."""
        given = self._at(np.array([time]))
        _, gain, drift = side(*given, *self._pairs(unknowns[None])[0])
        steered = given[0].closed(gain).at(0)
        loops = steered, Terms(drift[0] * self._kept[1], steered.noise[:0], steered.weight)
        resolvents = [MomentResolvent(loop, self.scale) for loop in loops]

        def resolvent(shifts: Array) -> Callable[[Array], Array]:
            first, second = (each(shifts) for each in resolvents)
            half = len(unknowns) // 2
            return lambda right: np.hstack([first(right[:, :half]), second(right[:, half:])])

        return resolvent

    def sizes(self, rows: Array) -> Array:
        """Ph enters beside P, so it needs no more digits than their sum has."""
        P, Ph = self._pairs(np.abs(rows).max(axis=0)[None])[0]
        roots = np.sqrt([diagonal_sizes(X, self.scale) for X in (P, P + Ph)])
        return pack(roots[:, None] * roots[..., None]).ravel()
