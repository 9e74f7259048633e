"""The choice of steps: by their error, and by what the scan knows of the coefficients."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base import EPSILON, Array, time_rounding
from ..functions import Variation
from ._across_kinks import MOST_SWEEPS, picard_stages
from ._protocol import ODE
from ._radau import STAGE_ROUNDING, STAGES, StepError, radau_rule, step_error
from ._step import CollocationStep

_LOOSEST = 1e-5  # Below this error within a step, that at its end is far smaller still.
_NOISIEST = 1e-2  # No jitter of the times excuses a larger one.
# The usual bounds on a change of step; see Hairer and Wanner, section IV.8.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.8, 8.0, 0.1
_AFTER_DIVERGENCE = 0.25  # A step whose iteration has failed shrinks by this factor.
_USUAL_EFFORT = 0.75  # Steps grow no further once they take this share of the iterations.
_WORTH_GROWING = 1.3  # A step that could grow by less keeps its length, and so its factorisations.
_SLIVER = 0.05  # No step leaves this share of itself before an edge, or starts so near one.
_PANELS_IN_STEP = 4  # The stages then come as close as the features of a panel are wide.
_MOST_STALLS = 30  # A rough spot in a coefficient stalls a few steps, and a pole all of them.
_WITHIN_ROUNDING = 1 / 256  # of a stalled step; this is a quarter of the last place of the time
_INSIDE = 4  # roundings; a coefficient is read this far inside a step that ends on a jump

_LEAST_BREAKS = 6  # Fewer are quicker to take one step at a time.
_PIECE_STAGES = 4  # A piece between two kinks has so many stages, or a multiple if need be.
_MOST_ENTRIES = 1 << 18  # The coefficients of a step across kinks then take a few MB.
_WINDOW_RECOVERY = 1.05  # After each ordinary step, a step across kinks may be this much longer.


class StepFailure(Exception):
    """The solution overflows, or cannot be continued."""


def integrate(
    ode: ODE, start: Array, variation: Variation, tol: float, *, backward: bool = False
) -> Iterator[CollocationStep]:
    """Yield steps over the span of `variation`, each with a relative error below `tol`.

    With `backward` they run from its end, and the ODE's rates are those in the time to go.
    """
    return _Driver(ode, start, variation, tol, -1 if backward else 1).steps()


class _Reach(NamedTuple):
    """Where a step ends, and how long it is exactly."""

    end: float
    length: float
    lag: float = 0.0
    is_singular: bool = False


class _Driver:
    """Its time is the user's times `direction`, and so always increases.

    The present is `_lag` later than `_time`, by less than the rounding of that.
    """

    def __init__(
        self, ode: ODE, start: Array, variation: Variation, tol: float, direction: int
    ) -> None:
        self._ode, self._rule, self._direction = ode, radau_rule(ode.stages), direction
        self._variation = variation if direction > 0 else variation.mirrored()
        self._edges, self._breaks = self._variation.edges, self._variation.breaks
        self._origin, self._last = self._variation.span
        self._tol = min(max(tol, STAGE_ROUNDING), _LOOSEST)
        self._time, self._lag = self._origin, 0.0
        self._unknowns, self._carried = start, np.zeros_like(start)
        length = self._last - self._origin
        first_panel = self._node_times(self._edges[:2], np.diff(self._edges[:2]))[0, 1:]
        self._h = ode.first_step(first_panel, start, length)
        self._growth, self._stalls = _MOST_GROWTH, 0
        self._window, self._piece_stages = length / 4, _PIECE_STAGES

    def steps(self) -> Iterator[CollocationStep]:
        while self._time < self._last:
            with np.errstate(all="ignore"):
                edges = self._window_edges()
                step = self._try_step() if edges is None else self._try_window(edges)
            if step is None:
                continue
            if not np.abs(step.rows[-1]).max() < self._ode.largest:
                raise StepFailure
            yield step
            self._time = float(step.edges[-1])
            self._unknowns, self._carried = self._ode.advance(step.rows, step.carried)

    def _try_step(self) -> CollocationStep | None:
        """Take an ordinary step, or shorten the next try."""
        ode, reach, tol = self._ode, self._reach(), self._reachable_tolerance()
        if not reach.length > 0 or self._stalls > _MOST_STALLS:
            raise StepFailure
        edges, lengths = np.array([self._time, reach.end]), np.array([reach.length])
        times = self._node_times(edges, lengths, is_singular=reach.is_singular)[0]
        attempt = ode.attempt(times[1:], reach.length, self._unknowns, self._carried, tol)
        shortest = self._shortest_step()
        is_stalled = min(reach.length, self._h) <= shortest
        if attempt.longest < reach.length and not is_stalled:
            self._h = max(_SAFETY * attempt.longest, shortest)
            return None

        sizes = ode.sizes(attempt.rows)
        error = step_error(self._rule, attempt.rows[None], sizes)
        excess = error.relative / tol
        has_converged = attempt.effort < 1 and not math.isnan(excess)
        is_accurate = has_converged and excess <= 1
        change = _AFTER_DIVERGENCE
        if has_converged:
            change = _SAFETY * max(excess, EPSILON**2) ** (-1 / ode.stages)
        # A shorter step would be lost in rounding, or would not resolve a singular coefficient.
        is_best_possible = has_converged and (is_stalled or reach.is_singular)
        if not (is_accurate or is_best_possible):
            # Within the last place of the time, nothing varies, so the iteration may converge.
            least = shortest * _WITHIN_ROUNDING if is_stalled else shortest
            if min(reach.length, self._h) <= least:
                raise StepFailure
            self._h, self._growth = max(reach.length * max(change, _MOST_SHRINKING), least), 1.0
            ode.forget()
            return None

        if not is_accurate:
            # What a singular coefficient leaves is in the scan's bound, and not counted twice.
            counted = 0.0 if reach.is_singular else 1.0
            error = StepError(counted * error.inside, counted * error.relative, is_smooth=False)
        step = self._accepted(times, attempt.rows, edges, lengths, attempt.passed_on, error, sizes)
        if attempt.has_jacobian or change <= 2:
            change = min(change, max(1, (_USUAL_EFFORT / attempt.effort) ** 2))
        self._choose_next(reach, min(change, self._growth), shortest)
        self._lag, self._growth = reach.lag, _MOST_GROWTH
        self._window *= _WINDOW_RECOVERY
        return step

    def _choose_next(self, reach: _Reach, change: float, shortest: float) -> None:
        if self._ode.keeps_factors and 1 <= change < _WORTH_GROWING:
            change = 1.0
        wanted = reach.length * change
        was_cut_short = reach.length < self._h and (change >= 1 or reach.is_singular)
        if was_cut_short:
            wanted = max(wanted, self._h)
        is_stalling = wanted <= shortest and not reach.is_singular
        self._stalls = self._stalls + 1 if is_stalling else 0
        self._h = max(wanted, shortest)

    def _try_window(self, edges: Array) -> CollocationStep | None:
        """Take a step whose pieces lie between these edges, or shorten the next such try."""
        ode, tol, lengths = self._ode, self._reachable_tolerance(), np.diff(edges)
        ends, h = edges[[0, -1]], edges[-1] - edges[0]
        coarse_times = self._node_times(ends, np.array([h]))[0]
        coarse = ode.attempt(coarse_times[1:], h, self._unknowns, self._carried, _LOOSEST)
        predictor = CollocationStep(coarse_times, coarse.rows, ends, np.array([h]), self._direction)
        while coarse.effort < 1 and coarse.longest >= h:
            rule = radau_rule(self._piece_stages)
            times = self._node_times(edges, lengths, nodes=rule.nodes)
            guess = predictor.at(times.ravel()).reshape(*times.shape, -1)
            guess[0, 0] = self._unknowns
            pieces, sweeps = picard_stages(ode, rule, times, lengths, guess, tol)
            if sweeps == MOST_SWEEPS:
                break
            rows = pieces.reshape(times.size, -1)
            sizes = ode.sizes(rows)
            error = step_error(rule, pieces, sizes)
            if error.relative <= tol:
                self._window = max(self._window, h * np.clip(MOST_SWEEPS / 2 / sweeps, 1, 2))
                return self._accepted(times, rows, edges, lengths, coarse.passed_on, error, sizes)
            if self._piece_stages >= STAGES:
                break
            self._piece_stages += _PIECE_STAGES
        self._window, self._piece_stages = h / 3, _PIECE_STAGES
        ode.forget()
        return None

    def _accepted(
        self,
        times: Array,
        rows: Array,
        edges: Array,
        lengths: Array,
        passed_on: Array,
        error: StepError,
        sizes: Array,
    ) -> CollocationStep:
        share = self._ode.end_share if error.is_smooth else 1.0
        carried = passed_on + share * error.inside + EPSILON * rows[-1]
        return CollocationStep(
            times=times.ravel(),
            rows=rows,
            edges=edges,
            lengths=lengths,
            direction=self._direction,
            lag=self._lag,
            carried=carried,
            inside=error.inside,
            error=error.relative + float(np.abs(carried / sizes).max()),
        )

    def _panel(self) -> int:
        return int(self._edges.searchsorted(self._time, "right")) - 1

    def _reachable_tolerance(self) -> float:
        """Within a narrow panel, the rounding of the time makes the coefficients noisy."""
        tol = max(self._tol, min(self._ode.jitter / self._h, _NOISIEST))
        if len(self._edges) == 2:
            return tol
        left, right = self._edges[self._panel() :][:2]
        return max(tol, _INSIDE * math.ulp(self._time) / (right - left))

    def _shortest_step(self) -> float:
        elapsed = self._time - self._origin + self._lag
        # Times are finely spaced near zero, and lags are finely spaced near the origin.
        rounding = float(time_rounding(min(elapsed, abs(self._time))))
        left, right = self._edges[self._panel() :][:2]
        return max(rounding, self._ode.shortest * min(elapsed, right - left))

    def _reach(self) -> _Reach:
        """Return how far a step may go, without passing a break or skipping a narrow panel."""
        time, h, edges, first = self._time, self._h, self._edges, self._panel()
        following = self._breaks.searchsorted(time, "right")
        stop = self._breaks[following] if following < len(self._breaks) else self._last
        panel_end, is_singular = edges[first + 1], self._variation.is_singular
        ahead = self._lag + h
        end = time + ahead
        if ahead + _SLIVER * h >= stop - time:
            end = stop
        elif h < time_rounding(time) and ahead < panel_end - time:
            return self._within_rounding(bool(is_singular[first]))

        if is_singular[first]:
            # A panel that no polynomial fits is taken whole, unless the solution is hard too.
            is_last_try = end >= panel_end or h < (panel_end - time) / 2
            end = min(end, panel_end)
            return _Reach(end, end - time - self._lag, is_singular=is_last_try)
        if end > panel_end and panel_end - time < _SLIVER * (end - time):
            end = panel_end  # A kink so near the start would hide before the first stage.
        elif end > panel_end:
            covered = slice(first, edges.searchsorted(end))
            left, widths = edges[covered], edges[1:][covered] - edges[covered]
            allowed = np.where(is_singular[covered], time, time + _PANELS_IN_STEP * widths)
            end = min(end, np.maximum(left, allowed).min())
        return _Reach(end, end - time - self._lag)

    def _within_rounding(self, is_singular: bool) -> _Reach:
        """Return a step of just the length wanted, whose end falls between two numbers."""
        ahead = self._lag + self._h
        end = self._time + ahead
        if end - self._time > ahead:
            end = math.nextafter(end, -math.inf)
        return _Reach(end, self._h, ahead - (end - self._time), is_singular)

    def _window_edges(self) -> Array | None:
        """Return the edges of the panels that a step across kinks would cover, if one may pay."""
        if len(self._breaks) < _LEAST_BREAKS or self._lag:
            return None
        first, reach = self._panel(), self._time + (1 + _SLIVER) * self._window
        affordable = int(_MOST_ENTRIES / (self._ode.entries * self._piece_stages))
        last = min(int(self._edges.searchsorted(reach, "right")) - 1, first + affordable)
        singular = np.flatnonzero(self._variation.is_singular[first:last])
        last = first + singular[0] if len(singular) else last
        edges = np.append(self._time, self._edges[first + 1 : last + 1])
        crossed = np.diff(self._breaks.searchsorted(edges[[0, -1]], "right")).item()
        return edges if crossed >= _LEAST_BREAKS else None

    def _node_times(
        self, edges: Array, lengths: Array, *, nodes: Array | None = None, is_singular: bool = False
    ) -> Array:
        """Return the user's times at which to read the coefficients, over (piece, node)."""
        nodes = self._rule.nodes if nodes is None else nodes
        times = edges[:-1, None] + (self._lag + lengths[:, None] * nodes)
        if self._variation.varies:
            # A coefficient may jump at either end of a piece, or be singular there.
            margin = _INSIDE * np.spacing(np.maximum(np.abs(edges[1:]), lengths))
            margin = np.minimum(margin, lengths / 2)
            times = np.minimum(times, (edges[1:] - margin)[:, None])
            times = np.maximum(times, np.nextafter(edges[:-1], np.inf)[:, None])
            times[:, 0] = np.minimum(times[:, 0] + margin, times[:, 1])
            if is_singular:
                times[:, 0], times[:, -1] = times[:, 1], times[:, -2]
        return self._direction * np.minimum(times, self._last) + 0.0
