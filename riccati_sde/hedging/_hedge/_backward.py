"""The value and the hedging error of any claim, backward in time on a Fourier lattice.

This serves trading on dates, factor markets and claims on a path. Between fixings a statistic is
constant, so each of its values is one more row of a stack that the same steps act on.

On dates, each period regresses the next value on the excess returns R, weighted by the next L:

    a = E[R R']^-1 E[R],   V = E[(1 - a'R) V+] / E[1 - a'R],   amounts = E[R R']^-1 E[(V+ - V) R].

In continuous time V is a mean under the variance-optimal measure, and the error is the real-world
mean of the integral of L times the variance of V that cannot be traded.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.special import roots_legendre

from ..._base import Array
from .._claims import Claim
from .._markets import (
    Leg,
    Market,
    TradingRule,
    Transition,
    regress,
    require_variance_of_returns,
    steps_over,
)
from ._plan import LEVELS, LatticePlan
from ._refine import Run
from ._rows import Row, RowTable, sparse_row

_ROUGH_STEPS = 4  # after a kink, at the first level: Pade's approximant damps it only by steps
_LONGEST = 2.0  # of the time since a kink: a longer step is halved
_TABLE_VALUES, _TABLE_ROWS = 2e7, 800  # 80 MB in single precision
_TABLE_NODES = 3.0  # to the deviation over which a row has been smoothed, at resolution 1


def lattice_runs(market: Market, claim: Claim, dates: Array | None = None) -> Iterator[Run]:
    """Yield runs on ever finer lattices, for as long as they are affordable."""
    if dates is not None:
        require_variance_of_returns(market, dates, claim.maturity)
    plan = LatticePlan(market, claim, dates)
    for level in range(LEVELS):
        transition = plan.transitions(level)
        if not plan.affords(transition, level):
            return
        sweep = _BackwardPass(plan, transition, level)
        with np.errstate(over="ignore", invalid="ignore"):  # What is not finite is refused later.
            run = sweep.continuously() if dates is None else sweep.on_dates(dates)
        yield run


class _BackwardPass:
    """One run. Its `spectra` are a value, then a square or an error, then further values."""

    def __init__(self, plan: LatticePlan, transition: Transition, level: int) -> None:
        self.plan, self.transition, self.level = plan, transition, level
        self.reach, self.margin = plan.reach(transition, level)
        self.rows: list[Row] = []
        self.policies: list[TradingRule] = []

    def begin(self, times: Array, rows: int) -> None:
        """Lay the lattices for the times at which the sweep stops, and sample the payoff."""
        plan, self.allowance = self.plan, _TABLE_VALUES / rows
        *lattices, finest = plan.lattices(self.transition, self.level, times)
        self.lattices, self.lattice = dict(zip(times, lattices, strict=True)), lattices[-1]
        self.fixed = len(plan.claim.fixings) - plan.claim.fixes_at_maturity
        self.spectra = [
            self.lattice.truncated(finest.spectrum(values)).repeat(len(self.transition.nodes), 1)
            for values in plan.payoff(self.transition, finest, self.level)
        ]

    def coarsen(self, time: float) -> None:
        if self.lattices[time].count < self.lattice.count:
            self.lattice = self.lattices[time]
            self.spectra = [self.lattice.truncated(spectrum) for spectrum in self.spectra]

    def fixes_at(self, time: float) -> bool:
        return self.fixed > 0 and self.plan.claim.fixings[self.fixed - 1] == time

    def fix(self, time: float, weight: Array | None) -> None:
        """Pass a fixing. With the `weight` of their means, the second spectrum is a square."""
        plan, lattice, self.fixed = self.plan, self.lattice, self.fixed - 1
        assert plan.stack is not None
        prices = plan.prices(self.transition, time, lattice.nodes[None])[:, 0]
        given = self.fixed, plan.resolution(self.level), prices
        value, *others = map(lattice.values, self.spectra)
        mean, squares = plan.stack.fix(*given, value, squared=weight is not None)
        # A square is never interpolated, as its error would swamp that of a good hedge.
        if weight is not None:
            others[0] -= value**2 / weight[:, None]
        others = [plan.stack.fix(*given, values)[0] for values in others]
        if weight is not None:
            others[0] += squares / weight[:, None]
        self.spectra = [
            lattice.spectrum(lattice.windowed(values, 1 + (k == 1)))
            for k, values in enumerate([mean, *others])
        ]
        self.spectra[1:2] = map(lattice.truncated, self.spectra[1:2])

    def on_dates(self, dates: Array) -> Run:
        plan, transition, events = self.plan, self.transition, self.plan.events
        self.begin(events[:-1], len(dates))
        logs, rough = np.zeros(len(transition.nodes)), plan.maturity
        for last, first in pairwise(events.searchsorted([plan.maturity, *dates[::-1]])):
            legs: list[Leg] = []
            for end, start in pairwise(events[first : last + 1][::-1]):
                if self.fixes_at(end):
                    self.fix(end, transition.returns(legs, logs)[0])
                    rough = end
                self.coarsen(start)
                damping = (_ROUGH_STEPS + self.level) * (end - start) / (rough - start)
                steps = steps_over((end - start) / plan.maturity, self.level)
                if not legs:
                    self.spectra += self.spectra[:1] * len(transition.held)
                legs.append(Leg(start, end, max(round(damping), steps)))
                for k, asset in enumerate([None, None, *transition.held]):
                    z = self.lattice.exponents(1 + (k == 1))
                    # Only the mean of the square matters, so its kinks need not be damped.
                    leg = Leg(start, end, steps) if k == 1 else legs[-1]
                    self.spectra[k] = transition.mean(self.spectra[k], z, leg, logs, asset)
            period = regress(transition, legs, logs)
            mean, square, *grown = map(self.lattice.values, self.spectra)
            shape, self.spectra = mean.shape, []
            # The products with the returns, over (stack, node, held, coordinates).
            products = (np.stack(grown, axis=2) - mean[:, :, None]).reshape(
                *shape[:2], len(grown), -1
            )
            slopes, ratio = period.inverse @ products, period.ratio[:, None]
            value = (
                mean.reshape(*shape[:2], -1) - (period.feedback[:, None] @ products)[:, :, 0]
            ) / ratio
            square = (square.reshape(value.shape) - np.sum(slopes * products, axis=2)) / ratio
            amounts = slopes - period.feedback[:, :, None] * value[:, :, None]
            layers = np.array([value, *np.moveaxis(amounts, 2, 0)]).reshape(-1, *shape)
            self.spectra = [self.lattice.spectrum(v.reshape(shape)) for v in (value, square)]
            # A square has finer modes than its root, which would ring from the window's edge.
            self.spectra[1] = self.lattice.truncated(self.spectra[1])
            logs = logs + np.log(period.ratio)
            feedback = np.zeros((len(logs), len(plan.spot)))
            feedback[:, transition.held] = period.feedback
            self.record(events[first], layers, TradingRule(logs, feedback, 0 * logs))
        return self.finish(
            (square - value**2).reshape(shape), float(np.exp(transition.at_start @ logs))
        )

    def continuously(self) -> Run:
        plan, transition = self.plan, self.transition
        periods = [self.quadrature(*span) for span in pairwise(plan.events)]
        times = np.concatenate([times[:0:-1] for times, _ in periods])
        stride = -(-len(times) // _TABLE_ROWS)
        self.begin(times, len(times) // stride)
        self.spectra = [self.spectra[0], 0 * self.spectra[1]][: 2 - transition.is_complete]
        flat = np.zeros(len(transition.nodes))
        for times, weights in reversed(periods):
            if self.fixes_at(times[0]):
                self.fix(times[0], None)
            kept = np.arange(len(times))[::-1] % stride == 0
            # With no error to integrate, only the table's rows are visited.
            stops = [k for k in range(1, len(times)) if kept[k] or not transition.is_complete]
            for before, k in pairwise([0, *stops]):
                self.coarsen(times[k])
                lattice, leg = self.lattice, Leg(times[k], times[before], 1)
                # Pade's approximant damps a kink only if no step is long beside those before it.
                steps = 1 + (before > 0 and leg.end - leg.start > _LONGEST * (times[0] - leg.end))
                z = lattice.exponents(1)
                self.spectra[0] = transition.value(self.spectra[0], z, leg._replace(steps=steps))
                values = lattice.values(self.spectra[0])
                if not transition.is_complete:
                    error = transition.mean(self.spectra[1], lattice.exponents(2), leg, flat)
                    gained = weights[k] * transition.unhedged(times[k], values)
                    self.spectra[1] = error + lattice.spectrum(gained)
                width = transition.deviation * np.sqrt(plan.smoothing(times[k]))
                if k == len(times) - 1 or (kept[k] and 2 * width > lattice.spacing):
                    self.record(times[k], values[None], transition.policy(times[k]))
        errors = 0 * values if transition.is_complete else self.lattice.values(self.spectra[1])
        return self.finish(errors, 1.0)

    def quadrature(self, start: float, end: float) -> tuple[Array, Array]:
        """Return times backward over a period, from its end to its start, and their weights.

        A kink is smoothed in proportion to the root of the time, so that has Gauss's rule.
        """
        points, weights = roots_legendre(
            self.plan.steps((end - start) / self.plan.maturity, self.level)
        )
        roots = (points + 1) / 2
        times = np.concatenate([[end], end - (end - start) * roots**2, [start]])
        return times, np.pad((end - start) * roots * weights, 1)

    def record(self, time: float, layers: Array, policy: TradingRule) -> None:
        """Keep the value, and on dates the amounts that track it, as a row of the table."""
        if self.level < 2 and time > 0:  # Such a run is never the last.
            return
        plan, lattice = self.plan, self.lattice
        low, high = self.reach - self.margin * np.sqrt(1 - time / plan.maturity)
        usable = slice(*lattice.nodes.searchsorted([-low, high]))
        layers, x = layers[(slice(None),) * 3 + (usable,) * plan.dimension], lattice.nodes[usable]
        if lattice.damping or plan.asymptotes.slope:
            line = plan.asymptotes.slope * np.exp(x) if plan.asymptotes.slope else 0.0
            layers = layers * np.exp(lattice.damping * x) + line
        stack = np.concatenate(plan.segments(self.fixed, self.level))
        row = Row(time, (stack, self.transition.nodes.astype(float), *[x] * plan.dimension), layers)
        if time > 0:
            nodes = _TABLE_NODES * plan.resolution(self.level)
            spacing = lattice.deviation * float(np.sqrt(plan.smoothing(time))) / nodes
            row = sparse_row(row, spacing, lattice.deviation, self.allowance)
        self.rows.append(row)
        self.policies.append(policy)

    def finish(self, errors: Array, weight: float) -> Run:
        plan, transition = self.plan, self.transition
        logs, feedback, tracking = map(np.array, zip(*self.policies[::-1], strict=True))
        log_opportunity = float(transition.at_start @ logs[0])
        table = RowTable(
            self.rows[::-1],
            transition.axes,
            transition.trend,
            plan.asymptotes.level,
            np.append(plan.claim.fixings, plan.maturity),
            None if plan.dates is None else transition.held,
            logs,
            feedback,
            tracking,
        )
        start = np.zeros((1, len(plan.spot) + 1))
        start[0, -1] = transition.at_start @ transition.nodes
        quote = table.quote(0.0, start, plan.spot[:1])
        grids = (*self.rows[-1].grids[:2], *[self.lattice.nodes] * plan.dimension)
        point = np.array([[plan.spot[0], start[0, -1], *[0.0] * plan.dimension]])
        error = weight * Row(0.0, grids, errors[None]).look_up(point)[0].item()
        return Run(
            value=quote.value.item(),
            error=error,
            exposure=quote.exposure[0],
            amounts=quote.amounts[0],
            size=float(np.abs(plan.payments - quote.value).mean()),
            log_opportunity=log_opportunity,
            feedback=quote.feedback[0],
            table=lambda: table,
            is_gradual=True,
        )
