"""The value and the hedging error of any claim, backward in time on a Fourier lattice.

This serves trading on dates, factor markets and claims on a path. Between fixings a statistic is
constant, so each of its values is one more row of a stack that the same steps act on.

On dates, each period regresses the next value on the excess returns R, weighted by the next L:

    a = E[R R']^-1 E[R],   V = E[(1 - a'R) V+] / E[1 - a'R],   amounts = E[R R']^-1 E[(V+ - V) R].

In continuous time V is a mean under the variance-optimal measure, and the error is the real-world
mean of the integral of L times the variance of V that cannot be traded.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from ..._base import Array
from .._claims import Claim
from .._markets import (
    Leg,
    Market,
    PeriodRule,
    Regression,
    TradingRule,
    Transition,
    error_in_time,
    regress,
    require_variance_of_returns,
    steps_over,
)
from ._plan import LEVELS, LatticePlan
from ._refine import Run
from ._rows import RowTable, ValueRow, sparse_row

# Pade's approximant damps a kink only step by step, so the first level takes so many after one.
_ROUGH_STEPS = 4
_LONGEST = 2.0  # A step is halved if it holds this many times the variance since a kink.
_TABLE_VALUES, _TABLE_ROWS = 2e7, 800  # 80 MB in single precision
# At resolution 1, a row has so many nodes to the deviation over which it has been smoothed.
_TABLE_NODES = 3.0


def lattice_runs(market: Market, claim: Claim, dates: Array | None = None) -> Iterator[Run]:
    """Yield runs on ever finer lattices, for as long as they are affordable."""
    if dates is not None:
        require_variance_of_returns(market, dates, claim.maturity)
    plan = LatticePlan(market, claim, dates)
    for level in range(LEVELS):
        transition = plan.transitions(level)
        if not plan.affords(transition, level):
            return
        backward = _BackwardPass(plan, transition, level)
        with np.errstate(over="ignore", invalid="ignore"):  # What is not finite is refused later.
            run = backward.continuously() if dates is None else backward.on_dates(dates)
        yield run


class _BackwardPass:
    """One run, which carries these spectra from the maturity to time 0.

    Attributes
    ----------
    value
        The claim's value.
    square
        On dates, the mean of the value's square. In continuous time, the error so far, which is
        None if there is none.
    grown
        On dates, the value times the growth of each tradable asset since the last date.
    """

    value: Array
    square: Array | None
    grown: list[Array]

    def __init__(self, plan: LatticePlan, transition: Transition, level: int) -> None:
        self.plan, self.transition, self.level = plan, transition, level
        self.reach, self.margin = plan.reach(transition, level)
        self.rows: list[ValueRow] = []
        self.rules: list[TradingRule] = []

    def begin(self, times: Array, rows: int) -> None:
        """Lay the lattices for the times at which the pass stops, and sample the payoff."""
        plan, self.allowance = self.plan, _TABLE_VALUES / rows
        *lattices, finest = plan.lattices(self.transition, self.level, times)
        self.lattices, self.lattice = dict(zip(times, lattices, strict=True)), lattices[-1]
        self.fixed, self.grown = plan.claim.fixings_before_maturity, []
        self.value, self.square = (
            self.lattice.truncated(finest.spectrum(values)).repeat(len(self.transition.nodes), 1)
            for values in plan.payoff(self.transition, finest, self.level)
        )

    def coarsen(self, time: float) -> None:
        if self.lattices[time].count < self.lattice.count:
            self.lattice = lattice = self.lattices[time]
            self.value = lattice.truncated(self.value)
            self.square = None if self.square is None else lattice.truncated(self.square)
            self.grown = [lattice.truncated(spectrum) for spectrum in self.grown]

    def fixes_at(self, time: float) -> bool:
        return self.fixed > 0 and self.plan.claim.fixings[self.fixed - 1] == time

    def fix(self, time: float, weight: Array | None) -> None:
        """Pass a fixing. On dates, `weight` is that of the means so far."""
        plan, lattice, self.fixed = self.plan, self.lattice, self.fixed - 1
        assert plan.stack is not None
        prices = plan.prices(self.transition, time, lattice.nodes[None])[:, 0]
        before_fixing = partial(plan.stack.fix, self.fixed, plan.resolution(self.level), prices)

        value = lattice.values(self.value)
        mean, squared_value = before_fixing(value, squared=weight is not None)
        self.value = lattice.spectrum(lattice.windowed(mean))
        for k, spectrum in enumerate(self.grown):
            grown, _ = before_fixing(lattice.values(spectrum))
            self.grown[k] = lattice.spectrum(lattice.windowed(grown))
        if self.square is None:
            return
        if weight is None:
            square, _ = before_fixing(lattice.values(self.square))
        else:
            # A square is never interpolated, as its error would swamp that of a good hedge.
            rest, _ = before_fixing(lattice.values(self.square) - value**2 / weight[:, None])
            square = rest + squared_value / weight[:, None]
        self.square = lattice.truncated(lattice.spectrum(lattice.windowed(square, power=2)))

    def on_dates(self, dates: Array) -> Run:
        plan, transition, events = self.plan, self.transition, self.plan.events
        self.begin(events[:-1], len(dates))
        logs = np.zeros(len(transition.nodes))
        for last, first in pairwise(events.searchsorted([plan.maturity, *dates[::-1]])):
            legs: list[Leg] = []
            for end, start in pairwise(events[first : last + 1][::-1]):
                if self.fixes_at(end):
                    weight, _, _ = transition.returns(legs, logs)
                    self.fix(end, weight)
                self.coarsen(start)
                if not legs:
                    self.grown = [self.value] * len(transition.held)
                legs.append(self.take_means(start, end, logs))
            period = regress(transition, legs, logs)
            layers, errors = self.trade(period)
            logs = logs + np.log(period.ratio)
            feedback = np.zeros((len(logs), len(plan.spot)))
            feedback[:, transition.held] = period.feedback
            self.record(events[first], layers, TradingRule(logs, feedback, np.zeros_like(logs)))
        return self.finish(errors, float(np.exp(transition.at_start @ logs)))

    def take_means(self, start: float, end: float, logs: Array) -> Leg:
        """Carry the spectra back by their real-world means, and return the value's leg."""
        plan, transition = self.plan, self.transition
        assert self.square is not None
        smooth = Leg(start, end, steps_over(plan.timeline.share(start, end), self.level))
        at_start, at_end, at_kink = plan.spent(np.array([start, end, plan.next_payment(end)]))
        share = (at_end - at_start) / (at_kink - at_start) if at_kink > at_start else 1.0
        leg = smooth._replace(steps=max(round((_ROUGH_STEPS + self.level) * share), smooth.steps))
        z = self.lattice.exponents(power=1)
        self.value = transition.mean(self.value, z, leg, logs)
        for k, asset in enumerate(transition.held):
            self.grown[k] = transition.mean(self.grown[k], z, leg, logs, asset)
        # Only the mean of the square matters, so its kinks need not be damped.
        self.square = transition.mean(self.square, self.lattice.exponents(power=2), smooth, logs)
        return leg

    def trade(self, period: Regression) -> tuple[Array, Array]:
        """Regress on the period's returns, and return the layers of a row and the errors."""
        lattice = self.lattice
        assert self.square is not None
        mean = lattice.values(self.value)
        shape, flat = mean.shape, (*mean.shape[:2], -1)
        mean, square = mean.reshape(flat), lattice.values(self.square).reshape(flat)
        grown = np.stack([lattice.values(spectrum).reshape(flat) for spectrum in self.grown], 2)
        self.grown = []
        # These are the products of the value with the returns, over (stack, node, held, prices).
        products = grown - mean[:, :, None]
        slopes, ratio = period.inverse @ products, period.ratio[:, None]
        value = (mean - (period.feedback[:, None] @ products)[:, :, 0]) / ratio
        square = (square - np.sum(slopes * products, axis=2)) / ratio
        amounts = slopes - period.feedback[:, :, None] * value[:, :, None]
        self.value = lattice.spectrum(value.reshape(shape))
        # A square has finer modes than its root, which would ring from the window's edge.
        self.square = lattice.truncated(lattice.spectrum(square.reshape(shape)))
        layers = np.array([value, *np.moveaxis(amounts, 2, 0)]).reshape(-1, *shape)
        return layers, (square - value**2).reshape(shape)

    def continuously(self) -> Run:
        plan, transition = self.plan, self.transition
        periods = [
            PeriodRule(
                plan.timeline,
                start,
                end,
                payment=plan.next_payment(end),
                count=plan.stops(start, end, self.level),
            )
            for start, end in pairwise(plan.events)
        ]
        times = np.concatenate([period.times[:0:-1] for period in periods])
        stride = math.ceil(len(times) / _TABLE_ROWS)
        self.begin(times, len(times) // stride)
        self.square = None if transition.is_complete else np.zeros_like(self.square)
        for period in reversed(periods):
            if self.fixes_at(period.times[0]):
                self.fix(period.times[0], None)
            self.cross(period, stride)
        errors = np.zeros_like(self.value) if self.square is None else self.square
        return self.finish(self.lattice.values(errors), 1.0)

    def cross(self, period: PeriodRule, stride: int) -> None:
        """Go back over a period of continuous trading, and keep a row at every `stride`th time."""
        plan, transition, times = self.plan, self.transition, period.times
        is_kept = np.arange(len(times))[::-1] % stride == 0
        of_diffusion, flat = transition.diffusion_weights(period), np.zeros(len(transition.nodes))
        until_kink = plan.spent(plan.next_payment(times[0])) - plan.spent(times)
        # With no error to integrate, only the table's rows are visited.
        stops = [k for k in range(1, len(times)) if is_kept[k] or self.square is not None]
        for before, k in pairwise([0, *stops]):
            self.coarsen(times[k])
            lattice, leg = self.lattice, Leg(times[k], times[before], 1)
            # Pade's approximant damps a kink only if no step is long beside those before it.
            smoothed = until_kink[before]
            is_long = 0 < _LONGEST * smoothed < until_kink[k] - smoothed
            halved = leg._replace(steps=2) if is_long else leg
            self.value = transition.value(self.value, lattice.exponents(power=1), halved)
            values = lattice.values(self.value)
            if self.square is not None:
                error = transition.mean(self.square, lattice.exponents(power=2), leg, flat)
                gained = transition.unhedged(times[k], values, period.weights[k], of_diffusion[k])
                self.square = error + lattice.spectrum(gained)
            width = transition.deviation * np.sqrt(plan.smoothing(times[k]))
            is_start, is_resolved = k == len(times) - 1, 2 * width > lattice.spacing
            if is_start or (is_kept[k] and is_resolved):
                self.record(times[k], values[None], transition.policy(times[k]))

    def record(self, time: float, layers: Array, rule: TradingRule) -> None:
        """Keep the value, and on dates the amounts that track it, as a row of the table."""
        if self.level < 2 and time > 0:  # Such a run is never the last.
            return
        plan, lattice = self.plan, self.lattice
        low, high = self.reach - self.margin * np.sqrt(1 - plan.spent(time))
        usable = slice(*lattice.nodes.searchsorted([-low, high]))
        in_prices = (slice(None),) * (layers.ndim - plan.dimension) + (usable,) * plan.dimension
        layers, x = layers[in_prices], lattice.nodes[usable]
        if lattice.damping or plan.asymptotes.slope:
            line = plan.asymptotes.slope * np.exp(x) if plan.asymptotes.slope else 0.0
            layers = layers * np.exp(lattice.damping * x) + line
        stack = np.concatenate(plan.segments(self.fixed, self.level))
        row = ValueRow(
            time, (stack, self.transition.nodes.astype(float), *[x] * plan.dimension), layers
        )
        if time > 0:
            nodes = _TABLE_NODES * plan.resolution(self.level)
            spacing = lattice.deviation * float(np.sqrt(plan.smoothing(time))) / nodes
            row = sparse_row(row, spacing, lattice.deviation, self.allowance)
        self.rows.append(row)
        self.rules.append(rule)

    def finish(self, errors: Array, weight: float) -> Run:
        plan, transition = self.plan, self.transition
        logs, feedback, tracking = map(np.array, zip(*self.rules[::-1], strict=True))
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
        statistics, nodes, *_ = self.rows[-1].grids
        grids = (statistics, nodes, *[self.lattice.nodes] * plan.dimension)
        point = np.array([[plan.spot[0], start[0, -1], *[0.0] * plan.dimension]])
        error = weight * ValueRow(0.0, grids, errors[None]).look_up(point).layers.item()
        in_logs = error_in_time(transition, log_opportunity, on_dates=plan.dates is not None)
        return Run(
            value=quote.value.item(),
            error=error,
            exposure=quote.exposure[0],
            amounts=quote.amounts[0],
            size=float(np.abs(plan.payments - quote.value).mean()),
            log_opportunity=log_opportunity,
            feedback=quote.feedback[0],
            table=lambda: table,
            opportunity_accuracy=in_logs,
            is_gradual=True,
            unresolved=plan.timeline.unresolved.law,
        )
